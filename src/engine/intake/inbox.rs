//! What moderators send in the management room, on its way to the commands.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use ruma::{EventId, UserId};
use tokio::sync::Notify;
use tracing::warn;

use super::state::Intake;
use crate::engine::view::{Arrival, Incoming};
use crate::matrix::Invite;
use crate::store::{Table, meta};
use crate::values::event::{Event, Object, kind};
use crate::values::time::Timestamp;

const MAX_QUEUED: usize = 1000;
const MAX_EARLY: usize = 10_000;
/// A room key often arrives just after the message that needs it.
const KEY_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct State {
    queue: RefCell<VecDeque<Incoming>>,
    wake: Notify,
    /// A message has left the queue and is not yet marked as handled.
    in_hand: Cell<bool>,
    /// Events from before the rooms were read.
    pub(super) early: RefCell<Vec<Incoming>>,
    pub(super) early_invites: RefCell<Vec<Invite>>,
    /// The latest sync token, until it is saved.
    pub(super) position: RefCell<Option<String>>,
}

/// A restart goes on from here, so it waits until no command before it is still queued.
pub(super) fn save_position(bot: &Intake) {
    let State { queue, in_hand, position, .. } = &bot.state.inbox;
    if bot.is_ready()
        && queue.borrow().is_empty()
        && !in_hand.get()
        && let Some(token) = position.take()
    {
        store_position(bot, &token);
    }
}

pub(super) fn store_position(bot: &Intake, token: &str) {
    bot.store.put(Table::Meta, meta::POSITION, &(&bot.management, token));
}

pub(super) fn keep_for_later(bot: &Intake, incoming: Incoming) {
    let mut early = bot.state.inbox.early.borrow_mut();
    let for_commands = incoming.room == bot.management;
    let limit = if for_commands { MAX_EARLY + MAX_QUEUED } else { MAX_EARLY };
    if early.len() < limit && (for_commands || incoming.arrival != Arrival::History) {
        early.push(incoming);
    }
}

/// A reply in the backlog shows that its command ran, even if the disk was too full to note that.
pub(super) fn note_own(bot: &Intake, incoming: &Incoming) {
    if incoming.room == bot.management && incoming.arrival != Arrival::Live {
        let answered =
            incoming.event.content.object("m.relates_to").object("m.in_reply_to").text("event_id");
        answered.inspect(|command| bot.store.put(Table::Handled, command, &incoming.received));
    }
}

pub(super) fn push(bot: &Intake, incoming: Incoming) {
    let event = &incoming.event;
    let is_input = [kind::MESSAGE, kind::REACTION, kind::ENCRYPTED].contains(&event.kind.as_str())
        && event.state_key.is_none();
    if !is_input || !bot.world().is_moderator(&event.sender) {
        return;
    }
    let mut queue = bot.state.inbox.queue.borrow_mut();
    if queue.len() < MAX_QUEUED {
        queue.push_back(incoming);
        bot.state.inbox.wake.notify_one();
    } else {
        warn!(event = %event.id, "too many commands are waiting; this one is dropped");
    }
}

/// Queues a command as if `by` had just sent it, so that it meets every check that theirs would.
pub(super) fn order(bot: &Intake, by: &UserId, message: &EventId, command: &[String]) {
    let received = Timestamp::now();
    let event = Event::assumed(message.to_owned(), by, kind::MESSAGE, Object::default());
    bot.store.remove(Table::Handled, message.as_str());
    let (room, order) = (bot.management.clone(), Some(command.to_vec()));
    push(bot, Incoming { room, event, arrival: Arrival::Live, received, order });
}

/// The next message or reaction from a moderator, decrypted if that is possible.
pub async fn next(bot: &Intake) -> Incoming {
    loop {
        let next = bot.state.inbox.queue.borrow_mut().pop_front();
        bot.state.inbox.in_hand.set(next.is_some());
        match next {
            Some(mut incoming)
                if bot.is_fresh(&incoming) && bot.world().is_moderator(&incoming.event.sender) =>
            {
                let patience =
                    KEY_PATIENCE.saturating_sub(Timestamp::now().since(incoming.received));
                incoming.event = bot.decrypted(&incoming.room, incoming.event, patience).await;
                return incoming;
            }
            Some(_) => {}
            None => {
                save_position(bot);
                bot.state.inbox.wake.notified().await;
            }
        }
    }
}
