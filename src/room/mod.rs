//! What the bot knows of a room's state. Pure.

mod join_rule;
mod members;
mod names;
mod power;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use join_rule::JoinRule;
pub use members::{BannedBy, FirstJoin, Member, Members, Membership};
pub use names::Names;
pub use power::{Ability, CREATOR, Obstacle, Power, Shortfall};
use ruma::{OwnedEventId, OwnedRoomAliasId, OwnedRoomId, OwnedServerName, OwnedUserId, UserId};

use crate::acl::{Acl, Pool};
use crate::values::event::{Event, Object, kind};
use crate::values::map::HashMap;
use crate::values::time::Timestamp;

/// Starts the reason of every ban placed for a rule. The room's own state thus says which bans the
/// bot may lift, even after the data folder is lost. Released bans carry it: never change it.
pub const RULE_BAN_MARK: &str = "On a ban list";
/// The same for a member of a denied server who kept coming back.
pub const RETURN_BAN_MARK: &str = "Kept rejoining from a server that this room does not admit";

/// Other bots' settings, which they keep in the management room's state.
pub const MJOLNIR_SETTING: &str = "org.matrix.mjolnir.setting";
pub const MEOWLNIR_LISTS: &str = "fi.mau.meowlnir.watched_lists";
pub const MEOWLNIR_ROOMS: &str = "fi.mau.meowlnir.protected_rooms";

const MAX_OTHER_BOTS_EVENTS: usize = 200;
const MAX_CHILDREN: usize = 10_000;

#[derive(Clone, Debug)]
pub struct AclEvent {
    pub acl: Arc<Acl>,
    pub id: OwnedEventId,
    pub sender: OwnedUserId,
    pub sent: Timestamp,
    pub redacted: bool,
}

impl AclEvent {
    pub fn read(event: &Event, pool: &mut Pool) -> Self {
        Self {
            acl: pool.parse(&event.content),
            id: event.id.clone(),
            sender: event.sender.clone(),
            sent: event.sent,
            redacted: event.is_redacted() || event.content.is_empty(),
        }
    }
}

/// What is kept of a room for when the bot is no longer in it.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Label {
    pub name: Option<String>,
    pub removed_by: Option<OwnedUserId>,
}

#[derive(Clone, Debug)]
pub struct Room {
    pub id: OwnedRoomId,
    pub name: Option<String>,
    pub alias: Option<OwnedRoomAliasId>,
    pub shortcode: Option<String>,
    /// What the bot is called here.
    pub own_name: Option<String>,
    pub is_space: bool,
    pub encrypted: bool,
    pub acl: Option<AclEvent>,
    pub power: Power,
    pub join_rule: JoinRule,
    /// The content of `m.room.policy`, and who sent it.
    pub policy_server: Option<(Object, OwnedUserId)>,
    /// When the join rule replaced one that let people in uninvited, if that is known.
    pub closed: Option<Timestamp>,
    pub members: Members,
    pub names: Names,
    /// Who sent each pending invitation, and each ban that is not the bot's.
    pub placed_by: HashMap<OwnedUserId, OwnedUserId>,
    /// A space's rooms, each with servers to join it through.
    pub children: BTreeMap<OwnedRoomId, Vec<OwnedServerName>>,
    pub predecessor: Option<OwnedRoomId>,
    /// The room that replaces this one, and who said so.
    pub successor: Option<(OwnedRoomId, OwnedUserId)>,
    /// By event type and state key. Only the management room keeps them.
    pub other_bots: BTreeMap<(String, String), Object>,
    is_management: bool,
    /// The events behind the fields above, members and children aside, by type.
    sources: HashMap<String, OwnedEventId>,
}

impl Room {
    pub fn new(id: OwnedRoomId) -> Self {
        Self {
            id,
            name: None,
            alias: None,
            shortcode: None,
            own_name: None,
            is_space: false,
            encrypted: false,
            acl: None,
            power: Power::default(),
            join_rule: JoinRule::default(),
            policy_server: None,
            members: Members::default(),
            names: Names::default(),
            placed_by: HashMap::default(),
            children: BTreeMap::new(),
            predecessor: None,
            successor: None,
            other_bots: BTreeMap::new(),
            is_management: false,
            closed: None,
            sources: HashMap::default(),
        }
    }

    pub fn management(id: OwnedRoomId) -> Self {
        Self { is_management: true, ..Self::new(id) }
    }

    /// Takes in a state event. `seen` is the bot's own clock for an event that arrives live.
    pub fn apply(&mut self, event: &Event, me: &UserId, seen: Option<Timestamp>, pool: &mut Pool) {
        let Some(key) = event.state_key.as_deref() else { return };
        let content = &event.content;
        let short = |key: &str| {
            let text = content.text(key).filter(|text| !text.trim().is_empty())?;
            Some(text.trim().chars().take(60).collect())
        };
        match (event.kind.as_str(), key) {
            (kind::MEMBER, _) => {
                if key == me {
                    self.own_name = short("displayname");
                }
                return self.apply_member(event, me, seen, pool);
            }
            (kind::SPACE_CHILD, _) => {
                let Ok(child) = OwnedRoomId::try_from(key) else { return };
                match content.items("via") {
                    via if via.is_empty() => self.children.remove(&child),
                    _ if self.children.len() >= MAX_CHILDREN => None,
                    via => self.children.insert(child, via.into_iter().take(5).collect()),
                };
                return;
            }
            (MJOLNIR_SETTING | MEOWLNIR_LISTS | MEOWLNIR_ROOMS, _) => {
                let place = (event.kind.clone(), key.to_owned());
                let has_room = self.other_bots.len() < MAX_OTHER_BOTS_EVENTS;
                if self.is_management && (has_room || self.other_bots.contains_key(&place)) {
                    self.other_bots.insert(place, content.clone());
                }
                return;
            }
            (kind::ACL, "") => self.acl = Some(AclEvent::read(event, pool)),
            (kind::ALIAS, "") => self.alias = content.get("alias"),
            (kind::CREATE, "") => {
                self.is_space = content.text("type").as_deref() == Some("m.space");
                self.predecessor = content.object("predecessor").get("room_id");
                self.power.set_create(&self.id, event);
            }
            (kind::ENCRYPTION, "") => self.encrypted = true,
            (kind::JOIN_RULES, "") => {
                let before = event.unsigned.get("prev_content").map(JoinRule);
                self.closed = before.filter(|rule| !rule.needs_invitation()).map(|_| event.sent);
                self.join_rule = JoinRule(content.clone());
            }
            (kind::NAME, "") => self.name = short("name"),
            (kind::POLICY, "") => {
                self.policy_server = Some((content.clone(), event.sender.clone()))
            }
            (kind::POWER_LEVELS, "") => self.power.set_levels(content),
            (kind::SHORTCODE, "") => self.shortcode = short("shortcode"),
            (kind::TOMBSTONE, "") => {
                self.successor =
                    content.get("replacement_room").map(|id| (id, event.sender.clone()));
            }
            _ => return,
        }
        self.sources.insert(event.kind.clone(), event.id.clone());
    }

    fn apply_member(
        &mut self,
        event: &Event,
        me: &UserId,
        seen: Option<Timestamp>,
        pool: &mut Pool,
    ) {
        let Some(user) = event.member() else { return };
        let (before, at) = (event.previous_membership(), seen.unwrap_or(event.sent));
        // Synapse leaves out what an event replaced once its cache is cold.
        let is_continued = event.may_continue_a_join();
        let has_past =
            is_continued || (seen.is_none() && matches!(before.as_deref(), Some("leave" | "ban")));
        let untold = if has_past { FirstJoin::UNKNOWN } else { FirstJoin::NEVER };
        let first_join = self.members.carried(&user, at).unwrap_or(untold);
        let stated = event.content.text("membership");
        self.names.note(event, stated.as_deref() == Some("join"));
        match matches!(stated.as_deref(), Some("invite" | "ban")) && event.sender != me {
            true => self.placed_by.insert(user.clone(), event.sender.clone()),
            false => self.placed_by.remove(&user),
        };
        let membership = match stated.as_deref() {
            Some("join") => Membership::Joined,
            Some("invite") => Membership::Invited,
            Some("knock") => Membership::Knocking,
            Some("ban") if event.sender != me => Membership::Banned(BannedBy::Person),
            Some("ban") => {
                let reason = event.content.text("reason").unwrap_or_default();
                Membership::Banned(match reason.as_str() {
                    RETURN_BAN_MARK => BannedBy::Returning,
                    _ if reason.starts_with(RULE_BAN_MARK) => BannedBy::Rule,
                    _ => BannedBy::Bot,
                })
            }
            _ => {
                // An unban does not lengthen the stay that the ban ended.
                let ended = self.members.tenure(&user).and_then(|tenure| tenure.ended);
                self.members.set(user.clone(), None, pool);
                return self.members.note_left(user, first_join, ended.unwrap_or(at));
            }
        };
        let known = self.members.get(&user).map(|member| member.membership);
        if known == Some(membership) {
            return;
        }
        let is_join = membership == Membership::Joined;
        // A change of profile says nothing of when its sender joined, or how.
        let unknown = is_join && is_continued && seen.is_none();
        let member = Member {
            membership,
            since: if unknown { Timestamp(0) } else { at },
            first_join: if is_join { first_join.min(FirstJoin::at(at)) } else { first_join },
            was_invited: (is_join && is_continued)
                || before.as_deref() == Some("invite")
                || known == Some(Membership::Invited),
        };
        self.members.set(user, Some(member), pool);
    }

    pub fn title(&self) -> Option<&str> {
        self.name.as_deref().or(self.alias.as_ref().map(|alias| alias.as_str()))
    }

    /// The event that holds the room's state of this type.
    pub fn source(&self, kind: &str) -> Option<&OwnedEventId> {
        self.sources.get(kind)
    }

    pub fn rests_on(&self, event: &ruma::EventId) -> bool {
        self.sources.values().any(|source| source == event)
    }

    pub fn current_acl(&self) -> Option<&Arc<Acl>> {
        self.acl.as_ref().map(|event| &event.acl)
    }
}
