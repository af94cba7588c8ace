//! Which rules are too dangerous to apply unasked.

use std::collections::BTreeMap;

use ruma::{OwnedUserId, UserId};
use serde::{Deserialize, Serialize};

use super::World;
use crate::policy::{Entity, Kind, Matcher, wide};
use crate::room::Room;
use crate::values::host::Host;
use crate::values::map::{HashMap, HashSet};
use crate::values::time::Timestamp;

/// With this many established names to go by, a glob is wide if it matches `WIDE_AT_LEAST` of them
/// and one in `WIDE_ONE_IN`.
const ENOUGH_NAMES: usize = 20;
const WIDE_AT_LEAST: usize = 5;
const WIDE_ONE_IN: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hold {
    /// It matches the bot or its server. No approval changes that.
    Refused,
    Held(Concern),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    Moderator(OwnedUserId),
    #[serde(rename = "sweeping")]
    Wide,
    /// It would remove too many established members.
    Crowd,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    Applies,
    Refused,
    Held(Concern),
    Rejected,
}

impl Standing {
    pub fn applies(&self) -> bool {
        *self == Self::Applies
    }

    /// A hold lifts nothing, so a held rule keeps its bans as one that applies does.
    pub fn keeps_bans(&self) -> bool {
        self.applies() || self.is_held()
    }

    pub fn is_held(&self) -> bool {
        matches!(self, Self::Held(_))
    }
}

impl World {
    pub fn standing(&self, entity: &Entity) -> Standing {
        match (self.holds.get(entity), self.decided(entity)) {
            (Some(Hold::Refused), _) => Standing::Refused,
            (_, Some(false)) => Standing::Rejected,
            (Some(Hold::Held(concern)), None) => Standing::Held(concern.clone()),
            _ => Standing::Applies,
        }
    }

    /// How many members an entity's rules reach, and how many of them are established.
    pub fn head_count(&self, entity: &Entity, now: Timestamp) -> (usize, usize) {
        let mut people: HashMap<&UserId, bool> = HashMap::default();
        for room in self.protected_rooms().filter(|room| reaches(self, entity, room)) {
            for user in super::matching(room, std::slice::from_ref(entity)) {
                let member = room.members.get(user).filter(|member| member.is_present());
                if let Some(member) = member.filter(|_| !is_exempt(self, entity.kind(), user)) {
                    *people.entry(user).or_default() |= member.is_established(now);
                }
            }
        }
        (people.len(), people.values().filter(|established| **established).count())
    }
}

/// The name by which rules of this kind know a user.
fn name_of(kind: Kind, user: &UserId) -> String {
    if kind == Kind::Server { Host::of(user).to_string() } else { user.to_string() }
}

fn is_exempt(world: &World, kind: Kind, user: &UserId) -> bool {
    world.exemptions.values(kind).next().is_some()
        && world.exemption(kind, &name_of(kind, user)).is_some()
}

fn reaches(world: &World, entity: &Entity, room: &Room) -> bool {
    (entity.kind() != Kind::Server || world.manages_acl(&room.id))
        && world.policy.naming(entity).iter().any(|rule| world.enforces(rule, &room.id))
}

/// The holds among these entities. The gravest cause is the one given.
pub(super) fn examine(
    world: &World,
    entities: &[Entity],
    now: Timestamp,
) -> BTreeMap<Entity, Hold> {
    let enforced = || entities.iter().filter(|entity| world.is_enforced_anywhere(entity));
    let mut open: Matcher<Entity> = enforced().collect();
    let mut holds = BTreeMap::new();
    let mut stop = |open: &mut Matcher<Entity>, stopped: Vec<Entity>, hold: Hold| {
        for entity in stopped {
            if open.get(&entity).is_some() {
                open.remove(&entity);
                holds.insert(entity, hold.clone());
            }
        }
    };
    let against = |open: &Matcher<Entity>, kind: Kind, user: &UserId| -> Vec<Entity> {
        open.matching(kind, &name_of(kind, user)).into_iter().cloned().collect()
    };
    for kind in [Kind::Server, Kind::User] {
        let own = against(&open, kind, &world.me);
        stop(&mut open, own, Hold::Refused);
        for moderator in world.moderators.iter().filter(|user| !is_exempt(world, kind, user)) {
            let theirs = against(&open, kind, moderator);
            stop(&mut open, theirs, Hold::Held(Concern::Moderator(moderator.clone())));
        }
    }
    let is_new = |entity: &&Entity| !world.inherited.contains(entity);
    let wide = wide_among(world, enforced().filter(is_new).filter(|it| it.is_glob()).collect());
    stop(&mut open, wide, Hold::Held(Concern::Wide));
    let (crowds, common) = crowds(world, &open, now);
    stop(&mut open, crowds, Hold::Held(Concern::Crowd));
    stop(&mut open, common.iter().filter(is_new).cloned().collect(), Hold::Held(Concern::Wide));
    holds
}

/// Each glob is tried on the made-up names once, and not at every review.
fn wide_among(world: &World, globs: Vec<&Entity>) -> Vec<Entity> {
    let known = &mut *world.wide.borrow_mut();
    let (tried, new): (Vec<_>, Vec<_>) = globs.into_iter().partition(|it| known.get(it).is_some());
    let mut wide = wide::among(new.iter().copied());
    wide.extend(tried.into_iter().filter(|glob| known.get(glob) == Some(&true)).cloned());
    for glob in new {
        known.insert(glob.clone(), wide.contains(glob));
    }
    wide.into_iter().collect()
}

/// A glob for all users of one server picks nobody by their name, and counts as that server does.
fn picks_by_name(entity: &Entity) -> bool {
    let server = entity.text().strip_prefix("@*:").or(entity.text().strip_prefix("*:"));
    entity.is_glob() && server.is_none_or(crate::policy::glob::is_glob)
}

/// Whether so many established members, or their servers, make a glob of this kind wide.
fn is_noticeable(world: &World, kind: Kind, hits: usize, now: Timestamp) -> bool {
    let mut names = HashSet::default();
    let members = world.protected_rooms().flat_map(|room| room.members.iter());
    for (user, _) in members.filter(|(_, member)| member.is_established(now)) {
        names.insert(if kind == Kind::Server { user.server_name().host() } else { user.as_str() });
        if names.len() > hits * WIDE_ONE_IN {
            return false;
        }
    }
    names.len() >= ENOUGH_NAMES
}

/// The entities that would remove too many established members, and the globs that match a
/// noticeable share of their names, found in one pass.
fn crowds(world: &World, open: &Matcher<Entity>, now: Timestamp) -> (Vec<Entity>, Vec<Entity>) {
    let servers: Vec<(&Host, Vec<&Entity>)> =
        if open.values(Kind::Server).all(|e| e.literal().is_some()) {
            let seen = |entity| Some((world.seen.get(&**Entity::text(entity))?, vec![entity]));
            open.values(Kind::Server).filter_map(seen).collect()
        } else {
            let hosts =
                world.seen.iter().map(|host| (host, open.matching(Kind::Server, host.as_str())));
            hosts.filter(|(_, entities)| !entities.is_empty()).collect()
        };
    let limit = world.limits.max_removals;
    let mut heads: HashMap<&Entity, HashSet<&UserId>> = HashMap::default();
    for room in world.protected_rooms() {
        let mut count = |entity, user| {
            let heads = heads.entry(entity).or_default();
            if heads.len() <= limit
                && reaches(world, entity, room)
                && !is_exempt(world, Entity::kind(entity), user)
            {
                heads.insert(user);
            }
        };
        for (host, entities) in &servers {
            for (user, _) in room.members.on(host).filter(|(_, member)| member.is_established(now))
            {
                entities.iter().for_each(|entity| count(*entity, user));
            }
        }
        if open.has_globs(Kind::User) {
            for (user, _) in room.members.iter().filter(|(_, member)| member.is_established(now)) {
                let globs =
                    open.matching(Kind::User, user.as_str()).into_iter().filter(|e| e.is_glob());
                globs.for_each(|entity| count(entity, user));
            }
        }
    }
    let (crowds, others): (Vec<_>, Vec<_>) = heads.iter().partition(|(_, who)| who.len() > limit);
    let mut verdicts = HashMap::default();
    let is_common = |(entity, heads): &(&&Entity, &HashSet<&UserId>)| {
        let kind = entity.kind();
        let hits = heads.iter().map(|user| name_of(kind, user)).collect::<HashSet<_>>().len();
        picks_by_name(entity)
            && hits >= WIDE_AT_LEAST
            && *verdicts
                .entry((kind, hits))
                .or_insert_with(|| is_noticeable(world, kind, hits, now))
    };
    let entity = |(entity, _): (&&Entity, _)| (*entity).clone();
    (
        crowds.into_iter().map(entity).collect(),
        others.into_iter().filter(is_common).map(entity).collect(),
    )
}
