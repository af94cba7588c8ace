//! Room events as they arrive. Content stays raw JSON and is read one key at a time, so that one
//! malformed key hides nothing else.

use std::collections::BTreeMap;

use ruma::{OwnedEventId, OwnedUserId};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::values::time::Timestamp;

/// The event types that the bot reads or writes by name.
pub mod kind {
    pub const ACL: &str = "m.room.server_acl";
    pub const ALIAS: &str = "m.room.canonical_alias";
    pub const CREATE: &str = "m.room.create";
    pub const ENCRYPTED: &str = "m.room.encrypted";
    pub const ENCRYPTION: &str = "m.room.encryption";
    pub const JOIN_RULES: &str = "m.room.join_rules";
    pub const MEMBER: &str = "m.room.member";
    pub const MESSAGE: &str = "m.room.message";
    pub const NAME: &str = "m.room.name";
    pub const POLICY: &str = "m.room.policy";
    pub const POWER_LEVELS: &str = "m.room.power_levels";
    pub const REACTION: &str = "m.reaction";
    pub const REDACTION: &str = "m.room.redaction";
    pub const SHORTCODE: &str = "org.matrix.mjolnir.shortcode";
    pub const SPACE_CHILD: &str = "m.space.child";
    pub const STICKER: &str = "m.sticker";
    pub const TOMBSTONE: &str = "m.room.tombstone";
}

/// A JSON object whose values are parsed on demand and written back untouched.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Object(BTreeMap<String, Box<RawValue>>);

impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        self.to_json() == other.to_json()
    }
}

impl Eq for Object {}

impl Object {
    /// Empty unless `value` serialises to an object.
    pub fn from(value: &impl Serialize) -> Self {
        let text = serde_json::to_string(value).unwrap_or_default();
        serde_json::from_str(&text).unwrap_or_default()
    }

    /// `None` if the key is missing or holds another type.
    pub fn get<'a, T: Deserialize<'a>>(&'a self, key: &str) -> Option<T> {
        lenient(self.0.get(key).map(|raw| &**raw))
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.get(key)
    }

    pub fn object(&self, key: &str) -> Self {
        self.get(key).unwrap_or_default()
    }

    /// The items of an array that are of type `T`.
    pub fn items<'a, T: Deserialize<'a>>(&'a self, key: &str) -> Vec<T> {
        let raw: Vec<&RawValue> = self.get(key).unwrap_or_default();
        raw.into_iter().filter_map(|item| lenient(Some(item))).collect()
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn raw(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(|value| value.get())
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn set(&mut self, key: &str, value: &(impl Serialize + ?Sized)) {
        if let Ok(raw) = serde_json::value::to_raw_value(value) {
            self.0.insert(key.to_owned(), raw);
        }
    }

    /// Takes the key's value from `other`, or drops the key if `other` has none.
    pub fn copy(&mut self, key: &str, other: &Self) {
        match other.0.get(key) {
            Some(value) => self.0.insert(key.to_owned(), value.clone()),
            None => self.0.remove(key),
        };
    }

    pub fn remove(&mut self, key: &str) {
        self.0.remove(key);
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    pub id: OwnedEventId,
    pub sender: OwnedUserId,
    pub kind: String,
    pub state_key: Option<String>,
    /// The sender's claim, which may be anything.
    pub sent: Timestamp,
    pub content: Object,
    pub unsigned: Object,
    /// Set on redactions.
    pub redacts: Option<OwnedEventId>,
    /// Only sent when the federation format is asked for.
    pub prev_events: Vec<OwnedEventId>,
}

/// An event's keys, still in the text that they came in.
#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Envelope<'a> {
    event_id: Option<&'a RawValue>,
    sender: Option<&'a RawValue>,
    r#type: Option<&'a RawValue>,
    state_key: Option<&'a RawValue>,
    origin_server_ts: Option<&'a RawValue>,
    content: Option<&'a RawValue>,
    unsigned: Option<&'a RawValue>,
    redacts: Option<&'a RawValue>,
    prev_events: Option<&'a RawValue>,
}

/// `None` if the value is missing or of another type.
pub fn lenient<'a, T: Deserialize<'a>>(raw: Option<&'a RawValue>) -> Option<T> {
    serde_json::from_str(raw?.get()).ok()
}

impl Event {
    /// `None` for what lacks an ID, a sender or a type.
    pub fn parse(json: &str) -> Option<Self> {
        let outer: Envelope = serde_json::from_str(json).ok()?;
        let content: Object = lenient(outer.content).unwrap_or_default();
        // Room versions 1 and 2 pair each ID with its hashes.
        let parent = |raw| {
            let paired = || lenient::<(OwnedEventId, IgnoredAny)>(Some(raw)).map(|(id, _)| id);
            lenient(Some(raw)).or_else(paired)
        };
        let parents: Vec<&RawValue> = lenient(outer.prev_events).unwrap_or_default();
        Some(Self {
            id: lenient(outer.event_id)?,
            sender: lenient(outer.sender)?,
            kind: lenient(outer.r#type)?,
            state_key: lenient(outer.state_key),
            sent: lenient(outer.origin_server_ts).unwrap_or_default(),
            redacts: lenient(outer.redacts).or_else(|| content.get("redacts")),
            unsigned: lenient(outer.unsigned).unwrap_or_default(),
            content,
            prev_events: parents.into_iter().filter_map(parent).collect(),
        })
    }

    /// One that the bot knows of, though no homeserver has delivered it.
    pub fn assumed(id: OwnedEventId, sender: &ruma::UserId, kind: &str, content: Object) -> Self {
        let (sender, kind, sent) = (sender.to_owned(), kind.to_owned(), Timestamp::now());
        Self {
            id,
            sender,
            kind,
            state_key: None,
            sent,
            content,
            unsigned: Object::default(),
            redacts: None,
            prev_events: Vec::new(),
        }
    }

    pub fn is_redacted(&self) -> bool {
        self.unsigned.has("redacted_because")
    }

    /// Whether it is something that its sender says, as far as its type tells.
    pub fn is_speech(&self) -> bool {
        [kind::MESSAGE, kind::STICKER, kind::ENCRYPTED].contains(&self.kind.as_str())
    }

    /// Whether this is the room's one state event of that type.
    pub fn is_state(&self, kind: &str) -> bool {
        self.kind == kind && self.state_key.as_deref() == Some("")
    }

    /// The user that a membership event is about.
    pub fn member(&self) -> Option<OwnedUserId> {
        self.state_key.as_deref().filter(|_| self.kind == kind::MEMBER)?.try_into().ok()
    }

    pub fn membership(&self) -> Option<String> {
        self.content.text("membership").filter(|_| self.member().is_some())
    }

    pub fn previous_membership(&self) -> Option<String> {
        self.unsigned.object("prev_content").text("membership")
    }

    /// Whether the membership before this one was a join, or is not told.
    pub fn may_continue_a_join(&self) -> bool {
        self.previous_membership().map_or(self.unsigned.has("replaces_state"), |was| was == "join")
    }

    /// Known to be a real join, as opposed to a change of profile.
    pub fn is_join(&self) -> bool {
        self.membership().as_deref() == Some("join") && !self.may_continue_a_join()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hostile_key_hides_no_other() {
        let deep = format!("{}{}", "[".repeat(5000), "]".repeat(5000));
        let json = format!(
            r#"{{"event_id":"$e","sender":"@a:b.example","type":"m.room.member",
            "state_key":"@a:b.example","origin_server_ts":-1,"unsigned":7,
            "content":{{"membership":"join","displayname":"\ud800","x":{deep}}}}}"#
        );
        let event = Event::parse(&json).unwrap();
        assert!(event.is_join());
        assert_eq!(event.content.text("displayname"), None);
    }

    #[test]
    fn parents_are_read_in_both_formats() {
        for parents in [r#"["$p"]"#, r#"[["$p",{"sha256":"x"}]]"#] {
            let json = format!(
                r#"{{"event_id":"$e","sender":"@a:b.example","type":"t","prev_events":{parents}}}"#
            );
            assert_eq!(Event::parse(&json).unwrap().prev_events, ["$p"]);
        }
    }
}
