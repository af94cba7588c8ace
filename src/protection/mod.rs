//! Protections: an event and the clock in, a verdict out. Pure.
//!
//! To add one, write a file in `kinds/` with a `Declaration`, and list it in `ALL`.

mod kinds;
mod lateness;
mod options;
mod raid;
mod response;
mod text;

use std::time::Duration;

use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};

use crate::plan::redaction::Redactable;
use crate::plan::sanction::Sanction;
use crate::room::Names;
use crate::values::event::{Event, Object, kind};
use crate::values::time::{MINUTE, Timestamp};

pub use options::{ALL_ROOMS, MAX_ITEMS, MAX_NUMBER, Mode, Options, Setting, Sources};
pub use raid::{Deeds, Raid};
pub use response::{Protections, Response, Sighting};

pub use kinds::ALL;

pub struct Declaration {
    pub name: &'static str,
    pub about: &'static str,
    /// Mjolnir's and Draupnir's names for it, each with any `setting=values` that it implies.
    pub stored: &'static [(&'static str, &'static str)],
    pub settings: &'static [Setting],
    /// It counts events over time, so a backlog that arrives all at once must not be shown to it.
    pub counts: bool,
    pub regulars: Regulars,
    pub make: fn() -> Box<dyn Protection>,
}

/// What a protection does about an established member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Regulars {
    Spared,
    /// A first offence gets this plea in place of a mute, kick or ban.
    Warned(&'static str),
}

pub trait Protection: Send {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict>;

    /// Somebody has reported the event.
    fn reported(&mut self, _seen: &Seen, _by: &UserId, _options: &Options) -> Option<Verdict> {
        None
    }

    /// A user has said something that it may not have been shown.
    fn spoke(&mut self, _room: &RoomId, _user: &UserId) {}

    /// Forgets what it has counted against a user.
    fn forgive(&mut self, _user: &UserId) {}
}

impl Declaration {
    /// Its place in `ALL`.
    pub fn index(&self) -> usize {
        ALL.iter().position(|one| one.name == self.name).unwrap_or_default()
    }
}

/// By Svalinn's name or another bot's.
pub fn find(name: &str) -> Option<&'static Declaration> {
    let plain = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
    ALL.into_iter().find(|one| {
        one.stored
            .iter()
            .map(|stored| stored.0)
            .chain([one.name])
            .any(|known| plain(known) == plain(name))
    })
}

/// An event from someone whom protections may act on.
pub struct Seen<'a> {
    pub room: &'a RoomId,
    pub event: &'a Event,
    /// When it was sent, as far as `lateness` believes its sender.
    pub now: Timestamp,
    /// When its sender first joined.
    pub joined: Timestamp,
    pub names: &'a Names,
    /// See `Sighting::circle`.
    pub circle: &'a str,
}

/// Where an event is, who sent it, and the event if it may be redacted.
pub type Offence = (OwnedRoomId, OwnedUserId, Option<Redactable>);

impl Seen<'_> {
    fn offence(&self) -> Offence {
        (self.room.to_owned(), self.event.sender.clone(), Redactable::of(self.event))
    }

    /// Zero minutes means everyone.
    fn is_newcomer(&self, minutes: usize) -> bool {
        minutes == 0 || self.now.since(self.joined) < span(minutes)
    }

    /// What a message or sticker says, as sent and as edited.
    fn contents(&self) -> Vec<Object> {
        if ![kind::MESSAGE, kind::STICKER].contains(&self.event.kind.as_str()) {
            return Vec::new();
        }
        let edited = self.event.content.get("m.new_content");
        [self.event.content.clone()].into_iter().chain(edited).collect()
    }

    /// The message that this is, or is an edit of.
    fn original(&self) -> OwnedEventId {
        let edited = self.event.content.object("m.relates_to").get("event_id");
        edited.filter(|_| is_edit(self.event)).unwrap_or_else(|| self.event.id.clone())
    }

    fn verdict(&self, action: Action) -> Verdict {
        let content = self.contents().pop().unwrap_or_else(|| self.event.content.clone());
        let said = Some(text::body(&content))
            .filter(|body| !body.is_empty())
            .or(content.text("displayname"));
        Verdict {
            action,
            offences: vec![self.offence()],
            sample: text::sample(&said.unwrap_or_default(), 0),
        }
    }
}

fn is_edit(event: &Event) -> bool {
    event.content.object("m.relates_to").text("rel_type").as_deref() == Some("m.replace")
}

fn span(minutes: usize) -> Duration {
    MINUTE.saturating_mul(minutes.try_into().unwrap_or(u32::MAX))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Warn,
    Redact,
    /// The offending events are redacted too.
    Punish(Sanction),
    Lockdown(Duration),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub action: Action,
    pub offences: Vec<Offence>,
    /// A little of what tripped it, by which moderators can tell a false catch.
    pub sample: String,
}

#[cfg(test)]
mod tests;
