//! Where a device's encryption keys are kept.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use matrix_sdk::config::StoreConfig;
use matrix_sdk::cross_process_lock::CrossProcessLockConfig;
use matrix_sdk::{ClientBuilder, SqliteCryptoStore, SqliteStoreConfig};
use matrix_sdk_base::crypto::store::CryptoStore;
use matrix_sdk_base::crypto::store::types::CrossSigningKeyExport;
use matrix_sdk_base::{BaseClient, DmRoomDefinition, ThreadingSupport};
use ruma::events::secret::request::SecretName;
use ruma::{DeviceId, OwnedDeviceId};
use tracing::warn;

use crate::store::{check_writable, set_aside};
use crate::values::digest::Digest;

const PREFIX: &str = "keys-";

pub(super) struct Keys {
    /// The SDK's stores. The bot keeps hold of them to hand in each sync's share itself.
    pub base: BaseClient,
    /// `None` if the keys could not be opened. The SDK then has throwaway ones, which never leave.
    pub folder: Option<PathBuf>,
    pub is_new: bool,
}

async fn open_store(folder: &Path) -> Result<SqliteCryptoStore, String> {
    let config = SqliteStoreConfig::with_low_memory_config(folder).pool_max_size(2);
    let store = SqliteCryptoStore::open_with_config(&config).await.map_err(|it| it.to_string())?;
    store.load_account().await.map_err(|cause| cause.to_string())?;
    Ok(store)
}

async fn open_or_replace(folder: &Path) -> Result<SqliteCryptoStore, String> {
    let cause = match open_store(folder).await {
        Ok(store) => return Ok(store),
        Err(cause) => cause,
    };
    // A full disk must not be taken for damage.
    check_writable(folder).map_err(|cause| cause.to_string())?;
    warn!(%cause, moved_to = ?set_aside(folder).ok(), "the encryption keys are damaged");
    open_store(folder).await
}

impl Keys {
    pub async fn open(data: &Path, device: Option<&DeviceId>) -> Self {
        let name =
            |device: &DeviceId| format!("{PREFIX}{:.8}", Digest::of(device.as_str()).to_string());
        let mut folder = device.map(|device| data.join(name(device)));
        let is_new = folder.as_ref().is_some_and(|folder| !folder.exists());
        // Room state stays in memory: with SQLite, redacting a rule that has no reason makes
        // every later sync fail.
        let mut stores = StoreConfig::new(CrossProcessLockConfig::SingleProcess);
        if let Some(path) = &folder {
            match open_or_replace(path).await {
                Ok(store) => stores = stores.crypto_store(store),
                Err(cause) => {
                    warn!(%cause, "cannot open the encryption keys");
                    folder = None;
                }
            }
        }
        let base = BaseClient::new(stores, ThreadingSupport::Disabled, DmRoomDefinition::default());
        Self { base, folder, is_new }
    }

    /// matrix-sdk does not promise to keep `base_client`, so check it with each new release.
    pub fn attach(&self, builder: ClientBuilder) -> ClientBuilder {
        builder.base_client(self.base.clone())
    }
}

/// The key folders of this data folder's devices, the last used first.
fn folders(data: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(data).into_iter().flatten().flatten();
    let is_keys = |path: &PathBuf| {
        path.extension().is_none()
            && path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(PREFIX))
    };
    let mut folders: Vec<_> = entries.map(|entry| entry.path()).filter(is_keys).collect();
    folders.sort_by_key(|folder| Reverse(folder.metadata().and_then(|it| it.modified()).ok()));
    folders
}

pub(super) async fn last_device(data: &Path) -> Option<OwnedDeviceId> {
    let store = open_store(folders(data).first()?).await.ok()?;
    Some(store.load_account().await.ok()??.device_id().to_owned())
}

/// The private cross-signing keys that other devices have left beside this one's folder.
pub(super) async fn earlier_identities(own: &Path) -> Vec<CrossSigningKeyExport> {
    let mut found = Vec::new();
    for folder in own.parent().into_iter().flat_map(folders).filter(|folder| folder != own) {
        let identity = async { open_store(&folder).await.ok()?.load_identity().await.ok()? };
        let Some(identity) = identity.await else { continue };
        found.push(CrossSigningKeyExport {
            master_key: identity.export_secret(&SecretName::CrossSigningMasterKey).await,
            self_signing_key: identity.export_secret(&SecretName::CrossSigningSelfSigningKey).await,
            user_signing_key: identity.export_secret(&SecretName::CrossSigningUserSigningKey).await,
        });
    }
    found
}
