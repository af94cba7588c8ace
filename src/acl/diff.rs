//! What changed between two ACLs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Acl, is_unusual};
use crate::policy::glob;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diff {
    pub blocked: Vec<Arc<str>>,
    pub unblocked: Vec<Arc<str>>,
    /// The new allow list, if it changed.
    pub allow: Option<BTreeSet<Arc<str>>>,
    /// Whether IP literals are now allowed, if that changed.
    pub ip_literals: Option<bool>,
}

impl Diff {
    /// A room with no ACL allows everyone. An entry that gave way to a wider one is not unblocked.
    pub fn between(before: Option<&Acl>, after: Option<&Acl>) -> Self {
        let open = Acl::open(true);
        let (before, after) = (before.unwrap_or(&open), after.unwrap_or(&open));
        let only_in = |one: &Acl, other: &Acl| {
            // Both are sorted and mostly the same, so one pass finds the few that need thought.
            let mut others = other.deny.iter().peekable();
            let unshared = one.deny.iter().filter(|entry| {
                while others.next_if(|other| other < entry).is_some() {}
                others.next_if(|other| other == entry).is_none()
            });
            let canonical = unshared.map(|entry| {
                if is_unusual(entry) { glob::canonical(entry).into() } else { entry.clone() }
            });
            let news = canonical.filter(|entry| !other.covers(entry) && !one.has_wider(entry));
            news.collect::<BTreeSet<_>>().into_iter().collect()
        };
        let (allow, ip_literals) = (after.effective_allow(), after.allows_ip_literals());
        Self {
            blocked: only_in(after, before),
            unblocked: only_in(before, after),
            allow: (allow != before.effective_allow()).then_some(allow),
            ip_literals: (ip_literals != before.allows_ip_literals()).then_some(ip_literals),
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
