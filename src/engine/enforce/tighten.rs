//! Carries out a room's plan: kicks first, then the ACL, then another look.

use std::sync::Arc;
use std::time::Duration;

use ruma::RoomId;
use tokio::task::spawn_local;
use tokio::time::Instant;
use tracing::warn;

use super::claim::Claim;
use super::state::{Enforce, Failing, Sent};
use super::{dry_run, removals, summary};
use crate::acl::{Entries, Merged};
use crate::engine::act::{Purpose, Urgency, When, backoff};
use crate::engine::view::{Change, Echo};
use crate::matrix::{Error, Write};
use crate::news::outcome::{Failure, WhyNot};
use crate::plan::{Focus, Plan, ServerPlan, plan};
use crate::render::notice;
use crate::settings::Subject;

pub async fn check(bot: &Enforce, id: &RoomId, focus: &Focus) {
    if focus.everyone {
        bot.progress(id).removals.try_again();
    }
    if bot.config.dry_run {
        dry_run::rehearse(bot, id, focus);
        return bot.tell_desk(id);
    }
    let needed = replan(bot, id, focus).filter(|_| is_time(bot, id, true));
    if let Some(claimed) = needed.map(|write| write.claimed.clone()) {
        tokio::select! {
            biased;
            () = write(bot, id, claimed) => {}
            never = remove_meanwhile(bot, id) => match never {},
        }
    }
    bot.tell_desk(id);
    summary::post_if_due(bot, id);
}

/// An ACL may wait for a whole sweep, and no ban in its room waits with it.
async fn remove_meanwhile(bot: &Enforce, id: &RoomId) -> std::convert::Infallible {
    loop {
        let focus = Focus { servers: false, ..bot.act.queue.meanwhile(id).await };
        if let Some(plan) = plan_charged(bot, id, &focus) {
            removals::enqueue(bot, id, plan.members);
        }
    }
}

/// A room whose ACL is waiting behind a sweep goes first once it has someone to remove.
pub fn hurry(bot: &Enforce, id: &RoomId) {
    if let Some(ticket) = &bot.progress(id).acl.ticket {
        let exposed = bot.act.ticket(Purpose::Acl, id, None).at_least(Urgency::Critical);
        bot.act.writer.turns.raise(ticket, &exposed);
    }
}

/// Plans a protected room, with the lists' budgets asked about everyone in the plan.
pub(super) fn plan_charged(bot: &Enforce, id: &RoomId, focus: &Focus) -> Option<Plan> {
    let make = || bot.world().protected_room(id).map(|room| plan(&bot.world(), room, focus));
    let first = make()?;
    if first.uncharged.is_empty() {
        return Some(first);
    }
    if bot.books().charge(&first.uncharged) {
        bot.act.look_everywhere(&Focus::servers(), When::Gathered);
    }
    make()
}

/// Plans, starts on the members, and returns the ACL to write.
fn replan(bot: &Enforce, id: &RoomId, focus: &Focus) -> Option<Arc<Merged>> {
    let planned = plan_charged(bot, id, focus);
    let (servers, members) = planned.map(|plan| (plan.servers, plan.members)).unwrap_or_default();
    let write = servers.as_ref().and_then(|servers| servers.write.clone());
    if servers.is_some() || focus.servers {
        note(bot, id, servers.as_ref());
    }
    if let Some(servers) = servers {
        if bot.books().ledgers().insert(id.to_owned(), servers.ledger.clone())
            != Some(servers.ledger)
        {
            bot.save_room(id);
        }
        // A decision on stranded members is about those who were stranded then.
        let subject = Subject::Stranded(id.to_owned());
        if servers.stranded == 0 && bot.world().settings.decided(&subject).is_some() {
            let bot = bot.clone();
            spawn_local(async move {
                bot.settings.change(|settings| drop(settings.decisions.remove(&subject))).await
            });
        }
    }
    removals::enqueue(bot, id, members);
    bot.tell_desk(id);
    write
}

pub(super) fn note(bot: &Enforce, id: &RoomId, servers: Option<&ServerPlan>) {
    let state = &mut bot.progress(id).acl;
    state.due = servers.is_some_and(|plan| plan.write.is_some());
    state.findings = servers.map(|plan| plan.findings.clone()).unwrap_or_default();
    state.fill = servers.map_or((0, 0), |plan| (plan.bytes, plan.left_out));
    state.stranded_held = servers.filter(|plan| plan.stranded_held).map(|plan| plan.stranded);
    if !state.due {
        (state.kicks_began, state.urgent_only, state.failing) = (None, None, None);
        // A repair waits for the power to make it. A moderator's draft has had its answer.
        let can_write = bot
            .world()
            .rooms
            .get(id)
            .is_some_and(|room| room.power.can(&bot.me, crate::room::Ability::Acl));
        if can_write {
            bot.books().drafts().remove(id);
            state.owes_edit = false;
        }
    }
}

/// Whether the ACL may be written now. If not, a look is arranged for when it may.
fn is_time(bot: &Enforce, id: &RoomId, mind_interval: bool) -> bool {
    let (timing, now) = (&bot.config.timing, Instant::now());
    let retry_at = bot.progress(id).acl.failing.as_ref().map(|failing| failing.retry_at);
    if let Some(at) = retry_at.filter(|at| *at > now) {
        bot.act.look(id, &Focus::servers(), When::Retry(at));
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
            state.urgent_only = rested.is_none().then(|| bot.act.writer.turns.urgent_only());
        }
        let deadline =
            state.kicks_began.filter(|_| kicking).map(|began| began + timing.kick_deadline);
        deadline.filter(|at| *at > now).max(rested)
    };
    wait_until.inspect(|at| bot.act.look(id, &Focus::servers(), When::At(*at))).is_none()
}

async fn write(bot: &Enforce, id: &RoomId, claimed: Entries) {
    let Some(mut claim) = Claim::ahead(bot, id, claimed) else { return };
    // Some servers lose one of several first writes of a type of state that they have never stored.
    let is_first = || bot.world().rooms.values().all(|room| room.acl.is_none());
    let _alone = if is_first() {
        Some(bot.state.first_acl.lock().await).filter(|_| is_first())
    } else {
        None
    };
    let ticket = bot.act.ticket(Purpose::Acl, id, None);
    bot.progress(id).acl.ticket = Some(ticket.clone());
    if bot.progress(id).acl.kicks_began.is_some() {
        hurry(bot, id);
    }
    let mut attempt = None;
    // Planned again when its turn comes, so a long sweep picks up newer rules as it goes.
    let result = bot.act.writer.write_fresh(&ticket, async || {
        let write = replan(bot, id, &Focus::servers()).filter(|_| is_time(bot, id, false))?;
        let base = bot.world().rooms.get(id)?.acl.clone();
        let draft = bot.world().drafts.get(id).map(|draft| draft.acl.digest());
        let sent = Sent { write: write.clone(), base, draft };
        bot.progress(id).acl.sent = Some(sent.clone());
        attempt = Some(sent);

        claim.commit(&write.claimed).await?;
        bot.act.flush_budgets().await;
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
            let has_raced = current.map(|acl| acl.id) != sent.base.map(|acl| acl.id);
            let content = bot.pool.borrow_mut().content_of(&sent.write.acl);
            bot.announce(Change::Wrote(id, &Echo::Acl { id: event, content, has_raced }));
            if has_raced {
                bot.act.look(id, &Focus::servers(), When::Gathered);
            }
        }
        Ok(None) => {}
        Err(Error::TooLarge) if sent.write.owned.iter().next().is_some() => {
            warn!(room = %id, bytes = sent.write.bytes, "the ACL was too large; trying a smaller one");
            if let Some(ledger) = bot.books().ledgers().get_mut(id) {
                ledger.max_bytes = Some(sent.write.bytes * 9 / 10);
            }
            bot.progress(id).acl.last_write = None;
            bot.act.look(id, &Focus::servers(), When::Now);
        }
        Err(Error::Refused { .. }) if sent.write.acl.without_strays().is_some() => {
            bot.desk.tell(notice::strays_dropped(&bot.world(), id));
            if let Some(ledger) = bot.books().ledgers().get_mut(id) {
                ledger.is_strict = true;
            }
            bot.progress(id).acl.last_write = None;
            bot.act.look(id, &Focus::servers(), When::Now);
        }
        Err(cause) => failed(bot, id, cause.to_string()),
    }
}

fn failed(bot: &Enforce, id: &RoomId, cause: String) {
    warn!(room = %id, %cause, "could not write the ACL");
    let times =
        bot.progress(id).acl.failing.as_ref().map_or(1, |failing| failing.times.saturating_add(1));
    let retry_at = backoff(times);
    bot.progress(id).acl.failing = Some(Failing { cause: cause.clone(), times, retry_at });
    bot.act.look(id, &Focus::servers(), When::Retry(retry_at));
    if times == 1 {
        bot.desk.outcome().failures.push(Failure {
            room: id.to_owned(),
            member: None,
            cause: WhyNot::Server(cause),
        });
        // The bot's idea of the room may be what is wrong.
        bot.act.read(id, Duration::from_secs(1));
    }
}
