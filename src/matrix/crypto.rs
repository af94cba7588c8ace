//! End-to-end encryption, through matrix-sdk.
//!
//! The SDK is handed only what encryption needs of each sync, and learns of a room when the bot is
//! about to speak there. So no fault of the keys or their disk can stop a sync.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use matrix_sdk::Client;
use matrix_sdk_base::BaseClient;
use matrix_sdk_base::crypto::types::requests::{AnyOutgoingRequest, OutgoingRequest};
use matrix_sdk_base::crypto::{OlmMachine, RoomEventDecryptionResult};
use reqwest::Method;
use ruma::api::client::keys::get_keys;
use ruma::api::client::sync::sync_events::v3::{self, JoinedRoom, State};
use ruma::api::client::to_device::send_event_to_device;
use ruma::serde::Raw;
use ruma::{OwnedEventId, OwnedRoomId, RoomId, TransactionId};
use serde_json::{Value, json};
use tokio::sync::{Mutex, Notify};
use tracing::warn;

use super::api::with_retries;

use super::keys::Keys;
use super::saved::SessionFile;
use super::{Api, Batch, Error};
use crate::values::event::{Event, Object, kind};
use crate::values::map::HashSet;

const HISTORY_VISIBILITY: &str = "m.room.history_visibility";
/// The longest that a sync waits for the keys' disk.
const STORE_PATIENCE: Duration = Duration::from_secs(10);

const KEYS_REST: Duration = Duration::from_secs(3);
/// The SDK keeps every member event of a room whole, so it is left only the rooms used last.
const MAX_KNOWN_ROOMS: usize = 4;

pub struct Crypto {
    pub(super) api: Api,
    pub(super) client: Client,
    pub(super) folder: PathBuf,
    pub(super) file: SessionFile,
    /// When the bot began to set up recovery, while it has not heard that this worked.
    pub(super) making_recovery: Cell<Option<Instant>>,
    base: BaseClient,
    /// The rooms whose state has not changed since the SDK learnt of them.
    introduced: RefCell<HashSet<OwnedRoomId>>,
    /// The rooms that the SDK knows, the last used last. Each send under way holds a clone.
    known: RefCell<Vec<Rc<OwnedRoomId>>>,
    /// The counts of unused keys that the SDK last heard of.
    counts: RefCell<Option<String>>,
    has_requests: Notify,
    keys_came: Notify,
    sending: Mutex<()>,
}

/// What the homeserver has of the account's keys.
pub(super) struct Published {
    device_key: Option<String>,
    pub has_identity: bool,
    pub is_signed: bool,
}

pub(super) async fn published(api: &Api, client: &Client) -> Result<Published, Error> {
    let meta = client.session_meta().ok_or(Error::NoKeys)?;
    let (user, device) = (meta.user_id.as_str(), meta.device_id.as_str());
    let query = json!({"device_keys": {user: [device]}});
    let ask = || api.client(Method::POST, &["keys", "query"], &[]).json(&query).parse();
    let reply: Value = with_retries(ask).await?;
    let keys = &reply["device_keys"][user][device];
    let signer =
        reply["self_signing_keys"][user]["keys"].as_object().and_then(|it| it.keys().next());
    Ok(Published {
        device_key: keys["keys"][format!("ed25519:{device}")].as_str().map(str::to_owned),
        has_identity: signer.is_some(),
        is_signed: signer.is_some_and(|signer| keys["signatures"][user][signer].is_string()),
    })
}

impl Crypto {
    /// `None` if the homeserver knows keys for this device that are not these. New keys would be
    /// refused, and would spoil the device for whichever program has the old ones.
    pub(super) async fn start(
        api: &Api,
        client: &Client,
        keys: Keys,
        file: SessionFile,
    ) -> Result<Option<Self>, Error> {
        let Some(folder) = keys.folder else { return Ok(None) };
        let theirs = published(api, client).await?.device_key;
        if theirs.is_some() && theirs != client.encryption().ed25519_key().await {
            // The place stays free for the real keys to be put back.
            let _ = keys.is_new.then(|| std::fs::remove_dir_all(&folder));
            return Ok(None);
        }
        Ok(Some(Self {
            api: api.clone(),
            client: client.clone(),
            folder,
            file,
            making_recovery: Cell::default(),
            base: keys.base,
            introduced: RefCell::default(),
            known: RefCell::default(),
            counts: RefCell::default(),
            has_requests: Notify::new(),
            keys_came: Notify::new(),
            sending: Mutex::default(),
        }))
    }

    pub(super) async fn machine(&self) -> Result<OlmMachine, Error> {
        self.base.olm_machine().await.clone().ok_or(Error::NoKeys)
    }

    async fn hand_in(&self, fill: impl FnOnce(&mut v3::Response)) -> Result<(), Error> {
        // The SDK drops a reply whose token it has seen, and never needs this one back.
        let mut reply = v3::Response::new(TransactionId::new().to_string());
        fill(&mut reply);
        match tokio::time::timeout(STORE_PATIENCE, Box::pin(self.base.receive_sync_response(reply)))
            .await
        {
            Ok(taken) => taken.map(drop).map_err(|cause| Error::unavailable(&cause)),
            Err(late) => Err(Error::unavailable(&late)),
        }
    }

    /// Takes in a sync's keys, and decrypts what it can of its events.
    pub(super) async fn take_in(&self, batch: &mut Batch) {
        let news = std::mem::take(&mut batch.for_keys);
        let counts = Some(news.counts());
        if news.has_changes() || *self.counts.borrow() != counts {
            match self.hand_in(|reply| news.fill(reply)).await {
                Ok(()) => drop(self.counts.replace(counts)),
                Err(cause) => warn!(%cause, "could not store encryption keys"),
            }
            self.has_requests.notify_one();
            self.keys_came.notify_waiters();
        }
        for room in &mut batch.rooms {
            let matters = |event: &Event| {
                [kind::MEMBER, kind::ENCRYPTION, HISTORY_VISIBILITY].contains(&event.kind.as_str())
            };
            // The state section mostly repeats the senders' memberships.
            let is_news = |event: &Event| {
                matters(event) && room.timeline.iter().all(|it| it.sender != event.sender)
            };
            if room.gap.is_some()
                || room.timeline.iter().any(matters)
                || room.state.iter().any(is_news)
            {
                self.introduced.borrow_mut().remove(&room.id);
            }
            for event in room.timeline.iter_mut().filter(|event| event.kind == kind::ENCRYPTED) {
                if let Some(decrypted) = self.decrypt(&room.id, event).await {
                    *event = decrypted;
                }
            }
        }
    }

    /// Publishes keys and follows other devices whenever a sync calls for it.
    pub async fn keep_up(&self) {
        loop {
            let mut failures = 0u32;
            while let Err(cause) = self.send_requests().await {
                failures += 1;
                if failures.is_power_of_two() {
                    warn!(%cause, "could not exchange encryption keys; trying again");
                }
                tokio::time::sleep(Duration::from_millis(250 << failures.min(8))).await;
            }
            // Synapse names a sender's devices as changed in every sync. Sending asks for itself.
            tokio::time::sleep(KEYS_REST).await;
            self.has_requests.notified().await;
        }
    }

    pub(super) async fn send_requests(&self) -> Result<(), Error> {
        let (_turn, machine) = (self.sending.lock().await, self.machine().await?);
        // A session that has stopped working is replaced with a key claimed here.
        if let Some((id, claim)) =
            machine.get_missing_sessions(std::iter::empty()).await.map_err(store_fault)?
        {
            machine
                .mark_request_as_sent(&id, &self.client.send(claim).await?)
                .await
                .map_err(store_fault)?;
        }
        let mut result = Ok(());
        for request in machine.outgoing_requests().await.map_err(store_fault)? {
            result = result.and(Box::pin(self.send_request(&machine, &request)).await);
        }
        result
    }

    async fn send_request(
        &self,
        machine: &OlmMachine,
        outgoing: &OutgoingRequest,
    ) -> Result<(), Error> {
        macro_rules! relay {
            ($request:expr) => {
                machine
                    .mark_request_as_sent(outgoing.request_id(), &self.client.send($request).await?)
                    .await
            };
        }
        let marked = match outgoing.request() {
            AnyOutgoingRequest::KeysUpload(request) => relay!(request.clone()),
            AnyOutgoingRequest::KeysClaim(request) => relay!(request.clone()),
            AnyOutgoingRequest::SignatureUpload(request) => relay!(request.clone()),
            AnyOutgoingRequest::KeysQuery(query) => {
                relay!(
                    ruma::assign!(get_keys::v3::Request::new(), { device_keys: query.device_keys.clone() })
                )
            }
            AnyOutgoingRequest::ToDeviceRequest(it) => {
                relay!(send_event_to_device::v3::Request::new_raw(
                    it.event_type.clone(),
                    it.txn_id.clone(),
                    it.messages.clone(),
                ))
            }
            // Only verification inside a room asks for these, and the SDK sees no room's events.
            AnyOutgoingRequest::RoomMessage(_) => Ok(()),
        };
        marked.map_err(store_fault)
    }

    /// Gives the SDK a room's settings, and has it fetch the members afresh.
    async fn introduce(&self, id: &RoomId) -> Result<(), Error> {
        let (mut room, mut events) = (JoinedRoom::new(), Vec::new());
        for kind in [kind::ENCRYPTION, HISTORY_VISIBILITY] {
            let Some(content) = self.api.state_content(id, kind, "").await? else { continue };
            let event = json!({"type": kind, "state_key": "", "content": content, "origin_server_ts": 0,
                "event_id": format!("${}", TransactionId::new()), "sender": self.client.user_id()});
            events.push(Raw::new(&event)?.cast_unchecked());
        }
        (room.state, room.timeline.limited) = (State::Before(events.into()), true);
        self.hand_in(|reply| drop(reply.rooms.join.insert(id.to_owned(), room))).await
    }

    /// The SDK keeps this room for as long as the result lives, and forgets the stalest others.
    async fn keep(&self, id: &RoomId) -> Rc<OwnedRoomId> {
        let (kept, stale) = {
            let known = &mut *self.known.borrow_mut();
            let kept =
                known.extract_if(.., |it| **it == id).next().unwrap_or_else(|| Rc::new(id.into()));
            known.push(kept.clone());
            let excess = ..known.len().saturating_sub(MAX_KNOWN_ROOMS);
            (kept, Vec::from_iter(known.extract_if(excess, |it| Rc::strong_count(it) == 1)))
        };
        for room in stale {
            self.introduced.borrow_mut().remove(&*room);
            if let Err(cause) = self.base.forget_room(&room).await {
                warn!(%room, %cause, "could not drop an encrypted room's members");
            }
        }
        kept
    }

    pub(super) async fn send(
        &self,
        id: &RoomId,
        kind: &str,
        content: &Object,
        txn: &str,
    ) -> Result<OwnedEventId, Error> {
        let _kept = self.keep(id).await;
        // Noted first, so that a change meanwhile is not lost.
        if self.introduced.borrow_mut().insert(id.to_owned()) {
            let introduced = self.introduce(id).await;
            introduced.inspect_err(|_| _ = self.introduced.borrow_mut().remove(id))?;
        }
        // The SDK would send plain text to a room that it does not know for encrypted.
        let room = self.client.get_room(id).filter(|room| room.encryption_state().is_encrypted());
        let room =
            room.ok_or_else(|| Error::Unavailable("the room's encryption is not known".into()))?;
        let content = serde_json::value::to_raw_value(content)?;
        Ok(room.send_raw(kind, content).with_transaction_id(txn.into()).await?.response.event_id)
    }

    /// Returns the `file` object of an attachment.
    pub(super) async fn upload(&self, mut bytes: &[u8]) -> Result<Value, Error> {
        Ok(serde_json::to_value(self.client.upload_encrypted_file(&mut bytes).await?)?)
    }

    /// A room key often arrives just after the message that needs it.
    pub async fn decrypt_within(
        &self,
        room: &RoomId,
        event: &Event,
        patience: Duration,
    ) -> Option<Event> {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            let more_keys = self.keys_came.notified();
            if let Some(decrypted) = self.decrypt(room, event).await {
                return Some(decrypted);
            }
            tokio::time::timeout_at(deadline, more_keys).await.ok()?;
        }
    }

    /// `None` while the key has not arrived.
    async fn decrypt(&self, room: &RoomId, event: &Event) -> Option<Event> {
        let json = json!({
            "type": event.kind, "event_id": event.id, "sender": event.sender,
            "origin_server_ts": event.sent, "content": event.content,
        });
        let (raw, machine) = (Raw::new(&json).ok()?.cast_unchecked(), self.machine().await.ok()?);
        let result =
            Box::pin(machine.try_decrypt_room_event(&raw, room, &self.base.decryption_settings))
                .await;
        let Ok(RoomEventDecryptionResult::Decrypted(decrypted)) = result else { return None };
        // The sender wrote all that is inside, so none of it may pass for state or a redaction.
        let Event { kind, content, .. } = Event::parse(decrypted.event.json().get())?;
        let inner = Event { kind, content, state_key: None, redacts: None, ..event.clone() };
        (inner.kind != event.kind && event.state_key.is_none()).then_some(inner)
    }
}

pub(super) fn store_fault(cause: impl std::error::Error + 'static) -> Error {
    Error::unavailable(&cause)
}
