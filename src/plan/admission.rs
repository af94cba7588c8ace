//! Whom the rules keep out before they act: from speaking, from inviting, and from joining.

use std::sync::Arc;

use ruma::{RoomId, UserId};

use super::act::Cause;
use super::{Breakage, World};
use crate::policy::{Kind, Rule};
use crate::values::host::Host;

/// Whether nothing that this user sends to this room is ever refused.
pub fn is_privileged(world: &World, room: &RoomId, user: &UserId) -> bool {
    match world.protected_room(room) {
        Some(room) => world.is_trusted(room, user),
        None => world.is_one_of_us(user) || world.exemption(Kind::User, user.as_str()).is_some(),
    }
}

/// Why a user may not speak in a protected room. With its ACL off, server rules do nothing there.
pub fn against_speaking(world: &World, room: &RoomId, user: &UserId) -> Option<Cause> {
    against_user(world, room, user, world.manages_acl(room))
}

/// Why a user may invite nobody to a room, which need not be protected.
pub fn against_inviting(world: &World, room: &RoomId, user: &UserId) -> Option<Cause> {
    let is_protected = world.protected.contains(room);
    against_user(world, room, user, !is_protected || world.manages_acl(room))
}

fn against_user(world: &World, room: &RoomId, user: &UserId, by_server: bool) -> Option<Cause> {
    if is_privileged(world, room, user) {
        return None;
    }
    let host = Host::of(user);
    let mut rules = world.applying(Kind::User, user.as_str(), room);
    if by_server {
        rules.extend(world.applying(Kind::Server, host.as_str(), room));
    }
    rules.retain(|rule| is_within_budget(world, rule, user));
    // A broken ACL denies everyone, and nobody meant it to.
    let sound = world.protected_room(room).filter(|it| Breakage::in_room(world, it).is_none());
    let is_denied = || sound.and_then(|it| it.current_acl()).is_some_and(|acl| !acl.allows(&host));
    named(rules).or_else(|| is_denied().then_some(Cause::Acl))
}

/// Silencing an established member takes the same pass as removing them.
fn is_within_budget(world: &World, rule: &Rule, user: &UserId) -> bool {
    let mut stays = world.protected_rooms().filter_map(|room| room.members.get(user));
    !world.is_foreign(rule)
        || world.decided(&rule.entity) == Some(true)
        || world.budgets.allowance(&rule.list, user, world.now()).is_some()
        || !stays.any(|member| member.is_established(world.now()))
}

/// Why nobody may be invited to a room.
pub fn against_inviting_to(world: &World, room: &RoomId) -> Option<Cause> {
    named(room_rules(world, room))
}

/// Why this user may not join a room. That is not for a stranger's list to say.
pub fn against_joining(world: &World, room: &RoomId, user: &UserId) -> Option<Cause> {
    let mut rules = room_rules(world, room);
    rules.retain(|rule| !world.is_foreign(rule) && !world.is_one_of_us(user));
    named(rules)
}

fn room_rules<'a>(world: &'a World, room: &RoomId) -> Vec<&'a Arc<Rule>> {
    let mut rules = world.policy.matching(Kind::Room, room.as_str()).collect::<Vec<_>>();
    rules.retain(|rule| {
        world.is_in_effect(rule)
            && !world.depends_on(room)
            && world.exemption(Kind::Room, room.as_str()).is_none()
    });
    rules
}

fn named(rules: Vec<&Arc<Rule>>) -> Option<Cause> {
    let first = rules.into_iter().min_by_key(|rule| (!rule.takedown, &rule.entity, &rule.list));
    first.map(|rule| Cause::rule(rule))
}
