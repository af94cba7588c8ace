//! What the rules come to for one user in one room. Every act for a rule starts here.

use std::sync::Arc;

use ruma::UserId;
use serde::{Deserialize, Serialize};

use super::World;
use crate::policy::{Kind, Rule};
use crate::room::{Ability, Room};
use crate::values::host::Host;

/// How much a rule does to someone, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Force {
    Remove,
    RedactRecent,
    RedactAll,
}

#[derive(Debug, Default)]
pub struct Ruling<'a> {
    /// The strongest user rule that applies.
    pub ban: Option<&'a Arc<Rule>>,
    /// The strongest server rule that applies.
    pub server: Option<&'a Arc<Rule>>,
    pub redaction: Option<(Force, &'a Arc<Rule>)>,
    /// Foreign rules that would do more than those, and need their list's budget for it.
    pub wishes: Vec<(Force, &'a Arc<Rule>)>,
}

impl Ruling<'_> {
    /// Whether one of the wishes has been neither granted nor held yet.
    pub fn is_uncharged(&self, world: &World, user: &UserId) -> bool {
        self.wishes.iter().any(|(_, rule)| !world.budgets.holds(rule, user))
    }
}

pub fn on<'a>(world: &'a World, room: &Room, user: &UserId) -> Ruling<'a> {
    let users = world.applying(Kind::User, user.as_str(), &room.id);
    among(world, room, user, [users, against_server(world, room, &Host::of(user))].concat())
}

/// What a rule does, if nothing holds it back.
pub fn force(world: &World, rule: &Rule) -> Force {
    match world.policy.redacts(rule) {
        false => Force::Remove,
        true if !rule.takedown && world.is_foreign(rule) => Force::RedactRecent,
        true => Force::RedactAll,
    }
}

/// The rules that apply to a server. With the ACL off, none does.
pub fn against_server<'a>(world: &'a World, room: &Room, host: &Host) -> Vec<&'a Arc<Rule>> {
    match world.manages_acl(&room.id) {
        true => world.applying(Kind::Server, host.as_str(), &room.id),
        false => Vec::new(),
    }
}

/// Like `on`, for rules that are known to match the user and to apply in the room.
pub fn among<'a>(
    world: &World,
    room: &Room,
    user: &UserId,
    rules: Vec<&'a Arc<Rule>>,
) -> Ruling<'a> {
    if rules.is_empty() {
        return Ruling::default();
    }
    let (now, me, tenure) = (world.now(), &world.me, room.members.tenure(user));
    let is_established = tenure.is_none_or(|tenure| tenure.is_established(now));
    let gone_for = tenure.and_then(|tenure| tenure.ended).map(|at| now.since(at));
    let is_shut_out = room.current_acl().is_some_and(|acl| !acl.allows(&Host::of(user)));
    let may_ban = room.power.check_on(me, Ability::Ban, user).is_ok();
    let [may_deny, may_redact] = [Ability::Acl, Ability::Redact].map(|it| room.power.can(me, it));
    // A budget is not spent on what cannot happen.
    let is_possible = |force: Force, kind: Kind| match (gone_for, force) {
        (None, _) if world.limits.prevents => true,
        (None, _) if kind == Kind::Server => may_deny,
        (None, _) => may_ban,
        (Some(_), Force::Remove) => false,
        (Some(gone), Force::RedactRecent) => may_redact && gone < world.limits.redact_window,
        (Some(_), Force::RedactAll) => may_redact,
    };

    let (mut granted, mut wishes) = (Vec::new(), Vec::new());
    for rule in rules {
        let (wanted, kind) = (force(world, rule), rule.entity.kind());
        let allowed = if is_established && world.is_foreign(rule) {
            let is_free = (kind == Kind::Server && is_shut_out)
                || (gone_for.is_none() && !is_possible(wanted, kind))
                || world.decided(&rule.entity) == Some(true);
            world.budgets.allowance(&rule.list, user, now).max(is_free.then_some(Force::Remove))
        } else {
            Some(wanted)
        };
        granted.extend(allowed.map(|allowed| (allowed.min(wanted), rule)));
        if allowed < Some(wanted) && is_possible(wanted, kind) {
            wishes.push((wanted, rule));
        }
    }
    // The choice among equals must not depend on the order of rules or lists.
    let rank = |(force, rule): &(Force, &'a Arc<Rule>)| {
        (*force, rule.takedown, std::cmp::Reverse((&rule.entity, &rule.reason, &rule.list)))
    };
    let strongest = |kind: Kind| {
        granted.iter().copied().filter(|(_, rule)| rule.entity.kind() == kind).max_by_key(rank)
    };
    let both = [strongest(Kind::User), strongest(Kind::Server)];
    let feasible = |(force, rule): &(Force, &Arc<Rule>)| is_possible(*force, rule.entity.kind());
    let done = both.into_iter().flatten().filter(feasible).map(|(force, _)| force).max();
    wishes.retain(|(force, _)| Some(*force) > done);
    Ruling {
        ban: both[0].map(|(_, rule)| rule),
        server: both[1].map(|(_, rule)| rule),
        redaction: both.into_iter().flatten().filter(|one| one.0 > Force::Remove).max_by_key(rank),
        wishes,
    }
}
