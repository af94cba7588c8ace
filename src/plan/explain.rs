//! Why a server or user is blocked, or why not.

use std::collections::BTreeMap;
use std::sync::Arc;

use ruma::{OwnedRoomId, RoomId, UserId};

use super::{Standing, World, blocklist};
use crate::acl::Verdict;
use crate::policy::{Entity, Kind, Rule};
use crate::room::{Membership, Room};
use crate::values::host::Host;

/// What becomes of a rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Guarded(Standing),
    Exempt(Entity),
    ReportOnly,
    OutOfScope,
    /// It is past its list's budget, and held or rejected.
    OverBudget,
    /// It applies, but each server enters the ACL only once it is seen.
    OnSight,
}

/// How a room treats a server or user now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Treatment {
    /// `None` if the room has no ACL.
    pub verdict: Option<Verdict>,
    /// The deny entry is the bot's, not the room's own.
    pub by_bot: bool,
    pub membership: Option<Membership>,
    /// A rule bans the server, though the ACL lets it in.
    pub pending: bool,
}

#[derive(Debug)]
pub struct Explanation {
    pub rules: Vec<(Arc<Rule>, Outcome)>,
    /// Rooms that treat it alike, together.
    pub rooms: Vec<(Treatment, Vec<OwnedRoomId>)>,
}

/// What becomes of `rule` for `name`, in one room or in general.
pub fn outcome(world: &World, rule: &Rule, name: &str, room: Option<&RoomId>) -> Outcome {
    let (kind, list) = (rule.entity.kind(), world.settings.list(&rule.list));
    let standing = world.standing(&rule.entity);
    let reaches = match room {
        Some(room) => list.reaches(kind, room),
        None => list.only.is_none_or(|only| only == kind),
    };
    if !reaches {
        Outcome::OutOfScope
    } else if list.report_only {
        Outcome::ReportOnly
    } else if let Some(exemption) = world.exemption(kind, name) {
        Outcome::Exempt(exemption.clone())
    } else if standing.applies()
        && world.is_foreign(rule)
        && world.budgets.spares_name(&rule.list, name)
    {
        Outcome::OverBudget
    } else if standing.applies() && kind == Kind::Server && is_on_sight(world, &rule.entity) {
        Outcome::OnSight
    } else {
        Outcome::Guarded(standing)
    }
}

pub fn is_on_sight(world: &World, entity: &Entity) -> bool {
    entity.is_hashed() || (entity.is_glob() && blocklist::carved(world).contains(entity))
}

pub fn treatment(world: &World, room: &Room, host: &Host, user: Option<&UserId>) -> Treatment {
    let verdict = room.current_acl().map(|acl| acl.verdict(host));
    let owned = |entry: &str| {
        world.ledgers.get(&room.id).is_some_and(|ledger| ledger.owned.contains(entry))
    };
    Treatment {
        by_bot: matches!(&verdict, Some(Verdict::Denied(entry)) if owned(entry)),
        membership: user.and_then(|user| room.members.get(user)).map(|member| member.membership),
        pending: matches!(verdict, None | Some(Verdict::Allowed(_)))
            && world.banning(Kind::Server, host.as_str(), &room.id).is_some(),
        verdict,
    }
}

/// The protected rooms whose own ACL shuts out a server, whatever the lists say.
pub fn shut_out_by_room<'a>(world: &'a World, host: &'a Host) -> impl Iterator<Item = &'a Room> {
    world.protected_rooms().filter(move |room| {
        let how = treatment(world, room, host, None);
        !how.by_bot && !matches!(how.verdict, None | Some(Verdict::Allowed(_)))
    })
}

pub fn explain(
    world: &World,
    host: &Host,
    user: Option<&UserId>,
    only: Option<&RoomId>,
) -> Explanation {
    let names = user
        .map(|user| (Kind::User, user.as_str()))
        .into_iter()
        .chain([(Kind::Server, host.as_str())]);
    let rules = names.flat_map(|(kind, name)| {
        world
            .policy
            .matching(kind, name)
            .map(move |rule| (rule.clone(), outcome(world, rule, name, only)))
    });
    let mut rooms: BTreeMap<String, (Treatment, Vec<OwnedRoomId>)> = BTreeMap::new();
    for room in world.protected_rooms().filter(|room| only.is_none_or(|only| room.id == only)) {
        let treatment = treatment(world, room, host, user);
        rooms
            .entry(format!("{treatment:?}"))
            .or_insert((treatment, Vec::new()))
            .1
            .push(room.id.clone());
    }
    Explanation { rules: rules.collect(), rooms: rooms.into_values().collect() }
}
