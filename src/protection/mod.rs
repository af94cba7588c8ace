//! Protections: an event and the clock in, a verdict out. Pure.
//!
//! To add one, write a file with a `Declaration` and list it in `ALL`.

mod churn;
mod duplicates;
mod first_message;
mod flood;
mod join_wave;
mod media;
mod mentions;
mod newcomers;
mod options;
mod raid;
mod text;
mod words;

use std::time::Duration;

pub use options::{ALL_ROOMS, MAX_ITEMS, MAX_NUMBER, Mode, Options, Setting, Sources};
pub use raid::{Deeds, Raid};
use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId};

use crate::event::{Event, Object, kind};
use crate::plan::sanction::Sanction;
use crate::time::{MINUTE, Timestamp};

pub static ALL: [&Declaration; 9] = [
    &flood::DECLARATION,
    &mentions::DECLARATION,
    &words::DECLARATION,
    &first_message::DECLARATION,
    &media::DECLARATION,
    &duplicates::DECLARATION,
    &churn::DECLARATION,
    &join_wave::DECLARATION,
    &newcomers::DECLARATION,
];

pub struct Declaration {
    pub name: &'static str,
    pub about: &'static str,
    /// Mjolnir's and Draupnir's names for it, each with any `setting=values` that it implies.
    pub stored: &'static [(&'static str, &'static str)],
    pub settings: &'static [Setting],
    /// It counts events over time, so a backlog that arrives all at once must not be shown to it.
    pub counts: bool,
    pub make: fn() -> Box<dyn Protection>,
}

pub trait Protection {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict>;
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
    /// When it arrived, whatever its sender claims.
    pub now: Timestamp,
    /// When its sender joined, if they are in the room.
    pub joined: Option<Timestamp>,
}

/// An event, where it is and who sent it.
pub type Offence = (OwnedRoomId, OwnedUserId, OwnedEventId);

impl Seen<'_> {
    fn offence(&self) -> Offence {
        (self.room.to_owned(), self.event.sender.clone(), self.event.id.clone())
    }

    /// Zero minutes means everyone.
    fn is_newcomer(&self, minutes: usize) -> bool {
        minutes == 0 || self.joined.is_none_or(|joined| self.now.since(joined) < span(minutes))
    }

    /// What a message or sticker says, as sent and as edited.
    fn contents(&self) -> Vec<Object> {
        if ![kind::MESSAGE, kind::STICKER].contains(&self.event.kind.as_str()) {
            return Vec::new();
        }
        let edited = self.event.content.get("m.new_content");
        [self.event.content.clone()].into_iter().chain(edited).collect()
    }

    fn is_edit(&self) -> bool {
        self.event.content.object("m.relates_to").text("rel_type").as_deref() == Some("m.replace")
    }

    fn verdict(&self, action: Action) -> Verdict {
        Verdict { action, offences: vec![self.offence()] }
    }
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
}

#[cfg(test)]
mod tests;
