//! A compact index of who is in a room, by server.

use std::collections::{BTreeSet, HashMap, VecDeque};

use either::Either;
use ruma::{OwnedUserId, UserId};

use crate::acl::Pool;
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

/// One server's members. Most servers have one or two in a room, and a map each would cost more
/// than the members do.
#[derive(Clone, Debug)]
enum OnServer {
    Few(Vec<(OwnedUserId, Member)>),
    #[allow(clippy::box_collection, reason = "it keeps the common variant small")]
    Many(Box<HashMap<OwnedUserId, Member>>),
}

impl OnServer {
    const FEW: usize = 16;

    fn iter(&self) -> impl Iterator<Item = (&OwnedUserId, &Member)> {
        match self {
            Self::Few(few) => Either::Left(few.iter().map(|(user, member)| (user, member))),
            Self::Many(many) => Either::Right(many.iter()),
        }
    }

    fn find(&self, user: &UserId) -> Option<(&OwnedUserId, &Member)> {
        match self {
            Self::Few(_) => self.iter().find(|(other, _)| *other == user),
            Self::Many(many) => many.get_key_value(user),
        }
    }

    fn get_mut(&mut self, user: &UserId) -> Option<&mut Member> {
        match self {
            Self::Few(few) => {
                few.iter_mut().find(|(other, _)| other == user).map(|(_, member)| member)
            }
            Self::Many(many) => many.get_mut(user),
        }
    }

    fn remove(&mut self, user: &UserId) -> Option<Member> {
        match self {
            Self::Few(few) => {
                Some(few.swap_remove(few.iter().position(|(other, _)| other == user)?).1)
            }
            Self::Many(many) => {
                // Give back what a wave of joins took.
                if many.len() < many.capacity() / 4 {
                    many.shrink_to_fit();
                }
                many.remove(user)
            }
        }
    }

    /// For a user who is not in it.
    fn add(&mut self, user: OwnedUserId, member: Member) {
        match self {
            Self::Few(few) if few.len() < Self::FEW => {
                few.reserve_exact(1);
                few.push((user, member));
            }
            Self::Few(few) => {
                *self = Self::Many(Box::new(few.drain(..).chain([(user, member)]).collect()))
            }
            Self::Many(many) => many.extend([(user, member)]),
        }
    }
}

/// Users who left are not kept, but their servers are.
#[derive(Clone, Debug, Default)]
pub struct Members {
    servers: HashMap<Host, OnServer>,
    /// The few IDs with capital letters, which a rule matches in any case.
    mixed_case: BTreeSet<OwnedUserId>,
    /// The last few to leave, whose messages may still need redacting.
    left: VecDeque<OwnedUserId>,
}

impl Members {
    pub fn get(&self, user: &UserId) -> Option<&Member> {
        self.servers.get(&*Host::name_of(user))?.find(user).map(|(_, member)| member)
    }

    pub fn get_mut(&mut self, user: &UserId) -> Option<&mut Member> {
        self.servers.get_mut(&*Host::name_of(user))?.get_mut(user)
    }

    pub fn is_present(&self, user: &UserId) -> bool {
        self.get(user).is_some_and(Member::is_present)
    }

    pub fn is_joined(&self, user: &UserId) -> bool {
        self.get(user).is_some_and(Member::is_joined)
    }

    /// The members whose ID is `user` in any letter case. `user` must be in lower case.
    pub fn any_case<'a>(&'a self, user: &UserId) -> Vec<&'a OwnedUserId> {
        let exact = self.servers.get(&*Host::name_of(user)).and_then(|on| on.find(user));
        let others = self
            .mixed_case
            .iter()
            .filter(|other| other.as_str().eq_ignore_ascii_case(user.as_str()));
        others.chain(exact.map(|(user, _)| user)).collect()
    }

    pub fn set(&mut self, user: OwnedUserId, member: Option<Member>, pool: &mut Pool) {
        if member.is_none() {
            self.mixed_case.remove(&user);
        } else if user.as_str().bytes().any(|byte| byte.is_ascii_uppercase()) {
            self.mixed_case.insert(user.clone());
        }
        let host = Host::shared(&user, |name| pool.share(name));
        let server = self.servers.entry(host).or_insert(OnServer::Few(Vec::new()));
        let before = server.remove(&user);
        match member {
            Some(member) => server.add(user, member),
            None if before.is_some_and(|member| member.is_joined()) => {
                self.left.truncate(MAX_LEFT - 1);
                self.left.push_front(user);
            }
            None => {}
        }
    }

    pub fn recently_left(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.left.iter()
    }

    /// Takes over what the bot saw for itself, which a new reading of the state cannot tell.
    pub fn remember(&mut self, earlier: &Self) {
        self.left = earlier.left.clone();
        for (user, known) in earlier.iter() {
            if let Some(member) =
                self.get_mut(user).filter(|member| member.membership == known.membership)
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
        self.servers.get(host).into_iter().flat_map(OnServer::iter)
    }

    pub fn present_on(&self, host: &Host) -> impl Iterator<Item = &OwnedUserId> + use<'_> {
        self.on(host).filter(|(_, member)| member.is_present()).map(|(user, _)| user)
    }

    /// The servers with a member now.
    pub fn present_hosts(&self) -> impl Iterator<Item = &Host> {
        self.servers
            .iter()
            .filter(|(_, on)| on.iter().any(|(_, member)| member.is_present()))
            .map(|(host, _)| host)
    }

    /// Bans included.
    pub fn iter(&self) -> impl Iterator<Item = (&OwnedUserId, &Member)> {
        self.servers.values().flat_map(OnServer::iter)
    }

    pub fn joined(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.iter().filter(|(_, member)| member.is_joined()).map(|(user, _)| user)
    }
}
