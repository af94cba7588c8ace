//! One HTTP request to the homeserver.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use matrix_sdk::Client;
use reqwest::{Method, RequestBuilder, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Error;
use crate::config::Secret;

const CLIENT_API: &str = "_matrix/client/v3";
/// Several times the state of the largest rooms.
const MAX_REPLY_BYTES: usize = 512 << 20;

#[derive(Clone, Debug)]
pub struct Api {
    pub(super) http: reqwest::Client,
    /// For large replies. A connection keeps the buffer that its largest reply needed, so these
    /// stay away from the many that a sweep opens.
    pub(super) bulk: reqwest::Client,
    pub(super) base: Url,
    pub(super) credentials: Credentials,
    pub(super) timeout: Duration,
}

#[derive(Clone, Debug)]
pub(super) enum Credentials {
    None,
    Token(Secret),
    /// The SDK has the token, and refreshes it.
    Session(Client),
}

pub(super) struct Request(Result<RequestBuilder, Error>, Credentials);

impl Api {
    /// `root` is a fixed path. Each of `path` is escaped, as it may come from outside.
    pub(super) fn request(
        &self,
        method: Method,
        root: &str,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Request {
        self.request_by(&self.http, method, root, path, query)
    }

    fn request_by(
        &self,
        http: &reqwest::Client,
        method: Method,
        root: &str,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Request {
        if path.iter().any(|part| matches!(*part, "." | "..")) {
            let message = "a name made of dots cannot be put in a URL".to_owned();
            let refused = Error::Refused { status: 400, code: "M_INVALID_PARAM".into(), message };
            return Request(Err(refused), Credentials::None);
        }
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(root.split('/')).extend(path);
        }
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        Request(Ok(http.request(method, url).timeout(self.timeout)), self.credentials.clone())
    }

    pub(super) fn client(&self, method: Method, path: &[&str], query: &[(&str, &str)]) -> Request {
        self.request(method, CLIENT_API, path, query)
    }

    /// A `GET` whose reply may be large.
    pub(super) fn bulk(&self, path: &[&str], query: &[(&str, &str)]) -> Request {
        self.request_by(&self.bulk, Method::GET, CLIENT_API, path, query)
    }

    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Result<T, Error> {
        with_retries(|| self.client(Method::GET, path, query).parse()).await
    }
}

/// A few quick tries. Anything longer is the caller's business, where it can be seen.
pub(super) async fn with_retries<T, F: Future<Output = Result<T, Error>>>(
    attempt: impl FnMut() -> F,
) -> Result<T, Error> {
    let backoff = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(100))
        .with_max_times(4)
        .with_jitter();
    let asked = |error: &Error, planned: Option<Duration>| match error {
        Error::RateLimited(Some(delay)) => planned.map(|_| Duration::from_secs(10).min(*delay)),
        _ => planned,
    };
    attempt.retry(backoff).when(Error::is_transient).adjust(asked).await
}

impl Request {
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(self.0.map(|request| request.timeout(timeout)), self.1)
    }

    pub fn body(self, content_type: &str, bytes: Vec<u8>) -> Self {
        Self(self.0.map(|request| request.header("Content-Type", content_type).body(bytes)), self.1)
    }

    pub fn json(self, body: &impl Serialize) -> Self {
        self.body("application/json", serde_json::to_vec(body).unwrap_or_default())
    }

    /// The reply, and the address that it came from after any redirects.
    pub async fn located(self) -> Result<(Url, Vec<u8>), Error> {
        let (request, client) = match self.1 {
            Credentials::None => return send(self.0?).await,
            Credentials::Token(token) => return send(self.0?.bearer_auth(token.expose())).await,
            Credentials::Session(client) => (self.0?, client),
        };
        let token = || client.access_token().unwrap_or_default();
        let (used, again) = (token(), request.try_clone());
        match (send(request.bearer_auth(&used)).await, again) {
            (Err(dead @ Error::Unauthorized { .. }), Some(again)) => {
                // Many requests find the same token expired, and one refresh serves them all.
                if token() == used
                    && let Err(cause) = Box::pin(client.refresh_access_token()).await
                {
                    return Err(Some(Error::from(&cause))
                        .filter(Error::is_transient)
                        .unwrap_or(dead));
                }
                send(again.bearer_auth(token())).await
            }
            (result, _) => result,
        }
    }

    pub async fn bytes(self) -> Result<Vec<u8>, Error> {
        Ok(self.located().await?.1)
    }

    pub async fn parse<T: DeserializeOwned>(self) -> Result<T, Error> {
        Ok(serde_json::from_slice(&self.bytes().await?)?)
    }
}

async fn send(request: RequestBuilder) -> Result<(Url, Vec<u8>), Error> {
    let mut reply = request.send().await?;
    // Growing by doubling would hold a large room's state twice.
    let expected = reply.content_length().and_then(|length| usize::try_from(length).ok());
    let mut body = Vec::with_capacity(expected.unwrap_or(0).min(MAX_REPLY_BYTES));
    while let Some(chunk) = reply.chunk().await? {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            return Err(Error::Unavailable("the reply is larger than 512 MiB".to_owned()));
        }
        body.extend_from_slice(&chunk);
    }
    if reply.status().is_success() {
        return Ok((reply.url().clone(), body));
    }
    let retry_after = reply.headers().get("Retry-After").and_then(|value| value.to_str().ok());
    Err(Error::from_reply(reply.status().as_u16(), retry_after, &body))
}
