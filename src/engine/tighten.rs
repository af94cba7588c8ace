//! Carries out a room's plan: kicks first, then the ACL, then another look.

use std::sync::Arc;
use std::time::Duration;

use ruma::RoomId;
use tokio::task::spawn_local;
use tokio::time::Instant;
use tracing::{info, warn};

use super::claim::Claim;
use super::{
    Bot, When, account, acl_log, budgets, follow, look, observe, outbox, read, rehearsal, removals,
    report, summary,
};
use crate::acl::{Acl, Diff, Entries, Merged};
use crate::digest::Digest;
use crate::event::kind;
use crate::matrix::{Error, Priority, Rush, Ticket, Write};
use crate::outcome::{Failure, WhyNot};
use crate::plan::{Draft, Finding, Focus, Plan, ServerPlan, plan};
use crate::render::notice;
use crate::room::AclEvent;
use crate::settings::Subject;
use crate::time::{HOUR, Timestamp};

/// A write, and the ACL that it was planned on.
#[derive(Clone)]
pub struct Sent {
    pub write: Arc<Merged>,
    pub base: Option<AclEvent>,
    pub draft: Option<Digest>,
}

/// Writes that failed in a row.
pub struct Failing {
    pub cause: String,
    pub times: u32,
    pub retry_at: Instant,
}

#[derive(Default)]
pub struct State {
    /// A write is needed and has not landed.
    pub due: bool,
    pub sent: Option<Sent>,
    pub failing: Option<Failing>,
    /// How many were kicked ahead of a write since the last summary.
    pub removed_first: usize,
    pub findings: Vec<Finding>,
    /// The ACL's bytes, and how many entries it leaves out.
    pub fill: (usize, usize),
    /// How many stranded members wait for approval.
    pub stranded_held: Option<usize>,
    /// Moderators' edits go one at a time, each built on the last.
    pub edits: Arc<tokio::sync::Mutex<()>>,
    ticket: Option<Ticket>,
    kicks_began: Option<Instant>,
    rush: Option<Rush>,
    last_write: Option<Instant>,
}

pub async fn check(bot: &Bot, id: &RoomId, focus: &Focus) {
    if focus.everyone {
        bot.progress(id).removals.try_again();
    }
    if bot.config.dry_run {
        return rehearsal::rehearse(bot, id, focus);
    }
    let needed = replan(bot, id, focus).filter(|_| is_time(bot, id, true));
    if let Some(claimed) = needed.map(|write| write.claimed.clone()) {
        write(bot, id, claimed).await;
    }
    summary::post_if_due(bot, id);
}

/// A room whose ACL is waiting behind a sweep goes first once it has someone to remove.
pub fn hurry(bot: &Bot, id: &RoomId) {
    if let Some(ticket) = &bot.progress(id).acl.ticket {
        bot.writer.raise(ticket, Priority::ExposedAcl);
    }
}

/// Plans a protected room, with the lists' budgets asked about everyone in the plan.
pub(super) fn plan_charged(bot: &Bot, id: &RoomId, focus: &Focus) -> Option<Plan> {
    let make = || bot.world().protected_room(id).map(|room| plan(&bot.world(), room, focus));
    let first = make()?;
    if first.uncharged.is_empty() {
        return Some(first);
    }
    budgets::charge(bot, &first.uncharged);
    make()
}

/// Plans, starts on the members, and returns the ACL to write.
fn replan(bot: &Bot, id: &RoomId, focus: &Focus) -> Option<Arc<Merged>> {
    let planned = plan_charged(bot, id, focus);
    let (servers, members) = planned.map(|plan| (plan.servers, plan.members)).unwrap_or_default();
    let write = servers.as_ref().and_then(|servers| servers.write.clone());
    if servers.is_some() || focus.servers {
        note(bot, id, servers.as_ref());
    }
    if let Some(servers) = servers {
        if bot.world_mut().ledgers.insert(id.to_owned(), servers.ledger.clone())
            != Some(servers.ledger)
        {
            bot.save_room(id);
        }
        // A decision on stranded members is about those who were stranded then.
        let subject = Subject::Stranded(id.to_owned());
        if servers.stranded == 0 && bot.world().settings.decided(&subject).is_some() {
            let bot = bot.clone();
            spawn_local(async move {
                account::change(&bot, |settings| drop(settings.decisions.remove(&subject))).await
            });
        }
    }
    removals::enqueue(bot, id, members);
    write
}

pub(super) fn note(bot: &Bot, id: &RoomId, servers: Option<&ServerPlan>) {
    let state = &mut bot.progress(id).acl;
    state.due = servers.is_some_and(|plan| plan.write.is_some());
    state.findings = servers.map(|plan| plan.findings.clone()).unwrap_or_default();
    state.fill = servers.map_or((0, 0), |plan| (plan.bytes, plan.left_out));
    state.stranded_held = servers.filter(|plan| plan.stranded_held).map(|plan| plan.stranded);
    if !state.due {
        (state.kicks_began, state.rush, state.failing) = (None, None, None);
        // A repair waits for the power to make it. A moderator's draft has had its answer.
        let can_write = bot
            .world()
            .rooms
            .get(id)
            .is_some_and(|room| room.power.can(&bot.me, crate::room::Ability::Acl));
        if can_write {
            bot.world_mut().drafts.remove(id);
        }
    }
}

/// Whether the ACL may be written now. If not, a look is arranged for when it may.
fn is_time(bot: &Bot, id: &RoomId, mind_interval: bool) -> bool {
    let (timing, now) = (&bot.config.timing, Instant::now());
    let retry_at = bot.progress(id).acl.failing.as_ref().map(|failing| failing.retry_at);
    if let Some(at) = retry_at.filter(|at| *at > now) {
        look(bot, id, &Focus::servers(), When::Retry(at));
        return false;
    }
    let wait_until = {
        let progress = &mut *bot.progress(id);
        let (state, kicking) = (&mut progress.acl, progress.removals.is_kicking());
        let rested = state
            .last_write
            .filter(|_| mind_interval)
            .map(|last| last + timing.acl_interval)
            .filter(|at| *at > now);
        if kicking && state.kicks_began.is_none() {
            state.kicks_began = Some(now);
            state.rush = rested.is_none().then(|| bot.writer.rush());
        }
        let deadline =
            state.kicks_began.filter(|_| kicking).map(|began| began + timing.kick_deadline);
        deadline.filter(|at| *at > now).max(rested)
    };
    wait_until.inspect(|at| look(bot, id, &Focus::servers(), When::At(*at))).is_none()
}

async fn write(bot: &Bot, id: &RoomId, claimed: Entries) {
    let Some(mut claim) = Claim::ahead(bot, id, claimed) else { return };
    // Some servers lose one of several first writes of a type of state that they have never stored.
    let is_first = || bot.world().rooms.values().all(|room| room.acl.is_none());
    let _alone =
        if is_first() { Some(bot.first_acl.lock().await).filter(|_| is_first()) } else { None };
    let ticket = {
        let progress = &mut *bot.progress(id);
        let exposed = progress.acl.kicks_began.is_some();
        // Within one sweep, the rooms that were busy most recently go first.
        let head_start = HOUR.saturating_sub(Timestamp::now().since(progress.last_message)) / 3600;
        let ticket = Ticket::new(if exposed { Priority::ExposedAcl } else { Priority::Acl })
            .ahead(head_start);
        progress.acl.ticket.insert(ticket).clone()
    };
    let mut attempt = None;
    // Planned again when its turn comes, so a long sweep picks up newer rules as it goes.
    let result = bot.writer.write_fresh(&ticket, async || {
        let write = replan(bot, id, &Focus::servers()).filter(|_| is_time(bot, id, false))?;
        let base = bot.world().rooms.get(id)?.acl.clone();
        let draft = bot.world().drafts.get(id).map(|draft| draft.acl.digest());
        let sent = Sent { write: write.clone(), base, draft };
        bot.progress(id).acl.sent = Some(sent.clone());
        attempt = Some(sent);
        follow::note_acl_sent(bot, write.bytes);
        claim.commit(&write.claimed).await?;
        budgets::flush(bot).await;
        Some(Write::Acl {
            room: id.to_owned(),
            content: bot.pool.borrow_mut().content_of(&write.acl),
        })
    });
    let result = result.await.and_then(|done| done.map(|done| done.event_id()).transpose());
    bot.progress(id).acl.ticket = None;
    let Some(sent) = attempt else { return };
    if result != Ok(None) {
        bot.progress(id).acl.last_write = Some(Instant::now());
    }
    match result {
        Ok(Some(event)) => {
            let current = bot.world().rooms.get(id).and_then(|room| room.acl.clone());
            // If anything has arrived since, sync knows better what came last.
            if current.map(|acl| acl.id) == sent.base.map(|acl| acl.id) {
                let content = bot.pool.borrow_mut().content_of(&sent.write.acl);
                observe::event(bot, id, &observe::own_event(bot, event, kind::ACL, "", content));
            } else {
                look(bot, id, &Focus::servers(), When::Gathered);
            }
        }
        Ok(None) => {}
        Err(Error::TooLarge) if sent.write.owned.iter().next().is_some() => {
            warn!(room = %id, bytes = sent.write.bytes, "the ACL was too large; trying a smaller one");
            if let Some(ledger) = bot.world_mut().ledgers.get_mut(id) {
                ledger.max_bytes = Some(sent.write.bytes * 9 / 10);
            }
            bot.progress(id).acl.last_write = None;
            look(bot, id, &Focus::servers(), When::Now);
        }
        Err(Error::Refused { .. }) if sent.write.acl.without_strays().is_some() => {
            outbox::tell(bot, notice::strays_dropped(&bot.world(), id));
            if let Some(ledger) = bot.world_mut().ledgers.get_mut(id) {
                ledger.is_strict = true;
            }
            bot.progress(id).acl.last_write = None;
            look(bot, id, &Focus::servers(), When::Now);
        }
        Err(cause) => failed(bot, id, cause.to_string()),
    }
}

fn failed(bot: &Bot, id: &RoomId, cause: String) {
    warn!(room = %id, %cause, "could not write the ACL");
    let times =
        bot.progress(id).acl.failing.as_ref().map_or(1, |failing| failing.times.saturating_add(1));
    let retry_at = super::queue::backoff(times);
    bot.progress(id).acl.failing = Some(Failing { cause: cause.clone(), times, retry_at });
    look(bot, id, &Focus::servers(), When::Retry(retry_at));
    if times == 1 {
        report::note(bot).failures.push(Failure {
            room: id.to_owned(),
            member: None,
            cause: WhyNot::Server(cause),
        });
        // The bot's idea of the room may be what is wrong.
        read(bot, id, Duration::from_secs(1));
    }
}

/// The bot's write is now the room's ACL, by the homeserver's answer or by sync.
pub fn landed(bot: &Bot, id: &RoomId, sent: &Sent, diff: &Diff) {
    info!(room = %id, blocked = diff.blocked.len(), unblocked = diff.unblocked.len(), "wrote the ACL");
    acl_log::record(bot, id, diff, None);
    report::written(bot, id);
    // A draft that this write was not planned on is carried over to the new ACL.
    let later =
        bot.world_mut().drafts.remove(id).filter(|draft| Some(draft.acl.digest()) != sent.draft);
    if let Some(draft) = later {
        let base =
            sent.base.as_ref().map_or_else(|| Arc::new(Acl::open(true)), |base| base.acl.clone());
        let acl = Arc::new(sent.write.acl.with_edit(&base, &draft.acl));
        let owned = draft
            .owned
            .map(|owned| owned.union(&sent.write.owned.filter(|entry| !draft.acl.lists(entry))));
        bot.world_mut().drafts.insert(id.to_owned(), Draft { acl, owned, ..draft });
    }
    let state = &mut bot.progress(id).acl;
    (state.due, state.failing, state.kicks_began, state.rush) = (false, None, None, None);
    state.last_write = Some(Instant::now());
}
