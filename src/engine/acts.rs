//! Hands the planner's acts to the writer, and keeps the record of what was done and why.

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::{Bot, budgets, observe};
use crate::event::kind;
use crate::history::Happening;
use crate::matrix::{Done, Error, Ticket, Write};
use crate::plan::act::{Act, Cause, Change, Deed};
use crate::plan::sanction::Target;
use crate::recent::{Recent, Window};
use crate::room::{JoinRule, Member};
use crate::time::{MINUTE, Timestamp};

#[derive(Default)]
pub struct State {
    /// Changes of membership are recorded when the room shows them, which may be before the answer.
    causes: Recent<Target, Cause>,
    /// One record stands for a run of redactions.
    redactions: Recent<(OwnedRoomId, OwnedUserId, Cause), Window>,
}

/// The cause of the bot's latest change to this membership.
pub(super) fn take_cause(bot: &Bot, room: &RoomId, user: &UserId) -> Option<Cause> {
    bot.acts.borrow_mut().causes.remove(&(room.to_owned(), user.to_owned()))
}

/// Carries out what `decide` says when the ticket's turn has come. It is asked again before each
/// retry. `Ok(None)` means that there was nothing to do, or no longer.
pub async fn perform(
    bot: &Bot,
    ticket: &Ticket,
    mut decide: impl AsyncFnMut() -> Option<Act>,
) -> Result<Option<Done>, Error> {
    let mut tried: Option<(Act, Option<Member>)> = None;
    let written = bot.writer.write_fresh(ticket, async || {
        let act = decide().await?;
        let mut was = None;
        if let Deed::Member { user, .. } = act.deed() {
            was = bot.world().rooms.get(act.room()).and_then(|it| it.members.get(user)).copied();
            let target = (act.room().to_owned(), user.clone());
            bot.acts.borrow_mut().causes.insert(target, act.cause().clone());
        }
        if matches!(act.cause(), Cause::Rule { .. }) {
            budgets::flush(bot).await;
        }
        Some(Write::Act(tried.insert((act, was)).0.clone()))
    });
    let (result, Some((act, was))) = (written.await, tried) else { return Ok(None) };
    let done = match result {
        Err(refusal) if has_landed(bot, &act, &refusal).await => Some(Done(Default::default())),
        result => result?,
    };
    if done.is_some() {
        note(bot, &act, was);
    }
    Ok(done)
}

/// A retry is refused if the first try got through and only its answer was lost.
async fn has_landed(bot: &Bot, act: &Act, refusal: &Error) -> bool {
    let (Deed::Member { user, change, reason }, true) = (act.deed(), refusal.has_status(403))
    else {
        return false;
    };
    let now = bot.api().state_content(act.room(), kind::MEMBER, user.as_str()).await;
    now.ok().flatten().is_some_and(|now| {
        now.text("membership").as_deref() == Some(Change::membership(*change))
            && now.text("reason").unwrap_or_default() == *reason
    })
}

fn note(bot: &Bot, act: &Act, was: Option<Member>) {
    let (room, cause) = (act.room(), act.cause());
    let (what, user) = match act.deed() {
        Deed::Member { user, change, reason } => {
            return observe::assume(bot, room, user, was, *change, reason);
        }
        Deed::Level { user, level, .. } => (Happening::Level(*level), Some(user)),
        Deed::JoinRule(content) if JoinRule(content.clone()).is_lockdown() => {
            (Happening::LockedDown, None)
        }
        Deed::JoinRule(_) => (Happening::Unlocked, None),
        Deed::Redact { sender, .. } => {
            let (state, run) =
                (&mut *bot.acts.borrow_mut(), (room.into(), sender.clone(), cause.clone()));
            if !state.redactions.entry(run).allows(Timestamp::now(), 10 * MINUTE, 1) {
                return;
            }
            (Happening::Redacted, Some(sender))
        }
    };
    bot.record_with_cause(what, Some(room), user, None, Some(cause.clone()));
}
