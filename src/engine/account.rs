//! Settings, protected rooms and watched lists, in the bot's account data.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use ruma::OwnedRoomId;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tracing::warn;

use super::{Bot, Stop, lists, load, protect, rethink};
use crate::matrix::{Error, Priority, Write};
use crate::problem::Problem;
use crate::reference::RoomRef;
use crate::settings::Settings;
use crate::settings::mjolnir::{self, Array, PROTECTED_ROOMS, PROTECTIONS, WATCHED_LISTS};
use crate::settings::shards::{self, Unreadable};

use crate::time::{MINUTE, Timestamp};

const RESOLVE_WITHIN: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum SaveError {
    #[error("{0}")]
    Damaged(String),
    #[error(transparent)]
    Homeserver(#[from] Error),
}

#[derive(Default)]
pub struct State {
    /// Account data is read, changed and written back, one change at a time.
    turn: Mutex<()>,
    shards: RefCell<Vec<Value>>,
    /// Why the bot's own settings could not be read.
    damage: RefCell<Option<String>>,
    problems: RefCell<Vec<Problem>>,
    /// The names in Mjolnir's `enabled_protections`.
    enabled: RefCell<Vec<String>>,
    /// When `keep_up` last failed.
    fell_behind: Cell<Timestamp>,
}

pub fn problems(bot: &Bot) -> Vec<Problem> {
    let damage = bot.account.damage.borrow().clone().map(Problem::Settings);
    bot.account.problems.borrow().iter().cloned().chain(damage).collect()
}

pub fn enabled_protections(bot: &Bot) -> Vec<String> {
    bot.account.enabled.borrow().clone()
}

async fn get(bot: &Bot, kind: &str) -> Result<Value, Error> {
    bot.api().account_data(&bot.me, kind).await
}

async fn put(bot: &Bot, kind: &str, content: Value) -> Result<(), Error> {
    bot.writer
        .write(Priority::Reply, Write::AccountData { kind: kind.to_owned(), content })
        .await
        .map(drop)
}

pub(super) async fn load_settings(bot: &Bot) -> Result<(), Stop> {
    let reads = stream::iter(0..shards::COUNT)
        .map(async |shard| get(bot, &shards::event_type(shard)).await);
    let stored: Vec<Value> = reads.buffered(4).try_collect().await?;
    let (settings, fault) = shards::join(&stored);
    if let Some(newer @ Unreadable::Newer(_)) = fault {
        return Err(newer.into());
    }
    bot.account.damage.replace(fault.map(|fault| fault.to_string()));
    bot.account.shards.replace(stored);
    let world = &mut *bot.world_mut();
    (world.vetting, world.settings) = (settings.vetting.get(&bot.management).cloned(), settings);
    Ok(())
}

/// Stores what the bot has settled by itself: lists' shortcodes, and who may be a stranger.
pub async fn keep_up(bot: &Bot) {
    let (pins, vetting) = (bot.world().unpinned(), bot.world().vetting.clone());
    let is_stored = vetting.as_ref() == bot.world().settings.vetting.get(&bot.management);
    let is_resting = Timestamp::now().since(bot.account.fell_behind.get()) < MINUTE / 4;
    if (pins.is_empty() && is_stored) || is_resting {
        return;
    }
    let saved = change(bot, |settings| {
        for (list, shortcode) in pins {
            let list = settings.list_mut(&list);
            (list.pinned, list.shortcode) = (true, list.shortcode.take().or(shortcode));
        }
        settings.vetting = vetting.map(|it| (bot.management.clone(), it)).into_iter().collect();
    });
    if saved.await.is_err() {
        bot.account.fell_behind.set(Timestamp::now());
    }
}

/// Changes the settings. The change takes effect only once the homeserver has it.
pub async fn change(bot: &Bot, edit: impl FnOnce(&mut Settings)) -> Result<(), SaveError> {
    let _turn = bot.account.turn.lock().await;
    if let Some(damage) = bot.account.damage.borrow().clone() {
        return Err(SaveError::Damaged(damage));
    }
    let mut wanted = bot.world().settings.clone();
    edit(&mut wanted);
    let mut result = Ok(());
    for (index, shard) in shards::split(&wanted).into_iter().enumerate() {
        if result.is_ok() && bot.account.shards.borrow()[index] != shard {
            result = put(bot, &shards::event_type(index), shard.clone()).await;
            if result.is_ok() {
                bot.account.shards.borrow_mut()[index] = shard;
            }
        }
    }
    let now = if result.is_ok() { wanted } else { shards::join(&bot.account.shards.borrow()).0 };
    let before = std::mem::replace(&mut bot.world_mut().settings, now.clone());
    bot.stir();
    protect::forget_options(bot);
    if now.plans_differently_from(&before) {
        rethink(bot);
    }
    Ok(result?)
}

/// Edits one of Mjolnir's arrays, and takes up the result.
pub async fn edit(
    bot: &Bot,
    array: Array,
    remove: impl Fn(&str) -> bool,
    add: &[String],
) -> Result<(), SaveError> {
    let _turn = bot.account.turn.lock().await;
    write_edit(bot, array, remove, add).await?;
    Ok(take_up(bot).await?)
}

async fn write_edit(
    bot: &Bot,
    array: Array,
    remove: impl Fn(&str) -> bool,
    add: &[String],
) -> Result<(), SaveError> {
    let before = get(bot, array.event_type).await?;
    let after = array
        .edit(&before, remove, add)
        .map_err(|damage| SaveError::Damaged(damage.to_string()))?;
    if after != before {
        put(bot, array.event_type, after).await?;
    }
    Ok(())
}

/// Whether two references are written alike, or name a room alike.
pub fn is_same(one: &str, other: &str) -> bool {
    one == other
        || RoomRef::parse(one)
            .zip(RoomRef::parse(other))
            .is_some_and(|(one, other)| one.name == other.name)
}

/// Removes a stored reference that leads to no room, be it a room's or a list's. Returns whether
/// it was one.
pub async fn forget_unresolved(bot: &Bot, text: &str) -> Result<bool, SaveError> {
    if !is_unresolved(bot, text) {
        return Ok(false);
    }
    for array in [PROTECTED_ROOMS, WATCHED_LISTS] {
        edit(bot, array, |stored| is_same(stored, text), &[]).await?;
    }
    Ok(true)
}

fn is_unresolved(bot: &Bot, text: &str) -> bool {
    bot.account
        .problems
        .borrow()
        .iter()
        .any(|problem| matches!(problem, Problem::Unresolved(stored, _) if is_same(stored, text)))
}

pub(super) async fn refresh(bot: &Bot) -> Result<(), Error> {
    let _turn = bot.account.turn.lock().await;
    take_up(bot).await
}

pub(super) async fn retry_unresolved(bot: &Bot) {
    let unresolved = bot
        .account
        .problems
        .borrow()
        .iter()
        .any(|problem| matches!(problem, Problem::Unresolved(..)));
    if unresolved && let Err(cause) = refresh(bot).await {
        warn!(%cause, "could not read the account data");
    }
}

/// The rooms in one of Mjolnir's arrays.
#[derive(Default)]
struct Reading {
    rooms: BTreeMap<OwnedRoomId, RoomRef>,
    /// There may be more than these.
    incomplete: bool,
    problems: Vec<Problem>,
}

/// Aliases are resolved and written back by ID, since whoever owns an alias can move it.
async fn read_rooms(bot: &Bot, array: Array) -> Result<Reading, Error> {
    let texts = match array.read(&get(bot, array.event_type).await?) {
        Ok(texts) => texts,
        Err(damage) => {
            return Ok(Reading {
                incomplete: true,
                problems: vec![Problem::Settings(damage.to_string())],
                ..Reading::default()
            });
        }
    };
    let resolve = async |text: String| {
        let Some(room) = RoomRef::parse(&text) else { return (text, None) };
        let late = Err(Error::Unavailable("its server is slow to answer".to_owned()));
        (
            text,
            Some((
                tokio::time::timeout(RESOLVE_WITHIN, bot.api().resolve(&room))
                    .await
                    .unwrap_or(late),
                room.id().is_none(),
            )),
        )
    };
    let mut reading = Reading::default();
    for (text, found) in stream::iter(texts).map(resolve).buffered(16).collect::<Vec<_>>().await {
        match found {
            Some((Ok((id, room)), was_alias)) => {
                let by_id = if array == WATCHED_LISTS { room.link() } else { id.to_string() };
                if was_alias
                    && let Err(cause) =
                        write_edit(bot, array, |other| other == text, &[by_id]).await
                {
                    warn!(%cause, "could not store a room by its ID");
                }
                reading.rooms.insert(id, room);
            }
            Some((Err(cause), _)) => {
                reading.incomplete = true;
                reading.problems.push(Problem::Unresolved(text, cause.to_string()));
            }
            None => reading
                .problems
                .push(Problem::Unresolved(text, "it is no room ID, alias or link".to_owned())),
        }
    }
    Ok(reading)
}

async fn take_up(bot: &Bot) -> Result<(), Error> {
    let (rooms, lists) =
        (read_rooms(bot, PROTECTED_ROOMS).await?, read_rooms(bot, WATCHED_LISTS).await?);
    let enabled = PROTECTIONS.read(&get(bot, PROTECTIONS.event_type).await?);
    let damage = enabled.as_ref().err().map(|damage| Problem::Settings(damage.to_string()));
    bot.account
        .problems
        .replace(rooms.problems.into_iter().chain(lists.problems).chain(damage).collect());
    if let Ok(enabled) = enabled {
        bot.account.enabled.replace(enabled);
        protect::forget_options(bot);
    }

    let incomplete = lists.incomplete || bot.account.damage.borrow().is_some();
    let mut protected: BTreeSet<OwnedRoomId> = rooms.rooms.into_keys().collect();
    let changed = {
        let mut world = bot.world_mut();
        if rooms.incomplete && protected.is_empty() {
            protected = world.protected.clone();
        }
        let is_news = world.incomplete != incomplete
            || protected.difference(&world.protected).any(|new| world.rooms.contains_key(new));
        (world.incomplete, world.protected) = (incomplete, protected);
        is_news
    };
    lists::set_watched(bot, lists.rooms, lists.incomplete);
    load::track(bot);
    if changed {
        rethink(bot);
    }
    Ok(())
}

pub async fn default_list(bot: &Bot) -> Result<Option<String>, Error> {
    Ok(get(bot, mjolnir::DEFAULT_LIST).await?["shortcode"].as_str().map(str::to_owned))
}

pub async fn set_default_list(bot: &Bot, shortcode: &str) -> Result<(), Error> {
    let mut content = get(bot, mjolnir::DEFAULT_LIST).await?;
    if let Some(keys) = content.as_object_mut() {
        keys.insert("shortcode".to_owned(), json!(shortcode));
    }
    put(bot, mjolnir::DEFAULT_LIST, content).await
}
