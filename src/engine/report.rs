//! Gathers what came of a change, and tells the moderators in one message when the work is done.

use std::cell::RefMut;
use std::time::Duration;

use ruma::{RoomId, UserId};
use tokio::time::Instant;

use super::{Bot, attention, outbox};
use crate::outcome::Outcome;
use crate::plan::sanction::Sanction;
use crate::policy::{Change, Kind};
use crate::recent::Window;
use crate::render;
use crate::time::{MINUTE, Timestamp};

const QUIET: Duration = Duration::from_millis(400);
/// Work that drags on is reported in parts.
const MAX_WAIT: Duration = Duration::from_secs(120);
const MAX_PER_MINUTE: usize = 12;

#[derive(Default)]
pub struct State {
    outcome: Outcome,
    /// The first and the latest note.
    noted: Option<(Instant, Instant)>,
    server_rule_at: Option<Instant>,
    sent: Window,
}

pub fn note(bot: &Bot) -> RefMut<'_, Outcome> {
    bot.stir();
    RefMut::map(bot.report.borrow_mut(), |state| {
        let now = Instant::now();
        state.noted = Some((state.noted.map_or(now, |(first, _)| first), now));
        &mut state.outcome
    })
}

pub fn rules(bot: &Bot, changes: Vec<Change>) {
    for change in changes {
        let is_server = change.rule.entity.kind() == Kind::Server;
        if is_server {
            bot.report.borrow_mut().server_rule_at.get_or_insert_with(Instant::now);
        }
        let mut outcome = note(bot);
        outcome.server_rules_changed |= is_server;
        outcome.rules_added += usize::from(change.added);
        outcome.rules.push(change);
    }
}

pub fn written(bot: &Bot, room: &RoomId) {
    let is_first = note(bot).written.insert(room.to_owned());
    if let Some(at) = bot.report.borrow().server_rule_at.filter(|_| is_first) {
        bot.monitor.rule_to_acl.observe(at.elapsed().as_secs_f64());
    }
}

pub fn member(bot: &Bot, room: &RoomId, user: &UserId, sanction: Sanction) {
    let mut outcome = note(bot);
    outcome.member_rooms.insert(room.to_owned());
    outcome.members.entry(sanction).or_default().insert(user.to_owned());
}

pub fn send_if_due(bot: &Bot) {
    let Some((first, last)) = bot.report.borrow().noted else { return };
    let finished = bot.is_idle();
    let due = (finished && last.elapsed() > QUIET) || first.elapsed() > MAX_WAIT;
    let outcome = {
        let state = &mut *bot.report.borrow_mut();
        if !due || !state.sent.allows(Timestamp::now(), MINUTE, MAX_PER_MINUTE) {
            return;
        }
        state.noted = None;
        state.server_rule_at.take_if(|_| finished);
        Outcome { unfinished: !finished, ..std::mem::take(&mut state.outcome) }
    };
    let outcome = Outcome { behind: attention::out_of_line(bot), ..outcome };
    outbox::tell(bot, render::outcome::outcome(&bot.world(), &outcome, bot.config.dry_run));
}
