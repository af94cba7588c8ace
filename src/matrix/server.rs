//! Finds the homeserver, and makes matrix-sdk clients for it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use matrix_sdk::config::RequestConfig;
use matrix_sdk::cross_process_lock::CrossProcessLockConfig;
use matrix_sdk::{Client, ClientBuilder};
use reqwest::Url;
use ruma::api::MatrixVersion;
use tracing::warn;

use super::http::{Credentials, Http};
use super::{Error, LoginError};
use crate::config::Account;
use crate::values::event::Object;

/// How long to wait for an address that has never answered. One that has is waited for for ever.
const FIRST_PATIENCE: Duration = Duration::from_secs(20);
const VERSIONS: &str = "_matrix/client/versions";

/// A homeserver that has answered.
#[derive(Clone, Debug)]
pub struct Server {
    /// With no credentials.
    pub(super) http: Http,
    versions: Vec<MatrixVersion>,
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
    url.set_query(None);
    url.set_fragment(None);
    let plain = matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().is_none();
    plain.then_some((url, !explicit))
}

fn builder(http: &Http) -> ClientBuilder {
    Client::builder()
        .http_client(http.bulk.clone())
        .respect_login_well_known(false)
        // Left alone, one request retries out of sight for a quarter of an hour.
        .request_config(RequestConfig::new().disable_retry().timeout(http.timeout))
        .cross_process_store_config(CrossProcessLockConfig::SingleProcess)
}

/// Where a server name says that its clients should go.
async fn discover(named: &Http) -> Option<Url> {
    let name = ruma::ServerName::parse(named.base.authority()).ok()?;
    let builder = match named.base.scheme() {
        "http" => builder(named).insecure_server_name_no_tls(&name),
        _ => builder(named).server_name(&name),
    };
    let client = tokio::time::timeout(named.timeout, Box::pin(builder.build())).await.ok()?.ok()?;
    Some(address(client.homeserver().as_str())?.0)
}

/// Asks for the versions, and takes the address that a redirect ends at: a write that is redirected
/// turns into a read. A redirect from https to http is not followed.
async fn probe(mut http: Http) -> Result<Server, Error> {
    let request = http.with(Credentials::None).request(reqwest::Method::GET, VERSIONS, &[], &[]);
    let (url, body) = http.located(request.1).await?;
    let names: Vec<String> = serde_json::from_slice::<Object>(&body)?.items("versions");
    if names.is_empty() {
        return Err(Error::Unavailable("the reply names no Matrix versions".to_owned()));
    }
    if url.path().ends_with(VERSIONS) && (url.scheme() == "https" || http.base.scheme() == "http") {
        http.base = address(url.as_str()).map_or(http.base, |(url, _)| url);
    }
    // The bot's own requests take the paths of version 1.1, whatever a server lists.
    let known = names.iter().filter_map(|name| name.parse().ok());
    Ok(Server { http, versions: known.chain([MatrixVersion::V1_1]).collect() })
}

impl Server {
    /// Finds the homeserver. `known` is where it was last time, if it ever answered.
    pub async fn reach(account: &Account, known: Option<&str>) -> Result<Self, LoginError> {
        let unreachable = |cause| LoginError::Unreachable(account.homeserver.clone(), cause);
        let (base, is_name) = address(&account.homeserver)
            .ok_or_else(|| unreachable(Error::Unavailable("not a URL".into())))?;
        let client = |idle: usize| {
            reqwest::Client::builder()
                .user_agent(concat!("Svalinn/", env!("CARGO_PKG_VERSION")))
                .connect_timeout(Duration::from_secs(10))
                // For the SDK's OAuth requests, which set none of their own.
                .timeout(account.request_timeout)
                .pool_max_idle_per_host(idle)
                .build()
                .map_err(|error| LoginError::Tls(error.into()))
        };
        let (client, bulk, timeout) = (client(usize::MAX)?, client(2)?, account.request_timeout);
        let named = Http { client, bulk, base, credentials: Credentials::None, timeout };
        let (began, mut warned) = (Instant::now(), false);
        loop {
            let mut http = named.clone();
            if is_name {
                let earlier = || Some(address(known?)?.0);
                http.base = discover(&named).await.or_else(earlier).unwrap_or(http.base);
            }
            let cause = match probe(http).await {
                Ok(server) => return Ok(server),
                Err(cause) => cause,
            };
            if known.is_none() && (cause.is_not_offered() || began.elapsed() > FIRST_PATIENCE) {
                return Err(unreachable(cause));
            }
            if known.is_some() && !std::mem::replace(&mut warned, true) {
                warn!(%cause, "waiting for the homeserver");
            }
            let pause = began.elapsed() / 8;
            tokio::time::sleep(pause.clamp(Duration::from_millis(250), Duration::from_secs(10)))
                .await;
        }
    }

    pub fn url(&self) -> &Url {
        &self.http.base
    }

    /// A server that logs in by OAuth may not list the version that brought it.
    pub(super) fn builder(&self, oauth: bool) -> ClientBuilder {
        let versions = self.versions.iter().copied().chain(oauth.then_some(MatrixVersion::V1_15));
        builder(&self.http).homeserver_url(self.url()).server_versions(versions)
    }
}

pub(super) async fn build(builder: ClientBuilder) -> Result<Client, Error> {
    Box::pin(builder.build()).await.map_err(|error| Error::unavailable(&error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_taken_as_people_write_it() {
        for (typed, url, discover) in [
            ("https://matrix.example.org/", "https://matrix.example.org/", false),
            ("HTTP://example.org/base/_matrix/client/", "http://example.org/base", false),
            ("https://example.org/?a=b#/home", "https://example.org/", false),
            ("example.org/", "https://example.org/", true),
            ("bücher.example", "https://xn--bcher-kva.example/", true),
            ("localhost:8008", "http://localhost:8008/", true),
        ] {
            assert_eq!(address(typed), Some((Url::parse(url).unwrap(), discover)));
        }
        assert_eq!(address("@bot:example.org"), None);
    }
}
