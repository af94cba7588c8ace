//! Takes rooms on, and lets them go.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use tokio::task::spawn_local;

use crate::engine::act::JoinError;
use crate::engine::feature::Feature;
use crate::engine::settings::SaveError;
use crate::engine::view::Change;
use crate::matrix::Error;
use crate::news::problem::Problem;
use crate::settings::mjolnir::PROTECTED_ROOMS;
use crate::values::event::kind;
use crate::values::recent::{Recent, Window};
use crate::values::reference::RoomRef;
use crate::values::time::{MINUTE, Timestamp};

const AT_ONCE: usize = 4;
/// Whoever may add rooms to a space must not be able to walk the bot into any number of them.
const MAX_FOLLOWED: usize = 5000;

#[derive(Debug, thiserror::Error)]
pub enum CoverError {
    #[error("it does not name the old room as its predecessor")]
    NoSuccessor,
    #[error(transparent)]
    Join(#[from] JoinError),
    #[error("the setting could not be saved: {0}")]
    Save(#[from] SaveError),
}

impl From<Error> for CoverError {
    fn from(cause: Error) -> Self {
        Self::Join(cause.into())
    }
}

pub type Coverage = Feature<State>;
pub type State = RefCell<Rooms>;

#[derive(Default)]
pub struct Rooms {
    /// Rooms being taken on, by the name they were found under.
    busy: BTreeSet<String>,
    /// Why each failed, how often, and when last.
    pub(super) failed: BTreeMap<String, (String, u32, Timestamp)>,
    /// Configured rooms that have been dealt with.
    seeded: BTreeSet<String>,
    /// Rooms that were joined only to read their rules.
    previewed: Recent<OwnedRoomId, ()>,

    pub(super) reported: Window,
    pub(super) unreported: usize,
}

fn problems(state: &Rooms) -> Vec<Problem> {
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

/// Joins a list without `protect_all_joined_rooms` taking it for a room to protect.
pub async fn join_list(
    bot: &Coverage,
    room: &RoomRef,
) -> Result<(OwnedRoomId, RoomRef), CoverError> {
    let (id, _) = bot.api().resolve(room).await?;
    bot.state.borrow_mut().previewed.insert(id, ());
    Ok(bot.act.join(room).await?)
}

/// Joins and protects a room, and waits for its first reading.
pub async fn add(bot: &Coverage, room: &RoomRef) -> Result<OwnedRoomId, CoverError> {
    let (id, _) = bot.act.join(room).await?;
    let is_space = bot
        .api()
        .state_content(&id, kind::CREATE, "")
        .await?
        .and_then(|create| create.text("type"))
        .as_deref()
        == Some("m.space");
    if is_space || bot.world().settings.room(&id).excluded {
        bot.settings
            .change(|settings| {
                let room = settings.room_mut(&id);
                (room.with_children, room.excluded) = (is_space, false);
            })
            .await?;
    }
    bot.settings.edit(PROTECTED_ROOMS, |_| false, &[id.to_string()]).await?;
    bot.act.read(&id, Duration::ZERO);
    bot.wait_for(MINUTE, || bot.world().rooms.contains_key(&id) || !bot.act.queue.is_busy(&id))
        .await;
    Ok(id)
}

/// Stops protecting a room, for good: no space, upgrade or config brings it back.
pub async fn release(bot: &Coverage, id: &RoomId) -> Result<(), SaveError> {
    bot.settings.change(|settings| settings.room_mut(id).excluded = true).await?;
    bot.settings.edit(PROTECTED_ROOMS, |stored| RoomRef::are_same(stored, id.as_str()), &[]).await
}

pub(super) fn is_next_management(bot: &Coverage, id: &RoomId) -> bool {
    let successor = bot.world().rooms.get(&bot.management).and_then(|room| room.successor.clone());
    successor.is_some_and(|(next, _)| next == id)
}

/// The rooms that ought to be protected and are not, each with the room that it replaces, if any.
pub(super) fn candidates(bot: &Coverage) -> Vec<(RoomRef, Option<OwnedRoomId>)> {
    let (world, state) = (bot.world(), bot.state.borrow());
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
        let (joined, direct) = (&bot.sight().joined, bot.direct_chats());
        let is_ordinary = |id: &&OwnedRoomId| {
            **id != bot.management
                && !is_next_management(bot, id)
                && state.previewed.get(id).is_none()
                && world.policy.list(&(*id).into()).is_none()
                && !direct.contains(id)
        };
        let rooms = joined.iter().filter(|id| is_open(id)).filter(is_ordinary);
        found.extend(rooms.map(|id| (RoomRef::new(id, []), None)));
    }
    found
}

pub(super) fn take_on_candidates(bot: &Coverage) {
    let (candidates, now) = (candidates(bot), Timestamp::now());
    let state = &mut *bot.state.borrow_mut();
    state.failed.retain(|name, _| candidates.iter().any(|(room, _)| room.name.as_str() == name));
    bot.desk.set_problems("coverage", problems(state));
    for (room, replaces) in candidates {
        let name = room.name.to_string();
        let again = state
            .failed
            .get(&name)
            .map(|(_, times, at)| *at + Duration::from_secs(1 << (2 * times).min(11)));
        let resting =
            again.filter(|again| *again > now).inspect(|again| bot.alarm.at(*again)).is_some();
        if resting || state.busy.len() >= AT_ONCE || !state.busy.insert(name.clone()) {
            continue;
        }
        let bot = bot.clone();
        spawn_local(async move {
            let result = follow(&bot, &room, replaces.as_deref()).await;
            {
                let state = &mut *bot.state.borrow_mut();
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
            take_on_candidates(&bot);
        });
    }
}

async fn follow(
    bot: &Coverage,
    room: &RoomRef,
    replaces: Option<&RoomId>,
) -> Result<(), CoverError> {
    let (id, _) = bot.api().resolve(room).await?;
    if bot.world().protected.contains(&id) || bot.world().settings.room(&id).excluded {
        return Ok(());
    }
    if let Some(old) = replaces {
        bot.act.join(room).await?;
        let create = bot.api().state_content(&id, kind::CREATE, "").await?.unwrap_or_default();
        if create.object("predecessor").get::<OwnedRoomId>("room_id").as_deref() != Some(old) {
            return Err(CoverError::NoSuccessor);
        }
        inherit(bot, old, &id).await?;
    }
    add(bot, room).await?;
    bot.desk.outcome().protected.push(id);
    Ok(())
}

/// An upgrade copies the ACL under a person's name, so the ledger has to come along.
async fn inherit(bot: &Coverage, old: &RoomId, new: &RoomId) -> Result<(), SaveError> {
    bot.announce(Change::Upgraded { old, new });
    bot.store.flush().await;
    bot.settings
        .change(|settings| {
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
                scopes.extend(
                    scopes.get(old.as_str()).cloned().map(|values| (new.to_string(), values)),
                );
            }
        })
        .await
}
