//! Watched lists: changes to their rules, and their last known copies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use serde::de::IgnoredAny;

use super::state::Intake;
use crate::engine::act::When;
use crate::engine::view::Change;
use crate::matrix::{Error, Write};
use crate::news::history::Happening;
use crate::plan::{Focus, World, redaction};
use crate::policy::file::Entries;
use crate::policy::{Change as RuleChange, Entity, Entry, List, ListId, wide};
use crate::store::{Table, meta};
use crate::values::event::Event;
use crate::values::reference::RoomRef;
use crate::values::time::Timestamp;

const MAX_RECORDED: usize = 200;
const MAX_FORMER_TAKEDOWNS: usize = 10_000;

#[derive(Default)]
pub struct State {
    references: BTreeMap<OwnedRoomId, RoomRef>,
    unsaved: BTreeSet<ListId>,
}

fn mark_unsaved(bot: &Intake, id: &ListId) {
    bot.state.lists.borrow_mut().unsaved.insert(id.clone());
    bot.alarm.soon();
}

/// The wide rules that stay in force. A data folder with no such record is from a release that
/// knew fewer rules for wide, and whatever that enforced and did not hold goes on.
pub(super) fn inherited(bot: &Intake, world: &World) -> BTreeSet<Entity> {
    bot.store.get(Table::Meta, meta::INHERITED).unwrap_or_else(|| {
        let has_enforced = !world.ledgers.is_empty();
        let snapshots = bot.store.scan(Table::Lists, "").take_while(|_| has_enforced);
        let lists: Vec<List> =
            snapshots.map(|(_, it)| List::restore(&ListId::default(), it)).collect();
        let entities = lists.iter().flat_map(List::in_force).map(|rule| &rule.entity);
        let inherited = wide::among(entities.filter(|entity| !world.holds.contains_key(entity)));
        bot.store.put(Table::Meta, meta::INHERITED, &inherited);
        inherited
    })
}

/// Starts with a list's last known rules, which hold until it can be read.
pub(super) fn add(bot: &Intake, id: &ListId) {
    let stored =
        bot.store.get(Table::Lists, id.as_str()).map(|snapshot| List::restore(id, snapshot));
    let changes = bot.world_mut().policy.add_list(id.clone(), stored.unwrap_or_default());
    // Some of them may have been about to be lifted.
    bot.alarm.soon();
    bot.world_mut().forget_cache();
    if bot.is_ready() {
        review_exemptions(bot);
        announce(bot, changes, true);
    }
}

/// A list's unban rules may have changed.
fn review_exemptions(bot: &Intake) {
    if bot.is_ready() && bot.world_mut().review_exemptions() {
        bot.rethink();
    }
}

/// With `incomplete`, there may be more lists than these, so none is dropped.
pub(super) fn set_watched(bot: &Intake, rooms: BTreeMap<OwnedRoomId, RoomRef>, incomplete: bool) {
    let watched: BTreeSet<OwnedRoomId> =
        bot.world().policy.lists().keys().filter_map(ListId::room).collect();
    for room in rooms.keys().filter(|room| !watched.contains(*room)) {
        add(bot, &room.into());
        // It may be followed already, as a protected room, but without its rules.
        bot.sight_mut().tried.remove(room);
        bot.act.read(room, Duration::ZERO);
    }
    for room in watched.iter().filter(|room| !incomplete && !rooms.contains_key(*room)) {
        remove(bot, &room.into());
    }
    bot.state.lists.borrow_mut().references = rooms;
}

pub fn remove(bot: &Intake, id: &ListId) {
    let was_unknown = bot.world().policy.list(id).is_some_and(|list| !list.known);
    let changes = bot.world_mut().policy.remove_list(id);
    bot.store.remove(Table::Lists, id.as_str());
    bot.sight_mut().faults.remove(id);
    review_exemptions(bot);
    changed(bot, changes);
    if was_unknown {
        bot.rethink();
    }
}

pub(super) fn drop_unwatched(bot: &Intake) {
    let world = bot.world();
    let is_watched =
        |key: &str| world.incomplete || world.policy.lists().keys().any(|id| id.as_str() == key);
    bot.store.retain(Table::Lists, |key, _: &IgnoredAny| is_watched(key));
}

/// A list that was never read is joined. One that removed the bot is not joined again unasked.
pub(super) async fn join_if_new(bot: &Intake, room: &RoomId) -> Result<(), Error> {
    let is_new = bot.world().policy.list(&room.into()).is_some_and(|list| !list.known)
        && !bot.is_joined(room);
    let Some(reference) = bot.state.lists.borrow().references.get(room).cloned().filter(|_| is_new)
    else {
        return Ok(());
    };
    match bot.act.writer.call(Write::Join(reference)).await {
        Err(cause) if !cause.has_status(403) => Err(cause),
        _ => Ok(()),
    }
}

/// A list that is being followed live loses nothing when one reading of it fails.
pub(super) fn failed(bot: &Intake, room: &RoomId, cause: &Error) {
    let id = ListId::from(room);
    if bot.world().policy.list(&id).is_some() && !bot.world().rooms.contains_key(room) {
        set_fault(bot, &id, cause.to_string());
    }
}

pub(super) fn set_fault(bot: &Intake, id: &ListId, cause: String) {
    bot.sight_mut().faults.insert(id.clone(), cause);
    bot.announce(Change::Settled);
}

/// Takes in a whole reading of a list.
pub(super) fn replace(bot: &Intake, id: &ListId, entries: Entries) {
    let was_known = bot.world().policy.list(id).is_some_and(|list| list.known);
    let is_same =
        was_known && bot.world().policy.list(id).is_some_and(|list| *list.slots() == entries);
    let result = bot.world_mut().policy.replace(id, entries, Timestamp::now());
    match result {
        Ok(changes) => {
            bot.sight_mut().faults.remove(id);
            if !is_same {
                mark_unsaved(bot, id);
            }
            review_exemptions(bot);
            announce(bot, changes, !was_known);
            bot.announce(Change::Settled);
            if !was_known {
                // What could not be lifted while this list was unknown can be now.
                bot.world_mut().forget_cache();
                bot.act.look_everywhere(&Focus::everything(), When::Gathered);
            }
        }
        Err(cause) => set_fault(bot, id, cause.to_string()),
    }
}

/// Takes in a live event, if it is a rule in a watched list.
pub(super) fn update(bot: &Intake, room: &RoomId, event: &Event) -> Vec<RuleChange> {
    let id = ListId::from(room);
    let Some(entry) = bot.world().policy.list(&id).and_then(|_| Entry::from_event(&id, event))
    else {
        return Vec::new();
    };
    let is_unban = |entry: &Entry| matches!(entry, Entry::Unban(_));
    let exempts = is_unban(&entry.1)
        || bot
            .world()
            .policy
            .list(&id)
            .and_then(|list| list.slots().get(&entry.0))
            .is_some_and(is_unban);
    // The bot removes a rule only when a moderator or an expiry tells it to.
    let result =
        bot.world_mut().policy.update(&id, entry, (event.sender != bot.me).then(Timestamp::now));
    mark_unsaved(bot, &id);
    if exempts && bot.world().is_own(&id) {
        review_exemptions(bot);
    }
    result.inspect_err(|cause| set_fault(bot, &id, cause.to_string())).unwrap_or_default()
}

/// Runs the guards on changed rules, and announces them.
pub fn changed(bot: &Intake, changes: Vec<RuleChange>) {
    announce(bot, changes, false);
}

fn announce(bot: &Intake, changes: Vec<RuleChange>, are_old: bool) {
    if changes.is_empty() {
        return;
    }
    remember_takedowns(bot, &changes);
    for RuleChange { rule, added } in changes.iter().take(MAX_RECORDED) {
        let what = if *added {
            Happening::Listed(rule.list.clone())
        } else {
            Happening::Unlisted(rule.list.clone())
        };
        bot.record(
            what,
            None,
            (!bot.world().is_secret(&rule.entity) && !rule.takedown)
                .then(|| rule.entity.to_string()),
            rule.author.as_deref().filter(|_| *added),
        );
    }
    let (mut focus, mut redacting) = Default::default();
    if bot.is_ready() {
        let entities: Vec<Entity> =
            changes.iter().map(|change| change.rule.entity.clone()).collect();
        let added = changes.iter().filter(|change| change.added).map(|change| &change.rule);
        redacting = redaction::redacting(&bot.world(), added);
        let servers = bot.world_mut().review_rules(&entities, &redacting);
        focus = Focus { servers, ..Focus::on(&entities) };
    }
    bot.announce(Change::Rules {
        changes: &changes,
        focus: &focus,
        redacting: &redacting,
        are_old,
    });
}

fn remember_takedowns(bot: &Intake, changes: &[RuleChange]) {
    let has_applied = |RuleChange { rule, added }: &&RuleChange| {
        let world = bot.world();
        let is_spared = || world.budgets.spares_name(&rule.list, rule.entity.text());
        rule.takedown && !added && world.is_in_effect(rule) && !is_spared()
    };
    let gone: Vec<_> = changes.iter().filter(has_applied).collect();
    if !gone.is_empty() {
        let former = &mut bot.world_mut().former_takedowns;
        for change in gone {
            if former.len() >= MAX_FORMER_TAKEDOWNS {
                former.pop_first();
            }
            former.insert(change.rule.entity.fingerprint());
        }
        bot.store.put(Table::Meta, meta::FORMER_TAKEDOWNS, former);
    }
}

/// Stores the lists that changed. It is not flushed.
pub(super) fn save(bot: &Intake) {
    let unsaved = std::mem::take(&mut bot.state.lists.borrow_mut().unsaved);
    let world = bot.world();
    for (id, list) in unsaved.iter().filter_map(|id| Some((id, world.policy.list(id)?))) {
        bot.store.put(Table::Lists, id.as_str(), &list.snapshot());
    }
}

pub(super) fn settle(bot: &Intake) {
    let (touched, changes) = bot.world_mut().policy.settle(Timestamp::now());
    let is_news = !touched.is_empty();
    bot.state.lists.borrow_mut().unsaved.extend(touched);
    changed(bot, changes);
    save(bot);
    if is_news {
        bot.announce(Change::Settled);
    }
    bot.world()
        .policy
        .lists()
        .values()
        .filter_map(List::settles_at)
        .for_each(|at| bot.alarm.at(at));
}

/// Changes which of a list's lost rules stay in force.
pub async fn edit_lost(
    bot: &Intake,
    id: &ListId,
    edit: impl FnOnce(&mut crate::policy::Policy) -> Vec<RuleChange>,
) {
    let changes = edit(&mut bot.world_mut().policy);
    mark_unsaved(bot, id);
    changed(bot, changes);
    bot.announce(Change::Settled);
    save(bot);
    bot.store.flush().await;
}
