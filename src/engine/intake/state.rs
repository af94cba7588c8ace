//! What intake keeps between one sync or reading and the next.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;

use ruma::{OwnedEventId, OwnedRoomId, RoomId};

use super::{inbox, lists};
use crate::engine::act::{Reads, When};
use crate::engine::feature::Feature;
use crate::engine::view::{Change, Sight, WorldPen};
use crate::matrix::Session;
use crate::plan::{Focus, World};
use crate::room::AclEvent;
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

    /// The world has a protected room's ACL from `event`, or from a reading.
    pub(super) fn announce_acl(
        &self,
        room: &RoomId,
        before: Option<&AclEvent>,
        event: Option<&Event>,
    ) {
        if let Some(own) = event.filter(|event| event.sender == self.me) {
            let known = &mut self.following(room).own_acls;
            known.extend((!known.contains(&own.id)).then(|| own.id.clone()));
            known.drain(..known.len().saturating_sub(20));
        }
        self.announce(Change::Acl { room, before, event });
    }
}
