//! Who a room's policy server is, and what the bot has to do about that.

use ruma::{RoomId, UserId};
use serde_json::json;

use crate::plan::World;
use crate::room::Room;
use crate::settings::PolicyServer;
use crate::values::event::Object;
use crate::values::host::Host;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    Nobody,
    Bot,
    /// The bot, under a key that it no longer has.
    Stale,
    /// Another policy server, by its `via`.
    Other(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Put,
    /// Another server has joined, so it can now be checked that the bot is asked.
    Prove,
    TakeOut,
    /// A room's admin has named the bot by hand.
    Adopt,
    /// A person has changed the room's policy server, and has the last word.
    GiveWay,
}

/// The content of `m.room.policy` that names the bot.
pub fn content(me: &UserId, key: &str) -> Object {
    Object::from(&json!({"via": me.server_name(), "public_keys": {"ed25519": key}}))
}

/// `is_own` tells whether the bot wrote the content.
pub fn holder(content: &Object, is_own: bool, me: &UserId, key: Option<&str>) -> Holder {
    let is_key = key.is_some() && content.object("public_keys").text("ed25519").as_deref() == key;
    match content.text("via") {
        None => Holder::Nobody,
        Some(via) if via == me.server_name().as_str() && is_key => Holder::Bot,
        Some(via) if via == me.server_name().as_str() && is_own => Holder::Stale,
        Some(via) => Holder::Other(via),
    }
}

pub fn holder_of(room: &Room, me: &UserId, key: Option<&str>) -> Holder {
    let event = room.policy_server.as_ref();
    event.map_or(Holder::Nobody, |(content, by)| holder(content, by == me, me, key))
}

/// How many other servers have someone in the room.
pub fn other_servers(world: &World, room: &Room) -> usize {
    let has_joined = |host: &&Host| room.members.on(host).any(|(_, it)| it.is_joined());
    room.members.hosts().filter(|host| **host != Host::of(&world.me)).filter(has_joined).count()
}

/// `key` is `None` while the bot is no policy server. `is_posted` if the room may name the bot.
pub fn step(world: &World, id: &RoomId, key: Option<&str>, is_posted: bool) -> Option<Step> {
    let Some(room) = world.protected_room(id) else {
        return (is_posted && !world.protected.contains(id)).then_some(Step::TakeOut);
    };
    let by_person = room.policy_server.as_ref().is_some_and(|(_, by)| *by != world.me);
    let wanted = world.settings.room(id).policy_server.filter(|_| key.is_some());
    match (wanted, holder_of(room, &world.me, key)) {
        (Some(PolicyServer::On), Holder::Bot) => None,
        (Some(_), Holder::Bot) => (other_servers(world, room) > 0).then_some(Step::Prove),
        (Some(_), Holder::Other(_)) => Some(Step::GiveWay),
        (Some(_), _) => Some(if by_person { Step::GiveWay } else { Step::Put }),
        (None, Holder::Bot) if by_person => Some(Step::Adopt),
        (None, Holder::Bot | Holder::Stale) => Some(Step::TakeOut),
        (None, _) => is_posted.then_some(Step::TakeOut),
    }
}
