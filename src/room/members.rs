//! A compact index of who is in a room, by server.

use std::collections::BTreeSet;
use std::time::Duration;

use either::Either;
use ruma::{OwnedUserId, UserId};

use crate::acl::Pool;
use crate::values::host::Host;
use crate::values::map::HashMap;
use crate::values::time::{DAY, Timestamp};

/// Standing survives a leave of this long.
const MAX_ABSENCE: Duration = DAY.saturating_mul(31);
const MAX_LEFT: usize = 5000;

/// The first join that the bot knows of. It is kept in seconds, which fit a `Member`'s padding.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct FirstJoin(u32);

impl FirstJoin {
    /// Taken for long ago, which is the answer that spares a member.
    pub const UNKNOWN: Self = Self(0);
    pub const NEVER: Self = Self(u32::MAX);

    pub fn at(time: Timestamp) -> Self {
        Self(u32::try_from(time.0 / 1000).unwrap_or(u32::MAX))
    }

    pub fn time(self) -> Timestamp {
        Timestamp(u64::from(self.0) * 1000)
    }
}

/// How long someone has belonged to a room, whether or not they are in it now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenure {
    pub first_join: FirstJoin,
    /// When they left, or were removed.
    pub ended: Option<Timestamp>,
}

impl Tenure {
    /// Someone who has gone is judged by the standing that they had.
    pub fn is_established(&self, now: Timestamp) -> bool {
        self.ended.unwrap_or(now).since(self.first_join.time()) > DAY
            || self.first_join == FirstJoin::UNKNOWN
    }
}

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
    /// When this membership began, or zero if that is unknown.
    pub since: Timestamp,
    pub first_join: FirstJoin,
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
        self.is_present() && self.tenure().is_established(now)
    }

    fn tenure(&self) -> Tenure {
        Tenure { first_join: self.first_join, ended: (!self.is_present()).then_some(self.since) }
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

/// Users who left are kept for a month, and their servers for good.
#[derive(Clone, Debug, Default)]
pub struct Members {
    servers: HashMap<Host, OnServer>,
    /// The few IDs with capital letters, which a rule matches in any case.
    mixed_case: BTreeSet<OwnedUserId>,
    left: HashMap<OwnedUserId, Tenure>,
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
        server.remove(&user);
        if let Some(member) = member {
            self.left.remove(&user);
            server.add(user, member);
        }
    }

    /// `None` for someone whom the bot knows nothing of.
    pub fn tenure(&self, user: &UserId) -> Option<Tenure> {
        self.get(user).map(Member::tenure).or_else(|| self.left.get(user).copied())
    }

    /// The first join that still counts for someone whose membership changes `now`.
    pub(super) fn carried(&self, user: &UserId, now: Timestamp) -> Option<FirstJoin> {
        let counts = |tenure: &Tenure| tenure.ended.is_none_or(|at| now.since(at) <= MAX_ABSENCE);
        self.tenure(user).filter(counts).map(|tenure| tenure.first_join)
    }

    pub(super) fn note_left(&mut self, user: OwnedUserId, first_join: FirstJoin, at: Timestamp) {
        if first_join == FirstJoin::NEVER {
            return;
        }
        self.left.insert(user, Tenure { first_join, ended: Some(at) });
        if self.left.len() > MAX_LEFT {
            // Newcomers are forgotten first, so that a raid cannot push the regulars out.
            let worth = |tenure: &Tenure| (tenure.is_established(at), tenure.ended);
            let mut all: Vec<_> = self.left.drain().collect();
            all.sort_unstable_by(|a, b| (worth(&b.1), &b.0).cmp(&(worth(&a.1), &a.0)));
            self.left.extend(all.into_iter().take(MAX_LEFT * 4 / 5));
        }
    }

    pub fn forget_long_gone(&mut self, now: Timestamp) {
        self.left.retain(|_, tenure| tenure.ended.is_some_and(|at| now.since(at) <= MAX_ABSENCE));
        self.left.shrink_to_fit();
    }

    pub fn recently_left(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.left.keys()
    }

    /// Puts in a first join that the bot saw for itself, which beats what the state suggests.
    pub fn recall_first_join(&mut self, user: &UserId, first_join: FirstJoin) {
        if let Some(member) = self.get_mut(user) {
            member.first_join = first_join;
        } else if let Some(tenure) = self.left.get_mut(user) {
            tenure.first_join = first_join;
        }
    }

    /// Takes over what the bot saw for itself, which a new reading of the state cannot tell.
    pub fn remember(&mut self, earlier: &Self) {
        for (user, known) in earlier.iter() {
            match self.get_mut(user).filter(|member| member.membership == known.membership) {
                Some(member) => *member = *known,
                None if known.first_join == FirstJoin::NEVER => {}
                None => self.recall_first_join(user, known.first_join),
            }
        }
        for (user, tenure) in &earlier.left {
            if self.get(user).is_some() {
                self.recall_first_join(user, tenure.first_join);
            } else {
                self.left.insert(user.clone(), *tenure);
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
