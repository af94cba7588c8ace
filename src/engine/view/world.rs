//! The world, which all may read, and the three pens that can change it.

use std::cell::{Ref, RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::change::Change;
use super::monitor::Monitor;
use super::outpost::Outpost;
use super::wake::Pulse;
use crate::acl::Pool;
use crate::config::Config;
use crate::matrix::{Api, Crypto, Session};
use crate::news::history::{Happening, Record};
use crate::plan::act::Cause;
use crate::plan::preview::{self, Preview, Source};
use crate::plan::{Draft, Ledger, World};
use crate::policy::file::Entries;
use crate::policy::{Entity, Kind, ListId};
use crate::room::Room;
use crate::settings::Settings;
use crate::store::{Store, Table, meta};
use crate::values::map::{HashMap, HashSet};
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

type Listener = Box<dyn Fn(&Change)>;

pub struct View {
    pub config: Rc<Config>,
    pub store: Rc<Store>,
    pub monitor: Arc<Monitor>,
    pub outpost: Arc<Outpost>,
    pub me: OwnedUserId,
    pub management: OwnedRoomId,
    /// When a bot first ran with this data folder.
    pub first_start: Timestamp,
    pub pool: RefCell<Pool>,
    /// Fires when the management room is another, and the engine has to start again.
    pub moved: tokio::sync::Notify,
    session: Rc<Session>,
    world: RefCell<World>,
    sight: RefCell<Sight>,
    listeners: RefCell<Vec<Listener>>,
    changed: Pulse,
}

/// How much of its rooms and lists the bot can see.
#[derive(Default)]
pub struct Sight {
    pub is_ready: bool,
    pub joined: BTreeSet<OwnedRoomId>,
    /// The first reading has been tried.
    pub tried: HashSet<OwnedRoomId>,
    /// The bot is known not to be in the room.
    pub absent: HashSet<OwnedRoomId>,
    /// Why reading a room keeps failing.
    pub failures: HashMap<OwnedRoomId, String>,
    /// Why a list's last reading was not taken.
    pub faults: BTreeMap<ListId, String>,
}

/// Changes anything. Only intake has it.
pub struct WorldPen(Rc<View>);
/// Replaces the settings.
pub struct SettingsPen(Rc<View>);
/// Enforcement's own records, which are in the world because the planner reads them.
pub struct Books(Rc<View>);

pub struct Pens {
    pub world: WorldPen,
    pub settings: SettingsPen,
    pub books: Books,
}

impl WorldPen {
    pub fn world(&self) -> RefMut<'_, World> {
        self.0.world_mut()
    }

    pub fn sight(&self) -> RefMut<'_, Sight> {
        self.0.sight.borrow_mut()
    }
}

impl SettingsPen {
    pub fn replace(&self, settings: Settings) -> Settings {
        std::mem::replace(&mut self.0.world_mut().settings, settings)
    }
}

impl Books {
    pub fn ledgers(&self) -> RefMut<'_, HashMap<OwnedRoomId, Ledger>> {
        RefMut::map(self.0.world_mut(), |world| &mut world.ledgers)
    }

    pub fn drafts(&self) -> RefMut<'_, HashMap<OwnedRoomId, Draft>> {
        RefMut::map(self.0.world_mut(), |world| &mut world.drafts)
    }

    pub fn kicks(&self) -> RefMut<'_, Recent<(OwnedRoomId, OwnedUserId), u8>> {
        RefMut::map(self.0.world_mut(), |world| &mut world.kicks)
    }

    pub fn budgets(&self) -> RefMut<'_, crate::plan::budget::Budgets> {
        self.0.world_mut().forget_cache();
        RefMut::map(self.0.world_mut(), |world| &mut world.budgets)
    }

    /// Returns whether ACLs may have to change.
    pub fn charge(&self, users: &BTreeSet<OwnedUserId>) -> bool {
        self.0.world_mut().charge(users)
    }

    pub fn approve_reach(&self, entity: &Entity) {
        self.0.world_mut().approve_reach(entity);
    }
}

impl View {
    pub fn new(
        config: Rc<Config>,
        store: Rc<Store>,
        monitor: Arc<Monitor>,
        outpost: Arc<Outpost>,
        session: Rc<Session>,
        management: OwnedRoomId,
    ) -> (Rc<Self>, Pens) {
        let first_start = store.get(Table::Meta, meta::FIRST_START).unwrap_or_else(Timestamp::now);
        store.put(Table::Meta, meta::FIRST_START, &first_start);
        let (me, (pool, sight, listeners, changed)) = (session.user.clone(), Default::default());
        let mut world = RefCell::new(World::new(me.clone(), config.limits.clone()));
        world.get_mut().management = Some(management.clone());
        let view = Rc::new(Self {
            config,
            store,
            monitor,
            outpost,
            me,
            management,
            first_start,
            pool,
            moved: Default::default(),
            session,
            world,
            sight,
            listeners,
            changed,
        });
        let (world, settings) = (WorldPen(view.clone()), SettingsPen(view.clone()));
        (view.clone(), Pens { world, settings, books: Books(view) })
    }

    pub fn world(&self) -> Ref<'_, World> {
        let world = self.world.borrow();
        world.set_clock(Timestamp::now());
        world
    }

    fn world_mut(&self) -> RefMut<'_, World> {
        let world = self.world.borrow_mut();
        world.set_clock(Timestamp::now());
        world
    }

    pub fn sight(&self) -> Ref<'_, Sight> {
        self.sight.borrow()
    }

    pub fn api(&self) -> &Api {
        &self.session.api
    }

    pub fn crypto(&self) -> Option<&Crypto> {
        self.session.crypto()
    }

    pub fn listen(&self, listener: impl Fn(&Change) + 'static) {
        self.listeners.borrow_mut().push(Box::new(listener));
    }

    /// Listeners hold the view, so nothing would be freed without this.
    pub fn disconnect(&self) {
        self.listeners.take();
    }

    /// Every listener has heard of it when this returns.
    pub fn announce(&self, change: Change) {
        self.listeners.borrow().iter().for_each(|listener| listener(&change));
        self.changed.fire();
    }

    /// Checks the condition after each announcement, and returns whether it came true in time.
    pub async fn wait_for(&self, limit: Duration, condition: impl FnMut() -> bool) -> bool {
        self.changed.wait_for(limit, condition).await
    }

    pub fn is_ready(&self) -> bool {
        self.sight().is_ready
    }

    pub fn is_joined(&self, room: &RoomId) -> bool {
        self.sight().joined.contains(room)
    }

    /// `None` for a room that the bot has not read.
    pub fn is_encrypted(&self, room: &RoomId) -> Option<bool> {
        self.world().rooms.get(room).map(|room| room.encrypted)
    }

    /// Whether the bot has reason to follow a room's state.
    pub fn follows(&self, room: &RoomId) -> bool {
        let world = self.world();
        let is_door = |other: &Room| {
            other.join_rule.allowed_rooms().is_some_and(|doors| doors.contains(room))
        };
        room == self.management
            || world.protected.contains(room)
            || world.policy.list(&room.into()).is_some()
            || world.protected_rooms().any(is_door)
    }

    /// The rooms that were joined to take abuse reports, oldest first.
    pub fn direct_chats(&self) -> Vec<OwnedRoomId> {
        self.store.get(Table::Meta, meta::DIRECT_CHATS).unwrap_or_default()
    }

    /// The lists that the bot can write this kind of rule to.
    pub fn writable(&self, kind: Kind) -> Vec<ListId> {
        let world = self.world();
        world.policy.lists().keys().filter(|list| world.can_write(list, kind)).cloned().collect()
    }

    /// A preview tries its change on the world, and has undone it by the time it returns.
    pub fn preview_rules(
        &self,
        list: &ListId,
        entries: Entries,
        source: Source,
    ) -> Result<Preview, String> {
        preview::rules(&mut self.world_mut(), list, entries, source).map_err(|why| why.to_string())
    }

    pub fn preview_draft(&self, room: &RoomId, draft: Draft) -> Preview {
        preview::draft(&mut self.world_mut(), room, draft)
    }

    /// Adds to the history, without the names that a takedown hides.
    pub fn record<S: AsRef<str>>(
        &self,
        what: Happening,
        room: Option<&RoomId>,
        names: impl IntoIterator<Item = S>,
        by: Option<&UserId>,
    ) {
        self.record_with_cause(what, room, names, by, None);
    }

    pub fn record_with_cause<S: AsRef<str>>(
        &self,
        what: Happening,
        room: Option<&RoomId>,
        names: impl IntoIterator<Item = S>,
        by: Option<&UserId>,
        cause: Option<Cause>,
    ) {
        if self.config.dry_run {
            return;
        }
        let world = self.world();
        let names = names
            .into_iter()
            .take(20)
            .map(|name| name.as_ref().to_owned())
            .filter(|name| !world.hides(name));
        let (room, by) =
            (room.map(ToOwned::to_owned), by.filter(|by| *by != self.me).map(ToOwned::to_owned));
        self.store.record(&Record {
            at: Timestamp::now(),
            what,
            room,
            names: names.collect(),
            by,
            cause,
        });
    }
}
