//! What changed between two ACLs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::entries::compare;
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
            let mut news: Vec<_> = one.denies_beyond(other).collect();
            news.sort();
            news.dedup();
            news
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

impl Acl {
    /// The entries, in canonical form, that shut out someone whom `other` does not name.
    fn denies_beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Arc<str>> {
        let unshared = compare(&self.deny, &other.deny).filter(|(_, found)| !found);
        let canonical = unshared.map(|(entry, _)| {
            if is_unusual(entry) { glob::canonical(entry).into() } else { entry.clone() }
        });
        canonical.filter(|entry| !other.covers(entry) && !self.has_wider(entry))
    }

    /// Whether the two differ only in order, case, repeats, covered entries or unknown keys.
    pub fn means_the_same(&self, other: &Self) -> bool {
        self.digest == other.digest
            || (self.denies_beyond(other).chain(other.denies_beyond(self)).next().is_none()
                && self.effective_allow() == other.effective_allow()
                && self.allows_ip_literals() == other.allows_ip_literals())
    }
}
