//! Makes a room invite-only for a while, and puts its join rule back exactly.

use std::cell::RefCell;

use ruma::{OwnedRoomId, RoomId};
use serde_json::json;
use tracing::warn;

use crate::engine::act::Purpose;
use crate::engine::feature::{Feature, Role};
use crate::engine::settings::SaveError;
use crate::engine::view::{Change, RoomLocks};
use crate::matrix::Error;
use crate::plan::World;
use crate::plan::act::{Act as Planned, Cause};
use crate::plan::lockdown::{self, Refusal};
use crate::render::notice;
use crate::room::JoinRule;
use crate::settings::Lockdown;
use crate::values::event::kind;
use crate::values::map::HashMap;
use crate::values::time::{MINUTE, Timestamp};

pub type Lockdowns = Feature<State>;

#[derive(Default)]
pub struct State {
    turns: RoomLocks,
    /// When ending each room's lockdown last failed.
    failed: RefCell<HashMap<OwnedRoomId, Timestamp>>,
}

impl Role for State {
    fn hear(bot: &Lockdowns, change: &Change) {
        let is_locked = |room| bot.world().settings.room(room).lockdown.is_some();
        if matches!(*change, Change::Settings { .. })
            || matches!(*change, Change::State(room) if is_locked(room))
        {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Lockdowns) {
        expire(bot).await;
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Homeserver(#[from] Error),
    #[error(transparent)]
    Save(#[from] SaveError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unlocked {
    Restored,
    /// A person has set another join rule since, and it stays.
    ChangedSince,
    WasNotLocked,
}

async fn current(bot: &Lockdowns, room: &RoomId) -> Result<JoinRule, LockError> {
    Ok(JoinRule(bot.api().state_content(room, kind::JOIN_RULES, "").await?.unwrap_or_default()))
}

async fn write(
    bot: &Lockdowns,
    room: &RoomId,
    decide: impl Fn(&World) -> Result<Planned, Refusal>,
) -> Result<(), LockError> {
    let ticket = bot.act.ticket(Purpose::Lockdown, room, None);
    let Some(done) = bot.act.perform(&ticket, async || decide(&bot.world()).ok()).await? else {
        return Err(decide(&bot.world()).err().unwrap_or(Refusal::NoCause).into());
    };
    bot.act.await_state(room, kind::JOIN_RULES, &done.event_id()?).await;
    Ok(())
}

/// `Ok(false)` if the room is invite-only of its own accord. Locking again only moves the end.
pub async fn lock(
    bot: &Lockdowns,
    room: &RoomId,
    until: Option<Timestamp>,
    cause: &Cause,
) -> Result<bool, LockError> {
    let _turn = bot.state.turns.lock(room).await;
    let rule = current(bot, room).await?;
    let earlier = bot.world().settings.room(room).lockdown.clone().filter(|_| rule.is_lockdown());
    if earlier.is_none() && rule.name() == "invite" {
        return Ok(false);
    }
    if bot.config.dry_run {
        return Err(Error::DryRun.into());
    }
    let decide = |world: &World| lockdown::lock(world, room, cause);
    decide(&bot.world())?;
    // Saved first, so that a crash cannot leave a room locked with its old rule forgotten.
    let before = earlier.as_ref().map_or_else(|| json!(rule.0), |earlier| earlier.before.clone());
    bot.settings
        .change(|settings| settings.room_mut(room).lockdown = Some(Lockdown { before, until }))
        .await?;
    if earlier.is_none() {
        let written = write(bot, room, decide).await;
        let may_have_landed =
            |error: &LockError| matches!(error, LockError::Homeserver(it) if it.is_transient());
        if written.as_ref().is_err_and(|error| !may_have_landed(error)) {
            bot.settings.change(|settings| settings.room_mut(room).lockdown = None).await?;
        }
        written?;
    }
    Ok(true)
}

pub async fn unlock(bot: &Lockdowns, room: &RoomId, cause: &Cause) -> Result<Unlocked, LockError> {
    unlock_if(bot, room, cause, |_| true).await
}

/// `is_due` is asked only when the room's turn has come, since its end may have been moved.
async fn unlock_if(
    bot: &Lockdowns,
    room: &RoomId,
    cause: &Cause,
    is_due: impl Fn(&Lockdown) -> bool,
) -> Result<Unlocked, LockError> {
    let _turn = bot.state.turns.lock(room).await;
    let Some(lockdown) = bot.world().settings.room(room).lockdown.clone().filter(is_due) else {
        return Ok(Unlocked::WasNotLocked);
    };
    let rule = current(bot, room).await?;
    let outcome = if rule.is_lockdown() {
        write(bot, room, |world| lockdown::unlock(world, room, &lockdown, cause)).await?;
        Unlocked::Restored
    } else if json!(rule.0) == lockdown.before {
        Unlocked::Restored
    } else {
        Unlocked::ChangedSince
    };
    bot.settings.change(|settings| settings.room_mut(room).lockdown = None).await?;
    Ok(outcome)
}

async fn expire(bot: &Lockdowns) {
    let now = Timestamp::now();
    let is_due = |lockdown: &Lockdown| lockdown.until.is_some_and(|until| until <= now);
    let ends: Vec<(OwnedRoomId, Timestamp)> = {
        let rooms = &bot.world().settings.rooms;
        rooms
            .iter()
            .filter_map(|(id, it)| Some((id.clone(), it.lockdown.as_ref()?.until?)))
            .collect()
    };
    for (room, end) in ends.iter().filter(|(room, _)| !bot.config.dry_run && bot.is_joined(room)) {
        let due = bot.state.failed.borrow().get(room).map_or(*end, |at| (*at + MINUTE).max(*end));
        if due > now {
            bot.alarm.at(due);
            continue;
        }
        let result = unlock_if(bot, room, &Cause::Ended, is_due).await;
        let failed_before = bot.state.failed.borrow_mut().remove(room).is_some();
        if result.is_err() {
            bot.state.failed.borrow_mut().insert(room.clone(), now);
            bot.alarm.after(MINUTE);
        }
        match result {
            Ok(Unlocked::WasNotLocked) => {}
            Ok(outcome) => {
                bot.desk.tell(notice::unlocked(&bot.world(), room, outcome == Unlocked::Restored))
            }
            Err(cause) if failed_before => warn!(%room, %cause, "still cannot end a lockdown"),
            Err(cause) => {
                bot.desk.tell(notice::still_locked(&bot.world(), room, &cause.to_string()))
            }
        }
    }
}
