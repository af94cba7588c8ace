//! All that decides whether a rule applies, as one value for a copy of the world to take over.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedRoomId, OwnedUserId};

use super::World;
use crate::plan::Hold;
use crate::plan::budget::Budgets;
use crate::policy::{Entity, List, ListId, Matcher};
use crate::settings::Settings;

pub struct Terms {
    settings: Settings,
    lists: Vec<ListId>,
    management: Option<OwnedRoomId>,
    protected: BTreeSet<OwnedRoomId>,
    holds: BTreeMap<Entity, Hold>,
    budgets: Budgets,
    moderators: BTreeSet<OwnedUserId>,
    exemptions: Matcher<Entity>,
}

impl World {
    /// Changes whenever a review or a budget may have changed the terms.
    pub fn revision(&self) -> (u64, (u64, u64)) {
        (self.reviews, self.budgets.revision)
    }

    pub fn terms(&self) -> Terms {
        let (mut settings, lists) = (self.settings.clone(), self.policy.lists().keys());
        // A copy does not have the lists' rooms to tell whose they are.
        lists.clone().for_each(|list| settings.list_mut(list).trusted = self.is_own(list));
        Terms {
            settings,
            lists: lists.cloned().collect(),
            management: self.management.clone(),
            protected: self.protected.clone(),
            holds: self.holds.clone(),
            budgets: self.budgets.clone(),
            moderators: self.moderators.clone(),
            exemptions: self.exemptions.clone(),
        }
    }

    /// Takes over the terms of `source`.
    pub fn adopt(&mut self, terms: Terms, source: &Self) {
        // A hold also ends when its rule goes, which must not let that rule apply for a moment.
        for released in self.holds.keys().filter(|entity| !terms.holds.contains_key(entity)) {
            self.policy.index_as(released, source.policy.naming(released).to_vec());
        }
        let gone = self.policy.lists().keys().filter(|list| !terms.lists.contains(list));
        for list in gone.cloned().collect::<Vec<_>>() {
            self.policy.remove_list(&list);
        }
        for list in terms.lists {
            self.policy.add_list(list, List::default());
        }
        (self.settings, self.management) = (terms.settings, terms.management);
        (self.protected, self.holds, self.budgets) = (terms.protected, terms.holds, terms.budgets);
        (self.moderators, self.exemptions) = (terms.moderators, terms.exemptions);
        self.rooms.retain(|id, _| self.protected.contains(id));
    }
}
