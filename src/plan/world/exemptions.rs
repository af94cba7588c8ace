//! What overrules every list: the moderators' exemptions, and the unban rules of their own lists.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::World;
use crate::policy::{Entity, Kind, Rule, wide};

impl World {
    /// The unban rules that count. A wide one does not, as `exempt` would ask about it.
    pub fn unban_rules(&self) -> Vec<&Arc<Rule>> {
        let counts = |rule: &&Arc<Rule>| {
            // Whose a list is cannot be told while it is unread, and nobody is banned for that.
            let is_unread = rule.list.room().is_some_and(|room| !self.rooms.contains_key(&room));
            let is_ours = rule.author.as_ref().is_some_and(|author| self.is_one_of_us(author));
            !self.settings.list(&rule.list).report_only
                && (self.is_own(&rule.list) || (is_unread && is_ours))
        };
        let lists = self.policy.lists().values();
        let mut rules: Vec<_> = lists.flat_map(|list| list.unbans()).filter(counts).collect();
        let wide = wide::among(rules.iter().map(|rule| &rule.entity));
        rules.retain(|rule| !wide.contains(&rule.entity));
        rules
    }

    /// Returns whether they changed.
    pub fn review_exemptions(&mut self) -> bool {
        let listed = self.unban_rules().into_iter().map(|rule| &rule.entity);
        let now: BTreeSet<&Entity> = self.settings.exemptions.keys().chain(listed).collect();
        let before = Kind::ALL.into_iter().flat_map(|kind| self.exemptions.values(kind));
        let has_changed = now != before.collect();
        self.exemptions = now.into_iter().collect();
        has_changed
    }

    /// The exemption that covers a name, if any.
    pub fn exemption(&self, kind: Kind, name: &str) -> Option<&Entity> {
        self.exemptions.matching(kind, name).first().copied()
    }
}
