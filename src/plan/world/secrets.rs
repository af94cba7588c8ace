//! The names that takedowns hide.

use std::sync::Arc;

use ruma::UserId;

use super::World;
use crate::policy::{Entity, Kind, Rule};
use crate::values::host::Host;

impl World {
    fn takedowns(&self, entity: &Entity) -> Vec<&Arc<Rule>> {
        let mut rules = self.policy.covering(entity);
        rules.retain(|rule| rule.takedown && (rule.entity == *entity || !rule.entity.is_glob()));
        rules
    }

    fn was_taken_down(&self, entity: &Entity) -> bool {
        !self.former_takedowns.is_empty() && self.former_takedowns.contains(&entity.fingerprint())
    }

    /// Whether any takedown names this entity, in clear or by hash. It is then not shown as the
    /// subject of a rule, even if the takedown does not apply.
    pub fn is_secret(&self, entity: &Entity) -> bool {
        !self.takedowns(entity).is_empty() || self.was_taken_down(entity)
    }

    /// Whether a rule passes the guards, and is enforced in some room.
    pub fn is_in_effect(&self, rule: &Rule) -> bool {
        let (list, kind) = (self.settings.list(&rule.list), rule.entity.kind());
        let is_somewhere = match &list.rooms {
            Some(rooms) => rooms.iter().any(|room| self.protected.contains(room)),
            None => true,
        };
        let is_enforced = !list.report_only && list.only.is_none_or(|only| only == kind);
        is_somewhere && is_enforced && self.standing(&rule.entity).applies()
    }

    /// Whether a takedown that applies, or once did, names this entity. No other hides a name, or
    /// any list could hide from the moderators whom it likes.
    pub fn conceals(&self, entity: &Entity) -> bool {
        let applies = |rule: &&Arc<Rule>| {
            self.is_in_effect(rule) && !self.budgets.spares_name(&rule.list, entity.text())
        };
        (self.takedowns(entity).iter().any(applies) || self.was_taken_down(entity))
            && self.exemption(entity.kind(), entity.text()).is_none()
    }

    /// Whether showing this user ID or deny entry would show what a takedown conceals.
    pub fn hides(&self, name: &str) -> bool {
        let server = <&UserId>::try_from(name).ok().map(|user| Entity::server(&Host::of(user)));
        // Another list's hash is of the name as it is written.
        let has_capitals = name.bytes().any(|byte| byte.is_ascii_uppercase());
        let as_written = (has_capitals && self.exemption(Kind::of(name), name).is_none())
            .then(|| Entity::hash_of(Kind::of(name), name));
        let mut entities = Entity::guess(name).into_iter().chain(server).chain(as_written);
        entities.any(|entity| self.conceals(&entity))
    }
}
