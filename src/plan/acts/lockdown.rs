//! Whether a room is locked down, and what its join rule goes back to.

use ruma::RoomId;

use crate::plan::World;
use crate::plan::act::{Act, Cause, Deed};
use crate::room::{Ability, JoinRule, Shortfall};
use crate::settings::Lockdown;
use crate::values::event::Object;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the bot has level {}, and changing who can join takes {}", .0.has, .0.needs)]
    Power(Shortfall),
    #[error("the bot never locks down its management room, as that decides who is a moderator")]
    Management,
    #[error("what called for it no longer holds")]
    NoCause,
}

fn act(world: &World, room: &RoomId, content: Object, cause: &Cause) -> Result<Act, Refusal> {
    let stands = match cause {
        Cause::Order(by) => world.is_moderator(by),
        Cause::Protection(_) => world.protected.contains(room),
        other => *other == Cause::Ended,
    };
    if let Some(room) = world.rooms.get(room) {
        room.power.check(&world.me, Ability::JoinRules).map_err(Refusal::Power)?;
    }
    stands.then(|| Act::new(room, Deed::JoinRule(content), cause.clone())).ok_or(Refusal::NoCause)
}

pub fn lock(world: &World, room: &RoomId, cause: &Cause) -> Result<Act, Refusal> {
    match cause {
        _ if world.management.as_deref() == Some(room) => Err(Refusal::Management),
        Cause::Ended => Err(Refusal::NoCause),
        _ => act(world, room, JoinRule::lockdown().0, cause),
    }
}

pub fn unlock(world: &World, room: &RoomId, was: &Lockdown, cause: &Cause) -> Result<Act, Refusal> {
    act(world, room, Object::from(&was.before), cause)
}
