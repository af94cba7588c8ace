//! A compact index of who is in a room, by server.

use std::collections::{BTreeSet, HashMap, VecDeque};

use ruma::{OwnedUserId, UserId};

use crate::host::Host;
use crate::time::{DAY, Timestamp};

const MAX_LEFT: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    Joined,
    Invited,
    Knocking,
    Banned(BannedBy),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BannedBy {
    /// The bot, for a rule.
    Rule,
    /// The bot, for coming back again and again from a denied server.
    Returning,
    /// The bot's account, for another cause or under another program.
    Bot,
    Person,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub membership: Membership,
    pub since: Timestamp,
    /// Joined after an invitation.
    pub was_invited: bool,
}

impl Member {
    /// Joined, invited or knocking.
    pub fn is_present(&self) -> bool {
        !matches!(self.membership, Membership::Banned(_))
    }

    pub fn is_joined(&self) -> bool {
        self.membership == Membership::Joined
    }

    pub fn is_established(&self, now: Timestamp) -> bool {
        self.is_joined() && now.since(self.since) > DAY
    }
}

/// Users who left are not kept, but their servers are.
#[derive(Clone, Debug, Default)]
pub struct Members {
    servers: HashMap<Host, HashMap<OwnedUserId, Member>>,
    /// The few IDs with capital letters, which a rule matches in any case.
    mixed_case: BTreeSet<OwnedUserId>,
    /// The last few to leave, whose messages may still need redacting.
    left: VecDeque<OwnedUserId>,
}

impl Members {
    pub fn get(&self, user: &UserId) -> Option<&Member> {
        self.servers.get(&Host::of(user))?.get(user)
    }

    pub fn get_mut(&mut self, user: &UserId) -> Option<&mut Member> {
        self.servers.get_mut(&Host::of(user))?.get_mut(user)
    }

    pub fn is_present(&self, user: &UserId) -> bool {
        self.get(user).is_some_and(Member::is_present)
    }

    pub fn is_joined(&self, user: &UserId) -> bool {
        self.get(user).is_some_and(Member::is_joined)
    }

    /// The members whose ID is `user` in any letter case. `user` must be in lower case.
    pub fn any_case<'a>(&'a self, user: &UserId) -> Vec<&'a OwnedUserId> {
        let exact = self.servers.get(&Host::of(user)).and_then(|on| on.get_key_value(user));
        let others = self
            .mixed_case
            .iter()
            .filter(|other| other.as_str().eq_ignore_ascii_case(user.as_str()));
        others.chain(exact.map(|(user, _)| user)).collect()
    }

    pub fn set(&mut self, user: OwnedUserId, member: Option<Member>) {
        if member.is_none() {
            self.mixed_case.remove(&user);
        } else if user.as_str().bytes().any(|byte| byte.is_ascii_uppercase()) {
            self.mixed_case.insert(user.clone());
        }
        let server = self.servers.entry(Host::of(&user)).or_default();
        match member {
            Some(member) => drop(server.insert(user, member)),
            None => {
                if server.remove(&user).is_some_and(|member| member.is_joined()) {
                    self.left.truncate(MAX_LEFT - 1);
                    self.left.push_front(user);
                }
                // Give back what a wave of joins took.
                if server.len() < server.capacity() / 4 {
                    server.shrink_to_fit();
                }
            }
        }
    }

    pub fn recently_left(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.left.iter()
    }

    /// Takes over what the bot saw for itself, which a new reading of the state cannot tell.
    pub fn remember(&mut self, earlier: &Self) {
        self.left = earlier.left.clone();
        for (user, member) in self.servers.values_mut().flatten() {
            if let Some(known) =
                earlier.get(user).filter(|known| known.membership == member.membership)
            {
                *member = *known;
            }
        }
    }

    /// Every server that has or had a member here.
    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.servers.keys()
    }

    /// Bans included.
    pub fn on(&self, host: &Host) -> impl Iterator<Item = (&OwnedUserId, &Member)> + use<'_> {
        self.servers.get(host).into_iter().flatten()
    }

    pub fn present_on(&self, host: &Host) -> impl Iterator<Item = &OwnedUserId> + use<'_> {
        self.on(host).filter(|(_, member)| member.is_present()).map(|(user, _)| user)
    }

    /// The servers with a member now.
    pub fn present_hosts(&self) -> impl Iterator<Item = &Host> {
        self.servers
            .iter()
            .filter(|(_, on)| on.values().any(Member::is_present))
            .map(|(host, _)| host)
    }

    /// Bans included.
    pub fn iter(&self) -> impl Iterator<Item = (&OwnedUserId, &Member)> {
        self.servers.values().flatten()
    }

    pub fn joined(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.iter().filter(|(_, member)| member.is_joined()).map(|(user, _)| user)
    }
}
