//! Works through a room's kicks, bans and unbans, beside its queue slot so that slow ones hold
//! nothing else back.

use std::collections::BTreeSet;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
use tokio::task::spawn_local;
use tokio::time::sleep;
use tracing::{info, warn};

use super::sanction::has_landed;
use super::{Bot, When, look, observe, read, report};
use crate::event::Event;
use crate::history::Happening;
use crate::host::Host;
use crate::matrix::{Change, Priority, Ticket, Write};
use crate::outcome::{Cause, Failure};
use crate::plan::sanction::Sanction;
use crate::plan::{Focus, Step, step};
use crate::recent::Recent;
use crate::room::{Member, RETURN_BAN_MARK, RULE_BAN_MARK};

/// Neutral, and quotes no rule: the member may have done nothing wrong.
const KICK_REASON: &str = "This room no longer admits your homeserver";
const UNBAN_REASON: &str = "The cause of the ban has gone";
const RETRY_AFTER: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct State {
    /// Members of denied servers. The ACL waits for these.
    kicks: BTreeSet<OwnedUserId>,
    others: BTreeSet<OwnedUserId>,
    /// The worker's place in the writer's queue, while there is a worker.
    ticket: Option<Ticket>,
    /// Failed, and left alone until the next full look.
    given_up: BTreeSet<OwnedUserId>,
    reported: Recent<OwnedUserId, ()>,
}

impl State {
    pub fn pending(&self) -> usize {
        self.kicks.len() + self.others.len()
    }

    pub fn is_kicking(&self) -> bool {
        !self.kicks.is_empty()
    }

    pub fn has_given_up(&self) -> bool {
        !self.given_up.is_empty()
    }

    pub fn try_again(&mut self) {
        self.given_up.clear();
    }

    /// True the first time, so that moderators hear of each member once.
    pub fn is_news(&mut self, user: &UserId) -> bool {
        self.reported.insert(user.to_owned(), ())
    }

    pub fn forget_reported(&mut self) {
        self.reported = Recent::default();
    }

    fn first(&self) -> Option<(OwnedUserId, Priority)> {
        let kick = self.kicks.first().map(|user| (user.clone(), Priority::Kick));
        kick.or_else(|| self.others.first().map(|user| (user.clone(), Priority::Ban)))
    }

    fn remove(&mut self, user: &UserId) {
        self.kicks.remove(user);
        self.others.remove(user);
    }
}

fn request(step: &Step) -> Option<(Change, String)> {
    Some(match step {
        Step::Kick => (Change::Kick, KICK_REASON.to_owned()),
        Step::Ban(rule) if rule.takedown || rule.reason.is_empty() => {
            (Change::Ban, RULE_BAN_MARK.to_owned())
        }
        Step::Ban(rule) => (Change::Ban, format!("{RULE_BAN_MARK}: {}", rule.reason)),
        Step::BanReturner => (Change::Ban, RETURN_BAN_MARK.to_owned()),
        Step::Unban => (Change::Unban, UNBAN_REASON.to_owned()),
        Step::Cannot(..) | Step::Report(_) => return None,
    })
}

fn sanction_of(change: Change) -> Sanction {
    match change {
        Change::Kick => Sanction::Kick,
        Change::Ban => Sanction::Ban,
        Change::Unban => Sanction::Unban,
    }
}

fn report_failure(bot: &Bot, id: &RoomId, user: &UserId, change: Change, cause: Cause) {
    if bot.progress(id).removals.is_news(user) {
        let member = Some((sanction_of(change), user.to_owned()));
        report::note(bot).failures.push(Failure { room: id.to_owned(), member, cause });
    }
}

pub fn enqueue(bot: &Bot, id: &RoomId, steps: Vec<(OwnedUserId, Step)>) {
    for (user, step) in steps {
        match step {
            Step::Cannot(step, obstacle) => {
                request(&step).inspect(|(change, _)| {
                    report_failure(bot, id, &user, *change, Cause::Power(obstacle))
                });
            }
            Step::Report(rule) if bot.progress(id).removals.is_news(&user) => {
                report::note(bot).named.push((id.to_owned(), user, rule))
            }
            Step::Report(_) => {}
            _ => {
                let denied = bot
                    .world()
                    .ledgers
                    .get(id)
                    .is_some_and(|ledger| ledger.clearing.contains(&Host::of(&user)));
                let state = &mut bot.progress(id).removals;
                if !state.given_up.contains(&user) {
                    if denied && step.removes() { &mut state.kicks } else { &mut state.others }
                        .insert(user);
                }
            }
        }
    }
    let state = &mut bot.progress(id).removals;
    match (&state.ticket, state.first()) {
        (Some(ticket), Some((_, priority))) => bot.writer.raise(ticket, priority),
        (None, Some((_, priority))) => {
            state.ticket = Some(Ticket::new(priority));
            spawn_local(work(bot.clone(), id.to_owned()));
        }
        (_, None) => {}
    }
}

struct Attempt {
    user: OwnedUserId,
    was: Option<Member>,
    change: Change,
    reason: String,
}

/// The first member who, by a fresh judgement, still needs something done.
fn next(bot: &Bot, id: &RoomId) -> Option<Attempt> {
    let (world, state) = (bot.world(), &mut bot.progress(id).removals);
    loop {
        let (user, _) = state.first()?;
        let room = world.protected_room(id);
        match room.and_then(|room| request(&step(&world, room, &user)?)) {
            Some((change, reason)) => {
                return Some(Attempt {
                    was: room?.members.get(&user).copied(),
                    user,
                    change,
                    reason,
                });
            }
            None => state.remove(&user),
        }
    }
}

async fn work(bot: Bot, id: OwnedRoomId) {
    loop {
        let ticket = {
            let state = &mut bot.progress(&id).removals;
            state.ticket = state.first().map(|(_, priority)| Ticket::new(priority));
            let Some(ticket) = state.ticket.clone() else { return };
            ticket
        };
        let mut attempt = None;
        let result = bot.writer.write_fresh(&ticket, async || {
            let Attempt { user, change, reason, .. } = attempt.insert(next(&bot, &id)?);
            Some(Write::Member {
                room: id.clone(),
                user: user.clone(),
                change: *change,
                reason: reason.clone(),
            })
        });
        let result = match (result.await, &attempt) {
            (Err(cause), Some(Attempt { user, change, reason, .. }))
                if has_landed(&bot, (&id, user), *change, reason, &cause).await =>
            {
                Ok(true)
            }
            (result, _) => result.map(|done| done.is_some()),
        };
        match (result, attempt) {
            (Ok(true), Some(Attempt { user, was, change, reason })) => {
                bot.progress(&id).removals.remove(&user);
                observe::assume(&bot, &id, &user, was, change, &reason);
            }
            (Err(cause), Some(attempt)) => {
                bot.progress(&id).removals.remove(&attempt.user);
                bot.progress(&id).removals.given_up.insert(attempt.user.clone());
                spawn_local(failed(bot.clone(), id.clone(), attempt, cause));
            }
            _ => {}
        }
        let acl_waits = {
            let progress = bot.progress(&id);
            progress.acl.due
                && !progress.removals.is_kicking()
                && ticket.priority() == Priority::Kick
        };
        if acl_waits {
            look(&bot, &id, &Focus::servers(), When::Now);
        }
    }
}

async fn failed(
    bot: Bot,
    id: OwnedRoomId,
    Attempt { user, was, change, .. }: Attempt,
    cause: crate::matrix::Error,
) {
    // A refusal often means that the member has just left.
    sleep(Duration::from_secs(1)).await;
    if bot.world().rooms.get(&id).and_then(|room| room.members.get(&user)).copied() != was {
        return;
    }
    warn!(room = %id, ?change, %cause, "could not change a membership");
    let is_first = bot.progress(&id).removals.reported.get(&user).is_none();
    report_failure(&bot, &id, &user, change, Cause::Server(cause.to_string()));
    if cause.is_transient() {
        sleep(RETRY_AFTER).await;
        bot.progress(&id).removals.given_up.remove(&user);
        look(&bot, &id, &Focus::user(user), When::Now);
    } else if is_first {
        read(&bot, &id, RETRY_AFTER);
    }
}

/// Counts what was done by what the room shows, so that a write whose answer was lost counts too.
pub fn membership_changed(
    bot: &Bot,
    id: &RoomId,
    event: &Event,
    user: &UserId,
    before: Option<Member>,
) {
    bot.progress(id).removals.given_up.remove(user);
    let (sanction, happening) = match (event.membership().as_deref(), before) {
        (Some("ban"), _) => (Sanction::Ban, Happening::Banned),
        (Some("leave"), Some(member)) if !member.is_present() => {
            (Sanction::Unban, Happening::Unbanned)
        }
        (Some("leave"), _) if event.sender != user => (Sanction::Kick, Happening::Kicked),
        _ => return,
    };
    bot.record(happening, Some(id), [user], Some(&event.sender));
    let reason = event.content.text("reason").unwrap_or_default();
    let planned = [KICK_REASON, UNBAN_REASON, RETURN_BAN_MARK].contains(&&*reason)
        || reason.starts_with(RULE_BAN_MARK);
    if event.sender != bot.me || !planned {
        return;
    }
    info!(room = %id, ?sanction, "changed a membership");
    report::member(bot, id, user, sanction);
    if sanction == Sanction::Kick {
        let progress = &mut *bot.progress(id);
        progress.acl.removed_first += usize::from(progress.acl.due);
    }
    let (kicks, key) = (&mut bot.world_mut().kicks, (id.to_owned(), user.to_owned()));
    match sanction {
        Sanction::Kick => {
            let count = kicks.entry(key);
            *count = count.saturating_add(1);
        }
        _ => drop(kicks.remove(&key)),
    }
}
