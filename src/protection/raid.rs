//! All that the protections caught and did, from the first catch until it has been quiet a while.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde::{Deserialize, Serialize};

use crate::plan::sanction::Sanction;
use crate::policy::{Entity, ListId};
use crate::values::host::Host;
use crate::values::time::{MINUTE, Timestamp};

/// What `undo` takes back.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Deeds {
    pub sanctions: BTreeSet<(Sanction, OwnedRoomId, OwnedUserId)>,
    pub rules: BTreeSet<(ListId, Entity)>,
    pub lockdowns: BTreeSet<OwnedRoomId>,
}

impl Deeds {
    pub fn remove(&mut self, undone: &Self) {
        self.sanctions.retain(|deed| !undone.sanctions.contains(deed));
        self.rules.retain(|deed| !undone.rules.contains(deed));
        self.lockdowns.retain(|deed| !undone.lockdowns.contains(deed));
    }

    pub fn is_empty(&self) -> bool {
        self.sanctions.is_empty() && self.rules.is_empty() && self.lockdowns.is_empty()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Raid {
    pub began: Timestamp,
    pub last: Timestamp,
    /// The message that is edited as the raid grows.
    pub card: Option<OwnedEventId>,
    pub rooms: BTreeSet<OwnedRoomId>,
    pub accounts: BTreeSet<OwnedUserId>,
    /// The established members among them.
    pub established: BTreeSet<OwnedUserId>,
    /// The established members who were acted on.
    pub touched: BTreeSet<OwnedUserId>,
    /// How often each protection gave a verdict.
    pub tripped: BTreeMap<String, usize>,
    pub deeds: Deeds,
    /// The first few catches: the protection, the user and what they sent.
    pub samples: Vec<(String, OwnedUserId, String)>,
    pub redactions: usize,
    /// How many of those are done.
    pub redacted: usize,
    /// Events that were refused before anyone saw them.
    pub refused: usize,
    pub warnings: usize,
    pub reported: usize,
    /// The limit on removing established members was reached.
    pub held: bool,
    pub failure: Option<String>,
    pub undone: bool,
}

impl Raid {
    pub const MAX_ACCOUNTS: usize = 50_000;

    pub fn is_over(&self, now: Timestamp) -> bool {
        self.undone
            || now.since(self.last) > 10 * MINUTE
            || self.accounts.len() >= Self::MAX_ACCOUNTS
    }

    /// Notes a catch, and returns whether it may be acted on. As with rules, only so many
    /// established members are touched without a moderator.
    pub fn admit(
        &mut self,
        room: &RoomId,
        user: &UserId,
        established: bool,
        reports_only: bool,
        limit: usize,
    ) -> bool {
        self.rooms.insert(room.to_owned());
        let is_new = self.accounts.insert(user.to_owned());
        self.established.extend(established.then(|| user.to_owned()));
        if reports_only {
            self.reported += usize::from(is_new);
            return false;
        }
        let over = established && !self.touched.contains(user) && self.touched.len() >= limit;
        self.held |= over;
        self.touched.extend((established && !over).then(|| user.to_owned()));
        !over
    }

    /// The latest is kept too, so that a false catch late in a raid is seen.
    pub fn note_sample(&mut self, protection: &str, user: &UserId, text: &str) {
        if !text.is_empty()
            && self.samples.iter().all(|(known, by, _)| known != protection || by != user)
        {
            self.samples.truncate(2);
            self.samples.push((protection.to_owned(), user.to_owned(), text.to_owned()));
        }
    }

    /// How many accounts each server has in it.
    pub fn servers(&self) -> BTreeMap<Host, usize> {
        let mut servers = BTreeMap::new();
        for user in &self.accounts {
            *servers.entry(Host::of(user)).or_default() += 1;
        }
        servers
    }
}
