//! The sync loop: hands each event to whatever cares about it.

use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};

use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::inbox::{self, Arrival, Incoming};
use super::invites;
use super::{Bot, account, gaps, leaks, lists, load, observe, protect, read, redact, reports};
use crate::digest::Digest;
use crate::event::{Event, kind};
use crate::matrix::{Batch, Error, POLL, Priority, RoomUpdate, Rush};
use crate::store::Table;
use crate::time::Timestamp;

/// Each of the bot's own writes would end a sync, which costs the homeserver time. While many
/// writes wait, sync pauses this long between rounds.
const SWEEP_PAUSE: Duration = Duration::from_millis(150);

/// Sync brings every ACL back, with the one before it. A sweep that is this far ahead waits for it.
const MAX_ECHO_BYTES: usize = 2_500_000;

/// The ACLs that have been sent during this round of sync.
#[derive(Default)]
pub struct Unsynced {
    bytes: usize,
    hold: Option<Rush>,
}

pub(super) fn note_acl_sent(bot: &Bot, bytes: usize) {
    let unsynced = &mut *bot.unsynced.borrow_mut();
    unsynced.bytes += bytes;
    if unsynced.bytes > MAX_ECHO_BYTES {
        (unsynced.bytes, unsynced.hold) = (0, Some(bot.writer.rush()));
    }
}

/// A sync lists only the rooms where something has happened. The list is asked for first, so that
/// a room that is joined meanwhile is still known for new.
async fn first_sync(bot: &Bot, since: Option<&str>) -> Result<Batch, Error> {
    let joined = bot.api().joined_rooms().await?;
    let batch = bot.session.sync(since, None).await?;
    bot.joined.replace(joined.into_iter().collect());
    Ok(batch)
}

/// The first sync. It goes on from where the last run stopped, so nothing sent meanwhile is lost.
pub async fn begin(bot: &Bot) -> Result<String, Error> {
    let saved: Option<(OwnedRoomId, String)> = bot.store.get(Table::Meta, "position");
    let mut since = saved.filter(|(room, _)| *room == bot.management).map(|(_, token)| token);
    let mut retry = Retry::default();
    loop {
        match first_sync(bot, since.as_deref()).await {
            Ok(batch) => {
                if since.is_none() {
                    // However soon this run ends, the next one misses nothing from here on.
                    store_position(bot, &batch.next);
                    bot.store.flush().await;
                }
                let arrival = if since.is_some() { Arrival::Backlog } else { Arrival::History };
                return Ok(take(bot, batch, since.as_deref(), arrival, true).await);
            }
            Err(cause) => since = retry.after(bot, cause, since).await?,
        }
    }
}

/// Returns only when the access token is dead.
pub async fn follow(bot: &Bot, since: String) -> Error {
    let (mut since, mut retry, mut last) = (Some(since), Retry::default(), Instant::now());
    let mut is_behind = false;
    loop {
        // A sweep that outruns sync would make each reply larger than the last.
        let catching_up = std::mem::take(&mut is_behind).then(|| bot.writer.rush());
        if catching_up.is_none()
            && bot.writer.waiting(Some(Priority::Acl)) + bot.writer.waiting(Some(Priority::Summary))
                > 8
        {
            sleep(SWEEP_PAUSE).await;
        }
        // After a failure, the next round returns at once, so that what follows it is live.
        let wait = if retry.failures > 0 { Duration::ZERO } else { POLL };
        let round = async {
            match since.as_deref() {
                Some(since) => bot.session.sync(Some(since), Some(wait)).await,
                None => first_sync(bot, None).await,
            }
        };
        let result = tokio::select! {
            result = round => result,
            () = bot.writer.rejected.notified() => Err(Error::Unauthorized { soft: false }),
        };
        drop((catching_up, bot.unsynced.take()));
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
        let events = batch.rooms.iter().flat_map(|room| &room.timeline);
        let echoes = events.filter(|event| event.is_state(kind::ACL) && event.sender == bot.me);
        let sizes = echoes.filter_map(|event| event.content.raw("deny")).map(str::len);
        is_behind = sizes.sum::<usize>() > MAX_ECHO_BYTES;
        let outage = std::mem::take(&mut retry).failures > 0;
        let late =
            std::mem::replace(&mut last, Instant::now()).elapsed() > POLL + Duration::from_secs(10);
        let arrival = match &since {
            None => Arrival::History,
            Some(_) if outage || late => Arrival::Backlog,
            Some(_) => Arrival::Live,
        };
        if outage {
            info!("sync works again");
            bot.queue.retry_now();
        }
        if since.is_none() {
            load::read_all(bot);
            refresh_account_data(bot);
        }
        since = Some(take(bot, batch, since.as_deref(), arrival, since.is_none()).await);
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
        bot: &Bot,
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
            bot.store.remove(Table::Meta, "position");
        }
        Ok(since.filter(|_| !rejected))
    }
}

fn refresh_account_data(bot: &Bot) {
    let bot = bot.clone();
    spawn_local(async move {
        while let Err(cause) = account::refresh(&bot).await {
            warn!(%cause, "could not read the account data");
            sleep(POLL).await;
        }
    });
}

/// In a `whole` batch every room is about to be read, so its state events are not applied.
async fn take(
    bot: &Bot,
    mut batch: Batch,
    since: Option<&str>,
    arrival: Arrival,
    whole: bool,
) -> String {
    let received = Timestamp::now();
    bot.monitor.vitals().last_sync = Some(Instant::now().into_std());

    if !batch.rooms.is_empty() || !batch.account_data.is_empty() {
        bot.stir();
    }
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
        let is_new = bot.joined.borrow_mut().insert(update.id.clone());
        let (room, arrival) = (&*update.id, if is_new { Arrival::History } else { arrival });
        let applies = !whole && !is_new;
        if is_new {
            load::track(bot);
        }
        if !whole
            && (is_new || update.gap.is_some() || has_silent_change(&update))
            && load::is_wanted(bot, room)
        {
            bot.progress(room).had_gap |= is_new || update.gap.is_some();
            read(
                bot,
                room,
                Duration::from_millis(if update.gap.is_some() && !is_new { 1000 } else { 0 }),
            );
        }
        if update.gap.is_some() && arrival == Arrival::Backlog {
            leaks::suspect(bot, room);
        }
        // A room that sync tells of only some time after the bot's join comes with its past.
        let is_own_join = |event: &Event| event.sender == bot.me && event.is_join();
        let past = update.timeline.iter().rposition(is_own_join).unwrap_or(0);
        for (place, mut event) in update.timeline.into_iter().enumerate() {
            if !bot.inbox.seen.borrow_mut().insert(Digest::of(event.id.as_str()).low_bits(), ()) {
                continue;
            }
            if applies {
                observe::fill_in_previous(bot, room, &mut event);
                changes.extend(observe::event(bot, room, &event));
            }
            let arrival = if place < past { Arrival::History } else { arrival };
            dispatch(bot, Incoming { room: room.to_owned(), event, arrival, received });
        }
    }
    lists::changed(bot, changes);
    for room in &batch.left {
        bot.joined.borrow_mut().remove(room);
        if load::is_wanted(bot, room) {
            // The bot may be back in already, so the reading decides.
            read(bot, room, Duration::ZERO);
        }
    }
    for invite in batch.invites {
        invites::invited(bot, invite);
    }
    if !whole && batch.account_data.iter().any(|kind| kind.starts_with("org.matrix.mjolnir.")) {
        refresh_account_data(bot);
    }
    bot.inbox.position.replace(Some(batch.next.clone()));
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
pub fn catch_up(bot: &Bot) {
    for incoming in bot.inbox.early.take() {
        dispatch(bot, incoming);
    }
    invites::catch_up(bot);
}

fn dispatch(bot: &Bot, incoming: Incoming) {
    let room: &RoomId = &incoming.room;
    if incoming.event.sender == bot.me {
        return inbox::note_own(bot, &incoming);
    }
    if !bot.ready.get() {
        return inbox::keep_for_later(bot, incoming);
    }
    if bot.world().protected_room(room).is_some() && incoming.arrival != Arrival::History {
        if incoming.event.state_key.is_none() {
            bot.progress(room).last_message = incoming.received;
        }
        leaks::consider(bot, room, &incoming.event);
        redact::consider(bot, room, &incoming.event);
        protect::inspect(bot, &incoming);
    }
    if room == bot.management {
        inbox::push(bot, incoming);
    } else {
        reports::direct_message(bot, incoming);
    }
}

/// A restart goes on from here, so it waits until no command before it is still queued.
pub fn save_position(bot: &Bot) {
    if bot.inbox.is_empty()
        && let Some(token) = bot.inbox.position.take()
    {
        store_position(bot, &token);
    }
}

fn store_position(bot: &Bot, token: &str) {
    bot.store.put(Table::Meta, "position", &(&bot.management, token));
}
