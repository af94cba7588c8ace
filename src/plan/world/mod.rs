//! Everything that the planner knows.

mod authority;
mod exemptions;
mod secrets;
mod terms;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::blocklist::Cache;
use super::budget::Budgets;
use super::guard::{self, Hold};
use super::{Draft, Ledger};
use crate::policy::glob::Reasons;
use crate::policy::{Entity, Kind, List, ListId, Matcher, Policy, Rule, Slot, sha256};
use crate::room::{Ability, Label, Room};
use crate::settings::{Settings, Subject, Vetting};
use crate::values::host::Host;
use crate::values::map::{HashMap, HashSet};
use crate::values::recent::Recent;
use crate::values::time::{DAY, Timestamp};

pub use authority::MODERATOR_LEVEL;
pub use terms::Terms;

/// The parts of the config that the planner needs.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Removing more established members than this, at once or for a foreign list in a day, takes
    /// approval.
    pub max_removals: usize,
    pub moderator_level: Option<i64>,
    pub server_acls: bool,
    pub redact_reasons: Reasons,
    /// How far back a foreign list's ban redacts an established member's messages.
    pub redact_window: Duration,
    /// A rule can silence a member whom the bot has no power to remove.
    pub prevents: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_removals: 50,
            moderator_level: None,
            server_acls: true,
            redact_reasons: Reasons::default(),
            redact_window: DAY,
            prevents: false,
        }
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
    /// Outlast the bot's stay in a room.
    pub labels: HashMap<OwnedRoomId, Label>,
    pub protected: BTreeSet<OwnedRoomId>,
    pub policy: Policy,
    pub settings: Settings,
    pub ledgers: HashMap<OwnedRoomId, Ledger>,
    pub drafts: HashMap<OwnedRoomId, Draft>,
    /// Some watched list or setting could not even be identified.
    pub incomplete: bool,
    /// Rules that the guards stopped, whatever has been decided since.
    pub holds: BTreeMap<Entity, Hold>,
    /// Wide rules that were in force before the guard knew them for wide.
    pub inherited: BTreeSet<Entity>,
    pub budgets: Budgets,
    /// Set while the management room may hold strangers. The settings follow it.
    pub vetting: Option<Vetting>,
    /// How often each member was kicked for their server lately.
    pub kicks: Recent<(OwnedRoomId, OwnedUserId), u8>,
    /// The hashes of takedowns that have gone. Their entities stay hidden.
    pub former_takedowns: BTreeSet<String>,

    pub(super) moderators: BTreeSet<OwnedUserId>,
    pub(super) exemptions: Matcher<Entity>,
    /// Every server that has or had a member in a protected room.
    pub(super) seen: HashSet<Host>,
    pub(super) cache: RefCell<Cache>,
    /// Whether each glob matches too many made-up names.
    pub(super) wide: RefCell<Recent<Entity, bool>>,
    clock: Cell<Timestamp>,
    reviews: u64,
}

impl World {
    pub fn new(me: OwnedUserId, limits: Limits) -> Self {
        Self {
            policy: Policy::new(&me, limits.redact_reasons.clone()),
            me,
            limits,
            labels: HashMap::default(),
            inherited: BTreeSet::new(),
            budgets: Budgets::default(),
            vetting: None,
            wide: RefCell::new(Recent::new(crate::policy::MAX_GLOBS)),
            clock: Cell::default(),
            reviews: 0,
            management: None,
            rooms: HashMap::default(),
            protected: BTreeSet::new(),

            settings: Settings::default(),
            ledgers: HashMap::default(),
            drafts: HashMap::default(),
            incomplete: false,
            holds: BTreeMap::new(),
            kicks: Recent::new(10_000),
            former_takedowns: BTreeSet::new(),
            moderators: BTreeSet::new(),
            exemptions: Matcher::default(),
            seen: HashSet::default(),
            cache: RefCell::default(),
        }
    }

    /// The time that plans are made for.
    pub fn now(&self) -> Timestamp {
        self.clock.get()
    }

    pub fn set_clock(&self, now: Timestamp) {
        self.clock.set(now);
    }

    /// Works out afresh who moderates, what is exempt, which rules the guards stop and who waits.
    pub fn review(&mut self, now: Timestamp) {
        self.set_clock(now);
        self.review_moderators();
        self.review_exemptions();
        self.seen = self.protected_rooms().flat_map(|room| room.members.hosts()).cloned().collect();
        let entities = self.entities_of_note();
        self.review_holds(&entities);
        self.charge_all(&entities);
        self.forget_cache();
    }

    /// All that a guard or budget could stop. Where rules outnumber people, most name nobody here.
    fn entities_of_note(&self) -> Vec<Entity> {
        let people = || {
            let members = self.protected_rooms().flat_map(|room| room.members.iter());
            members.map(|(user, _)| user).chain(&self.moderators).chain([&self.me])
        };
        let rules: usize = self.policy.lists().values().map(List::len).sum();
        let names: Option<HashSet<String>> = people().nth(rules / 4).is_none().then(|| {
            let forms = |user: &OwnedUserId| {
                [user.to_string(), user.as_str().to_ascii_lowercase(), Host::of(user).to_string()]
            };
            people().flat_map(forms).flat_map(|name| [sha256(&name), name]).collect()
        });
        let is_of_note = |entity: &&Entity| {
            entity.is_glob() || names.as_ref().is_none_or(|names| names.contains(&**entity.text()))
        };
        let rules = Kind::ALL.into_iter().flat_map(|kind| self.policy.rules(kind));
        rules.map(|rule| &rule.entity).filter(is_of_note).cloned().collect()
    }

    /// Returns whether they changed.
    pub fn set_moderators(&mut self, moderators: BTreeSet<OwnedUserId>) -> bool {
        std::mem::replace(&mut self.moderators, moderators) != self.moderators
    }

    /// Runs the guards and the budgets on changed rules; see `redaction::redacting` for the second
    /// set. Returns whether ACLs may have to change.
    pub fn review_rules(&mut self, entities: &[Entity], redacting: &[Entity]) -> bool {
        self.review_holds(entities);
        self.review_budgets(entities, redacting)
    }

    pub(super) fn review_budgets(&mut self, entities: &[Entity], redacting: &[Entity]) -> bool {
        let servers_changed = self.charge_for(entities, redacting)
            || entities.iter().any(|entity| entity.kind() == Kind::Server);
        if servers_changed {
            self.forget_cache();
        }
        servers_changed
    }

    pub(super) fn review_holds(&mut self, entities: &[Entity]) {
        self.reviews += 1;
        let policy = &self.policy;
        self.inherited.retain(|entity| self.incomplete || !policy.naming(entity).is_empty());
        // A hold lasts until it is decided, even if its cause passes: the moderators were asked.
        let mut holds = std::mem::take(&mut self.holds);
        holds.retain(|entity, _| self.is_enforced_anywhere(entity));
        holds.extend(guard::examine(self, entities, self.now()));
        self.holds = holds;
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

    /// Whether a room is protected, a watched list, or the management room.
    pub fn depends_on(&self, room: &RoomId) -> bool {
        self.protected.contains(room)
            || self.management.as_deref() == Some(room)
            || self.policy.list(&room.into()).is_some()
    }

    /// What people call a room, even one that the bot has lost.
    pub fn name_of(&self, id: &RoomId) -> Option<&str> {
        match self.rooms.get(id) {
            Some(room) => room.title(),
            None => self.labels.get(id)?.name.as_deref(),
        }
    }

    /// The protected rooms with this name, in any letter case.
    pub fn rooms_named(&self, name: &str) -> Vec<&OwnedRoomId> {
        let name = name.to_lowercase();
        let is_it =
            |id: &&OwnedRoomId| self.name_of(id).is_some_and(|it| it.to_lowercase() == name);
        self.protected.iter().filter(is_it).collect()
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

    /// Whether someone is, or was when they went, established in any protected room.
    pub fn is_regular(&self, user: &UserId) -> bool {
        let mut tenures = self.protected_rooms().filter_map(|room| room.members.tenure(user));
        tenures.any(|tenure| tenure.is_established(self.now()))
    }

    /// Whether a list is the community's: a file, a room that the bot or a moderator made, or one
    /// that is marked as trusted. The power that a list gives the bot counts for nothing.
    pub fn is_own(&self, list: &ListId) -> bool {
        let founder = || self.rooms.get(<&RoomId>::try_from(list.as_str()).ok()?)?.power.founder();
        list.path().is_some()
            || self.settings.list(list).trusted
            || founder().is_some_and(|founder| self.is_one_of_us(founder))
    }

    pub fn is_one_of_us(&self, user: &UserId) -> bool {
        user == self.me || self.is_moderator(user)
    }

    /// The bot writes a rule only when a moderator tells it to.
    pub fn is_order(&self, rule: &Rule) -> bool {
        rule.author.as_ref() == Some(&self.me)
    }

    pub fn is_foreign(&self, rule: &Rule) -> bool {
        !self.is_order(rule) && !self.is_own(&rule.list)
    }

    /// The moderators' decision on a rule for this entity, if any.
    pub fn decided(&self, entity: &Entity) -> Option<bool> {
        let any = !self.settings.decisions.is_empty();
        any.then(|| self.settings.decided(&Subject::Rule(entity.clone())))?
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
        rules
    }

    /// Those of them that pass the guards.
    pub fn applying(&self, kind: Kind, name: &str, room: &RoomId) -> Vec<&Arc<Rule>> {
        let mut rules = self.rules_for(kind, name, room);
        rules.retain(|rule| self.standing(&rule.entity).applies());
        rules
    }

    /// A rule that bans a name in a room, takedowns first. A budget may still hold it back.
    pub fn banning(&self, kind: Kind, name: &str, room: &RoomId) -> Option<&Arc<Rule>> {
        let rules = self.applying(kind, name, room).into_iter();
        rules.min_by_key(|rule| (!rule.takedown, &rule.entity, &rule.list))
    }

    /// Whether a rule keeps the bot out of the room with this ID or alias.
    pub fn bans_room(&self, name: &str) -> bool {
        self.policy.matching(Kind::Room, name).any(|rule| self.is_in_effect(rule))
            && self.exemption(Kind::Room, name).is_none()
    }

    /// Whether a rule in effect anywhere bans a user or their server, and no budget spares them.
    pub fn bans_user(&self, user: &UserId) -> bool {
        let host = Host::name_of(user);
        let is_spared =
            |rule: &Rule| self.is_foreign(rule) && self.budgets.spares(&rule.list, user);
        [(Kind::User, user.as_str()), (Kind::Server, &*host)].into_iter().any(|(kind, name)| {
            self.policy.matching(kind, name).any(|rule| self.is_in_effect(rule) && !is_spared(rule))
                && self.exemption(kind, name).is_none()
        })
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

    /// What commands call a list. A room's own shortcode counts only until it is pinned.
    pub fn shortcode(&self, list: &ListId) -> Option<String> {
        let own = || match list.path() {
            Some(path) => {
                Some(std::path::Path::new(path).file_name()?.to_string_lossy().into_owned())
            }
            None => self.rooms.get(&list.room()?)?.shortcode.clone(),
        };
        let settings = self.settings.list(list);
        settings.shortcode.clone().or_else(|| own().filter(|_| !settings.pinned))
    }

    /// The shortcodes to pin, for lists that have been read and have none pinned. A list does not
    /// get one that another has, or that a command could take for something else.
    pub fn unpinned(&self) -> Vec<(ListId, Option<String>)> {
        let is_read = |id: &ListId| id.room().is_some_and(|room| self.rooms.contains_key(&room));
        let is_open = |id: &ListId| {
            let settings = self.settings.list(id);
            id.path().is_none() && !settings.pinned && settings.shortcode.is_none()
        };
        let (mut open, named): (Vec<_>, Vec<_>) =
            self.policy.lists().keys().partition(|id| is_open(id));
        let mut taken: BTreeSet<String> =
            named.iter().filter_map(|id| Some(self.shortcode(id)?.to_lowercase())).collect();
        // The community may still name a list of its own.
        open.retain(|id| is_read(id) && (self.shortcode(id).is_some() || !self.is_own(id)));
        open.sort_by_key(|id| !self.is_own(id));
        let pin = |id: &ListId| {
            let is_plain = |code: &String| {
                self.is_own(id)
                    || (!code.contains(['.', '@', '*', ':']) && Kind::parse(code).is_none())
            };
            let code = self.shortcode(id).filter(is_plain);
            (id.clone(), code.filter(|code| taken.insert(code.to_lowercase())))
        };
        open.into_iter().map(pin).collect()
    }
}
