//! Wires the wings, starts them in order, and runs until the login stops working.

use std::rc::Rc;
use std::sync::Arc;

use ruma::OwnedRoomId;
use tokio::task::spawn_local;
use tracing::{info, warn};

use super::act::{Act, Writer};
use super::coverage::{self, Coverage};
use super::curate::{self, Expiries};
use super::defend::{self, Defend};
use super::desk::Desk;
use super::enforce::{self, Enforce};
use super::feature::Handles;
use super::intake::{self, Intake, follow, load};
use super::settings::Keeper;
use super::stop::Stop;
use super::view::Outpost;
use super::view::{Change, Monitor, View};
use super::{abuse, upkeep};
use crate::config::Config;
use crate::matrix::Session;
use crate::plan::Focus;
use crate::store::Store;

pub type Bot = Rc<Engine>;

/// All that commands can reach.
pub struct Engine {
    handles: Handles,
    pub intake: Intake,
    pub enforce: Enforce,
    pub defend: Defend,
    pub coverage: Coverage,
    pub expiries: Expiries,
}

impl std::ops::Deref for Engine {
    type Target = Handles;

    fn deref(&self) -> &Handles {
        &self.handles
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.handles.disconnect();
    }
}

/// Must run inside a `LocalSet`, whose tasks end with it. `serve` takes the moderators' input.
pub async fn run(
    config: Rc<Config>,
    store: Rc<Store>,
    session: Session,
    monitor: Arc<Monitor>,
    outpost: Arc<Outpost>,
    serve: impl AsyncFnOnce(Bot),
) -> Result<std::convert::Infallible, Stop> {
    let session = Rc::new(session);
    let writer =
        Writer::new(session.clone(), monitor.clone(), config.writes_in_flight, config.dry_run);
    let management =
        upkeep::enter_management_room(&config, &session.api, &session.user, &writer).await?;
    writer.management.get_or_init(|| management.clone());
    let (view, pens) = View::new(config, store, monitor, outpost, session.clone(), management);
    let act = Act::new(&view, writer);
    let desk = Desk::new(&view, &act);
    let settings = Keeper::new(&view, &act, &desk, pens.settings);
    let handles = Handles::new(view, act, desk, settings);

    // Intake hears first, so that features find the world reviewed.
    let bot = Rc::new(Engine {
        intake: intake::start(&handles, pens.world, session),
        enforce: enforce::start(&handles, pens.books),
        defend: defend::start(&handles),
        coverage: coverage::start(&handles),
        expiries: curate::start(&handles),
        handles,
    });
    abuse::start(&bot);
    upkeep::start(&bot);

    intake::restore(&bot.intake);
    spawn_local(staff_rooms(bot.clone()));
    let since = follow::begin(&bot.intake).await?;
    let work = async {
        prepare(&bot).await?;
        begin_enforcing(&bot);
        serve(bot.clone()).await;
        std::future::pending().await
    };
    tokio::select! {
            biased;
            cause = follow::follow(&bot.intake, since) => Err(cause.into()),
            stopped = work => stopped,
    () = bot.moved.notified() => Err(Stop::Moved),
        }
}

/// Reads the settings, then every list and room. Nothing is enforced before head counts are whole.
async fn prepare(bot: &Bot) -> Result<(), Stop> {
    bot.settings.load().await?;
    intake::read_first(&bot.intake).await?;
    bot.settings.refresh().await?;
    upkeep::import_meowlnir(bot).await;
    load::await_first_readings(&bot.intake).await;
    bot.settings.keep_up().await;
    Ok(())
}

fn begin_enforcing(bot: &Bot) {
    let ignored = &bot.config.ignored;
    if !ignored.is_empty() {
        warn!(settings = ?ignored, "these settings have no counterpart and are ignored");
    }
    intake::declare_ready(&bot.intake);
    info!(user = %bot.me, management_room = %bot.management, rooms = bot.world().protected.len(), "running");
    upkeep::greet(bot);
    follow::catch_up(&bot.intake);
}

/// Gives each room that has work a task of its own.
async fn staff_rooms(bot: Bot) {
    loop {
        spawn_local(attend(bot.clone(), bot.act.queue.next_room().await));
    }
}

/// Works through a room's slot until it is empty.
async fn attend(bot: Bot, room: OwnedRoomId) {
    while let Some(mut work) = bot.act.queue.next(&room).await {
        let mut result = Ok(());
        if work.read {
            result = load::load(&bot.intake, &room).await;
            (work.read, work.focus) = (result.is_err(), Focus::everything());
        }
        // A room that could not be read again is still enforced from what is known of it.
        if bot.is_ready() {
            enforce::check(&bot.enforce, &room, &work.focus).await;
        }
        let failures = bot.act.queue.finish(&room, result.is_err().then_some(work));
        load::note_result(&bot.intake, &room, failures, result);
        bot.announce(Change::Settled);
    }
}
