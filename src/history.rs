//! What happened, for the `history` command. Pure.

use ruma::{OwnedRoomId, OwnedUserId};
use serde::{Deserialize, Serialize};

use crate::policy::ListId;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Happening {
    Listed(ListId),
    Unlisted(ListId),
    Acl { blocked: usize, unblocked: usize },
    Kicked,
    Banned,
    Unbanned,
    Approved,
    Rejected,
    Exempted,
    Unexempted,
    LockedDown,
    Unlocked,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub at: Timestamp,
    pub what: Happening,
    pub room: Option<OwnedRoomId>,
    /// The entities concerned, or the first few. Never a takedown's.
    pub names: Vec<String>,
    pub by: Option<OwnedUserId>,
}
