//! What would happen: the planner, run on a world with one thing changed and then changed back.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedRoomId, OwnedUserId, RoomId};

use super::act::Change;
use super::budget::Wishes;
use super::redaction::{self, Reach, Sweep};
use super::{Draft, Focus, Plan, Standing, Step, World, gate, plan};
use crate::acl::Diff;
use crate::policy::file::Entries;
use crate::policy::{Entity, List, ListId, Rule, TooMany};
use crate::room::{Ability, Room};
use crate::settings::{ListSettings, Subject};
use crate::values::digest::Digest;
use crate::values::host::Host;
use crate::values::time::Timestamp;

/// What a plan does to one room.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effect {
    pub acl: Diff,
    pub kicked: Vec<OwnedUserId>,
    pub banned: Vec<OwnedUserId>,
    pub unbanned: Vec<OwnedUserId>,
    /// Whose messages are redacted, and how far back.
    pub redacted: BTreeMap<OwnedUserId, Reach>,
    /// Whose invitations are withdrawn, as their senders' messages go.
    pub uninvited: BTreeSet<OwnedUserId>,
    /// Those whom a list's budget holds back.
    pub waiting: Vec<OwnedUserId>,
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
                Step::Do(act, sweep) => {
                    let users = match act.change() {
                        Some(Change::Kick) => &mut effect.kicked,
                        Some(Change::Ban) => &mut effect.banned,
                        _ => &mut effect.unbanned,
                    };
                    users.push(user.clone());
                    sweep.iter().for_each(|sweep| effect.add_sweep(world, sweep));
                }
                Step::Wait => effect.waiting.push(user.clone()),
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

    fn add_sweep(&mut self, world: &World, sweep: &Sweep) {
        self.redacted.insert(sweep.user.clone(), sweep.reach);
        self.uninvited.extend(sweep.invitations(world));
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
        self.redacted.extend(later.redacted);
        self.uninvited.extend(later.uninvited);
        self.waiting.extend(later.waiting);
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
    /// It would redact their messages too.
    pub redacts: bool,
}

impl Stopped {
    pub fn of(world: &World, entity: &Entity, now: Timestamp) -> Self {
        let (members, established) = world.head_count(entity, now);
        let (secret, standing) = (world.is_secret(entity), world.standing(entity));
        let redacts = world.policy.naming(entity).iter().any(|rule| world.policy.redacts(rule));
        Self { entity: entity.clone(), secret, standing, members, established, redacts }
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
    /// The established members among the effects, if the list is a foreign one.
    pub needs_passes: Wishes,
    /// How many of the rules the list has no room for.
    pub excess: usize,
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

    /// Takes in the redaction of someone who has gone.
    pub fn add_sweep(&mut self, world: &World, sweep: Sweep) {
        self.secrets.extend(world.hides(sweep.user.as_str()).then(|| sweep.user.to_string()));
        self.rooms.entry(sweep.room.clone()).or_default().add_sweep(world, &sweep);
    }

    /// Whether anyone would be removed, shut out or redacted.
    pub fn harms_anyone(&self) -> bool {
        !self.removed().is_empty()
            || !self.needs_passes.is_empty()
            || self.rooms.values().any(|effect| !effect.redacted.is_empty())
    }

    /// Stands for what a confirmation gives passes for.
    pub fn stakes(&self) -> String {
        let parts = self.needs_passes.iter().map(|(user, wish)| format!("{user} {:?}", wish.force));
        Digest::of_parts(parts).to_string()[..16].to_owned()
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

/// How rules would come into a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A moderator has the bot write them. With `approved`, those that the guards hold are shown as
    /// they would act once approved.
    Order { approved: bool },
    /// The list is watched, with whatever passes that takes.
    Watch { is_own: bool },
}

/// What more rules in a list would do.
pub fn rules(
    world: &mut World,
    list: &ListId,
    entries: Entries,
    source: Source,
) -> Result<Preview, TooMany> {
    let (id, now) = (ListId::preview(), world.now());
    let scope = world.settings.list(list).clone();
    let scope = match source {
        Source::Order { .. } => ListSettings { trusted: true, ..scope },
        Source::Watch { is_own } => {
            ListSettings { trusted: is_own || scope.trusted, report_only: false, ..scope }
        }
    };
    let approve = source == Source::Order { approved: true };
    let entries = entries.into_iter().map(|(slot, entry)| (slot, entry.moved_to(&id))).collect();
    let (holds, budgets) = (world.holds.clone(), world.budgets.clone());
    let decisions = world.settings.decisions.clone();
    world.settings.lists.insert(id.clone(), scope);
    world.policy.add_list(id.clone(), List::default());
    let result = world.policy.replace(&id, entries, now).map(|changes| {
        let entities: Vec<Entity> =
            changes.iter().map(|change| change.rule.entity.clone()).collect();
        // A rule that the list has already comes to nobody who has gone.
        let is_new = |rule: &&std::sync::Arc<Rule>| {
            let is_same =
                |other: &Rule| other.takedown == rule.takedown && world.policy.redacts(other);
            !world.policy.naming(&rule.entity).iter().any(|it| it.list == *list && is_same(it))
        };
        let redacting =
            redaction::redacting(world, changes.iter().map(|it| &it.rule).filter(is_new));
        world.review_holds(&entities);
        let mut stopped = Preview::default();
        stopped.note_stopped(world, &entities, now);
        if approve {
            world
                .holds
                .retain(|entity, hold| *hold == super::Hold::Refused || !entities.contains(entity));
            world.settings.decisions.retain(
                |subject, _| !matches!(subject, Subject::Rule(entity) if entities.contains(entity)),
            );
        }
        let is_foreign = !world.is_own(&id);
        let concerned =
            if is_foreign { world.concerned(&entities, &redacting) } else { BTreeSet::new() };
        let needs_passes = world.wishes(&concerned).remove(&id).unwrap_or_default();
        world.budgets.approve(&id, &needs_passes, now);
        world.review_budgets(&entities, &redacting);
        let mut effects = Preview::of(world, world.protected_rooms(), &Focus::on(&entities));
        for sweep in redaction::of_the_gone(world, &redacting) {
            effects.add_sweep(world, sweep);
        }
        let excess = world.policy.list(&id).map_or(0, |list| list.excess().count());
        let Preview { stopped, stopped_count, .. } = stopped;
        Preview { stopped, stopped_count, needs_passes, excess, ..effects }
    });
    world.policy.remove_list(&id);
    world.settings.lists.remove(&id);
    (world.holds, world.settings.decisions, world.budgets) = (holds, decisions, budgets);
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
