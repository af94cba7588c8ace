//! A set of deny entries that many rooms can share.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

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

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn filter(&self, mut keep: impl FnMut(&str) -> bool) -> Self {
        self.iter().filter(|entry| keep(entry)).cloned().collect()
    }

    pub fn union(&self, other: &Self) -> Self {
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
