//! One list's rules, and the rules that it lost lately.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::entity::{Entity, Malformed};
use super::rule::{Entry, ListId, Rule, Slot};
use crate::values::time::{HOUR, MINUTE, Timestamp};

/// Losing at least this many rules, and more than half, within `LOSS_WINDOW` is held for approval.
const LOSS_AT_LEAST: usize = 10;
const LOSS_WINDOW: Duration = HOUR;
/// A wipe arrives one event at a time, so lifting waits this long for the next one.
const LIFT_QUIET: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fate {
    Waiting,
    Lifted,
    Held,
    /// The moderators rejected its lifting.
    Kept,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Lost {
    rule: Arc<Rule>,
    at: Timestamp,
    fate: Fate,
    /// When it came in, if that was lately.
    #[serde(default)]
    came: Option<Timestamp>,
}

/// A rule coming into force or going out of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub rule: Arc<Rule>,
    pub added: bool,
}

impl Change {
    pub(super) fn added(rule: &Arc<Rule>) -> Self {
        Self { rule: rule.clone(), added: true }
    }

    pub(super) fn removed(rule: &Arc<Rule>) -> Self {
        Self { rule: rule.clone(), added: false }
    }
}

#[derive(Clone, Debug, Default)]
pub struct List {
    slots: BTreeMap<Slot, Entry>,
    lost: BTreeMap<Entity, Lost>,
    /// When rules came in lately. They make up for no loss, be it before or after them.
    arrivals: BTreeMap<Slot, Timestamp>,
    last_arrival: Timestamp,
    /// How many rules the list itself holds now.
    live: usize,
    /// False until the list has been read once. Until then nobody knows what it bans.
    pub known: bool,
}

/// A list as it is stored.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    slots: Vec<(Slot, Entry)>,
    lost: Vec<Lost>,
    #[serde(default)]
    arrivals: Vec<(Slot, Timestamp)>,
}

impl List {
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            slots: self.slots.iter().map(|(slot, entry)| (slot.clone(), entry.clone())).collect(),
            lost: self.lost.values().cloned().collect(),
            arrivals: self.arrivals.iter().map(|(slot, at)| (slot.clone(), *at)).collect(),
        }
    }

    pub fn restore(id: &ListId, mut snapshot: Snapshot) -> Self {
        for lost in &mut snapshot.lost {
            Arc::make_mut(&mut lost.rule).list = id.clone();
        }
        let mut list = Self {
            slots: snapshot
                .slots
                .into_iter()
                .map(|(slot, entry)| (slot, entry.moved_to(id)))
                .collect(),
            lost: snapshot.lost.into_iter().map(|lost| (lost.rule.entity.clone(), lost)).collect(),
            last_arrival: snapshot.arrivals.iter().map(|(_, at)| *at).max().unwrap_or_default(),
            arrivals: snapshot.arrivals.into_iter().collect(),
            live: 0,
            known: true,
        };
        list.live = list.rules().count();
        list
    }

    pub fn len(&self) -> usize {
        self.live
    }

    /// All that it takes memory for.
    pub(super) fn size(&self) -> usize {
        self.slots.len() + self.lingering()
    }

    pub(super) fn lingering(&self) -> usize {
        self.lost.len()
    }

    /// The entity of a rule that neither is in this slot already nor lingers.
    pub(super) fn newly_named<'a>(&self, slot: &Slot, entry: &'a Entry) -> Option<&'a Entity> {
        let entity = &entry.rule()?.entity;
        let is_there =
            self.slots.get(slot).and_then(Entry::rule).is_some_and(|r| r.entity == *entity);
        let lingers = self.lost.get(entity).is_some_and(|lost| lost.fate != Fate::Lifted);
        (!is_there && !lingers).then_some(entity)
    }

    pub fn slots(&self) -> &BTreeMap<Slot, Entry> {
        &self.slots
    }

    /// For each state key, what the newest family holds.
    fn entries(&self) -> impl Iterator<Item = &Entry> {
        let mut last = None;
        self.slots.iter().filter_map(move |(slot, entry)| {
            let place = Some((slot.kind, &slot.key));
            (std::mem::replace(&mut last, place) != place).then_some(entry)
        })
    }

    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.entries().filter_map(Entry::rule)
    }

    /// The list's rules, and those that it lost and are not lifted yet.
    pub fn in_force(&self) -> impl Iterator<Item = &Arc<Rule>> {
        let lingering = self.lost.values().filter(|lost| lost.fate != Fate::Lifted);
        self.rules().chain(lingering.map(|lost| &lost.rule))
    }

    pub fn unbans(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.entries()
            .filter_map(|entry| if let Entry::Unban(rule) = entry { Some(rule) } else { None })
    }

    /// How many of its entries recommend something other than a ban.
    pub fn other_advice(&self) -> usize {
        self.entries().filter(|entry| matches!(entry, Entry::Unban(_) | Entry::Other)).count()
    }

    pub fn mistyped(&self) -> impl Iterator<Item = (&str, Malformed)> {
        self.entries().filter_map(|entry| match entry {
            Entry::Mistyped(text, why) => Some((&**text, *why)),
            _ => None,
        })
    }

    /// The rules that were left out for a limit.
    pub fn excess(&self) -> impl Iterator<Item = (&str, Malformed)> {
        self.mistyped().filter(|(_, why)| matches!(why, Malformed::SlowGlob | Malformed::Repeated))
    }

    fn count(&self, fate: Fate) -> usize {
        self.lost.values().filter(|lost| lost.fate == fate).count()
    }

    /// How many lost rules wait for the moderators.
    pub fn held(&self) -> usize {
        self.count(Fate::Held)
    }

    /// How many lost rules the moderators chose to keep.
    pub fn kept(&self) -> usize {
        self.count(Fate::Kept)
    }

    fn winner(&self, slot: &Slot) -> Option<Arc<Rule>> {
        let families =
            Slot { family: 0, ..slot.clone() }..=Slot { family: u8::MAX, ..slot.clone() };
        self.slots.range(families).next().and_then(|(_, entry)| entry.rule().cloned())
    }

    /// Fills or empties a slot. With `lost_at`, a rule that goes may linger; without, it goes at
    /// once, which is for removals that the moderators asked for.
    pub(super) fn set(
        &mut self,
        slot: &Slot,
        entry: Option<Entry>,
        lost_at: Option<Timestamp>,
        changes: &mut Vec<Change>,
    ) {
        if self.slots.get(slot) == entry.as_ref() {
            return;
        }
        let before = self.winner(slot);
        match entry {
            Some(entry) => self.slots.insert(slot.clone(), entry),
            None => self.slots.remove(slot),
        };
        let after = self.winner(slot);
        if before == after {
            return;
        }
        let place = Slot { family: 0, ..slot.clone() };
        if let Some(rule) = before {
            let could_be_a_wipe = self.live + self.lost.len() >= LOSS_AT_LEAST;
            self.live -= 1;
            // A new copy of an old rule is as old as the rule.
            let is_old = self.lost.get(&rule.entity).is_some_and(|lost| lost.came.is_none());
            let came = self.arrivals.remove(&place).filter(|_| !is_old);
            match lost_at.filter(|_| could_be_a_wipe) {
                Some(at) => {
                    self.forget(&rule.entity, changes);
                    let lost = Lost { rule, at, fate: Fate::Waiting, came };
                    self.lost.insert(lost.rule.entity.clone(), lost);
                }
                None => changes.push(Change::removed(&rule)),
            }
        }
        if let Some(rule) = after {
            self.live += 1;
            let came = self.lost.get(&rule.entity).map_or(lost_at, |lost| lost.came);
            if let Some(at) = came.filter(|_| self.known) {
                self.arrivals.insert(place, at);
                self.last_arrival = self.last_arrival.max(at);
            }
            self.forget(&rule.entity, changes);
            changes.push(Change::added(&rule));
        }
    }

    /// Stops keeping a lost rule for this entity.
    pub(super) fn forget(&mut self, entity: &Entity, changes: &mut Vec<Change>) {
        if let Some(lost) = self.lost.remove(entity).filter(|lost| lost.fate != Fate::Lifted) {
            changes.push(Change::removed(&lost.rule));
        }
    }

    /// When `settle` will lift what waits now.
    pub fn settles_at(&self) -> Option<Timestamp> {
        let waiting = || self.lost.values().filter(|l| l.fate == Fate::Waiting).map(|l| l.at);
        Some((waiting().min()? + MINUTE).min(waiting().max()? + LIFT_QUIET))
    }

    /// Lifts lost rules whose wait is over, or holds them if too many went. Returns whether
    /// anything changed.
    pub(super) fn settle(&mut self, now: Timestamp, changes: &mut Vec<Change>) -> bool {
        self.lost.retain(|_, lost| lost.fate != Fate::Lifted || now.since(lost.at) < LOSS_WINDOW);
        let is_late = |at: &Timestamp| now.since(*at) < LOSS_WINDOW;
        if !is_late(&self.last_arrival) {
            self.arrivals.clear();
        }
        let Some(due) = self.settles_at() else { return false };
        self.arrivals.retain(|_, at| is_late(at));
        let gone = || self.lost.values().filter(|lost| lost.fate != Fate::Kept);
        let old_gone = gone().filter(|lost| !lost.came.as_ref().is_some_and(is_late)).count();
        let is_wipe = |gone: usize, left: usize| gone >= LOSS_AT_LEAST && gone > left;
        let hold = self.held() > 0
            || is_wipe(gone().count(), self.live)
            || is_wipe(old_gone, self.live.saturating_sub(self.arrivals.len()));
        if !hold && now < due {
            return false;
        }
        for lost in self.lost.values_mut() {
            lost.fate = match (lost.fate, hold) {
                (Fate::Waiting, true) => Fate::Held,
                (Fate::Lifted, true) => {
                    changes.push(Change::added(&lost.rule));
                    Fate::Held
                }
                (Fate::Waiting, false) => {
                    changes.push(Change::removed(&lost.rule));
                    Fate::Lifted
                }
                (fate, _) => fate,
            };
        }
        true
    }

    pub(super) fn decide_loss(&mut self, lift: bool, changes: &mut Vec<Change>) {
        self.lost.retain(|_, lost| match lost.fate {
            Fate::Held | Fate::Kept if lift => {
                changes.push(Change::removed(&lost.rule));
                false
            }
            Fate::Held => {
                lost.fate = Fate::Kept;
                true
            }
            _ => true,
        });
    }
}
