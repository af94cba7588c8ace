//! The sync loop: hands each event to whatever cares about it.

use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::state::Intake;
use super::{gaps, inbox, lists, load, observe};
use crate::engine::act::Purpose;
use crate::engine::view::{Arrival, Change, Incoming};
use crate::matrix::{Batch, Error, POLL, RoomUpdate};
use crate::store::{Table, meta};
use crate::values::digest::Digest;
use crate::values::event::{Event, kind};
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

/// Each of the bot's own writes would end a sync, which costs the homeserver time. While many
/// writes wait, sync pauses this long between rounds.
const SWEEP_PAUSE: Duration = Duration::from_millis(150);

const MAX_EARLY_INVITES: usize = 200;

/// The latest events that sync has brought, so that none is taken in twice.
pub type Seen = Recent<u64, ()>;

/// A sync lists only the rooms where something has happened. The list is asked for first, so that
/// a room that is joined meanwhile is still known for new.
async fn first_sync(bot: &Intake, since: Option<&str>) -> Result<Batch, Error> {
    let joined = bot.api().joined_rooms().await?;
    let batch = bot.state.session.sync(since, None).await?;
    bot.sight_mut().joined = joined.into_iter().collect();
    Ok(batch)
}

/// The first sync. It goes on from where the last run stopped, so nothing sent meanwhile is lost.
pub async fn begin(bot: &Intake) -> Result<(String, Seen), Error> {
    let saved: Option<(OwnedRoomId, String)> = bot.store.get(Table::Meta, meta::POSITION);
    let mut since = saved.filter(|(room, _)| *room == bot.management).map(|(_, token)| token);
    let mut retry = Retry::default();
    loop {
        match first_sync(bot, since.as_deref()).await {
            Ok(batch) => {
                if since.is_none() {
                    // However soon this run ends, the next one misses nothing from here on.
                    inbox::store_position(bot, &batch.next);
                    bot.store.flush().await;
                }
                let arrival = if since.is_some() { Arrival::Backlog } else { Arrival::History };
                let mut seen = Seen::new(10_000);
                return Ok((
                    take(bot, batch, since.as_deref(), arrival, true, &mut seen).await,
                    seen,
                ));
            }
            Err(cause) => since = retry.after(bot, cause, since).await?,
        }
    }
}

/// Returns only when the access token is dead.
pub async fn follow(bot: &Intake, (since, mut seen): (String, Seen)) -> Error {
    let (mut since, mut retry, mut last) = (Some(since), Retry::default(), Instant::now());
    let poll = bot.state.session.poll;
    loop {
        if bot.act.writer.turns.waiting(|it| matches!(it, Purpose::Acl | Purpose::Summary)) > 8 {
            sleep(SWEEP_PAUSE).await;
        }
        // After a failure, the next round returns at once, so that what follows it is live.
        let wait = if retry.failures > 0 { Duration::ZERO } else { poll };
        let round = async {
            match since.as_deref() {
                Some(since) => bot.state.session.sync(Some(since), Some(wait)).await,
                None => first_sync(bot, None).await,
            }
        };
        let result = tokio::select! {
            biased;
            result = round => result,
            () = bot.act.writer.rejected.notified() => Err(Error::Unauthorized { soft: false }),
        };
        bot.act.writer.note_sync();
        let batch = match result {
            Ok(batch) => batch,
            Err(cause) => match retry.after(bot, cause, since).await {
                Ok(token) => {
                    since = token;
                    continue;
                }
                Err(cause) => return cause,
            },
        };
        let outage = std::mem::take(&mut retry).failures > 0;
        let late =
            std::mem::replace(&mut last, Instant::now()).elapsed() > poll + Duration::from_secs(10);
        let arrival = match &since {
            None => Arrival::History,
            Some(_) if outage || late => Arrival::Backlog,
            Some(_) => Arrival::Live,
        };
        if outage {
            info!("sync works again");
            bot.act.queue.retry_now();
        }
        if since.is_none() {
            load::read_all(bot);
            refresh_account_data(bot);
        }
        since = Some(take(bot, batch, since.as_deref(), arrival, since.is_none(), &mut seen).await);
    }
}

#[derive(Default)]
struct Retry {
    failures: u32,
    server_errors: u32,
}

impl Retry {
    /// Waits, and returns the token to go on with.
    async fn after(
        &mut self,
        bot: &Intake,
        cause: Error,
        since: Option<String>,
    ) -> Result<Option<String>, Error> {
        match cause {
            Error::Unauthorized { .. } => return Err(cause),
            Error::Restricted(restriction) => bot.monitor.note_restriction(restriction),
            _ => {}
        }
        self.failures += 1;
        self.server_errors += u32::from(cause == Error::Status(500));
        if self.failures.is_power_of_two() {
            warn!(%cause, failures = self.failures, "sync failed; trying again");
        }
        let backoff =
            Duration::from_millis(100 << self.failures.min(7)).min(Duration::from_secs(8));
        sleep(match cause {
            Error::RateLimited(Some(delay)) => delay.min(POLL),
            _ => backoff.mul_f64(0.5 + fastrand::f64() / 2.0),
        })
        .await;
        // Some servers answer a token that they cannot use with an internal error.
        let rejected =
            matches!(cause, Error::Refused { status: 400 | 404, .. }) || self.server_errors >= 8;
        if rejected {
            bot.store.remove(Table::Meta, meta::POSITION);
        }
        Ok(since.filter(|_| !rejected))
    }
}

fn refresh_account_data(bot: &Intake) {
    let bot = bot.clone();
    spawn_local(async move {
        while let Err(cause) = bot.settings.refresh().await {
            warn!(%cause, "could not read the account data");
            sleep(POLL).await;
        }
    });
}

/// In a `whole` batch every room is about to be read, so its state events are not applied.
async fn take(
    bot: &Intake,
    mut batch: Batch,
    since: Option<&str>,
    arrival: Arrival,
    whole: bool,
    seen: &mut Seen,
) -> String {
    let received = Timestamp::now();
    bot.monitor.vitals().last_sync = Some(Instant::now().into_std());

    let is_judged =
        |id: &RoomId| id == bot.management || (!whole && bot.world().protected.contains(id));
    let has_gap =
        |it: &&mut RoomUpdate| it.gap.is_some() && bot.is_joined(&it.id) && is_judged(&it.id);
    if let Some(since) = since {
        gaps::fill(bot, batch.rooms.iter_mut().filter(has_gap).collect(), since).await;
    }

    // From here on nothing waits, so the guards see new rules before any plan does.
    let mut changes = Vec::new();
    for update in batch.rooms {
        let is_new = bot.sight_mut().joined.insert(update.id.clone());
        let (room, arrival) = (&*update.id, if is_new { Arrival::History } else { arrival });
        let applies = !whole && !is_new;
        if is_new {
            load::track(bot);
            bot.announce(Change::State(room));
        }
        if !whole
            && (is_new || update.gap.is_some() || has_silent_change(&update))
            && bot.follows(room)
        {
            bot.following(room).had_gap |= is_new || update.gap.is_some();
            bot.act.read(
                room,
                Duration::from_millis(if update.gap.is_some() && !is_new { 1000 } else { 0 }),
            );
        }
        if update.gap.is_some() && arrival == Arrival::Backlog {
            bot.announce(Change::Missed(room));
        }
        // A room that sync tells of only some time after the bot's join comes with its past.
        let is_own_join = |event: &Event| event.sender == bot.me && event.is_join();
        let past = update.timeline.iter().rposition(is_own_join).unwrap_or(0);
        for (place, mut event) in update.timeline.into_iter().enumerate() {
            if !seen.insert(Digest::of(event.id.as_str()).low_bits(), ()) {
                continue;
            }
            if applies {
                observe::fill_in_previous(bot, room, &mut event);
                changes.extend(observe::event(bot, room, &event));
            }
            let arrival = if place < past { Arrival::History } else { arrival };
            dispatch(
                bot,
                Incoming { room: room.to_owned(), event, arrival, received, order: None },
            );
        }
    }
    lists::changed(bot, changes);
    for (room, removed_by) in &batch.left {
        bot.sight_mut().joined.remove(room);
        if bot.follows(room) {
            load::label(bot, room, removed_by.clone());
            // The bot may be back in already, so the reading decides.
            bot.act.read(room, Duration::ZERO);
        }
    }
    for invite in batch.invites {
        let early = &bot.state.inbox.early_invites;
        if bot.is_ready() {
            bot.announce(Change::Invite(&invite));
        } else if early.borrow().len() < MAX_EARLY_INVITES {
            early.borrow_mut().push(invite);
        }
    }
    if !whole && batch.account_data.iter().any(|kind| kind.starts_with("org.matrix.mjolnir.")) {
        refresh_account_data(bot);
    }
    bot.state.inbox.position.replace(Some(batch.next.clone()));
    inbox::save_position(bot);
    batch.next
}

/// Whether state changed in a way that the timeline does not show.
fn has_silent_change(update: &RoomUpdate) -> bool {
    let is_state = |event: &&Event| event.state_key.is_some() && event.kind != kind::MEMBER;
    let same_place = |a: &Event, b: &Event| a.kind == b.kind && a.state_key == b.state_key;
    let last_in_timeline =
        |event: &Event| update.timeline.iter().rfind(|other| same_place(event, other));
    let unexplained =
        |event: &Event| last_in_timeline(event).is_none_or(|last| last.id != event.id);
    update.state.iter().filter(is_state).any(unexplained)
}

/// Passes on what arrived before the rooms were read.
pub fn catch_up(bot: &Intake) {
    for incoming in bot.state.inbox.early.take() {
        dispatch(bot, incoming);
    }
    for invite in bot.state.inbox.early_invites.take() {
        bot.announce(Change::Invite(&invite));
    }
}

fn dispatch(bot: &Intake, incoming: Incoming) {
    if incoming.event.sender == bot.me {
        return inbox::note_own(bot, &incoming);
    }
    if !bot.is_ready() {
        return inbox::keep_for_later(bot, incoming);
    }
    bot.announce(Change::Event(&incoming));
    if incoming.room == bot.management {
        inbox::push(bot, incoming);
    }
}
