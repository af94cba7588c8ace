//! Hands the planner's acts to the writer, and keeps the record of what was done and why.

use ruma::{RoomId, UserId};

use super::state::Act;
use super::turns::Ticket;
use super::writer::Done;
use crate::engine::view::{Change, Echo};
use crate::matrix::{Error, Write};
use crate::news::history::Happening;
use crate::plan::act::{Act as Planned, Cause, Deed};
use crate::room::{JoinRule, Member};
use crate::values::event::kind;
use crate::values::time::{MINUTE, Timestamp};

impl Act {
    /// The cause of the bot's latest change to this membership.
    pub fn take_cause(&self, room: &RoomId, user: &UserId) -> Option<Cause> {
        self.state.causes.borrow_mut().remove(&(room.to_owned(), user.to_owned()))
    }

    /// Carries out what `decide` says when the ticket's turn has come. It is asked again before each
    /// retry. `Ok(None)` means that there was nothing to do, or no longer.
    pub async fn perform(
        &self,
        ticket: &Ticket,
        mut decide: impl AsyncFnMut() -> Option<Planned>,
    ) -> Result<Option<Done>, Error> {
        let mut tried: Option<(Planned, Option<Member>)> = None;
        let written = self.writer.write_fresh(ticket, async || {
            let act = decide().await?;
            let mut was = None;
            if let Deed::Member { user, .. } = act.deed() {
                was = self
                    .view
                    .world()
                    .rooms
                    .get(act.room())
                    .and_then(|it| it.members.get(user))
                    .copied();
                let target = (act.room().to_owned(), user.clone());
                self.state.causes.borrow_mut().insert(target, act.cause().clone());
            }
            if matches!(act.cause(), Cause::Rule { .. }) {
                self.flush_budgets().await;
            }
            Some(Write::Act(tried.insert((act, was)).0.clone()))
        });
        let (result, Some((act, was))) = (written.await, tried) else { return Ok(None) };
        let done = match result {
            Err(refusal) if self.has_landed(&act, &refusal).await => Some(Done(Default::default())),
            result => result?,
        };
        if done.is_some() {
            self.note(&act, was);
        }
        Ok(done)
    }

    /// A retry is refused if the first try got through and only its answer was lost.
    async fn has_landed(&self, act: &Planned, refusal: &Error) -> bool {
        let (Deed::Member { user, change, reason, .. }, true) =
            (act.deed(), refusal.has_status(403))
        else {
            return false;
        };
        let now = self.view.api().state_content(act.room(), kind::MEMBER, user.as_str()).await;
        now.ok().flatten().is_some_and(|now| {
            now.text("membership").as_deref() == Some(change.membership())
                && now.text("reason").unwrap_or_default() == *reason
        })
    }

    fn note(&self, act: &Planned, was: Option<Member>) {
        let (room, cause) = (act.room(), act.cause());
        let (what, user) = match act.deed() {
            Deed::Member { user, change, reason, .. } => {
                let (user, change, reason) = (user.clone(), *change, reason.clone());
                return self.view.announce(Change::Wrote(
                    room,
                    &Echo::Member { user, were: was, change, reason },
                ));
            }
            Deed::Level { user, level, .. } => (Happening::Level(*level), Some(user)),
            Deed::JoinRule(content) if JoinRule(content.clone()).is_lockdown() => {
                (Happening::LockedDown, None)
            }
            Deed::JoinRule(_) => (Happening::Unlocked, None),
            Deed::Redact { sender, .. } => {
                let run = (room.into(), sender.clone(), cause.clone());
                if !self.state.redactions.borrow_mut().entry(run).allows(
                    Timestamp::now(),
                    10 * MINUTE,
                    1,
                ) {
                    return;
                }
                (Happening::Redacted, Some(sender))
            }
        };
        self.view.record_with_cause(what, Some(room), user, None, Some(cause.clone()));
    }
}
