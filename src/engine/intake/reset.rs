//! State that goes missing with no event to say so, as in a state reset.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ruma::{OwnedUserId, RoomId};

use super::state::Intake;
use crate::engine::view::Change;
use crate::news::outcome::Reset;
use crate::policy::file::Entries;
use crate::policy::{Entry, ListId, Rule, Slot};
use crate::room::Room;
use crate::values::event::Event;
use crate::values::map::HashMap;
use crate::values::time::Timestamp;

/// Compares a new reading with what the bot knew. What is missing, or has gone back to an older
/// event, was not removed by anyone.
#[derive(Default)]
pub struct Detector {
    /// Bans that no event has accounted for yet, and when they were placed.
    bans: HashMap<OwnedUserId, Timestamp>,
    rules: BTreeMap<Slot, Arc<Rule>>,
    acl: Option<(ruma::OwnedEventId, Timestamp)>,
    /// After a gap, only what is missing altogether is certain: clocks differ.
    had_gap: bool,
}

impl Detector {
    pub fn new(bot: &Intake, id: &RoomId, had_gap: bool) -> Self {
        let world = bot.world();
        let Some(room) = world.rooms.get(id) else { return Self::default() };
        let protected = world.protected.contains(id).then_some(room);
        let banned = protected
            .iter()
            .flat_map(|room| room.members.iter())
            .filter(|(_, member)| !member.is_present());
        let slots = world.policy.list(&id.into()).into_iter().flat_map(|list| list.slots());
        Self {
            bans: banned.map(|(user, member)| (user.clone(), member.since)).collect(),
            rules: slots
                .filter_map(|(slot, entry)| Some((slot.clone(), entry.rule()?.clone())))
                .collect(),
            acl: protected.and_then(|room| room.acl.as_ref()).map(|acl| (acl.id.clone(), acl.sent)),
            had_gap,
        }
    }

    pub fn see(&mut self, event: &Event, live: bool) {
        let is_later = |known: Timestamp| live || self.had_gap || event.sent >= known;
        if event.is_state(crate::values::event::kind::ACL) {
            let replaces = event.unsigned.get::<ruma::OwnedEventId>("replaces_state");
            self.acl.take_if(|(id, sent)| {
                *id == event.id || Some(&*id) == replaces.as_ref() || is_later(*sent)
            });
        } else if let Some(user) = (!self.bans.is_empty()).then(|| event.member()).flatten() {
            let is_about_ban =
                [event.membership(), event.previous_membership()].contains(&Some("ban".to_owned()));
            if self.bans.get(&user).is_some_and(|since| is_about_ban || is_later(*since)) {
                self.bans.remove(&user);
            }
        } else if let Some(slot) =
            event.state_key.as_deref().and_then(|key| Slot::parse(&event.kind, key))
        {
            let replaces = event
                .unsigned
                .get::<ruma::OwnedEventId>("replaces_state")
                .map(|id| Rule::fingerprint(&id));
            if self
                .rules
                .get(&slot)
                .is_some_and(|rule| replaces == Some(rule.event) || is_later(rule.written))
            {
                self.rules.remove(&slot);
            }
        }
    }

    pub fn finish(self) -> Reset {
        let bans: BTreeSet<_> = self.bans.into_keys().collect();
        Reset { acl: self.acl.is_some(), bans: bans.into_iter().collect(), rules: self.rules }
    }
}

/// Announces what was lost. `entries` is the list's new reading, and gets what will be written again.
pub fn announce(
    bot: &Intake,
    room: &RoomId,
    lost: &Reset,
    before: Option<&Room>,
    entries: &mut Entries,
) {
    let list = ListId::from(room);
    // Written again by the bot, a stranger's rule would pass for a moderator's order.
    let rewrite = !bot.config.dry_run
        && lost.rules.values().all(|rule| !bot.world().is_foreign(rule))
        && lost.rules.keys().all(|slot| bot.world().can_write(&list, slot.kind));
    let kept = lost.rules.iter().filter(|_| rewrite);
    entries.extend(kept.map(|(slot, rule)| (slot.clone(), Entry::Rule(rule.clone()))));
    bot.announce(Change::Reset { room, lost, before, rewrite });
}
