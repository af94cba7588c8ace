//! The wing's handle, and what features have handed in.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use ruma::{OwnedEventId, OwnedRoomId, RoomId};

use super::{outbox, outcomes};
use crate::engine::act::Act;
use crate::engine::view::{Alarm, View};
use crate::news::problem::{Advice, Problem};
use crate::settings::Subject;
use crate::values::digest::Digest;
use crate::values::map::HashMap;
use crate::values::recent::Window;
use crate::values::time::Timestamp;

#[derive(Clone)]
pub struct Desk {
    pub(super) view: Rc<View>,
    pub(super) act: Act,
    pub(super) state: Rc<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub outbox: outbox::State,
    pub outcomes: RefCell<outcomes::State>,
    pub questions: RefCell<Questions>,
    pub handed: RefCell<Handed>,
    pub pings: RefCell<super::pings::Pings>,
    pub told: RefCell<BTreeSet<Problem>>,
    /// What the last run had told of, and until when this one may yet find it.
    pub told_before: RefCell<(BTreeSet<Digest>, Timestamp)>,
    pub review: Alarm,
    pub report: Alarm,
}

#[derive(Default)]
pub(super) struct Questions {
    /// What the moderators have been asked about, with the prompt if it had one of its own.
    pub asked: Option<BTreeMap<Subject, Option<OwnedEventId>>>,
    pub saved: Option<Digest>,
    pub questions: Window,
    pub overflow: Window,
}

/// Each under the name of whatever handed it in, whose next word replaces it.
#[derive(Default)]
pub(super) struct Handed {
    pub problems: BTreeMap<&'static str, Vec<Problem>>,
    pub advice: BTreeMap<&'static str, Vec<Advice>>,
    pub held: BTreeMap<&'static str, Vec<(Subject, usize)>>,
    pub waiting: BTreeMap<&'static str, usize>,
    pub rooms: HashMap<OwnedRoomId, RoomStatus>,
}

/// How far enforcement has got in a room.
#[derive(Default)]
pub struct RoomStatus {
    pub problems: Vec<Problem>,
    /// How many stranded members wait for approval.
    pub stranded: Option<usize>,
    /// The ACL's bytes, and how many entries it leaves out.
    pub fill: (usize, usize),
    pub removals: usize,
    pub is_behind: bool,
}

impl Desk {
    fn take_in(&self) -> RefMut<'_, Handed> {
        self.state.review.after(Duration::from_millis(500));
        self.state.handed.borrow_mut()
    }

    pub fn set_problems(&self, source: &'static str, problems: Vec<Problem>) {
        self.take_in().problems.insert(source, problems);
    }

    pub fn set_advice(&self, source: &'static str, advice: Vec<Advice>) {
        self.take_in().advice.insert(source, advice);
    }

    /// What waits for a decision, each with its head count.
    pub fn set_held(&self, source: &'static str, held: Vec<(Subject, usize)>) {
        self.take_in().held.insert(source, held);
    }

    /// How many writes a feature has queued, beside those that the writer has.
    pub fn set_waiting(&self, source: &'static str, count: usize) {
        self.take_in().waiting.insert(source, count);
    }

    pub fn set_room(&self, room: &RoomId, status: RoomStatus) {
        self.take_in().rooms.insert(room.to_owned(), status);
    }

    /// Whether no room has work in hand, apart from retries and routine readings.
    pub fn is_idle(&self) -> bool {
        self.act.queue.is_idle()
            && self.state.handed.borrow().rooms.values().all(|it| it.removals == 0)
    }

    pub fn backlog(&self) -> usize {
        let handed = self.state.handed.borrow();
        let queued =
            handed.rooms.values().map(|room| &room.removals).chain(handed.waiting.values());
        self.act.writer.turns.waiting(|_| true) + queued.sum::<usize>()
    }
}
