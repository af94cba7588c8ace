//! The policy server's routes. A request is verified, and its event's hash, before anything else.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue};
use ruma::{OwnedServerName, ServerName};
use ruma_federation_api::authentication::XMatrix;
use ruma_signatures::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use super::http::{self, Reply, Request};
use super::notary::{Need, NoKey, Notary};
use crate::engine::Outpost;
use crate::values::time::Timestamp;
use crate::verdict::pdu::{Flaw, Intact, Pdu, is_signed};
use crate::verdict::{Refused, Witness};

#[derive(Debug, thiserror::Error)]
enum Unsigned {
    #[error("The policy server is starting.")]
    Starting,
    #[error("The policy server is looking up too many keys.")]
    Busy,
    #[error("{1}")]
    Body(StatusCode, &'static str),
    #[error("{0}")]
    Unauthorized(&'static str),
    #[error("This is not that room's policy server.")]
    UnknownRoom,
    #[error("The event is not signed by its sender's server.")]
    Forged,
    #[error(transparent)]
    Flaw(#[from] Flaw),
    #[error(transparent)]
    Refused(#[from] Refused),
}

impl From<Unsigned> for Reply {
    fn from(why: Unsigned) -> Self {
        let (status, code) = match why {
            Unsigned::Starting => (StatusCode::SERVICE_UNAVAILABLE, "M_UNKNOWN"),
            Unsigned::Busy => (StatusCode::TOO_MANY_REQUESTS, "M_LIMIT_EXCEEDED"),
            Unsigned::Body(status @ StatusCode::PAYLOAD_TOO_LARGE, _) => (status, "M_TOO_LARGE"),
            Unsigned::Body(status, _) => (status, "M_UNKNOWN"),
            Unsigned::Unauthorized(_) => (StatusCode::UNAUTHORIZED, "M_UNAUTHORIZED"),
            Unsigned::UnknownRoom => (StatusCode::NOT_FOUND, "M_NOT_FOUND"),
            Unsigned::Forged => (StatusCode::FORBIDDEN, "M_FORBIDDEN"),
            Unsigned::Flaw(_) => (StatusCode::BAD_REQUEST, "M_BAD_JSON"),
            Unsigned::Refused(_) => (StatusCode::BAD_REQUEST, "M_FORBIDDEN"),
        };
        http::error(status, code, &why.to_string())
    }
}

pub struct PolicyServer {
    pub signer: Ed25519KeyPair,
    pub notary: Notary,
    pub outpost: Arc<Outpost>,
}

impl PolicyServer {
    pub fn describe(&self) -> Reply {
        let mut reply = http::ok(&json!({"public_keys": {"ed25519": self.outpost.key.get()}}));
        reply.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        reply
    }

    pub async fn sign(&self, request: Request) -> Reply {
        self.try_sign(request).await.map_or_else(Reply::from, |signed| http::ok(&signed))
    }

    async fn try_sign(&self, request: Request) -> Result<Value, Unsigned> {
        let (via, _) = self.outpost.home.get().ok_or(Unsigned::Starting)?;
        let (origin, pdu) = self.verify(request, via).await?;
        let room = pdu.room()?;
        let version = self.outpost.judge(|judge| judge.versions.get(&room).cloned());
        let intact = pdu.open(&version.ok_or(Unsigned::Starting)?.ok_or(Unsigned::UnknownRoom)?)?;
        let event = &intact.event;
        let witness = match self.outpost.judge(|judge| judge.always_allows(&room, event)) {
            _ if origin == event.sender.server_name() => Witness::Author,
            Some(true) => Witness::Hearsay,
            _ => self.prove(&intact).await?,
        };
        let now = Timestamp::now();
        let verdict = self.outpost.verdict(|judge| judge.event(&room, event, witness, now));
        if origin != *via {
            let traffic = &mut *self.outpost.traffic();
            traffic.asked.insert(room, now);
            traffic.last_asked = Some(now);
            self.outpost.asked.notify_waiters();
        }
        verdict?;
        // Some servers put the answer in place of all that this server had signed.
        let mut signatures = intact.signatures_of(via);
        let signature = self.signer.sign(intact.signed.as_bytes());
        signatures.insert(signature.id(), signature.base64().into());
        Ok(json!({via.as_str(): signatures}))
    }

    /// The server that asks, and what it asks about.
    async fn verify(
        &self,
        request: Request,
        via: &ServerName,
    ) -> Result<(OwnedServerName, Pdu), Unsigned> {
        let header = XMatrix::parse(http::authorization(&request))
            .map_err(|_| Unsigned::Unauthorized("The request has no X-Matrix signature."))?;
        if header.destination.as_ref().is_some_and(|destination| destination != via) {
            return Err(Unsigned::Unauthorized("The request is for another server."));
        }
        let uri = request.uri().path_and_query().map(ToString::to_string).unwrap_or_default();
        let body =
            http::body(request).await.map_err(|(status, why)| Unsigned::Body(status, why))?;
        let key = self
            .notary
            .key(&header.origin, header.key.as_str(), Timestamp::now(), Need::Request)
            .await;
        let key = key.map_err(|why| match why {
            NoKey::Busy => Unsigned::Busy,
            NoKey::Unknown => {
                Unsigned::Unauthorized("The policy server cannot get your server's key.")
            }
        })?;
        let pdu = Pdu::parse(&body)?;
        match is_signed(&key.bytes, header.sig.as_bytes(), &pdu.request(&header.origin, via, &uri))
        {
            true => Ok((header.origin, pdu)),
            false => Err(Unsigned::Unauthorized("The request's signature is wrong.")),
        }
    }

    /// An event whose key is gone must still be readable, so that alone is no forgery.
    async fn prove(&self, intact: &Intact) -> Result<Witness, Unsigned> {
        let (event, mut best) = (&intact.event, Err(Unsigned::Forged));
        for (id, signature) in intact.senders_signatures() {
            match self.notary.key(event.sender.server_name(), &id, event.sent, Need::Event).await {
                Ok(key) if is_signed(&key.bytes, &signature, &intact.signed) => {
                    return Ok(Witness::Relay);
                }
                Ok(_) => return Err(Unsigned::Forged),
                Err(_) => best = Ok(Witness::Hearsay),
            }
        }
        best
    }
}
