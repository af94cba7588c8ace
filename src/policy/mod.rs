//! Rules, their lenient parser, and the matcher. Pure.

mod entity;
pub mod file;
pub mod glob;
mod list;
mod load;
mod matcher;
mod rule;
pub mod wide;

use std::collections::BTreeMap;
use std::sync::Arc;

use entity::Malformed;
pub use entity::{Entity, Kind, sha256};
use glob::Reasons;
pub use list::{Change, List};
use load::Load;
pub use load::{MAX_COPIES, MAX_SLOW_GLOBS};
pub use matcher::Matcher;
pub use rule::{Entry, ListId, Rule, Slot};

use crate::values::map::HashMap;
use crate::values::time::Timestamp;

pub const MAX_RULES: usize = 500_000;
pub const MAX_GLOBS: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TooMany {
    #[error(
        "it has more than {MAX_RULES} rules, counting blank and mistyped ones; split it into several lists"
    )]
    Rules,
    #[error("it has more than {MAX_GLOBS} globs; split it into several lists")]
    Globs,
}

/// Every watched list, with one index over the rules in force.
#[derive(Debug, Default)]
pub struct Policy {
    lists: BTreeMap<ListId, List>,
    index: Matcher<Vec<Arc<Rule>>>,
    loads: HashMap<ListId, Load>,
    redaction: Redaction,
}

/// Which bans take a user's messages with them.
#[derive(Debug, Default)]
struct Redaction {
    reasons: Reasons,
    /// Only the bot's own rules can ask for it outright.
    bot: Option<ruma::OwnedUserId>,
}

impl Redaction {
    fn follows(&self, rule: &Rule) -> bool {
        rule.takedown
            || (rule.redact && rule.author == self.bot)
            || (rule.entity.kind() == Kind::User && self.reasons.is_match(&rule.reason))
    }
}

impl Policy {
    pub fn new(bot: &ruma::UserId, reasons: Reasons) -> Self {
        Self { redaction: Redaction { reasons, bot: Some(bot.to_owned()) }, ..Self::default() }
    }

    /// Whether a rule calls for redaction as well as removal.
    pub fn redacts(&self, rule: &Rule) -> bool {
        self.redaction.follows(rule)
    }

    pub fn lists(&self) -> &BTreeMap<ListId, List> {
        &self.lists
    }

    pub fn list(&self, id: &ListId) -> Option<&List> {
        self.lists.get(id)
    }

    /// The rules for exactly this entity.
    pub fn naming(&self, entity: &Entity) -> &[Arc<Rule>] {
        self.index.get(entity).map_or(&[], Vec::as_slice)
    }

    pub fn matching(&self, kind: Kind, name: &str) -> impl Iterator<Item = &Arc<Rule>> + use<'_> {
        self.index.matching(kind, name).into_iter().flatten()
    }

    /// The rules for this entity, and the globs and hashes that take it in.
    pub fn covering(&self, entity: &Entity) -> Vec<&Arc<Rule>> {
        if entity.is_hashed() {
            self.naming(entity).iter().collect()
        } else {
            self.matching(entity.kind(), entity.text()).collect()
        }
    }

    /// In no particular order.
    pub fn rules(&self, kind: Kind) -> impl Iterator<Item = &Arc<Rule>> {
        self.index.values(kind).flatten()
    }

    /// For a copy that only matches names, and keeps no list's slots.
    pub fn index_as(&mut self, entity: &Entity, rules: Vec<Arc<Rule>>) {
        match self.index.get_mut(entity) {
            _ if rules.is_empty() => self.index.remove(entity),
            Some(known) => *known = rules,
            None => self.index.insert(entity, rules),
        }
    }

    pub fn add_list(&mut self, id: ListId, list: List) -> Vec<Change> {
        let mut changes: Vec<Change> = self.lists.get(&id).map_or_else(Vec::new, removal_of);
        changes.extend(list.in_force().map(Change::added));
        self.lists.insert(id, list);
        self.commit(changes)
    }

    pub fn remove_list(&mut self, id: &ListId) -> Vec<Change> {
        let changes = self.lists.remove(id).as_ref().map_or_else(Vec::new, removal_of);
        let changes = self.commit(changes);
        self.loads.remove(id);
        changes
    }

    /// Takes in one live event. See `List::set` for `lost_at`.
    pub fn update(
        &mut self,
        id: &ListId,
        (slot, mut entry): (Slot, Entry),
        lost_at: Option<Timestamp>,
    ) -> Result<Vec<Change>, TooMany> {
        let Some(list) = self.lists.get(id) else { return Ok(Vec::new()) };
        let load = &*self.loads.entry(id.clone()).or_default();
        let new = list.newly_named(&slot, &entry);
        if new.is_some() || !list.slots().contains_key(&slot) {
            let is_glob = new.is_some_and(Entity::is_glob);
            within_limits(list.size() + 1, if is_glob { load.globs() + 1 } else { 0 })?;
        }
        if let Some(entity) = new {
            let copies = self.index.get(entity).into_iter().flatten().filter(|r| r.list == *id);
            leave_out_excess(load, copies.count(), &mut entry);
        }
        Ok(self.edit(id, |list, changes| list.set(&slot, Some(entry), lost_at, changes)))
    }

    /// Takes in a whole reading of a list. Past a limit, the last one stays.
    pub fn replace(
        &mut self,
        id: &ListId,
        mut entries: BTreeMap<Slot, Entry>,
        now: Timestamp,
    ) -> Result<Vec<Change>, TooMany> {
        check_limits(&entries)?;
        let Some(list) = self.lists.get(id) else { return Ok(Vec::new()) };
        // What is in force keeps its place, so only new rules can be left out.
        let mut load = self.loads.get(id).cloned().unwrap_or_default();
        let mut added: HashMap<Entity, usize> = HashMap::default();
        for (slot, entry) in &mut entries {
            let Some(entity) = list.newly_named(slot, entry).cloned() else { continue };
            let earlier = self.naming(&entity).iter().filter(|rule| rule.list == *id).count();
            let copies = added.entry(entity.clone()).or_default();
            if !leave_out_excess(&load, earlier + *copies, entry) {
                *copies += 1;
                load.add(&entity);
            }
        }
        drop(added);
        within_limits(entries.len() + list.lingering(), 0)?;
        Ok(self.edit(id, |list, changes| {
            let gone: Vec<Slot> =
                list.slots().keys().filter(|slot| !entries.contains_key(slot)).cloned().collect();
            for slot in gone {
                list.set(&slot, None, Some(now), changes);
            }
            for (slot, entry) in entries {
                list.set(&slot, Some(entry), Some(now), changes);
            }
            list.known = true;
        }))
    }

    /// Lifts or holds lost rules. Returns the lists that this touched, too.
    pub fn settle(&mut self, now: Timestamp) -> (Vec<ListId>, Vec<Change>) {
        let mut changes = Vec::new();
        let lists = self.lists.iter_mut();
        let touched =
            lists.filter_map(|(id, list)| list.settle(now, &mut changes).then(|| id.clone()));
        (touched.collect(), self.commit(changes))
    }

    pub fn decide_loss(&mut self, id: &ListId, lift: bool) -> Vec<Change> {
        self.edit(id, |list, changes| list.decide_loss(lift, changes))
    }

    pub fn forget_lost(&mut self, id: &ListId, entity: &Entity) -> Vec<Change> {
        self.edit(id, |list, changes| list.forget(entity, changes))
    }

    fn edit(&mut self, id: &ListId, edit: impl FnOnce(&mut List, &mut Vec<Change>)) -> Vec<Change> {
        let mut changes = Vec::new();
        if let Some(list) = self.lists.get_mut(id) {
            edit(list, &mut changes);
        }
        self.commit(changes)
    }

    /// Updates the index, and drops the changes that cancel out, such as a reworded reason.
    fn commit(&mut self, mut changes: Vec<Change>) -> Vec<Change> {
        let redaction = &self.redaction;
        let key = |rule: &Rule| {
            (rule.list.clone(), rule.entity.clone(), rule.takedown, redaction.follows(rule))
        };
        let mut balance: HashMap<_, isize> = HashMap::default();
        for Change { rule, added } in &changes {
            let step = if *added { 1 } else { -1 };
            *balance.entry(key(rule)).or_default() += step;
            if rule.entity.is_glob() {
                let load = self.loads.entry(rule.list.clone()).or_default();
                if *added { load.add(&rule.entity) } else { load.remove(&rule.entity) }
            }
            match (self.index.get_mut(&rule.entity), added) {
                (Some(rules), true) => rules.push(rule.clone()),
                (None, true) => self.index.insert(&rule.entity, vec![rule.clone()]),
                (Some(rules), false) => {
                    rules.retain(|other| !Arc::ptr_eq(other, rule));
                    if rules.is_empty() {
                        self.index.remove(&rule.entity);
                    }
                }
                (None, false) => {}
            }
        }
        changes.retain(|change| match balance.get(&key(&change.rule)) {
            Some(0) | None => false,
            Some(net) => (*net > 0) == change.added,
        });
        changes
    }
}

fn removal_of(list: &List) -> Vec<Change> {
    list.in_force().map(Change::removed).collect()
}

/// Turns a rule that the list has no room for into one that `status` names. Returns whether it did.
fn leave_out_excess(load: &Load, copies: usize, entry: &mut Entry) -> bool {
    let Some(rule) = entry.rule() else { return false };
    let why = match () {
        () if copies >= MAX_COPIES => Malformed::Repeated,
        () if !load.has_room_for(&rule.entity) => Malformed::SlowGlob,
        () => return false,
    };
    let text = if rule.takedown { String::new() } else { rule.entity.to_string() };
    *entry = Entry::Mistyped(text.into(), why);
    true
}

pub fn check_limits(entries: &BTreeMap<Slot, Entry>) -> Result<(), TooMany> {
    let rules = entries.values().filter_map(Entry::rule);
    within_limits(entries.len(), rules.filter(|rule| rule.entity.is_glob()).count())
}

fn within_limits(rules: usize, globs: usize) -> Result<(), TooMany> {
    match () {
        () if rules > MAX_RULES => Err(TooMany::Rules),
        () if globs > MAX_GLOBS => Err(TooMany::Globs),
        () => Ok(()),
    }
}

#[cfg(test)]
mod tests;
