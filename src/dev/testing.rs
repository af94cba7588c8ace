//! Builders for unit tests.

use std::sync::atomic::{AtomicU64, Ordering};

use proptest::test_runner::{Config, RngSeed};
use ruma::{OwnedRoomId, OwnedUserId};
use serde_json::{Value, json};

use crate::acl::{Acl, Pool};
use crate::plan::act::Deed;
use crate::plan::redaction::{self, Sweep};
use crate::plan::{Focus, Limits, Plan, Step, World, plan};
use crate::policy::file::Entries;
use crate::policy::{Entity, Entry, List, ListId, Rule};
use crate::room::Room;
use crate::values::event::{Event, Object, kind};
use crate::values::host::Host;
use crate::values::time::{DAY, Timestamp};

pub const NOW: Timestamp = Timestamp(1_800_000_000_000);
pub const BOT: &str = "@bot:home.example";
pub const MODERATOR: &str = "@mod:friends.example";

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn user(id: &str) -> OwnedUserId {
    id.try_into().unwrap()
}

pub fn host(name: &str) -> Host {
    Host::parse(name).unwrap()
}

pub fn room_id(name: &str) -> OwnedRoomId {
    format!("!{name}:home.example").try_into().unwrap()
}

pub fn list_id(name: &str) -> ListId {
    ListId::from(&room_id(name))
}

pub fn acl(content: Value) -> Acl {
    Acl::parse(&Object::from(&content))
}

pub fn rule(list: &ListId, entity: &str) -> Rule {
    Rule::new(list.clone(), Entity::guess(entity).unwrap(), "")
}

pub fn spam(list: &ListId, entity: &str) -> Rule {
    Rule { reason: "spam".into(), ..rule(list, entity) }
}

pub fn takedown(list: &ListId, entity: &str) -> Rule {
    Rule { takedown: true, ..rule(list, entity) }
}

pub fn entries(rules: impl IntoIterator<Item = Rule>) -> Entries {
    rules.into_iter().map(|rule| (rule.slot(), Entry::Rule(rule.into()))).collect()
}

pub fn event(sender: &str, kind: &str, content: Value) -> Event {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    let id = format!("${}", SERIAL.fetch_add(1, Ordering::Relaxed));
    let json = json!({"event_id": id, "sender": sender, "type": kind, "content": content, "origin_server_ts": NOW});
    Event::parse(&json.to_string()).unwrap()
}

pub fn state(sender: &str, kind: &str, key: &str, content: Value) -> Event {
    Event { state_key: Some(key.to_owned()), ..event(sender, kind, content) }
}

/// A world with a management room, one moderator, and one protected room.
pub struct Scene {
    pub world: World,
    pub room: OwnedRoomId,
    pub now: Timestamp,
}

impl Scene {
    pub fn new() -> Self {
        let mut scene = Self {
            world: World::new(user(BOT), Limits::default()),
            room: room_id("control"),
            now: NOW,
        };
        scene.world.management = Some(scene.add_room("control"));
        scene.membership(MODERATOR, MODERATOR, json!({"membership": "invite"}));
        scene.join(MODERATOR);
        scene.add_room("room");
        scene.world.protected.insert(scene.room.clone());
        scene.world.review(NOW);
        scene
    }

    /// Makes a room, and makes it the one that the other methods act on.
    pub fn add_room(&mut self, name: &str) -> OwnedRoomId {
        self.room = room_id(name);
        let blank = if name == "control" { Room::management } else { Room::new };
        self.world.rooms.insert(self.room.clone(), blank(self.room.clone()));
        self.put(MODERATOR, kind::NAME, json!({"name": name}));
        self.put(MODERATOR, kind::POWER_LEVELS, json!({"users": {BOT: 100}}));
        self.join(BOT);
        self.room.clone()
    }

    pub fn room(&self) -> &Room {
        &self.world.rooms[&self.room]
    }

    pub fn apply(&mut self, event: &Event, seen: Timestamp) {
        let room = self.world.rooms.get_mut(&self.room).unwrap();
        room.apply(event, &self.world.me, Some(seen), &mut Pool::default());
    }

    pub fn put(&mut self, sender: &str, kind: &str, content: Value) {
        self.apply(&state(sender, kind, "", content), self.now);
    }

    pub fn membership(&mut self, sender: &str, user: &str, content: Value) {
        self.apply(&state(sender, kind::MEMBER, user, content), self.now);
    }

    pub fn join(&mut self, user: &str) {
        self.membership(user, user, json!({"membership": "join"}));
    }

    pub fn leave(&mut self, user: &str) {
        self.membership(user, user, json!({"membership": "leave"}));
    }

    /// Takes in an event as a reading of the room's state gives it.
    pub fn read(&mut self, event: &Event) {
        let room = self.world.rooms.get_mut(&self.room).unwrap();
        room.apply(event, &self.world.me, None, &mut Pool::default());
    }

    /// Adds rules to a list as the engine does, and returns the sweeps of those who have gone.
    pub fn publish(&mut self, id: &ListId, rules: impl IntoIterator<Item = Rule>) -> Vec<Sweep> {
        if self.world.policy.list(id).is_none() {
            self.set_list(id, []);
        }
        self.world.set_clock(self.now);
        let updates = entries(rules).into_iter();
        let changes: Vec<_> = updates
            .flat_map(|entry| self.world.policy.update(id, entry, Some(self.now)).unwrap())
            .collect();
        let entities: Vec<_> = changes.iter().map(|change| change.rule.entity.clone()).collect();
        let added = changes.iter().filter(|change| change.added).map(|change| &change.rule);
        let redacting = redaction::redacting(&self.world, added);
        self.world.review_rules(&entities, &redacting);
        redaction::of_the_gone(&self.world, &redacting).into_iter().collect()
    }

    pub fn join_long_ago(&mut self, user: &str) {
        self.apply(
            &state(user, kind::MEMBER, user, json!({"membership": "join"})),
            NOW.minus(2 * DAY),
        );
    }

    pub fn set_list(&mut self, id: &ListId, rules: impl IntoIterator<Item = Rule>) {
        self.world.policy.add_list(id.clone(), List::default());
        self.world.policy.replace(id, entries(rules), self.now).unwrap();
        self.world.review(self.now);
    }

    /// Makes these the rules of the list `a`.
    pub fn ban<S: AsRef<str>>(&mut self, entities: &[S]) {
        let id = list_id("a");
        self.set_list(&id, entities.iter().map(|entity| rule(&id, entity.as_ref())));
    }

    pub fn plan(&mut self) -> Plan {
        self.world.review(self.now);
        plan(&self.world, self.room(), &Focus::everything())
    }

    /// Plans, and carries the plan out as the engine would.
    pub fn run(&mut self) -> Plan {
        let plan = self.plan();
        for (user, step) in &plan.members {
            if let Step::Do(act, _) = step
                && let Deed::Member { change, reason, .. } = act.deed()
            {
                let content = json!({"membership": change.membership(), "reason": reason});
                self.membership(BOT, user.as_str(), content);
            }
        }
        if let Some(servers) = &plan.servers {
            let mut ledger = servers.ledger.clone();
            if let Some(write) = &servers.write {
                self.put(BOT, kind::ACL, serde_json::to_value(&write.acl).unwrap());
                ledger.owned = write.owned.clone();
            }
            self.world.ledgers.insert(self.room.clone(), ledger);
        }
        plan
    }

    pub fn denied(&self) -> Vec<String> {
        self.room().current_acl().iter().flat_map(|acl| acl.deny()).map(|e| e.to_string()).collect()
    }

    pub fn is_in(&self, id: &str) -> bool {
        self.room().members.is_present(&user(id))
    }
}

/// Takes its key from `fastrand`, which the simulator seeds.
#[derive(Clone)]
pub struct SeededHashing(u64);

impl Default for SeededHashing {
    fn default() -> Self {
        Self(fastrand::u64(..))
    }
}

impl std::hash::BuildHasher for SeededHashing {
    type Hasher = std::hash::DefaultHasher;

    fn build_hasher(&self) -> Self::Hasher {
        let mut hasher = Self::Hasher::new();
        std::hash::Hasher::write_u64(&mut hasher, self.0);
        hasher
    }
}
