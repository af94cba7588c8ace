//! Decides which write goes next, and how many go at once.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::pace::Pace;

/// What a write is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Lockdown,
    Kick,
    Rule,
    Acl,
    /// Or an unban.
    Ban,
    Level,
    /// Anything for the moderators.
    Reply,
    Redaction,
    Reaction,
    /// A message to a member.
    Notice,
    Summary,
}

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A door that somebody is at.
    Critical,
    Pressing,
    Due,
    Soon,
    /// A person waits to read it.
    Awaited,
    Background,
    Last,
}

/// A reply goes first once this many more urgent writes have passed it.
const MAX_OVERTAKEN: u32 = 4;
/// The longest that urgent writes have the homeserver to themselves.
const MAX_URGENT_ONLY: Duration = Duration::from_secs(1);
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
    purpose: Purpose,
    urgency: Rc<Cell<Urgency>>,
    since: Instant,
}

impl Ticket {
    /// As urgent as its kind usually is.
    pub fn new(purpose: Purpose) -> Self {
        let urgency = match purpose {
            Purpose::Lockdown => Urgency::Critical,
            Purpose::Kick | Purpose::Rule => Urgency::Pressing,
            Purpose::Acl => Urgency::Due,
            Purpose::Ban | Purpose::Level => Urgency::Soon,
            Purpose::Reply => Urgency::Awaited,
            Purpose::Redaction | Purpose::Reaction | Purpose::Notice => Urgency::Background,
            Purpose::Summary => Urgency::Last,
        };
        Self { purpose, urgency: Rc::new(Cell::new(urgency)), since: Instant::now() }
    }

    /// As if it had been waiting this long already.
    pub fn ahead(self, by: Duration) -> Self {
        Self { since: self.since.checked_sub(by).unwrap_or(self.since), ..self }
    }

    pub fn urgency(&self) -> Urgency {
        self.urgency.get()
    }

    fn is_sweep(&self) -> bool {
        self.purpose == Purpose::Acl && self.urgency() == Urgency::Due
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
    urgent_only: Vec<Instant>,
}

impl State {
    fn is_sweep_full(&self) -> bool {
        let moving = || self.sweeping.iter().filter(|began| began.elapsed() < STUCK).count();
        self.pace.sweep_width().is_some_and(|width| moving() >= width)
    }

    /// Only the first in line watches for its turn. The others sleep until they are first.
    fn first(&self) -> Option<&(Ticket, Rc<Notify>)> {
        let is_sweep_full = self.is_sweep_full();
        let rank = |ticket: &Ticket| match ticket.purpose {
            Purpose::Reply if self.overtaken >= MAX_OVERTAKEN => (Urgency::Critical, true),
            // Only the spare place is left, which the writes of a sweep cannot take.
            Purpose::Reply if self.in_flight >= self.pace.width() => (Urgency::Pressing, true),
            // Bans and redactions may have the places that a narrow sweep leaves.
            _ if is_sweep_full && ticket.is_sweep() => (Urgency::Background, true),
            _ => (ticket.urgency(), false),
        };
        self.waiting.iter().min_by_key(|(ticket, _)| (rank(ticket), ticket.since))
    }
}

#[derive(Clone, Debug)]
pub struct Turns {
    state: Rc<RefCell<State>>,
}

/// Leave to write. Dropping it frees the place.
pub struct Permit {
    turns: Turns,
    sweeping_since: Option<Instant>,
}

/// While this lives, only urgent writes go, so that an exposed room or a sync is not slowed.
#[derive(Debug)]
pub struct UrgentOnly {
    turns: Turns,
    until: Instant,
}

/// Takes a waiter out of the queue, however its wait ends.
struct Waiting<'a>(&'a Turns, Rc<Notify>);

impl Turns {
    pub fn new(width: usize, request_timeout: Duration) -> Self {
        let state = State {
            pace: Pace::new(width, request_timeout),
            waiting: Vec::new(),
            in_flight: 0,
            sweeping: Vec::new(),
            overtaken: 0,
            paused_until: None,
            urgent_only: Vec::new(),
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
        let ticket = match state.first() {
            Some((ticket, first)) if Rc::ptr_eq(first, me) => ticket.clone(),
            // Time may have changed who is first.
            first => {
                first.inspect(|(_, first)| first.notify_one());
                return Err(None);
            }
        };
        let is_pressing = ticket.urgency() <= Urgency::Pressing;
        let urgent = is_pressing || ticket.purpose == Purpose::Reply;
        let reserved = state.urgent_only.iter().max().filter(|_| !urgent).copied();
        if let Some(until) = state.paused_until.max(reserved).filter(|until| *until > now) {
            return Err(Some(until));
        }
        let width = match state.paused_until {
            Some(paused) if now < paused + CAUTION => 1,
            _ if ticket.purpose == Purpose::Summary => state.pace.width().min(SUMMARIES_AT_ONCE),
            // One place is kept free, so that an urgent write never waits for a slow one.
            _ => state.pace.width() + usize::from(urgent),
        };
        let is_sweep = ticket.is_sweep();
        if state.in_flight >= width || (is_sweep && state.is_sweep_full()) {
            return Err(Some(now + LOOK_AGAIN));
        }
        if is_pressing {
            state.pace.note_urgent_work();
        }
        state.in_flight += 1;
        let sweeping_since = is_sweep.then_some(now);
        state.sweeping.extend(sweeping_since);
        Ok(Permit { turns: self.clone(), sweeping_since })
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

    pub fn raise(&self, ticket: &Ticket, urgency: Urgency) {
        ticket.urgency.set(ticket.urgency().min(urgency));
        self.wake();
    }

    /// Notes a write that the rate limit let through.
    pub fn passed(&self, ticket: &Ticket, took: Duration, succeeded: bool) {
        let mut state = self.state.borrow_mut();
        if ticket.purpose == Purpose::Acl {
            state.pace.note_acl(took, succeeded, ticket.is_sweep());
        }
        let reply_waits = state.waiting.iter().any(|(ticket, _)| ticket.purpose == Purpose::Reply);
        state.overtaken = if reply_waits && ticket.urgency() < Urgency::Awaited {
            state.overtaken + 1
        } else {
            0
        };
    }

    /// The limit is on the account, so every write waits.
    pub fn pause(&self, delay: Duration) {
        let mut state = self.state.borrow_mut();
        state.paused_until = state.paused_until.max(Some(Instant::now() + delay));
    }

    pub fn urgent_only(&self) -> UrgentOnly {
        let until = Instant::now() + MAX_URGENT_ONLY;
        self.state.borrow_mut().urgent_only.push(until);
        UrgentOnly { turns: self.clone(), until }
    }

    /// How many writes of these kinds wait for their turn.
    pub fn waiting(&self, counts: impl Fn(Purpose) -> bool) -> usize {
        self.state.borrow().waiting.iter().filter(|(ticket, _)| counts(ticket.purpose)).count()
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
        let mut state = self.turns.state.borrow_mut();
        state.in_flight -= 1;
        self.sweeping_since.inspect(|since| forget(&mut state.sweeping, *since));
        drop(state);
        self.turns.wake();
    }
}

impl Drop for UrgentOnly {
    fn drop(&mut self) {
        forget(&mut self.turns.state.borrow_mut().urgent_only, self.until);
        self.turns.wake();
    }
}

#[cfg(test)]
mod tests;
