//! What wings hear of. The world shows each change by the time it is announced.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{EventId, OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::incoming::Incoming;
use crate::matrix::Invite;
use crate::news::outcome::Reset;
use crate::plan::Focus;
use crate::plan::act::Change as MemberChange;
use crate::policy::{Change as RuleChange, Entity};
use crate::room::{AclEvent, Member, Room};
use crate::values::event::{Event, Object};
use crate::values::reference::RoomRef;
use crate::values::time::Timestamp;

#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// Every list and room has had its first reading, so head counts are whole.
    Ready,
    /// Somebody else's event, in any room. None comes before `Ready`.
    Event(&'a Incoming),
    /// Anything in a room's state, or whether the bot is in it.
    State(&'a RoomId),
    /// A room's whole state has been read, or that has failed.
    Read(&'a RoomId),
    /// A protected room has taken in a state event, whoever sent it.
    Applied(&'a RoomId, &'a Event),
    /// In a protected room.
    Member(&'a MemberNews<'a>),
    /// A protected room's ACL was `before`. There is no event if an old one merely came back.
    Acl {
        room: &'a RoomId,
        before: Option<&'a AclEvent>,
        event: Option<&'a Event>,
    },
    /// `focus` is where they matter, and `redacting` those that call for redaction. Both are empty
    /// before `Ready`.
    Rules {
        changes: &'a [RuleChange],
        focus: &'a Focus,
        redacting: &'a [Entity],
        /// They were there before the bot first read their list.
        are_old: bool,
    },
    /// State went with no event to say so. With `rewrite`, the lost rules still count.
    Reset {
        room: &'a RoomId,
        lost: &'a Reset,
        before: Option<&'a Room>,
        rewrite: bool,
    },
    /// Sync left out some of what a room had while the bot was away.
    Missed(&'a RoomId),
    Invite(&'a Invite),
    /// With `replans`, any decision may now differ.
    Settings {
        replans: bool,
    },
    Watched(&'a Watched),
    /// A write of the bot's that sync has not brought back yet.
    Wrote(&'a RoomId, &'a Echo),

    /// A moderator let a list's rules act on these users.
    Approved(&'a [OwnedUserId]),
    Unmuted(&'a UserId),
    /// A member has reported this event.
    Reported(&'a RoomId, &'a Event, &'a UserId),
    /// A redaction that a protection asked for has been done, or is no longer called for.
    Redacted {
        is_done: bool,
    },
    /// A command that a moderator gave ahead of time is due. Its answer replies to `message`.
    Order {
        by: &'a UserId,
        message: &'a EventId,
        command: &'a [String],
    },
    /// Events from denied servers.
    Leaked(&'a RoomId, &'a [&'a Event]),
    Upgraded {
        old: &'a RoomId,
        new: &'a RoomId,
    },
    /// Somebody wants to talk to the bot alone.
    DirectChat(&'a RoomRef),

    /// Some work has come to an end, or stopped holding others up.
    Settled,
    /// A moderator wants everything tried again.
    Afresh,
    /// The account is no longer locked or suspended.
    Resumed,
    /// A flush is about to be relied on, so whatever is being kept back must go to the store.
    Checkpoint,
    /// Another hour has passed, so old records can go.
    Tidy(Timestamp),
}

pub struct MemberNews<'a> {
    pub room: &'a RoomId,
    pub event: &'a Event,
    pub user: &'a UserId,
    pub before: Option<Member>,
    pub after: Option<Member>,
}

/// The rooms and lists that the account data names.
pub struct Watched {
    pub protected: BTreeSet<OwnedRoomId>,
    pub lists: BTreeMap<OwnedRoomId, RoomRef>,
    /// There may be more lists than these.
    pub lists_incomplete: bool,
    /// Some list or setting could not even be identified.
    pub incomplete: bool,
}

pub enum Echo {
    /// It counts only if the member is still as they `were`.
    Member { user: OwnedUserId, were: Option<Member>, change: MemberChange, reason: String },
    /// With `has_raced`, another ACL has come in since it was planned.
    Acl { id: OwnedEventId, content: Object, has_raced: bool },
}
