//! Everything that the bot asks the homeserver, apart from sync.

use std::cell::Cell;

use reqwest::Method;
use ruma::{EventId, OwnedRoomId, RoomId, UserId};
use serde_json::Value;
use serde_json::value::RawValue;

use super::api::with_retries;
use super::{Api, Error};
use crate::values::event::{Event, Object};
use crate::values::reference::RoomRef;

/// The events in a JSON array, parsed one at a time.
pub fn events_in(json: &[u8]) -> Result<impl Iterator<Item = Event>, serde_json::Error> {
    let raw: Vec<&RawValue> = serde_json::from_slice(json)?;
    Ok(raw.into_iter().filter_map(|event| Event::parse(event.get())))
}

/// A step through a room's history.
pub struct Page {
    pub events: Vec<Event>,
    /// Where to go on, unless this is the end. An empty page need not be.
    pub next: Option<String>,
}

fn or_none<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Refused { code, .. }) if code == "M_NOT_FOUND" => Ok(None),
        other => other.map(Some),
    }
}

impl Api {
    /// A room's whole state, for `events_in`. A large room takes its server a while, so each
    /// try waits twice as long as the last.
    pub async fn state(&self, room: &RoomId) -> Result<Vec<u8>, Error> {
        let patience = Cell::new(self.timeout);
        let request = || {
            let timeout = patience.replace(2 * patience.get());
            self.bulk(&["rooms", room.as_str(), "state"], &[]).timeout(timeout)
        };
        with_retries(|| async {
            let bytes = request().bytes().await?;
            // A cut-off reply is worth another try, and this check costs no parsing.
            match bytes.trim_ascii() {
                [b'[', .., b']'] => Ok(bytes),
                _ => Err(Error::Unavailable("the room's state arrived incomplete".to_owned())),
            }
        })
        .await
    }

    pub async fn state_content(
        &self,
        room: &RoomId,
        kind: &str,
        key: &str,
    ) -> Result<Option<Object>, Error> {
        or_none(self.get(&["rooms", room.as_str(), "state", kind, key], &[]).await)
    }

    pub async fn event(&self, room: &RoomId, event: &EventId) -> Result<Option<Event>, Error> {
        let raw: Option<Box<RawValue>> =
            or_none(self.get(&["rooms", room.as_str(), "event", event.as_str()], &[]).await)?;
        Ok(raw.and_then(|raw| Event::parse(raw.get())))
    }

    /// The latest edits of an event. Only those by its own sender are edits.
    pub async fn edits(&self, room: &RoomId, event: &EventId) -> Result<Vec<Event>, Error> {
        let path = ["rooms", room.as_str(), "relations", event.as_str(), "m.replace"];
        let ask =
            || self.request(Method::GET, "_matrix/client/v1", &path, &[("limit", "100")]).parse();
        let reply: Object = match with_retries(ask).await {
            Err(cause) if !cause.is_transient() => return Ok(Vec::new()),
            reply => reply?,
        };
        Ok(events_in(reply.raw("chunk").unwrap_or("[]").as_bytes())?.collect())
    }

    /// Pages backwards from `from`, or from the newest event.
    pub async fn history(
        &self,
        room: &RoomId,
        from: Option<&str>,
        filter: &Value,
    ) -> Result<Page, Error> {
        self.page(room, from, &[("dir", "b"), ("limit", "200"), ("filter", &filter.to_string())])
            .await
    }

    /// The one event that follows a token.
    pub async fn first_after(&self, room: &RoomId, from: &str, to: &str) -> Result<Page, Error> {
        self.page(room, Some(from), &[("dir", "f"), ("limit", "1"), ("to", to)]).await
    }

    /// Pages backwards. Not every server stops at `to`.
    pub async fn back_to(&self, room: &RoomId, from: &str, to: &str) -> Result<Page, Error> {
        self.page(room, Some(from), &[("dir", "b"), ("limit", "200"), ("to", to)]).await
    }

    async fn page(
        &self,
        room: &RoomId,
        from: Option<&str>,
        query: &[(&str, &str)],
    ) -> Result<Page, Error> {
        let mut query = query.to_vec();
        query.extend(from.map(|from| ("from", from)));
        let reply: Object = self.get(&["rooms", room.as_str(), "messages"], &query).await?;
        Ok(Page {
            events: events_in(reply.raw("chunk").unwrap_or_default().as_bytes())?.collect(),
            next: reply.text("end").filter(|end| Some(end.as_str()) != from),
        })
    }

    /// `{}` if it was never set.
    pub async fn account_data(&self, user: &UserId, kind: &str) -> Result<Value, Error> {
        let content = or_none(self.get(&["user", user.as_str(), "account_data", kind], &[]).await)?;
        Ok(content.unwrap_or_else(|| Value::Object(Default::default())))
    }

    /// The room's ID, and a reference by ID with servers to join it through.
    pub async fn resolve(&self, room: &RoomRef) -> Result<(OwnedRoomId, RoomRef), Error> {
        let mut via = room.via.clone();
        let id = match room.id() {
            Some(id) => id,
            None => {
                let reply: Object =
                    self.get(&["directory", "room", room.name.as_str()], &[]).await?;
                via.extend(reply.items("servers").into_iter().take(3));
                serde_json::from_str(reply.raw("room_id").unwrap_or_default())?
            }
        };
        via.extend(room.name.server_name().map(ToOwned::to_owned));
        via.sort();
        via.dedup();
        Ok((id.clone(), RoomRef::new(&id, via)))
    }

    pub async fn joined_rooms(&self) -> Result<Vec<OwnedRoomId>, Error> {
        let reply: Object = self.get(&["joined_rooms"], &[]).await?;
        // A reply without the list would read as the loss of every room.
        serde_json::from_str::<Vec<&RawValue>>(reply.raw("joined_rooms").unwrap_or_default())?;
        Ok(reply.items("joined_rooms"))
    }

    /// Whether there is such a user. A server may refuse to say.
    pub async fn has_profile(&self, user: &UserId) -> Result<bool, Error> {
        match self.get::<Object>(&["profile", user.as_str()], &[]).await {
            Err(cause) if cause.has_status(404) => Ok(false),
            other => other.map(|_| true),
        }
    }
}
