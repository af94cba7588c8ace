//! The link to a real homeserver: HTTP, with matrix-sdk for sync and for fresh tokens.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use matrix_sdk::Client;
use reqwest::{RequestBuilder, Url};
use ruma::api::client::sync::sync_events::v3::{Filter, Request};
use ruma::api::error::{FromHttpResponseError, IntoHttpError};
use ruma::api::{EndpointError, IncomingResponse, Metadata, OutgoingRequest};
use ruma::presence::PresenceState;

use super::Error;
use super::api::{Api, Call, Link, SyncCall};
use crate::config::Secret;

/// Several times the state of the largest rooms.
const MAX_REPLY_BYTES: usize = 512 << 20;

#[derive(Clone, Debug)]
pub(super) struct Http {
    pub client: reqwest::Client,
    /// For large replies. A connection keeps the buffer that its largest reply needed, so these
    /// stay away from the many that a sweep opens.
    pub bulk: reqwest::Client,
    pub base: Url,
    pub credentials: Credentials,
    pub timeout: Duration,
}

#[derive(Clone, Debug)]
pub(super) enum Credentials {
    None,
    Token(Secret),
    /// The SDK has the token, and refreshes it.
    Session(Client),
}

impl Http {
    pub fn with(&self, credentials: Credentials) -> Api {
        Api::new(Rc::new(Self { credentials, ..self.clone() }), self.timeout)
    }

    fn build(&self, call: Call) -> Result<RequestBuilder, Error> {
        if call.path.iter().any(|part| matches!(part.as_str(), "." | "..")) {
            let message = "a name made of dots cannot be put in a URL".to_owned();
            return Err(Error::Refused { status: 400, code: "M_INVALID_PARAM".into(), message });
        }
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(call.root.split('/')).extend(call.path);
        }
        if !call.query.is_empty() {
            url.query_pairs_mut().extend_pairs(call.query);
        }
        let client = if call.is_bulk { &self.bulk } else { &self.client };
        let request = client.request(call.method, url).timeout(call.timeout);
        Ok(match call.body {
            Some((kind, bytes)) => request.header("Content-Type", kind).body(bytes),
            None => request,
        })
    }

    /// The reply, and the address that it came from after any redirects.
    pub async fn located(&self, call: Call) -> Result<(Url, Vec<u8>), Error> {
        let request = self.build(call)?;
        let client = match &self.credentials {
            Credentials::None => return send(request).await,
            Credentials::Token(token) => return send(request.bearer_auth(token.expose())).await,
            Credentials::Session(client) => client,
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
}

impl Link for Http {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Vec<u8>, Error>> {
        Box::pin(async { Ok(self.located(call).await?.1) })
    }

    fn sync(&self, call: SyncCall) -> LocalBoxFuture<'_, Result<Vec<u8>, Error>> {
        Box::pin(async move {
            let Credentials::Session(client) = &self.credentials else {
                return Err(Error::Unauthorized { soft: false });
            };
            let mut request = Request::new();
            request.filter =
                Some(Filter::FilterDefinition(serde_json::from_str(&call.filter.to_string())?));
            (request.since, request.timeout) = (call.since, Some(call.wait));
            request.set_presence = PresenceState::Offline;
            let config = client.request_config().timeout(call.timeout);
            Ok(client.send(Unparsed(request)).with_request_config(config).await?.0)
        })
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
