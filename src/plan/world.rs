//! Everything that the planner knows.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::blocklist::Cache;
use super::guard::{self, Hold};
use super::{Draft, Ledger};
use crate::host::Host;
use crate::policy::{Entity, Kind, ListId, Matcher, Policy, Rule, Slot};
use crate::recent::Recent;
use crate::room::{Ability, Membership, Room};
use crate::settings::Settings;
use crate::time::Timestamp;

/// The parts of the config that the planner needs.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Removing more members than this at once takes approval.
    pub max_removals: usize,
    pub moderator_level: Option<i64>,
    pub server_acls: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_removals: 50, moderator_level: None, server_acls: true }
    }
}

/// After changing the public fields, call `review`; after only rules changed, `review_rules`.
#[derive(Debug)]
pub struct World {
    pub me: OwnedUserId,
    pub limits: Limits,
    pub management: Option<OwnedRoomId>,
    /// The rooms that the bot is in and has read.
    pub rooms: HashMap<OwnedRoomId, Room>,
    pub protected: BTreeSet<OwnedRoomId>,
    pub policy: Policy,
    pub settings: Settings,
    pub ledgers: HashMap<OwnedRoomId, Ledger>,
    pub drafts: HashMap<OwnedRoomId, Draft>,
    /// Some watched list or setting could not even be identified.
    pub incomplete: bool,
    /// Rules that the guards stopped, whatever has been decided since.
    pub holds: BTreeMap<Entity, Hold>,
    /// How often each member was kicked for their server lately.
    pub kicks: Recent<(OwnedRoomId, OwnedUserId), u8>,
    /// The hashes of takedowns that have gone. Their entities stay hidden.
    pub former_takedowns: BTreeSet<String>,

    pub(super) moderators: BTreeSet<OwnedUserId>,
    pub(super) exemptions: Matcher<Entity>,
    /// Every server that has or had a member in a protected room.
    pub(super) seen: HashSet<Host>,
    pub(super) cache: RefCell<Cache>,
}

impl World {
    pub fn new(me: OwnedUserId, limits: Limits) -> Self {
        Self {
            me,
            limits,
            management: None,
            rooms: HashMap::new(),
            protected: BTreeSet::new(),
            policy: Policy::default(),
            settings: Settings::default(),
            ledgers: HashMap::new(),
            drafts: HashMap::new(),
            incomplete: false,
            holds: BTreeMap::new(),
            kicks: Recent::new(10_000),
            former_takedowns: BTreeSet::new(),
            moderators: BTreeSet::new(),
            exemptions: Matcher::default(),
            seen: HashSet::new(),
            cache: RefCell::default(),
        }
    }

    /// Works out afresh who moderates, what is exempt, and which rules the guards stop.
    pub fn review(&mut self, now: Timestamp) {
        self.review_moderators();
        self.exemptions = self.settings.exemptions.keys().collect();
        self.seen = self.protected_rooms().flat_map(|room| room.members.hosts()).cloned().collect();
        let rules = Kind::ALL.into_iter().flat_map(|kind| self.policy.rules(kind));
        let entities: Vec<Entity> = rules.map(|rule| rule.entity.clone()).collect();
        self.review_rules(&entities, now);
        self.forget_cache();
    }

    /// Returns whether they changed. They stay as they were while the room cannot be read.
    pub fn review_moderators(&mut self) -> bool {
        let Some(room) = self.management.as_ref().and_then(|id| self.rooms.get(id)) else {
            return false;
        };
        let open_level = (!room.join_rule.needs_invitation()).then_some(50);
        let level = self.limits.moderator_level.or(open_level).unwrap_or(i64::MIN);
        let members = room.members.iter().filter(|(user, member)| {
            matches!(member.membership, Membership::Joined | Membership::Invited)
                && **user != self.me
                && room.power.level(user) >= level
        });
        let moderators = members.map(|(user, _)| user.clone()).collect();
        self.set_moderators(moderators)
    }

    /// Returns whether they changed.
    pub fn set_moderators(&mut self, moderators: BTreeSet<OwnedUserId>) -> bool {
        std::mem::replace(&mut self.moderators, moderators) != self.moderators
    }

    pub fn review_rules(&mut self, entities: &[Entity], now: Timestamp) {
        // A hold lasts until it is decided, even if its cause passes: the moderators were asked.
        let mut holds = std::mem::take(&mut self.holds);
        holds.retain(|entity, _| self.is_enforced_anywhere(entity));
        holds.extend(guard::examine(self, entities, now));
        self.holds = holds;
        if entities.iter().any(|entity| entity.kind() == Kind::Server) {
            self.forget_cache();
        }
    }

    pub fn forget_cache(&mut self) {
        *self.cache.get_mut() = Cache::default();
    }

    /// Notes a server in a protected room. Returns whether that changes what ACLs should hold.
    pub fn see(&mut self, host: Host) -> bool {
        let listed = self.policy.matching(Kind::Server, host.as_str()).next().is_some();
        let matters = self.seen.insert(host) && listed;
        if matters {
            self.forget_cache();
        }
        matters
    }

    /// The protected rooms that can be read, in order of ID.
    pub fn protected_rooms(&self) -> impl Iterator<Item = &Room> {
        self.protected.iter().filter_map(|id| self.rooms.get(id))
    }

    pub fn protected_room(&self, id: &RoomId) -> Option<&Room> {
        self.rooms.get(id).filter(|_| self.protected.contains(id))
    }

    pub fn moderators(&self) -> &BTreeSet<OwnedUserId> {
        &self.moderators
    }

    pub fn is_moderator(&self, user: &UserId) -> bool {
        self.moderators.contains(user)
    }

    /// Those whom no gate or protection acts on: the bot, moderators, the room's own moderators,
    /// and exempt users.
    pub fn is_trusted(&self, room: &Room, user: &UserId) -> bool {
        let raised = room.power.level(user) > room.power.default_level();
        user == self.me
            || self.is_moderator(user)
            || (raised && room.power.can(user, Ability::Kick))
            || self.exemption(Kind::User, user.as_str()).is_some()
    }

    /// The exemption that covers a name, if any.
    pub fn exemption(&self, kind: Kind, name: &str) -> Option<&Entity> {
        self.exemptions.matching(kind, name).first().copied()
    }

    pub fn manages_acl(&self, room: &RoomId) -> bool {
        self.limits.server_acls && self.settings.room(room).acl
    }

    pub fn kicks_in(&self, room: &RoomId) -> bool {
        self.manages_acl(room) && self.settings.room(room).kicks
    }

    pub fn enforces(&self, rule: &Rule, room: &RoomId) -> bool {
        self.settings.list(&rule.list).enforces(rule.entity.kind(), room)
    }

    pub(super) fn is_enforced_anywhere(&self, entity: &Entity) -> bool {
        self.policy.naming(entity).iter().any(|rule| {
            let list = self.settings.list(&rule.list);
            !list.report_only && list.only.is_none_or(|kind| kind == entity.kind())
        })
    }

    /// The rules that match a name and apply in a room, whatever the guards say.
    pub fn rules_for(&self, kind: Kind, name: &str, room: &RoomId) -> Vec<&Arc<Rule>> {
        let mut rules: Vec<_> =
            self.policy.matching(kind, name).filter(|rule| self.enforces(rule, room)).collect();
        if !rules.is_empty() && self.exemption(kind, name).is_some() {
            rules.clear();
        }
        rules.sort_by_key(|rule| (!rule.takedown, &rule.entity, &rule.list));
        rules
    }

    /// The rule that bans a name in a room, takedowns first.
    pub fn banning(&self, kind: Kind, name: &str, room: &RoomId) -> Option<&Arc<Rule>> {
        self.rules_for(kind, name, room)
            .into_iter()
            .find(|rule| self.standing(&rule.entity).applies())
    }

    /// Whether a list that applies here has never been read. Then nothing may be lifted.
    pub fn is_blind(&self, kind: Kind, room: &RoomId) -> bool {
        let unknown = self.policy.lists().iter().filter(|(_, list)| !list.known);
        self.incomplete
            || unknown.map(|(id, _)| self.settings.list(id)).any(|list| list.enforces(kind, room))
    }

    pub fn can_write(&self, list: &ListId, kind: Kind) -> bool {
        self.list_levels(list, kind).is_some_and(|(has, needs)| has >= needs)
    }

    /// The bot's level in a list's room, and the level that a rule of this kind takes.
    pub fn list_levels(&self, list: &ListId, kind: Kind) -> Option<(i64, i64)> {
        let power = &self.rooms.get(&list.room()?)?.power;
        Some((power.level(&self.me), power.needed_for_state(&Slot::event_type_of(kind))))
    }

    /// Whether a takedown names this entity, in clear or by hash, so that it must not be shown.
    pub fn is_secret(&self, entity: &Entity) -> bool {
        let names_it = |rule: &&Arc<Rule>| rule.entity == *entity || !rule.entity.is_glob();
        self.policy.covering(entity).iter().any(|rule| rule.takedown && names_it(rule))
            || (!self.former_takedowns.is_empty()
                && self.former_takedowns.contains(&entity.fingerprint()))
    }

    /// Whether showing this user ID or deny entry would show a takedown's entity.
    pub fn hides(&self, name: &str) -> bool {
        let server = <&UserId>::try_from(name).ok().map(|user| Entity::server(&Host::of(user)));
        // Another list's hash is of the name as it is written.
        let as_written = name
            .bytes()
            .any(|byte| byte.is_ascii_uppercase())
            .then(|| Entity::hash_of(Kind::of(name), name));
        Entity::guess(name)
            .ok()
            .iter()
            .chain(&server)
            .chain(&as_written)
            .any(|entity| self.is_secret(entity))
    }

    pub fn shortcode(&self, list: &ListId) -> Option<String> {
        let own = || match list.path() {
            Some(path) => {
                Some(std::path::Path::new(path).file_name()?.to_string_lossy().into_owned())
            }
            None => self.rooms.get(&list.room()?)?.shortcode.clone(),
        };
        self.settings.list(list).shortcode.clone().or_else(own)
    }
}
