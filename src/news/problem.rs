//! Standing conditions that moderators should know of. Pure.

use std::collections::BTreeSet;

use ruma::{OwnedRoomId, OwnedUserId, UserId};

use crate::plan::{Finding, World, gate};
use crate::policy::{Kind, ListId};
use crate::room::{Ability, Room, Shortfall};
use crate::values::time::Timestamp;

/// Gravest first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Problem {
    DataFolder(String),
    Settings(String),
    ManagementLost,
    /// Its successor, and why the bot is not there.
    ManagementUpgraded(OwnedRoomId, String),
    /// Members of the management room who may be strangers from when it was open.
    Bystanders(Vec<OwnedUserId>),
    Acl(OwnedRoomId, Finding),
    /// The bot could not step in or out as a room's policy server, and why.
    PolicyServer(OwnedRoomId, String),
    NotInRoom(OwnedRoomId),
    RoomFailing(OwnedRoomId, String),
    /// With the number of last known rules that stay in force, if it was ever read.
    ListUnreadable(ListId, String, Option<usize>),
    /// A stored reference to a room or list, and why it leads nowhere.
    Unresolved(String, String),
    Power(OwnedRoomId, Vec<Shortfall>),
    /// A space's room or a room's successor that could not be protected.
    Unfollowed(OwnedRoomId, String),
    ExpiryFailed(ListId, String),
    GateBlind(OwnedRoomId, Vec<OwnedRoomId>),
    NoKeys,
    CrossSigning(String),
    UnknownProtection(String),
}

impl Problem {
    /// Equal while it is the same problem, though the words of its cause may vary.
    pub fn identity(&self) -> Self {
        match self {
            Self::RoomFailing(room, _) => Self::RoomFailing(room.clone(), String::new()),
            Self::ManagementUpgraded(room, _) => {
                Self::ManagementUpgraded(room.clone(), String::new())
            }
            Self::PolicyServer(room, _) => Self::PolicyServer(room.clone(), String::new()),
            Self::Bystanders(_) => Self::Bystanders(Vec::new()),
            Self::CrossSigning(_) => Self::CrossSigning(String::new()),
            Self::Unresolved(text, _) => Self::Unresolved(text.clone(), String::new()),
            Self::Unfollowed(room, _) => Self::Unfollowed(room.clone(), String::new()),
            Self::ListUnreadable(list, ..) if list.path().is_none() => {
                Self::ListUnreadable(list.clone(), String::new(), None)
            }
            other => other.clone(),
        }
    }
}

/// Worth knowing, but not worth interrupting anyone for. `doctor` lists these.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Advice {
    OpenManagement,
    /// The antispam module has not asked about any event of late.
    SilentModule {
        is_set_up: bool,
        has_wrong_secret: bool,
    },
    KeyServer(String),
    /// Rooms have the policy server on, and the config has it off.
    PolicyServerOff(usize),
    RateLimited(usize, Timestamp),
    Unverified {
        has_recovery: bool,
    },
    /// Powers that only some commands and protections need.
    Power(OwnedRoomId, Vec<Shortfall>),
    /// A restricted room, and an allowed room that anyone can join and nothing protects.
    OpenDoor(OwnedRoomId, OwnedRoomId),
    /// A restricted room, and an allowed room that the bot cannot see into.
    UnknownDoor(OwnedRoomId, OwnedRoomId),
    NoValidAllow(OwnedRoomId),
    NoVoucher(OwnedRoomId),
    ReadOnlyList(ListId, Shortfall),
    AclRedactors(BTreeSet<OwnedRoomId>, BTreeSet<OwnedUserId>),
}

fn shortfalls(world: &World, room: &Room, abilities: &[Ability]) -> Vec<Shortfall> {
    abilities.iter().filter_map(|ability| room.power.check(&world.me, *ability).err()).collect()
}

/// What the bot lacks for its main job in a room.
pub fn missing_powers(world: &World, room: &Room) -> Vec<Shortfall> {
    let announces = world.settings.room(&room.id).summary != crate::settings::SummaryStyle::Off;
    let needs = [
        (Ability::Acl, world.manages_acl(&room.id)),
        (Ability::Kick, true),
        (Ability::Ban, true),
        (Ability::Speak, announces && !room.is_space),
    ];
    shortfalls(
        world,
        room,
        &needs.iter().filter(|need| need.1).map(|need| need.0).collect::<Vec<_>>(),
    )
}

pub fn advise(world: &World) -> Vec<Advice> {
    let (mut advice, mut exposed, mut redactors) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    let management = world.management.as_ref().and_then(|id| world.rooms.get(id));
    if management.is_some_and(|room| !room.join_rule.needs_invitation()) {
        advice.push(Advice::OpenManagement);
    }
    for room in world.protected_rooms() {
        let id = || room.id.clone();
        let missing =
            shortfalls(world, room, &[Ability::Redact, Ability::JoinRules, Ability::PowerLevels]);
        if !missing.is_empty() {
            advice.push(Advice::Power(id(), missing));
        }
        advice.extend(doors(world, room));
        // Whoever may write the ACL needs no redaction to break it.
        let can = |user: &UserId, ability| {
            room.power.can(user, ability) && !room.power.redaction_keeps_acl()
        };
        for user in room
            .members
            .joined()
            .filter(|it| **it != world.me && can(it, Ability::Redact) && !can(it, Ability::Acl))
        {
            exposed.insert(id());
            redactors.insert(user.clone());
        }
    }
    advice.extend((!exposed.is_empty()).then_some(Advice::AclRedactors(exposed, redactors)));
    for list in world.policy.lists().keys().filter(|list| !world.can_write(list, Kind::Server)) {
        if let Some((has, needs)) = world.list_levels(list, Kind::Server) {
            advice.push(Advice::ReadOnlyList(
                list.clone(),
                Shortfall { ability: Ability::Ban, needs, has },
            ));
        }
    }
    advice.sort();
    advice
}

fn doors(world: &World, room: &Room) -> Vec<Advice> {
    let Some(allowed) = room.join_rule.allowed_rooms() else { return Vec::new() };
    if allowed.is_empty() {
        return vec![Advice::NoValidAllow(room.id.clone())];
    }
    let unprotected = allowed.into_iter().filter(|id| world.protected_room(id).is_none());
    let doors = unprotected.filter_map(|id| match world.rooms.get(&id) {
        Some(door) => door.join_rule.is_public().then(|| Advice::OpenDoor(room.id.clone(), id)),
        None => Some(Advice::UnknownDoor(room.id.clone(), id)),
    });
    let no_voucher = gate::vouchers(world, room).next().is_none();
    doors.chain(no_voucher.then(|| Advice::NoVoucher(room.id.clone()))).collect()
}
