//! Matches what was refused before it was sent with what sync then brings, if it ever does.

use ruma::{EventId, OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};

use crate::plan::act::Cause;
use crate::plan::redaction::Redactable;
use crate::policy::Rule;
use crate::values::event::Event;
use crate::values::recent::Recent;
use crate::verdict::Catch;

const MAX_SHOWN: usize = 20_000;
const MAX_EARLY_EACH: usize = 2;

pub(super) struct Expected {
    shown: Recent<u64, ()>,
    /// Offences to redact once they turn up. Most never do.
    offences: Recent<(OwnedRoomId, OwnedEventId), (Redactable, Cause)>,
    /// Catches of senders whose join has not come yet.
    early: Recent<(OwnedRoomId, OwnedUserId), Vec<Catch>>,
}

impl Default for Expected {
    fn default() -> Self {
        Self {
            shown: Recent::new(MAX_SHOWN),
            offences: Recent::default(),
            early: Recent::new(1000),
        }
    }
}

impl Expected {
    pub fn was_shown(&self, event: &EventId) -> bool {
        self.shown.get(&Rule::fingerprint(event)).is_some()
    }

    /// Returns the redaction that was waiting for this event.
    pub fn show(&mut self, room: &RoomId, event: &Event) -> Option<(Redactable, Cause)> {
        self.shown.insert(Rule::fingerprint(&event.id), ());
        let waiting = self.offences.remove(&(room.to_owned(), event.id.clone()));
        waiting.filter(|(offence, _)| offence.sender() == event.sender)
    }

    pub fn await_offence(&mut self, room: OwnedRoomId, offence: Redactable, cause: Cause) {
        self.offences.insert((room, offence.id().clone()), (offence, cause));
    }

    pub fn await_join(&mut self, catch: Catch) {
        let theirs = self.early.entry((catch.room.clone(), catch.event.sender.clone()));
        theirs.extend((theirs.len() < MAX_EARLY_EACH).then_some(catch));
    }

    pub fn joined(&mut self, room: &RoomId, user: &UserId) -> Vec<Catch> {
        self.early.remove(&(room.to_owned(), user.to_owned())).unwrap_or_default()
    }

    /// With no user, for everyone.
    pub fn forgive(&mut self, user: Option<&UserId>) {
        self.offences.retain(|_, (offence, _)| user.is_some_and(|it| it != offence.sender()));
        self.early.retain(|(_, sender), _| user.is_some_and(|it| it != sender));
    }
}
