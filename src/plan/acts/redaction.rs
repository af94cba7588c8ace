//! Which events are redacted, and how far back.

use std::collections::BTreeSet;
use std::sync::Arc;

use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde::{Deserialize, Serialize};

use crate::plan::act::{Act, Cause, Change, Deed};
use crate::plan::ruling::{self, Force, Ruling};
use crate::plan::{Sieve, World};
use crate::policy::{Entity, Kind, Rule};
use crate::room::{Ability, BannedBy, Member, Membership, Obstacle, Room};
use crate::values::event::{Event, kind};
use crate::values::time::{HOUR, MINUTE, Timestamp};

/// An event that passes `may_redact`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redactable {
    id: OwnedEventId,
    sender: OwnedUserId,
    sent: Timestamp,
}

impl Redactable {
    pub fn of(event: &Event) -> Option<Self> {
        may_redact(event).then(|| Self {
            id: event.id.clone(),
            sender: event.sender.clone(),
            sent: event.sent,
        })
    }

    pub fn id(&self) -> &OwnedEventId {
        &self.id
    }

    pub fn sender(&self) -> &UserId {
        &self.sender
    }

    /// Whether people are still likely to come across it.
    pub fn is_fresh(&self, now: Timestamp) -> bool {
        now.since(self.sent) < HOUR
    }

    /// Anyone can claim to edit an event, and only its sender does.
    pub fn edit(&self, claimed: &Event) -> Option<Self> {
        Self::of(claimed).filter(|edit| edit.sender == self.sender)
    }

    /// `Ok(None)` if the cause does not stand.
    pub fn act(
        &self,
        world: &World,
        room: &RoomId,
        cause: &Cause,
    ) -> Result<Option<Act>, Obstacle> {
        let stands = |room: &&Room| cause.stands(world, room, &self.sender);
        let Some(room) = world.rooms.get(room).filter(stands) else { return Ok(None) };
        room.power.check(&world.me, Ability::Redact).map_err(Obstacle::Lacks)?;
        let deed = Deed::Redact { sender: self.sender.clone(), event: self.id.clone() };
        Ok(Some(Act::new(&room.id, deed, cause.clone())))
    }
}

/// How far back a user's events go, least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    /// Only what still arrives from them.
    Late,
    /// What is dated from then on.
    Since(Timestamp),
    /// All since their last join, however it is dated, and before it what is dated from then on.
    Stay(Option<Timestamp>),
    All,
}

/// The redaction of what one user sent in one room.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sweep {
    pub room: OwnedRoomId,
    pub user: OwnedUserId,
    pub reach: Reach,
    pub cause: Cause,
}

impl Sweep {
    fn new(room: &RoomId, user: &UserId, reach: Reach, cause: Cause) -> Self {
        Self { room: room.to_owned(), user: user.to_owned(), reach, cause }
    }

    /// A moderator's order goes all the way.
    pub fn ordered(room: &RoomId, user: &UserId, by: &UserId) -> Self {
        Self::new(room, user, Reach::All, Cause::Order(by.to_owned()))
    }

    pub(in crate::plan) fn of_ruling(
        world: &World,
        room: &Room,
        user: &UserId,
        ruling: &Ruling,
    ) -> Option<Self> {
        let ((force, rule), now) = (ruling.redaction?, world.now());
        let (tenure, window) = (room.members.tenure(user)?, world.limits.redact_window);
        let reach = match force {
            Force::RedactAll => Reach::All,
            _ if !tenure.is_established(now) => {
                Reach::Stay(Some(tenure.first_join.time().minus(5 * MINUTE)))
            }
            _ if tenure.ended.is_some_and(|at| now.since(at) >= window) => return None,
            _ => Reach::Since(now.minus(window)),
        };
        room.power
            .can(&world.me, Ability::Redact)
            .then(|| Self::new(&room.id, user, reach, Cause::rule(rule)))
    }

    /// What the rules call for, for someone who is not in the room.
    pub fn due(world: &World, room: &Room, user: &UserId) -> Option<Self> {
        let is_gone = !room.members.is_present(user);
        is_gone.then(|| Self::of_ruling(world, room, user, &ruling::on(world, room, user)))?
    }

    /// What follows when someone else kicks or bans a user.
    pub fn after_removal(world: &World, room: &Room, event: &Event, user: &UserId) -> Option<Self> {
        let by = &event.sender;
        let is_order = event.membership().as_deref() == Some("ban")
            && *by != world.me
            && (world.is_moderator(by) || room.power.can(by, Ability::Redact))
            && event
                .content
                .text("reason")
                .is_some_and(|why| world.limits.redact_reasons.is_match(why.trim()));
        match is_order {
            true => Some(Self::new(&room.id, user, Reach::All, Cause::Ban(by.clone()))),
            false => Self::due(world, room, user),
        }
    }

    /// What follows a protection's ban. An established member's history is not the offence.
    pub fn after_catch(world: &World, room: &RoomId, user: &UserId, cause: Cause) -> Self {
        let reach = if world.is_regular(user) { Reach::Late } else { Reach::Stay(None) };
        Self::new(room, user, reach, cause)
    }

    /// One that an earlier release stored, with neither cause nor reach.
    pub fn inherited(world: &World, room: &Room, user: &UserId) -> Option<Self> {
        match room.members.get(user).map(|member| member.membership) {
            Some(Membership::Banned(BannedBy::Person)) => Some(Reach::All),
            Some(Membership::Banned(BannedBy::Bot)) => Some(Reach::Stay(None)),
            _ => return Self::due(world, room, user),
        }
        .map(|reach| Self::new(&room.id, user, reach, Cause::Unrecorded))
    }

    /// Whether it is still called for, as far back as it reaches.
    pub fn stands(&self, world: &World) -> bool {
        let Some(room) = world.rooms.get(&self.room) else { return false };
        let goes_as_far = match &self.cause {
            Cause::Rule { .. } if self.reach == Reach::All => {
                let redaction = ruling::on(world, room, &self.user).redaction;
                redaction.is_some_and(|(force, _)| force == Force::RedactAll)
            }
            Cause::Protection(_) => room.members.get(&self.user).is_some_and(|it| !it.is_present()),
            _ => true,
        };
        goes_as_far && self.cause.stands(world, room, &self.user)
    }

    /// The pending invitations that go with the user's messages.
    pub fn invitations(&self, world: &World) -> BTreeSet<OwnedUserId> {
        let Some(room) = world.rooms.get(&self.room) else { return BTreeSet::new() };
        let theirs =
            room.placed_by.iter().filter(|(_, by)| **by == self.user).map(|(user, _)| user);
        theirs.filter(|invitee| self.withdraws(world, room, invitee)).cloned().collect()
    }

    fn withdraws(&self, world: &World, room: &Room, invitee: &UserId) -> bool {
        let is_within = |sent: Timestamp| match self.reach {
            Reach::Late => false,
            Reach::Since(from) => sent >= from,
            Reach::Stay(_) | Reach::All => true,
        };
        let is_pending = |it: &Member| it.membership == Membership::Invited && is_within(it.since);
        room.placed_by.get(invitee) == Some(&self.user)
            && room.members.get(invitee).is_some_and(is_pending)
            && !world.is_trusted(room, &self.user)
            && !world.is_trusted(room, invitee)
            && room.power.check_on(&world.me, Ability::Kick, invitee).is_ok()
    }

    pub fn withdrawal(&self, world: &World, invitee: &UserId) -> Option<Act> {
        let room = world.rooms.get(&self.room)?;
        let reason = "The invitation came from an account that sent spam".to_owned();
        let deed = Deed::Member {
            user: invitee.to_owned(),
            change: Change::Kick,
            reason,
            hides_all: false,
        };
        (self.stands(world) && self.withdraws(world, room, invitee))
            .then(|| Act::new(&room.id, deed, self.cause.clone()))
    }

    /// Starts a walk back through the room, from its newest event.
    pub fn walk(&self) -> Walk<'_> {
        Walk { sweep: self, is_before_join: false }
    }
}

pub struct Walk<'a> {
    sweep: &'a Sweep,
    is_before_join: bool,
}

impl Walk<'_> {
    /// The events to redact on the next page, newest first, and whether to read another.
    pub fn page(&mut self, events: &[Event]) -> (Vec<Redactable>, bool) {
        let (mut found, mut goes_on) = (Vec::new(), self.sweep.reach != Reach::Late);
        for event in events {
            let is_within = match self.sweep.reach {
                Reach::Late => false,
                Reach::Since(from) => event.sent >= from,
                Reach::Stay(from) => {
                    !self.is_before_join || from.is_some_and(|it| event.sent >= it)
                }
                Reach::All => true,
            };
            // A server may ignore a filter, so the sender is checked here.
            if event.sender == self.sweep.user {
                found.extend(Redactable::of(event).filter(|_| is_within));
                // One that may be a change of profile is taken for the join, which redacts less.
                self.is_before_join |= event.membership().as_deref() == Some("join")
                    && event.previous_membership().as_deref() != Some("join");
            }
            goes_on = is_within;
        }
        (found, goes_on)
    }
}

/// The entities of those among new rules that reach people who have left or are banned already.
pub fn redacting<'a>(world: &World, added: impl IntoIterator<Item = &'a Arc<Rule>>) -> Vec<Entity> {
    let is_enforced = |rule: &Rule| world.protected.iter().any(|room| world.enforces(rule, room));
    let rules = added.into_iter().filter(|rule| rule.entity.kind() == Kind::User);
    let rules = rules.filter(|rule| world.policy.redacts(rule) && is_enforced(rule));
    rules.map(|rule| rule.entity.clone()).collect()
}

/// A new rule bans nobody who has gone, but their messages still go. See `redacting`.
pub fn of_the_gone(world: &World, entities: &[Entity]) -> BTreeSet<Sweep> {
    let applying: Vec<_> =
        entities.iter().filter(|it| world.standing(it).applies()).cloned().collect();
    let (sieve, mut sweeps) = (Sieve::new(&applying), BTreeSet::new());
    for room in world.protected_rooms() {
        let users = sieve.members(room).into_iter().chain(sieve.leavers(room));
        sweeps.extend(users.filter_map(|user| Sweep::due(world, room, user)));
    }
    sweeps
}

/// Whether redacting this event takes away only what its sender said. State defines the room: a
/// redacted ACL shuts out everyone. The one exception is the sender's own profile.
pub fn may_redact(event: &Event) -> bool {
    let is_own_profile = || {
        event.member().is_some_and(|user| user == event.sender)
            && ["displayname", "avatar_url", "reason"].iter().any(|key| event.content.has(key))
    };
    !event.is_redacted()
        && event.kind != kind::REDACTION
        && (event.state_key.is_none() || is_own_profile())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::dev::testing::{MODERATOR, event, room_id, state, user};

    const SPAMMER: &str = "@spam:a.example";

    #[test]
    fn messages_reactions_and_the_profile_go() {
        let profile = state(
            SPAMMER,
            kind::MEMBER,
            SPAMMER,
            json!({"membership": "join", "displayname": "x"}),
        );
        for event in [
            event(SPAMMER, kind::MESSAGE, json!({})),
            event(SPAMMER, kind::REACTION, json!({})),
            profile,
        ] {
            let found = |id| {
                let sweep = Sweep::ordered(&room_id("a"), &user(id), &user(MODERATOR));
                sweep.walk().page(std::slice::from_ref(&event)).0.len()
            };
            assert_eq!([found(SPAMMER), found("@other:a.example")], [1, 0]);
        }
    }

    #[test]
    fn state_and_what_is_already_redacted_stay() {
        let mut redacted = event(SPAMMER, kind::MESSAGE, json!({}));
        redacted.unsigned.set("redacted_because", &json!({}));
        let ban = state(
            SPAMMER,
            kind::MEMBER,
            "@other:a.example",
            json!({"membership": "ban", "reason": "x"}),
        );
        let room_state =
            [kind::ACL, kind::POWER_LEVELS, kind::JOIN_RULES, kind::CREATE, "m.policy.rule.user"]
                .map(|kind| state(SPAMMER, kind, "", json!({"reason": "x"})));
        for event in
            room_state.iter().chain([&redacted, &ban, &event(SPAMMER, kind::REDACTION, json!({}))])
        {
            assert!(!may_redact(event), "{}", event.kind);
        }
    }
}
