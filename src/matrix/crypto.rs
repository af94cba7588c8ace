//! End-to-end encryption, through matrix-sdk.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use matrix_sdk::authentication::matrix::MatrixSession;
use matrix_sdk::config::{RequestConfig, StoreConfig};
use matrix_sdk::cross_process_lock::CrossProcessLockConfig;
use matrix_sdk::deserialized_responses::{TimelineEvent, TimelineEventKind};
use matrix_sdk::encryption::recovery::RecoveryError;
use matrix_sdk::encryption::secret_storage::SecretStorageError;
use matrix_sdk::{Client, SessionMeta, SessionTokens, SqliteCryptoStore, SqliteStoreConfig};
use reqwest::Method;
use ruma::api::client::uiaa;
use ruma::serde::Raw;
use ruma::{DeviceId, OwnedEventId, RoomId, UserId};
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use tracing::warn;

use super::api::with_retries;
use super::{Api, Error};
use crate::config::Account;
use crate::event::{Event, Object};
use crate::store::{check_writable, set_aside};

/// A file beside the keys that says that encryption has been needed.
const IN_USE: &str = "in-use";

#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    #[error(transparent)]
    Request(#[from] Error),
    #[error("the recovery key did not work: {0}; check recovery_key in the config")]
    RecoveryKey(RecoveryError),
}

impl From<RecoveryError> for SigningError {
    fn from(error: RecoveryError) -> Self {
        use matrix_sdk::Error::Http;
        match error {
            RecoveryError::Sdk(cause @ Http(_))
            | RecoveryError::SecretStorage(SecretStorageError::Sdk(cause @ Http(_))) => {
                Self::Request(cause.into())
            }
            other => Self::RecoveryKey(other),
        }
    }
}

/// The SDK is started to publish and sign the device's keys, and otherwise only once the bot has
/// met an encrypted room or message. Until then it would only cost memory and requests.
pub struct Crypto {
    api: Api,
    meta: SessionMeta,
    folder: PathBuf,
    /// The device's key, as the homeserver had it at start-up.
    published: Option<String>,
    /// At start-up: whether the account had cross-signing, and whether this device was signed.
    cross_signing: (bool, bool),
    in_use: Cell<bool>,
    /// The SDK ran the last sync.
    pub(super) is_following: Cell<bool>,
    /// `None` inside if the keys are lost.
    client: OnceCell<Option<Client>>,
}

impl Crypto {
    /// `None` if the homeserver knows keys for this device that are not in `folder`. New keys
    /// would be refused, and would spoil the device for whichever program has the old ones.
    pub(super) async fn open(
        api: &Api,
        user: &UserId,
        device: &DeviceId,
        folder: &Path,
    ) -> Result<Option<Self>, Error> {
        let query = json!({"device_keys": {user: [device]}});
        let reply: Value =
            with_retries(|| api.client(Method::POST, &["keys", "query"], &[]).json(&query).parse())
                .await?;
        let keys = &reply["device_keys"][user.as_str()][device.as_str()];
        let signer = reply["self_signing_keys"][user.as_str()]["keys"]
            .as_object()
            .and_then(|keys| keys.keys().next());
        let crypto = Self {
            api: api.clone(),
            meta: SessionMeta { user_id: user.to_owned(), device_id: device.to_owned() },
            folder: folder.to_owned(),
            published: keys["keys"][format!("ed25519:{device}")].as_str().map(str::to_owned),
            cross_signing: (
                signer.is_some(),
                signer.is_some_and(|signer| keys["signatures"][user.as_str()][signer].is_string()),
            ),
            in_use: Cell::new(folder.join(IN_USE).exists()),
            is_following: Cell::new(false),
            client: OnceCell::new(),
        };
        let is_lost = (crypto.published.is_some() && !folder.exists())
            || (crypto.is_in_use() && crypto.wake().await?.is_none());
        Ok((!is_lost).then_some(crypto))
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.in_use.get()
    }

    pub(super) fn has_published(&self) -> bool {
        self.published.is_some()
    }

    /// From now on, and after restarts, the SDK runs every sync.
    pub(super) fn start_using(&self) {
        self.in_use.set(true);
        if let Err(cause) = std::fs::create_dir_all(&self.folder)
            .and_then(|()| std::fs::write(self.folder.join(IN_USE), ""))
        {
            warn!(%cause, "could not note that encryption is in use");
        }
    }

    pub(super) fn is_lost(&self) -> bool {
        matches!(self.client.get(), Some(None))
    }

    pub(super) async fn wake(&self) -> Result<Option<&Client>, Error> {
        Ok(self.client.get_or_try_init(|| Box::pin(self.start())).await?.as_ref())
    }

    async fn start(&self) -> Result<Option<Client>, Error> {
        let Self { api, folder, published, .. } = self;
        let open = async || {
            SqliteCryptoStore::open_with_config(
                &SqliteStoreConfig::with_low_memory_config(folder).pool_max_size(2),
            )
            .await
        };
        let mut keys = open().await;
        if let Err(cause) = &keys {
            check_writable(folder).map_err(|error| Error::unavailable(&error))?;
            warn!(%cause, moved_to = ?set_aside(folder).ok(), "the encryption keys are damaged");
            if published.is_some() {
                return Ok(None);
            }
            keys = open().await;
        }
        let keys = keys.map_err(|error| Error::unavailable(&error))?;
        // Room state stays in memory: with SQLite, redacting a rule that has no reason makes
        // every later sync fail.
        let client = Client::builder()
            .homeserver_url(&api.base)
            .http_client(api.http.clone())
            .respect_login_well_known(false)
            .request_config(RequestConfig::new().disable_retry().timeout(api.timeout))
            .cross_process_store_config(CrossProcessLockConfig::SingleProcess)
            .store_config(
                StoreConfig::new(CrossProcessLockConfig::SingleProcess).crypto_store(keys),
            )
            .build()
            .await
            .map_err(|error| Error::unavailable(&error))?;
        let access_token =
            api.token.as_ref().map(|token| token.expose().to_owned()).unwrap_or_default();
        let tokens = SessionTokens { access_token, refresh_token: None };
        client.restore_session(MatrixSession { meta: self.meta.clone(), tokens }).await?;
        let own = client.encryption().ed25519_key().await;
        Ok((published.is_none() || own == *published).then_some(client))
    }

    /// Sets up cross-signing where the account has none, or joins it with the recovery key.
    /// Returns whether this device ends up verified.
    pub async fn cross_sign(&self, account: &Account) -> Result<bool, SigningError> {
        let (exists, signed) = self.cross_signing;
        if signed || (exists && account.recovery_key.is_none()) {
            return Ok(signed);
        }
        let Some(client) = self.wake().await? else {
            return Ok(false);
        };
        let (encryption, me) = (client.encryption(), &self.meta.user_id);
        let is_complete = async || {
            encryption.cross_signing_status().await.is_some_and(|status| status.is_complete())
        };
        if let Some(key) = account.recovery_key.as_ref().filter(|_| exists) {
            encryption.request_user_identity(me).await.map_err(Error::from)?;
            encryption.recovery().recover(key.expose()).await?;
            return Ok(is_complete().await);
        }
        let mut result = encryption.bootstrap_cross_signing(None).await;
        let challenge = result
            .as_ref()
            .err()
            .and_then(|error| error.as_uiaa_response())
            .map(|info| info.session.clone());
        if let (Some(session), Some((_, password))) = (challenge, &account.password) {
            let mut auth = uiaa::Password::new(me.to_owned().into(), password.expose().to_owned());
            auth.session = session;
            result = encryption.bootstrap_cross_signing(Some(uiaa::AuthData::Password(auth))).await;
        }
        Ok(result.map(|()| true).map_err(Error::from)?)
    }

    pub fn is_encrypted(&self, room: &RoomId) -> bool {
        self.room(room).is_ok_and(|room| room.encryption_state().is_encrypted())
    }

    fn room(&self, room: &RoomId) -> Result<matrix_sdk::Room, Error> {
        let client = self.client.get().and_then(Option::as_ref);
        client
            .and_then(|client| client.get_room(room))
            .ok_or_else(|| Error::Unavailable("the room has not synced yet".to_owned()))
    }

    pub(super) async fn send(
        &self,
        room: &RoomId,
        kind: &str,
        content: &Object,
        txn: &str,
    ) -> Result<OwnedEventId, Error> {
        // The SDK would fall back to plain text if it had missed the room's encryption event.
        if !self.is_encrypted(room) {
            return Err(Error::Unavailable("the room's encryption has not synced yet".to_owned()));
        }
        let content = serde_json::value::to_raw_value(content)?;
        Ok(self
            .room(room)?
            .send_raw(kind, content)
            .with_transaction_id(txn.into())
            .await?
            .response
            .event_id)
    }

    /// Returns the `file` object of an attachment.
    pub(super) async fn upload(&self, mut bytes: &[u8]) -> Result<Value, Error> {
        let client = self.wake().await?.ok_or(Error::NoKeys)?;
        Ok(serde_json::to_value(client.upload_encrypted_file(&mut bytes).await?)?)
    }

    /// `None` while the key has not arrived.
    pub async fn decrypt(&self, room: &RoomId, event: &Event) -> Option<Event> {
        let json = json!({
            "type": event.kind, "event_id": event.id, "sender": event.sender,
            "origin_server_ts": event.sent, "content": event.content, "unsigned": event.unsigned,
        });
        let raw = Raw::new(&json).ok()?.cast_unchecked();
        let decrypted = self.room(room).ok()?.decrypt_event(&raw, None).await.ok()?;
        read(&decrypted).filter(|decrypted| decrypted.kind != event.kind)
    }
}

/// The sender wrote all that is inside an encrypted event, so none of it may pass for room state.
pub(super) fn read(event: &TimelineEvent) -> Option<Event> {
    let mut parsed = Event::parse(event.raw().json().get())?;
    if matches!(event.kind, TimelineEventKind::Decrypted(_)) {
        parsed.state_key = None;
        parsed.redacts = None;
        parsed.unsigned.remove("redacted_because");
    }
    Some(parsed)
}
