//! Who is a moderator.
//!
//! In an invite-only management room everyone is. One that has been open may hold strangers, so
//! there it takes a power level or a moderator's invitation, until the strangers have gone.

use std::collections::BTreeSet;

use ruma::{OwnedUserId, UserId};

use super::World;
use crate::room::{Member, Membership, Room};
use crate::settings::Vetting;
use crate::values::time::Timestamp;

pub const MODERATOR_LEVEL: i64 = 50;

fn is_closed(room: &Room) -> bool {
    room.join_rule.needs_invitation() && !room.join_rule.is_lockdown()
}

/// A level that every stranger is given says nothing.
fn has_rank(room: &Room, user: &UserId) -> bool {
    let level = room.power.level(user);
    level >= MODERATOR_LEVEL && level > room.power.default_level()
}

fn members<'a>(
    world: &'a World,
    room: &'a Room,
) -> impl Iterator<Item = (&'a OwnedUserId, &'a Member)> {
    room.members.iter().filter(|(user, member)| {
        matches!(member.membership, Membership::Joined | Membership::Invited) && **user != world.me
    })
}

/// Looks for signs that a closed room was open while the bot was not watching.
fn first_vetting(world: &World, room: &Room) -> Option<Vetting> {
    let unranked = || {
        members(world, room)
            .filter(|(user, _)| !has_rank(room, user) && room.power.founder() != Some(*user))
    };
    let is_uninvited = |member: &Member| member.is_joined() && !member.was_invited;
    let came_after = |member: &Member| member.since > room.closed.unwrap_or(Timestamp(0));
    let was_open =
        unranked().any(|(_, it)| is_uninvited(it) || (room.closed.is_some() && !came_after(it)));
    let invited = unranked().filter(|(_, member)| !is_uninvited(member) && came_after(member));
    was_open.then(|| Vetting { invited: invited.map(|(user, _)| user.clone()).collect() })
}

impl World {
    fn management_room(&self) -> Option<&Room> {
        self.rooms.get(self.management.as_ref()?)
    }

    /// Returns whether they changed. They stay as they were while the room cannot be read.
    pub fn review_moderators(&mut self) -> bool {
        let Some(room) = self.management_room() else { return false };
        let mut vetting = match &self.vetting {
            _ if !is_closed(room) => Some(Vetting::default()),
            None => first_vetting(self, room),
            known => known.clone(),
        };
        if let Some(vetting) = &mut vetting {
            vetting.invited.retain(|user| room.members.is_present(user));
        }
        let is_moderator = |user: &&OwnedUserId| match (self.limits.moderator_level, &vetting) {
            (Some(level), _) => room.power.level(user) >= level,
            (None, Some(vetting)) => has_rank(room, user) || vetting.invited.contains(*user),
            (None, None) => true,
        };
        let moderators = members(self, room).map(|(user, _)| user).filter(is_moderator);
        let moderators: BTreeSet<_> = moderators.cloned().collect();
        let has_strangers = !is_closed(room) || moderators.len() < members(self, room).count();
        self.vetting = vetting.filter(|_| has_strangers);
        self.set_moderators(moderators)
    }

    /// Takes note of an invitation to the management room that has just been sent.
    pub fn note_invitation(&mut self, by: &UserId, user: &UserId) {
        if self.is_moderator(by)
            && let Some(vetting) = &mut self.vetting
        {
            vetting.invited.insert(user.to_owned());
        }
    }

    /// The members of an invite-only management room who are no moderators, as it has been open.
    pub fn bystanders(&self) -> Vec<OwnedUserId> {
        let is_vetted = self.vetting.is_some() && self.limits.moderator_level.is_none();
        let room = self.management_room().filter(|room| is_vetted && is_closed(room));
        let users = room.into_iter().flat_map(|room| members(self, room)).map(|(user, _)| user);
        let users: BTreeSet<_> = users.filter(|user| !self.is_moderator(user)).collect();
        users.into_iter().cloned().collect()
    }
}
