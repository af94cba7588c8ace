//! Server ACLs: evaluate, merge, fit into one event, diff. Pure.

mod diff;
mod entries;
mod merge;
mod pool;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

pub use diff::Diff;
pub use entries::Entries;
pub use merge::{MAX_CONTENT_BYTES, Merged, Wanted, merge};
pub use pool::Pool;
use serde::{Serialize, Serializer};
use serde_json::json;
use serde_json::value::RawValue;

use crate::policy::glob::{self, PatternSet};
use crate::values::digest::Digest;
use crate::values::event::Object;
use crate::values::host::Host;

const ALLOW: &str = "allow";
const DENY: &str = "deny";
const IP_LITERALS: &str = "allow_ip_literals";

/// Why an ACL lets a server in or not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Allowed(Arc<str>),
    IpLiteral,
    Denied(Arc<str>),
    NotAllowed,
}

/// The content of an `m.room.server_acl` event, with everything in it kept.
#[derive(Debug)]
pub struct Acl {
    /// The strings in `deny` as written, sorted.
    deny: Vec<Arc<str>>,
    /// What else `deny` holds. Servers skip it.
    strays: Vec<Box<RawValue>>,
    /// Every other key.
    rest: Object,
    allow: PatternSet,
    /// The few deny entries that are neither a name nor `*.` and a name, in lower case. All others
    /// are found by searching `deny`, so a room's ACL needs no index of its own.
    patterns: PatternSet,
    /// Where in `deny` the entries that start with `*.` are.
    domains: Range<usize>,
    digest: Digest,
}

impl Acl {
    pub fn parse(content: &Object) -> Self {
        Self::parse_with(content, Arc::from)
    }

    fn parse_with(content: &Object, mut share: impl FnMut(String) -> Arc<str>) -> Self {
        let (mut deny, mut strays) = (Vec::new(), Vec::new());
        for item in content.get::<Vec<&RawValue>>(DENY).unwrap_or_default() {
            match serde_json::from_str(item.get()) {
                Ok(entry) => deny.push(share(entry)),
                Err(_) => strays.push(item.to_owned()),
            }
        }
        let mut rest = content.clone();
        rest.remove(DENY);
        Self::build(deny, strays, rest)
    }

    fn build(mut deny: Vec<Arc<str>>, strays: Vec<Box<RawValue>>, rest: Object) -> Self {
        // Usually a few sorted runs, which the stable sort merges in one pass.
        deny.sort();
        deny.dedup();
        let canonical = |entry: &str| Arc::from(glob::canonical(entry));
        let unusual = deny.iter().filter(|entry| is_unusual(entry));
        let from = deny.partition_point(|entry| &**entry < "*.");
        let other_keys = rest.to_json();
        let texts = deny.iter().map(|entry| &**entry).chain(strays.iter().map(|raw| raw.get()));
        Self {
            allow: rest.items::<String>(ALLOW).iter().map(|entry| canonical(entry)).collect(),
            patterns: unusual.map(|entry| canonical(entry)).collect(),
            digest: Digest::of_parts(texts.chain([other_keys.as_str()])),
            domains: from..from + deny[from..].partition_point(|entry| entry.starts_with("*.")),
            deny,
            strays,
            rest,
        }
    }

    /// An ACL that denies nobody by name.
    pub fn open(allow_ip_literals: bool) -> Self {
        Self::parse(&Object::from(&json!({ ALLOW: ["*"], IP_LITERALS: allow_ip_literals })))
    }

    pub fn with_deny(&self, deny: impl IntoIterator<Item = Arc<str>>) -> Self {
        Self::build(deny.into_iter().collect(), self.strays.clone(), self.rest.clone())
    }

    pub fn without(&self, entries: &Entries) -> Self {
        let others = entries::compare(&self.deny, entries.as_slice()).filter(|(_, found)| !found);
        self.with_deny(others.map(|(entry, _)| entry.clone()))
    }

    pub fn with_allow(&self, allow: &BTreeSet<Arc<str>>) -> Self {
        self.with_key(ALLOW, allow)
    }

    pub fn with_ip_literals(&self, allowed: bool) -> Self {
        self.with_key(IP_LITERALS, &allowed)
    }

    /// The same meaning without the values that servers skip, or `None` if it has none.
    pub fn without_strays(&self) -> Option<Self> {
        let (mut rest, allow) = (self.rest.clone(), self.rest.items::<String>(ALLOW));
        if rest.has(ALLOW) && rest.get::<Vec<String>>(ALLOW).is_none() {
            rest.set(ALLOW, &allow);
        }
        if rest.get::<bool>(IP_LITERALS).is_none() {
            rest.remove(IP_LITERALS);
        }
        (rest != self.rest || !self.strays.is_empty())
            .then(|| Self::build(self.deny.clone(), Vec::new(), rest))
    }

    fn with_key(&self, key: &str, value: &impl Serialize) -> Self {
        let mut rest = self.rest.clone();
        rest.set(key, value);
        Self::build(self.deny.clone(), self.strays.clone(), rest)
    }

    /// This ACL with the edit from `before` to `after` made to it as well.
    pub fn with_edit(&self, before: &Self, after: &Self) -> Self {
        let kept = self.deny.iter().filter(|entry| after.lists(entry) || !before.lists(entry));
        let added = after.deny.iter().filter(|entry| !before.lists(entry));
        let mut rest = self.rest.clone();
        for key in before.rest.keys().chain(after.rest.keys()) {
            if before.rest.raw(key) != after.rest.raw(key) {
                rest.copy(key, &after.rest);
            }
        }
        Self::build(kept.chain(added).cloned().collect(), after.strays.clone(), rest)
    }

    pub fn deny(&self) -> &[Arc<str>] {
        &self.deny
    }

    /// Whether `deny` holds exactly this text.
    pub fn lists(&self, entry: &str) -> bool {
        self.deny.binary_search_by(|other| (**other).cmp(entry)).is_ok()
    }

    pub fn allow(&self) -> BTreeSet<Arc<str>> {
        self.allow.iter().map(|(entry, ())| entry.clone()).collect()
    }

    pub fn allows_ip_literals(&self) -> bool {
        self.rest.get(IP_LITERALS).unwrap_or(true)
    }

    /// The specification's order: IP literals, `deny`, `allow`, and otherwise no.
    pub fn verdict(&self, host: &Host) -> Verdict {
        let first = |set: &PatternSet| set.matching(host.as_str()).first().map(|m| m.0.clone());
        if host.is_ip_literal() && !self.allows_ip_literals() {
            Verdict::IpLiteral
        } else if self.lists(host.as_str()) {
            Verdict::Denied(host.text())
        } else if let Some(entry) =
            self.domain_of(host.as_str()).cloned().or_else(|| first(&self.patterns))
        {
            Verdict::Denied(entry)
        } else {
            first(&self.allow).map_or(Verdict::NotAllowed, Verdict::Allowed)
        }
    }

    pub fn allows(&self, host: &Host) -> bool {
        matches!(self.verdict(host), Verdict::Allowed(_))
    }

    /// Whether `deny` already shuts out everything that this canonical entry would.
    pub fn covers(&self, entry: &str) -> bool {
        self.lists(entry) || self.patterns.get(entry).is_some() || self.has_wider(entry)
    }

    /// Another entry, of the form `*.example.org`, that takes in this name or glob.
    fn domain_of(&self, name: &str) -> Option<&Arc<str>> {
        let domains = Some(&self.deny[self.domains.clone()]).filter(|found| !found.is_empty())?;
        let find = |(dot, _)| {
            domains.get(domains.binary_search_by(|entry| entry[1..].cmp(&name[dot..])).ok()?)
        };
        name.match_indices('.')
            .filter_map(find)
            .find(|entry| &***entry != name && !is_unusual(entry))
    }

    fn has_wider(&self, entry: &str) -> bool {
        self.domain_of(entry).is_some() || self.patterns.has_wider(entry)
    }

    fn effective_allow(&self) -> BTreeSet<Arc<str>> {
        self.allow().into_iter().filter(|entry| !self.allow.has_wider(entry)).collect()
    }

    /// Equal for ACLs with the same content.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn content(&self) -> Object {
        #[derive(Serialize)]
        #[serde(untagged)]
        enum Item<'a> {
            Entry(&'a str),
            Stray(&'a RawValue),
        }
        let entries = self.deny.iter().map(|entry| Item::Entry(entry));
        let items: Vec<_> = entries.chain(self.strays.iter().map(|raw| Item::Stray(raw))).collect();
        let mut content = self.rest.clone();
        content.set(DENY, &items);
        content
    }

    pub fn bytes(&self) -> usize {
        self.content().to_json().len()
    }
}

fn is_unusual(entry: &str) -> bool {
    let name = entry.strip_prefix("*.").unwrap_or(entry);
    name.bytes().any(|byte| byte.is_ascii_uppercase() || byte == b'*' || byte == b'?')
}

impl Serialize for Acl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.content().serialize(serializer)
    }
}

#[cfg(test)]
mod tests;
