//! Acts on members that no rule calls for: by command, gate or protection.

use std::collections::BTreeSet;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde::{Deserialize, Serialize};

use crate::plan::act::{Act, Cause, Change, Deed};
use crate::plan::{Concern, World};
use crate::room::{Ability, BannedBy, Membership, Obstacle, Room, Shortfall};
use crate::values::event::Object;
use crate::values::time::Timestamp;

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

/// A sanction that is asked for. It is weighed when its turn comes, and again before each retry.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Request {
    pub sanction: Sanction,
    pub reason: String,
    pub cause: Cause,
    /// An unban that lifts a person's ban too.
    pub overrules: bool,
}

impl Request {
    pub fn new(sanction: Sanction, reason: &str, cause: Cause) -> Self {
        Self { sanction, reason: reason.to_owned(), cause, overrules: false }
    }

    pub fn changes_levels(&self) -> bool {
        matches!(self.sanction, Sanction::Mute | Sanction::Unmute)
    }

    /// `Ok(false)` if there is nothing to do, or the cause no longer stands.
    pub fn is_due(&self, world: &World, (room, user): &Target) -> Result<bool, Obstacle> {
        match world.rooms.get(room).filter(|room| self.cause.stands(world, room, user)) {
            Some(room) => check(world, room, user, self),
            None => Ok(false),
        }
    }

    /// `levels` are the room's power levels as just read, if it `changes_levels`.
    pub fn act(&self, world: &World, target: &Target, levels: Option<Object>) -> Option<Act> {
        let (id, user) = target;
        let power = &world.rooms.get(id).filter(|_| self.is_due(world, target) == Ok(true))?.power;
        let member = |change| Deed::Member {
            user: user.clone(),
            change,
            reason: self.reason.clone(),
            hides_all: false,
        };
        let silent = power.needed(Ability::Speak).min(power.default_level()) - 1;
        let deed = match self.sanction {
            Sanction::Kick => member(Change::Kick),
            Sanction::Ban => member(Change::Ban),
            Sanction::Unban => member(Change::Unban),
            Sanction::Mute => with_level(levels?, user, Some(silent)),
            Sanction::Unmute => with_level(levels?, user, None),
        };
        Some(Act::new(id, deed, self.cause.clone()))
    }
}

fn with_level(mut content: Object, user: &UserId, level: Option<i64>) -> Deed {
    let mut users = content.object("users");
    match level {
        Some(level) => users.set(user.as_str(), &level),
        None => users.remove(user.as_str()),
    }
    content.set("users", &users);
    Deed::Level { user: user.to_owned(), level, content }
}

/// Makes the config's `manager` an admin of the management room. `levels` are as just read.
pub fn appoint(world: &World, manager: &UserId, levels: Object) -> Option<Act> {
    let room = world.rooms.get(world.management.as_ref()?)?;
    let level = room.power.level(&world.me).min(100);
    let is_below = room.power.level(manager) < level;
    is_below.then(|| Act::new(&room.id, with_level(levels, manager, Some(level)), Cause::Config))
}

/// A moderator's order to give a user a power level.
pub struct Promotion<'a> {
    pub user: &'a UserId,
    pub level: i64,
    pub by: &'a UserId,
}

/// Why a promotion should be confirmed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LevelRisk {
    Irreversible,
    LowersModerator,
    InManagement,
}

impl Promotion<'_> {
    pub fn check(&self, world: &World, room: &Room) -> Result<(), Obstacle> {
        let (me, power) = (&world.me, &room.power);
        match self.user == me || power.level(self.user) == self.level {
            true => power.check(me, Ability::PowerLevels).map_err(Obstacle::Lacks)?,
            false => power.check_on(me, Ability::PowerLevels, self.user)?,
        }
        let lack =
            Shortfall { ability: Ability::PowerLevels, needs: self.level, has: power.level(me) };
        if lack.needs > lack.has { Err(Obstacle::Lacks(lack)) } else { Ok(()) }
    }

    pub fn risk(&self, world: &World, room: &Room) -> Option<LevelRisk> {
        let (power, now) = (&room.power, room.power.level(self.user));
        let moderates = world.is_moderator(self.user)
            || (now > power.default_level() && power.can(self.user, Ability::Kick));
        let risks = [
            (
                self.user == world.me || self.level == power.level(&world.me),
                LevelRisk::Irreversible,
            ),
            (moderates && self.level < now, LevelRisk::LowersModerator),
            (world.management.as_ref() == Some(&room.id), LevelRisk::InManagement),
        ];
        risks.into_iter().find_map(|(applies, risk)| applies.then_some(risk))
    }

    /// `levels` are the room's power levels as just read.
    pub fn act(&self, world: &World, room: &RoomId, levels: Object) -> Option<Act> {
        let deed = with_level(levels, self.user, Some(self.level));
        world.is_moderator(self.by).then(|| Act::new(room, deed, Cause::Order(self.by.to_owned())))
    }
}

/// `Ok(false)` if there is nothing to do. Kicking a banned user would unban them on some servers.
fn check(world: &World, room: &Room, user: &UserId, request: &Request) -> Result<bool, Obstacle> {
    let membership = room.members.get(user).map(|member| member.membership);
    let muted =
        room.power.level(user) < room.power.needed(Ability::Speak).min(room.power.default_level());
    let (needed, ability) = match request.sanction {
        Sanction::Kick => (room.members.is_present(user), Ability::Kick),
        Sanction::Ban => (!matches!(membership, Some(Membership::Banned(_))), Ability::Ban),
        Sanction::Unban => (
            matches!(membership, Some(Membership::Banned(by)) if by != BannedBy::Person || request.overrules),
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
