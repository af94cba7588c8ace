//! Reads a room's whole state into the world.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};
use tokio::time::timeout;
use tracing::warn;

use super::state::Intake;
use super::{lists, observe, reset};
use crate::engine::act::When;
use crate::engine::view::{Change, Sight};
use crate::matrix::{Error, events_in};
use crate::news::outcome::Reset;
use crate::plan::Focus;
use crate::policy::file::Entries;
use crate::policy::{Entry, ListId};
use crate::room::{Label, Room};
use crate::store::Table;
use crate::values::event::Event;
use crate::values::map::HashMap;
use crate::values::time::Timestamp;

/// Start-up, and reports on other rooms, go on without a room that takes longer than this to read.
const STRAGGLER: Duration = Duration::from_secs(15);

/// The rooms whose state the bot follows.
pub fn wanted(bot: &Intake) -> BTreeSet<OwnedRoomId> {
    let world = bot.world();
    let lists = world.policy.lists().keys().filter_map(ListId::room);
    let doors =
        world.protected_rooms().flat_map(|room| room.join_rule.allowed_rooms().unwrap_or_default());
    let others = lists.chain(doors.filter(|door| bot.is_joined(door)));
    world.protected.iter().cloned().chain(others).chain([bot.management.clone()]).collect()
}

/// Starts following the rooms that are newly wanted, and forgets those that no longer are.
pub(super) fn track(bot: &Intake) {
    let wanted = wanted(bot);
    bot.world_mut().rooms.retain(|id, _| wanted.contains(id));
    let Sight { tried, absent, failures, .. } = &mut *bot.sight_mut();
    tried.retain(|id| wanted.contains(id));
    absent.retain(|id| wanted.contains(id));
    failures.retain(|id, _| wanted.contains(id));
    for room in wanted.iter().filter(|room| !tried.contains(*room) && !bot.act.queue.is_busy(room))
    {
        bot.act.read(room, Duration::ZERO);
    }
}

/// Returns once every room has been tried, or none has come in for a while.
pub async fn await_first_readings(bot: &Intake) {
    let is_awaited =
        |room: &OwnedRoomId| !bot.sight().tried.contains(room) && bot.act.queue.is_busy(room);
    let mut awaited = Vec::new();
    loop {
        // Reading a restricted room can call for more.
        if awaited.is_empty() {
            awaited.extend(wanted(bot).into_iter().filter(is_awaited));
        }
        let before = awaited.len();
        let one_came = || {
            awaited.retain(is_awaited);
            awaited.len() < before
        };
        if before == 0 || !bot.wait_for(STRAGGLER, one_came).await {
            return;
        }
    }
}

/// Lists first, and spread out, so that enforcement need not wait behind it.
pub(super) fn read_all(bot: &Intake) {
    let mut rooms = Vec::from_iter(wanted(bot));
    rooms.sort_by_key(|room| bot.world().policy.list(&room.into()).is_none());
    for (place, room) in (0..).zip(&rooms) {
        bot.following(room).had_gap = true;
        bot.act.read(room, place * Duration::from_millis(20));
    }
}

/// The lists and protected rooms that the bot is in, or may be, and has not managed to read.
pub fn unread(bot: &Intake) -> Vec<OwnedRoomId> {
    let world = bot.world();
    let lists = world.policy.lists().keys().filter_map(ListId::room);
    let rooms: BTreeSet<OwnedRoomId> = lists.chain(world.protected.iter().cloned()).collect();
    let is_unread =
        |id: &OwnedRoomId| !world.rooms.contains_key(id) && !bot.sight().absent.contains(id);
    rooms.into_iter().filter(is_unread).collect()
}

/// Whether the first reading of a list or protected room is still under way.
pub fn is_catching_up(bot: &Intake) -> bool {
    unread(bot).iter().any(|room| !bot.sight().tried.contains(room))
}

/// A run of the room's work has ended, the last of this many `failures` in a row.
pub fn note_result(bot: &Intake, room: &RoomId, failures: u32, result: Result<(), Error>) {
    match result.inspect_err(|cause| warn!(%room, %cause, "will try this room again")) {
        Ok(()) => drop(bot.sight_mut().failures.remove(room)),
        Err(cause) if failures > 1 => {
            drop(bot.sight_mut().failures.insert(room.to_owned(), cause.to_string()))
        }
        Err(_) => {}
    }
}

pub async fn load(bot: &Intake, id: &RoomId) -> Result<(), Error> {
    if !bot.follows(id) {
        return Ok(());
    }
    let result = async {
        lists::join_if_new(bot, id).await?;
        let is_list = id == bot.management || bot.world().policy.list(&id.into()).is_some();
        let read = async {
            bot.following(id).arrivals = Some(Vec::new());
            bot.api().state(id).await
        };
        let state =
            if is_list { &bot.state.list_reads } else { &bot.state.room_reads }.run(read).await;
        let arrivals = bot.following(id).arrivals.take().unwrap_or_default();
        match state {
            Err(cause) if cause.has_status(403) || cause.has_status(404) => mark_absent(bot, id),
            state => take_in(bot, id, &state?, arrivals)?,
        }
        Ok(())
    };
    let mut result = std::pin::pin!(result);
    let result: Result<(), Error> = match timeout(STRAGGLER, &mut result).await {
        Ok(result) => result,
        Err(_) => {
            bot.act.queue.set_stuck(id, true);
            bot.announce(Change::Settled);
            result.await
        }
    };
    bot.act.queue.set_stuck(id, false);
    if let Err(cause) = &result {
        lists::failed(bot, id, cause);
    }
    let first = bot.sight_mut().tried.insert(id.to_owned());
    bot.announce(Change::Read(id));
    bot.announce(Change::State(id));
    // The first interval is cut short at random, which spreads the rooms out for good.
    bot.act.read(
        id,
        bot.config.timing.recheck_interval.mul_f64(if first {
            0.5 + fastrand::f64() / 2.0
        } else {
            1.0
        }),
    );
    result
}

const LABEL: &str = "label ";

pub(super) fn labels(bot: &Intake) -> HashMap<OwnedRoomId, Label> {
    let stored = bot.store.scan(Table::Meta, LABEL);
    stored.filter_map(|(key, label)| Some((key[LABEL.len()..].try_into().ok()?, label))).collect()
}

/// Keeps a room's name for when the bot has lost it.
pub(super) fn label(bot: &Intake, id: &RoomId, removed_by: Option<OwnedUserId>) {
    let label = Label { name: bot.world().name_of(id).map(str::to_owned), removed_by };
    bot.store.put(Table::Meta, &format!("{LABEL}{id}"), &label);
    bot.world_mut().labels.insert(id.to_owned(), label);
}

fn mark_absent(bot: &Intake, id: &RoomId) {
    bot.world_mut().rooms.remove(id);
    bot.sight_mut().absent.insert(id.to_owned());
}

/// A list's entries as the homeserver has them now, and who made its room.
pub async fn rules_of(bot: &Intake, id: &RoomId) -> Result<(Entries, Option<OwnedUserId>), Error> {
    let (state, list) = (bot.api().state(id).await?, ListId::from(id));
    let (mut entries, mut founder) = (Entries::new(), None);
    for event in events_in(&state)? {
        entries.extend(Entry::from_event(&list, &event));
        founder =
            founder.or(event.is_state(crate::values::event::kind::CREATE).then_some(event.sender));
    }
    Ok((entries, founder))
}

fn take_in(bot: &Intake, id: &RoomId, state: &[u8], arrivals: Vec<Event>) -> Result<(), Error> {
    let (list, now) = (ListId::from(id), Timestamp::now());
    let blank = if id == bot.management { Room::management } else { Room::new };
    let (mut room, mut entries, mut acl_event) = (blank(id.to_owned()), BTreeMap::new(), None);
    let mut lost = reset::Detector::new(bot, id, std::mem::take(&mut bot.following(id).had_gap));
    let is_list = bot.world().policy.list(&list).is_some();
    let live = arrivals.into_iter().map(|event| (event, Some(now)));
    for (event, seen) in events_in(state)?.map(|event| (event, None)).chain(live) {
        lost.see(&event, seen.is_some());
        room.apply(&event, &bot.me, seen, &mut bot.pool.borrow_mut());
        entries.extend(is_list.then(|| Entry::from_event(&list, &event)).flatten());
        if event.is_state(crate::values::event::kind::ACL) {
            acl_event = Some(event);
        }
    }
    // Synapse answers one who has left with the state as it was then.
    if !room.members.is_joined(&bot.me) {
        mark_absent(bot, id);
        return Ok(());
    }
    bot.sight_mut().absent.remove(id);
    let lost: Reset = lost.finish();

    let before = bot.world_mut().rooms.remove(id);
    match &before {
        Some(before) => room.members.remember(&before.members),
        None => observe::recall_joins(bot, &mut room),
    }
    room.members.forget_long_gone(now);
    let hosts: Vec<_> = room.members.hosts().cloned().collect();
    let is_protected = bot.world().protected.contains(id);
    bot.world_mut().rooms.insert(id.to_owned(), room);

    label(bot, id, None);
    reset::announce(bot, id, &lost, before.as_ref(), &mut entries);
    if is_list {
        let was_known = bot.world().policy.list(&list).is_some_and(|list| list.known);
        lists::replace(bot, &list, entries);
        // Until its room was read, it was not known for one of the community's own.
        if was_known && before.is_none() && bot.world().is_own(&list) {
            bot.rethink();
        }
    }
    if is_protected {
        if let Some(own) = acl_event.as_ref().filter(|event| event.sender == bot.me) {
            bot.note_own_acl(id, &own.id, true);
        }
        // An old ACL that a reset brought back is nobody's edit.
        let event = acl_event.as_ref().filter(|_| !lost.acl);
        bot.announce(Change::Acl {
            room: id,
            before: before.as_ref().and_then(|it| it.acl.as_ref()),
            event,
        });
        let listed = hosts.into_iter().filter(|host| bot.world_mut().see(host.clone())).count() > 0;
        if before.is_none() && bot.is_ready() {
            // Its members count towards every rule's head count.
            bot.world_mut().review(now);
        }
        if listed {
            bot.act.look_everywhere(&Focus::servers(), When::Gathered);
        }
        if bot.world().rooms.get(id).is_some_and(|room| room.join_rule.allowed_rooms().is_some()) {
            track(bot);
        }
    }
    if id == bot.management {
        observe::review_moderators(bot);
    }
    Ok(())
}
