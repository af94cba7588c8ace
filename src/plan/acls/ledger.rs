//! What the bot remembers about one room's ACL.

use std::collections::BTreeSet;

use ruma::{OwnedUserId, UserId};
use serde::{Deserialize, Serialize};

use crate::acl::{Acl, Entries};
use crate::values::host::Host;
use crate::values::time::{HOUR, Timestamp};

/// How often the bot puts its entries back before it gives way.
pub const ROUNDS: u32 = 3;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// The deny entries that the bot added, or was about to. Stored apart, as rooms share them.
    #[serde(skip)]
    pub owned: Entries,
    /// The bot's account sent the ACL that it found, and not every list has been read since, so
    /// more entries may turn out to be the bot's.
    pub adopting: bool,
    /// Servers whose members are being removed.
    pub clearing: BTreeSet<Host>,
    pub rival: Option<Rival>,
    /// The size limit, if the homeserver has shown it to be lower than usual.
    pub max_bytes: Option<usize>,
    /// The homeserver has refused an ACL with values of the wrong type.
    pub is_strict: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rival {
    pub user: OwnedUserId,
    pub rounds: u32,
    pub last: Timestamp,
}

impl Ledger {
    /// Takes note of an ACL that the bot did not write.
    pub fn note_edit(
        &mut self,
        before: Option<&Acl>,
        after: &Acl,
        by: &UserId,
        me: &UserId,
        now: Timestamp,
    ) {
        let listed = |entry: &str| before.is_some_and(|acl| acl.lists(entry));
        if self.owned.iter().any(|entry| listed(entry) && !after.covers(entry)) {
            let recent =
                self.rival.take().filter(|r| r.rounds > ROUNDS || now.since(r.last) < HOUR);
            let rounds = recent.map_or(1, |rival| rival.rounds.saturating_add(1));
            self.rival = Some(Rival { user: by.to_owned(), rounds, last: now });
        }
        // What a person adds is the room's own, even if the bot once meant to add it. The bot's
        // own account is no proof of that: its write may have landed without an answer.
        if by != me {
            self.adopting = false;
            self.owned = self.owned.filter(|entry| listed(entry) || !after.lists(entry));
        }
    }

    pub fn has_given_way(&self) -> bool {
        self.rival.as_ref().is_some_and(|rival| rival.rounds > ROUNDS)
    }
}
