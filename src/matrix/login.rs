//! Finds the homeserver and logs in, keeping one device across restarts.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use reqwest::{Method, Url};
use ruma::{OwnedDeviceId, OwnedUserId};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tracing::warn;

use super::api::with_retries;
use super::sync::Slowness;
use super::{Api, Crypto, Error};
use crate::config::{Account, Secret};
use crate::digest::Digest;
use crate::event::Object;
use crate::store::write_private;

/// How long to wait for an address that has never answered. One that has is waited for for ever.
const FIRST_PATIENCE: Duration = Duration::from_secs(20);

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

pub struct Session {
    pub api: Api,
    pub user: OwnedUserId,
    crypto: Option<Crypto>,
    pub(super) slowness: Slowness,
}

impl Session {
    /// `None` if the device's keys are lost. Everything but encryption still works.
    pub fn crypto(&self) -> Option<&Crypto> {
        self.crypto.as_ref().filter(|crypto| !crypto.is_lost())
    }
}

/// `session.json` in the data folder.
#[derive(Clone, Serialize, Deserialize)]
struct Saved {
    homeserver: String,
    url: String,
    user: OwnedUserId,
    /// Only a token that the bot got by logging in, with the `user` that it was for.
    login: Option<(String, Secret)>,
}

#[derive(Deserialize)]
struct Identity {
    user_id: OwnedUserId,
    device_id: Option<OwnedDeviceId>,
    access_token: Option<Secret>,
}

/// The URL that the config's `homeserver` stands for, and whether to ask it for another.
pub fn address(text: &str) -> Option<(Url, bool)> {
    let explicit = text.contains("://");
    let mut url =
        Url::parse(&if explicit { text.to_owned() } else { format!("https://{text}") }).ok()?;
    let host = url.host_str()?.trim_matches(['[', ']']);
    let local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    if !explicit && local {
        url.set_scheme("http").ok()?;
    }
    let path = url.path().split("/_matrix").next().unwrap_or_default().to_owned();
    url.set_path(&path);
    let plain = matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().is_none();
    plain.then_some((url, !explicit))
}

/// Finds the homeserver. `known` is where it was last time, if it ever answered.
pub async fn reach(account: &Account, known: Option<&str>) -> Result<Api, LoginError> {
    let unreachable = |cause| LoginError::Unreachable(account.homeserver.clone(), cause);
    let (base, discover) = address(&account.homeserver)
        .ok_or_else(|| unreachable(Error::Unavailable("not a URL".into())))?;
    let client = |idle: usize| {
        reqwest::Client::builder()
            .user_agent(concat!("Svalinn/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(Duration::from_secs(10))
            .pool_max_idle_per_host(idle)
            .build()
            .map_err(|error| LoginError::Tls(error.into()))
    };
    let (http, bulk) = (client(usize::MAX)?, client(2)?);
    let named = Api { http, bulk, base, token: None, timeout: account.request_timeout };
    let (began, mut warned) = (Instant::now(), false);
    loop {
        let mut api = named.clone();
        if discover {
            let reply = api
                .request(Method::GET, ".well-known/matrix/client", &[], &[])
                .parse::<Object>()
                .await;
            let found = reply.ok().and_then(|reply| reply.object("m.homeserver").text("base_url"));
            api.base =
                found.as_deref().or(known).and_then(address).map_or(api.base, |(url, _)| url);
        }
        let cause = match api
            .request(Method::GET, "_matrix/client/versions", &[], &[])
            .parse::<Object>()
            .await
        {
            Ok(reply) if reply.has("versions") => return Ok(api),
            Ok(_) => Error::Unavailable("the reply names no Matrix versions".to_owned()),
            Err(cause) => cause,
        };
        if known.is_none() && (cause.is_not_offered() || began.elapsed() > FIRST_PATIENCE) {
            return Err(unreachable(cause));
        }
        if known.is_some() && !std::mem::replace(&mut warned, true) {
            warn!(%cause, "waiting for the homeserver");
        }
        tokio::time::sleep(
            (began.elapsed() / 8).clamp(Duration::from_millis(250), Duration::from_secs(10)),
        )
        .await;
    }
}

impl Api {
    fn with_token(&self, token: &Secret) -> Self {
        Self { token: Some(token.clone()), ..self.clone() }
    }

    async fn log_in(&self, user: &str, password: &Secret) -> Result<(Self, Identity), LoginError> {
        let body = json!({
            "type": "m.login.password",
            "identifier": {"type": "m.id.user", "user": user},
            "password": password,
            "initial_device_display_name": "Svalinn",
        });
        let reply = with_retries(|| {
            self.client(Method::POST, &["login"], &[]).json(&body).parse::<Identity>()
        })
        .await;
        let identity = reply.map_err(|cause| match cause {
            cause if cause.is_transient() => LoginError::Request(cause),
            cause => LoginError::Password(user.to_owned(), cause),
        })?;
        Ok((Self { token: identity.access_token.clone(), ..self.clone() }, identity))
    }

    /// Checks a login without leaving a device behind. Returns the account's user ID.
    pub async fn verify(&self, account: &Account) -> Result<OwnedUserId, LoginError> {
        if let Some((user, password)) = &account.password {
            let (api, identity) = self.log_in(user, password).await?;
            let _ = api.client(Method::POST, &["logout"], &[]).json(&json!({})).bytes().await;
            return Ok(identity.user_id);
        }
        let token = account.access_token.as_ref().ok_or(LoginError::Token)?;
        Ok(self.with_token(token).identity().await?.ok_or(LoginError::Token)?.user_id)
    }

    /// `None` if the token is dead.
    async fn identity(&self) -> Result<Option<Identity>, Error> {
        match self.get(&["account", "whoami"], &[]).await {
            Err(Error::Unauthorized) => Ok(None),
            other => other.map(Some),
        }
    }
}

/// Tries the login from last time, then the configured token, then the password.
pub async fn connect(account: &Account, folder: &Path) -> Result<Session, LoginError> {
    let file = folder.join("session.json");
    let saved: Option<Saved> =
        std::fs::read(&file).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
    let here = saved.as_ref().filter(|saved| saved.homeserver == account.homeserver);
    let anonymous = reach(account, here.map(|saved| saved.url.as_str())).await?;
    let name = account.password.as_ref().map(|(name, _)| name);
    let earlier =
        here.and_then(|saved| saved.login.clone()).filter(|(earlier, _)| Some(earlier) == name);

    let open = async |api: Api, identity: Identity, login: Option<(String, Secret)>| {
        let user = identity.user_id;
        if let Some(owner) = saved.as_ref().map(|saved| &saved.user).filter(|owner| **owner != user)
        {
            return Err(LoginError::OtherAccount(owner.clone(), user));
        }
        let saved = Saved {
            homeserver: account.homeserver.clone(),
            url: api.base.to_string(),
            user: user.clone(),
            login,
        };
        write_private(&file, &serde_json::to_vec(&saved).unwrap_or_default())
            .map_err(|cause| LoginError::Save(file.clone(), cause))?;
        let crypto = match identity.device_id {
            Some(device) => {
                let keys =
                    folder.join(format!("keys-{:.8}", Digest::of(device.as_str()).to_string()));
                Crypto::open(&api, &user, &device, &keys).await?
            }
            None => None,
        };
        Ok(Session { api, user, crypto, slowness: Slowness::default() })
    };

    let tokens = earlier.iter().map(|login| (&login.1, Some(login.clone())));
    for (token, login) in tokens.chain(account.access_token.iter().map(|token| (token, None))) {
        let api = anonymous.with_token(token);
        if let Some(identity) = api.identity().await? {
            let session = open(api, identity, login).await?;
            // With a password, a device without keys is replaced by a new one.
            if session.crypto.is_some() || account.password.is_none() {
                return Ok(session);
            }
        }
    }
    let (name, password) = account.password.as_ref().ok_or(LoginError::Token)?;
    let (api, identity) = anonymous.log_in(name, password).await?;
    let login = api.token.clone().map(|token| (name.clone(), token));
    open(api, identity, login).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_taken_as_people_write_it() {
        for (typed, url, discover) in [
            ("https://matrix.example.org/", "https://matrix.example.org/", false),
            ("HTTP://example.org/base/_matrix/client/", "http://example.org/base", false),
            ("example.org/", "https://example.org/", true),
            ("bücher.example", "https://xn--bcher-kva.example/", true),
            ("localhost:8008", "http://localhost:8008/", true),
        ] {
            assert_eq!(address(typed), Some((Url::parse(url).unwrap(), discover)));
        }
        assert_eq!(address("@bot:example.org"), None);
    }
}
