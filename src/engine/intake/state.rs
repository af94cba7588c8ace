//! What intake keeps between one sync or reading and the next.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;

use ruma::{OwnedEventId, OwnedRoomId, RoomId};

use super::{inbox, lists};
use crate::engine::act::{Reads, When};
use crate::engine::feature::Feature;
use crate::engine::view::{Sight, WorldPen};
use crate::matrix::Session;
use crate::plan::{Focus, World};

use crate::values::event::Event;
use crate::values::map::HashMap;
use crate::values::time::Timestamp;

pub type Intake = Feature<State>;

pub struct State {
    pen: WorldPen,
    pub(super) session: Rc<Session>,
    rooms: RefCell<HashMap<OwnedRoomId, Following>>,
    /// Lists have places of their own, so that no number of rooms holds one up.
    pub(super) room_reads: Reads,
    pub(super) list_reads: Reads,
    pub(super) lists: RefCell<lists::State>,
    pub(super) inbox: inbox::State,
}

#[derive(Default)]
pub(super) struct Following {
    /// State events that arrive while the room is being read.
    pub arrivals: Option<Vec<Event>>,
    /// Sync may have left events out since the last reading.
    pub had_gap: bool,
    /// The bot's latest ACLs, oldest first. Sync may bring one that a later one has replaced.
    pub own_acls: VecDeque<OwnedEventId>,
}

impl State {
    pub(super) fn new(pen: WorldPen, session: Rc<Session>) -> Self {
        let (rooms, room_reads, list_reads, lists, inbox) = Default::default();
        Self { pen, session, rooms, room_reads, list_reads, lists, inbox }
    }
}

impl Intake {
    pub(super) fn world_mut(&self) -> RefMut<'_, World> {
        self.state.pen.world()
    }

    pub(super) fn sight_mut(&self) -> RefMut<'_, Sight> {
        self.state.pen.sight()
    }

    pub(super) fn following(&self, room: &RoomId) -> RefMut<'_, Following> {
        RefMut::map(self.state.rooms.borrow_mut(), |rooms| {
            rooms.entry(room.to_owned()).or_default()
        })
    }

    /// For changes that can alter any decision, such as a new exemption.
    pub(super) fn rethink(&self) {
        if self.is_ready() {
            self.world_mut().review(Timestamp::now());
            self.act.look_everywhere(&Focus::everything(), When::Gathered);
        }
    }

    /// One that only sync has told of need not be the latest, as its write's answer may have been lost.
    pub(super) fn note_own_acl(&self, room: &RoomId, id: &OwnedEventId, is_latest: bool) {
        let known = &mut self.following(room).own_acls;
        known.retain(|other| other != id || !is_latest);
        if !known.contains(id) {
            known.drain(..known.len().saturating_sub(20));
            known.insert(if is_latest { known.len() } else { 0 }, id.clone());
        }
    }
}
