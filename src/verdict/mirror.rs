//! Keeps a judge's copy of the world in step.

use std::sync::Arc;

use ruma::{OwnedRoomId, RoomId, UserId};
use serde_json::json;

use super::judge::Judge;
use crate::acl::Pool;
use crate::plan::{Terms, World};
use crate::policy::{Entity, Rule};
use crate::protection::{Options, Protections, Sighting};
use crate::room::Room;
use crate::values::event::{Event, Object, kind};
use crate::values::host::Host;
use crate::values::map::HashMap;

impl Judge {
    pub fn set_terms(
        &mut self,
        terms: Terms,
        options: HashMap<OwnedRoomId, Arc<[Options]>>,
        source: &World,
    ) {
        self.world.adopt(terms, source);
        self.options = options;
    }

    pub fn set_rules(&mut self, entity: &Entity, rules: Vec<Arc<Rule>>) {
        self.world.policy.index_as(entity, rules);
    }

    /// Returns the copy that it replaces, which takes a while to drop.
    pub fn set_room(&mut self, id: &RoomId, room: Option<Room>) -> Option<Room> {
        let Some(room) = room else { return self.world.rooms.remove(id) };
        self.versions.insert(id.to_owned(), room.power.version.clone());
        self.presumed.confirm_members(&room);
        self.world.rooms.insert(id.to_owned(), room)
    }

    pub fn has_room(&self, id: &RoomId) -> bool {
        self.world.rooms.contains_key(id)
    }

    /// Whether a server has a member in a protected room.
    pub fn knows(&self, host: &Host) -> bool {
        self.world.rooms.values().any(|room| room.members.present_on(host).next().is_some())
    }

    /// Takes in a state event that `source` has just taken in.
    pub fn apply(&mut self, source: &World, id: &RoomId, event: &Event) {
        let Some((copy, room)) = self.world.rooms.get_mut(id).zip(source.rooms.get(id)) else {
            return;
        };
        match event.kind.as_str() {
            kind::ACL => copy.acl = room.acl.clone(),
            kind::POWER_LEVELS => copy.power = room.power.clone(),
            kind::MEMBER => {
                self.world.set_clock(source.now());
                let was_presumed =
                    event.member().is_some_and(|it| self.presumed.confirm(&(id.into(), it)));
                self.take_membership(id, event, !was_presumed);
            }
            _ => {}
        }
    }

    fn take_membership(&mut self, id: &RoomId, event: &Event, is_news: bool) {
        let now = self.world.now();
        let Some(room) = self.world.rooms.get_mut(id) else { return };
        room.apply(event, &self.world.me, Some(now), &mut Pool::default());
        // A join is never refused, but what follows is judged by it.
        if let Some(options) = self.options.get(id).filter(|_| is_news && event.is_join()) {
            let sighting =
                Sighting { room: id, event, arrived: now, is_backlog: false, circle: "" };
            self.protections.judge(&self.world, &sighting, options);
        }
    }

    /// A raider's first message is asked about before sync has told of their join.
    pub(super) fn presume_joined(&mut self, id: &RoomId, user: &UserId) {
        for (room, user) in self.presumed.expire(self.world.now()) {
            if let Some(room) = self.world.rooms.get_mut(&room) {
                room.members.set(user, None, &mut Pool::default());
            }
        }
        let is_new = self.world.rooms.get(id).is_some_and(|it| it.members.tenure(user).is_none());
        if is_new
            && let Some(is_news) = self.presumed.add((id.into(), user.into()), self.world.now())
        {
            let content = Object::from(&json!({"membership": "join"}));
            let join =
                Event::assumed(ruma::owned_event_id!("$presumed"), user, kind::MEMBER, content);
            let join = Event { state_key: Some(user.to_string()), sent: self.world.now(), ..join };

            self.take_membership(id, &join, is_news);
        }
    }

    /// Sync has shown a message, which nobody may have asked about.
    pub fn note_spoke(&mut self, room: &RoomId, user: &UserId) {
        self.protections.spoke(room, user);
    }

    pub fn forgive(&mut self, user: &UserId) {
        self.protections.forgive(user);

        self.catches.retain(|catch| catch.event.sender != user);
    }

    pub fn forgive_all(&mut self) {
        (self.protections, self.raid, self.catches) = (Protections::default(), None, Vec::new());
    }
}
