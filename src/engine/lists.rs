//! Watched lists: changes to their rules, and their last known copies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use serde::de::IgnoredAny;
use tokio::task::spawn_local;

use super::{Bot, When, account, look, read, redact, report, tighten};
use crate::event::Event;
use crate::history::Happening;
use crate::matrix::{Error, Priority, Write};
use crate::plan::{Focus, Sieve, World, redaction};
use crate::policy::file::Entries;
use crate::policy::{Change, Entity, Entry, List, ListId, wide};
use crate::problem::Problem;
use crate::reference::RoomRef;
use crate::settings::Subject;
use crate::store::Table;
use crate::time::Timestamp;

pub(super) const INHERITED: &str = "inherited";
const MAX_RECORDED: usize = 200;
const MAX_FORMER_TAKEDOWNS: usize = 10_000;

#[derive(Default)]
pub struct State {
    references: BTreeMap<OwnedRoomId, RoomRef>,
    /// Why each list's last reading was not taken.
    faults: BTreeMap<ListId, String>,
    unsaved: BTreeSet<ListId>,
    /// Lists whose temporary bans could not be ended: why, and when that was last tried.
    pub(super) overdue: BTreeMap<ListId, (String, Timestamp)>,
}

pub(super) fn problems(bot: &Bot) -> Vec<Problem> {
    let (world, state) = (bot.world(), bot.lists.borrow());
    let unreadable = world.policy.lists().iter().filter_map(|(id, list)| {
        let absent = id.room().is_some_and(|room| bot.progress(&room).absent);
        let cause = state
            .faults
            .get(id)
            .cloned()
            .or_else(|| absent.then(|| "the bot is not in it".to_owned()))?;
        Some(Problem::ListUnreadable(
            id.clone(),
            cause,
            list.known.then(|| list.in_force().count()),
        ))
    });
    let overdue = state
        .overdue
        .iter()
        .map(|(id, (cause, _))| Problem::ExpiryFailed(id.clone(), cause.clone()));
    unreadable.chain(overdue).collect()
}

/// The wide rules that stay in force. A data folder with no such record is from a release that
/// knew fewer rules for wide, and whatever that enforced and did not hold goes on.
pub(super) fn inherited(bot: &Bot, world: &World) -> BTreeSet<Entity> {
    bot.store.get(Table::Meta, INHERITED).unwrap_or_else(|| {
        let has_enforced = !world.ledgers.is_empty();
        let snapshots = bot.store.scan(Table::Lists, "").take_while(|_| has_enforced);
        let lists: Vec<List> =
            snapshots.map(|(_, it)| List::restore(&ListId::default(), it)).collect();
        let entities = lists.iter().flat_map(List::in_force).map(|rule| &rule.entity);
        let inherited = wide::among(entities.filter(|entity| !world.holds.contains_key(entity)));
        bot.store.put(Table::Meta, INHERITED, &inherited);
        inherited
    })
}

/// Starts with a list's last known rules, which hold until it can be read.
pub(super) fn add(bot: &Bot, id: &ListId) {
    let stored =
        bot.store.get(Table::Lists, id.as_str()).map(|snapshot| List::restore(id, snapshot));
    let changes = bot.world_mut().policy.add_list(id.clone(), stored.unwrap_or_default());
    bot.world_mut().forget_cache();
    if bot.ready.get() {
        changed(bot, changes);
    }
}

/// With `incomplete`, there may be more lists than these, so none is dropped.
pub(super) fn set_watched(bot: &Bot, rooms: BTreeMap<OwnedRoomId, RoomRef>, incomplete: bool) {
    let watched: BTreeSet<OwnedRoomId> =
        bot.world().policy.lists().keys().filter_map(ListId::room).collect();
    for room in rooms.keys().filter(|room| !watched.contains(*room)) {
        add(bot, &room.into());
        // It may be followed already, as a protected room, but without its rules.
        bot.progress(room).tried = false;
        read(bot, room, Duration::ZERO);
    }
    for room in watched.iter().filter(|room| !incomplete && !rooms.contains_key(*room)) {
        remove(bot, &room.into());
    }
    bot.lists.borrow_mut().references = rooms;
}

pub fn remove(bot: &Bot, id: &ListId) {
    let was_unknown = bot.world().policy.list(id).is_some_and(|list| !list.known);
    let changes = bot.world_mut().policy.remove_list(id);
    bot.store.remove(Table::Lists, id.as_str());
    bot.lists.borrow_mut().faults.remove(id);
    changed(bot, changes);
    if was_unknown {
        super::rethink(bot);
    }
}

pub(super) fn drop_unwatched(bot: &Bot) {
    let world = bot.world();
    let is_watched =
        |key: &str| world.incomplete || world.policy.lists().keys().any(|id| id.as_str() == key);
    bot.store.retain(Table::Lists, |key, _: &IgnoredAny| is_watched(key));
}

/// A list that was never read is joined. One that removed the bot is not joined again unasked.
pub(super) async fn join_if_new(bot: &Bot, room: &RoomId) -> Result<(), Error> {
    let is_new = bot.world().policy.list(&room.into()).is_some_and(|list| !list.known)
        && !bot.is_joined(room);
    let Some(reference) = bot.lists.borrow().references.get(room).cloned().filter(|_| is_new)
    else {
        return Ok(());
    };
    match bot.writer.write(Priority::Reply, Write::Join(reference)).await {
        Err(cause) if !cause.has_status(403) => Err(cause),
        _ => Ok(()),
    }
}

/// A list that is being followed live loses nothing when one reading of it fails.
pub(super) fn failed(bot: &Bot, room: &RoomId, cause: &Error) {
    let id = ListId::from(room);
    if bot.world().policy.list(&id).is_some() && !bot.world().rooms.contains_key(room) {
        set_fault(bot, &id, cause.to_string());
    }
}

pub(super) fn set_fault(bot: &Bot, id: &ListId, cause: String) {
    bot.stir();
    bot.lists.borrow_mut().faults.insert(id.clone(), cause);
}

/// Takes in a whole reading of a list.
pub(super) fn replace(bot: &Bot, id: &ListId, entries: Entries) {
    let was_known = bot.world().policy.list(id).is_some_and(|list| list.known);
    let is_same =
        was_known && bot.world().policy.list(id).is_some_and(|list| *list.slots() == entries);
    let result = bot.world_mut().policy.replace(id, entries, Timestamp::now());
    match result {
        Ok(changes) => {
            bot.lists.borrow_mut().faults.remove(id);
            bot.lists.borrow_mut().unsaved.extend((!is_same).then(|| id.clone()));
            changed(bot, changes);
            if !was_known {
                // What could not be lifted while this list was unknown can be now.
                bot.world_mut().forget_cache();
                super::look_everywhere(bot, &Focus::everything(), When::Gathered);
            }
        }
        Err(cause) => set_fault(bot, id, cause.to_string()),
    }
}

/// Takes in a live event, if it is a rule in a watched list.
pub(super) fn update(bot: &Bot, room: &RoomId, event: &Event) -> Vec<Change> {
    let id = ListId::from(room);
    let Some(entry) = bot.world().policy.list(&id).and_then(|_| Entry::from_event(&id, event))
    else {
        return Vec::new();
    };
    // The bot removes a rule only when a moderator or an expiry tells it to.
    let result =
        bot.world_mut().policy.update(&id, entry, (event.sender != bot.me).then(Timestamp::now));
    bot.lists.borrow_mut().unsaved.insert(id.clone());
    result.inspect_err(|cause| set_fault(bot, &id, cause.to_string())).unwrap_or_default()
}

/// Runs the guards on changed rules, and has the rooms that they touch looked at.
pub fn changed(bot: &Bot, changes: Vec<Change>) {
    if changes.is_empty() {
        return;
    }
    remember_takedowns(bot, &changes);
    for Change { rule, added } in changes.iter().take(MAX_RECORDED) {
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
    if bot.ready.get() {
        let entities: Vec<Entity> =
            changes.iter().map(|change| change.rule.entity.clone()).collect();
        let added = changes.iter().filter(|change| change.added).map(|change| &change.rule);
        let redacting = redaction::redacting(&bot.world(), added);
        let servers = bot.world_mut().review_rules(&entities, &redacting);
        look_where_needed(bot, &Focus { servers, ..Focus::on(&entities) });
        let sweeps = redaction::of_the_gone(&bot.world(), &redacting);
        sweeps.into_iter().for_each(|sweep| redact::start(bot, sweep));
        drop_spent_decisions(bot, entities);
    }
    report::rules(bot, changes);
}

/// A room with someone to remove does not wait for more rules.
fn look_where_needed(bot: &Bot, focus: &Focus) {
    let (world, sieve) = (bot.world(), Sieve::new(&focus.entities));
    for room in world.protected_rooms() {
        let touched = sieve.members(room);
        let exposed = touched.iter().any(|user| room.members.is_present(user));
        if exposed && focus.servers {
            tighten::hurry(bot, &room.id);
        }
        if focus.servers || focus.everyone || !touched.is_empty() {
            look(bot, &room.id, focus, if exposed { When::Now } else { When::Gathered });
        }
    }
}

fn remember_takedowns(bot: &Bot, changes: &[Change]) {
    let has_applied = |Change { rule, added }: &&Change| {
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
        bot.store.put(Table::Meta, "former_takedowns", former);
    }
}

/// A decision ends with its rule, so that one listed again months later is asked about again.
fn drop_spent_decisions(bot: &Bot, entities: Vec<Entity>) {
    let world = bot.world();
    let unnamed = entities
        .into_iter()
        .filter(|entity| world.policy.naming(entity).is_empty())
        .map(Subject::Rule);
    let spent: Vec<Subject> =
        unnamed.filter(|subject| world.settings.decided(subject).is_some()).collect();
    if !spent.is_empty() {
        let bot = bot.clone();
        spawn_local(async move {
            account::change(&bot, |settings| {
                settings.decisions.retain(|subject, _| !spent.contains(subject))
            })
            .await
        });
    }
}

/// Stores the lists that changed. It is not flushed.
pub(super) fn save(bot: &Bot) {
    let unsaved = std::mem::take(&mut bot.lists.borrow_mut().unsaved);
    let world = bot.world();
    for (id, list) in unsaved.iter().filter_map(|id| Some((id, world.policy.list(id)?))) {
        bot.store.put(Table::Lists, id.as_str(), &list.snapshot());
    }
}

pub(super) fn settle(bot: &Bot) {
    let (touched, changes) = bot.world_mut().policy.settle(Timestamp::now());
    if !touched.is_empty() {
        bot.stir();
    }
    bot.lists.borrow_mut().unsaved.extend(touched);
    changed(bot, changes);
    save(bot);
}

/// Changes which of a list's lost rules stay in force.
pub async fn edit_lost(
    bot: &Bot,
    id: &ListId,
    edit: impl FnOnce(&mut crate::policy::Policy) -> Vec<Change>,
) {
    let changes = edit(&mut bot.world_mut().policy);
    bot.lists.borrow_mut().unsaved.insert(id.clone());
    changed(bot, changes);
    save(bot);
    bot.store.flush().await;
}
