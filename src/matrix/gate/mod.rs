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
    /// How many of those belong to a sweep.
    sweeping: usize,
    overtaken: u32,
    paused_until: Option<Instant>,
    rushes: Vec<Instant>,
}

#[derive(Clone, Debug)]
pub struct Gate {
    width: usize,
    state: Rc<RefCell<State>>,
}

/// Leave to write. Dropping it frees the place.
pub struct Permit {
    gate: Gate,
    is_sweep: bool,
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
            sweeping: 0,
            overtaken: 0,
            paused_until: None,
            rushes: Vec::new(),
        };
        Self { width, state: Rc::new(RefCell::new(state)) }
    }

    /// Only the first in line watches for its turn. The others sleep until they are first.
    fn first<'a>(&self, state: &'a State) -> Option<&'a (Ticket, Rc<Notify>)> {
        let is_full = state.in_flight >= self.width || state.sweeping >= state.pace.width();
        let rank = |ticket: &Ticket| match ticket.priority() {
            Priority::Reply if state.overtaken >= MAX_OVERTAKEN => (Priority::ExposedAcl, true),
            // The places that are left are not for the writes of a sweep.
            Priority::Reply if is_full => (Priority::Kick, true),
            priority => (priority, false),
        };
        state.waiting.iter().min_by_key(|(ticket, _)| (rank(ticket), ticket.since))
    }

    fn wake(&self) {
        if let Some((_, wake)) = self.first(&self.state.borrow()) {
            wake.notify_one();
        }
    }

    /// `Err` with the time at which to look again, if waiting for a wake-up is not enough.
    fn try_enter(&self, me: &Rc<Notify>) -> Result<Permit, Option<Instant>> {
        let (mut state, now) = (self.state.borrow_mut(), Instant::now());
        let priority = match self.first(&state) {
            Some((ticket, first)) if Rc::ptr_eq(first, me) => ticket.priority(),
            _ => return Err(None),
        };
        let urgent = matches!(priority, Priority::ExposedAcl | Priority::Kick | Priority::Reply);
        let rush = state.rushes.iter().max().filter(|_| !urgent).copied();
        if let Some(until) = state.paused_until.max(rush).filter(|until| *until > now) {
            return Err(Some(until));
        }
        let width = match state.paused_until {
            Some(paused) if now < paused + CAUTION => 1,
            _ if priority == Priority::Summary => self.width.min(SUMMARIES_AT_ONCE),
            // One place is kept free, so that an urgent write never waits for a slow one.
            _ => self.width + usize::from(urgent),
        };
        let is_sweep = priority == Priority::Acl;
        if state.in_flight >= width || (is_sweep && state.sweeping >= state.pace.width()) {
            return Err(Some(now + CAUTION));
        }
        if priority <= Priority::Kick {
            state.pace.note_urgent_work();
        }
        state.in_flight += 1;
        state.sweeping += usize::from(is_sweep);
        Ok(Permit { gate: self.clone(), is_sweep })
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
    pub fn passed(&self, priority: Priority, took: Duration) {
        let mut state = self.state.borrow_mut();
        if priority == Priority::Acl {
            state.pace.note_write(took);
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
        state.sweeping -= usize::from(self.is_sweep);
        drop(state);
        self.gate.wake();
    }
}

impl Drop for Rush {
    fn drop(&mut self) {
        let mut state = self.gate.state.borrow_mut();
        if let Some(index) = state.rushes.iter().position(|until| *until == self.until) {
            state.rushes.swap_remove(index);
        }
        drop(state);
        self.gate.wake();
    }
}

#[cfg(test)]
mod tests;
