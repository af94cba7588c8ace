//! The work in hand for each room.

use std::cell::{RefCell, RefMut};
use std::sync::Arc;

use ruma::{OwnedRoomId, RoomId};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{leaks, removals};
use crate::acl::{Acl, Merged};
use crate::engine::act::{Reads, Ticket, UrgentOnly};
use crate::engine::desk::RoomStatus;
use crate::engine::feature::Feature;
use crate::engine::view::{Books, RoomLocks};
use crate::news::problem::Problem;
use crate::plan::Finding;
use crate::policy::ListId;
use crate::room::AclEvent;
use crate::store::RoomRecord;
use crate::values::digest::Digest;
use crate::values::map::HashMap;
use crate::values::recent::{Recent, Window};

pub type Enforce = Feature<State>;

pub struct State {
    books: Books,
    pub(super) rooms: RefCell<HashMap<OwnedRoomId, Progress>>,
    /// Held by an ACL write for as long as no room has an ACL.
    pub(super) first_acl: Mutex<()>,
    /// Moderators' edits go one at a time, each built on the last.
    pub(super) edits: RoomLocks,
    pub(super) leak_reads: Reads,
    /// How often each list has had a question of late.
    pub(super) asked: RefCell<Recent<ListId, Window>>,
    /// The list of each server rule that went lately, for the summaries.
    pub(super) lifted: RefCell<Recent<Arc<str>, ListId>>,
}

impl State {
    pub(super) fn new(books: Books) -> Self {
        let (rooms, first_acl, edits, leak_reads, asked, lifted) = Default::default();
        Self { books, rooms, first_acl, edits, leak_reads, asked, lifted }
    }
}

#[derive(Default)]
pub(super) struct Progress {
    pub record: RoomRecord,

    pub summarising: bool,
    /// The ACL of `record.announced`, which saves reading it back.
    pub announced: Option<Arc<Acl>>,
    /// The ACL change that a dry run last reported.
    pub rehearsed: Option<Digest>,
    pub acl: AclWork,
    pub removals: removals::State,
    pub leaks: leaks::State,
}

/// A write, and the ACL that it was planned on.
#[derive(Clone)]
pub struct Sent {
    pub write: Arc<Merged>,
    pub base: Option<AclEvent>,
    pub draft: Option<Digest>,
}

/// Writes that failed in a row.
pub struct Failing {
    pub cause: String,
    pub times: u32,
    pub retry_at: Instant,
}

#[derive(Default)]
pub struct AclWork {
    /// A write is needed and has not landed.
    pub due: bool,
    pub sent: Option<Sent>,
    /// The room's draft holds an edit that the bot overwrote.
    pub owes_edit: bool,
    pub failing: Option<Failing>,
    /// How many were kicked ahead of a write since the last summary.
    pub removed_first: usize,
    pub findings: Vec<Finding>,
    /// The ACL's bytes, and how many entries it leaves out.
    pub fill: (usize, usize),
    /// How many stranded members wait for approval.
    pub stranded_held: Option<usize>,
    pub ticket: Option<Ticket>,
    pub kicks_began: Option<Instant>,
    pub urgent_only: Option<UrgentOnly>,
    pub last_write: Option<Instant>,
}

impl Enforce {
    pub(super) fn books(&self) -> &Books {
        &self.state.books
    }

    pub(super) fn progress(&self, room: &RoomId) -> RefMut<'_, Progress> {
        RefMut::filter_map(self.state.rooms.borrow_mut(), |rooms| rooms.get_mut(room))
            .unwrap_or_else(|rooms| {
                RefMut::map(rooms, |rooms| rooms.entry(room.to_owned()).or_default())
            })
    }

    /// Writes a room's ledger and record to the store. It is not flushed.
    pub(super) fn save_room(&self, room: &RoomId) {
        if !self.config.dry_run {
            self.store.put_room(room, self.world().ledgers.get(room), &self.progress(room).record);
        }
    }

    /// Call it after a change to a room's `acl` or `removals`.
    pub(super) fn tell_desk(&self, id: &RoomId) {
        let Progress { acl, removals, .. } = &*self.progress(id);
        let failing = acl.failing.iter().filter(|failing| failing.times > 1);
        let failing =
            failing.map(|failing| Problem::RoomFailing(id.to_owned(), failing.cause.clone()));
        let findings =
            acl.findings.iter().map(|finding| Problem::Acl(id.to_owned(), finding.clone()));
        let is_stuck = acl.findings.iter().any(|it| !matches!(it, Finding::ModeratorShutOut(_)));
        let status = RoomStatus {
            problems: failing.chain(findings).collect(),
            stranded: acl.stranded_held,
            fill: acl.fill,
            removals: removals.pending(),
            is_behind: is_stuck || acl.due || removals.pending() > 0 || removals.has_given_up(),
        };
        self.desk.set_room(id, status);
    }
}
