//! Deals with members of a restricted room who have left all of its allowed rooms.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId};

use crate::engine::feature::{Feature, Role};
use crate::engine::settings::SaveError;
use crate::engine::view::Change;
use crate::news::outcome::WhyNot;
use crate::news::problem::Problem;
use crate::plan::act::Cause;
use crate::plan::gate::{Reading, read};
use crate::plan::sanction::{Request, Sanction};
use crate::render::{notice, outcome};
use crate::settings::Subject;
use crate::values::time::Timestamp;

const REASON: &str = "You are no longer in a room that gives access to this one";

pub type Gates = Feature<State>;

#[derive(Default)]
pub struct State(RefCell<BTreeMap<OwnedRoomId, Patrol>>);

#[derive(Default)]
struct Patrol {
    unread: Vec<OwnedRoomId>,
    held: Option<usize>,
    /// Since when each has been outside, or `None` once they have been dealt with.
    outsiders: BTreeMap<OwnedUserId, Option<Timestamp>>,
    /// Whether they were dealt with by a kick, or only by a report.
    kicking: bool,
    last_look: Timestamp,
}

impl Role for State {
    fn hear(bot: &Gates, change: &Change) {
        let is_of_note = matches!(change, Change::State(_)) && !bot.state.0.borrow().is_empty();
        if is_of_note || matches!(change, Change::Settings { .. }) {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Gates) {
        patrol(bot).await;
        tell_desk(bot);
    }
}

fn state<'a>(bot: &'a Gates, room: &RoomId) -> RefMut<'a, Patrol> {
    RefMut::map(bot.state.0.borrow_mut(), |rooms| rooms.entry(room.to_owned()).or_default())
}

fn tell_desk(bot: &Gates) {
    let rooms = bot.state.0.borrow();
    let blind = rooms.iter().filter(|(_, it)| !it.unread.is_empty());
    bot.desk.set_problems(
        "gates",
        blind.map(|(id, it)| Problem::GateBlind(id.clone(), it.unread.clone())).collect(),
    );
    let held = rooms.iter().filter_map(|(id, it)| Some((Subject::Gate(id.clone()), it.held?)));
    bot.desk.set_held("gates", held.collect());
}

/// Accepts the room's allowed rooms as they are now. With `spare`, those in it now may stay.
pub async fn accept(bot: &Gates, id: &RoomId, spare: bool) -> Result<(), SaveError> {
    let allowed = bot
        .world()
        .rooms
        .get(id)
        .and_then(|room| room.join_rule.allowed_rooms())
        .unwrap_or_default();
    bot.settings
        .change(|settings| {
            if let Some(gate) = &mut settings.room_mut(id).gate {
                (gate.allowed, gate.since) =
                    (allowed, if spare { Timestamp::now() } else { gate.since });
            }
        })
        .await?;
    state(bot, id).held = None;
    tell_desk(bot);
    Ok(())
}

async fn patrol(bot: &Gates) {
    let (now, grace) = (Timestamp::now(), bot.config.timing.gate_grace);
    let gated: Vec<OwnedRoomId> = bot
        .world()
        .settings
        .rooms
        .iter()
        .filter(|(_, room)| room.gate.is_some())
        .map(|(id, _)| id.clone())
        .collect();
    bot.state.0.borrow_mut().retain(|id, _| gated.contains(id));
    for id in &gated {
        // Each look goes through all members, so it need not come much oftener than the grace.
        let rested = state(bot, id).last_look + (grace / 10).min(Duration::from_secs(30));
        if rested > now {
            bot.alarm.at(rested);
            continue;
        }
        let reading =
            bot.world().protected_room(id).map_or(Reading::Idle, |room| read(&bot.world(), room));
        let kicking = bot.world().settings.room(id).gate.as_ref().is_some_and(|gate| gate.kick);
        let earlier = std::mem::replace(
            &mut *state(bot, id),
            Patrol { last_look: now, kicking, ..Patrol::default() },
        );
        let earlier = if earlier.kicking == kicking { earlier.outsiders } else { BTreeMap::new() };

        match reading {
            Reading::Idle => {}
            Reading::Blind(unread) => {
                let (reading, unread): (Vec<_>, _) =
                    unread.into_iter().partition(|door| bot.act.queue.is_busy(door));
                state(bot, id).unread = unread;
                if !reading.is_empty() {
                    bot.alarm.after(Duration::from_secs(1));
                }
            }
            Reading::Held(count) => state(bot, id).held = Some(count),
            Reading::Outsiders(users) => {
                let since =
                    |user: OwnedUserId| (earlier.get(&user).copied().unwrap_or(Some(now)), user);
                let mut outsiders: BTreeMap<_, _> =
                    users.into_iter().map(since).map(|(since, user)| (user, since)).collect();
                let overdue = outsiders.iter_mut().filter_map(|(user, since)| {
                    since.take_if(|since| now.since(*since) >= grace).map(|_| user.clone())
                });
                let overdue = overdue.collect();
                outsiders.values().flatten().for_each(|since| bot.alarm.at(*since + grace));
                state(bot, id).outsiders = outsiders;
                act(bot, id, overdue).await;
            }
        }
    }
}

async fn act(bot: &Gates, id: &RoomId, overdue: Vec<OwnedUserId>) {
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
        return bot.desk.tell(found);
    }
    let targets = overdue.iter().map(|user| (id.to_owned(), user.clone()));
    let request = Request::new(Sanction::Kick, REASON, Cause::Gate);
    let tally = bot.act.sanction_all(targets, &request, |_| {}).await;
    // Only the first few failures are kept, and the rest may be the homeserver's too.
    let is_lasting = |user: &OwnedUserId| {
        let mut lasting =
            tally.failures.first.iter().filter(|failure| matches!(failure.cause, WhyNot::Power(_)));
        lasting.any(|failure| failure.member.as_ref().is_some_and(|(_, other)| other == user))
    };
    if tally.failures.first.iter().any(|failure| matches!(failure.cause, WhyNot::Server(_))) {
        for user in overdue.iter().filter(|user| !is_lasting(user)) {
            // If they are still there, their grace starts again, and with it another try.
            state(bot, id).outsiders.remove(user);
            bot.alarm.soon();
        }
    }
    bot.desk.tell(found.then(outcome::tally(&bot.world(), Sanction::Kick, &tally)));
}
