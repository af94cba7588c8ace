//! Decides about one member, looking at no other.

use std::sync::Arc;

use ruma::UserId;

use super::act::{Act, Cause, Change, Deed};
use super::redaction::{Reach, Sweep};
use super::{Ledger, World, ruling};
use crate::policy::{Kind, Rule};
use crate::room::{Ability, BannedBy, Membership, Obstacle, RETURN_BAN_MARK, RULE_BAN_MARK, Room};
use crate::values::host::Host;

/// After this many kicks for their server, a member is banned.
const MAX_KICKS: u8 = 2;
/// Neutral, and quotes no rule: the member may have done nothing wrong.
const KICK_REASON: &str = "This room no longer admits your homeserver";
const UNBAN_REASON: &str = "The cause of the ban has gone";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// A kick, ban or unban, and the redaction that follows it.
    Do(Act, Option<Sweep>),
    /// The bot lacks the power for it.
    Cannot(Change, Obstacle),
    /// A report-only list names the member.
    Report(Arc<Rule>),
    /// A foreign list has no pass for the member.
    Wait,
}

impl Step {
    /// The change that is to be made.
    pub fn change(&self) -> Option<Change> {
        match self {
            Self::Do(act, _) => act.change(),
            _ => None,
        }
    }

    pub fn removes(&self) -> bool {
        matches!(self.change(), Some(Change::Kick | Change::Ban))
    }
}

/// Whether one of the bot's own changes of membership, by its reason, came from a plan.
pub fn is_planned(reason: &str) -> bool {
    [KICK_REASON, UNBAN_REASON, RETURN_BAN_MARK].contains(&reason)
        || reason.starts_with(RULE_BAN_MARK)
}

/// What to do about a member right now. The writer asks again just before it acts.
pub fn step(world: &World, room: &Room, user: &UserId) -> Option<Step> {
    judge(world, room, world.ledgers.get(&room.id), user).0
}

/// The step, and whether a list wants more that its budget has not been asked for.
pub(super) fn judge(
    world: &World,
    room: &Room,
    ledger: Option<&Ledger>,
    user: &UserId,
) -> (Option<Step>, bool) {
    let Some(member) = room.members.get(user).filter(|_| user != world.me) else {
        return (None, false);
    };
    let attempt = |change: Change, reason: &str, cause: Cause, sweep: Option<Sweep>| {
        let abilities: &[Ability] = match change {
            Change::Kick => &[Ability::Kick],
            Change::Ban => &[Ability::Ban],
            Change::Unban => &[Ability::Ban, Ability::Kick],
        };
        let hides_all =
            change == Change::Ban && sweep.as_ref().is_some_and(|it| it.reach == Reach::All);
        let deed =
            Deed::Member { user: user.to_owned(), change, reason: reason.to_owned(), hides_all };
        match abilities.iter().try_for_each(|it| room.power.check_on(&world.me, *it, user)) {
            Ok(()) => Step::Do(Act::new(&room.id, deed, cause), sweep),
            Err(obstacle) => Step::Cannot(change, obstacle),
        }
    };
    if let Membership::Banned(by) = member.membership {
        let unban = || attempt(Change::Unban, UNBAN_REASON, Cause::Ended, None);
        return (has_ended(world, room, user, by).then(unban), false);
    }
    let is_clearing =
        ledger.is_some_and(|l| !l.clearing.is_empty() && l.clearing.contains(&Host::of(user)));
    let rules = world.applying(Kind::User, user.as_str(), &room.id);
    if rules.is_empty() && !is_clearing {
        return (reported(world, room, user), false);
    }
    let host = Host::of(user);
    let rules = [rules, ruling::against_server(world, room, &host)].concat();
    let ruling = ruling::among(world, room, user, rules);
    let sweep = || Sweep::of_ruling(world, room, user, &ruling);
    let ban = ruling.ban.map(|rule| {
        let reason = match rule.takedown || rule.reason.is_empty() {
            true => RULE_BAN_MARK.to_owned(),
            false => format!("{RULE_BAN_MARK}: {}", rule.reason),
        };
        attempt(Change::Ban, &reason, Cause::rule(rule), sweep())
    });
    let draft = world.drafts.get(&room.id).map(|draft| &draft.acl);
    let is_denied = || draft.or(room.current_acl()).is_some_and(|acl| !acl.allows(&host));
    let cause =
        ruling.server.map(|rule| Cause::rule(rule)).or_else(|| is_denied().then_some(Cause::Acl));
    let kick = cause.filter(|_| is_clearing && world.kicks_in(&room.id)).map(|cause| {
        let kicked = world.kicks.get(&(room.id.clone(), user.to_owned())).unwrap_or(&0);
        if *kicked >= MAX_KICKS && room.power.can(&world.me, Ability::Ban) {
            attempt(Change::Ban, RETURN_BAN_MARK, cause, sweep())
        } else {
            attempt(Change::Kick, KICK_REASON, cause, sweep())
        }
    });
    let step = match (ban, kick) {
        // Without the power to ban, a kick still gets the member out.
        (Some(Step::Cannot(..)), Some(kick @ Step::Do(..))) => Some(kick),
        (ban, kick) => ban.or(kick),
    };
    let waits = (!ruling.wishes.is_empty()).then_some(Step::Wait);
    (step.or(waits).or_else(|| reported(world, room, user)), ruling.is_uncharged(world, user))
}

/// Whether the cause of one of the bot's bans has gone.
fn has_ended(world: &World, room: &Room, user: &UserId, by: BannedBy) -> bool {
    match by {
        BannedBy::Rule => !still_banned(world, room, Kind::User, user.as_str()),
        BannedBy::Returning => {
            let host = Host::of(user);
            room.current_acl().is_none_or(|acl| acl.allows(&host))
                && !still_banned(world, room, Kind::Server, host.as_str())
        }
        BannedBy::Bot | BannedBy::Person => false,
    }
}

/// A hold lifts nothing, and neither does a list that could not be read.
fn still_banned(world: &World, room: &Room, kind: Kind, name: &str) -> bool {
    world
        .rules_for(kind, name, &room.id)
        .iter()
        .any(|rule| world.standing(&rule.entity).keeps_bans())
        || (world.is_blind(kind, &room.id) && world.exemption(kind, name).is_none())
}

fn reported(world: &World, room: &Room, user: &UserId) -> Option<Step> {
    if !world.settings.lists.values().any(|list| list.report_only) {
        return None;
    }
    let host = Host::of(user);
    let names = [(Kind::User, user.as_str()), (Kind::Server, host.as_str())];
    let rules = names
        .into_iter()
        .filter(|(kind, name)| world.exemption(*kind, name).is_none())
        .flat_map(|(kind, name)| world.policy.matching(kind, name))
        .filter(|rule| {
            let list = world.settings.list(&rule.list);
            list.report_only && list.reaches(rule.entity.kind(), &room.id)
        });
    rules.min_by_key(|rule| (&rule.entity, &rule.list)).cloned().map(Step::Report)
}
