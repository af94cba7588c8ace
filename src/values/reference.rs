//! Rooms, users and events as people and other bots write them: IDs, aliases and links. Pure.

use std::fmt;

use ruma::matrix_uri::MatrixId;
use ruma::{
    MatrixToUri, MatrixUri, OwnedEventId, OwnedRoomId, OwnedRoomOrAliasId, OwnedServerName,
    OwnedUserId, RoomId,
};

/// A room, with servers through which to join it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoomRef {
    pub name: OwnedRoomOrAliasId,
    pub via: Vec<OwnedServerName>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reference {
    Room(RoomRef),
    User(OwnedUserId),
    Event(RoomRef, OwnedEventId),
}

impl Reference {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        if let Ok(user) = text.try_into() {
            return Some(Self::User(user));
        }
        if let (Ok(name), 2..) = (text.try_into(), text.len()) {
            return Some(Self::Room(RoomRef { name, via: Vec::new() }));
        }
        // ruma indexes into each part of a link without checking that the part is there.
        if text.trim_start_matches("https://").contains("//") {
            return None;
        }
        let (id, via) = match MatrixToUri::parse(text) {
            Ok(link) => (link.id().clone(), link.via().to_vec()),
            Err(_) => {
                MatrixUri::parse(text).map(|uri| (uri.id().clone(), uri.via().to_vec())).ok()?
            }
        };
        match id {
            MatrixId::User(user) => Some(Self::User(user)),
            MatrixId::Room(room) => Some(Self::Room(RoomRef { name: room.into(), via })),
            MatrixId::RoomAlias(alias) => Some(Self::Room(RoomRef { name: alias.into(), via })),
            MatrixId::Event(name, event) => Some(Self::Event(RoomRef { name, via }, event)),
            _ => None,
        }
    }
}

impl RoomRef {
    /// Whether two references are written alike, or name a room alike.
    pub fn are_same(one: &str, other: &str) -> bool {
        one == other
            || Self::parse(one)
                .zip(Self::parse(other))
                .is_some_and(|(one, other)| one.name == other.name)
    }

    /// A link to an event counts as its room.
    pub fn parse(text: &str) -> Option<Self> {
        match Reference::parse(text)? {
            Reference::Room(room) | Reference::Event(room, _) => Some(room),
            Reference::User(_) => None,
        }
    }

    pub fn new(room: &RoomId, via: impl IntoIterator<Item = OwnedServerName>) -> Self {
        Self { name: room.to_owned().into(), via: via.into_iter().collect() }
    }

    /// `None` for an alias.
    pub fn id(&self) -> Option<OwnedRoomId> {
        self.name.as_str().try_into().ok()
    }

    pub fn link(&self) -> String {
        match self.id() {
            Some(room) => room.matrix_to_uri_via(self.via.clone()).to_string(),
            None => format!("https://matrix.to/#/{}", self.name),
        }
    }
}

impl fmt::Display for RoomRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

/// The server and the ID in an `mxc://` address.
pub fn media(address: &str) -> Option<(&ruma::ServerName, &str)> {
    // ruma panics on a longer server name.
    (address.len() <= 255).then(|| <&ruma::MxcUri>::from(address).parts().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_address_of_a_file_is_too_long_to_refuse() {
        assert!(
            (248..600).all(|length| media(&format!("mxc://{}/id", "a".repeat(length))).is_none())
        );
        assert_eq!(media("mxc://a.example/id").map(|(_, id)| id), Some("id"));
    }

    #[test]
    fn a_room_is_read_in_every_form() {
        for (text, name, via) in [
            ("!v12room", "!v12room", 0),
            (" #a:b.example ", "#a:b.example", 0),
            ("https://matrix.to/#/%23a%3Ab.example", "#a:b.example", 0),
            ("https://matrix.to/#/#a:b.example", "#a:b.example", 0),
            (
                "https://matrix.to/#/!r:b.example/$event?via=a.example&via=b.example",
                "!r:b.example",
                2,
            ),
            ("matrix:r/a:b.example", "#a:b.example", 0),
            ("matrix:roomid/v12room?via=a.example", "!v12room", 1),
        ] {
            let room = RoomRef::parse(text).unwrap();
            assert_eq!((room.name.as_str(), room.via.len()), (name, via), "{text}");
        }
    }

    #[test]
    fn broken_links_are_nothing() {
        for text in [
            "",
            "!",
            "a.example",
            "https://matrix.to/#/",
            "https://matrix.to/#///$e",
            "matrix:r//e/x",
            "matrix:",
        ] {
            assert_eq!(Reference::parse(text), None, "{text}");
        }
    }
}
