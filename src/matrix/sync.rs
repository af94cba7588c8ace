//! One round of sync. matrix-sdk sends it and keeps its token fresh, and `Batch` reads the reply.

use std::cell::Cell;
use std::time::Duration;

use ruma::api::client::sync::sync_events::v3::{Filter, Request};
use ruma::api::error::{FromHttpResponseError, IntoHttpError};
use ruma::api::{EndpointError, IncomingResponse, Metadata, OutgoingRequest};
use ruma::presence::PresenceState;
use serde_json::{Value, json};

use super::{Batch, Error, Session};

/// How long the homeserver may hold a sync open.
pub const POLL: Duration = Duration::from_secs(30);
/// The first sync of an account in many rooms is slow.
const FIRST_SYNC: Duration = Duration::from_secs(300);

/// The first sync of a run may be slow, or it may hang, and only time tells which.
pub(super) struct FirstSync {
    /// Synapse answers a repeated request from a cache. Another run must not get this one's
    /// answer, and a retry should, so its filter has this in it.
    mark: String,
    /// Doubles after each try that ran out of it.
    patience: Cell<Duration>,
}

impl Default for FirstSync {
    fn default() -> Self {
        Self { mark: format!("svalinn.run.{}", fastrand::u64(..)), patience: Cell::default() }
    }
}

/// Rooms are read whole elsewhere, so the first sync needs no state. Some servers send it anyway,
/// and then only lazy loading keeps their members out, which `full_state` would turn off.
fn filter(first: Option<&FirstSync>) -> Value {
    let nothing = json!({"not_types": ["*"]});
    let state = json!({"lazy_load_members": true, "not_types": Vec::from_iter(first.map(|_| "*"))});
    json!({
        "presence": nothing,
        "account_data": {"types": ["org.matrix.mjolnir.*"], "not_types": Vec::from_iter(first.map(|it| &it.mark))},
        "room": {
            "account_data": nothing,
            "ephemeral": nothing,
            "state": state,
            "timeline": {"limit": if first.is_some() { 5 } else { 100 }},
        },
    })
}

/// ruma's request with the reply left as it came. Its own reply type fails as a whole over one
/// malformed room, and would do so again for ever.
#[derive(Clone, Debug)]
struct Unparsed(Request);

struct Bytes(Vec<u8>);

type Refusal = <Request as OutgoingRequest>::EndpointError;

impl Metadata for Unparsed {
    const METHOD: http::Method = Request::METHOD;
    const RATE_LIMITED: bool = Request::RATE_LIMITED;
    type Authentication = <Request as Metadata>::Authentication;
    type PathBuilder = <Request as Metadata>::PathBuilder;
    const PATH_BUILDER: Self::PathBuilder = Request::PATH_BUILDER;
}

impl OutgoingRequest for Unparsed {
    type EndpointError = Refusal;
    type IncomingResponse = Bytes;

    fn try_into_http_request<T: Default + bytes::BufMut + AsRef<[u8]>>(
        self,
        base: &str,
        token: <Self::Authentication as ruma::api::auth_scheme::AuthScheme>::Input<'_>,
        versions: <Self::PathBuilder as ruma::api::path_builder::PathBuilder>::Input<'_>,
    ) -> Result<http::Request<T>, IntoHttpError> {
        self.0.try_into_http_request(base, token, versions)
    }
}

impl IncomingResponse for Bytes {
    type EndpointError = Refusal;

    fn try_from_http_response<T: AsRef<[u8]>>(
        reply: http::Response<T>,
    ) -> Result<Self, FromHttpResponseError<Refusal>> {
        match reply.status().is_success() {
            true => Ok(Self(reply.body().as_ref().to_vec())),
            false => Err(FromHttpResponseError::Server(Refusal::from_http_response(reply))),
        }
    }
}

impl Session {
    /// With no `wait` it is the first of a run, or of a new start after a rejected token.
    pub async fn sync(&self, since: Option<&str>, wait: Option<Duration>) -> Result<Batch, Error> {
        let first = wait.is_none().then_some(&self.first_sync);
        let mut request = Request::new();
        request.filter =
            Some(Filter::FilterDefinition(serde_json::from_str(&filter(first).to_string())?));
        request.since = since.map(str::to_owned);
        (request.timeout, request.set_presence) =
            (Some(wait.unwrap_or_default()), PresenceState::Offline);
        let patience = first.map_or(Duration::ZERO, |it| it.patience.get()).max(self.api.timeout);
        let (config, began) = (self.client.request_config(), tokio::time::Instant::now());
        let config = config.timeout(patience + wait.unwrap_or_default());
        let reply = self.client.send(Unparsed(request)).with_request_config(config).await;
        if let Some(first) = first.filter(|_| began.elapsed() >= patience) {
            first.patience.set(FIRST_SYNC.min(2 * patience));
        }
        let mut batch = Batch::parse(&reply?.0, &self.user)?;
        if let Some(crypto) = self.crypto() {
            crypto.take_in(&mut batch).await;
        }
        Ok(batch)
    }
}
