//! Finds the entities that match a name.

use std::borrow::Cow;
use std::sync::Arc;

use super::entity::{Entity, Kind, sha256};
use super::glob::PatternMap;
use crate::values::map::HashMap;

/// Values by entity, which can be added and removed one at a time.
#[derive(Clone, Debug)]
pub struct Matcher<T> {
    patterns: [PatternMap<T>; 3],
    hashes: [HashMap<Arc<str>, T>; 3],
}

fn folded(kind: Kind, name: &str) -> Cow<'_, str> {
    match kind != Kind::Room && name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => Cow::Owned(name.to_ascii_lowercase()),
        false => Cow::Borrowed(name),
    }
}

impl<T> Default for Matcher<T> {
    fn default() -> Self {
        Self { patterns: Default::default(), hashes: Default::default() }
    }
}

impl<T> Matcher<T> {
    pub fn get(&self, entity: &Entity) -> Option<&T> {
        let kind = entity.kind() as usize;
        if entity.is_hashed() {
            self.hashes[kind].get(entity.text())
        } else {
            self.patterns[kind].get(entity.text())
        }
    }

    pub fn get_mut(&mut self, entity: &Entity) -> Option<&mut T> {
        let kind = entity.kind() as usize;
        if entity.is_hashed() {
            self.hashes[kind].get_mut(entity.text())
        } else {
            self.patterns[kind].get_mut(entity.text())
        }
    }

    pub fn insert(&mut self, entity: &Entity, value: T) {
        let kind = entity.kind() as usize;
        if entity.is_hashed() {
            self.hashes[kind].insert(entity.text().clone(), value);
        } else {
            self.patterns[kind].insert(entity.text().clone(), value);
        }
    }

    pub fn remove(&mut self, entity: &Entity) {
        let kind = entity.kind() as usize;
        if entity.is_hashed() {
            self.hashes[kind].remove(entity.text());
        } else {
            self.patterns[kind].remove(entity.text());
        }
    }

    pub fn any_matches(&self, kind: Kind, name: &str) -> bool {
        match self.hashes[kind as usize].is_empty() {
            true => self.patterns[kind as usize].any_matches(&folded(kind, name)),
            false => !self.matching(kind, name).is_empty(),
        }
    }

    pub fn matching(&self, kind: Kind, name: &str) -> Vec<&T> {
        let folded = folded(kind, name);
        let patterns = self.patterns[kind as usize].matching(&folded);
        let mut found: Vec<&T> = patterns.into_iter().map(|(_, value)| value).collect();
        let hashes = &self.hashes[kind as usize];
        if !hashes.is_empty() {
            found.extend(hashes.get(sha256(name).as_str()));
            if folded != name {
                found.extend(hashes.get(sha256(&folded).as_str()));
            }
        }
        found
    }

    /// In no particular order.
    pub fn values(&self, kind: Kind) -> impl Iterator<Item = &T> {
        let patterns = self.patterns[kind as usize].iter().map(|(_, value)| value);
        patterns.chain(self.hashes[kind as usize].values())
    }

    pub fn has_globs(&self, kind: Kind) -> bool {
        self.patterns[kind as usize].has_globs()
    }
}

impl<'a> FromIterator<&'a Entity> for Matcher<Entity> {
    fn from_iter<I: IntoIterator<Item = &'a Entity>>(entities: I) -> Self {
        let mut matcher = Self::default();
        for entity in entities {
            matcher.insert(entity, entity.clone());
        }
        matcher
    }
}
