//! Decides which write goes next, and how many go at once.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::pace::Pace;

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// An ACL for a room that has, or just had, members of a denied server.
    ExposedAcl,
    Kick,
    Acl,
    Ban,
    /// Anything for the moderators.
    Reply,
    Redaction,
    Summary,
}

/// A reply goes first once this many more urgent writes have passed it.
const MAX_OVERTAKEN: u32 = 4;
/// The longest that a rush keeps the homeserver to itself.
const MAX_RUSH: Duration = Duration::from_secs(1);
/// After a 429, writes go one at a time for this long, so that the few allowed go in order.
const CAUTION: Duration = Duration::from_secs(30);

/// A write that has taken this long may hang, so a narrow sweep goes on without it.
const STUCK: Duration = Duration::from_secs(3);
/// Places also come free as time passes, so the first in line looks this often.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// Few enough that the homeserver stays quick to tell of the next rule.
const SUMMARIES_AT_ONCE: usize = 4;

/// A place in the queue. It is kept across retries, and can be raised while it waits.
#[derive(Clone, Debug)]
pub struct Ticket {
    priority: Rc<Cell<Priority>>,
    since: Instant,
}

impl Ticket {
    pub fn new(priority: Priority) -> Self {
        Self { priority: Rc::new(Cell::new(priority)), since: Instant::now() }
    }

    /// As if it had been waiting this long already.
    pub fn ahead(self, by: Duration) -> Self {
        Self { since: self.since.checked_sub(by).unwrap_or(self.since), ..self }
    }

    pub fn priority(&self) -> Priority {
        self.priority.get()
    }
}

impl From<Priority> for Ticket {
    fn from(priority: Priority) -> Self {
        Self::new(priority)
    }
}

#[derive(Debug)]
struct State {
    pace: Pace,
    waiting: Vec<(Ticket, Rc<Notify>)>,
    in_flight: usize,
    /// When those of them began that belong to a sweep.
    sweeping: Vec<Instant>,
    overtaken: u32,
    paused_until: Option<Instant>,
    rushes: Vec<Instant>,
}

impl State {
    fn is_sweep_full(&self) -> bool {
        let moving = || self.sweeping.iter().filter(|began| began.elapsed() < STUCK).count();
        self.pace.sweep_width().is_some_and(|width| moving() >= width)
    }

    /// Only the first in line watches for its turn. The others sleep until they are first.
    fn first(&self) -> Option<&(Ticket, Rc<Notify>)> {
        let is_sweep_full = self.is_sweep_full();
        let rank = |ticket: &Ticket| match ticket.priority() {
            Priority::Reply if self.overtaken >= MAX_OVERTAKEN => (Priority::ExposedAcl, true),
            // Only the spare place is left, which the writes of a sweep cannot take.
            Priority::Reply if self.in_flight >= self.pace.width() => (Priority::Kick, true),
            // Bans and redactions may have the places that a narrow sweep leaves.
            Priority::Acl if is_sweep_full => (Priority::Redaction, true),
            priority => (priority, false),
        };
        self.waiting.iter().min_by_key(|(ticket, _)| (rank(ticket), ticket.since))
    }
}

#[derive(Clone, Debug)]
pub struct Gate {
    state: Rc<RefCell<State>>,
}

/// Leave to write. Dropping it frees the place.
pub struct Permit {
    gate: Gate,
    sweeping_since: Option<Instant>,
}

/// While this lives, only urgent writes go, so that an exposed room or a sync is not slowed.
#[derive(Debug)]
pub struct Rush {
    gate: Gate,
    until: Instant,
}

/// Takes a waiter out of the queue, however its wait ends.
struct Waiting<'a>(&'a Gate, Rc<Notify>);

impl Gate {
    pub fn new(width: usize, request_timeout: Duration) -> Self {
        let state = State {
            pace: Pace::new(width, request_timeout),
            waiting: Vec::new(),
            in_flight: 0,
            sweeping: Vec::new(),
            overtaken: 0,
            paused_until: None,
            rushes: Vec::new(),
        };
        Self { state: Rc::new(RefCell::new(state)) }
    }

    fn wake(&self) {
        if let Some((_, wake)) = self.state.borrow().first() {
            wake.notify_one();
        }
    }

    /// `Err` with the time at which to look again, if waiting for a wake-up is not enough.
    fn try_enter(&self, me: &Rc<Notify>) -> Result<Permit, Option<Instant>> {
        let (mut state, now) = (self.state.borrow_mut(), Instant::now());
        let priority = match state.first() {
            Some((ticket, first)) if Rc::ptr_eq(first, me) => ticket.priority(),
            // Time may have changed who is first.
            first => {
                first.inspect(|(_, first)| first.notify_one());
                return Err(None);
            }
        };
        let urgent = matches!(priority, Priority::ExposedAcl | Priority::Kick | Priority::Reply);
        let rush = state.rushes.iter().max().filter(|_| !urgent).copied();
        if let Some(until) = state.paused_until.max(rush).filter(|until| *until > now) {
            return Err(Some(until));
        }
        let width = match state.paused_until {
            Some(paused) if now < paused + CAUTION => 1,
            _ if priority == Priority::Summary => state.pace.width().min(SUMMARIES_AT_ONCE),
            // One place is kept free, so that an urgent write never waits for a slow one.
            _ => state.pace.width() + usize::from(urgent),
        };
        let is_sweep = priority == Priority::Acl;
        if state.in_flight >= width || (is_sweep && state.is_sweep_full()) {
            return Err(Some(now + LOOK_AGAIN));
        }
        if priority <= Priority::Kick {
            state.pace.note_urgent_work();
        }
        state.in_flight += 1;
        let sweeping_since = is_sweep.then_some(now);
        state.sweeping.extend(sweeping_since);
        Ok(Permit { gate: self.clone(), sweeping_since })
    }

    pub async fn enter(&self, ticket: &Ticket) -> Permit {
        let waiting = Waiting(self, Rc::new(Notify::new()));
        self.state.borrow_mut().waiting.push((ticket.clone(), waiting.1.clone()));
        // Writes that became due together line up before any of them goes.
        tokio::task::yield_now().await;
        loop {
            match self.try_enter(&waiting.1) {
                Ok(permit) => return permit,
                Err(Some(again)) => {
                    drop(tokio::time::timeout_at(again, waiting.1.notified()).await)
                }
                Err(None) => waiting.1.notified().await,
            }
        }
    }

    pub fn raise(&self, ticket: &Ticket, priority: Priority) {
        ticket.priority.set(ticket.priority().min(priority));
        self.wake();
    }

    /// Notes a write that the rate limit let through.
    pub fn passed(&self, priority: Priority, took: Duration, succeeded: bool) {
        let mut state = self.state.borrow_mut();
        if matches!(priority, Priority::ExposedAcl | Priority::Acl) {
            state.pace.note_acl(took, succeeded, priority == Priority::Acl);
        }
        let reply_waits =
            state.waiting.iter().any(|(ticket, _)| ticket.priority() == Priority::Reply);
        state.overtaken =
            if reply_waits && priority < Priority::Reply { state.overtaken + 1 } else { 0 };
    }

    /// The limit is on the account, so every write waits.
    pub fn pause(&self, delay: Duration) {
        let mut state = self.state.borrow_mut();
        state.paused_until = state.paused_until.max(Some(Instant::now() + delay));
    }

    pub fn rush(&self) -> Rush {
        let until = Instant::now() + MAX_RUSH;
        self.state.borrow_mut().rushes.push(until);
        Rush { gate: self.clone(), until }
    }

    pub fn waiting(&self, priority: Option<Priority>) -> usize {
        let state = self.state.borrow();
        state
            .waiting
            .iter()
            .filter(|(ticket, _)| priority.is_none_or(|wanted| ticket.priority() == wanted))
            .count()
    }
}

fn forget(times: &mut Vec<Instant>, time: Instant) {
    if let Some(index) = times.iter().position(|other| *other == time) {
        times.swap_remove(index);
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.state.borrow_mut().waiting.retain(|(_, other)| !Rc::ptr_eq(other, &self.1));
        self.0.wake();
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.gate.state.borrow_mut();
        state.in_flight -= 1;
        self.sweeping_since.inspect(|since| forget(&mut state.sweeping, *since));
        drop(state);
        self.gate.wake();
    }
}

impl Drop for Rush {
    fn drop(&mut self) {
        forget(&mut self.gate.state.borrow_mut().rushes, self.until);
        self.gate.wake();
    }
}

#[cfg(test)]
mod tests;
