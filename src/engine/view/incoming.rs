//! An event, with how and when it came.

use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};

use super::world::View;
use crate::store::Table;
use crate::values::event::{Event, kind};
use crate::values::time::{DAY, Timestamp};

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
    /// The command, if it comes from `Change::Order` and not from the event's text.
    pub order: Option<Vec<String>>,
}

impl Incoming {
    /// When the homeserver says it was sent, on the bot's clock.
    pub fn sent(&self) -> Timestamp {
        let age = self.event.unsigned.get("age").map(Duration::from_millis);
        age.map_or(self.event.sent.min(self.received), |age| self.received.minus(age))
    }
}

impl View {
    /// Whether it is new, and in a protected room.
    pub fn is_judged(&self, incoming: &Incoming) -> bool {
        incoming.arrival != Arrival::History
            && self.world().protected_room(&incoming.room).is_some()
    }

    /// Whether a message is recent enough to act on, and has not been acted on.
    pub fn is_fresh(&self, incoming: &Incoming) -> bool {
        // Handled messages are remembered for longer than this.
        let oldest = self.first_start.max(incoming.received.minus(6 * DAY));
        // An event's age leaves out how long its sync took to arrive, and a first sync can be slow.
        let is_older = incoming.arrival == Arrival::History && incoming.event.sent < oldest;
        !is_older
            && incoming.sent() >= oldest
            && !self.store.has(Table::Handled, incoming.event.id.as_str())
    }

    /// Goes to disk before the command runs, so that none runs twice.
    pub async fn mark_handled(&self, incoming: &Incoming) {
        self.store.put(Table::Handled, incoming.event.id.as_str(), &incoming.received);
        self.store.flush().await;
    }

    /// The event as it is, if it is not encrypted or its key does not come in time.
    pub async fn decrypted(&self, room: &RoomId, event: Event, patience: Duration) -> Event {
        match self.crypto().filter(|_| event.kind == kind::ENCRYPTED) {
            Some(crypto) => crypto.decrypt_within(room, &event, patience).await.unwrap_or(event),
            None => event,
        }
    }
}
