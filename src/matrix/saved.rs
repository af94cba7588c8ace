//! `session.json` in the data folder: the login, and the recovery key that the bot made.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ruma::{OwnedDeviceId, OwnedUserId};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::LoginError;
use crate::config::Secret;
use crate::store::{set_aside, write_private};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Saved {
    pub homeserver: String,
    pub url: String,
    pub user: OwnedUserId,
    /// Only a token that the bot got by logging in, with the config's `user` that it was for.
    pub login: Option<(String, Secret)>,
    #[serde(default)]
    pub device: Option<OwnedDeviceId>,
    #[serde(default)]
    pub refresh_token: Option<Secret>,
    /// Set if the login is by OAuth.
    #[serde(default)]
    pub oauth_client: Option<String>,
    #[serde(default)]
    pub recovery_key: Option<Secret>,
}

/// Shared with the SDK, which saves each token that it refreshes.
#[derive(Clone)]
pub(super) struct SessionFile {
    path: PathBuf,
    saved: Arc<Mutex<Option<Saved>>>,
}

impl SessionFile {
    pub fn open(folder: &Path) -> Self {
        let path = folder.join("session.json");
        let saved = std::fs::read(&path).ok().and_then(|bytes| {
            // It may hold the only copy of a recovery key.
            let keep =
                |_: &_| warn!(moved_to = ?set_aside(&path).ok(), "the saved login is damaged");
            serde_json::from_slice(&bytes).inspect_err(keep).ok()
        });
        Self { path, saved: Arc::new(Mutex::new(saved)) }
    }

    fn lock(&self) -> MutexGuard<'_, Option<Saved>> {
        self.saved.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self) -> Option<Saved> {
        self.lock().clone()
    }

    pub fn set(&self, saved: Saved) -> Result<(), LoginError> {
        let bytes = serde_json::to_vec(&saved).unwrap_or_default();
        *self.lock() = Some(saved);
        write_private(&self.path, &bytes)
            .map_err(|cause| LoginError::Save(self.path.clone(), cause))
    }

    pub fn update(&self, edit: impl FnOnce(&mut Saved)) -> Result<(), LoginError> {
        let Some(mut saved) = self.get() else { return Ok(()) };
        edit(&mut saved);
        self.set(saved)
    }
}
