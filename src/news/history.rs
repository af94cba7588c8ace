//! What happened, for the `history` command. Pure.

use ruma::{OwnedRoomId, OwnedUserId};
use serde::{Deserialize, Serialize};

use crate::plan::act::Cause;
use crate::policy::ListId;
use crate::values::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Happening {
    Listed(ListId),
    Unlisted(ListId),
    Acl {
        blocked: usize,
        unblocked: usize,
    },
    Kicked,
    Banned,
    Unbanned,
    /// A new power level, or none for the default.
    Level(Option<i64>),
    Muted {
        reason: String,
        until: Option<Timestamp>,
    },
    Redacted,
    Approved,
    Rejected,
    Exempted,
    Unexempted,
    LockedDown,
    Unlocked,
    /// So many events, invitations or joins were refused.
    Refused(usize),
    /// What the bot did as a server admin, in words.
    Admin(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub at: Timestamp,
    pub what: Happening,
    pub room: Option<OwnedRoomId>,
    /// The entities concerned, or the first few. Never a takedown's.
    pub names: Vec<String>,
    pub by: Option<OwnedUserId>,
    /// Why the bot did it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
}
