//! Deals with members of a restricted room who have left all of its allowed rooms.

use std::collections::BTreeMap;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};

use super::account::{self, SaveError};
use super::{Bot, outbox, sanction};
use crate::outcome::WhyNot;
use crate::plan::act::Cause;
use crate::plan::gate::{Reading, read};
use crate::plan::sanction::{Request, Sanction};
use crate::problem::Problem;
use crate::render::{notice, outcome};
use crate::time::Timestamp;

const REASON: &str = "You are no longer in a room that gives access to this one";

#[derive(Default)]
pub struct State {
    unread: Vec<OwnedRoomId>,
    held: Option<usize>,
    /// Since when each has been outside, or `None` once they have been dealt with.
    outsiders: BTreeMap<OwnedUserId, Option<Timestamp>>,
    /// Whether they were dealt with by a kick, or only by a report.
    kicking: bool,
    last_look: Timestamp,
}

impl State {
    pub(super) fn problem(&self, room: &RoomId) -> Option<Problem> {
        (!self.unread.is_empty()).then(|| Problem::GateBlind(room.to_owned(), self.unread.clone()))
    }

    pub(super) fn held(&self) -> Option<usize> {
        self.held
    }
}

/// Accepts the room's allowed rooms as they are now. With `spare`, those in it now may stay.
pub async fn accept(bot: &Bot, id: &RoomId, spare: bool) -> Result<(), SaveError> {
    let allowed = bot
        .world()
        .rooms
        .get(id)
        .and_then(|room| room.join_rule.allowed_rooms())
        .unwrap_or_default();
    account::change(bot, |settings| {
        if let Some(gate) = &mut settings.room_mut(id).gate {
            (gate.allowed, gate.since) =
                (allowed, if spare { Timestamp::now() } else { gate.since });
        }
    })
    .await?;
    bot.progress(id).gate.held = None;
    Ok(())
}

pub(super) async fn patrol(bot: &Bot) {
    let (now, grace) = (Timestamp::now(), bot.config.timing.gate_grace);
    let gated: Vec<OwnedRoomId> = bot
        .world()
        .settings
        .rooms
        .iter()
        .filter(|(_, room)| room.gate.is_some())
        .map(|(id, _)| id.clone())
        .collect();
    for (_, progress) in bot
        .rooms
        .borrow_mut()
        .iter_mut()
        .filter(|(id, room)| room.gate.last_look.0 > 0 && !gated.contains(id))
    {
        progress.gate = State::default();
    }
    for id in &gated {
        // Each look goes through all members, so it need not come much oftener than the grace.
        if now.since(bot.progress(id).gate.last_look) < (grace / 10).min(Duration::from_secs(30)) {
            continue;
        }
        let reading =
            bot.world().protected_room(id).map_or(Reading::Idle, |room| read(&bot.world(), room));
        let kicking = bot.world().settings.room(id).gate.as_ref().is_some_and(|gate| gate.kick);
        let earlier = std::mem::replace(
            &mut bot.progress(id).gate,
            State { last_look: now, kicking, ..State::default() },
        );
        let earlier = if earlier.kicking == kicking { earlier.outsiders } else { BTreeMap::new() };
        if matches!(reading, Reading::Blind(_) | Reading::Held(_)) {
            bot.stir();
        }
        match reading {
            Reading::Idle => {}
            Reading::Blind(unread) => {
                bot.progress(id).gate.unread =
                    unread.into_iter().filter(|door| !bot.queue.is_busy(door)).collect()
            }
            Reading::Held(count) => bot.progress(id).gate.held = Some(count),
            Reading::Outsiders(users) => {
                let since =
                    |user: OwnedUserId| (earlier.get(&user).copied().unwrap_or(Some(now)), user);
                let mut outsiders: BTreeMap<_, _> =
                    users.into_iter().map(since).map(|(since, user)| (user, since)).collect();
                let overdue = outsiders.iter_mut().filter_map(|(user, since)| {
                    since.take_if(|since| now.since(*since) >= grace).map(|_| user.clone())
                });
                let overdue = overdue.collect();
                bot.progress(id).gate.outsiders = outsiders;
                act(bot, id, overdue).await;
            }
        }
    }
}

async fn act(bot: &Bot, id: &RoomId, overdue: Vec<OwnedUserId>) {
    let Some(gate) = bot.world().settings.room(id).gate.clone() else { return };
    let allowed = bot.world().rooms.get(id).and_then(|room| room.join_rule.allowed_rooms());
    if allowed.is_some_and(|allowed| allowed != gate.allowed) {
        // If this fails, the next look tries again.
        let _ = accept(bot, id, false).await;
    }
    if overdue.is_empty() {
        return;
    }
    let found = crate::render::Message::from(notice::outsiders(&bot.world(), id, &overdue));
    if !gate.kick || bot.config.dry_run {
        return outbox::tell(bot, found);
    }
    let targets = overdue.iter().map(|user| (id.to_owned(), user.clone()));
    let request = Request::new(Sanction::Kick, REASON, Cause::Gate);
    let tally = sanction::apply_all(bot, targets, &request, |_| {}).await;
    // Only the first few failures are kept, and the rest may be the homeserver's too.
    let is_lasting = |user: &OwnedUserId| {
        let mut lasting =
            tally.failures.first.iter().filter(|failure| matches!(failure.cause, WhyNot::Power(_)));
        lasting.any(|failure| failure.member.as_ref().is_some_and(|(_, other)| other == user))
    };
    if tally.failures.first.iter().any(|failure| matches!(failure.cause, WhyNot::Server(_))) {
        for user in overdue.iter().filter(|user| !is_lasting(user)) {
            // If they are still there, their grace starts again, and with it another try.
            bot.progress(id).gate.outsiders.remove(user);
        }
    }
    outbox::tell(bot, found.then(outcome::tally(&bot.world(), Sanction::Kick, &tally)));
}
