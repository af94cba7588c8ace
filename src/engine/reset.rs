//! State that goes missing with no event to say so, as in a state reset.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use ruma::{OwnedUserId, RoomId};
use tokio::task::spawn_local;

use super::authoring;
use super::{Bot, outbox, sanction};
use crate::event::Event;
use crate::outcome::Reset;
use crate::plan::Draft;
use crate::plan::act::Cause;
use crate::plan::sanction::{Request, Sanction};
use crate::policy::file::Entries;
use crate::policy::{Entry, ListId, Rule, Slot};
use crate::render::{notice, outcome};
use crate::room::{BannedBy, Membership, Room};
use crate::time::Timestamp;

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
    pub fn new(bot: &Bot, id: &RoomId, had_gap: bool) -> Self {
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
        if event.is_state(crate::event::kind::ACL) {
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

/// Puts back what was lost, as far as the bot can. `entries` is the list's new reading.
pub fn repair(bot: &Bot, id: &RoomId, lost: &Reset, before: Option<&Room>, entries: &mut Entries) {
    let list = ListId::from(id);
    // Written again by the bot, a stranger's rule would pass for a moderator's order.
    let can_rewrite = !bot.config.dry_run
        && lost.rules.values().all(|rule| !bot.world().is_foreign(rule))
        && lost.rules.keys().all(|slot| bot.world().can_write(&list, slot.kind));
    outbox::tell(bot, notice::reset(&bot.world(), id, lost, can_rewrite));
    if let Some(acl) =
        before.and_then(Room::current_acl).filter(|_| lost.acl && bot.world().manages_acl(id))
    {
        bot.world_mut()
            .drafts
            .insert(id.to_owned(), Draft { acl: acl.clone(), confirmed: false, owned: None });
    }
    // The planner places a rule's ban again by itself, if its user is back.
    let is_by_hand = |user: &&OwnedUserId| {
        let member = before.and_then(|room| room.members.get(user));
        member.is_some_and(|member| {
            matches!(member.membership, Membership::Banned(BannedBy::Person | BannedBy::Bot))
        })
    };
    let bans: Vec<_> =
        lost.bans.iter().filter(is_by_hand).map(|user| (id.to_owned(), user.clone())).collect();
    let rules = if can_rewrite { lost.rules.clone() } else { BTreeMap::new() };
    entries.extend(rules.iter().map(|(slot, rule)| (slot.clone(), Entry::Rule(rule.clone()))));
    if bans.is_empty() && rules.is_empty() {
        return;
    }
    let bot = bot.clone();
    spawn_local(async move {
        let request =
            Request::new(Sanction::Ban, "Placed again after the room lost it", Cause::Reset);
        let tally = sanction::apply_all(&bot, bans, &request, |_| {}).await;
        outbox::tell(&bot, outcome::failures(&bot.world(), &tally.failures));
        for (slot, rule) in rules {
            if let Err(cause) = authoring::write(&bot, &list, &slot, rule.content()).await {
                return outbox::tell(
                    &bot,
                    notice::rewrite_failed(&bot.world(), &list, &cause.to_string()),
                );
            }
        }
    });
}
