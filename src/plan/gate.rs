//! Restricted rooms: who can vouch for a join, and who no longer belongs.

use std::collections::BTreeSet;

use ruma::{OwnedRoomId, OwnedUserId, UserId};

use super::World;
use crate::room::{Ability, Room};
use crate::values::host::Host;
use crate::values::time::Timestamp;

/// The members through whom a server can vouch for a restricted join: they may invite, and their
/// server is in an allowed room. A room that cannot be read gets the benefit of the doubt.
pub fn vouchers<'a>(world: &'a World, room: &'a Room) -> impl Iterator<Item = &'a OwnedUserId> {
    let allowed = room.join_rule.allowed_rooms().unwrap_or_default();
    room.members.joined().filter(move |user| {
        let host = Host::of(user);
        let is_in = |id| {
            world.rooms.get(id).is_none_or(|r| r.members.on(&host).any(|(_, m)| m.is_joined()))
        };
        room.power.can(user, Ability::Invite)
            && room.current_acl().is_none_or(|acl| acl.allows(&host))
            && allowed.iter().any(is_in)
    })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The room has no gate, is not restricted, or allows no valid room.
    Idle,
    /// These allowed rooms cannot be read, so nobody is judged.
    Blind(Vec<OwnedRoomId>),
    /// A change to the allowed rooms would remove this many, and waits for approval.
    Held(usize),
    /// The members who are in no allowed room.
    Outsiders(BTreeSet<OwnedUserId>),
}

pub fn read(world: &World, room: &Room) -> Reading {
    let gate = world.settings.room(&room.id).gate.as_ref();
    let allowed = room.join_rule.allowed_rooms().filter(|allowed| !allowed.is_empty());
    let (Some(gate), Some(allowed)) = (gate, allowed) else { return Reading::Idle };
    let unread: Vec<_> =
        allowed.iter().filter(|id| !world.rooms.contains_key(*id)).cloned().collect();
    if !unread.is_empty() {
        return Reading::Blind(unread);
    }
    let outsiders = outsiders(world, room, &allowed, gate.since);
    let narrowed = !gate.allowed.is_subset(&allowed) && outsiders.len() > world.limits.max_removals;
    if narrowed && gate.kick {
        Reading::Held(outsiders.len())
    } else {
        Reading::Outsiders(outsiders)
    }
}

/// Whether the gate has a ground to kick this member now.
pub(super) fn may_kick(world: &World, room: &Room, user: &UserId) -> bool {
    let gate = world.settings.room(&room.id).gate.as_ref().filter(|gate| gate.kick);
    let allowed = room.join_rule.allowed_rooms().filter(|allowed| {
        !allowed.is_empty() && allowed.iter().all(|id| world.rooms.contains_key(id))
    });
    gate.zip(allowed)
        .is_some_and(|(gate, allowed)| is_outsider(world, room, &allowed, gate.since, user))
}

/// Whether someone is known to have joined uninvited from `since` on, and is in no allowed room.
fn is_outsider(
    world: &World,
    room: &Room,
    allowed: &BTreeSet<OwnedRoomId>,
    since: Timestamp,
    user: &UserId,
) -> bool {
    let mut doors = allowed.iter().filter_map(|id| world.rooms.get(id));
    let member = room.members.get(user);
    member.is_some_and(|it| it.is_joined() && !it.was_invited && it.since >= since)
        && !doors.any(|door| door.members.is_joined(user))
        && !world.is_trusted(room, user)
}

pub fn outsiders(
    world: &World,
    room: &Room,
    allowed: &BTreeSet<OwnedRoomId>,
    since: Timestamp,
) -> BTreeSet<OwnedUserId> {
    let members = room.members.joined();
    members.filter(|user| is_outsider(world, room, allowed, since, user)).cloned().collect()
}
