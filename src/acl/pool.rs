//! One shared copy of equal ACLs, and of equal entries in different ones.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use super::Acl;
use crate::digest::Digest;
use crate::event::Object;

#[derive(Debug, Default)]
pub struct Pool {
    by_content: HashMap<Digest, Weak<Acl>>,
    entries: HashSet<Arc<str>>,
    parsed: usize,
}

impl Pool {
    pub fn parse(&mut self, content: &Object) -> Arc<Acl> {
        let parts = content.keys().flat_map(|key| [key, content.raw(key).unwrap_or_default()]);
        let key = Digest::of_parts(parts);
        if let Some(acl) = self.by_content.get(&key).and_then(Weak::upgrade) {
            return acl;
        }
        self.parsed += 1;
        if self.parsed.is_multiple_of(32) {
            self.by_content.retain(|_, acl| acl.strong_count() > 0);
            self.entries.retain(|entry| Arc::strong_count(entry) > 1);
        }
        let acl = Arc::new(Acl::parse_with(content, |entry| self.share(&entry)));
        self.by_content.insert(key, Arc::downgrade(&acl));
        acl
    }

    pub fn share(&mut self, entry: &str) -> Arc<str> {
        self.entries.get(entry).cloned().unwrap_or_else(|| {
            let entry: Arc<str> = entry.into();
            self.entries.insert(entry.clone());
            entry
        })
    }
}
