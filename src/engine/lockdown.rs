//! Makes a room invite-only for a while, and puts its join rule back exactly.

use ruma::{OwnedRoomId, RoomId};
use serde_json::json;
use tracing::warn;

use super::account::{self, SaveError};
use super::{Bot, outbox, sanction};
use crate::event::{Object, kind};
use crate::history::Happening;
use crate::matrix::{Error, Priority, Write};
use crate::render::notice;
use crate::room::{Ability, JoinRule, Shortfall};
use crate::settings::Lockdown;
use crate::time::Timestamp;

/// Marks the join rule as the bot's. A client that a person changes it with leaves the mark out.
const MARK: &str = "svalinn.lockdown";

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("the bot has level {}, and changing who can join takes {}", .0.has, .0.needs)]
    Power(Shortfall),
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

fn is_locked(rule: &Object) -> bool {
    rule.has(MARK) && JoinRule(rule.clone()).name() == "invite"
}

async fn current(bot: &Bot, room: &RoomId) -> Result<Object, LockError> {
    Ok(bot.api().state_content(room, kind::JOIN_RULES, "").await?.unwrap_or_default())
}

fn check_power(bot: &Bot, room: &RoomId) -> Result<(), LockError> {
    if bot.config.dry_run {
        return Err(Error::DryRun.into());
    }
    bot.world()
        .rooms
        .get(room)
        .map_or(Ok(()), |state| state.power.check(&bot.me, Ability::JoinRules))
        .map_err(LockError::Power)
}

async fn write(
    bot: &Bot,
    room: &RoomId,
    content: Object,
    what: Happening,
) -> Result<(), LockError> {
    let done = bot
        .writer
        .write(Priority::ExposedAcl, Write::state(room, kind::JOIN_RULES, "", content))
        .await?;
    bot.record::<&str>(what, Some(room), [], None);
    sanction::await_state(bot, room, kind::JOIN_RULES, &done.event_id()?).await;
    Ok(())
}

/// `Ok(false)` if the room is invite-only of its own accord. Locking again only moves the end.
pub async fn lock(bot: &Bot, room: &RoomId, until: Option<Timestamp>) -> Result<bool, LockError> {
    let _turn = bot.join_rule_turn.lock().await;
    let rule = current(bot, room).await?;
    let earlier = bot.world().settings.room(room).lockdown.clone().filter(|_| is_locked(&rule));
    if earlier.is_none() && JoinRule(rule.clone()).name() == "invite" {
        return Ok(false);
    }
    check_power(bot, room)?;
    // Saved first, so that a crash cannot leave a room locked with its old rule forgotten.
    let before = earlier.as_ref().map_or_else(|| json!(rule), |earlier| earlier.before.clone());
    account::change(bot, |settings| {
        settings.room_mut(room).lockdown = Some(Lockdown { before, until })
    })
    .await?;
    if earlier.is_none() {
        let written = write(
            bot,
            room,
            Object::from(&json!({"join_rule": "invite", MARK: true})),
            Happening::LockedDown,
        )
        .await;
        if matches!(&written, Err(LockError::Homeserver(cause)) if !cause.is_transient()) {
            account::change(bot, |settings| settings.room_mut(room).lockdown = None).await?;
        }
        written?;
    }
    Ok(true)
}

pub async fn unlock(bot: &Bot, room: &RoomId) -> Result<Unlocked, LockError> {
    unlock_if(bot, room, |_| true).await
}

/// `is_due` is asked only when the room's turn has come, since its end may have been moved.
async fn unlock_if(
    bot: &Bot,
    room: &RoomId,
    is_due: impl Fn(&Lockdown) -> bool,
) -> Result<Unlocked, LockError> {
    let _turn = bot.join_rule_turn.lock().await;
    let Some(lockdown) = bot.world().settings.room(room).lockdown.clone().filter(is_due) else {
        return Ok(Unlocked::WasNotLocked);
    };
    let rule = current(bot, room).await?;
    let outcome = if is_locked(&rule) {
        check_power(bot, room)?;
        write(bot, room, Object::from(&lockdown.before), Happening::Unlocked).await?;
        Unlocked::Restored
    } else if json!(rule) == lockdown.before {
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
        let result = unlock_if(bot, room, is_due).await;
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
