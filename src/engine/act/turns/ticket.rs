//! What a write is, and how soon it is needed.

use std::cell::Cell;
use std::cmp::Reverse;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use crate::values::time::{MINUTE, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An answer to a command.
    Reply,
    /// A message that pings the moderators.
    Alert,
    Lockdown,
    /// Of being a room's policy server.
    StepOut,
    StepIn,
    /// A kick or a ban.
    Removal,
    Unban,
    Rule,
    Level,
    /// Any other message, to the moderators or a member.
    Notice,
    Redaction,
    OldRedaction,
    Acl,
    Reaction,
    /// An edit that says how far something has got.
    Progress,
    Summary,
}

/// Most urgent first: a member who is in a room now goes before a door that nobody is at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A moderator is waiting for it, or whoever is stopping the bot.
    Awaited,
    /// Someone is being hurt right now.
    Critical,
    Pressing,
    Fresh,
    Routine,
    Background,
    /// It changes nothing, so it waits while anything else does.
    Courtesy,
}

impl Purpose {
    pub fn urgency(self) -> Urgency {
        match self {
            Self::Reply | Self::StepOut => Urgency::Awaited,
            Self::Alert | Self::Lockdown => Urgency::Critical,
            Self::Removal | Self::Rule | Self::Level => Urgency::Pressing,
            Self::Redaction | Self::Unban | Self::Notice | Self::StepIn => Urgency::Fresh,
            Self::Acl => Urgency::Routine,
            Self::OldRedaction => Urgency::Background,
            Self::Reaction | Self::Progress | Self::Summary => Urgency::Courtesy,
        }
    }
}

/// Among equally urgent writes, the hottest goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Heat {
    /// When its target spoke in the room, if that was just now.
    pub spoke: Option<Timestamp>,
    pub busyness: u64,
}

/// A place in the queue. It is kept across retries, and can be raised while it waits.
#[derive(Clone, Debug)]
pub struct Ticket {
    pub(super) purpose: Purpose,
    pub(super) rank: Rc<Cell<(Urgency, Reverse<Heat>)>>,
    pub(super) since: Instant,
}

impl Ticket {
    /// As urgent as its kind usually is.
    pub fn new(purpose: Purpose) -> Self {
        Self::ranked(purpose, purpose.urgency(), Heat::default())
    }

    pub fn ranked(purpose: Purpose, urgency: Urgency, heat: Heat) -> Self {
        Self { purpose, rank: Rc::new(Cell::new((urgency, Reverse(heat)))), since: Instant::now() }
    }

    /// At least this urgent.
    pub fn at_least(self, urgency: Urgency) -> Self {
        self.rank.update(|(own, heat)| (own.min(urgency), heat));
        self
    }

    pub fn urgency(&self) -> Urgency {
        self.rank.get().0
    }

    pub(super) fn is_sweep(&self) -> bool {
        self.purpose == Purpose::Acl && self.urgency() == Urgency::Routine
    }

    /// How long it may wait before it gets a share of the turns.
    pub(super) fn patience(&self) -> Duration {
        if self.urgency() == Urgency::Courtesy { 30 * MINUTE } else { MINUTE }
    }
}
