//! What a round of sync brought, in the bot's own terms.

use std::collections::BTreeMap;

use ruma::api::client::sync::sync_events::{DeviceLists, v3};
use ruma::events::AnyToDeviceEvent;
use ruma::serde::Raw;
use ruma::{OneTimeKeyAlgorithm, OwnedRoomId, OwnedUserId, UInt, UserId};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Error;
use crate::values::event::{Event, Object, kind, lenient};

#[derive(Debug, Default)]
pub struct Batch {
    pub next: String,
    pub rooms: Vec<RoomUpdate>,
    /// Each with whoever removed the bot, if that is told.
    pub left: Vec<(OwnedRoomId, Option<OwnedUserId>)>,
    pub invites: Vec<Invite>,
    /// The types of account data that changed.
    pub account_data: Vec<String>,
    pub(super) for_keys: ForKeys,
}

/// What encryption needs of a sync.
#[derive(Debug, Default)]
pub(super) struct ForKeys {
    to_device: Vec<Raw<AnyToDeviceEvent>>,
    devices: DeviceLists,
    one_time_keys: BTreeMap<OneTimeKeyAlgorithm, UInt>,
    fallback_keys: Option<Vec<OneTimeKeyAlgorithm>>,
}

impl ForKeys {
    pub fn has_changes(&self) -> bool {
        !self.to_device.is_empty() || !self.devices.is_empty()
    }

    /// Stands for how many unused keys the homeserver has.
    pub fn counts(&self) -> String {
        format!("{:?} {:?}", self.one_time_keys, self.fallback_keys)
    }

    pub fn fill(self, reply: &mut v3::Response) {
        (reply.to_device.events, reply.device_lists) = (self.to_device, self.devices);
        reply.device_one_time_keys_count = self.one_time_keys;
        reply.device_unused_fallback_key_types = self.fallback_keys;
    }
}

/// The reply's outline. Rooms and events stay raw, so that a malformed one hides no other.
#[derive(Deserialize)]
struct Reply<'a> {
    next_batch: String,
    #[serde(borrow)]
    rooms: Option<Rooms<'a>>,
    account_data: Option<&'a RawValue>,
    to_device: Option<&'a RawValue>,
    device_lists: Option<&'a RawValue>,
    device_one_time_keys_count: Option<&'a RawValue>,
    device_unused_fallback_key_types: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Rooms<'a> {
    #[serde(borrow)]
    join: Option<&'a RawValue>,
    leave: Option<&'a RawValue>,
    invite: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Joined<'a> {
    #[serde(borrow)]
    timeline: Option<Section<'a>>,
    state: Option<Section<'a>>,
}

#[derive(Default, Deserialize)]
struct Section<'a> {
    #[serde(borrow)]
    events: Option<Vec<&'a RawValue>>,
    limited: Option<&'a RawValue>,
    prev_batch: Option<&'a RawValue>,
}

impl Section<'_> {
    fn events(&self) -> Vec<Event> {
        self.events.iter().flatten().filter_map(|raw| Event::parse(raw.get())).collect()
    }
}

fn by_id(rooms: Option<&RawValue>) -> impl Iterator<Item = (OwnedRoomId, &RawValue)> {
    let rooms: BTreeMap<String, &RawValue> = lenient(rooms).unwrap_or_default();
    rooms.into_iter().filter_map(|(id, room)| Some((id.try_into().ok()?, room)))
}

impl Batch {
    pub(super) fn parse(json: &[u8], me: &UserId) -> Result<Self, Error> {
        let reply: Reply = serde_json::from_slice(json)?;
        let rooms = reply.rooms.unwrap_or_default();
        let object = |raw| lenient::<Object>(raw).unwrap_or_default();
        let joined = by_id(rooms.join).map(|(id, room)| {
            let room: Option<Joined> = lenient(Some(room));
            // What cannot be understood counts as left out, which has the room read afresh.
            let is_garbled = room.is_none();
            let Joined { timeline, state } = room.unwrap_or_default();
            let timeline = timeline.unwrap_or_default();
            let has_gap = is_garbled || lenient(timeline.limited) == Some(true);
            RoomUpdate {
                id,
                timeline: timeline.events(),
                gap: has_gap.then(|| {
                    lenient(timeline.prev_batch).unwrap_or_else(|| reply.next_batch.clone())
                }),
                state: state.unwrap_or_default().events(),
            }
        });
        let invites = by_id(rooms.invite).filter_map(|(id, room)| {
            Invite::find(id, object(Some(room)).object("invite_state").items("events"), me)
        });
        let remover = |room| {
            let events = lenient::<Joined>(Some(room))?.timeline?.events();
            let last = events.into_iter().rfind(|event| event.member().is_some_and(|it| it == me));
            last.map(|event| event.sender).filter(|by| by != me)
        };
        let account_data = object(reply.account_data).items::<Object>("events");
        let mut devices = DeviceLists::new();
        [devices.changed, devices.left] =
            ["changed", "left"].map(|key| object(reply.device_lists).items(key));
        let for_keys = ForKeys {
            to_device: object(reply.to_device).items("events"),
            devices,
            one_time_keys: lenient(reply.device_one_time_keys_count).unwrap_or_default(),
            fallback_keys: lenient(reply.device_unused_fallback_key_types),
        };
        Ok(Self {
            rooms: joined.collect(),
            left: by_id(rooms.leave).map(|(id, room)| (id, remover(room))).collect(),
            invites: invites.collect(),
            account_data: account_data.iter().filter_map(|event| event.text("type")).collect(),
            for_keys,
            next: reply.next_batch,
        })
    }
}

#[derive(Debug)]
pub struct RoomUpdate {
    pub id: OwnedRoomId,
    pub timeline: Vec<Event>,
    /// Where the gap ends, if events were left out before the timeline.
    pub gap: Option<String>,
    pub state: Vec<Event>,
}

#[derive(Clone, Debug)]
pub struct Invite {
    pub room: OwnedRoomId,
    pub from: OwnedUserId,
    pub direct: bool,
}

impl Invite {
    /// The inviting server writes all but the last of these events, so an earlier "invitation"
    /// could name anyone as its sender.
    fn find(room: OwnedRoomId, state: Vec<Object>, me: &UserId) -> Option<Self> {
        let mut invitations = state.iter().filter(|event| {
            event.text("type").as_deref() == Some(kind::MEMBER)
                && event.text("state_key").as_deref() == Some(me.as_str())
        });
        let event = invitations.next_back()?;
        let from: OwnedUserId = event.get("sender")?;
        let direct = event.object("content").get("is_direct") == Some(true);
        invitations.all(|other| other.get("sender") == Some(from.clone())).then_some(Self {
            room,
            from,
            direct,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::dev::testing::{BOT, MODERATOR, room_id, user};

    #[test]
    fn a_garbled_room_is_a_gap_and_hides_no_other() {
        let event = json!({"event_id": "$e", "sender": MODERATOR, "type": kind::MESSAGE});
        let reply = json!({"next_batch": "t", "to_device": 7, "rooms": {"leave": [], "invite": null, "join": {
            "!a": {"timeline": {"events": "oops"}},
            "!b": {"timeline": {"events": [7, event], "limited": "no", "prev_batch": "p"}},
            "no room": {},
        }}});
        let batch = Batch::parse(reply.to_string().as_bytes(), &user(BOT)).unwrap();
        let rooms: Vec<_> =
            batch.rooms.iter().map(|room| (room.timeline.len(), room.gap.as_deref())).collect();
        assert_eq!(rooms, [(0, Some("t")), (1, None)]);
    }

    /// Once this fails, the SDK can be left to read the reply.
    #[test]
    fn one_malformed_room_id_fails_rumas_whole_reply() {
        use ruma::api::IncomingResponse;
        let reply =
            json!({"next_batch": "t", "rooms": {"invite": {"no room": {}}, "join": {"!a": {}}}})
                .to_string();
        assert!(v3::Response::try_from_http_response(http::Response::new(&reply)).is_err());
        assert_eq!(Batch::parse(reply.as_bytes(), &user(BOT)).unwrap().rooms.len(), 1);
    }

    #[test]
    fn a_forged_invitation_from_a_moderator_is_not_believed() {
        let from = |sender| {
            Object::from(&json!({"type": kind::MEMBER, "state_key": BOT, "sender": sender}))
        };
        let find =
            |events| Invite::find(room_id("a"), events, &user(BOT)).map(|invite| invite.from);
        assert_eq!(find(vec![from(MODERATOR)]), Some(user(MODERATOR)));
        assert_eq!(find(vec![from(MODERATOR), from("@a:evil.example")]), None);
        assert_eq!(find(vec![from("@a:evil.example"), from(MODERATOR)]), None);
    }
}
