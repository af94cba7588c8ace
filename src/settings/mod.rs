//! What moderators set from chat. It lives in the bot's account data. Pure.

pub mod mjolnir;
pub mod shards;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::policy::{Entity, Kind, ListId, Slot};
use crate::values::digest::Digest;
use crate::values::time::Timestamp;

/// Every section is a map, so that `shards` can spread it over several events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub rooms: BTreeMap<OwnedRoomId, RoomSettings>,
    pub lists: BTreeMap<ListId, ListSettings>,
    pub exemptions: BTreeMap<Entity, Note>,
    pub decisions: BTreeMap<Subject, Decision>,
    /// Keyed by `Expiry::key`.
    pub expiries: BTreeMap<String, Expiry>,
    /// Keyed by protection, and then by room ID or `all`.
    pub protections: BTreeMap<String, BTreeMap<String, BTreeMap<String, Value>>>,
    /// Has the management room while that may hold strangers.
    pub vetting: BTreeMap<OwnedRoomId, Vetting>,
    /// When each temporary mute ends.
    pub mutes: BTreeMap<OwnedUserId, BTreeMap<OwnedRoomId, Timestamp>>,
    /// The lists whose door the bot has knocked on.
    pub knocks: BTreeMap<OwnedRoomId, Knock>,
    pub preferences: Preferences,
    /// One-time steps that are done, such as an import.
    pub done: BTreeMap<String, Timestamp>,
    /// Sections of later releases, kept as they are.
    #[serde(flatten)]
    unknown: BTreeMap<String, BTreeMap<String, Value>>,
}

impl Settings {
    pub fn room(&self, room: &RoomId) -> &RoomSettings {
        static DEFAULT: LazyLock<RoomSettings> = LazyLock::new(RoomSettings::default);
        self.rooms.get(room).unwrap_or(&DEFAULT)
    }

    pub fn room_mut(&mut self, room: &RoomId) -> &mut RoomSettings {
        self.rooms.entry(room.to_owned()).or_default()
    }

    pub fn list(&self, list: &ListId) -> &ListSettings {
        static DEFAULT: LazyLock<ListSettings> = LazyLock::new(ListSettings::default);
        self.lists.get(list).unwrap_or(&DEFAULT)
    }

    pub fn list_mut(&mut self, list: &ListId) -> &mut ListSettings {
        self.lists.entry(list.clone()).or_default()
    }

    /// Whether the planner could decide anything otherwise under the other settings.
    pub fn plans_differently_from(&self, other: &Self) -> bool {
        let enforcement = |settings: &Self, room: &RoomId| {
            let room = settings.room(room);
            (room.acl, room.kicks, room.summary)
        };
        let mut rooms = self.rooms.keys().chain(other.rooms.keys());
        let scope = |settings: &Self, list: &ListId| ListSettings {
            shortcode: None,
            pinned: false,
            ..settings.list(list).clone()
        };
        let mut lists = self.lists.keys().chain(other.lists.keys());
        (&self.exemptions, &self.decisions) != (&other.exemptions, &other.decisions)
            || lists.any(|list| scope(self, list) != scope(other, list))
            || rooms.any(|room| enforcement(self, room) != enforcement(other, room))
    }

    /// `Some(true)` if approved, `Some(false)` if rejected.
    pub fn decided(&self, subject: &Subject) -> Option<bool> {
        self.decisions.get(subject).map(|decision| decision.approved)
    }

    pub fn decide(&mut self, subject: Subject, approved: bool, by: OwnedUserId, at: Timestamp) {
        self.decisions.insert(subject, Decision { approved, by, at });
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RoomSettings {
    pub acl: bool,
    pub kicks: bool,
    #[serde(skip_serializing_if = "SummaryStyle::is_brief")]
    pub summary: SummaryStyle,
    /// This is a space whose rooms are protected too.
    pub with_children: bool,
    /// A moderator removed this room, so no space or upgrade brings it back.
    pub excluded: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gate: Option<Gate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lockdown: Option<Lockdown>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_server: Option<PolicyServer>,
}

impl Default for RoomSettings {
    fn default() -> Self {
        Self {
            acl: true,
            kicks: true,
            summary: SummaryStyle::Brief,
            with_children: false,
            excluded: false,
            gate: None,
            lockdown: None,
            policy_server: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SummaryStyle {
    Brief,
    Details,
    Counts,
    Daily,
    Off,
}

impl SummaryStyle {
    fn is_brief(&self) -> bool {
        *self == Self::Brief
    }
}

/// A moderator has made the bot a room's policy server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyServer {
    /// No other server was there to ask it, so the first one to join sets off the check.
    Unproven,
    On,
}

/// What holds for the whole community.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Preferences {
    /// Who is pinged. `None` for every moderator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notify: Option<BTreeSet<OwnedUserId>>,
    /// `None` to ask each time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hand_bans: Option<HandBans>,
}

/// What becomes of a ban that a person places in one room.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandBans {
    Off,
    List(ListId),
}

/// A `watch` that goes on once the bot is let in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Knock {
    pub by: OwnedUserId,
    pub message: ruma::OwnedEventId,
    pub command: Vec<String>,
}

/// Deals with members of a restricted room who are in none of its allowed rooms.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gate {
    pub kick: bool,
    pub since: Timestamp,
    /// The allowed rooms as last accepted, to notice a change.
    pub allowed: BTreeSet<OwnedRoomId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lockdown {
    /// The join rule's content from before.
    pub before: Value,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ListSettings {
    /// `None` for every protected room.
    pub rooms: Option<BTreeSet<OwnedRoomId>>,
    /// `None` for every kind of rule.
    pub only: Option<Kind>,
    pub report_only: bool,
    /// What commands call the list, in place of its own shortcode.
    pub shortcode: Option<String>,
    /// The list's own shortcode has been taken over or passed over, and no longer counts.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub pinned: bool,
    /// It counts as the community's own, and so has no budget.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub trusted: bool,
}

/// Who is a moderator, without the power level, in a management room that has been open.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Vetting {
    /// Those whom a moderator has invited since it was closed.
    pub invited: BTreeSet<OwnedUserId>,
}

impl ListSettings {
    pub fn reaches(&self, kind: Kind, room: &RoomId) -> bool {
        self.only.is_none_or(|only| only == kind)
            && self.rooms.as_ref().is_none_or(|rooms| rooms.contains(room))
    }

    pub fn enforces(&self, kind: Kind, room: &RoomId) -> bool {
        !self.report_only && self.reaches(kind, room)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Note {
    pub reason: String,
    pub by: OwnedUserId,
    pub at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub approved: bool,
    pub by: OwnedUserId,
    pub at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expiry {
    pub list: ListId,
    pub entity: Entity,
    /// Where the rule is, so that it can be ended in a list that is no longer watched.
    pub slot: Slot,
    pub at: Timestamp,
}

impl Expiry {
    pub fn key(list: &ListId, entity: &Entity) -> String {
        Digest::of_parts([list.as_str(), &String::from(entity.clone())]).to_string()
    }
}

/// Something that moderators can approve or reject.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Subject {
    Rule(Entity),
    /// Clearing out a room's members whom an earlier ACL stranded.
    Stranded(OwnedRoomId),
    /// Lifting the rules that a list lost all at once.
    Loss(ListId),
    /// Following a list to this room, its successor.
    Successor(OwnedRoomId),
    /// Removing those whom a change of a gated room's allowed rooms shut out.
    Gate(OwnedRoomId),
    /// What a foreign list would do beyond its budget.
    Budget(ListId),
}

impl Subject {
    /// What moderators type after `approve`. It reveals nothing of a takedown.
    pub fn code(&self) -> String {
        Digest::of(String::from(self.clone())).to_string()[..8].to_owned()
    }
}

impl From<Subject> for String {
    fn from(subject: Subject) -> Self {
        match subject {
            Subject::Rule(entity) => format!("rule {}", Self::from(entity)),
            Subject::Stranded(room) => format!("stranded {room}"),
            Subject::Loss(list) => format!("loss {list}"),
            Subject::Successor(room) => format!("successor {room}"),
            Subject::Gate(room) => format!("gate {room}"),
            Subject::Budget(list) => format!("budget {list}"),
        }
    }
}

impl TryFrom<String> for Subject {
    type Error = String;

    fn try_from(stored: String) -> Result<Self, String> {
        fn read<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, String> {
            serde_json::from_value(text.into()).map_err(|error| error.to_string())
        }
        match stored.split_once(' ') {
            Some(("rule", rest)) => read(rest).map(Self::Rule),
            Some(("stranded", rest)) => read(rest).map(Self::Stranded),
            Some(("loss", rest)) => read(rest).map(Self::Loss),
            Some(("successor", rest)) => read(rest).map(Self::Successor),
            Some(("gate", rest)) => read(rest).map(Self::Gate),
            Some(("budget", rest)) => read(rest).map(Self::Budget),
            _ => Err(format!("{stored:?} is nothing to decide on")),
        }
    }
}
