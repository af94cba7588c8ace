//! One rule, and its form as a policy event.

use std::fmt;
use std::sync::Arc;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::entity::{Entity, Kind, Malformed, sha256};
use crate::values::digest::Digest;
use crate::values::event::{Event, Object};
use crate::values::time::Timestamp;

/// Newest first.
const FAMILIES: [&str; 3] = ["m.policy.rule.", "m.room.rule.", "org.matrix.mjolnir.rule."];
const HASHES: &str = "org.matrix.msc4205.hashes";
const REDACT: &str = "svalinn.redact";
const MAX_REASON_CHARS: usize = 300;

/// A list's room ID, or `file:` and its path.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ListId(Arc<str>);

impl ListId {
    pub fn file(path: &str) -> Self {
        Self(format!("file:{path}").into())
    }

    /// Neither a room nor a file.
    pub fn preview() -> Self {
        Self("preview".into())
    }

    pub fn room(&self) -> Option<OwnedRoomId> {
        self.as_str().try_into().ok()
    }

    pub fn path(&self) -> Option<&str> {
        self.0.strip_prefix("file:")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl<R: AsRef<RoomId> + ?Sized> From<&R> for ListId {
    fn from(room: &R) -> Self {
        Self(room.as_ref().as_str().into())
    }
}

impl fmt::Display for ListId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    #[serde(skip)]
    pub list: ListId,
    pub entity: Entity,
    /// A ban whose entity and reason must never be shown, and whose events are redacted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub takedown: bool,
    /// Its author asks for redaction, whatever the reason.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub redact: bool,
    pub reason: Box<str>,
    pub author: Option<OwnedUserId>,
    pub written: Timestamp,
    /// Enough of the event's ID to notice its redaction.
    pub event: u64,
}

impl Rule {
    pub fn new(list: ListId, entity: Entity, reason: &str) -> Self {
        let reason = reason.trim().chars().take(MAX_REASON_CHARS).collect::<String>().into();
        Self {
            list,
            entity,
            takedown: false,
            redact: false,
            reason,
            author: None,
            written: Timestamp(0),
            event: 0,
        }
    }

    pub fn fingerprint(event: &ruma::EventId) -> u64 {
        Digest::of(event.as_str()).low_bits()
    }

    fn recommendation(&self) -> &'static str {
        if self.takedown { "org.matrix.msc4204.takedown" } else { "m.ban" }
    }

    /// Under the state key that Draupnir and Meowlnir would choose, so that they replace each
    /// other's rules instead of doubling them.
    pub fn slot(&self) -> Slot {
        let key = sha256(&format!("{}{}", self.entity.text(), self.recommendation()));
        Slot { kind: self.entity.kind(), key: key.into(), family: 0 }
    }

    pub fn content(&self) -> Object {
        let mut content = Object::default();
        content.set("recommendation", self.recommendation());
        content.set("reason", &self.reason);
        if self.redact {
            content.set(REDACT, &true);
        }
        if self.entity.is_hashed() {
            content.set(HASHES, &json!({ "sha256": self.entity.text() }));
        } else {
            content.set("entity", self.entity.text());
        }
        content
    }
}

/// Where a rule sits in a room's state. Slots that differ only in family sort newest first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    pub kind: Kind,
    pub key: Box<str>,
    pub family: u8,
}

impl Slot {
    pub fn parse(event_type: &str, state_key: &str) -> Option<Self> {
        (0u8..).zip(FAMILIES).find_map(|(family, prefix)| {
            let name = event_type.strip_prefix(prefix)?;
            let kind = Kind::ALL.into_iter().find(|kind| kind.name() == name)?;
            Some(Self { kind, key: state_key.into(), family })
        })
    }

    /// The type under which the bot writes a new rule.
    pub fn event_type_of(kind: Kind) -> String {
        Self { kind, key: Box::default(), family: 0 }.event_type()
    }

    pub fn event_type(&self) -> String {
        let family = FAMILIES.get(usize::from(self.family)).unwrap_or(&FAMILIES[0]);
        format!("{family}{}", self.kind.name())
    }
}

/// What a slot holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Rule(Arc<Rule>),
    /// A ban whose entity cannot be used. The text is empty for a takedown.
    Mistyped(Box<str>, Malformed),
    Unban(Arc<Rule>),
    /// An allow rule, or other advice that Svalinn does not follow.
    Other,
    /// Blanked or redacted.
    Nothing,
}

impl Entry {
    pub fn from_event(list: &ListId, event: &Event) -> Option<(Slot, Self)> {
        let slot = Slot::parse(&event.kind, event.state_key.as_deref()?)?;
        let mut entry = Self::from_content(list, slot.kind, &event.content);
        if let Self::Rule(rule) | Self::Unban(rule) = &mut entry {
            let rule = Arc::make_mut(rule);
            rule.author = Some(event.sender.clone());
            rule.written = event.sent;
            rule.event = Rule::fingerprint(&event.id);
        }
        Some((slot, entry))
    }

    pub fn from_content(list: &ListId, kind: Kind, content: &Object) -> Self {
        let (takedown, is_unban) = match content.text("recommendation").as_deref() {
            Some("m.ban" | "org.matrix.mjolnir.ban") => (false, false),
            Some("m.takedown" | "org.matrix.msc4204.takedown") => (true, false),
            Some("fi.mau.meowlnir.unban") => (false, true),
            Some(_) => return Self::Other,
            None => return Self::Nothing,
        };
        let hash = [HASHES, "hashes"].iter().find_map(|key| content.object(key).text("sha256"));
        let text = content.text("entity").unwrap_or_default();
        let entity = match hash {
            Some(hash) if text.trim().is_empty() => Entity::from_hash(kind, &hash),
            _ => Entity::parse(kind, &text),
        };
        match entity {
            Ok(entity) => {
                let reason = content.text("reason").unwrap_or_default();
                let redact = content.get(REDACT) == Some(true);
                let rule =
                    Arc::new(Rule { takedown, redact, ..Rule::new(list.clone(), entity, &reason) });
                if is_unban { Self::Unban(rule) } else { Self::Rule(rule) }
            }
            Err(why) if takedown => Self::Mistyped("".into(), why),
            Err(why) => Self::Mistyped(text.chars().take(80).collect::<String>().into(), why),
        }
    }

    pub fn moved_to(mut self, list: &ListId) -> Self {
        if let Self::Rule(rule) | Self::Unban(rule) = &mut self {
            Arc::make_mut(rule).list = list.clone();
        }
        self
    }

    pub fn rule(&self) -> Option<&Arc<Rule>> {
        match self {
            Self::Rule(rule) => Some(rule),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: serde_json::Value) -> Entry {
        Entry::from_content(&ListId::default(), Kind::Server, &Object::from(&content))
    }

    #[test]
    fn a_missing_or_odd_reason_is_no_obstacle() {
        for reason in [json!(null), json!(7), json!({})] {
            let entry =
                read(json!({"entity": "a.example", "recommendation": "m.ban", "reason": reason}));
            assert_eq!(entry.rule().unwrap().entity.to_string(), "a.example");
        }
    }

    #[test]
    fn only_bans_and_takedowns_count() {
        for advice in ["fi.mau.meowlnir.unban", "org.matrix.mjolnir.allow", "M.BAN", ""] {
            let entry = read(json!({"entity": "a.example", "recommendation": advice}));
            assert!(matches!(entry, Entry::Unban(_) | Entry::Other), "{advice}");
        }
        assert_eq!(read(json!({})), Entry::Nothing);
        let takedown = read(json!({"entity": "a.example", "recommendation": "m.takedown"}));
        assert!(takedown.rule().unwrap().takedown);
    }

    #[test]
    fn hashes_are_read_under_both_keys() {
        for key in [HASHES, "hashes"] {
            let entry =
                read(json!({"recommendation": "m.ban", key: {"sha256": sha256("a.example")}}));
            assert!(entry.rule().unwrap().entity.matches("a.example"));
        }
    }

    #[test]
    fn a_mistyped_takedown_keeps_no_text() {
        let entry = read(json!({"entity": "https://a.example", "recommendation": "m.takedown"}));
        assert_eq!(entry, Entry::Mistyped("".into(), Malformed::NotAServer));
    }
}
