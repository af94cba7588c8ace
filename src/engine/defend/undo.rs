//! Takes back what a raid's handling or a bulk command did.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ruma::UserId;

use super::lockdown::{self, Lockdowns};
use super::screening::{self, Screening};
use crate::engine::feature::{Feature, Handles, Role};
use crate::engine::view::Change;
use crate::news::outcome::Tally;
use crate::plan::act::Cause;
use crate::plan::sanction::{Request, Sanction, Target};
use crate::protection::Deeds;
use crate::values::time::MINUTE;

pub type Undo = Feature<State>;

pub struct State {
    /// Each undoable run holds a clone of this, and ends once it is set.
    runs: RefCell<Rc<Cell<bool>>>,
    screening: Screening,
    lockdowns: Lockdowns,
}

impl Role for State {}

pub(super) fn start(handles: &Handles, screening: Screening, lockdowns: Lockdowns) -> Undo {
    handles.add(State { runs: RefCell::default(), screening, lockdowns })
}

/// Sanctions them all, unless `stop_undoable` ends it early.
pub async fn apply_undoably(
    bot: &Undo,
    mut targets: Vec<Target>,
    request: &Request,
    progress: impl Fn(usize),
) -> Tally {
    bot.act.sort_by_heat(&mut targets);
    let stopped = bot.state.runs.borrow().clone();
    let targets = targets.into_iter().take_while(move |_| !stopped.get());
    let tally = bot.act.sanction_all(targets, request, progress).await;
    bot.announce(Change::Settled);
    tally
}

/// Ends all that an undo is about to take back, and waits for what was under way.
pub async fn stop_undoable(bot: &Undo) {
    let (runs, screening) = (bot.state.runs.take(), &bot.state.screening);
    runs.set(true);
    screening::stand_down(screening);
    bot.wait_for(5 * MINUTE, || Rc::strong_count(&runs) == 1 && !screening::is_busy(screening))
        .await;
}

/// What taking back some deeds came to.
#[derive(Default)]
pub struct Undone {
    pub tallies: Vec<(Sanction, Tally)>,
    pub rules: usize,
    pub unlocked: usize,
    pub errors: Vec<String>,
}

pub async fn undo(bot: &Undo, deeds: &Deeds, by: &UserId, progress: impl Fn(usize)) -> Undone {
    let (mut undone, cause) = (Undone::default(), Cause::Order(by.to_owned()));
    for (list, entity) in &deeds.rules {
        match bot
            .act
            .withdraw(list, |rule| rule.entity == *entity && rule.author.as_ref() == Some(&bot.me))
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
            undone
                .tallies
                .push((reverse, bot.act.sanction_all(targets, &request, &progress).await));
        }
    }
    for room in &deeds.lockdowns {
        match lockdown::unlock(&bot.state.lockdowns, room, &cause).await {
            Ok(outcome) => undone.unlocked += usize::from(outcome == lockdown::Unlocked::Restored),
            Err(cause) => undone.errors.push(cause.to_string()),
        }
    }
    undone
}
