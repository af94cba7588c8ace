//! What the bot does to a member or a room, and why.
//!
//! The writer takes kicks, bans, redactions, power levels and join rules only as an `Act`. Only the
//! planner can make one, and it checks the cause first.

use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde::{Deserialize, Serialize};

use crate::plan::sanction::Sanction;
use crate::plan::{World, gate, ruling};
use crate::policy::{Entity, ListId, Rule};
use crate::room::Room;
use crate::values::event::Object;
use crate::values::host::Host;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// A rule that applies in the room. A takedown's entity is left out.
    Rule { list: ListId, entity: Option<Entity> },
    /// The room's ACL denies the member's server.
    Acl,
    /// A protection's verdict.
    Protection(String),
    /// The member is in none of a gated room's allowed rooms.
    Gate,
    /// A moderator's command.
    Order(OwnedUserId),
    /// This person's ban in the room, for a reason that calls for redaction.
    Ban(OwnedUserId),
    /// The config names them as `manager`.
    Config,
    /// The room lost a ban in a state reset.
    Reset,
    /// The cause of an earlier act has gone, or its time is up.
    Ended,
    /// Work that an earlier release began, and kept no cause for.
    Unrecorded,
}

impl Cause {
    pub(in crate::plan) fn rule(rule: &Rule) -> Self {
        Self::Rule {
            list: rule.list.clone(),
            entity: (!rule.takedown).then(|| rule.entity.clone()),
        }
    }

    /// Whether it is a ground for acting against this user in this room now.
    pub(in crate::plan) fn stands(&self, world: &World, room: &Room, user: &UserId) -> bool {
        let is_banned = || room.members.get(user).is_some_and(|member| !member.is_present());
        let is_protected = world.protected.contains(&room.id);
        match self {
            Self::Order(by) => world.is_moderator(by),
            _ if !is_protected => false,
            Self::Rule { .. } => ruling::on(world, room, user).redaction.is_some(),
            Self::Acl => room.current_acl().is_some_and(|acl| !acl.allows(&Host::of(user))),
            Self::Protection(_) => !world.is_trusted(room, user),
            Self::Gate => gate::may_kick(world, room, user),
            Self::Ban(_) | Self::Unrecorded => is_banned(),
            Self::Reset => true,
            Self::Ended => {
                let end = world.settings.mutes.get(user).and_then(|rooms| rooms.get(&room.id));
                end.is_some_and(|end| *end <= world.now())
            }
            Self::Config => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Kick,
    Ban,
    Unban,
}

impl Change {
    /// The membership that it leaves the user with.
    pub fn membership(self) -> &'static str {
        if self == Self::Ban { "ban" } else { "leave" }
    }

    pub fn sanction(self) -> Sanction {
        match self {
            Self::Kick => Sanction::Kick,
            Self::Ban => Sanction::Ban,
            Self::Unban => Sanction::Unban,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Deed {
    /// A kick also withdraws an invitation or turns down a knock.
    Member {
        user: OwnedUserId,
        change: Change,
        reason: String,
        /// A ban that asks servers and clients to hide all that the user sent.
        hides_all: bool,
    },
    /// `content` is the room's power levels with this one changed. No level means the default.
    Level {
        user: OwnedUserId,
        level: Option<i64>,
        content: Object,
    },
    JoinRule(Object),
    Redact {
        sender: OwnedUserId,
        event: OwnedEventId,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Act {
    room: OwnedRoomId,
    deed: Deed,
    cause: Cause,
}

impl Act {
    pub(in crate::plan) fn new(room: &RoomId, deed: Deed, cause: Cause) -> Self {
        Self { room: room.to_owned(), deed, cause }
    }

    pub fn room(&self) -> &RoomId {
        &self.room
    }

    pub fn deed(&self) -> &Deed {
        &self.deed
    }

    pub fn cause(&self) -> &Cause {
        &self.cause
    }

    /// The change of membership, if it is one.
    pub fn change(&self) -> Option<Change> {
        match self.deed {
            Deed::Member { change, .. } => Some(change),
            _ => None,
        }
    }
}
