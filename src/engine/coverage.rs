//! Which rooms the bot joins and protects: by command, invitation, config, space or upgrade.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use tokio::task::spawn_local;

use super::account::{self, SaveError};
use super::{Bot, reports};
use crate::event::kind;
use crate::matrix::{Error, Invite, Priority, Write};
use crate::plan::Ledger;
use crate::problem::Problem;
use crate::recent::{Recent, Window};
use crate::reference::RoomRef;
use crate::settings::mjolnir::PROTECTED_ROOMS;
use crate::time::{MINUTE, Timestamp};

const AT_ONCE: usize = 4;
/// Whoever may add rooms to a space must not be able to walk the bot into any number of them.
const MAX_FOLLOWED: usize = 5000;

#[derive(Debug, thiserror::Error)]
pub enum CoverError {
    #[error("a room rule bans it")]
    Banned,
    #[error("it does not name the old room as its predecessor")]
    NoSuccessor,
    #[error("the bot could not find or join it: {0}")]
    Join(#[from] Error),
    #[error("the setting could not be saved: {0}")]
    Save(#[from] SaveError),
}

#[derive(Default)]
pub struct State {
    /// Rooms being taken on, by the name they were found under.
    busy: BTreeSet<String>,
    /// Why each failed, how often, and when last.
    pub(super) failed: BTreeMap<String, (String, u32, Timestamp)>,
    /// Configured rooms that have been dealt with.
    seeded: BTreeSet<String>,
    /// Rooms that were joined only to read their rules.
    previewed: Recent<OwnedRoomId, ()>,
    pub(super) early: Vec<Invite>,
    pub(super) reported: Window,
    pub(super) unreported: usize,
}

pub(super) fn problems(bot: &Bot) -> Vec<Problem> {
    let state = bot.coverage.borrow();
    // The first failure is often an invitation that has not arrived yet.
    let lasting = state.failed.iter().filter(|(_, (_, times, _))| *times > 1);
    let problem = |(name, (cause, ..)): (&String, &(String, u32, Timestamp))| match name
        .as_str()
        .try_into()
    {
        Ok(room) => Problem::Unfollowed(room, cause.clone()),
        Err(_) => Problem::Unresolved(name.clone(), cause.clone()),
    };
    lasting.map(problem).collect()
}

/// Every join goes through here, so that the bot never enters a banned room.
pub async fn join(bot: &Bot, room: &RoomRef) -> Result<(OwnedRoomId, RoomRef), CoverError> {
    let (id, by_id) = bot.api().resolve(room).await?;
    if [room.name.as_str(), id.as_str()].iter().any(|name| bot.world().bans_room(name)) {
        return Err(CoverError::Banned);
    }
    // Joining a room that the bot is in changes nothing, and sync may not have told of a kick yet.
    bot.writer.write(Priority::Reply, Write::Join(by_id.clone())).await?;
    Ok((id, by_id))
}

/// Joins a list without `protect_all_joined_rooms` taking it for a room to protect.
pub async fn join_list(bot: &Bot, room: &RoomRef) -> Result<(OwnedRoomId, RoomRef), CoverError> {
    let (id, _) = bot.api().resolve(room).await?;
    bot.coverage.borrow_mut().previewed.insert(id, ());
    join(bot, room).await
}

/// Joins and protects a room, and waits for its first reading.
pub async fn protect(bot: &Bot, room: &RoomRef) -> Result<OwnedRoomId, CoverError> {
    let (id, _) = join(bot, room).await?;
    let is_space = bot
        .api()
        .state_content(&id, kind::CREATE, "")
        .await?
        .and_then(|create| create.text("type"))
        .as_deref()
        == Some("m.space");
    if is_space || bot.world().settings.room(&id).excluded {
        account::change(bot, |settings| {
            let room = settings.room_mut(&id);
            (room.with_children, room.excluded) = (is_space, false);
        })
        .await?;
    }
    account::edit(bot, PROTECTED_ROOMS, |_| false, &[id.to_string()]).await?;
    super::read(bot, &id, Duration::ZERO);
    super::until(MINUTE, || bot.world().rooms.contains_key(&id) || !bot.queue.is_busy(&id)).await;
    Ok(id)
}

/// Stops protecting a room, for good: no space, upgrade or config brings it back.
pub async fn release(bot: &Bot, id: &RoomId) -> Result<(), SaveError> {
    account::change(bot, |settings| settings.room_mut(id).excluded = true).await?;
    account::edit(bot, PROTECTED_ROOMS, |stored| account::is_same(stored, id.as_str()), &[]).await
}

/// The rooms that ought to be protected and are not, each with the room that it replaces, if any.
pub(super) fn candidates(bot: &Bot) -> Vec<(RoomRef, Option<OwnedRoomId>)> {
    let (world, state) = (bot.world(), bot.coverage.borrow());
    let is_open = |id: &RoomId| !world.protected.contains(id) && !world.settings.room(id).excluded;
    let mut found = Vec::new();
    for room in world.protected_rooms() {
        if let Some((successor, by)) =
            room.successor.as_ref().filter(|(successor, _)| is_open(successor))
        {
            found.push((
                RoomRef::new(successor, [by.server_name().to_owned()]),
                Some(room.id.clone()),
            ));
        }
        if world.settings.room(&room.id).with_children && world.protected.len() < MAX_FOLLOWED {
            let children = room.children.iter().filter(|(child, _)| is_open(child));
            found.extend(
                children
                    .map(|(child, via)| (RoomRef::new(child, via.iter().take(5).cloned()), None)),
            );
        }
    }
    let configured =
        bot.config.protected_rooms.iter().filter(|room| !state.seeded.contains(room.name.as_str()));
    found.extend(
        configured
            .filter(|room| room.id().is_none_or(|id| is_open(&id)))
            .map(|room| (room.clone(), None)),
    );
    if bot.config.protect_all_joined_rooms {
        let joined = bot.joined.borrow();
        let is_ordinary = |id: &&OwnedRoomId| {
            **id != bot.management
                && state.previewed.get(id).is_none()
                && world.policy.list(&(*id).into()).is_none()
                && !reports::is_direct(bot, id)
        };
        let rooms = joined.iter().filter(|id| is_open(id)).filter(is_ordinary);
        found.extend(rooms.map(|id| (RoomRef::new(id, []), None)));
    }
    found
}

pub(super) fn look(bot: &Bot) {
    let (candidates, now) = (candidates(bot), Timestamp::now());
    let state = &mut *bot.coverage.borrow_mut();
    state.failed.retain(|name, _| candidates.iter().any(|(room, _)| room.name.as_str() == name));
    for (room, replaces) in candidates {
        let name = room.name.to_string();
        let resting = state.failed.get(&name).is_some_and(|(_, times, at)| {
            now.since(*at) < Duration::from_secs(1 << (2 * times).min(11))
        });
        if resting || state.busy.len() >= AT_ONCE || !state.busy.insert(name.clone()) {
            continue;
        }
        let bot = bot.clone();
        spawn_local(async move {
            let result = follow(&bot, &room, replaces.as_deref()).await;
            {
                let state = &mut *bot.coverage.borrow_mut();
                state.busy.remove(&name);
                let times = state
                    .failed
                    .remove(&name)
                    .map_or(1, |(_, times, _)| times.saturating_add(1).min(99));
                match result {
                    Ok(()) => drop(state.seeded.insert(name)),
                    Err(cause) => drop(
                        state.failed.insert(name, (cause.to_string(), times, Timestamp::now())),
                    ),
                }
            }
            bot.stir();
            look(&bot);
        });
    }
}

async fn follow(bot: &Bot, room: &RoomRef, replaces: Option<&RoomId>) -> Result<(), CoverError> {
    let (id, _) = bot.api().resolve(room).await?;
    if bot.world().protected.contains(&id) || bot.world().settings.room(&id).excluded {
        return Ok(());
    }
    if let Some(old) = replaces {
        join(bot, room).await?;
        let create = bot.api().state_content(&id, kind::CREATE, "").await?.unwrap_or_default();
        if create.object("predecessor").get::<OwnedRoomId>("room_id").as_deref() != Some(old) {
            return Err(CoverError::NoSuccessor);
        }
        inherit(bot, old, &id).await?;
    }
    protect(bot, room).await?;
    super::report::note(bot).protected.push(id);
    Ok(())
}

/// An upgrade copies the ACL under a person's name, so the ledger has to come along.
async fn inherit(bot: &Bot, old: &RoomId, new: &RoomId) -> Result<(), SaveError> {
    let owned = bot.world().ledgers.get(old).map(|ledger| ledger.owned.clone());
    if let Some(owned) = owned {
        bot.world_mut()
            .ledgers
            .entry(new.to_owned())
            .or_insert_with(|| Ledger { owned, ..Ledger::default() });
        bot.save_room(new);
        bot.store.flush().await;
    }
    account::change(bot, |settings| {
        *settings.room_mut(new) = settings.room(old).clone();
        for rooms in settings
            .lists
            .values_mut()
            .filter_map(|list| list.rooms.as_mut())
            .filter(|rooms| rooms.contains(old))
        {
            rooms.insert(new.to_owned());
        }
        for scopes in settings.protections.values_mut() {
            scopes
                .extend(scopes.get(old.as_str()).cloned().map(|values| (new.to_string(), values)));
        }
    })
    .await
}
