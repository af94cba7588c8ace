//! One round of sync. matrix-sdk sends it and keeps its token fresh, and `Batch` reads the reply.

use std::cell::Cell;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Api, Batch, Crypto, Error, SyncCall};

/// How long the homeserver may hold a sync open.
pub const POLL: Duration = Duration::from_secs(30);
/// The first sync of an account in many rooms is slow.
const FIRST_SYNC: Duration = Duration::from_secs(300);

pub struct Session {
    pub api: Api,
    pub user: ruma::OwnedUserId,
    pub poll: Duration,
    /// Where the homeserver is, unless it is simulated.
    pub url: Option<reqwest::Url>,
    pub(super) crypto: Option<Crypto>,
    first_sync: FirstSync,
}

/// The first sync of a run may be slow, or it may hang, and only time tells which.
struct FirstSync {
    /// Synapse answers a repeated request from a cache. Another run must not get this one's
    /// answer, and a retry should, so its filter has this in it.
    mark: String,
    /// Doubles after each try that ran out of it.
    patience: Cell<Duration>,
}

impl Default for FirstSync {
    fn default() -> Self {
        Self { mark: format!("svalinn.run.{}", fastrand::u64(..)), patience: Cell::default() }
    }
}

/// Rooms are read whole elsewhere, so the first sync needs no state. Some servers send it anyway,
/// and then only lazy loading keeps their members out, which `full_state` would turn off.
fn filter(first: Option<&FirstSync>) -> Value {
    let nothing = json!({"not_types": ["*"]});
    let state = json!({"lazy_load_members": true, "not_types": Vec::from_iter(first.map(|_| "*"))});
    json!({
        "presence": nothing,
        "account_data": {"types": ["org.matrix.mjolnir.*"], "not_types": Vec::from_iter(first.map(|it| &it.mark))},
        "room": {
            "account_data": nothing,
            "ephemeral": nothing,
            "state": state,
            "timeline": {"limit": if first.is_some() { 5 } else { 100 }},
        },
    })
}

impl Session {
    /// With no encryption, and syncs that are held open for `poll`.
    pub fn new(api: Api, user: ruma::OwnedUserId, poll: Duration) -> Self {
        Self { api, user, poll, url: None, crypto: None, first_sync: FirstSync::default() }
    }

    /// `None` if the device's keys are lost. Everything but encryption still works.
    pub fn crypto(&self) -> Option<&Crypto> {
        self.crypto.as_ref()
    }

    /// With no `wait` it is the first of a run, or of a new start after a rejected token.
    pub async fn sync(&self, since: Option<&str>, wait: Option<Duration>) -> Result<Batch, Error> {
        let first = wait.is_none().then_some(&self.first_sync);
        let patience = first.map_or(Duration::ZERO, |it| it.patience.get()).max(self.api.timeout);
        let (began, wait, since) =
            (tokio::time::Instant::now(), wait.unwrap_or_default(), since.map(str::to_owned));
        let call = SyncCall { since, filter: filter(first), wait, timeout: patience + wait };
        let reply = self.api.link.sync(call).await;
        if let Some(first) = first.filter(|_| began.elapsed() >= patience) {
            first.patience.set(FIRST_SYNC.min(2 * patience));
        }
        let mut batch = Batch::parse(&reply?, &self.user)?;
        if let Some(crypto) = self.crypto() {
            crypto.take_in(&mut batch).await;
        }
        Ok(batch)
    }
}
