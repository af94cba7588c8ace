//! Logs in through matrix-sdk, keeping one device across restarts and expired tokens.

use std::path::{Path, PathBuf};

use matrix_sdk::authentication::matrix::MatrixSession;
use matrix_sdk::authentication::oauth::{ClientId, OAuthSession, UserSession};
use matrix_sdk::{AuthSession, Client, SessionMeta, SessionTokens};
use ruma::{OwnedDeviceId, OwnedUserId};
use serde::Deserialize;
use tracing::{info, warn};

use super::api::with_retries;
use super::http::Credentials;
use super::keys::{self, Keys};
use super::saved::{Saved, SessionFile};
use super::server::build;
use super::{Api, Crypto, Error, POLL, Server, Session};
use crate::config::{Account, Secret};

#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error(
        "no Matrix homeserver answers at {0}: {1}; check homeserver in the config, and that the server is running"
    )]
    Unreachable(String, Error),
    #[error(
        "the homeserver rejected the access token; put a current one in access_token, or set user and password"
    )]
    Token,
    #[error("could not log in as {0}: {1}; check user and password")]
    Password(String, Error),
    #[error("the bot has no OAuth login, or it has ended; stop the bot and run `svalinn login`")]
    NoGrant,
    #[error("the OAuth login failed: {0}")]
    OAuth(String),
    #[error(
        "the data folder belongs to {0}, but the config logs in as {1}; give each account its own data_dir"
    )]
    OtherAccount(OwnedUserId, OwnedUserId),
    #[error("cannot save the login in {} ({}); make the data folder writable", .0.display(), .1)]
    Save(PathBuf, std::io::Error),
    #[error("cannot set up HTTPS ({0}); install the system's CA certificates")]
    Tls(Error),
    #[error(transparent)]
    Request(#[from] Error),
}

/// What a login gives.
#[derive(Clone)]
pub struct Grant {
    pub user: OwnedUserId,
    /// An application service's token has none.
    pub(super) device: Option<OwnedDeviceId>,
    pub(super) tokens: SessionTokens,
    pub(super) origin: Origin,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Origin {
    /// The config's `access_token`, which is not saved.
    Config,
    /// With the config's `user`.
    Password(String),
    /// With the ID that the bot was registered under.
    OAuth(String),
}

#[derive(Deserialize)]
struct Identity {
    user_id: OwnedUserId,
    device_id: Option<OwnedDeviceId>,
}

impl Server {
    /// Asks whose token this is.
    pub(super) async fn identify(
        &self,
        tokens: SessionTokens,
        origin: Origin,
    ) -> Result<Grant, Error> {
        let Identity { user_id, device_id } = whoami(&self.api_with(&tokens)).await?;
        Ok(Grant { user: user_id, device: device_id, tokens, origin })
    }

    pub async fn check_token(&self, token: &Secret) -> Result<Grant, LoginError> {
        self.identify(only(token), Origin::Config).await.map_err(|cause| match cause {
            Error::Unauthorized { .. } => LoginError::Token,
            other => other.into(),
        })
    }

    /// With `device`, it takes up that device again, as a soft logout allows.
    pub async fn log_in(
        &self,
        (name, password): &(String, Secret),
        device: Option<&OwnedDeviceId>,
    ) -> Result<Grant, LoginError> {
        let attempt = async || {
            let login = build(self.builder(false)).await?.matrix_auth();
            let login = login.login_username(name, password.expose());
            let login = login.initial_device_display_name("Svalinn").request_refresh_token();
            let login = match device {
                Some(device) => login.device_id(device.as_str()),
                None => login,
            };
            Ok(Box::pin(login.send()).await?)
        };
        let reply = with_retries(attempt).await.map_err(|cause| match cause {
            cause if cause.is_transient() => LoginError::Request(cause),
            cause => LoginError::Password(name.clone(), cause),
        })?;
        let tokens =
            SessionTokens { access_token: reply.access_token, refresh_token: reply.refresh_token };
        let origin = Origin::Password(name.clone());
        Ok(Grant { user: reply.user_id, device: Some(reply.device_id), tokens, origin })
    }

    /// Leaves no device behind from a login that is not going to be used.
    pub async fn log_out(&self, grant: &Grant) {
        if grant.origin != Origin::Config {
            let request = self.api_for(grant).client(reqwest::Method::POST, &["logout"], &[]);
            let _ = request.json(&serde_json::json!({})).bytes().await;
        }
    }

    /// For requests before the bot has a data folder.
    pub fn api_for(&self, grant: &Grant) -> Api {
        self.api_with(&grant.tokens)
    }

    fn api_with(&self, tokens: &SessionTokens) -> Api {
        self.http.with(Credentials::Token(Secret::new(&tokens.access_token)))
    }
}

fn only(token: &Secret) -> SessionTokens {
    SessionTokens { access_token: token.expose().to_owned(), refresh_token: None }
}

async fn whoami(api: &Api) -> Result<Identity, Error> {
    api.get(&["account", "whoami"], &[]).await
}

/// One attempt to connect, with what was saved before it.
struct Attempt<'a> {
    account: &'a Account,
    folder: &'a Path,
    server: Server,
    file: SessionFile,
}

impl Attempt<'_> {
    /// The login from last time, if the config still asks for one like it.
    async fn earlier(&self) -> Result<Option<Grant>, Error> {
        let saved = self.file.get().filter(|saved| saved.homeserver == self.account.homeserver);
        let Some(Saved {
            login: Some((name, token)),
            user,
            device,
            refresh_token,
            oauth_client,
            ..
        }) = saved
        else {
            return Ok(None);
        };
        let origin = match (oauth_client, &self.account.password) {
            (Some(client), _) if self.account.oauth => Origin::OAuth(client),
            (None, Some((wanted, _))) if *wanted == name => Origin::Password(name),
            _ => return Ok(None),
        };
        let refresh_token = refresh_token.map(|token| token.expose().to_owned());
        let tokens = SessionTokens { refresh_token, ..only(&token) };
        match device {
            Some(_) => Ok(Some(Grant { user, device, tokens, origin })),
            // The first release did not note the device.
            None => self.server.identify(tokens, origin).await.map(Some),
        }
    }

    fn save(&self, grant: &Grant) -> Result<(), LoginError> {
        let earlier = self.file.get();
        if let Some(owner) = earlier.as_ref().map(|it| &it.user).filter(|it| **it != grant.user) {
            return Err(LoginError::OtherAccount(owner.clone(), grant.user.clone()));
        }
        let (name, oauth_client) = match grant.origin.clone() {
            Origin::Config => (None, None),
            Origin::Password(name) => (Some(name), None),
            Origin::OAuth(client) => (Some(String::new()), Some(client)),
        };
        self.file.set(Saved {
            homeserver: self.account.homeserver.clone(),
            url: self.server.url().to_string(),
            user: grant.user.clone(),
            login: name.map(|name| (name, Secret::new(&grant.tokens.access_token))),
            device: grant.device.clone(),
            refresh_token: grant.tokens.refresh_token.as_ref().map(Secret::new),
            oauth_client,
            recovery_key: earlier.and_then(|it| it.recovery_key),
        })
    }

    async fn open(&self, grant: Grant) -> Result<Session, LoginError> {
        self.save(&grant)?;
        let keys = Keys::open(self.folder, grant.device.as_deref()).await;
        let is_oauth = matches!(grant.origin, Origin::OAuth(_));
        let client =
            build(keys.attach(self.server.builder(is_oauth)).handle_refresh_tokens()).await?;
        save_refreshed_tokens(&client, self.file.clone());
        let device_id = grant.device.unwrap_or_else(|| "NONE".into());
        let (meta, tokens) = (SessionMeta { user_id: grant.user.clone(), device_id }, grant.tokens);
        let session: AuthSession = match grant.origin {
            Origin::OAuth(id) => {
                OAuthSession { client_id: ClientId::new(id), user: UserSession { meta, tokens } }
                    .into()
            }
            _ => MatrixSession { meta, tokens }.into(),
        };
        Box::pin(client.restore_session(session)).await.map_err(Error::from)?;
        let api = self.server.http.with(Credentials::Session(client.clone()));
        whoami(&api).await?;
        let crypto = Crypto::start(&api, &client, keys, self.file.clone()).await?;
        let mut session = Session::new(api, grant.user, POLL);
        (session.crypto, session.url) = (crypto, Some(self.server.url().clone()));
        Ok(session)
    }

    /// Tries the login from last time, then the configured token, then the password.
    async fn connect(&self) -> Result<Session, LoginError> {
        let Account { password, access_token, oauth, .. } = self.account;
        let (mut is_soft, last_device) = (false, self.file.get().and_then(|saved| saved.device));
        let earlier = async { self.open_any(self.earlier().await?).await };
        let configured = async {
            let Some(token) = access_token else { return Ok(None) };
            self.open_any(Some(self.server.identify(only(token), Origin::Config).await?)).await
        };
        let attempts: [futures_util::future::LocalBoxFuture<_>; 2] =
            [Box::pin(earlier), Box::pin(configured)];
        for attempt in attempts {
            match attempt.await {
                // With a password, a device without keys is replaced by a new one.
                Ok(Some(session)) if session.crypto.is_some() || password.is_none() => {
                    return Ok(session);
                }
                Ok(_) => {}
                Err(LoginError::Request(Error::Unauthorized { soft })) => is_soft |= soft,
                Err(cause) => return Err(cause),
            }
        }
        let password = password.as_ref().ok_or(if *oauth {
            LoginError::NoGrant
        } else {
            LoginError::Token
        })?;
        let device = match last_device {
            None if is_soft => keys::last_device(self.folder).await,
            known => known.filter(|_| is_soft),
        };
        if let Some(device) = device {
            info!(%device, "the login has expired; logging in to the same device");
            let session = self.open(self.server.log_in(password, Some(&device)).await?).await?;
            if session.crypto.is_some() {
                return Ok(session);
            }
        }
        self.open(self.server.log_in(password, None).await?).await
    }

    async fn open_any(&self, grant: Option<Grant>) -> Result<Option<Session>, LoginError> {
        match grant {
            Some(grant) => self.open(grant).await.map(Some),
            None => Ok(None),
        }
    }
}

fn save_refreshed_tokens(client: &Client, file: SessionFile) {
    let save = move |client: Client| {
        let Some(tokens) = client.session_tokens() else { return Ok(()) };
        let saved = file.update(|saved| {
            saved
                .login
                .iter_mut()
                .for_each(|(_, token)| *token = Secret::new(&tokens.access_token));
            saved.refresh_token = tokens.refresh_token.map(Secret::new);
        });
        Ok(saved.inspect_err(|cause| warn!("{cause}"))?)
    };
    // Tokens are reloaded only where several processes share them.
    let reload = |client: Client| Ok(client.session_tokens().ok_or("not logged in")?);
    let _ = client.set_session_callbacks(Box::new(reload), Box::new(save));
}

pub async fn connect(account: &Account, folder: &Path) -> Result<Session, LoginError> {
    let file = SessionFile::open(folder);
    let here = file.get().filter(|saved| saved.homeserver == account.homeserver);
    let server = Server::reach(account, here.as_ref().map(|saved| saved.url.as_str())).await?;
    Box::pin(Attempt { account, folder, server, file }.connect()).await
}

/// Makes a login that has just been granted the data folder's.
pub async fn adopt(
    account: &Account,
    folder: &Path,
    server: Server,
    grant: Grant,
) -> Result<Session, LoginError> {
    Box::pin(Attempt { account, folder, server, file: SessionFile::open(folder) }.open(grant)).await
}
