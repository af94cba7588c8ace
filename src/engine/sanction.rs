//! Kicks, bans and mutes that no rule calls for, and taking them back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use ruma::{RoomId, UserId};

use super::authoring;
use super::{Bot, lockdown, observe, until};
use crate::event::kind;
use crate::matrix::{Change, Error, Priority, Write};
use crate::outcome::{Cause, Failure, Tally};
use crate::plan::sanction::{Sanction, Target, check};
use crate::protection::Deeds;
use crate::room::Ability;
use crate::store::Table;
use crate::time::{MINUTE, Timestamp};

/// Where the last undoable action that is not the current raid's is kept.
const LAST_ACTION: &str = "last_action";

/// The undoable runs that are going on. Each holds a clone of this, and ends once it is set.
#[derive(Default)]
pub struct State(RefCell<Rc<Cell<bool>>>);

impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        Self::Server(error.to_string())
    }
}

/// `Ok(false)` if there was nothing to do.
pub async fn apply(
    bot: &Bot,
    (room, user): &Target,
    sanction: Sanction,
    reason: &str,
) -> Result<bool, Cause> {
    let needed = || {
        let world = bot.world();
        world.rooms.get(room).map_or(Ok(false), |state| check(&world, state, user, sanction))
    };
    if !needed().map_err(Cause::Power)? {
        return Ok(false);
    }
    let (change, priority) = match sanction {
        Sanction::Kick => (Change::Kick, Priority::Kick),
        Sanction::Ban => (Change::Ban, Priority::Ban),
        Sanction::Unban => (Change::Unban, Priority::Ban),
        Sanction::Mute => {
            let level = bot.world().rooms.get(room).map(|state| {
                state.power.needed(Ability::Speak).min(state.power.default_level()) - 1
            });
            return set_level(bot, room, user, level).await.map(|()| true);
        }
        Sanction::Unmute => return set_level(bot, room, user, None).await.map(|()| true),
    };
    let member = || bot.world().rooms.get(room).and_then(|state| state.members.get(user)).copied();
    let (mut tried, ticket) = (None, priority.into());
    let written = bot.writer.write_fresh(&ticket, async || {
        (needed() == Ok(true)).then(|| {
            tried = Some(member());
            Write::Member {
                room: room.clone(),
                user: user.clone(),
                change,
                reason: reason.to_owned(),
            }
        })
    });
    match (written.await, tried) {
        (Ok(Some(_)), Some(was)) => observe::assume(bot, room, user, was, change, reason),
        (Err(cause), Some(was)) if has_landed(bot, (room, user), change, reason, &cause).await => {
            observe::assume(bot, room, user, was, change, reason)
        }
        (Err(cause), _) if needed() != Ok(false) => return Err(cause.into()),
        _ => {}
    }
    Ok(tried.is_some())
}

/// A retry is refused if the first try got through and only its answer was lost.
pub(super) async fn has_landed(
    bot: &Bot,
    (room, user): (&RoomId, &UserId),
    change: Change,
    reason: &str,
    refusal: &Error,
) -> bool {
    if !refusal.has_status(403) {
        return false;
    }
    let now = bot.api().state_content(room, kind::MEMBER, user.as_str()).await;
    now.ok().flatten().is_some_and(|now| {
        now.text("membership").as_deref() == Some(change.membership())
            && now.text("reason").unwrap_or_default() == reason
    })
}

/// Calls `progress` with the number dealt with. One failure stops nothing.
pub async fn apply_all(
    bot: &Bot,
    targets: impl IntoIterator<Item = Target>,
    sanction: Sanction,
    reason: &str,
    progress: impl Fn(usize),
) -> Tally {
    let attempts = stream::iter(targets)
        .map(async |target| (apply(bot, &target, sanction, reason).await, target));
    let mut attempts =
        std::pin::pin!(attempts.buffer_unordered(bot.config.writes_in_flight).enumerate());
    let mut tally = Tally::default();
    while let Some((index, (result, (room, user)))) = attempts.next().await {
        match result {
            Ok(true) => tally.done.push((room, user)),
            Ok(false) => {}
            Err(cause) => {
                tally.failures.push(Failure { room, member: Some((sanction, user)), cause })
            }
        }
        progress(index + 1);
    }
    tally
}

/// Like `apply_all`, but `stop_undoable` ends it early.
pub async fn apply_undoably(
    bot: &Bot,
    targets: Vec<Target>,
    sanction: Sanction,
    reason: &str,
    progress: impl Fn(usize),
) -> Tally {
    let stopped = bot.sanctions.0.borrow().clone();
    apply_all(bot, targets.into_iter().take_while(|_| !stopped.get()), sanction, reason, progress)
        .await
}

/// Ends all that an undo is about to take back, and waits for what was under way.
pub async fn stop_undoable(bot: &Bot) {
    let runs = bot.sanctions.0.take();
    runs.set(true);
    super::protect::stand_down(bot);
    until(5 * MINUTE, || Rc::strong_count(&runs) == 1 && !super::protect::is_busy(bot)).await;
}

pub fn last_action(bot: &Bot) -> Option<(Timestamp, Deeds)> {
    bot.store.get(Table::Meta, LAST_ACTION).flatten()
}

pub fn set_last_action(bot: &Bot, action: Option<(Timestamp, Deeds)>) {
    bot.store.put(Table::Meta, LAST_ACTION, &action);
}

/// Sets a user's power level, or with `None` returns them to the default.
pub async fn set_level(
    bot: &Bot,
    room: &RoomId,
    user: &UserId,
    level: Option<i64>,
) -> Result<(), Cause> {
    let _turn = bot.power_turn.lock().await;
    let (ticket, mut unread) = (Priority::Ban.into(), None);
    // Read only when the write's turn has come, or it would undo what an admin did meanwhile.
    let written = bot.writer.write_fresh(&ticket, async || {
        let content = bot.api().state_content(room, kind::POWER_LEVELS, "").await;
        let mut content = content.map_err(|cause| unread = Some(cause)).ok()??;
        let mut users = content.object("users");
        match level {
            Some(level) => users.set(user.as_str(), &level),
            None => users.remove(user.as_str()),
        }
        content.set("users", &users);
        Some(Write::state(room, kind::POWER_LEVELS, "", content))
    });
    let Some(done) = written.await? else {
        return Err(unread.map_or_else(
            || Cause::Server("the room has no power levels".to_owned()),
            Cause::from,
        ));
    };
    let event = done.event_id()?;
    await_state(bot, room, kind::POWER_LEVELS, &event).await;
    Ok(())
}

/// Waits briefly for sync to bring back a state event, so that the next step sees it.
pub(super) async fn await_state(bot: &Bot, room: &RoomId, kind: &str, event: &ruma::OwnedEventId) {
    let arrived =
        || bot.world().rooms.get(room).is_none_or(|state| state.source(kind) == Some(event));
    until(std::time::Duration::from_secs(3), arrived).await;
}

/// What taking back some deeds came to.
#[derive(Default)]
pub struct Undone {
    pub tallies: Vec<(Sanction, Tally)>,
    pub rules: usize,
    pub unlocked: usize,
    pub errors: Vec<String>,
}

pub async fn undo(bot: &Bot, deeds: &Deeds, progress: impl Fn(usize)) -> Undone {
    let mut undone = Undone::default();
    for (list, entity) in &deeds.rules {
        match authoring::withdraw(bot, list, |rule| {
            rule.entity == *entity && rule.author.as_ref() == Some(&bot.me)
        })
        .await
        {
            Ok(count) => undone.rules += count,
            Err(cause) => undone.errors.push(cause.to_string()),
        }
    }
    for (done, reverse) in [(Sanction::Ban, Sanction::Unban), (Sanction::Mute, Sanction::Unmute)] {
        let targets = deeds.sanctions.iter().filter(|(sanction, ..)| *sanction == done);
        let targets: Vec<Target> =
            targets.map(|(_, room, user)| (room.clone(), user.clone())).collect();
        if !targets.is_empty() {
            undone.tallies.push((
                reverse,
                apply_all(bot, targets, reverse, "Undone by a moderator", &progress).await,
            ));
        }
    }
    for room in &deeds.lockdowns {
        match lockdown::unlock(bot, room).await {
            Ok(outcome) => undone.unlocked += usize::from(outcome == lockdown::Unlocked::Restored),
            Err(cause) => undone.errors.push(cause.to_string()),
        }
    }
    undone
}
