//! Bounded memory: a map that forgets its stalest keys, and a count over a sliding window. Pure.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Duration;

use crate::values::map::HashMap;
use crate::values::time::Timestamp;

/// Remembers at least the last `capacity` keys that were written, and at most twice that many.
#[derive(Clone, Debug)]
pub struct Recent<K, V> {
    capacity: usize,
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K: Eq + Hash, V> Recent<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, young: HashMap::default(), old: HashMap::default() }
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.young.remove(key).or_else(|| self.old.remove(key))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.young.retain(&mut keep);
        self.old.retain(keep);
    }

    pub fn entry(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        let value = self.remove(&key).unwrap_or_default();
        self.make_space();
        self.young.entry(key).or_insert(value)
    }

    /// The key's value, which is made if it is not remembered.
    pub fn recall(&mut self, key: K, make: impl FnOnce() -> V) -> V
    where
        V: Clone,
    {
        let value = self.remove(&key).unwrap_or_else(make);
        self.insert(key, value.clone());
        value
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, key: K, value: V) -> bool {
        let is_new = self.remove(&key).is_none();
        self.make_space();
        self.young.insert(key, value);
        is_new
    }

    fn make_space(&mut self) {
        if self.young.len() >= self.capacity {
            self.old = std::mem::take(&mut self.young);
        }
    }
}

impl<K: Eq + Hash, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self::new(5000)
    }
}

/// The last things that happened within a span of time.
#[derive(Clone, Debug)]
pub struct Window<T = ()>(VecDeque<(Timestamp, T)>);

impl<T> Default for Window<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Window<T> {
    fn expire(&mut self, now: Timestamp, span: Duration) {
        // Events that were delivered late are dated before some that came earlier.
        self.0.retain(|(at, _)| now.since(*at).max(at.since(now)) < span);
    }

    pub fn last_mut(&mut self) -> Option<&mut T> {
        self.0.back_mut().map(|(_, item)| item)
    }

    pub fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        self.0.retain(|(_, item)| keep(item));
    }

    /// Adds an item, and returns whether there are now more than `limit`.
    pub fn exceeds(&mut self, item: T, now: Timestamp, span: Duration, limit: usize) -> bool {
        self.expire(now, span);
        self.0.push_back((now, item));
        self.0.drain(..self.0.len().saturating_sub(limit.saturating_add(1)));
        self.0.len() > limit
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, item)| item)
    }
}

impl Window {
    /// Takes one of `limit` turns per `span`, if one is free.
    pub fn allows(&mut self, now: Timestamp, span: Duration, limit: usize) -> bool {
        self.expire(now, span);
        self.0.len() < limit && !self.exceeds((), now, span, limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::testing::NOW;
    use crate::values::time::MINUTE;

    #[test]
    fn a_busy_key_outlives_a_stream_of_others() {
        let mut counts: Recent<u32, u32> = Recent::new(10);
        for n in 1..=1000 {
            *counts.entry(0) += 1;
            counts.insert(n, 0);
        }
        assert_eq!((counts.get(&0), counts.get(&1)), (Some(&1000), None));
        assert!(counts.young.len() + counts.old.len() <= 20);
    }

    #[test]
    fn refused_turns_do_not_prolong_the_wait() {
        let mut turns = Window::default();
        let taken = (0..100).filter(|n| turns.allows(NOW + Duration::from_secs(*n), MINUTE, 2));
        assert_eq!(taken.collect::<Vec<_>>(), [0, 1, 60, 61]);
    }
}
