//! Guards for acting on members without a rule: by command, gate or protection.

use std::collections::BTreeSet;

use ruma::{OwnedRoomId, OwnedUserId, UserId};
use serde::{Deserialize, Serialize};

use super::{Concern, World};
use crate::room::{Ability, BannedBy, Membership, Obstacle, Room};
use crate::time::Timestamp;

/// Mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sanction {
    Unban,
    Unmute,
    Mute,
    Kick,
    Ban,
}

pub type Target = (OwnedRoomId, OwnedUserId);

/// `Ok(false)` if there is nothing to do. Kicking a banned user would unban them on some servers.
pub fn check(
    world: &World,
    room: &Room,
    user: &UserId,
    sanction: Sanction,
) -> Result<bool, Obstacle> {
    let membership = room.members.get(user).map(|member| member.membership);
    let muted =
        room.power.level(user) < room.power.needed(Ability::Speak).min(room.power.default_level());
    let (needed, ability) = match sanction {
        Sanction::Kick => (room.members.is_present(user), Ability::Kick),
        Sanction::Ban => (!matches!(membership, Some(Membership::Banned(_))), Ability::Ban),
        Sanction::Unban => (
            matches!(membership, Some(Membership::Banned(by)) if by != BannedBy::Person),
            Ability::Ban,
        ),
        Sanction::Mute => (room.power.can(user, Ability::Speak), Ability::PowerLevels),
        Sanction::Unmute => (muted, Ability::PowerLevels),
    };
    if !needed || user == world.me {
        return Ok(false);
    }
    room.power.check_on(&world.me, ability, user).map(|()| true)
}

/// Why removing these members should be confirmed first, if it should.
pub fn concern<'a>(
    world: &World,
    targets: impl IntoIterator<Item = &'a Target>,
    now: Timestamp,
) -> Option<Concern> {
    let mut established = BTreeSet::new();
    for (room, user) in targets {
        if world.is_moderator(user) {
            return Some(Concern::Moderator(user.clone()));
        }
        if world
            .rooms
            .get(room)
            .and_then(|room| room.members.get(user))
            .is_some_and(|m| m.is_established(now))
        {
            established.insert(user);
        }
    }
    (established.len() > world.limits.max_removals).then_some(Concern::Crowd)
}
