//! Kicks, bans and mutes that no rule calls for, and taking them back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use ruma::{RoomId, UserId};

use super::authoring;
use super::{Bot, acts, lockdown, protect, until};
use crate::event::{Object, kind};
use crate::matrix::{Error, Priority};
use crate::outcome::{Failure, Tally, WhyNot};
use crate::plan::act::{Act, Cause};
use crate::plan::sanction::{Request, Sanction, Target};
use crate::protection::Deeds;
use crate::store::Table;
use crate::time::{MINUTE, Timestamp};

/// Where the last undoable action that is not the current raid's is kept.
const LAST_ACTION: &str = "last_action";

/// The undoable runs that are going on. Each holds a clone of this, and ends once it is set.
#[derive(Default)]
pub struct State(RefCell<Rc<Cell<bool>>>);

impl From<Error> for WhyNot {
    fn from(error: Error) -> Self {
        Self::Server(error.to_string())
    }
}

/// `Ok(false)` if there was nothing to do.
pub async fn apply(bot: &Bot, target: &Target, request: &Request) -> Result<bool, WhyNot> {
    let is_due = || request.is_due(&bot.world(), target);
    if !is_due().map_err(WhyNot::Power)? {
        return Ok(false);
    }
    if request.changes_levels() {
        let decide = |levels| request.act(&bot.world(), target, Some(levels));
        let changed = change_levels(bot, &target.0, decide).await?;
        if changed && request.sanction == Sanction::Unmute {
            protect::forgive(bot, &target.1);
        }
        return Ok(changed);
    }
    let priority = if request.sanction == Sanction::Kick { Priority::Kick } else { Priority::Ban };
    let (mut tried, ticket) = (false, priority.into());
    let decide = async || request.act(&bot.world(), target, None).inspect(|_| tried = true);
    match acts::perform(bot, &ticket, decide).await {
        Err(cause) if is_due() != Ok(false) => Err(cause.into()),
        // A try whose answer was lost leaves nothing to do for the next one.
        _ => Ok(tried),
    }
}

/// Calls `progress` with the number dealt with. One failure stops nothing.
pub async fn apply_all(
    bot: &Bot,
    targets: impl IntoIterator<Item = Target>,
    request: &Request,
    progress: impl Fn(usize),
) -> Tally {
    let attempts =
        stream::iter(targets).map(async |target| (apply(bot, &target, request).await, target));
    let mut attempts =
        std::pin::pin!(attempts.buffer_unordered(bot.config.writes_in_flight).enumerate());
    let mut tally = Tally::default();
    while let Some((index, (result, (room, user)))) = attempts.next().await {
        match result {
            Ok(true) => tally.done.push((room, user)),
            Ok(false) => {}
            Err(cause) => {
                tally.failures.push(Failure { room, member: Some((request.sanction, user)), cause })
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
    request: &Request,
    progress: impl Fn(usize),
) -> Tally {
    let stopped = bot.sanctions.0.borrow().clone();
    apply_all(bot, targets.into_iter().take_while(|_| !stopped.get()), request, progress).await
}

/// Ends all that an undo is about to take back, and waits for what was under way.
pub async fn stop_undoable(bot: &Bot) {
    let runs = bot.sanctions.0.take();
    runs.set(true);
    protect::stand_down(bot);
    until(5 * MINUTE, || Rc::strong_count(&runs) == 1 && !protect::is_busy(bot)).await;
}

pub fn last_action(bot: &Bot) -> Option<(Timestamp, Deeds)> {
    bot.store.get(Table::Meta, LAST_ACTION).flatten()
}

pub fn set_last_action(bot: &Bot, action: Option<(Timestamp, Deeds)>) {
    bot.store.put(Table::Meta, LAST_ACTION, &action);
}

/// Does what `decide` makes of a room's power levels. Returns whether it made anything of them.
pub async fn change_levels(
    bot: &Bot,
    room: &RoomId,
    decide: impl Fn(Object) -> Option<Act>,
) -> Result<bool, WhyNot> {
    let turn = bot.progress(room).power_turn.clone();
    let _turn = turn.lock().await;
    let (ticket, mut unread, mut tried) = (Priority::Ban.into(), None, false);
    // Read only when the write's turn has come, or it would undo what an admin did meanwhile.
    let written = acts::perform(bot, &ticket, async || {
        let levels = match bot.api().state_content(room, kind::POWER_LEVELS, "").await {
            Ok(levels) => {
                levels.ok_or_else(|| WhyNot::Server("the room has no power levels".into()))
            }
            Err(cause) => Err(cause.into()),
        };
        decide(levels.map_err(|why| unread = Some(why)).ok()?).inspect(|_| tried = true)
    });
    let Some(done) = written.await? else { return unread.map_or(Ok(tried), Err) };
    await_state(bot, room, kind::POWER_LEVELS, &done.event_id()?).await;
    Ok(true)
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

pub async fn undo(bot: &Bot, deeds: &Deeds, by: &UserId, progress: impl Fn(usize)) -> Undone {
    let (mut undone, cause) = (Undone::default(), Cause::Order(by.to_owned()));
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
            let request = Request::new(reverse, "Undone by a moderator", cause.clone());
            undone.tallies.push((reverse, apply_all(bot, targets, &request, &progress).await));
        }
    }
    for room in &deeds.lockdowns {
        match lockdown::unlock(bot, room, &cause).await {
            Ok(outcome) => undone.unlocked += usize::from(outcome == lockdown::Unlocked::Restored),
            Err(cause) => undone.errors.push(cause.to_string()),
        }
    }
    undone
}
