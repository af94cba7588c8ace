//! Shows an event to every protection, and decides what their verdicts come to for each person.

use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::lateness::Lateness;
use super::{
    ALL, Action, Declaration, Mode, Options, Protection, Raid, Regulars, Seen, Verdict, is_edit,
};
use crate::plan::World;
use crate::plan::act::Cause;
use crate::plan::redaction::{Redactable, may_redact};
use crate::plan::sanction::{Request, Target};
use crate::room::Room;
use crate::values::event::Event;
use crate::values::host::Host;
use crate::values::recent::Recent;
use crate::values::time::{DAY, MINUTE, Timestamp};

/// A warning takes time to be read, so what follows it this closely is the same offence.
const SAME_OFFENCE: Duration = MINUTE;
const WARNING_LASTS: Duration = DAY;
/// A raid must not be able to make the bot flood a room.
const MAX_WARNINGS: usize = 10;

pub struct Sighting<'a> {
    pub room: &'a RoomId,
    pub event: &'a Event,
    /// When the bot's homeserver got it.
    pub arrived: Timestamp,
    /// It came while the bot was down or cut off.
    pub is_backlog: bool,
    /// Only events of the same circle count as copies of each other.
    pub circle: &'a str,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response {
    Redact(OwnedRoomId, Redactable, Cause),
    Warn(Target, &'static str),
    Sanction(Target, Request),
    Lockdown(OwnedRoomId, Duration, Cause),
}

/// Every protection, in the order of `ALL`, and who has been warned.
pub struct Protections {
    each: Vec<Box<dyn Protection>>,
    lateness: Lateness,
    warned: Recent<(OwnedUserId, &'static str), Timestamp>,
}

impl Default for Protections {
    fn default() -> Self {
        let each = ALL.iter().map(|one| (one.make)()).collect();
        Self { each, lateness: Lateness::default(), warned: Recent::default() }
    }
}

impl Protections {
    pub fn forgive(&mut self, user: &UserId) {
        self.each.iter_mut().for_each(|protection| protection.forgive(user));
        self.warned.retain(|(other, _), _| other != user);
    }

    pub fn spoke(&mut self, room: &RoomId, user: &UserId) {
        self.each.iter_mut().for_each(|protection| protection.spoke(room, user));
    }

    /// `options` are the room's, in the order of `ALL`.
    pub fn judge(
        &mut self,
        world: &World,
        &Sighting { room, event, arrived, is_backlog, circle }: &Sighting,
        options: &[Options],
    ) -> Vec<(&'static Declaration, Verdict)> {
        let sender = &event.sender;
        let is_theirs = may_redact(event) || event.member().as_ref() == Some(sender);
        let state =
            world.protected_room(room).filter(|it| is_theirs && !world.is_trusted(it, sender));
        let Some(Room { members, names, .. }) = state else { return Vec::new() };
        let joined = members.tenure(sender).map_or(Timestamp(0), |it| it.first_join.time());
        let stay = members.get(sender).filter(|it| it.is_joined()).map_or(joined, |it| it.since);
        let now = match Host::name_of(sender) == Host::name_of(&world.me) {
            true => arrived,
            false => self.lateness.sent(room, event, stay, arrived),
        };
        let seen = Seen { room, event, now, joined, names, circle };
        let all = ALL.into_iter().zip(options).zip(&mut self.each);
        all.filter(|((one, options), _)| options.mode != Mode::Off && !(one.counts && is_backlog))
            .filter_map(|((one, options), protection)| {
                Some((one, protection.judge(&seen, options)?))
            })
            .collect()
    }

    /// The same for a member's report of an event.
    pub fn judge_report(
        &mut self,
        world: &World,
        room: &RoomId,
        event: &Event,
        reporter: &UserId,
        options: &[Options],
    ) -> Vec<(&'static Declaration, Verdict)> {
        let Some(state) = world.protected_room(room).filter(|_| may_redact(event)) else {
            return Vec::new();
        };
        let seen = Seen {
            room,
            event,
            now: world.now(),
            joined: Timestamp(0),
            names: &state.names,
            circle: "",
        };
        let all = ALL.into_iter().zip(options).zip(&mut self.each);
        all.filter(|((_, options), _)| options.mode != Mode::Off)
            .filter_map(|((one, options), protection)| {
                Some((one, protection.reported(&seen, reporter, options)?))
            })
            .collect()
    }

    /// Enters a verdict on `event` in the raid. `is_on` tells where the protection may act.
    pub fn respond(
        &mut self,
        world: &World,
        raid: &mut Option<Raid>,
        (protection, verdict): &(&'static Declaration, Verdict),
        event: &Event,
        is_on: impl Fn(&RoomId) -> bool,
    ) -> Vec<Response> {
        let (now, cause) = (world.now(), Cause::Protection(protection.name.to_owned()));
        let is_wave = matches!(verdict.action, Action::Lockdown(_));
        let caught = verdict.offences.iter().filter_map(|(room, user, offence)| {
            let state =
                world.protected_room(room).filter(|state| !world.is_trusted(state, user))?;
            let is_regular = state.members.tenure(user).is_none() || world.is_regular(user);
            let is_spared = is_regular && protection.regulars == Regulars::Spared && !is_wave;
            (!is_spared).then_some((room, user, offence, is_regular))
        });
        let (caught, mut responses) = (Vec::from_iter(caught), Vec::new());
        if caught.is_empty() {
            return responses;
        }
        let raid = raid.get_or_insert_with(|| Raid { began: now, ..Raid::default() });
        raid.last = now;
        raid.note_sample(protection.name, &event.sender, &verdict.sample);
        *raid.tripped.entry(protection.name.to_owned()).or_default() += 1;
        // The newest first, so that a warning goes to the room where its reader is.
        for (room, user, offence, is_regular) in caught.into_iter().rev() {
            if !raid.admit(room, user, is_regular, !is_on(room), world.limits.max_removals) {
                continue;
            }
            // A kick or a mute is no reason to take a member's name and avatar away.
            let redacts = match verdict.action {
                Action::Redact => true,
                Action::Punish(_) => event.state_key.is_none(),
                Action::Warn | Action::Lockdown(_) => false,
            };
            let redaction = offence.clone().filter(|_| redacts);
            responses.extend(redaction.map(|it| Response::Redact(room.clone(), it, cause.clone())));
            let (key, target) = ((user.clone(), protection.name), (room.clone(), user.clone()));
            let warned =
                self.warned.get(&key).map(|at| now.since(*at)).filter(|ago| *ago < WARNING_LASTS);
            let is_repeat = warned.is_some_and(|ago| ago > SAME_OFFENCE) && !is_edit(event);
            match (verdict.action, protection.regulars) {
                (Action::Lockdown(span), _) if responses.is_empty() => {
                    responses.push(Response::Lockdown(room.clone(), span, cause.clone()))
                }
                (Action::Punish(sanction), _) if !is_regular || is_repeat => {
                    let reason = format!("Caught by the {} protection", protection.name);
                    responses.push(Response::Sanction(
                        target,
                        Request::new(sanction, &reason, cause.clone()),
                    ))
                }
                (Action::Punish(_) | Action::Warn, Regulars::Warned(plea))
                    if warned.is_none() && raid.warnings < MAX_WARNINGS =>
                {
                    raid.warnings += 1;
                    self.warned.insert(key, now);
                    responses.push(Response::Warn(target, plea));
                }
                _ => {}
            }
        }
        responses
    }
}
