//! What moderators send in the management room, on its way to the commands.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Bot;
use crate::event::{Event, kind};
use crate::recent::Recent;
use crate::store::{Store, Table};
use crate::time::{DAY, Timestamp};

const MAX_QUEUED: usize = 1000;
const MAX_EARLY: usize = 10_000;
/// A room key often arrives just after the message that needs it.
const KEY_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Live,
    /// Sent while the bot was down or cut off.
    Backlog,
    /// From before the bot was in the room, or seen before.
    History,
}

#[derive(Clone, Debug)]
pub struct Incoming {
    pub room: OwnedRoomId,
    pub event: Event,
    pub arrival: Arrival,
    pub received: Timestamp,
}

impl Incoming {
    /// When the homeserver says it was sent, on the bot's clock.
    pub fn sent(&self) -> Timestamp {
        let age = self.event.unsigned.get("age").map(Duration::from_millis);
        age.map_or(self.event.sent.min(self.received), |age| self.received.minus(age))
    }
}

pub struct State {
    queue: RefCell<VecDeque<Incoming>>,
    wake: Notify,
    /// A message has left the queue and is not yet marked as handled.
    in_hand: Cell<bool>,
    pub(super) first_start: Timestamp,
    /// The latest events that sync has brought, so that none is taken in twice.
    pub(super) seen: RefCell<Recent<u64, ()>>,
    /// Events from before the rooms were read.
    pub(super) early: RefCell<Vec<Incoming>>,
    /// The latest sync token, until it is saved.
    pub(super) position: RefCell<Option<String>>,
}

impl State {
    pub(super) fn new(store: &Store) -> Self {
        let first_start = store.get(Table::Meta, "first_start").unwrap_or_else(Timestamp::now);
        store.put(Table::Meta, "first_start", &first_start);
        let (queue, early, position) = Default::default();
        Self {
            queue,
            wake: Notify::new(),
            in_hand: Cell::new(false),
            first_start,
            seen: RefCell::new(Recent::new(10_000)),
            early,
            position,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.borrow().is_empty() && !self.in_hand.get()
    }
}

pub(super) fn keep_for_later(bot: &Bot, incoming: Incoming) {
    let mut early = bot.inbox.early.borrow_mut();
    let for_commands = incoming.room == bot.management;
    let limit = if for_commands { MAX_EARLY + MAX_QUEUED } else { MAX_EARLY };
    if early.len() < limit && (for_commands || incoming.arrival != Arrival::History) {
        early.push(incoming);
    }
}

/// Whether a message is recent enough to act on, and has not been acted on.
pub(super) fn is_fresh(bot: &Bot, incoming: &Incoming) -> bool {
    // Handled messages are remembered for longer than this.
    let oldest = bot.inbox.first_start.max(incoming.received.minus(6 * DAY));
    // An event's age leaves out how long its sync took to arrive, and a first sync can be slow.
    let is_older = incoming.arrival == Arrival::History && incoming.event.sent < oldest;
    !is_older
        && incoming.sent() >= oldest
        && !bot.store.has(Table::Handled, incoming.event.id.as_str())
}

/// A reply in the backlog shows that its command ran, even if the disk was too full to note that.
pub(super) fn note_own(bot: &Bot, incoming: &Incoming) {
    if incoming.room == bot.management && incoming.arrival != Arrival::Live {
        let answered =
            incoming.event.content.object("m.relates_to").object("m.in_reply_to").text("event_id");
        answered.inspect(|command| bot.store.put(Table::Handled, command, &incoming.received));
    }
}

pub(super) fn push(bot: &Bot, incoming: Incoming) {
    let event = &incoming.event;
    let is_input = [kind::MESSAGE, kind::REACTION, kind::ENCRYPTED].contains(&event.kind.as_str())
        && event.state_key.is_none();
    if !is_input || !bot.world().is_moderator(&event.sender) {
        return;
    }
    let mut queue = bot.inbox.queue.borrow_mut();
    if queue.len() < MAX_QUEUED {
        queue.push_back(incoming);
        bot.inbox.wake.notify_one();
    } else {
        warn!(event = %event.id, "too many commands are waiting; this one is dropped");
    }
}

/// The next message or reaction from a moderator, decrypted if that is possible.
pub async fn next(bot: &Bot) -> Incoming {
    loop {
        let next = bot.inbox.queue.borrow_mut().pop_front();
        bot.inbox.in_hand.set(next.is_some());
        match next {
            Some(mut incoming)
                if is_fresh(bot, &incoming) && bot.world().is_moderator(&incoming.event.sender) =>
            {
                let patience =
                    KEY_PATIENCE.saturating_sub(Timestamp::now().since(incoming.received));
                incoming.event = decrypted(bot, &incoming.room, incoming.event, patience).await;
                return incoming;
            }
            Some(_) => {}
            None => bot.inbox.wake.notified().await,
        }
    }
}

/// Goes to disk before the command runs, so that none runs twice.
pub async fn mark_handled(bot: &Bot, incoming: &Incoming) {
    bot.store.put(Table::Handled, incoming.event.id.as_str(), &incoming.received);
    bot.store.flush().await;
}

/// The event as it is, if it is not encrypted or its key does not come in time.
pub(super) async fn decrypted(bot: &Bot, room: &RoomId, event: Event, patience: Duration) -> Event {
    let Some(crypto) = bot.session.crypto().filter(|_| event.kind == kind::ENCRYPTED) else {
        return event;
    };
    let deadline = Instant::now() + patience;
    loop {
        match crypto.decrypt(room, &event).await {
            Some(decrypted) => return decrypted,
            None if Instant::now() >= deadline => return event,
            None => sleep(Duration::from_millis(250)).await,
        }
    }
}

pub async fn fetch(
    bot: &Bot,
    room: &RoomId,
    event: &ruma::EventId,
) -> Result<Option<Event>, crate::matrix::Error> {
    match bot.api().event(room, event).await? {
        Some(event) => Ok(Some(decrypted(bot, room, event, Duration::ZERO).await)),
        None => Ok(None),
    }
}
