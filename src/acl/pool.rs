//! One shared copy of equal ACLs, and of equal names in ACLs and member lists.

use std::sync::{Arc, Weak};

use super::Acl;
use crate::values::digest::Digest;
use crate::values::event::Object;
use crate::values::map::{HashMap, HashSet};

#[derive(Debug, Default)]
pub struct Pool {
    by_content: HashMap<Digest, Weak<Acl>>,
    entries: HashSet<Arc<str>>,
    added: usize,
    /// The ACL that was last sent. In a sweep, the next room mostly gets the same.
    sent: Option<(Digest, Object)>,
}

impl Pool {
    fn key(content: &Object) -> Digest {
        Digest::of_parts(content.keys().flat_map(|key| [key, content.raw(key).unwrap_or_default()]))
    }

    /// An ACL's content for sending. When that comes back, it need not be parsed.
    pub fn content_of(&mut self, acl: &Arc<Acl>) -> Object {
        let known = self.sent.take().filter(|(digest, _)| *digest == acl.digest());
        let content = known.map_or_else(|| acl.content(), |(_, content)| content);
        self.remember(Self::key(&content), acl);
        self.sent = Some((acl.digest(), content.clone()));
        content
    }

    fn remember(&mut self, key: Digest, acl: &Arc<Acl>) {
        if self.by_content.insert(key, Arc::downgrade(acl)).is_none() {
            self.added += 1;
            if self.added.is_multiple_of(256) {
                self.by_content.retain(|_, acl| acl.strong_count() > 0);
                self.entries.retain(|entry| Arc::strong_count(entry) > 1);
            }
        }
    }

    pub fn parse(&mut self, content: &Object) -> Arc<Acl> {
        let key = Self::key(content);
        if let Some(acl) = self.by_content.get(&key).and_then(Weak::upgrade) {
            return acl;
        }
        let acl = Arc::new(Acl::parse_with(content, |entry| self.share(&entry)));
        self.remember(key, &acl);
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
