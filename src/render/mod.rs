//! What the bot says, as text and HTML. Pure.
//!
//! A command's one-line answers stand beside the command, built with `say!`.

pub mod acl;
pub mod explain;
pub mod guard;
mod message;
pub mod notice;
pub mod outcome;
pub mod prevention;
mod preview;
pub mod problem;
pub mod raid;
pub mod status;
pub mod summary;

use std::time::Duration;

pub(crate) use message::say;
pub use message::{Line, Message};
pub use preview::preview;
use ruma::{EventId, OwnedUserId, RoomId, UserId};

use crate::plan::World;
use crate::policy::{Entity, ListId, Rule};
use crate::room::CREATOR;
use crate::values::host::Host;
use crate::values::time::Timestamp;

/// Something that can fill a `{}` in `say!`.
pub trait Show {
    fn line(&self) -> Line;
}

impl<T: Show + ?Sized> Show for &T {
    fn line(&self) -> Line {
        (**self).line()
    }
}

impl Show for Line {
    fn line(&self) -> Line {
        self.clone()
    }
}

macro_rules! shown_as {
    ($style:ident: $($type:ty),*) => {$(
        impl Show for $type {
            fn line(&self) -> Line {
                Line::$style(self.to_string())
            }
        }
    )*};
}
shown_as!(text: str, String, Box<str>, usize, Timestamp);
shown_as!(code: UserId, OwnedUserId, Host, Entity);

impl Show for Duration {
    fn line(&self) -> Line {
        match self.as_secs().max(1) {
            86_400 => Line::text("24h"),
            seconds => {
                Line::text(humantime::format_duration(Duration::from_secs(seconds)).to_string())
            }
        }
    }
}

/// "1 room", "2 rooms", "2 entries".
pub fn count(number: usize, noun: &str) -> Line {
    Line::text(match (number, noun.strip_suffix("ry")) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{number} {stem}ries"),
        (_, None) => format!("{number} {noun}s"),
    })
}

/// The first few in a sentence, and a count of the rest.
pub fn few(items: impl IntoIterator<Item = Line>) -> Line {
    let mut items = items.into_iter();
    let first = Line::join(items.by_ref().take(8), ", ");
    match items.count() {
        0 => first,
        more => say!("{} and {} more", first, more),
    }
}

pub fn level(level: i64) -> Line {
    if level == CREATOR { say!("creator") } else { Line::text(level.to_string()) }
}

/// A room by name and link.
pub fn room(world: &World, id: &RoomId) -> Line {
    if world.hides(id.as_str()) {
        return hidden();
    }
    let label = world.name_of(id);
    let link = id.matrix_to_uri_via([world.me.server_name()]).to_string();
    Line::link(label.unwrap_or(id.as_str()), id.as_str(), link)
}

pub fn event(world: &World, room: &RoomId, event: &EventId, label: &str) -> Line {
    let link = room.matrix_to_event_uri_via(event, [world.me.server_name()]).to_string();
    Line::link(label, &link, link.clone())
}

pub fn list(world: &World, id: &ListId) -> Line {
    match (id.room(), world.shortcode(id)) {
        (Some(room), Some(code)) => {
            Line::link(&code, &code, room.matrix_to_uri_via([world.me.server_name()]).to_string())
        }
        (Some(id), None) => room(world, &id),
        (None, code) => Line::code(code.as_deref().unwrap_or(id.as_str())),
    }
}

fn hidden() -> Line {
    say!("(hidden by a takedown)")
}

/// The entity of a rule that may be a takedown, whether or not that applies.
pub fn rule_entity(world: &World, named: &Entity) -> Line {
    if world.is_secret(named) { hidden() } else { entity(world, named) }
}

pub fn entity(world: &World, entity: &Entity) -> Line {
    match entity {
        _ if world.conceals(entity) => hidden(),
        _ if entity.is_hashed() => say!(
            "a hashed {} (`{}…`)",
            entity.kind().name(),
            entity.text().chars().take(8).collect::<String>()
        ),
        _ => entity.line(),
    }
}

/// A user ID or deny entry, unless it would show a takedown's entity.
pub fn name(world: &World, name: impl AsRef<str>) -> Line {
    if world.hides(name.as_ref()) { hidden() } else { Line::code(name) }
}

/// A rule's entity and reason.
pub fn rule(world: &World, rule: &Rule) -> Line {
    match () {
        () if rule.takedown => say!("a {} {}", rule.entity.kind().name(), hidden()),
        () if rule.reason.is_empty() || world.conceals(&rule.entity) => entity(world, &rule.entity),
        () => say!("{} ({})", entity(world, &rule.entity), rule.reason),
    }
}

#[cfg(test)]
mod tests;
