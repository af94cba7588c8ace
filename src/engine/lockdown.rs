//! Makes a room invite-only for a while, and puts its join rule back exactly.

use ruma::{OwnedRoomId, RoomId};
use serde_json::json;
use tracing::warn;

use super::account::{self, SaveError};
use super::{Bot, acts, outbox, sanction};
use crate::event::kind;
use crate::matrix::{Error, Priority};
use crate::plan::World;
use crate::plan::act::{Act, Cause};
use crate::plan::lockdown::{self, Refusal};
use crate::render::notice;
use crate::room::JoinRule;
use crate::settings::Lockdown;
use crate::time::Timestamp;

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

async fn current(bot: &Bot, room: &RoomId) -> Result<JoinRule, LockError> {
    Ok(JoinRule(bot.api().state_content(room, kind::JOIN_RULES, "").await?.unwrap_or_default()))
}

async fn write(
    bot: &Bot,
    room: &RoomId,
    decide: impl Fn(&World) -> Result<Act, Refusal>,
) -> Result<(), LockError> {
    let ticket = Priority::ExposedAcl.into();
    let Some(done) = acts::perform(bot, &ticket, async || decide(&bot.world()).ok()).await? else {
        return Err(decide(&bot.world()).err().unwrap_or(Refusal::NoCause).into());
    };
    sanction::await_state(bot, room, kind::JOIN_RULES, &done.event_id()?).await;
    Ok(())
}

/// `Ok(false)` if the room is invite-only of its own accord. Locking again only moves the end.
pub async fn lock(
    bot: &Bot,
    room: &RoomId,
    until: Option<Timestamp>,
    cause: &Cause,
) -> Result<bool, LockError> {
    let turn = bot.progress(room).join_rule_turn.clone();
    let _turn = turn.lock().await;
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
    account::change(bot, |settings| {
        settings.room_mut(room).lockdown = Some(Lockdown { before, until })
    })
    .await?;
    if earlier.is_none() {
        let written = write(bot, room, decide).await;
        let may_have_landed =
            |error: &LockError| matches!(error, LockError::Homeserver(it) if it.is_transient());
        if written.as_ref().is_err_and(|error| !may_have_landed(error)) {
            account::change(bot, |settings| settings.room_mut(room).lockdown = None).await?;
        }
        written?;
    }
    Ok(true)
}

pub async fn unlock(bot: &Bot, room: &RoomId, cause: &Cause) -> Result<Unlocked, LockError> {
    unlock_if(bot, room, cause, |_| true).await
}

/// `is_due` is asked only when the room's turn has come, since its end may have been moved.
async fn unlock_if(
    bot: &Bot,
    room: &RoomId,
    cause: &Cause,
    is_due: impl Fn(&Lockdown) -> bool,
) -> Result<Unlocked, LockError> {
    let turn = bot.progress(room).join_rule_turn.clone();
    let _turn = turn.lock().await;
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
    account::change(bot, |settings| settings.room_mut(room).lockdown = None).await?;
    Ok(outcome)
}

pub(super) async fn expire(bot: &Bot) {
    let now = Timestamp::now();
    let is_due = |lockdown: &Lockdown| lockdown.until.is_some_and(|until| until <= now);
    let due: Vec<OwnedRoomId> = bot
        .world()
        .settings
        .rooms
        .iter()
        .filter(|(_, room)| room.lockdown.as_ref().is_some_and(is_due))
        .map(|(id, _)| id.clone())
        .collect();
    for room in due.iter().filter(|room| !bot.config.dry_run && bot.is_joined(room)) {
        if bot.progress(room).unlock_failed.is_some_and(|at| now.since(at) < crate::time::MINUTE) {
            continue;
        }
        let result = unlock_if(bot, room, &Cause::Ended, is_due).await;
        let failed_before = std::mem::replace(
            &mut bot.progress(room).unlock_failed,
            result.is_err().then_some(now),
        )
        .is_some();
        match result {
            Ok(Unlocked::WasNotLocked) => {}
            Ok(outcome) => outbox::tell(
                bot,
                notice::unlocked(&bot.world(), room, outcome == Unlocked::Restored),
            ),
            Err(cause) if failed_before => warn!(%room, %cause, "still cannot end a lockdown"),
            Err(cause) => {
                outbox::tell(bot, notice::still_locked(&bot.world(), room, &cause.to_string()))
            }
        }
    }
}
