//! The verdicts that were given, and a count of the refusals.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedRoomId, OwnedUserId, UserId};

use crate::plan::act::Cause;
use crate::values::digest::Digest;
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

pub(super) const MAX_VERDICTS: usize = 50_000;
const MAX_GROUNDS: usize = 100;
const MAX_NAMED: usize = 20;

pub(super) struct Verdicts<T> {
    given: Recent<Digest, T>,
    count: usize,
    /// When the last two batches began, each of half as many verdicts as are sure to be kept.
    batches: [Timestamp; 2],
}

impl<T: Copy> Verdicts<T> {
    pub fn new() -> Self {
        Self { given: Recent::new(MAX_VERDICTS), count: 0, batches: Default::default() }
    }

    pub fn get(&self, event: &Digest) -> Option<T> {
        self.given.get(event).copied()
    }

    pub fn insert(&mut self, event: Digest, verdict: T, now: Timestamp) {
        self.given.insert(event, verdict);
        self.count += 1;
        if self.count.is_multiple_of(MAX_VERDICTS / 2) {
            self.batches = [self.batches[1], now];
        }
    }

    /// No verdict given after this has been forgotten.
    pub fn horizon(&self) -> Timestamp {
        self.batches[0]
    }
}

/// How many were refused, and the first few users, by protected room and cause.
pub type Counts = BTreeMap<(Option<OwnedRoomId>, Option<Cause>), (usize, BTreeSet<OwnedUserId>)>;

#[derive(Default)]
pub struct Refusals {
    pub total: usize,
    pub unrecorded: Counts,
}

impl Refusals {
    pub(super) fn note(&mut self, room: Option<OwnedRoomId>, user: &UserId, cause: Cause) {
        let ground = Some((room, Some(cause)))
            .filter(|it| self.unrecorded.len() < MAX_GROUNDS || self.unrecorded.contains_key(it));
        let (count, users) = self.unrecorded.entry(ground.unwrap_or_default()).or_default();
        (self.total, *count) = (self.total + 1, *count + 1);
        users.extend((users.len() < MAX_NAMED).then(|| user.to_owned()));
    }
}
