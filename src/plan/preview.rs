//! What would happen: the planner, run on a world with one thing changed and then changed back.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedRoomId, OwnedUserId, RoomId};

use super::{Draft, Focus, Plan, Standing, Step, World, gate, plan};
use crate::acl::Diff;
use crate::host::Host;
use crate::policy::file::Entries;
use crate::policy::{Entity, List, ListId, TooMany};
use crate::room::{Ability, Room};
use crate::settings::{ListSettings, Subject};
use crate::time::Timestamp;

/// What a plan does to one room.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effect {
    pub acl: Diff,
    pub kicked: Vec<OwnedUserId>,
    pub banned: Vec<OwnedUserId>,
    pub unbanned: Vec<OwnedUserId>,
    /// Those whom the bot lacks the power to act on.
    pub stuck: Vec<OwnedUserId>,
    pub left_out: usize,
    /// The room is restricted, and this removes the last server that can vouch for a join.
    pub loses_voucher: bool,
}

impl Effect {
    pub fn of(world: &World, room: &Room, plan: &Plan) -> Self {
        let mut effect = Self::default();
        for (user, step) in &plan.members {
            match step {
                Step::Kick => effect.kicked.push(user.clone()),
                Step::Ban(_) | Step::BanReturner => effect.banned.push(user.clone()),
                Step::Unban => effect.unbanned.push(user.clone()),
                Step::Cannot(..) => effect.stuck.push(user.clone()),
                Step::Report(_) => {}
            }
        }
        let write = plan.servers.as_ref().and_then(|servers| servers.write.as_ref());
        if let Some(write) = write {
            effect.acl = Diff::between(room.current_acl().map(|acl| &**acl), Some(&write.acl));
            effect.left_out = write.left_out;
        }
        let stays = |user: &OwnedUserId| {
            effect.removed().all(|gone| gone != user)
                && write.is_none_or(|write| write.acl.allows(&Host::of(user)))
        };
        effect.loses_voucher = room.join_rule.allowed_rooms().is_some()
            && gate::vouchers(world, room).next().is_some()
            && !gate::vouchers(world, room).any(stays);
        effect
    }

    /// Takes in a later look at the same room.
    pub fn absorb(&mut self, later: Self) {
        if !later.acl.is_empty() {
            (self.acl, self.left_out) = (later.acl, later.left_out);
        }
        self.kicked.extend(later.kicked);
        self.banned.extend(later.banned);
        self.unbanned.extend(later.unbanned);
        self.stuck.extend(later.stuck);
    }

    pub fn removed(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.kicked.iter().chain(&self.banned)
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// A rule that the guards stop, with its head count.
#[derive(Clone, Debug)]
pub struct Stopped {
    pub entity: Entity,
    pub secret: bool,
    pub standing: Standing,
    pub members: usize,
    pub established: usize,
}

impl Stopped {
    pub fn of(world: &World, entity: &Entity, now: Timestamp) -> Self {
        let (members, established) = world.head_count(entity, now);
        let (secret, standing) = (world.is_secret(entity), world.standing(entity));
        Self { entity: entity.clone(), secret, standing, members, established }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Preview {
    /// Only the rooms where something happens.
    pub rooms: BTreeMap<OwnedRoomId, Effect>,
    /// The first few, since each head count is a scan.
    pub stopped: Vec<Stopped>,
    pub stopped_count: usize,
    /// Rooms where the bot may not write the ACL.
    pub powerless: Vec<OwnedRoomId>,
    /// The names in the effects that belong to takedowns.
    pub secrets: BTreeSet<String>,
}

impl Preview {
    const MAX_STOPPED: usize = 10;

    /// The effects of the world as it is, within `focus`.
    pub fn of<'a>(world: &World, rooms: impl Iterator<Item = &'a Room>, focus: &Focus) -> Self {
        let mut preview = Self::default();
        for room in rooms {
            preview.add(world, room, &plan(world, room, focus), focus);
        }
        preview
    }

    /// Takes in the effects of one room's plan.
    pub fn add(&mut self, world: &World, room: &Room, plan: &Plan, focus: &Focus) {
        let effect = Effect::of(world, room, plan);
        if focus.servers && world.manages_acl(&room.id) && !room.power.can(&world.me, Ability::Acl)
        {
            self.powerless.push(room.id.clone());
        }
        let users = effect.removed().chain(&effect.stuck).chain(&effect.unbanned);
        let entries = effect.acl.blocked.iter().chain(&effect.acl.unblocked);
        let names = users.map(|user| user.as_str()).chain(entries.map(|entry| &**entry));
        self.secrets.extend(names.filter(|name| world.hides(name)).map(str::to_owned));
        if !effect.is_empty() {
            self.rooms.insert(room.id.clone(), effect);
        }
    }

    pub fn note_stopped(&mut self, world: &World, entities: &[Entity], now: Timestamp) {
        let stopped: BTreeSet<_> =
            entities.iter().filter(|e| !world.standing(e).applies()).collect();
        self.stopped_count = stopped.len();
        self.stopped = stopped
            .into_iter()
            .take(Self::MAX_STOPPED)
            .map(|e| Stopped::of(world, e, now))
            .collect();
    }

    pub fn removed(&self) -> BTreeSet<&OwnedUserId> {
        self.rooms.values().flat_map(Effect::removed).collect()
    }
}

/// What more rules would do, in a list of this scope. With `approve`, held rules are
/// shown as they would act once approved.
pub fn rules(
    world: &mut World,
    scope: ListSettings,
    entries: Entries,
    approve: bool,
    now: Timestamp,
) -> Result<Preview, TooMany> {
    let id = ListId::file("\0preview");
    let entries = entries.into_iter().map(|(slot, entry)| (slot, entry.moved_to(&id))).collect();
    let holds = world.holds.clone();
    let decisions = world.settings.decisions.clone();
    world.settings.lists.insert(id.clone(), scope);
    world.policy.add_list(id.clone(), List::default());
    let result = world.policy.replace(&id, entries, now).map(|changes| {
        let entities: Vec<Entity> =
            changes.iter().map(|change| change.rule.entity.clone()).collect();
        world.review_rules(&entities, now);
        let mut stopped = Preview::default();
        stopped.note_stopped(world, &entities, now);
        if approve {
            world
                .holds
                .retain(|entity, hold| *hold == super::Hold::Refused || !entities.contains(entity));
            world.settings.decisions.retain(
                |subject, _| !matches!(subject, Subject::Rule(entity) if entities.contains(entity)),
            );
            world.forget_cache();
        }
        let effects = Preview::of(world, world.protected_rooms(), &Focus::on(&entities));
        Preview { stopped: stopped.stopped, stopped_count: stopped.stopped_count, ..effects }
    });
    world.policy.remove_list(&id);
    world.settings.lists.remove(&id);
    (world.holds, world.settings.decisions) = (holds, decisions);
    world.forget_cache();
    result
}

/// What a room's ACL would become if it were built on `draft`.
pub fn draft(world: &mut World, room: &RoomId, draft: Draft) -> Preview {
    let earlier = world.drafts.insert(room.to_owned(), draft);
    let preview = Preview::of(world, world.protected_room(room).into_iter(), &Focus::servers());
    match earlier {
        Some(earlier) => world.drafts.insert(room.to_owned(), earlier),
        None => world.drafts.remove(room),
    };
    preview
}
