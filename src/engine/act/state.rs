//! The wing's handle, and the ways to put a room in the queue.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
use tokio::time::Instant;

use super::activity::Activity;
use super::queue::{Queue, When};
use super::turns::{Heat, Purpose, Ticket, Urgency};
use super::writer::Writer;
use crate::engine::view::{Arrival, Change, RoomLocks, View};
use crate::matrix::{Error, Write};
use crate::plan::Focus;
use crate::plan::act::Cause;
use crate::plan::sanction::Target;
use crate::store::{Mark, Table, meta};
use crate::values::recent::{Recent, Window};
use crate::values::reference::RoomRef;
use crate::values::time::Timestamp;

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("a room rule bans it")]
    Banned,
    #[error("the bot could not find or join it: {0}")]
    Homeserver(#[from] Error),
}

#[derive(Clone)]
pub struct Act {
    pub(super) view: Rc<View>,
    pub writer: Rc<Writer>,
    pub queue: Rc<Queue>,
    pub(super) state: Rc<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Changes of membership are recorded when the room shows them, which may be before the answer.
    pub causes: RefCell<Recent<Target, Cause>>,
    /// One record stands for a run of redactions.
    pub redactions: RefCell<Recent<(OwnedRoomId, OwnedUserId, Cause), Window>>,
    pub levels: RoomLocks,
    activity: RefCell<Activity>,
    /// The budgets' revision that was stored last, and what stands for the last passes among that.
    pub budgets: Cell<((u64, u64), Option<Mark>)>,
}

impl Act {
    pub fn new(view: &Rc<View>, writer: Writer) -> Self {
        let queue = Queue::new(view.config.timing.gather_quiet, view.config.timing.gather_max);
        let act = Self {
            view: view.clone(),
            writer: writer.into(),
            queue: queue.into(),
            state: Rc::default(),
        };
        let listener = act.clone();
        view.listen(move |change| {
            if let Change::Event(it) = *change
                && it.event.state_key.is_none()
                && listener.view.world().protected.contains(&it.room)
            {
                let at = if it.arrival == Arrival::Live { it.received } else { it.sent() };
                listener.state.activity.borrow_mut().note(&it.room, &it.event.sender, at);
            }
        });
        act
    }

    pub fn heat(&self, room: &RoomId, target: Option<&UserId>) -> Heat {
        self.state.activity.borrow().heat(room, target, Timestamp::now())
    }

    /// A ticket for a write in this room. It is critical if it silences someone who just spoke there.
    pub fn ticket(&self, purpose: Purpose, room: &RoomId, target: Option<&UserId>) -> Ticket {
        let heat = self.heat(room, target);
        Ticket::ranked(purpose, heat.spoke.map_or(purpose.urgency(), |_| Urgency::Critical), heat)
    }

    /// Puts first those who just spoke, and then the busiest rooms.
    pub fn sort_by_heat(&self, targets: &mut [Target]) {
        targets.sort_by_cached_key(|(room, user)| std::cmp::Reverse(self.heat(room, Some(user))));
    }

    /// Has the planner look at a protected room.
    pub fn look(&self, room: &RoomId, focus: &Focus, when: When) {
        if self.view.is_ready() && self.view.world().protected.contains(room) {
            self.queue.look(room, focus, when);
        }
    }

    pub fn look_everywhere(&self, focus: &Focus, when: When) {
        self.view.world().protected.iter().for_each(|room| self.look(room, focus, when));
    }

    /// Has a room's whole state read afresh.
    pub fn read(&self, room: &RoomId, after: Duration) {
        self.queue.read(room, Instant::now() + after);
    }

    /// Reads these rooms now, and waits until they are in line. Returns whether that came in time.
    pub async fn read_now(&self, rooms: &[OwnedRoomId], limit: Duration) -> bool {
        rooms.iter().for_each(|room| self.read(room, Duration::ZERO));
        self.view.wait_for(limit, || rooms.iter().all(|room| !self.queue.is_busy(room))).await
    }

    /// Every join goes through here, so that the bot never enters a banned room.
    pub async fn join(&self, room: &RoomRef) -> Result<(OwnedRoomId, RoomRef), JoinError> {
        let (id, by_id) = self.view.api().resolve(room).await?;
        if [room.name.as_str(), id.as_str()].iter().any(|name| self.view.world().bans_room(name)) {
            return Err(JoinError::Banned);
        }
        // Joining a room that the bot is in changes nothing, and sync may not have told of a kick yet.
        self.writer.call(Write::Join(by_id.clone())).await?;
        Ok((id, by_id))
    }

    pub fn save_budgets(&self) {
        let (View { store, config, .. }, world) = (&*self.view, self.view.world());
        let ((saved, mark), now) = (self.state.budgets.get(), world.budgets.revision);
        if saved != now && !config.dry_run {
            store.put(Table::Meta, meta::BUDGETS, &world.budgets);
            self.state.budgets.set((now, if saved.0 == now.0 { mark } else { Some(store.mark()) }));
        }
    }

    /// Returns once every pass is on disk, so that no crash gives a list its budget back.
    pub async fn flush_budgets(&self) {
        if self.state.budgets.get().0.0 != self.view.world().budgets.revision.0 {
            self.save_budgets();
        }
        if let Some(mark) = self.state.budgets.get().1 {
            self.view.store.flush_to(mark).await;
        }
    }
}
