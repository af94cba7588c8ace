//! When another server's event was sent, as far as its sender can be believed.
//!
//! Federation delivers a backlog all at once, so arrival times would make it a flood. A sender's own
//! timestamps could hide one. So they count only inside a silence that the bot saw for itself, only
//! in rising order, and only for so many events.

use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};

use crate::values::event::Event;
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

/// After this long without an event from someone, a backlog of theirs may begin.
const SILENCE: Duration = Duration::from_secs(30);
/// Clocks differ, and delivery takes a moment.
const SLACK: Duration = Duration::from_secs(5);
const MAX_LATE: usize = 50;

#[derive(Default)]
struct Sender {
    /// Nothing of theirs can have been sent before this.
    floor: Timestamp,
    last_arrival: Timestamp,
    late: usize,
}

#[derive(Default)]
pub struct Lateness(Recent<(OwnedRoomId, OwnedUserId), Sender>);

impl Lateness {
    /// `joined` is when the sender's present stay began.
    pub fn sent(
        &mut self,
        room: &RoomId,
        event: &Event,
        joined: Timestamp,
        now: Timestamp,
    ) -> Timestamp {
        let sender = self.0.entry((room.to_owned(), event.sender.clone()));
        if now.since(sender.last_arrival) > SILENCE {
            (sender.floor, sender.late) = (sender.last_arrival, 0);
        }
        let floor = sender.floor.max(joined).min(now);
        let is_late =
            event.sent + SLACK < now && event.sent + SLACK >= floor && sender.late < MAX_LATE;
        sender.late += usize::from(is_late);
        (sender.floor, sender.last_arrival) =
            (if is_late { event.sent.max(floor) } else { now }, now);
        sender.floor
    }
}
