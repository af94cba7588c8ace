//! Keeps every room in line with the plan.
//!
//! Everything runs on one thread, as tasks that share an `Engine`. No borrow of its cells is held
//! across an `await`, so each stretch between two of them sees one consistent world.

pub mod account;
pub mod acl_log;
mod acts;
pub mod attention;
pub mod authoring;
pub mod budgets;
mod claim;
pub mod coverage;
mod files;
mod follow;
mod gaps;
pub mod gate;
pub mod inbox;
mod invites;
pub mod leaks;
pub mod lists;
pub mod load;
pub mod lockdown;
mod management;
mod observe;
mod offers;
pub mod outbox;
pub mod prompts;
pub mod protect;
mod queue;
pub mod raid;
mod reads;
pub mod redact;
mod rehearsal;
mod removals;
mod report;
pub mod reports;
mod reset;
pub mod sanction;
mod start;
mod summary;
mod tighten;

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use queue::When;
use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
pub use start::{Stop, run};

use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::acl::{Acl, Pool};
use crate::config::Config;
use crate::digest::Digest;
use crate::event::Event;
use crate::history::{Happening, Record};
use crate::matrix::{Api, Session, Writer};
use crate::monitor::Monitor;
use crate::plan::act::Cause;
use crate::plan::{Focus, World};
use crate::store::{RoomRecord, Store};
use crate::time::Timestamp;

pub type Bot = Rc<Engine>;

pub struct Engine {
    pub config: Rc<Config>,
    pub store: Rc<Store>,
    pub writer: Writer,
    pub me: OwnedUserId,
    pub management: OwnedRoomId,
    session: Rc<Session>,
    monitor: Arc<Monitor>,

    world: RefCell<World>,
    pool: RefCell<Pool>,
    rooms: RefCell<HashMap<OwnedRoomId, Progress>>,
    joined: RefCell<HashSet<OwnedRoomId>>,
    queue: queue::Queue,
    /// Lists have places of their own, so that no number of rooms holds one up.
    room_reads: reads::Reads,
    list_reads: reads::Reads,
    /// Held by an ACL write for as long as no room has an ACL.
    first_acl: tokio::sync::Mutex<()>,
    /// Every list and room has had its first reading, so head counts are whole.
    ready: Cell<bool>,
    /// When something last happened that may need the moderators' attention.
    stirred: Cell<Instant>,

    account: account::State,
    acts: RefCell<acts::State>,
    attention: RefCell<attention::State>,
    budgets: RefCell<budgets::State>,
    coverage: RefCell<coverage::State>,
    files: RefCell<files::State>,
    inbox: inbox::State,
    lists: RefCell<lists::State>,
    offers: RefCell<offers::State>,
    outbox: outbox::State,
    protect: RefCell<protect::State>,
    redact: RefCell<redact::State>,
    report: RefCell<report::State>,
    reports: reports::State,
    sanctions: sanction::State,
    unsynced: RefCell<follow::Unsynced>,

    /// A ban's end is saved before its rule is written, and must not be carried out in between.
    pub expiry_turn: tokio::sync::Mutex<()>,
}

/// The work in hand for one room.
#[derive(Default)]
struct Progress {
    record: RoomRecord,
    /// State events that arrive while the room is being read.
    arrivals: Option<Vec<Event>>,
    /// The first reading has been tried.
    tried: bool,
    /// Sync may have left events out since the last reading.
    had_gap: bool,
    /// The bot is known not to be in the room.
    absent: bool,
    failure: Option<String>,
    last_message: Timestamp,
    summarising: bool,
    /// The ACL of `record.announced`, which saves reading it back.
    announced: Option<Arc<Acl>>,
    /// The ACL change that a dry run last reported.
    rehearsed: Option<Digest>,
    /// When ending its lockdown last failed.
    unlock_failed: Option<Timestamp>,
    /// Power levels and join rules are read, changed and written back, one change at a time.
    power_turn: Rc<tokio::sync::Mutex<()>>,
    join_rule_turn: Rc<tokio::sync::Mutex<()>>,
    acl: tighten::State,
    removals: removals::State,
    gate: gate::State,
    leaks: leaks::State,
}

impl Engine {
    pub fn world(&self) -> Ref<'_, World> {
        let world = self.world.borrow();
        world.set_clock(Timestamp::now());
        world
    }

    pub fn world_mut(&self) -> RefMut<'_, World> {
        let world = self.world.borrow_mut();
        world.set_clock(Timestamp::now());
        world
    }

    pub fn api(&self) -> &Api {
        &self.session.api
    }

    pub fn is_joined(&self, room: &RoomId) -> bool {
        self.joined.borrow().contains(room)
    }

    fn stir(&self) {
        self.stirred.set(Instant::now());
    }

    fn progress(&self, room: &RoomId) -> RefMut<'_, Progress> {
        RefMut::filter_map(self.rooms.borrow_mut(), |rooms| rooms.get_mut(room)).unwrap_or_else(
            |rooms| RefMut::map(rooms, |rooms| rooms.entry(room.to_owned()).or_default()),
        )
    }

    /// `None` for a room that the bot has not read.
    fn is_encrypted(&self, room: &RoomId) -> Option<bool> {
        self.world().rooms.get(room).map(|room| room.encrypted)
    }

    /// Writes a room's ledger and record to the store. It is not flushed.
    fn save_room(&self, room: &RoomId) {
        if !self.config.dry_run {
            self.store.put_room(room, self.world().ledgers.get(room), &self.progress(room).record);
        }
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

    fn record_with_cause<S: AsRef<str>>(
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

    /// Whether no room has work in hand, apart from retries and routine readings.
    pub fn is_idle(&self) -> bool {
        self.queue.is_idle()
            && self.rooms.borrow().values().all(|room| room.removals.pending() == 0)
    }

    pub fn backlog(&self) -> usize {
        let removals: usize =
            self.rooms.borrow().values().map(|room| room.removals.pending()).sum();
        self.writer.waiting(None)
            + removals
            + self.redact.borrow().pending()
            + self.protect.borrow().pending()
    }
}

/// Has the planner look at a protected room.
pub fn look(bot: &Bot, room: &RoomId, focus: &Focus, when: When) {
    if bot.ready.get() && bot.world().protected.contains(room) && bot.queue.look(room, focus, when)
    {
        spawn_local(attend(bot.clone(), room.to_owned()));
    }
}

pub fn look_everywhere(bot: &Bot, focus: &Focus, when: When) {
    let rooms = bot.world().protected.clone();
    for room in &rooms {
        look(bot, room, focus, when);
    }
}

/// Has a room's whole state read afresh.
pub fn read(bot: &Bot, room: &RoomId, after: Duration) {
    if bot.queue.read(room, Instant::now() + after) {
        spawn_local(attend(bot.clone(), room.to_owned()));
    }
}

/// For changes that can alter any decision, such as a new exemption.
fn rethink(bot: &Bot) {
    if bot.ready.get() {
        bot.world_mut().review(Timestamp::now());
        look_everywhere(bot, &Focus::everything(), When::Gathered);
    }
}

/// Works through a room's slot until it is empty.
async fn attend(bot: Bot, room: OwnedRoomId) {
    while let Some(mut work) = bot.queue.next(&room).await {
        let mut result = Ok(());
        if work.read {
            result = load::load(&bot, &room).await;
            bot.queue.has_read(&room);
            work.read = result.is_err();
            work.focus = Focus::everything();
        }
        // A room that could not be read again is still enforced from what is known of it.
        if bot.ready.get() {
            tighten::check(&bot, &room, &work.focus).await;
        }
        bot.stir();
        if let Err(cause) = &result {
            warn!(%room, %cause, "will try this room again");
        }
        match (bot.queue.finish(&room, result.is_err().then_some(work)), result) {
            (0, _) => bot.progress(&room).failure = None,
            (2.., Err(cause)) => bot.progress(&room).failure = Some(cause.to_string()),
            _ => {}
        }
    }
}

/// Waits for a condition, and returns whether it came true in time.
pub async fn until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    while !condition() {
        if began.elapsed() > limit {
            return false;
        }
        sleep((began.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)))
            .await;
    }
    true
}
