//! Works through a room's kicks, bans and unbans, beside its queue slot so that slow ones hold
//! nothing else back.

use std::collections::BTreeSet;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
use tokio::task::spawn_local;
use tokio::time::sleep;
use tracing::{info, warn};

use super::state::Enforce;
use crate::engine::act::{Purpose, Ticket, Urgency, When};
use crate::engine::view::{Change, MemberNews};
use crate::news::history::Happening;
use crate::news::outcome::{Failure, WhyNot};
use crate::plan::act::{Act as Planned, Change as MemberChange};
use crate::plan::sanction::Sanction;
use crate::plan::{Focus, Step, is_planned, step};
use crate::room::Member;
use crate::values::host::Host;
use crate::values::recent::Recent;

const RETRY_AFTER: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    /// To be removed, and talking.
    Speaking,
    Kick,
    Ban,
    Unban,
}

const PLACES: [Place; 4] = [Place::Speaking, Place::Kick, Place::Ban, Place::Unban];

#[derive(Default)]
pub struct State {
    /// Members of denied servers. The ACL waits for these.
    kicks: BTreeSet<OwnedUserId>,
    /// Everyone who needs something done, in order.
    queue: BTreeSet<(Place, OwnedUserId)>,
    /// The worker's place in the writer's queue, while there is a worker.
    ticket: Option<Ticket>,
    /// Failed, and left alone until the next full look.
    given_up: BTreeSet<OwnedUserId>,
    reported: Recent<OwnedUserId, ()>,
}

impl State {
    pub fn pending(&self) -> usize {
        self.queue.len()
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

    fn remove(&mut self, user: &UserId) {
        self.kicks.remove(user);
        PLACES.into_iter().for_each(|place| _ = self.queue.remove(&(place, user.to_owned())));
    }
}

fn report_failure(bot: &Enforce, id: &RoomId, user: &UserId, change: MemberChange, cause: WhyNot) {
    if bot.progress(id).removals.is_news(user) {
        let member = Some((change.sanction(), user.to_owned()));
        bot.desk.outcome().failures.push(Failure { room: id.to_owned(), member, cause });
    }
}

pub fn enqueue(bot: &Enforce, id: &RoomId, steps: Vec<(OwnedUserId, Step)>) {
    for (user, step) in steps {
        match step {
            Step::Cannot(change, obstacle) => {
                report_failure(bot, id, &user, change, WhyNot::Power(obstacle))
            }
            Step::Report(rule) if bot.progress(id).removals.is_news(&user) => {
                bot.desk.outcome().named.push((id.to_owned(), user, rule))
            }
            Step::Report(_) | Step::Wait => {}
            Step::Do(..) => {
                let denied = bot
                    .world()
                    .ledgers
                    .get(id)
                    .is_some_and(|ledger| ledger.clearing.contains(&Host::of(&user)));
                let place = match () {
                    () if !step.removes() => Place::Unban,
                    () if bot.act.heat(id, Some(&user)).spoke.is_some() => Place::Speaking,
                    () if denied => Place::Kick,
                    () => Place::Ban,
                };
                let state = &mut bot.progress(id).removals;
                if !state.given_up.contains(&user) {
                    state.remove(&user);
                    state.kicks.extend((denied && step.removes()).then(|| user.clone()));
                    state.queue.insert((place, user));
                }
            }
        }
    }
    hurry(bot, id);
}

/// Whoever is waiting to be removed goes first once they speak.
pub fn spoke(bot: &Enforce, id: &RoomId, user: &UserId) {
    let is_waiting = {
        let queue = &mut bot.progress(id).removals.queue;
        !queue.is_empty()
            && PLACES[..3].iter().any(|place| queue.remove(&(*place, user.to_owned())))
            && queue.insert((Place::Speaking, user.to_owned()))
    };
    if is_waiting {
        hurry(bot, id);
    }
}

/// A ticket for the first in the room's queue.
fn ticket(bot: &Enforce, id: &RoomId) -> Option<Ticket> {
    let progress = bot.progress(id);
    Some(match progress.removals.queue.first()? {
        (Place::Unban, _) => bot.act.ticket(Purpose::Unban, id, None),
        // The room's door stays open until they are out.
        (Place::Kick, _) if progress.acl.due => {
            bot.act.ticket(Purpose::Removal, id, None).at_least(Urgency::Critical)
        }
        (_, user) => bot.act.ticket(Purpose::Removal, id, Some(user)),
    })
}

/// Starts the room's worker, or raises its place in the writer's queue.
fn hurry(bot: &Enforce, id: &RoomId) {
    let Some(needed) = ticket(bot, id) else { return };
    let held = &mut bot.progress(id).removals.ticket;
    match held {
        Some(ticket) => bot.act.writer.turns.raise(ticket, &needed),
        None => {
            *held = Some(needed);
            spawn_local(work(bot.clone(), id.to_owned()));
        }
    }
}

struct Attempt {
    user: OwnedUserId,
    was: Option<Member>,
    change: MemberChange,
}

/// The first member who, by a fresh judgement, still needs something done.
fn next(bot: &Enforce, id: &RoomId) -> Option<(Planned, Attempt)> {
    let (world, state) = (bot.world(), &mut bot.progress(id).removals);
    loop {
        let user = state.queue.first()?.1.clone();
        let room = world.protected_room(id);
        match room.and_then(|room| step(&world, room, &user)) {
            Some(Step::Do(act, _)) => {
                let (was, change) = (room?.members.get(&user).copied(), act.change()?);
                return Some((act, Attempt { user, was, change }));
            }
            _ => state.remove(&user),
        }
    }
}

async fn work(bot: Enforce, id: OwnedRoomId) {
    loop {
        let (ticket, was_kicking) = (ticket(&bot, &id), bot.progress(&id).removals.is_kicking());
        bot.progress(&id).removals.ticket = ticket.clone();
        bot.tell_desk(&id);
        let Some(ticket) = ticket else { return bot.announce(Change::Settled) };
        let mut attempt = None;
        let result = bot.act.perform(&ticket, async || {
            let (act, next) = next(&bot, &id)?;
            attempt = Some(next);
            Some(act)
        });
        match (result.await, attempt) {
            (Ok(Some(_)), Some(attempt)) => bot.progress(&id).removals.remove(&attempt.user),
            (Err(cause), Some(attempt)) => {
                bot.progress(&id).removals.remove(&attempt.user);
                bot.progress(&id).removals.given_up.insert(attempt.user.clone());
                spawn_local(failed(bot.clone(), id.clone(), attempt, cause));
            }
            _ => {}
        }
        let acl_waits = {
            let progress = bot.progress(&id);
            let had_kicks = was_kicking || progress.acl.kicks_began.is_some();
            progress.acl.due && had_kicks && !progress.removals.is_kicking()
        };
        if acl_waits {
            bot.act.look(&id, &Focus::servers(), When::Now);
        }
    }
}

async fn failed(
    bot: Enforce,
    id: OwnedRoomId,
    Attempt { user, was, change }: Attempt,
    cause: crate::matrix::Error,
) {
    // A refusal often means that the member has just left.
    sleep(Duration::from_secs(1)).await;
    if bot.world().rooms.get(&id).and_then(|room| room.members.get(&user)).copied() != was {
        return;
    }
    warn!(room = %id, ?change, %cause, "could not change a membership");
    let is_first = bot.progress(&id).removals.reported.get(&user).is_none();
    report_failure(&bot, &id, &user, change, WhyNot::Server(cause.to_string()));
    if cause.is_transient() {
        sleep(RETRY_AFTER).await;
        bot.progress(&id).removals.given_up.remove(&user);
        bot.act.look(&id, &Focus::user(user), When::Now);
    } else if is_first {
        bot.act.read(&id, RETRY_AFTER);
    }
}

/// Counts what was done by what the room shows, so that a write whose answer was lost counts too.
pub fn membership_changed(
    bot: &Enforce,
    &MemberNews { room: id, event, user, before, .. }: &MemberNews,
) {
    if bot.progress(id).removals.given_up.remove(user) {
        bot.tell_desk(id);
    }
    let (sanction, happening) = match (event.membership().as_deref(), before) {
        (Some("ban"), _) => (Sanction::Ban, Happening::Banned),
        (Some("leave"), Some(member)) if !member.is_present() => {
            (Sanction::Unban, Happening::Unbanned)
        }
        (Some("leave"), _) if event.sender != user => (Sanction::Kick, Happening::Kicked),
        _ => return,
    };
    let cause = (event.sender == bot.me).then(|| bot.act.take_cause(id, user)).flatten();
    bot.record_with_cause(happening, Some(id), [user], Some(&event.sender), cause);
    if event.sender != bot.me || !is_planned(&event.content.text("reason").unwrap_or_default()) {
        return;
    }
    info!(room = %id, ?sanction, "changed a membership");
    bot.desk.note_member(id, user, sanction);
    if sanction == Sanction::Kick {
        let progress = &mut *bot.progress(id);
        progress.acl.removed_first += usize::from(progress.acl.due);
    }
    let (kicks, key) = (&mut bot.books().kicks(), (id.to_owned(), user.to_owned()));
    match sanction {
        Sanction::Kick => {
            let count = kicks.entry(key);
            *count = count.saturating_add(1);
        }
        _ => drop(kicks.remove(&key)),
    }
}
