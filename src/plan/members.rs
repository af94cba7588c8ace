//! Decides about one member, looking at no other.

use std::sync::Arc;

use ruma::UserId;

use super::{Ledger, World};
use crate::host::Host;
use crate::policy::{Kind, Rule};
use crate::room::{Ability, BannedBy, Membership, Obstacle, Room};

/// After this many kicks for their server, a member is banned.
const MAX_KICKS: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// The member's server is denied.
    Kick,
    Ban(Arc<Rule>),
    /// The member keeps coming back from a denied server, so a kick is not enough.
    BanReturner,
    /// The cause of the bot's ban has gone.
    Unban,
    /// The bot lacks the power for this step.
    Cannot(Box<Step>, Obstacle),
    /// A report-only list names the member.
    Report(Arc<Rule>),
}

impl Step {
    pub fn removes(&self) -> bool {
        matches!(self, Self::Kick | Self::Ban(_) | Self::BanReturner)
    }
}

/// What to do about a member right now. The writer asks again just before it acts.
pub fn step(world: &World, room: &Room, user: &UserId) -> Option<Step> {
    judge(world, room, world.ledgers.get(&room.id), user)
}

pub(super) fn judge(
    world: &World,
    room: &Room,
    ledger: Option<&Ledger>,
    user: &UserId,
) -> Option<Step> {
    let member = room.members.get(user).filter(|_| user != world.me)?;
    let attempt = |step: Step, abilities: &[Ability]| {
        let check = |ability: &Ability| room.power.check_on(&world.me, *ability, user);
        match abilities.iter().try_for_each(check) {
            Ok(()) => step,
            Err(obstacle) => Step::Cannot(Box::new(step), obstacle),
        }
    };
    if let Membership::Banned(by) = member.membership {
        let lift = match by {
            BannedBy::Rule => !still_banned(world, room, Kind::User, user.as_str()),
            BannedBy::Returning => {
                let host = Host::of(user);
                room.current_acl().is_none_or(|acl| acl.allows(&host))
                    && !still_banned(world, room, Kind::Server, host.as_str())
            }
            BannedBy::Bot | BannedBy::Person => false,
        };
        return lift.then(|| attempt(Step::Unban, &[Ability::Ban, Ability::Kick]));
    }
    let ban = world.banning(Kind::User, user.as_str(), &room.id);
    let ban = ban.map(|rule| attempt(Step::Ban(rule.clone()), &[Ability::Ban]));
    let denied =
        ledger.is_some_and(|l| !l.clearing.is_empty() && l.clearing.contains(&Host::of(user)));
    let kicks = denied && world.kicks_in(&room.id);
    let kick = kicks.then(|| {
        let kicked = world.kicks.get(&(room.id.clone(), user.to_owned())).unwrap_or(&0);
        if *kicked >= MAX_KICKS && room.power.can(&world.me, Ability::Ban) {
            attempt(Step::BanReturner, &[Ability::Ban])
        } else {
            attempt(Step::Kick, &[Ability::Kick])
        }
    });
    match (ban, kick) {
        // Without the power to ban, a kick still gets the member out.
        (Some(Step::Cannot(..)), Some(Step::Kick)) => Some(Step::Kick),
        (ban, kick) => ban.or(kick).or_else(|| reported(world, room, user)),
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
