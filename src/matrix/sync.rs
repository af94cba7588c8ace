//! One round of sync, by the SDK or without it.

use std::cell::Cell;
use std::time::Duration;

use matrix_sdk::config::{SyncSettings, SyncToken};
use matrix_sdk::sync::State;
use ruma::api::client::sync::sync_events::v3::Filter;
use ruma::presence::PresenceState;
use ruma::serde::Raw;
use serde_json::{Value, json};
use tracing::warn;

use super::{Batch, Crypto, Error, Invite, RoomUpdate, Session, crypto};
use crate::event::{Event, Object, kind};

/// How long the homeserver may hold a sync open.
pub const POLL: Duration = Duration::from_secs(30);
/// The first sync of an account in many rooms is slow.
const FIRST_SYNC: Duration = Duration::from_secs(300);

/// Rooms are read whole elsewhere, so the first sync needs only the state that encryption does.
fn filter(first: bool) -> Value {
    let nothing = json!({"not_types": ["*"]});
    let mut state = json!({"lazy_load_members": true});
    if first {
        state["types"] = json!([kind::CREATE, kind::ENCRYPTION, "m.room.history_visibility"]);
    }
    json!({
        "presence": nothing,
        "account_data": {"types": ["org.matrix.mjolnir.*", "m.secret_storage.*", "m.cross_signing.*", "m.megolm_backup.*"]},
        "room": {
            "account_data": nothing,
            "ephemeral": nothing,
            "state": state,
            "timeline": {"limit": if first { 5 } else { 100 }},
        },
    })
}

/// How a sync of every room is timed. It may be slow, or it may hang, and only time tells which.
pub(super) struct Slowness {
    /// Synapse answers a repeated request from a cache, whose key has the wait in it. Another run
    /// must not get this one's answer, and a retry should.
    wait: Duration,
    /// Doubles after each try that ran out of it.
    patience: Cell<Duration>,
}

impl Default for Slowness {
    fn default() -> Self {
        Self {
            wait: FIRST_SYNC + Duration::from_millis(fastrand::u64(..60_000)),
            patience: Cell::default(),
        }
    }
}

impl Session {
    /// The `first` sync of a run lists every joined room, and returns at once.
    pub async fn sync(
        &self,
        since: Option<&str>,
        first: bool,
        wait: Duration,
    ) -> Result<Batch, Error> {
        if !first {
            return self.round(since, false, wait).await;
        }
        let Slowness { wait, patience } = &self.slowness;
        let limit = patience.get().max(self.api.timeout);
        tokio::time::timeout(limit, self.round(since, true, *wait)).await.unwrap_or_else(|_| {
            patience.set(FIRST_SYNC.min(2 * limit));
            Err(Error::Unavailable("the list of rooms took too long".to_owned()))
        })
    }

    async fn round(
        &self,
        since: Option<&str>,
        first: bool,
        wait: Duration,
    ) -> Result<Batch, Error> {
        let is_due = |crypto: &&Crypto| crypto.is_in_use() || (first && !crypto.has_published());
        if let Some(crypto) = self.crypto().filter(is_due)
            && let Some(batch) = self.sync_with_sdk(crypto, since, first, wait).await?
        {
            batch.has_encryption().then(|| crypto.start_using());
            return Ok(batch);
        }
        self.crypto().inspect(|crypto| crypto.is_following.set(false));
        let batch = self.sync_plainly(since, first, wait).await?;
        let Some(crypto) = self.crypto().filter(|_| batch.has_encryption()) else {
            return Ok(batch);
        };
        // The homeserver keeps messages to the device until a later token is used, so the SDK can
        // have the same round again.
        crypto.start_using();
        Ok(self.sync_with_sdk(crypto, since, first, wait).await?.unwrap_or(batch))
    }

    /// `None` if the SDK cannot do it. Enforcement does not depend on the keys or their disk.
    async fn sync_with_sdk(
        &self,
        crypto: &Crypto,
        since: Option<&str>,
        first: bool,
        wait: Duration,
    ) -> Result<Option<Batch>, Error> {
        let unable = |cause: &dyn std::fmt::Display| {
            warn!(%cause, "encryption failed; syncing without it");
            Ok(None)
        };
        let client = match crypto.wake().await {
            Ok(Some(client)) => client,
            Ok(None) => return Ok(None),
            Err(cause) => return unable(&cause),
        };
        // When the SDK takes over, it needs to hear of every room once. The engine does not.
        let whole = first || !crypto.is_following.get();
        let settings = SyncSettings::new()
            .token(since.map_or(SyncToken::NoToken, |since| SyncToken::Specific(since.to_owned())))
            .filter(Filter::FilterDefinition(serde_json::from_str(&filter(whole).to_string())?))
            .full_state(whole)
            .set_presence(PresenceState::Offline)
            .timeout(if whole { wait.max(POLL) } else { wait });
        let reply = match Box::pin(client.sync_once(settings)).await {
            // The SDK drops a reply whose token it has seen, even a list of every room.
            Ok(reply) if whole && reply.rooms.is_empty() => return Ok(None),
            Ok(reply) => reply,
            Err(cause @ matrix_sdk::Error::Http(_)) => return Err(cause.into()),
            Err(cause) => return unable(&cause),
        };
        crypto.is_following.set(true);
        for id in reply.rooms.iter_all_room_ids() {
            // The SDK keeps every state event whole, and needs them only to encrypt.
            if !crypto.is_encrypted(id) {
                let _ = client.state_store().remove_room(id).await;
            }
        }
        fn object<T>(raw: &Raw<T>) -> Object {
            raw.deserialize_as_unchecked().unwrap_or_default()
        }
        let rooms = reply.rooms.joined.into_iter().map(|(id, room)| {
            let (State::Before(state) | State::After(state)) = &room.state;
            RoomUpdate {
                id,
                timeline: room.timeline.events.iter().filter_map(crypto::read).collect(),
                gap: room.timeline.prev_batch.filter(|_| room.timeline.limited),
                state: state
                    .iter()
                    .filter(|_| first || !whole)
                    .filter_map(|raw| Event::parse(raw.json().get()))
                    .collect(),
                state_is_after: !whole && matches!(room.state, State::After(_)),
            }
        });
        let invites = reply.rooms.invited.into_iter().filter_map(|(id, room)| {
            Invite::find(id, room.invite_state.events.iter().map(object).collect(), &self.user)
        });
        Ok(Some(Batch {
            to_device: !reply.to_device.is_empty(),
            next: reply.next_batch,
            rooms: rooms.collect(),
            left: reply.rooms.left.into_keys().collect(),
            invites: invites.collect(),
            account_data: reply
                .account_data
                .iter()
                .filter_map(|raw| object(raw).text("type"))
                .collect(),
        }))
    }

    async fn sync_plainly(
        &self,
        since: Option<&str>,
        first: bool,
        wait: Duration,
    ) -> Result<Batch, Error> {
        let (filter, millis, full) =
            (filter(first).to_string(), wait.as_millis().to_string(), first.to_string());
        let mut query = vec![
            ("filter", &*filter),
            ("timeout", &millis),
            ("full_state", &full),
            ("set_presence", "offline"),
        ];
        query.extend(since.map(|since| ("since", since)));
        let request = self.api.bulk(&["sync"], &query).timeout(wait + self.api.timeout);
        Batch::parse(&request.bytes().await?, &self.user)
    }
}
