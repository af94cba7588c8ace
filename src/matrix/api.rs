//! One request to the homeserver, and the seam below which the simulator stands in for it.

use std::rc::Rc;
use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use futures_util::future::LocalBoxFuture;
use reqwest::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Error;

pub struct Call {
    pub method: Method,
    pub root: &'static str,
    /// Each part is escaped, as it may come from outside.
    pub path: Vec<String>,
    pub query: Vec<(String, String)>,
    /// With its content type.
    pub body: Option<(&'static str, Vec<u8>)>,
    pub timeout: Duration,
    /// The reply may be large.
    pub is_bulk: bool,
}

pub struct SyncCall {
    pub since: Option<String>,
    pub filter: serde_json::Value,
    pub wait: Duration,
    pub timeout: Duration,
}

/// Carries requests to a homeserver, and gives the bodies of its replies.
pub trait Link {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Vec<u8>, Error>>;
    fn sync(&self, call: SyncCall) -> LocalBoxFuture<'_, Result<Vec<u8>, Error>>;
}

#[derive(Clone)]
pub struct Api {
    pub(super) link: Rc<dyn Link>,
    pub timeout: Duration,
}

pub(super) struct Request(Rc<dyn Link>, pub(super) Call);

impl Api {
    pub fn new(link: Rc<dyn Link>, timeout: Duration) -> Self {
        Self { link, timeout }
    }

    pub(super) fn request(
        &self,
        method: Method,
        root: &'static str,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Request {
        let path = path.iter().map(|part| part.to_string()).collect();
        let query = query.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        let timeout = self.timeout;
        Request(
            self.link.clone(),
            Call { method, root, path, query, body: None, timeout, is_bulk: false },
        )
    }

    pub(super) fn client(&self, method: Method, path: &[&str], query: &[(&str, &str)]) -> Request {
        self.request(method, "_matrix/client/v3", path, query)
    }

    /// A `GET` whose reply may be large.
    pub(super) fn bulk(&self, path: &[&str], query: &[(&str, &str)]) -> Request {
        let Request(link, call) = self.client(Method::GET, path, query);
        Request(link, Call { is_bulk: true, ..call })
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
        Self(self.0, Call { timeout, ..self.1 })
    }

    pub fn body(self, content_type: &'static str, bytes: Vec<u8>) -> Self {
        Self(self.0, Call { body: Some((content_type, bytes)), ..self.1 })
    }

    pub fn json(self, body: &impl Serialize) -> Self {
        self.body("application/json", serde_json::to_vec(body).unwrap_or_default())
    }

    pub async fn bytes(self) -> Result<Vec<u8>, Error> {
        self.0.call(self.1).await
    }

    pub async fn parse<T: DeserializeOwned>(self) -> Result<T, Error> {
        Ok(serde_json::from_slice(&self.bytes().await?)?)
    }
}
