//! What a server admin can do to accounts, rooms and files. Only a moderator's order makes one.

use ruma::{OwnedRoomId, OwnedServerName, OwnedUserId, UserId};

use crate::plan::World;

/// A `bool` is whether it is put on or taken off.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Measure {
    Suspend(OwnedUserId, bool),
    Lock(OwnedUserId, bool),
    Deactivate { user: OwnedUserId, erase: bool },
    RedactAll(OwnedUserId),
    QuarantineUser(OwnedUserId),
    Block(OwnedRoomId, bool),
    ShutDown { room: OwnedRoomId, purge: bool },
    QuarantineRoom(OwnedRoomId),
    QuarantineFile(OwnedServerName, String, bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Shielded {
    #[error("That is the bot's own account.")]
    Bot,
    #[error("They are a moderator. Remove them from the management room first.")]
    Moderator,
    #[error("Their account is on another homeserver. `!svalinn ban` keeps them out of your rooms.")]
    Remote,
    #[error(
        "That room is protected, a watched list or the management room. Run `!svalinn rooms remove` or `!svalinn unwatch` first."
    )]
    Room,
    #[error("Only a moderator can order that.")]
    NoOrder,
}

impl Measure {
    pub fn user(&self) -> Option<&UserId> {
        match self {
            Self::Suspend(user, _)
            | Self::Lock(user, _)
            | Self::Deactivate { user, .. }
            | Self::RedactAll(user)
            | Self::QuarantineUser(user) => Some(user),
            _ => None,
        }
    }

    fn room(&self) -> Option<&OwnedRoomId> {
        match self {
            Self::Block(room, _) | Self::ShutDown { room, .. } | Self::QuarantineRoom(room) => {
                Some(room)
            }
            _ => None,
        }
    }

    /// Whether it only takes an earlier one back.
    pub fn is_relief(&self) -> bool {
        matches!(
            self,
            Self::Suspend(_, false)
                | Self::Lock(_, false)
                | Self::Block(_, false)
                | Self::QuarantineFile(.., false)
        )
    }

    /// The user, room or file that it is about.
    pub fn target(&self) -> String {
        match (self, self.user(), self.room()) {
            (Self::QuarantineFile(server, id, _), ..) => format!("mxc://{server}/{id}"),
            (_, Some(user), _) => user.to_string(),
            (.., room) => room.map(ToString::to_string).unwrap_or_default(),
        }
    }

    /// What `history` says of the target.
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Suspend(_, true) => "suspended",
            Self::Suspend(_, false) => "no longer suspended",
            Self::Lock(_, true) => "locked",
            Self::Lock(_, false) => "no longer locked",
            Self::Deactivate { .. } => "deactivated",
            Self::RedactAll(_) => "had their messages redacted",
            Self::Block(_, true) => "blocked",
            Self::Block(_, false) => "no longer blocked",
            Self::ShutDown { .. } => "shut down",
            Self::QuarantineUser(_) | Self::QuarantineRoom(_) => "had files quarantined",
            Self::QuarantineFile(.., true) => "quarantined",
            Self::QuarantineFile(.., false) => "no longer quarantined",
        }
    }
}

/// A measure that has passed the checks. The writer takes no other.
#[derive(Clone, Debug)]
pub struct Order(Measure);

impl Order {
    pub fn new(world: &World, by: &UserId, measure: Measure) -> Result<Self, Shielded> {
        let (user, harms) = (measure.user(), !measure.is_relief());
        match user {
            _ if !world.is_moderator(by) => Err(Shielded::NoOrder),
            Some(user) if user == world.me => Err(Shielded::Bot),
            Some(user) if user.server_name() != world.me.server_name() => Err(Shielded::Remote),
            Some(user) if harms && world.is_moderator(user) => Err(Shielded::Moderator),
            _ if harms && measure.room().is_some_and(|room| world.depends_on(room)) => {
                Err(Shielded::Room)
            }
            _ => Ok(Self(measure)),
        }
    }

    pub fn measure(&self) -> &Measure {
        &self.0
    }
}
