//! A set of deny entries that many rooms can share.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::values::digest::Digest;

/// Each of `these`, and whether it is among `those`. Both are sorted, and mostly the same.
pub(super) fn compare<'a>(
    these: &'a [Arc<str>],
    mut those: &'a [Arc<str>],
) -> impl Iterator<Item = (&'a Arc<str>, bool)> {
    these.iter().map(move |entry| {
        while let Some((other, rest)) = those.split_first() {
            let order = if Arc::ptr_eq(other, entry) { Ordering::Equal } else { other.cmp(entry) };
            if order == Ordering::Greater {
                break;
            }
            those = rest;
            if order == Ordering::Equal {
                return (entry, true);
            }
        }
        (entry, false)
    })
}

/// Sorted, immutable, and cheap to clone and compare.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<Arc<str>>", into = "Vec<Arc<str>>")]
pub struct Entries {
    sorted: Arc<[Arc<str>]>,
    digest: Digest,
}

impl Entries {
    pub fn contains(&self, entry: &str) -> bool {
        self.sorted.binary_search_by(|other| (**other).cmp(entry)).is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<str>> {
        self.sorted.iter()
    }

    pub(super) fn as_slice(&self) -> &[Arc<str>] {
        &self.sorted
    }

    /// Those that are among `sorted`.
    pub fn within(&self, sorted: &[Arc<str>]) -> Self {
        let shared = || compare(&self.sorted, sorted);
        if shared().all(|(_, found)| found) {
            return self.clone();
        }
        shared().filter(|(_, found)| *found).map(|(entry, _)| entry.clone()).collect()
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn filter(&self, mut keep: impl FnMut(&str) -> bool) -> Self {
        self.iter().filter(|entry| keep(entry)).cloned().collect()
    }

    pub fn union(&self, other: &Self) -> Self {
        if compare(&self.sorted, &other.sorted).all(|(_, found)| found) {
            return other.clone();
        }
        self.iter().chain(other.iter()).cloned().collect()
    }
}

impl From<Vec<Arc<str>>> for Entries {
    fn from(mut entries: Vec<Arc<str>>) -> Self {
        entries.sort();
        entries.dedup();
        let digest = Digest::of_parts(entries.iter().map(|entry| entry.as_bytes()));
        Self { sorted: entries.into(), digest }
    }
}

impl From<Entries> for Vec<Arc<str>> {
    fn from(entries: Entries) -> Self {
        entries.sorted.to_vec()
    }
}

impl FromIterator<Arc<str>> for Entries {
    fn from_iter<I: IntoIterator<Item = Arc<str>>>(entries: I) -> Self {
        Vec::from_iter(entries).into()
    }
}

impl Default for Entries {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl PartialEq for Entries {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}
