//! What the bot knows of a room's state. Pure.

mod join_rule;
mod members;
mod power;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub use join_rule::JoinRule;
pub use members::{BannedBy, Member, Members, Membership};
pub use power::{Ability, CREATOR, Obstacle, Power, Shortfall};
use ruma::{OwnedEventId, OwnedRoomAliasId, OwnedRoomId, OwnedServerName, OwnedUserId, UserId};

use crate::acl::{Acl, Pool};
use crate::event::{Event, Object, kind};
use crate::time::Timestamp;

/// Starts the reason of every ban placed for a rule. The room's own state thus says which bans the
/// bot may lift, even after the data folder is lost. Released bans carry it: never change it.
pub const RULE_BAN_MARK: &str = "On a ban list";
/// The same for a member of a denied server who kept coming back.
pub const RETURN_BAN_MARK: &str = "Kept rejoining from a server that this room does not admit";

/// Other bots' settings, which they keep in the management room's state.
pub const MJOLNIR_SETTING: &str = "org.matrix.mjolnir.setting";
pub const MEOWLNIR_LISTS: &str = "fi.mau.meowlnir.watched_lists";
pub const MEOWLNIR_ROOMS: &str = "fi.mau.meowlnir.protected_rooms";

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
    pub members: Members,
    /// A space's rooms, each with servers to join it through.
    pub children: BTreeMap<OwnedRoomId, Vec<OwnedServerName>>,
    pub predecessor: Option<OwnedRoomId>,
    /// The room that replaces this one, and who said so.
    pub successor: Option<(OwnedRoomId, OwnedUserId)>,
    /// By event type and state key.
    pub other_bots: BTreeMap<(String, String), Object>,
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
            members: Members::default(),
            children: BTreeMap::new(),
            predecessor: None,
            successor: None,
            other_bots: BTreeMap::new(),
            sources: HashMap::new(),
        }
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
                    via => self.children.insert(child, via),
                };
                return;
            }
            (MJOLNIR_SETTING | MEOWLNIR_LISTS | MEOWLNIR_ROOMS, _) => {
                self.other_bots.insert((event.kind.clone(), key.to_owned()), content.clone());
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
            (kind::JOIN_RULES, "") => self.join_rule = JoinRule(content.clone()),
            (kind::NAME, "") => self.name = short("name"),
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
        let membership = match event.content.text("membership").as_deref() {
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
            _ => return self.members.set(user, None, pool),
        };
        if self.members.get(&user).is_some_and(|member| member.membership == membership) {
            return;
        }
        let before = event.previous_membership();
        // A change of profile says nothing of when its sender joined. Assume long ago, which is
        // the answer that makes the guards ask first.
        let unknown = seen.is_none() && before.as_deref() == Some("join");
        let since = seen.unwrap_or(if unknown { Timestamp(0) } else { event.sent });
        let was_invited = unknown || before.as_deref() == Some("invite");
        self.members.set(user, Some(Member { membership, since, was_invited }), pool);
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
