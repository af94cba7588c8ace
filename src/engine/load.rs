//! Reads a room's whole state into the world.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};

use super::{Bot, When, acl_log, lists, look_everywhere, observe, protect, read, reset};
use crate::event::Event;
use crate::matrix::{Error, events_in};
use crate::outcome::Reset;
use crate::plan::Focus;
use crate::policy::file::Entries;
use crate::policy::{Entry, ListId};
use crate::room::Room;
use crate::time::Timestamp;

/// The rooms whose state the bot follows.
pub(super) fn wanted(bot: &Bot) -> BTreeSet<OwnedRoomId> {
    let world = bot.world();
    let lists = world.policy.lists().keys().filter_map(ListId::room);
    let doors =
        world.protected_rooms().flat_map(|room| room.join_rule.allowed_rooms().unwrap_or_default());
    let others = lists.chain(doors.filter(|door| bot.is_joined(door)));
    world.protected.iter().cloned().chain(others).chain([bot.management.clone()]).collect()
}

pub(super) fn is_wanted(bot: &Bot, room: &RoomId) -> bool {
    let world = bot.world();
    let is_door =
        |other: &Room| other.join_rule.allowed_rooms().is_some_and(|doors| doors.contains(room));
    room == bot.management
        || world.protected.contains(room)
        || world.policy.list(&room.into()).is_some()
        || world.protected_rooms().any(is_door)
}

/// Starts following the rooms that are newly wanted, and forgets those that no longer are.
pub(super) fn track(bot: &Bot) {
    let wanted = wanted(bot);
    bot.world_mut().rooms.retain(|id, _| wanted.contains(id));
    for (_, progress) in bot.rooms.borrow_mut().iter_mut().filter(|(id, _)| !wanted.contains(*id)) {
        (progress.tried, progress.absent, progress.failure) = (false, false, None);
    }
    for room in wanted.iter().filter(|room| !bot.progress(room).tried && !bot.queue.is_busy(room)) {
        read(bot, room, Duration::ZERO);
    }
}

/// Lists first, and spread out, so that enforcement need not wait behind it.
pub(super) fn read_all(bot: &Bot) {
    let mut rooms = Vec::from_iter(wanted(bot));
    rooms.sort_by_key(|room| bot.world().policy.list(&room.into()).is_none());
    for (place, room) in (0..).zip(&rooms) {
        bot.progress(room).had_gap = true;
        read(bot, room, place * Duration::from_millis(20));
    }
}

/// The lists and protected rooms that the bot is in, or may be, and has not managed to read.
pub fn unread(bot: &Bot) -> Vec<OwnedRoomId> {
    let world = bot.world();
    let lists = world.policy.lists().keys().filter_map(ListId::room);
    let rooms: BTreeSet<OwnedRoomId> = lists.chain(world.protected.iter().cloned()).collect();
    let is_unread = |id: &OwnedRoomId| !world.rooms.contains_key(id) && !bot.progress(id).absent;
    rooms.into_iter().filter(is_unread).collect()
}

/// Whether the first reading of a list or protected room is still under way.
pub fn is_catching_up(bot: &Bot) -> bool {
    unread(bot).iter().any(|room| !bot.progress(room).tried)
}

/// Reads these rooms now, and waits until they are in line. Returns whether that came in time.
pub async fn read_now(bot: &Bot, rooms: &[OwnedRoomId], limit: Duration) -> bool {
    for room in rooms {
        read(bot, room, Duration::ZERO);
    }
    super::until(limit, || rooms.iter().all(|room| !bot.queue.is_busy(room))).await
}

/// Forgets what the bot had given up on, and returns every room that it follows.
pub fn start_afresh(bot: &Bot) -> Vec<OwnedRoomId> {
    for ledger in bot.world_mut().ledgers.values_mut() {
        (ledger.rival, ledger.max_bytes) = (None, None);
    }
    for progress in bot.rooms.borrow_mut().values_mut() {
        progress.removals.forget_reported();
        progress.acl.failing = None;
    }
    super::redact::resume(bot);
    Vec::from_iter(wanted(bot))
}

pub(super) async fn load(bot: &Bot, id: &RoomId) -> Result<(), Error> {
    if !is_wanted(bot, id) {
        return Ok(());
    }
    let result = async {
        lists::join_if_new(bot, id).await?;
        let is_list = id == bot.management || bot.world().policy.list(&id.into()).is_some();
        let read = async {
            bot.progress(id).arrivals = Some(Vec::new());
            bot.api().state(id).await
        };
        let state = if is_list { &bot.list_reads } else { &bot.room_reads }.run(read).await;
        let arrivals = bot.progress(id).arrivals.take().unwrap_or_default();
        match state {
            Err(cause) if cause.has_status(403) || cause.has_status(404) => mark_absent(bot, id),
            state => take_in(bot, id, &state?, arrivals)?,
        }
        Ok(())
    };
    let result: Result<(), Error> = result.await;
    if let Err(cause) = &result {
        lists::failed(bot, id, cause);
    }
    let first = !std::mem::replace(&mut bot.progress(id).tried, true);
    // The first interval is cut short at random, which spreads the rooms out for good.
    read(
        bot,
        id,
        bot.config.timing.recheck_interval.mul_f64(if first {
            0.5 + fastrand::f64() / 2.0
        } else {
            1.0
        }),
    );
    result
}

fn mark_absent(bot: &Bot, id: &RoomId) {
    bot.world_mut().rooms.remove(id);
    bot.progress(id).absent = true;
}

/// A list's entries as the homeserver has them now, and who made its room.
pub async fn rules_of(bot: &Bot, id: &RoomId) -> Result<(Entries, Option<OwnedUserId>), Error> {
    let (state, list) = (bot.api().state(id).await?, ListId::from(id));
    let (mut entries, mut founder) = (Entries::new(), None);
    for event in events_in(&state)? {
        entries.extend(Entry::from_event(&list, &event));
        founder = founder.or(event.is_state(crate::event::kind::CREATE).then_some(event.sender));
    }
    Ok((entries, founder))
}

fn take_in(bot: &Bot, id: &RoomId, state: &[u8], arrivals: Vec<Event>) -> Result<(), Error> {
    let (list, now) = (ListId::from(id), Timestamp::now());
    let blank = if id == bot.management { Room::management } else { Room::new };
    let (mut room, mut entries, mut acl_event) = (blank(id.to_owned()), BTreeMap::new(), None);
    let mut lost = reset::Detector::new(bot, id, std::mem::take(&mut bot.progress(id).had_gap));
    let is_list = bot.world().policy.list(&list).is_some();
    let live = arrivals.into_iter().map(|event| (event, Some(now)));
    for (event, seen) in events_in(state)?.map(|event| (event, None)).chain(live) {
        lost.see(&event, seen.is_some());
        room.apply(&event, &bot.me, seen, &mut bot.pool.borrow_mut());
        entries.extend(is_list.then(|| Entry::from_event(&list, &event)).flatten());
        if event.is_state(crate::event::kind::ACL) {
            acl_event = Some(event);
        }
    }
    // Synapse answers one who has left with the state as it was then.
    if !room.members.is_joined(&bot.me) {
        mark_absent(bot, id);
        return Ok(());
    }
    bot.progress(id).absent = false;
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

    reset::repair(bot, id, &lost, before.as_ref(), &mut entries);
    if is_list {
        let was_known = bot.world().policy.list(&list).is_some_and(|list| list.known);
        lists::replace(bot, &list, entries);
        // Until its room was read, it was not known for one of the community's own.
        if was_known && before.is_none() && bot.world().is_own(&list) {
            super::rethink(bot);
        }
    }
    if is_protected {
        // An old ACL that a reset brought back is nobody's edit.
        acl_log::arrived(
            bot,
            id,
            before.as_ref().and_then(|room| room.acl.clone()),
            acl_event.as_ref().filter(|_| !lost.acl),
        );
        let listed = hosts.into_iter().filter(|host| bot.world_mut().see(host.clone())).count() > 0;
        if before.is_none() && bot.ready.get() {
            // Its members count towards every rule's head count.
            bot.world_mut().review(now);
        }
        if listed {
            look_everywhere(bot, &Focus::servers(), When::Gathered);
        }
        if bot.world().rooms.get(id).is_some_and(|room| room.join_rule.allowed_rooms().is_some()) {
            track(bot);
        }
    }
    if id == bot.management {
        observe::review_moderators(bot);
        protect::forget_options(bot);
    }
    Ok(())
}
