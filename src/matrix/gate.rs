//! Decides which write goes next, and how many go at once.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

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

#[derive(Debug, Default)]
struct State {
    waiting: Vec<(Ticket, Rc<Notify>)>,
    in_flight: usize,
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
    pub fn new(width: usize) -> Self {
        Self { width, state: Rc::default() }
    }

    /// Only the first in line watches for its turn. The others sleep until they are first.
    fn first<'a>(&self, state: &'a State) -> Option<&'a (Ticket, Rc<Notify>)> {
        let rank = |ticket: &Ticket| match ticket.priority() {
            Priority::Reply if state.overtaken >= MAX_OVERTAKEN => (Priority::ExposedAcl, true),
            // Only the spare place is left, which the writes of a sweep cannot take.
            Priority::Reply if state.in_flight >= self.width => (Priority::Kick, true),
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
    fn try_enter(&self, me: &Rc<Notify>) -> Result<(), Option<Instant>> {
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
        if state.in_flight >= width {
            return Err(Some(now + CAUTION));
        }
        state.in_flight += 1;
        Ok(())
    }

    pub async fn enter(&self, ticket: &Ticket) -> Permit {
        let waiting = Waiting(self, Rc::new(Notify::new()));
        self.state.borrow_mut().waiting.push((ticket.clone(), waiting.1.clone()));
        // Writes that became due together line up before any of them goes.
        tokio::task::yield_now().await;
        loop {
            match self.try_enter(&waiting.1) {
                Ok(()) => return Permit { gate: self.clone() },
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
    pub fn passed(&self, priority: Priority) {
        let mut state = self.state.borrow_mut();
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
        self.gate.state.borrow_mut().in_flight -= 1;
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
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::Priority::*;
    use super::*;

    /// Queues these writes, each taking 100 ms, and returns them with the time at which they went.
    async fn run(gate: &Gate, writes: &[Priority]) -> Vec<(Priority, u128)> {
        let (began, order) = (Instant::now(), RefCell::new(Vec::new()));
        join_all(writes.iter().map(async |priority| {
            let _permit = gate.enter(&Ticket::new(*priority)).await;
            order.borrow_mut().push((*priority, began.elapsed().as_millis()));
            sleep(Duration::from_millis(100)).await;
            gate.passed(*priority);
        }))
        .await;
        order.into_inner()
    }

    #[tokio::test(start_paused = true)]
    async fn after_a_429_writes_wait_then_go_singly_by_priority() {
        let gate = Gate::new(4);
        gate.pause(Duration::from_secs(1));
        let order = run(&gate, &[Summary, Redaction, Ban, Acl, Kick, ExposedAcl]).await;
        assert_eq!(
            order,
            [
                (ExposedAcl, 1000),
                (Kick, 1100),
                (Acl, 1200),
                (Ban, 1300),
                (Redaction, 1400),
                (Summary, 1500)
            ]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn summaries_take_few_of_the_places() {
        let at_once = async |priority| {
            run(&Gate::new(16), &[priority; 20]).await.iter().filter(|(_, at)| *at == 0).count()
        };
        assert_eq!((at_once(Acl).await, at_once(Summary).await), (16, SUMMARIES_AT_ONCE));
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_does_not_wait_for_a_sweep() {
        assert_eq!(
            run(&Gate::new(1), &[Acl, Acl, Reply]).await,
            [(Acl, 0), (Reply, 0), (Acl, 100)]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_is_not_starved() {
        let gate = Gate::new(1);
        gate.pause(Duration::from_millis(1));
        let order = run(&gate, &[vec![Reply], vec![Kick; 50]].concat()).await;
        assert_eq!(
            order.iter().position(|(priority, _)| *priority == Reply),
            Some(MAX_OVERTAKEN as usize)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_rush_holds_a_sweep_back_for_a_second_at_most() {
        let gate = Gate::new(2);
        let _rush = gate.rush();
        assert_eq!(
            run(&gate, &[Acl, Acl, Acl, Kick]).await,
            [(Kick, 0), (Acl, 1000), (Acl, 1000), (Acl, 1100)]
        );
    }
}
