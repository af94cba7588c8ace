//! Every kind of write, and the request that makes it.

use reqwest::Method;
use ruma::{OwnedRoomId, OwnedUserId, RoomId};
use serde_json::{Value, json};

use super::{Error, Session};
use crate::plan::act::{Act, Deed};
use crate::plan::admin::Order;
use crate::policy::Slot;
use crate::values::digest::Digest;
use crate::values::event::{Object, kind};
use crate::values::reference::RoomRef;

/// The kinds of event that the bot sends as itself.
#[derive(Clone, Copy, Debug)]
pub enum Speech {
    Message,
    Reaction,
    /// No client shows it. It only makes other servers ask the room's policy server.
    Probe,
}

impl Speech {
    fn event_type(self) -> &'static str {
        [kind::MESSAGE, kind::REACTION, "svalinn.policy_check"][self as usize]
    }
}

/// No variant takes an event type, so nothing but an `Act` or an `Order` can harm a member.
#[derive(Clone, Debug)]
pub enum Write {
    Act(Act),
    /// With whether the homeserver has the specification's endpoint for it.
    Admin(Order, bool),
    Policy {
        room: OwnedRoomId,
        content: Object,
    },
    Acl {
        room: OwnedRoomId,
        content: Object,
    },
    Rule {
        room: OwnedRoomId,
        slot: Slot,
        content: Object,
    },
    /// The homeserver takes a repeated `txn` for the same message.
    Send {
        room: OwnedRoomId,
        kind: Speech,
        content: Object,
        txn: String,
        /// `None` to ask the homeserver.
        encrypted: Option<bool>,
    },

    /// Returns what an `m.file` message needs to point at the upload.
    Upload {
        bytes: Vec<u8>,
        mime: &'static str,
        encrypted: bool,
    },
    Invite(OwnedRoomId, OwnedUserId),
    Join(RoomRef),
    Knock(RoomRef),
    /// The bot's `displayname` or `avatar_url`.
    Profile(&'static str, String),
    Leave(OwnedRoomId),
    CreateRoom(Value),
    AccountData {
        kind: String,
        content: Value,
    },
}

impl Write {
    /// For the engine's one writer, which alone is given the session.
    pub async fn send(&self, session: &Session) -> Result<Object, Error> {
        let api = &session.api;
        let crypto = || session.crypto().ok_or(Error::NoKeys);
        let state = |room: &RoomId, kind: &str, key: &str, content: &Object| {
            api.client(Method::PUT, &["rooms", room.as_str(), "state", kind, key], &[])
                .json(content)
        };
        let request = match self {
            Self::Act(act) => match (act.room(), act.deed()) {
                (room, Deed::Member { user, change, reason, hides_all }) => {
                    let mut body = json!({"user_id": user});
                    if *hides_all {
                        body["org.matrix.msc4293.redact_events"] = json!(true);
                    }
                    if !reason.is_empty() {
                        body["reason"] = json!(reason);
                    }
                    let verb = ["kick", "ban", "unban"][*change as usize];
                    api.client(Method::POST, &["rooms", room.as_str(), verb], &[]).json(&body)
                }
                (room, Deed::Level { content, .. }) => state(room, kind::POWER_LEVELS, "", content),
                (room, Deed::JoinRule(content)) => state(room, kind::JOIN_RULES, "", content),
                (room, Deed::Redact { event, .. }) => {
                    let txn = Digest::of(event.as_str()).to_string();
                    let path = ["rooms", room.as_str(), "redact", event.as_str(), &txn];
                    api.client(Method::PUT, &path, &[]).json(&json!({}))
                }
            },
            Self::Admin(order, is_standard) => api.carry_out(order, *is_standard),
            Self::Policy { room, content } => state(room, kind::POLICY, "", content),
            Self::Acl { room, content } => state(room, kind::ACL, "", content),
            Self::Rule { room, slot, content } => {
                state(room, &slot.event_type(), &slot.key, content)
            }
            Self::Send { room, kind: speech, content, txn, encrypted } => {
                let is_encrypted = match encrypted {
                    Some(known) => *known,
                    None => api.state_content(room, kind::ENCRYPTION, "").await?.is_some(),
                };
                if is_encrypted {
                    let event = crypto()?.send(room, speech.event_type(), content, txn).await?;
                    return Ok(Object::from(&json!({"event_id": event})));
                }
                let path = ["rooms", room.as_str(), "send", speech.event_type(), txn];
                api.client(Method::PUT, &path, &[]).json(content)
            }
            Self::Invite(room, user) => api
                .client(Method::POST, &["rooms", room.as_str(), "invite"], &[])
                .json(&json!({"user_id": user})),
            Self::Upload { bytes, encrypted: true, .. } => {
                return Ok(Object::from(&json!({"file": crypto()?.upload(bytes).await?})));
            }
            Self::Upload { bytes, mime, .. } => {
                let request = api
                    .request(Method::POST, "_matrix/media/v3/upload", &[], &[])
                    .body(mime, bytes.clone());
                let reply: Object = request.timeout(6 * api.timeout).parse().await?;
                return Ok(Object::from(&json!({"url": reply.text("content_uri")})));
            }
            Self::Profile(key, value) => api
                .client(Method::PUT, &["profile", session.user.as_str(), key], &[])
                .json(&json!({*key: value}))
                .timeout(6 * api.timeout),
            Self::Join(room) | Self::Knock(room) => {
                let verb = if matches!(self, Self::Join(_)) { "join" } else { "knock" };
                let servers = room.via.iter().flat_map(|server| {
                    [("via", server.as_str()), ("server_name", server.as_str())]
                });
                let request = api.client(
                    Method::POST,
                    &[verb, room.name.as_str()],
                    &servers.collect::<Vec<_>>(),
                );
                request.json(&json!({})).timeout(6 * api.timeout)
            }
            Self::Leave(room) => {
                api.client(Method::POST, &["rooms", room.as_str(), "leave"], &[]).json(&json!({}))
            }
            Self::CreateRoom(options) => api
                .client(Method::POST, &["createRoom"], &[])
                .json(options)
                .timeout(3 * api.timeout),
            Self::AccountData { kind, content } => api
                .client(Method::PUT, &["user", session.user.as_str(), "account_data", kind], &[])
                .json(content),
        };
        request.parse().await
    }
}
