//! One slot per room. Rooms run side by side, a room never twice at once, and a trigger that
//! arrives mid-run is kept.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::plan::Focus;
use crate::values::map::HashMap;

const MAX_BACKOFF: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub enum When {
    Now,
    /// Once triggers have stopped for a moment.
    Gathered,
    At(Instant),
    /// The same, but nobody waits for it.
    Retry(Instant),
}

#[derive(Debug, Default)]
pub struct Work {
    pub read: bool,
    pub focus: Focus,
}

#[derive(Default)]
struct Slot {
    focus: Focus,
    /// The part of it that came during this run, and that `meanwhile` has not given out.
    news: Option<Focus>,
    due: Option<Instant>,
    /// The first and the latest gathered trigger.
    gathering: Option<(Instant, Instant)>,
    retry_at: Option<Instant>,
    read_at: Option<Instant>,
    running: bool,
    /// Its reading takes so long that nobody waits for it before they report on the others.
    is_stuck: bool,
    failures: u32,
    wake: Rc<Notify>,
}

pub struct Queue {
    slots: RefCell<HashMap<OwnedRoomId, Slot>>,
    /// New slots, which have no task yet.
    unstaffed: RefCell<VecDeque<OwnedRoomId>>,
    new_slot: Notify,
    gather_quiet: Duration,
    gather_max: Duration,
}

/// When to try again after this many failures in a row.
pub fn backoff(failures: u32) -> Instant {
    let pause = Duration::from_millis(500 << failures.min(10)).min(MAX_BACKOFF);
    Instant::now() + pause.mul_f64(0.5 + fastrand::f64() / 2.0)
}

fn sooner(one: Option<Instant>, other: Instant) -> Option<Instant> {
    Some(one.map_or(other, |one| one.min(other)))
}

impl Queue {
    pub fn new(gather_quiet: Duration, gather_max: Duration) -> Self {
        let (slots, unstaffed, new_slot) = Default::default();
        Self { slots, unstaffed, new_slot, gather_quiet, gather_max }
    }

    /// Waits for a room that needs a task to call `next` for it.
    pub async fn next_room(&self) -> OwnedRoomId {
        loop {
            if let Some(room) = self.unstaffed.borrow_mut().pop_front() {
                return room;
            }
            self.new_slot.notified().await;
        }
    }

    fn change(&self, room: &RoomId, change: impl FnOnce(&mut Slot)) {
        let mut slots = self.slots.borrow_mut();
        if !slots.contains_key(room) {
            self.unstaffed.borrow_mut().push_back(room.to_owned());
            self.new_slot.notify_one();
        }
        let slot = slots.entry(room.to_owned()).or_default();
        change(slot);
        slot.wake.notify_one();
    }

    pub(super) fn look(&self, room: &RoomId, focus: &Focus, when: When) {
        let now = Instant::now();
        self.change(room, |slot| {
            slot.focus.add(focus);
            if slot.running {
                slot.news.get_or_insert_default().add(focus);
            }
            match when {
                When::Now => slot.due = sooner(slot.due, now),
                When::At(at) => slot.due = sooner(slot.due, at),
                When::Retry(at) => slot.retry_at = sooner(slot.retry_at, at),
                When::Gathered => {
                    slot.gathering = Some((slot.gathering.map_or(now, |(first, _)| first), now))
                }
            }
        })
    }

    pub(super) fn read(&self, room: &RoomId, at: Instant) {
        self.change(room, |slot| slot.read_at = sooner(slot.read_at, at))
    }

    /// Waits for the room's next work. `None` means that there is none, and the slot is gone.
    pub async fn next(&self, room: &RoomId) -> Option<Work> {
        loop {
            let (due, wake) = {
                let (mut slots, now) = (self.slots.borrow_mut(), Instant::now());
                let slot = slots.get_mut(room)?;
                let gathered = slot
                    .gathering
                    .map(|(first, last)| (last + self.gather_quiet).min(first + self.gather_max));
                let Some(due) =
                    [slot.due, gathered, slot.retry_at, slot.read_at].into_iter().flatten().min()
                else {
                    slots.remove(room);
                    return None;
                };
                if due <= now {
                    (slot.due, slot.gathering, slot.retry_at, slot.running) =
                        (None, None, None, true);
                    let read = slot.read_at.take_if(|at| *at <= now).is_some();

                    return Some(Work { read, focus: std::mem::take(&mut slot.focus) });
                }
                (due, slot.wake.clone())
            };
            let _ = tokio::time::timeout_at(due, wake.notified()).await;
        }
    }

    /// For a run that has to wait: where else to look, as it comes. The next run gets that too.
    pub async fn meanwhile(&self, room: &RoomId) -> Focus {
        loop {
            let slot =
                self.slots.borrow_mut().get_mut(room).map(|it| (it.news.take(), it.wake.clone()));
            match slot {
                Some((Some(news), _)) => return news,
                Some((None, wake)) => wake.notified().await,
                None => std::future::pending().await,
            }
        }
    }

    pub fn set_stuck(&self, room: &RoomId, is_stuck: bool) {
        if let Some(slot) = self.slots.borrow_mut().get_mut(room) {
            slot.is_stuck = is_stuck;
        }
    }

    /// Ends a run. Failed work comes back after a jittered backoff. Returns the failures in a row.
    pub fn finish(&self, room: &RoomId, failed: Option<Work>) -> u32 {
        let mut slots = self.slots.borrow_mut();
        let Some(slot) = slots.get_mut(room) else { return 0 };
        (slot.running, slot.news) = (false, None);
        slot.failures = if failed.is_some() { slot.failures + 1 } else { 0 };
        if let Some(work) = failed {
            let again = backoff(slot.failures);
            slot.focus.add(&work.focus);
            slot.retry_at = sooner(slot.retry_at, again);
            if work.read {
                slot.read_at = sooner(slot.read_at, again);
            }
        }
        slot.failures
    }

    /// For when the cause of the failures is known to be over.
    pub fn retry_now(&self) {
        for slot in
            self.slots.borrow_mut().values_mut().filter(|slot| slot.failures > 0 && !slot.running)
        {
            slot.read_at = Some(Instant::now());
            slot.wake.notify_one();
        }
    }

    pub fn is_busy(&self, room: &RoomId) -> bool {
        self.slots.borrow().get(room).is_some_and(Slot::is_busy)
    }

    pub fn is_failing(&self, room: &RoomId) -> bool {
        self.slots.borrow().get(room).is_some_and(|slot| slot.failures > 0)
    }

    pub fn is_idle(&self) -> bool {
        self.slots.borrow().values().all(|slot| !slot.is_busy() || slot.is_stuck)
    }
}

impl Slot {
    fn is_busy(&self) -> bool {
        let waits = self.gathering.is_some() || self.due.is_some();
        self.running || waits || self.read_at.is_some_and(|at| at <= Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::dev::testing::{room_id, user};

    const MS: Duration = Duration::from_millis(1);

    fn queue() -> (Queue, OwnedRoomId, Instant) {
        (Queue::new(100 * MS, 1000 * MS), room_id("a"), Instant::now())
    }

    #[tokio::test(start_paused = true)]
    async fn gathering_ends_after_quiet_or_at_the_limit() {
        for (triggers, expected) in [(3, 200), (100, 1000)] {
            let (queue, room, began) = queue();
            let trigger = async {
                for _ in 0..triggers {
                    queue.look(&room, &Focus::servers(), When::Gathered);
                    sleep(50 * MS).await;
                }
            };
            let ((), ran) = tokio::join!(biased; trigger, async { queue.next(&room).await.map(|_| began.elapsed()) });
            assert_eq!(ran, Some(expected * MS));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_trigger_mid_run_is_kept_and_starts_no_second_task() {
        let (queue, room, _) = queue();
        queue.look(&room, &Focus::servers(), When::Now);
        queue.next(&room).await.unwrap();
        queue.look(&room, &Focus::user(user("@a:b.example")), When::Now);
        assert_eq!(queue.unstaffed.borrow().len(), 1);
        queue.finish(&room, None);
        assert_eq!(queue.next(&room).await.unwrap().focus.users.len(), 1);
        queue.finish(&room, None);
        assert!(queue.next(&room).await.is_none() && queue.is_idle());
    }

    #[tokio::test(start_paused = true)]
    async fn a_failing_room_backs_off_and_delays_no_other() {
        let ((queue, room, began), other) = (queue(), room_id("b"));
        queue.read(&room, began);
        for _ in 0..6 {
            let work = queue.next(&room).await.unwrap();
            assert!(work.read);
            queue.finish(&room, Some(work));
        }
        assert!((15_500 * MS..=31_010 * MS).contains(&began.elapsed()));
        let before = Instant::now();
        queue.look(&other, &Focus::servers(), When::Now);
        assert!(queue.next(&other).await.is_some() && before.elapsed().is_zero());
    }
}
