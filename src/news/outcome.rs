//! What came of a change, gathered for one message to the moderators. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ruma::{OwnedRoomId, OwnedUserId};

use crate::acl::Diff;
use crate::plan::preview::Preview;
use crate::plan::sanction::Sanction;
use crate::policy::{Change, Rule, Slot};
use crate::room::Obstacle;

/// The first few of something, and how many there were.
#[derive(Clone, Debug)]
pub struct Sample<T> {
    pub first: Vec<T>,
    pub count: usize,
}

impl<T> Default for Sample<T> {
    fn default() -> Self {
        Self { first: Vec::new(), count: 0 }
    }
}

impl<T> Sample<T> {
    pub fn push(&mut self, item: T) {
        self.count += 1;
        if self.first.len() < 20 {
            self.first.push(item);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WhyNot {
    Power(Obstacle),
    Server(String),
}

/// Something that could not be done in a room: to a member, or else to its ACL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub room: OwnedRoomId,
    pub member: Option<(Sanction, OwnedUserId)>,
    pub cause: WhyNot,
}

#[derive(Debug, Default)]
pub struct Outcome {
    /// Rooms that came under protection through a space, an upgrade or the config.
    pub protected: Sample<OwnedRoomId>,
    pub rules: Sample<Change>,
    pub rules_added: usize,
    pub server_rules_changed: bool,
    /// The rooms whose ACL the bot wrote.
    pub written: BTreeSet<OwnedRoomId>,
    pub members: BTreeMap<Sanction, BTreeSet<OwnedUserId>>,
    pub member_rooms: BTreeSet<OwnedRoomId>,
    /// Whose messages are being redacted, for a takedown or a ban's reason.
    pub redacted: BTreeSet<OwnedUserId>,
    /// The same, for those whose older messages stay.
    pub redacted_lately: BTreeSet<OwnedUserId>,
    pub failures: Sample<Failure>,
    /// ACL changes by someone else.
    pub edits: Sample<(OwnedRoomId, OwnedUserId, Diff)>,
    /// Members that a report-only list names.
    pub named: Sample<(OwnedRoomId, OwnedUserId, Arc<Rule>)>,
    /// What a dry run would have done.
    pub planned: Preview,
    /// How many protected rooms were not in line when this was sent.
    pub behind: usize,
    /// Work was still going on when this was sent.
    pub unfinished: bool,
}

/// What acting on many members came to.
#[derive(Debug, Default)]
pub struct Tally {
    pub done: Vec<(OwnedRoomId, OwnedUserId)>,
    pub failures: Sample<Failure>,
}

/// Room state that went missing with no event to say so.
#[derive(Debug, Default)]
pub struct Reset {
    pub acl: bool,
    pub bans: Vec<OwnedUserId>,
    pub rules: BTreeMap<Slot, Arc<Rule>>,
}
