//! Why the engine ends.

use crate::matrix::Error;
use crate::settings::shards::Unreadable;

#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error(
        "cannot join the management room {0}: {1}; check management_room, and invite {2} to it"
    )]
    Management(String, Error, ruma::OwnedUserId),
    #[error("cannot make a management room for {0}: {1}; check manager, or set management_room")]
    Manager(ruma::OwnedUserId, Error),
    #[error("the management room was upgraded")]
    Moved,
    #[error(transparent)]
    Settings(#[from] Unreadable),
    /// Worth logging in again for.
    #[error(transparent)]
    Homeserver(#[from] Error),
}
