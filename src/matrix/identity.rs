//! Cross-signing and recovery, which keep the bot verified from one device to the next.

use matrix_sdk::encryption::identities::ManualVerifyError;
use matrix_sdk::encryption::recovery::RecoveryError;
use matrix_sdk::encryption::secret_storage::SecretStorageError;
use ruma::api::client::uiaa;

use super::crypto::{published, store_fault};
use super::{Crypto, Error, LoginError, keys};
use crate::config::{Account, Secret};
use crate::values::time::MINUTE;

#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    #[error(transparent)]
    Request(#[from] Error),
    #[error("the recovery key did not work: {0}; put the account's current one in recovery_key")]
    RecoveryKey(String),
    #[error(transparent)]
    Save(#[from] LoginError),
}

impl From<SecretStorageError> for SigningError {
    fn from(error: SecretStorageError) -> Self {
        match error {
            SecretStorageError::Sdk(cause) => Self::Request(cause.into()),
            SecretStorageError::Verification(ManualVerifyError::Http(cause)) => {
                Self::Request(cause.into())
            }
            other => Self::RecoveryKey(other.to_string()),
        }
    }
}

impl From<RecoveryError> for SigningError {
    fn from(error: RecoveryError) -> Self {
        match error {
            RecoveryError::Sdk(cause) => Self::Request(cause.into()),
            RecoveryError::SecretStorage(cause) => cause.into(),
            other => Self::RecoveryKey(other.to_string()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trust {
    /// With the recovery key, if the bot has only now made one.
    Verified(Option<Secret>),
    /// The account's cross-signing keys are out of the bot's reach.
    Unverified { has_recovery: bool },
}

impl Crypto {
    /// Gets this device signed, and sets up recovery if the bot holds the keys and nobody has.
    pub async fn verify(&self, account: &Account) -> Result<Trust, SigningError> {
        self.send_requests().await?;
        let before = published(&self.api, &self.client).await?;
        if !before.has_identity {
            self.make_identity(account).await?;
        } else if !before.is_signed && !self.sign_with_own_keys().await? {
            let has_recovery = self.has_recovery().await?;
            if !has_recovery || !self.recover(account).await? {
                return Ok(Trust::Unverified { has_recovery });
            }
        }
        Ok(Trust::Verified(self.set_up_recovery().await?))
    }

    async fn has_private_keys(&self) -> bool {
        self.client.encryption().cross_signing_status().await.is_some_and(|it| it.is_complete())
    }

    /// Asked of the homeserver, as the SDK hears of no account data.
    async fn has_recovery(&self) -> Result<bool, Error> {
        let user = self.client.user_id().ok_or(Error::NoKeys)?;
        Ok(self.api.account_data(user, "m.secret_storage.default_key").await?["key"].is_string())
    }

    async fn make_identity(&self, account: &Account) -> Result<(), Error> {
        let (encryption, me) =
            (self.client.encryption(), self.client.user_id().ok_or(Error::NoKeys)?);
        let result = encryption.bootstrap_cross_signing(None).await;
        let challenge = result.as_ref().err().and_then(|error| error.as_uiaa_response());
        let Some((challenge, (_, password))) = challenge.zip(account.password.as_ref()) else {
            return Ok(result?);
        };
        let mut auth = uiaa::Password::new(me.to_owned().into(), password.expose().to_owned());
        auth.session = challenge.session.clone();
        Ok(encryption.bootstrap_cross_signing(Some(uiaa::AuthData::Password(auth))).await?)
    }

    /// Uses keys that this device has, or that an earlier one left in the data folder.
    async fn sign_with_own_keys(&self) -> Result<bool, Error> {
        let (encryption, machine) = (self.client.encryption(), self.machine().await?);
        // This also drops private keys that are no longer the account's.
        encryption.request_user_identity(machine.user_id()).await?;
        for keys in keys::earlier_identities(&self.folder).await {
            if !self.has_private_keys().await {
                // Those of an identity that has been reset are refused.
                let _ = machine.import_cross_signing_keys(keys).await;
            }
        }
        let device = encryption.get_own_device().await.map_err(store_fault)?;
        let (Some(device), true) = (device, self.has_private_keys().await) else {
            return Ok(false);
        };
        device.verify().await.map_err(store_fault)?;
        Ok(true)
    }

    /// Tries the config's recovery key, and then the bot's own.
    async fn recover(&self, account: &Account) -> Result<bool, SigningError> {
        let (saved, mut result) = (self.file.get().and_then(|it| it.recovery_key), Ok(false));
        for key in account.recovery_key.iter().chain(&saved) {
            match self.client.encryption().recovery().recover(key.expose()).await {
                Ok(()) => return Ok(published(&self.api, &self.client).await?.is_signed),
                Err(cause) => result = result.and(Err(cause.into())),
            }
        }
        result
    }

    async fn set_up_recovery(&self) -> Result<Option<Secret>, SigningError> {
        // What is there a moment after a try whose answer was lost is the bot's own.
        let is_unfinished =
            self.making_recovery.get().is_some_and(|began| began.elapsed() < MINUTE);
        // Replacing a person's secret storage would lock them out of their messages.
        if !self.has_private_keys().await || (!is_unfinished && self.has_recovery().await?) {
            return Ok(None);
        }
        self.making_recovery.set(Some(std::time::Instant::now()));
        let store = self.client.encryption().secret_storage().create_secret_store().await?;
        let key = Secret::new(store.secret_storage_key());
        self.making_recovery.set(None);
        self.file.update(|saved| saved.recovery_key = Some(key.clone()))?;
        Ok(Some(key))
    }
}
