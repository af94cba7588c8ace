//! The one place through which every write passes. It owns dry run, order, 429s and retries.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ruma::{OwnedEventId, OwnedRoomId};
use tokio::sync::Notify;
use tracing::debug;

use super::turns::{Purpose, Ticket, Turns, UrgentOnly};
use crate::engine::view::Monitor;
use crate::matrix::{Error, Session, Write};
use crate::values::event::Object;
use crate::values::time::{MINUTE, Timestamp};

/// How often one write asks whether a lock or suspension has ended.
const RESTRICTED_PAUSE: Duration = Duration::from_secs(10);

/// Sync brings every ACL back, with the one before it. A sweep that is this far ahead waits for it.
const MAX_UNSYNCED_BYTES: usize = 2_500_000;

/// The homeserver's answer to a write that succeeded.
#[derive(Debug)]
pub struct Done(pub Object);

impl Done {
    pub fn event_id(&self) -> Result<OwnedEventId, Error> {
        Ok(serde_json::from_str(self.0.raw("event_id").unwrap_or_default())?)
    }

    pub fn room_id(&self) -> Result<OwnedRoomId, Error> {
        Ok(serde_json::from_str(self.0.raw("room_id").unwrap_or_default())?)
    }
}

pub struct Writer {
    session: Rc<Session>,
    monitor: Arc<Monitor>,
    pub turns: Turns,
    /// The size of the ACLs that have been sent during this round of sync, and the wait for it.
    unsynced: RefCell<(usize, Option<UrgentOnly>)>,
    dry_run: bool,
    /// The one room that a dry run still speaks in.
    pub management: OnceCell<OwnedRoomId>,
    /// Fires when a write finds the access token dead.
    pub rejected: Notify,
    /// How often the bot was rate-limited, and when last.
    limited: Cell<Option<(usize, Timestamp)>>,
}

impl Writer {
    pub fn new(session: Rc<Session>, monitor: Arc<Monitor>, width: usize, dry_run: bool) -> Self {
        Self {
            turns: Turns::new(width),
            unsynced: RefCell::default(),
            session,
            monitor,
            dry_run,
            management: OnceCell::new(),
            rejected: Notify::new(),
            limited: Cell::new(None),
        }
    }

    /// For what adds an event to a room. Such writes share the homeserver's message rate limit.
    pub async fn write(&self, purpose: Purpose, write: Write) -> Result<Done, Error> {
        self.run(Some(&Ticket::new(purpose)), async || Some(write.clone()))
            .await?
            .ok_or(Error::DryRun)
    }

    /// For joins and the like, which have limits of their own and can take minutes.
    pub async fn call(&self, write: Write) -> Result<Done, Error> {
        self.run(None, async || Some(write.clone())).await?.ok_or(Error::DryRun)
    }

    /// Asks `make` for the write only when its turn has come, and again before each retry, so
    /// that nothing stale is sent. `Ok(None)` means that it was no longer needed.
    pub async fn write_fresh(
        &self,
        ticket: &Ticket,
        make: impl AsyncFnMut() -> Option<Write>,
    ) -> Result<Option<Done>, Error> {
        self.run(Some(ticket), make).await
    }

    async fn run(
        &self,
        ticket: Option<&Ticket>,
        mut make: impl AsyncFnMut() -> Option<Write>,
    ) -> Result<Option<Done>, Error> {
        let builder =
            ExponentialBuilder::new().with_min_delay(Duration::from_millis(200)).with_jitter();
        let mut retries = builder.with_max_times(5).build();
        let mut guesses =
            builder.with_max_delay(Duration::from_secs(10)).without_max_times().build();
        let began = tokio::time::Instant::now();
        loop {
            let permit = match ticket {
                Some(ticket) => Some(self.turns.enter(ticket).await),
                None => None,
            };
            let Some(write) = make().await else { return Ok(None) };
            if self.dry_run && !self.is_harmless(&write) {
                return Err(Error::DryRun);
            }
            if let Write::Acl { content, .. } = &write {
                let unsynced = &mut *self.unsynced.borrow_mut();
                unsynced.0 += content.raw("deny").map_or(0, str::len);
                if unsynced.0 > MAX_UNSYNCED_BYTES {
                    *unsynced = (0, Some(self.turns.urgent_only()));
                }
            }

            let result = Box::pin(write.send(&self.session)).await;
            self.monitor.count_write(result.as_ref().err());
            if result.as_ref().is_err_and(Error::is_unauthorized) {
                self.rejected.notify_one();
            }
            if let Err(Error::Restricted(restriction)) = &result {
                self.monitor.note_restriction(*restriction);
                if ticket.is_none() {
                    return result.map(|_| None);
                }
                self.turns.pause(RESTRICTED_PAUSE);
                continue;
            }
            if let Err(Error::RateLimited(asked)) = &result {
                self.limited.set(Some((
                    self.limited.get().map_or(1, |(count, _)| count + 1),
                    Timestamp::now(),
                )));
                let delay = asked
                    .or_else(|| guesses.next())
                    .unwrap_or_default()
                    .clamp(Duration::from_millis(20), 5 * MINUTE);
                match ticket {
                    Some(_) => self.turns.pause(delay),
                    None if began.elapsed() + delay < MINUTE => tokio::time::sleep(delay).await,
                    None => return result.map(|_| None),
                }
                continue;
            }
            if let Some(permit) = permit {
                permit.spend();
            }
            // Asking twice would make two rooms.
            let repeatable = !matches!(write, Write::CreateRoom(_));
            match (result, retries.next()) {
                (Err(cause), Some(delay))
                    if cause.is_transient() && repeatable && began.elapsed() < MINUTE =>
                {
                    debug!(%cause, "retrying a write");
                    tokio::time::sleep(delay).await;
                }
                (result, _) => return result.map(|reply| Some(Done(reply))),
            }
        }
    }

    /// What a dry run may do: talk to the moderators, join rooms to read them, and keep settings.
    fn is_harmless(&self, write: &Write) -> bool {
        let management = self.management.get();
        match write {
            Write::Send { room, .. } | Write::Invite(room, _) => management == Some(room),
            Write::CreateRoom(_) => management.is_none(),
            Write::Join(_) | Write::Knock(_) | Write::Upload { .. } | Write::AccountData { .. } => {
                true
            }
            Write::Act(_)
            | Write::Admin(..)
            | Write::Policy { .. }
            | Write::Acl { .. }
            | Write::Rule { .. }
            | Write::Leave(_)
            | Write::Profile(..) => false,
        }
    }

    pub fn note_sync(&self) {
        self.unsynced.take();
    }

    pub fn rate_limited(&self) -> Option<(usize, Timestamp)> {
        self.limited.get()
    }
}
