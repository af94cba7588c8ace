//! The one place through which every write passes. It owns dry run, order, 429s and retries.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ruma::{OwnedEventId, OwnedRoomId};
use tokio::sync::Notify;
use tracing::debug;

use super::gate::Gate;
use super::{Error, Priority, Rush, Session, Ticket, Write};
use crate::event::Object;
use crate::monitor::Monitor;
use crate::time::{MINUTE, Timestamp};

/// How often one write asks whether a lock or suspension has ended.
const RESTRICTED_PAUSE: Duration = Duration::from_secs(10);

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
    gate: Gate,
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
            gate: Gate::new(width, session.api.timeout),
            session,
            monitor,
            dry_run,
            management: OnceCell::new(),
            rejected: Notify::new(),
            limited: Cell::new(None),
        }
    }

    pub async fn write(&self, priority: Priority, write: Write) -> Result<Done, Error> {
        // Joins and the like have limits of their own, and can take minutes.
        let ticket = write.room().map(|_| Ticket::new(priority));
        let done = self.run(ticket.as_ref(), async || Some(write.clone())).await?;
        done.ok_or(Error::DryRun)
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
                Some(ticket) => Some(self.gate.enter(ticket).await),
                None => None,
            };
            let Some(write) = make().await else { return Ok(None) };
            if self.dry_run && !self.is_harmless(&write) {
                return Err(Error::DryRun);
            }
            let sent = tokio::time::Instant::now();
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
                self.gate.pause(RESTRICTED_PAUSE);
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
                    Some(_) => self.gate.pause(delay),
                    None if began.elapsed() + delay < MINUTE => tokio::time::sleep(delay).await,
                    None => return result.map(|_| None),
                }
                continue;
            }
            if let Some(ticket) = ticket {
                self.gate.passed(ticket.priority(), sent.elapsed(), result.is_ok());
            }
            drop(permit);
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
            Write::Join(_) | Write::Upload { .. } | Write::AccountData { .. } => true,
            Write::Act(_) | Write::Acl { .. } | Write::Rule { .. } | Write::Leave(_) => false,
        }
    }

    pub fn raise(&self, ticket: &Ticket, priority: Priority) {
        self.gate.raise(ticket, priority);
    }

    pub fn rush(&self) -> Rush {
        self.gate.rush()
    }

    /// How many writes wait for their turn, of one priority or of all.
    pub fn waiting(&self, priority: Option<Priority>) -> usize {
        self.gate.waiting(priority)
    }

    pub fn rate_limited(&self) -> Option<(usize, Timestamp)> {
        self.limited.get()
    }
}
