//! Decides which write goes next, and how many go at once.

mod ticket;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

pub use ticket::{Heat, Purpose, Ticket, Urgency};

/// The write that is longest overdue goes once this many others have passed it, and before replies
/// and critical writes once four times as many have.
const MAX_PASSED: u32 = 4;
/// The longest that urgent writes have the homeserver to themselves.
const MAX_URGENT_ONLY: Duration = Duration::from_secs(1);
/// After a 429, writes go one at a time for this long, so that the few allowed go in order.
const CAUTION: Duration = Duration::from_secs(30);
/// A write that has taken this long may hang, so a sweep goes on without it.
const STUCK: Duration = Duration::from_secs(3);
/// Places also come free as time passes, so someone in line looks this often.
const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// A homeserver answers everything as slowly as the writes that it is busy with. With this few, it
/// stays quick to tell of the next rule and to take a ban.
const NARROW: usize = 4;
const PACE_SAMPLES: usize = 8;

type Waiter = (Ticket, Rc<Notify>);

#[derive(Debug, Default)]
struct State {
    width: usize,
    waiting: Vec<Waiter>,
    /// With when each began.
    in_flight: Vec<(Ticket, Instant)>,
    /// How many writes have gone while one was overdue.
    passed: u32,
    paused_until: Option<Instant>,
    urgent_only: Vec<Instant>,
    /// When the latest writes of this stretch of work got through.
    done: VecDeque<Instant>,
    /// The latest waits that the rate limit asked for.
    pauses: VecDeque<Duration>,
}

impl State {
    fn overdue(&self, now: Instant) -> Option<&Waiter> {
        let overdue = self.waiting.iter().filter(|(it, _)| now >= it.since + it.patience());
        overdue.min_by_key(|(ticket, _)| ticket.since)
    }

    fn is_cautious(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until + CAUTION)
    }

    /// The write that may go now, if any.
    fn next(&self, now: Instant) -> Option<&Waiter> {
        let (flying, is_cautious) = (self.in_flight.len(), self.is_cautious(now));
        if self.paused_until.is_some_and(|until| now < until) || (is_cautious && flying > 0) {
            return None;
        }
        let moving = |counts: fn(&Ticket) -> bool| {
            self.in_flight.iter().filter(|(it, began)| counts(it) && now < *began + STUCK).count()
        };
        let is_pressed =
            moving(|it| matches!(it.urgency(), Urgency::Critical | Urgency::Pressing)) > 0;
        let sweep_width = if is_pressed { 1 } else { NARROW.max(self.width / 4) };
        let sweep_is_full = moving(Ticket::is_sweep) >= sweep_width;
        let courtesy_is_full = moving(|it| it.urgency() == Urgency::Courtesy) >= NARROW;
        let is_reserved = self.urgent_only.iter().any(|until| now < *until);
        let has_place = |(ticket, _): &&Waiter| match ticket.urgency() {
            // One place is kept free, so that an urgent write never waits for a slow one.
            Urgency::Awaited | Urgency::Critical | Urgency::Pressing => flying <= self.width,
            _ if is_reserved || flying >= self.width => false,
            Urgency::Courtesy => !courtesy_is_full,
            _ => !(sweep_is_full && ticket.is_sweep()),
        };
        let work_waits = self.waiting.iter().any(|(it, _)| it.urgency() < Urgency::Courtesy);
        let best = (self.waiting.iter().filter(has_place))
            .filter(|(ticket, _)| !work_waits || ticket.urgency() < Urgency::Courtesy)
            .min_by_key(|(ticket, _)| (ticket.rank.get(), ticket.since));
        let is_critical = best.is_some_and(|(ticket, _)| ticket.urgency() <= Urgency::Critical);
        let has_earned = self.passed >= if is_critical { 4 * MAX_PASSED } else { MAX_PASSED };
        self.overdue(now).filter(|it| has_earned && has_place(it)).or(best)
    }

    /// Only one in line watches the time. The others sleep until they are woken.
    fn wake(&self) {
        if let Some((_, wake)) = self.next(Instant::now()).or(self.waiting.first()) {
            wake.notify_one();
        }
    }
}

#[derive(Clone, Debug)]
pub struct Turns(Rc<RefCell<State>>);

/// Leave to write. Dropping it frees the place.
pub struct Permit {
    turns: Turns,
    ticket: Ticket,
    was_overdue: bool,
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
    pub fn new(width: usize) -> Self {
        Self(Rc::new(RefCell::new(State { width, ..State::default() })))
    }

    /// `Err` with the time at which to look again, if waiting for a wake-up is not enough.
    fn try_enter(&self, ticket: &Ticket, me: &Rc<Notify>) -> Result<Permit, Option<Instant>> {
        let (state, now) = (&mut *self.0.borrow_mut(), Instant::now());
        let is_me = |(_, wake): &Waiter| Rc::ptr_eq(wake, me);
        match state.next(now) {
            Some(next) if is_me(next) => {
                let was_overdue = state.overdue(now).is_some_and(is_me);
                state.in_flight.push((ticket.clone(), now));
                Ok(Permit { turns: self.clone(), ticket: ticket.clone(), was_overdue })
            }
            next => {
                next.inspect(|(_, wake)| wake.notify_one());
                let again = state.paused_until.filter(|it| now < *it).unwrap_or(now + LOOK_AGAIN);
                Err(state.waiting.first().is_some_and(is_me).then_some(again))
            }
        }
    }

    pub async fn enter(&self, ticket: &Ticket) -> Permit {
        let waiting = Waiting(self, Rc::new(Notify::new()));
        self.0.borrow_mut().waiting.push((ticket.clone(), waiting.1.clone()));
        // Writes that became due together line up before any of them goes.
        tokio::task::yield_now().await;
        loop {
            match self.try_enter(ticket, &waiting.1) {
                Ok(permit) => return permit,
                Err(Some(again)) => {
                    drop(tokio::time::timeout_at(again, waiting.1.notified()).await)
                }
                Err(None) => waiting.1.notified().await,
            }
        }
    }

    /// Makes a ticket as urgent as another, if that is more so.
    pub fn raise(&self, ticket: &Ticket, like: &Ticket) {
        if like.rank.get() < ticket.rank.get() {
            ticket.rank.set(like.rank.get());
            self.0.borrow().wake();
        }
    }

    /// The limit is on the account, so every write waits.
    pub fn pause(&self, delay: Duration) {
        let state = &mut *self.0.borrow_mut();
        state.paused_until = state.paused_until.max(Some(Instant::now() + delay));
        keep_latest(&mut state.pauses, delay);
    }

    pub fn urgent_only(&self) -> UrgentOnly {
        let until = Instant::now() + MAX_URGENT_ONLY;
        self.0.borrow_mut().urgent_only.push(until);
        UrgentOnly { turns: self.clone(), until }
    }

    /// How many writes of these kinds wait for their turn.
    pub fn waiting(&self, counts: impl Fn(Purpose) -> bool) -> usize {
        self.0.borrow().waiting.iter().filter(|(ticket, _)| counts(ticket.purpose)).count()
    }

    /// How long this many writes take at the present pace, if there is one.
    pub fn time_for(&self, writes: usize) -> Option<Duration> {
        let state = self.0.borrow();
        let gaps = u32::try_from(state.done.len()).ok()?.checked_sub(1).filter(|gaps| *gaps > 0);
        let measured =
            gaps.and_then(|gaps| Some((*state.done.back()? - *state.done.front()?) / gaps));
        // The burst that a rate limit allows at first says nothing of the rest.
        let allowed = state.pauses.iter().max().filter(|_| state.is_cautious(Instant::now()));
        Some(allowed.copied().max(measured)?.saturating_mul(writes.try_into().ok()?))
    }
}

fn keep_latest<T>(samples: &mut VecDeque<T>, sample: T) {
    samples.push_back(sample);
    samples.drain(..samples.len().saturating_sub(PACE_SAMPLES));
}

impl Permit {
    /// For a write that the rate limit let through.
    pub fn spend(self) {
        let (state, now) = (&mut *self.turns.0.borrow_mut(), Instant::now());
        let has_passed = !self.was_overdue && state.overdue(now).is_some();
        state.passed = if has_passed { state.passed + 1 } else { 0 };
        match state.waiting.is_empty() {
            true => state.done.clear(),
            false => keep_latest(&mut state.done, now),
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let state = &mut *self.0.0.borrow_mut();
        let was_first = state.waiting.first().is_some_and(|(_, wake)| Rc::ptr_eq(wake, &self.1));
        state.waiting.retain(|(_, other)| !Rc::ptr_eq(other, &self.1));
        // The watch passes on.
        state.waiting.first().filter(|_| was_first).inspect(|(_, wake)| wake.notify_one());
        state.wake();
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let state = &mut *self.turns.0.borrow_mut();
        state.in_flight.retain(|(other, _)| !Rc::ptr_eq(&other.rank, &self.ticket.rank));
        state.wake();
    }
}

impl Drop for UrgentOnly {
    fn drop(&mut self) {
        let state = &mut *self.turns.0.borrow_mut();
        let place = state.urgent_only.iter().position(|until| *until == self.until);
        place.map(|place| state.urgent_only.swap_remove(place));
        state.wake();
    }
}

#[cfg(test)]
mod tests;
