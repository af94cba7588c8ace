//! Brings the engine up, and runs it until the login stops working.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ruma::OwnedRoomId;

use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::authoring;
use super::raid;
use super::{
    Bot, Engine, When, account, attention, budgets, coverage, files, follow, gate, inbox, lists,
    lockdown,
};
use super::{look_everywhere, management, outbox, protect, queue, redact, report, reports, until};
use crate::config::Config;
use crate::matrix::{Error, Session, Writer};
use crate::monitor::Monitor;
use crate::plan::{Focus, World};
use crate::render::notice;
use crate::settings::shards::Unreadable;
use crate::store::{Store, Table};
use crate::time::{DAY, HOUR, Timestamp};

/// Start-up goes on without rooms that take longer than this after the last one that came in.
const STRAGGLER: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error(
        "cannot join the management room {0}: {1}; check management_room, and invite {2} to it"
    )]
    Management(String, Error, ruma::OwnedUserId),
    #[error("cannot make a management room for {0}: {1}; check manager, or set management_room")]
    Manager(ruma::OwnedUserId, Error),
    #[error(transparent)]
    Settings(#[from] Unreadable),
    /// Worth logging in again for.
    #[error(transparent)]
    Homeserver(#[from] Error),
}

/// Must run inside a `LocalSet`, whose tasks end with it. `serve` takes the moderators' input.
pub async fn run(
    config: Rc<Config>,
    store: Rc<Store>,
    session: Session,
    monitor: Arc<Monitor>,
    serve: impl AsyncFnOnce(Bot),
) -> Result<std::convert::Infallible, Stop> {
    let session = Rc::new(session);
    let writer =
        Writer::new(session.clone(), monitor.clone(), config.writes_in_flight, config.dry_run);
    let management = management::enter(&config, &session, &writer).await?;
    writer.management.get_or_init(|| management.clone());
    let mut world = World::new(session.user.clone(), config.limits.clone());
    world.management = Some(management.clone());
    let bot = Rc::new(Engine {
        me: session.user.clone(),
        world: RefCell::new(world),
        pool: RefCell::default(),
        rooms: RefCell::default(),
        joined: RefCell::default(),
        queue: queue::Queue::new(config.timing.gather_quiet, config.timing.gather_max),
        room_reads: Default::default(),
        list_reads: Default::default(),
        first_acl: Default::default(),
        ready: Cell::new(false),
        stirred: Cell::new(Instant::now()),
        account: account::State::default(),
        acts: RefCell::default(),
        attention: RefCell::default(),
        budgets: RefCell::default(),
        coverage: RefCell::default(),
        files: RefCell::default(),
        inbox: inbox::State::new(&store),
        lists: RefCell::default(),
        offers: RefCell::default(),
        outbox: outbox::State::default(),
        protect: RefCell::default(),
        redact: RefCell::default(),
        report: RefCell::default(),
        reports: reports::State::default(),
        sanctions: Default::default(),
        unsynced: Default::default(),

        expiry_turn: tokio::sync::Mutex::default(),
        config,
        store,
        writer,
        management,
        session,
        monitor,
    });
    restore(&bot);
    spawn_local(management::exchange_keys(bot.clone()));
    let since = follow::begin(&bot).await?;
    let work = async {
        prepare(&bot).await?;
        account::keep_up(&bot).await;
        begin_enforcing(&bot);
        serve(bot.clone()).await;
        std::future::pending().await
    };
    tokio::select! {
        cause = follow::follow(&bot, since) => Err(cause.into()),
        stopped = work => stopped,
    }
}

fn restore(bot: &Bot) {
    let rooms = bot.store.rooms(&mut bot.pool.borrow_mut());
    budgets::restore(bot);
    let mut world = bot.world_mut();
    for (room, ledger, record) in rooms {
        bot.progress(&room).record = record;
        world.ledgers.extend(ledger.map(|ledger| (room, ledger)));
    }
    world.holds = bot.store.get(Table::Meta, "holds").unwrap_or_default();
    world.inherited = lists::inherited(bot, &world);
    world.former_takedowns = bot.store.get(Table::Meta, "former_takedowns").unwrap_or_default();
}

/// Reads the settings, then every list and room. Nothing is enforced before head counts are whole.
async fn prepare(bot: &Bot) -> Result<(), Stop> {
    account::load_settings(bot).await?;
    super::load::load(bot, &bot.management).await?;
    files::poll(bot);
    account::refresh(bot).await?;
    management::import_meowlnir(bot).await;
    let is_awaited = |room: &OwnedRoomId| !bot.progress(room).tried && bot.queue.is_busy(room);
    let mut awaited = Vec::new();
    loop {
        // Reading a restricted room can call for more.
        if awaited.is_empty() {
            awaited.extend(super::load::wanted(bot).into_iter().filter(is_awaited));
        }
        let before = awaited.len();
        let one_came = || {
            awaited.retain(is_awaited);
            awaited.len() < before
        };
        if before == 0 || !until(STRAGGLER, one_came).await {
            return Ok(());
        }
    }
}

fn begin_enforcing(bot: &Bot) {
    bot.world_mut().review(Timestamp::now());
    bot.ready.set(true);
    look_everywhere(bot, &Focus::everything(), When::Now);
    if !bot.config.ignored.is_empty() {
        warn!(settings = ?bot.config.ignored, "these settings have no counterpart and are ignored");
    }
    let hello = notice::started(
        &bot.world(),
        bot.config.dry_run,
        &bot.config.ignored,
        bot.store.set_aside.as_deref(),
    );
    info!(user = %bot.me, management_room = %bot.management, rooms = bot.world().protected.len(), "running");
    spawn_local(outbox::deliver(bot.clone()));
    outbox::tell(bot, hello);
    protect::restore(bot);
    redact::resume(bot);
    follow::catch_up(bot);
    spawn_local(management::set_up_encryption(bot.clone()));
    spawn_local(management::welcome_manager(bot.clone()));

    let second = Duration::from_secs(1);
    spawn_local(keep_watch(bot.clone()));
    every(bot, second, authoring::expire);
    every(bot, second, lockdown::expire);
    every(bot, second, gate::patrol);
    every(bot, second, raid::update_card);
    every(bot, second, budgets::ask);
    every(bot, second, management::outlast_restriction);
    // sled's own flushes are not sure to reach the disk.
    every(bot, second, async |bot| bot.store.flush().await);
    every(bot, second, account::keep_up);
    every(bot, 60 * second, account::retry_unresolved);
    every(bot, bot.config.timing.report_poll_interval, reports::poll);
    every(bot, HOUR, async |bot| tidy(bot));
}

/// The chores that never wait. They come round quickly only while something is going on.
async fn keep_watch(bot: Bot) {
    let second = Duration::from_secs(1);
    let (mut polled, mut reviewed) = (Instant::now(), None::<Instant>);
    loop {
        bot.monitor.vitals().last_tick = Some(Instant::now().into_std());
        lists::settle(&bot);
        report::send_if_due(&bot);
        if polled.elapsed() > second / 2 {
            polled = Instant::now();
            files::poll(&bot);
            follow::save_position(&bot);
        }
        let is_lively = bot.stirred.get().elapsed() < 2 * second;
        if reviewed
            .is_none_or(|last| last.elapsed() > if is_lively { second / 2 } else { 10 * second })
        {
            reviewed = Some(Instant::now());
            coverage::look(&bot);
            attention::review(&bot);
        }
        sleep(if is_lively { second / 4 } else { to_next_second() }).await;
    }
}

/// Chores that wake on the same beat cost an idle bot one wake-up between them.
fn to_next_second() -> Duration {
    Duration::from_millis(1000 - Timestamp::now().0 % 1000)
}

/// Runs a chore now, and again about `pause` after each time that it ends.
fn every(bot: &Bot, pause: Duration, chore: impl AsyncFn(&Bot) + 'static) {
    let bot = bot.clone();
    spawn_local(async move {
        loop {
            chore(&bot).await;
            sleep(pause.saturating_sub(Duration::from_secs(1)) + to_next_second()).await;
        }
    });
}

/// Keeps the data folder bounded.
fn tidy(bot: &Bot) {
    let now = Timestamp::now();
    bot.store.drop_unused_blobs();
    super::observe::forget_old_joins(bot, now);
    bot.store.retain(Table::Handled, |_, at| now.since(*at) < 7 * DAY);
    lists::drop_unwatched(bot);
    super::prompts::tidy(bot, now);
    redact::tidy(bot, now);
    reports::tidy(bot, now);
}
