//! How many established members a foreign list may act on unasked, and who waits for a decision.
//!
//! A foreign rule does nothing to an established member until its list has a pass for them. A pass
//! comes from the budget or from a moderator, so a review that is missed spares people.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedUserId, UserId};
use serde::{Deserialize, Serialize};

use super::ruling::{self, Force};
use super::{Sieve, World};
use crate::policy::{Entity, Kind, ListId, Rule};
use crate::values::host::Host;

use crate::values::map::HashSet;
use crate::values::time::{DAY, Timestamp};

/// What a list would do to someone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wish {
    pub force: Force,
    /// They are in a room. Otherwise only their messages are at stake.
    pub removes: bool,
    /// A rule against their server is part of it, whose ACL entry waits with them.
    by_server: bool,
    /// When the moderators were first shown it.
    shown: Option<Timestamp>,
}

impl Wish {
    fn covers(&self, other: &Self) -> bool {
        self.force >= other.force && self.removes >= other.removes
    }
}

pub type Wishes = BTreeMap<OwnedUserId, Wish>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Budget {
    spent: BTreeMap<OwnedUserId, Timestamp>,
    approved: BTreeMap<OwnedUserId, (Force, Timestamp)>,
    waiting: Wishes,
    rejected: Wishes,
}

/// Every foreign list's budget. One outlives an `unwatch` by a day.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Budgets {
    lists: BTreeMap<ListId, Budget>,
    /// Count the changes to passes, which must be on disk before they are used, and to the rest.
    #[serde(skip)]
    pub revision: (u64, u64),
}

impl Budgets {
    pub(super) fn allowance(&self, list: &ListId, user: &UserId, now: Timestamp) -> Option<Force> {
        let (budget, is_valid) = (self.lists.get(list)?, |at: &Timestamp| now.since(*at) < DAY);
        let spent = budget.spent.get(user).filter(|at| is_valid(at)).map(|_| Force::RedactAll);
        spent.or(budget.approved.get(user).filter(|(_, at)| is_valid(at)).map(|(force, _)| *force))
    }

    /// Whether the list is kept from this user, until a decision or by one.
    pub fn spares(&self, list: &ListId, user: &UserId) -> bool {
        let budget = self.lists.get(list);
        budget.is_some_and(|it| it.waiting.contains_key(user) || it.rejected.contains_key(user))
    }

    /// The same for a user ID or a server's name.
    pub fn spares_name(&self, list: &ListId, name: &str) -> bool {
        match <&UserId>::try_from(name) {
            Ok(user) => self.spares(list, user),
            Err(_) => self.spared_servers(list).contains(name),
        }
    }

    /// The same for one rule. A server rule is held only once its ACL entry is.
    pub(super) fn holds(&self, rule: &Rule, user: &UserId) -> bool {
        let budget = self.lists.get(&rule.list);
        let wish = budget.and_then(|it| it.waiting.get(user).or(it.rejected.get(user)));
        wish.is_some_and(|wish| wish.by_server || rule.entity.kind() != Kind::Server)
    }

    /// How many people the list is kept from.
    pub fn held_back(&self, list: &ListId) -> usize {
        self.lists.get(list).map_or(0, |it| it.waiting.len() + it.rejected.len())
    }

    pub fn any_spares(&self, user: &UserId) -> bool {
        self.lists.keys().any(|list| self.spares(list, user))
    }

    /// The servers that a list may not deny yet, as that would shut out someone whom it spares.
    pub(super) fn spared_servers(&self, list: &ListId) -> HashSet<Host> {
        let spared =
            self.lists.get(list).into_iter().flat_map(|b| b.waiting.iter().chain(&b.rejected));
        spared.filter(|(_, wish)| wish.by_server).map(|(user, _)| Host::of(user)).collect()
    }

    /// The lists for which anyone waits.
    pub fn waiting(&self) -> impl Iterator<Item = (&ListId, &Wishes)> {
        self.lists.iter().map(|(id, it)| (id, &it.waiting)).filter(|(_, who)| !who.is_empty())
    }

    pub fn waiting_for(&self, list: &ListId) -> Option<&Wishes> {
        self.waiting().find(|(id, _)| *id == list).map(|(_, wishes)| wishes)
    }

    pub fn rejected(&self) -> impl Iterator<Item = (&ListId, &Wishes)> {
        self.lists.iter().map(|(id, it)| (id, &it.rejected)).filter(|(_, who)| !who.is_empty())
    }

    pub fn has_unshown(&self, list: &ListId) -> bool {
        self.waiting_for(list).is_some_and(|all| all.values().any(|wish| wish.shown.is_none()))
    }

    /// Notes that the moderators were shown these, as they were then.
    pub fn show(&mut self, list: &ListId, shown: &Wishes, at: Timestamp) {
        for (user, wish) in self.lists.get_mut(list).into_iter().flat_map(|it| &mut it.waiting) {
            if shown.get(user).is_some_and(|shown| shown.covers(wish)) {
                wish.shown.get_or_insert(at);
            }
        }
        self.revision.1 += 1;
    }

    /// Gives a list passes for these people, outside its budget.
    pub fn approve(&mut self, list: &ListId, wishes: &Wishes, now: Timestamp) {
        let budget = self.lists.entry(list.clone()).or_default();
        for (user, wish) in wishes {
            budget.waiting.remove(user);
            budget.rejected.remove(user);
            let earlier = budget.approved.get(user).filter(|(_, at)| now.since(*at) < DAY);
            let force = earlier.map_or(wish.force, |(force, _)| wish.force.max(*force));
            budget.approved.insert(user.clone(), (force, now));
        }
        self.revision.0 += 1;
    }

    /// Decides on those who had been shown by `asked`, and returns them. With nobody waiting, an
    /// approval takes back the rejections.
    pub fn decide(&mut self, list: &ListId, yes: bool, asked: Timestamp, now: Timestamp) -> Wishes {
        let budget = self.lists.entry(list.clone()).or_default();
        let is_shown = |_: &OwnedUserId, wish: &mut Wish| wish.shown.is_some_and(|at| at <= asked);
        let decided: Wishes = match yes && budget.waiting.is_empty() {
            true => budget.rejected.clone(),
            false => budget.waiting.extract_if(.., is_shown).collect(),
        };
        if yes {
            self.approve(list, &decided, now);
        } else {
            budget.rejected.extend(decided.clone());
            self.revision.0 += 1;
        }
        decided
    }

    fn spared(&self) -> impl Iterator<Item = &OwnedUserId> {
        self.lists.values().flat_map(|it| it.waiting.keys().chain(it.rejected.keys()))
    }
}

impl Budget {
    /// Spends what is left on whole groups: a user, or all of a server's, who can only go together.
    fn take(&mut self, wishes: Wishes, limit: usize, now: Timestamp) -> bool {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (user, wish) in wishes {
            let group = if wish.by_server { Err(Host::of(&user)) } else { Ok(user.clone()) };
            groups.entry(group).or_default().push((user, wish));
        }
        let before = self.spent.len();
        for group in groups.into_values() {
            // A hold lasts until it is decided, even when the budget has come back.
            let is_asked =
                |user| self.waiting.contains_key(user) || self.rejected.contains_key(user);
            if self.spent.len() + group.len() <= limit && !group.iter().any(|(u, _)| is_asked(u)) {
                self.spent.extend(group.into_iter().map(|(user, _)| (user, now)));
                continue;
            }
            for (user, wish) in group {
                let place = match self.rejected.contains_key(&user) {
                    true => &mut self.rejected,
                    false => &mut self.waiting,
                };
                let earlier = place.get(&user).filter(|earlier| earlier.covers(&wish));
                place.insert(user, Wish { shown: earlier.and_then(|it| it.shown), ..wish });
            }
        }
        self.spent.len() > before
    }
}

impl World {
    /// What each foreign list would do to these people, in any room, and has no pass for.
    pub(super) fn wishes(&self, users: &BTreeSet<OwnedUserId>) -> BTreeMap<ListId, Wishes> {
        let mut all: BTreeMap<ListId, Wishes> = BTreeMap::new();
        for room in self.protected_rooms() {
            for user in users.iter().filter(|user| room.members.tenure(user).is_some()) {
                let removes = room.members.is_present(user);
                let mut wishes = ruling::on(self, room, user).wishes;
                wishes.sort_by_key(|(force, rule)| {
                    (&rule.list, rule.entity.kind(), std::cmp::Reverse(*force))
                });
                wishes.dedup_by_key(|(_, rule)| (&rule.list, rule.entity.kind()));
                for (force, rule) in wishes {
                    let blank = Wish { force, removes, by_server: false, shown: None };
                    let wish = all
                        .entry(rule.list.clone())
                        .or_default()
                        .entry(user.clone())
                        .or_insert(blank);
                    wish.force = wish.force.max(force);
                    wish.removes |= removes;
                    wish.by_server |= removes && rule.entity.kind() == Kind::Server;
                }
            }
        }
        all
    }

    /// The established members whom these entities match, with `gone` those who have gone as well.
    pub(super) fn regulars(&self, entities: &[Entity], gone: bool) -> BTreeSet<OwnedUserId> {
        let (sieve, now, mut found) = (Sieve::new(entities), self.now(), BTreeSet::new());
        for room in self.protected_rooms() {
            let leavers = gone.then(|| sieve.leavers(room)).into_iter().flatten();
            let users = sieve.members(room).into_iter().chain(leavers).filter(|user| {
                let tenure = room.members.tenure(user);
                tenure.is_some_and(|it| it.is_established(now) && (gone || it.ended.is_none()))
            });
            found.extend(users.cloned());
        }
        found
    }

    /// Settles, for these people, which lists get a pass and which have to wait. Returns whether
    /// that changes which servers may be denied.
    pub fn charge(&mut self, users: &BTreeSet<OwnedUserId>) -> bool {
        let (now, limit, mut wishes) = (self.now(), self.limits.max_removals, self.wishes(users));
        let mut budgets = std::mem::take(&mut self.budgets);
        let (lists, mut servers_changed) = (Vec::from_iter(budgets.lists.keys().cloned()), false);
        for list in BTreeSet::from_iter(lists.into_iter().chain(wishes.keys().cloned())) {
            let (spared, wishes) =
                (budgets.spared_servers(&list), wishes.remove(&list).unwrap_or_default());
            let budget = budgets.lists.entry(list.clone()).or_default();
            let before = (budget.waiting.len(), budget.rejected.len());
            budget.spent.retain(|_, at| now.since(*at) < DAY);
            budget.approved.retain(|_, (_, at)| now.since(*at) < DAY);
            // Nothing ends because the list cannot be read.
            let is_unread = self.policy.list(&list).is_some_and(|list| !list.known);
            for user in users.iter().filter(|user| !is_unread && !wishes.contains_key(*user)) {
                budget.waiting.remove(user);
                if budget.rejected.contains_key(user) && !self.names(&list, user) {
                    budget.rejected.remove(user);
                }
            }
            let changed =
                !wishes.is_empty() || before != (budget.waiting.len(), budget.rejected.len());
            budgets.revision.0 += u64::from(budget.take(wishes, limit, now));
            budgets.revision.1 += u64::from(changed);
            servers_changed |= spared != budgets.spared_servers(&list);
        }
        budgets.lists.retain(|_, budget| *budget != Budget::default());
        self.budgets = budgets;
        if servers_changed {
            self.forget_cache();
        }
        servers_changed
    }

    /// Whether a foreign rule of this list matches a user or their server.
    fn names(&self, list: &ListId, user: &UserId) -> bool {
        let servers = self.policy.matching(Kind::Server, &Host::name_of(user));
        let mut rules = self.policy.matching(Kind::User, user.as_str()).chain(servers);
        rules.any(|rule| rule.list == *list && self.is_foreign(rule))
    }

    /// The established members whom foreign rules for these entities concern. `redacting` are those
    /// among them whose rules are new and redact, and so also concern people who have gone.
    pub(super) fn concerned(
        &self,
        entities: &[Entity],
        redacting: &[Entity],
    ) -> BTreeSet<OwnedUserId> {
        let foreign = |entities: &[Entity]| -> Vec<Entity> {
            let is_foreign = |entity: &&Entity| {
                self.policy.naming(entity).iter().any(|rule| self.is_foreign(rule))
                    && self.standing(entity).applies()
            };
            entities.iter().filter(is_foreign).cloned().collect()
        };
        let mut users = self.regulars(&foreign(entities), false);
        users.append(&mut self.regulars(&foreign(redacting), true));
        users
    }

    pub(super) fn charge_for(&mut self, entities: &[Entity], redacting: &[Entity]) -> bool {
        let mut users = self.concerned(entities, redacting);
        if self.budgets.spared().next().is_some() {
            let sieve = Sieve::new(entities);
            users.extend(self.budgets.spared().filter(|user| sieve.matches(user)).cloned());
        }
        !users.is_empty() && self.charge(&users)
    }

    /// Charges for everyone, after a change that can alter any decision.
    pub(super) fn charge_all(&mut self, entities: &[Entity]) {
        let mut users = self.concerned(entities, &[]);
        users.extend(self.budgets.spared().cloned());
        self.charge(&users);
    }

    /// Gives passes for the redactions that a held rule's question has counted. Its approval
    /// covers removals by itself, but nothing that a list makes of the rule later.
    pub fn approve_reach(&mut self, entity: &Entity) {
        let (users, now) = (self.regulars(std::slice::from_ref(entity), false), self.now());
        for rule in self.policy.naming(entity).to_vec() {
            let force = ruling::force(self, &rule);
            let wish = Wish { force, removes: true, by_server: false, shown: None };
            if self.is_foreign(&rule) && force > Force::Remove {
                self.budgets.approve(
                    &rule.list,
                    &users.iter().map(|it| (it.clone(), wish)).collect(),
                    now,
                );
            }
        }
    }
}
