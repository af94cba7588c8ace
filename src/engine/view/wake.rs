//! Ways to sleep until there is something to do.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, timeout, timeout_at};

use crate::values::map::HashMap;
use crate::values::time::Timestamp;

/// The wall clock can jump, and a machine be suspended, so a far deadline is checked this often.
const RECHECK: Duration = Duration::from_secs(600);

/// Rings at the earliest time that it has been set for since it last rang.
#[derive(Default)]
pub struct Alarm {
    at: Cell<Option<Instant>>,
    moved: Notify,
}

impl Alarm {
    pub fn after(&self, pause: Duration) {
        let at = Instant::now() + pause;
        if self.at.get().is_none_or(|set| at < set) {
            self.at.set(Some(at));
            self.moved.notify_one();
        }
    }

    /// For changes that come in bursts.
    pub fn soon(&self) {
        self.after(Duration::from_millis(250));
    }

    pub fn at(&self, time: Timestamp) {
        self.after(time.since(Timestamp::now()).min(RECHECK));
    }

    /// Runs `chore` now, and after each ring.
    pub async fn drive(&self, chore: impl AsyncFn()) {
        loop {
            self.at.set(None);
            chore().await;
            loop {
                match self.at.get() {
                    Some(at) if timeout_at(at, self.moved.notified()).await.is_err() => break,
                    Some(_) => {}
                    None => self.moved.notified().await,
                }
            }
        }
    }
}

/// Has conditions checked again when what they rest on has changed.
#[derive(Default)]
pub struct Pulse(Notify);

impl Pulse {
    pub fn fire(&self) {
        self.0.notify_waiters();
    }

    /// Returns whether the condition came true in time.
    pub async fn wait_for(&self, limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
        let wait = async {
            while !condition() {
                self.0.notified().await;
            }
        };
        timeout(limit, wait).await.is_ok()
    }
}

/// For state that is read, changed and written back, one change at a time in each room.
#[derive(Default)]
pub struct RoomLocks(RefCell<HashMap<OwnedRoomId, Arc<Mutex<()>>>>);

impl RoomLocks {
    pub async fn lock(&self, room: &RoomId) -> tokio::sync::OwnedMutexGuard<()> {
        let lock = self.0.borrow_mut().entry(room.to_owned()).or_default().clone();
        lock.lock_owned().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_alarm_rings_once_at_the_earliest_time_and_keeps_what_is_set_during_its_chore() {
        let (alarm, began, rings) = (Alarm::default(), Instant::now(), RefCell::new(Vec::new()));
        let chore = async || {
            let pauses: &[u64] = if began.elapsed().is_zero() { &[9, 3, 5] } else { &[] };
            rings.borrow_mut().push(began.elapsed().as_secs());
            pauses.iter().for_each(|pause| alarm.after(Duration::from_secs(*pause)));
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        assert!(timeout(RECHECK, alarm.drive(chore)).await.is_err());
        assert_eq!(rings.take(), [0, 3]);
    }
}
