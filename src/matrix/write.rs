//! Every kind of write, and the request that makes it.

use reqwest::Method;
use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId};
use serde_json::{Value, json};

use super::{Error, Session};
use crate::digest::Digest;
use crate::event::Object;
use crate::reference::RoomRef;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Kick,
    Ban,
    Unban,
}

impl Change {
    /// The membership that it leaves the user with.
    pub fn membership(self) -> &'static str {
        if self == Self::Ban { "ban" } else { "leave" }
    }
}

#[derive(Clone, Debug)]
pub enum Write {
    Member {
        room: OwnedRoomId,
        user: OwnedUserId,
        change: Change,
        reason: String,
    },
    State {
        room: OwnedRoomId,
        kind: String,
        key: String,
        content: Object,
    },
    /// The homeserver takes a repeated `txn` for the same message.
    Send {
        room: OwnedRoomId,
        kind: &'static str,
        content: Object,
        txn: String,
        encrypted: bool,
    },
    Redact {
        room: OwnedRoomId,
        event: OwnedEventId,
    },
    /// Returns what an `m.file` message needs to point at the upload.
    Upload {
        bytes: Vec<u8>,
        mime: &'static str,
        encrypted: bool,
    },
    Join(RoomRef),
    Leave(OwnedRoomId),
    CreateRoom(Value),
    AccountData {
        kind: String,
        content: Value,
    },
}

impl Write {
    pub fn state(room: &RoomId, kind: &str, key: &str, content: Object) -> Self {
        Self::State { room: room.to_owned(), kind: kind.to_owned(), key: key.to_owned(), content }
    }

    /// The room that this adds an event to. Such writes share the homeserver's message rate limit.
    pub(super) fn room(&self) -> Option<&RoomId> {
        match self {
            Self::Member { room, .. }
            | Self::State { room, .. }
            | Self::Send { room, .. }
            | Self::Redact { room, .. } => Some(room),
            _ => None,
        }
    }

    pub(super) async fn send(&self, session: &Session) -> Result<Object, Error> {
        let api = &session.api;
        let crypto = || session.crypto().ok_or(Error::NoKeys);
        let request = match self {
            Self::Member { room, user, change, reason } => {
                let mut body = json!({"user_id": user});
                if !reason.is_empty() {
                    body["reason"] = json!(reason);
                }
                let verb = ["kick", "ban", "unban"][*change as usize];
                api.client(Method::POST, &["rooms", room.as_str(), verb], &[]).json(&body)
            }
            Self::State { room, kind, key, content } => api
                .client(Method::PUT, &["rooms", room.as_str(), "state", kind, key], &[])
                .json(content),
            Self::Send { room, kind, content, txn, encrypted: true } => {
                return Ok(Object::from(
                    &json!({"event_id": crypto()?.send(room, kind, content, txn).await?}),
                ));
            }
            Self::Send { room, kind, content, txn, .. } => api
                .client(Method::PUT, &["rooms", room.as_str(), "send", kind, txn], &[])
                .json(content),
            Self::Redact { room, event } => {
                let txn = Digest::of(event.as_str()).to_string();
                api.client(
                    Method::PUT,
                    &["rooms", room.as_str(), "redact", event.as_str(), &txn],
                    &[],
                )
                .json(&json!({}))
            }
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
            Self::Join(room) => {
                let servers = room.via.iter().flat_map(|server| {
                    [("via", server.as_str()), ("server_name", server.as_str())]
                });
                let request = api.client(
                    Method::POST,
                    &["join", room.name.as_str()],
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
