//! The other end of `synapse-http-antispam`. The module takes any error in JSON for a refusal, so
//! every other error is plain text.

use std::sync::Arc;

use hyper::StatusCode;
use ruma::{OwnedRoomId, OwnedUserId};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::http::{self, Reply, Request};
use crate::config::Secret;
use crate::engine::Outpost;
use crate::values::event::{Event, Object};
use crate::values::time::Timestamp;
use crate::verdict::{Judge, Refused, Witness};

const CALLBACKS: [&str; 4] =
    ["check_event_for_spam", "user_may_invite", "federated_user_may_invite", "user_may_join_room"];

pub struct Antispam {
    /// Hashes are compared, so the time that takes tells nothing of the secret.
    expected: [u8; 32],
    outpost: Arc<Outpost>,
}

impl Antispam {
    pub fn new(secret: &Secret, outpost: Arc<Outpost>) -> Self {
        Self { expected: Sha256::digest(format!("Bearer {}", secret.expose())).into(), outpost }
    }

    pub async fn answer(&self, callback: &str, request: Request) -> Reply {
        let now = Timestamp::now();
        if <[u8; 32]>::from(Sha256::digest(http::authorization(&request))) != self.expected {
            self.outpost.traffic().wrong_secret = Some(now);
            return http::text(
                StatusCode::UNAUTHORIZED,
                "The secret is not Svalinn's antispam_secret.",
            );
        }
        let body = match http::body(request).await.map(|it| serde_json::from_slice::<Object>(&it)) {
            Ok(Ok(body)) => body,
            Ok(Err(_)) => {
                return http::text(StatusCode::BAD_REQUEST, "The body is no JSON object.");
            }
            Err((status, why)) => return http::text(status, why),
        };
        if callback == "ping" {
            return http::ok(&json!({"id": body.text("id"), "status": "ok"}));
        }
        if !CALLBACKS.contains(&callback) {
            let fix = format!("Svalinn serves only these callbacks: {}.", CALLBACKS.join(", "));
            return http::text(StatusCode::NOT_FOUND, &fix);
        }
        if callback == "check_event_for_spam" {
            self.outpost.traffic().module_called = Some(now);
        }
        match self.outpost.verdict(|judge| consult(judge, callback, &body, now).unwrap_or(Ok(()))) {
            Ok(()) => http::ok(&json!({})),
            Err(refused) => http::error(StatusCode::FORBIDDEN, "M_FORBIDDEN", &refused.to_string()),
        }
    }
}

/// `None` for what cannot be read, which the homeserver is left to judge.
pub fn consult(
    judge: &mut Judge,
    callback: &str,
    body: &Object,
    now: Timestamp,
) -> Option<Result<(), Refused>> {
    let (room, user) = (|key| body.get::<OwnedRoomId>(key), |key| body.get::<OwnedUserId>(key));
    Some(match callback {
        "user_may_invite" => judge.invitation(&room("room_id")?, &user("inviter")?, now),
        "user_may_join_room" => judge.join(&room("room")?, &user("user")?),
        _ => {
            let room: OwnedRoomId = body.object("event").get("room_id")?;
            let event = Event::parse(body.raw("event")?)?;
            if callback == "federated_user_may_invite" {
                return Some(judge.invitation(&room, &event.sender, now));
            }
            // The homeserver has checked an incoming event's signature, but not how old it is.
            let witness =
                if judge.is_local(&event.sender) { Witness::Author } else { Witness::Relay };
            judge.event(&room, &event, witness, now)
        }
    })
}
