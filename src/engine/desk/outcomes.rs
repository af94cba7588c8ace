//! Gathers what came of a change, and tells the moderators in one message when the work is done.

use std::cell::RefMut;
use std::time::Duration;

use ruma::{RoomId, UserId};
use tokio::time::Instant;

use super::state::Desk;
use crate::news::outcome::Outcome;
use crate::plan::Standing;
use crate::plan::sanction::Sanction;
use crate::policy::{Change as RuleChange, Kind};
use crate::render;
use crate::values::recent::Window;
use crate::values::time::{MINUTE, Timestamp};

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

impl Desk {
    /// The next report, to add to.
    pub fn outcome(&self) -> RefMut<'_, Outcome> {
        self.state.report.after(QUIET);
        RefMut::map(self.state.outcomes.borrow_mut(), |state| {
            let now = Instant::now();
            state.noted = Some((state.noted.map_or(now, |(first, _)| first), now));
            &mut state.outcome
        })
    }

    pub(super) fn note_rules(&self, changes: &[RuleChange], are_old: bool) {
        // What the guards stop gets a message of its own.
        let is_told = |RuleChange { rule, added }: &&RuleChange| {
            let standing = self.view.world().standing(&rule.entity);
            (*added && (standing.is_held() || standing == Standing::Refused))
                || (are_old && !self.view.is_ready())
        };
        for change in changes.iter().filter(|change| !is_told(change)).cloned() {
            let is_server = change.rule.entity.kind() == Kind::Server;
            if is_server {
                self.state.outcomes.borrow_mut().server_rule_at.get_or_insert_with(Instant::now);
            }
            let mut outcome = self.outcome();
            outcome.server_rules_changed |= is_server;
            if !are_old {
                outcome.rules_added += usize::from(change.added);
                outcome.rules.push(change);
            }
        }
    }

    pub fn note_written(&self, room: &RoomId) {
        let is_first = self.outcome().written.insert(room.to_owned());
        if let Some(at) = self.state.outcomes.borrow().server_rule_at.filter(|_| is_first) {
            self.view.monitor.rule_to_acl.observe(at.elapsed().as_secs_f64());
        }
    }

    pub fn note_member(&self, room: &RoomId, user: &UserId, sanction: Sanction) {
        let mut outcome = self.outcome();
        outcome.member_rooms.insert(room.to_owned());
        outcome.members.entry(sanction).or_default().insert(user.to_owned());
    }

    pub(super) fn report_if_due(&self) {
        let Some((first, last)) = self.state.outcomes.borrow().noted else { return };
        let finished = self.is_idle();
        let due = if finished { (first + MAX_WAIT).min(last + QUIET) } else { first + MAX_WAIT };
        if due > Instant::now() {
            return self.state.report.after(due - Instant::now());
        }
        let outcome = {
            let state = &mut *self.state.outcomes.borrow_mut();
            if !state.sent.allows(Timestamp::now(), MINUTE, MAX_PER_MINUTE) {
                return self.state.report.after(MINUTE / MAX_PER_MINUTE as u32);
            }
            state.noted = None;
            state.server_rule_at.take_if(|_| finished);
            Outcome { unfinished: !finished, ..std::mem::take(&mut state.outcome) }
        };
        let outcome = Outcome { behind: self.out_of_line(), ..outcome };
        self.tell(render::outcome::outcome(&self.view.world(), &outcome, self.view.config.dry_run));
    }
}
