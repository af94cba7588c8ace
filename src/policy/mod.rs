//! Rules, their lenient parser, and the matcher. Pure.

mod entity;
pub mod file;
pub mod glob;
mod list;
mod matcher;
mod rule;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub use entity::{Entity, Kind};
pub use list::{Change, List};
pub use matcher::Matcher;
pub use rule::{Entry, ListId, Rule, Slot};

use crate::time::Timestamp;

pub const MAX_RULES: usize = 500_000;
pub const MAX_GLOBS: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TooMany {
    #[error("it has more than {MAX_RULES} rules; split it into several lists")]
    Rules,
    #[error("it has more than {MAX_GLOBS} globs; split it into several lists")]
    Globs,
}

/// Every watched list, with one index over the rules in force.
#[derive(Debug, Default)]
pub struct Policy {
    lists: BTreeMap<ListId, List>,
    index: Matcher<Vec<Arc<Rule>>>,
    globs: HashMap<ListId, usize>,
}

impl Policy {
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

    pub fn add_list(&mut self, id: ListId, list: List) -> Vec<Change> {
        let mut changes: Vec<Change> = self.lists.get(&id).map_or_else(Vec::new, removal_of);
        changes.extend(list.in_force().map(Change::added));
        self.lists.insert(id, list);
        self.commit(changes)
    }

    pub fn remove_list(&mut self, id: &ListId) -> Vec<Change> {
        let changes = self.lists.remove(id).as_ref().map_or_else(Vec::new, removal_of);
        let changes = self.commit(changes);
        self.globs.remove(id);
        changes
    }

    /// Takes in one live event. See `List::set` for `lost_at`.
    pub fn update(
        &mut self,
        id: &ListId,
        (slot, entry): (Slot, Entry),
        lost_at: Option<Timestamp>,
    ) -> Result<Vec<Change>, TooMany> {
        if let Some(rule) = entry.rule() {
            let globs = self.globs.get(id).unwrap_or(&0) + usize::from(rule.entity.is_glob());
            within_limits(self.list(id).map_or(0, List::len) + 1, globs)?;
        }
        Ok(self.edit(id, |list, changes| list.set(&slot, Some(entry), lost_at, changes)))
    }

    /// Takes in a whole reading of a list. Past a limit, the last one stays.
    pub fn replace(
        &mut self,
        id: &ListId,
        entries: BTreeMap<Slot, Entry>,
        now: Timestamp,
    ) -> Result<Vec<Change>, TooMany> {
        check_limits(&entries)?;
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
        let key = |rule: &Rule| (rule.list.clone(), rule.entity.clone(), rule.takedown);
        let mut balance: HashMap<_, isize> = HashMap::new();
        for Change { rule, added } in &changes {
            let step = if *added { 1 } else { -1 };
            *balance.entry(key(rule)).or_default() += step;
            if rule.entity.is_glob() {
                let globs = self.globs.entry(rule.list.clone()).or_default();
                *globs = globs.saturating_add_signed(step);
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

pub fn check_limits(entries: &BTreeMap<Slot, Entry>) -> Result<(), TooMany> {
    let rules = || entries.values().filter_map(Entry::rule);
    within_limits(rules().count(), rules().filter(|rule| rule.entity.is_glob()).count())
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
