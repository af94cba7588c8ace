//! What the engine shares with the listener's thread. It outlasts a new login.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use ruma::{OwnedRoomId, OwnedServerName};
use tokio::sync::{Notify, watch};

use crate::values::recent::Recent;
use crate::values::time::Timestamp;
use crate::verdict::{Judge, Refused};

#[derive(Default)]
pub struct Outpost {
    judge: Mutex<Option<Judge>>,
    traffic: Mutex<Traffic>,
    /// The bot's server name, and the address of its homeserver.
    pub home: OnceLock<(OwnedServerName, reqwest::Url)>,
    /// The public key, if the bot is a policy server.
    pub key: OnceLock<String>,
    /// Fires when the judge has catches.
    pub caught: Notify,
    /// Fires when another server has had a verdict.
    pub asked: Notify,
    /// How many rooms the bot has to step out of before it stops.
    pub posts: watch::Sender<usize>,
    pub is_stopping: watch::Sender<bool>,
}

/// Signs of whether those who should ask do.
#[derive(Default)]
pub struct Traffic {
    /// When another server last had a verdict for each room.
    pub asked: Recent<OwnedRoomId, Timestamp>,
    pub last_asked: Option<Timestamp>,
    pub module_called: Option<Timestamp>,
    pub wrong_secret: Option<Timestamp>,
    /// Why the key server's last answer was of no use.
    pub key_fault: Option<String>,
}

impl Outpost {
    pub fn appoint(&self, judge: Judge) {
        *self.judge.lock().unwrap_or_else(PoisonError::into_inner) = Some(judge);
    }

    /// `None` before the first login, and with no listener. Every verdict waits meanwhile, so
    /// prepare outside whatever takes time.
    pub fn judge<T>(&self, work: impl FnOnce(&mut Judge) -> T) -> Option<T> {
        self.judge.lock().unwrap_or_else(PoisonError::into_inner).as_mut().map(work)
    }

    /// With no judge yet, it is a yes.
    pub fn verdict(
        &self,
        ask: impl FnOnce(&mut Judge) -> Result<(), Refused>,
    ) -> Result<(), Refused> {
        let verdict = self.judge(ask).unwrap_or(Ok(()));
        if verdict == Err(Refused::Message) {
            self.caught.notify_one();
        }
        verdict
    }

    pub fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
