//! Passes each change on to the judge's copy of the world, and its refusals back to the history.

use std::cell::Cell;

use ruma::RoomId;
use tokio::task::spawn_local;

use crate::engine::defend::screening::{self, Screening};
use crate::engine::feature::{Feature, Handles, Role};
use crate::engine::view::{Change, View};
use crate::news::history::Happening;
use crate::policy::{Entity, Kind};
use crate::values::time::{MINUTE, Timestamp};
use crate::verdict::Judge;

/// Verdicts go on between two such batches of a large list.
const RULES_AT_ONCE: usize = 256;

type Briefing = Feature<State>;

struct State {
    screening: Screening,
    /// Of the world, when the judge last got its terms.
    revision: Cell<(u64, (u64, u64))>,
}

pub(super) fn start(handles: &Handles, screening: Screening) {
    handles.outpost.appoint(Judge::new(handles.me.clone(), handles.config.limits.clone()));
    let bot = handles.add(State { screening, revision: Cell::default() });
    spawn_local(async move {
        let _ = bot.outpost.is_stopping.subscribe().wait_for(|is_stopping| *is_stopping).await;
        record_refusals(&bot);
    });
}

impl Role for State {
    fn hear(bot: &Briefing, change: &Change) {
        if !bot.is_ready() {
            // It can sign for a room that it knows the version of, and allows everything so far.
            if let Change::Read(room) = *change {
                let version = bot.world().protected_room(room).map(|it| it.power.version.clone());
                bot.outpost
                    .judge(|judge| judge.versions.extend(version.map(|it| (room.into(), it))));
            }
            return;
        }
        let alters_terms = match *change {
            Change::Ready | Change::Settings { .. } | Change::Watched(_) => true,
            // Whose a list is shows in its room, and Mjolnir's settings in the management room.
            Change::Read(room) | Change::State(room) if room == bot.management => true,
            Change::Read(room) => bot.world().policy.list(&room.into()).is_some(),
            _ => false,
        };
        // Terms go first, so that no rule is there before the guard that holds it.
        if bot.state.revision.replace(bot.world().revision()) != bot.world().revision()
            || alters_terms
        {
            send_terms(bot);
        }
        let world = bot.world();
        match *change {
            Change::Ready => {
                let rules = Kind::ALL.into_iter().flat_map(|kind| world.policy.rules(kind));
                send_rules(bot, rules.map(|rule| &rule.entity));
                world.protected.iter().for_each(|room| send_room(bot, room));
                let since = (!bot.config.dry_run).then(Timestamp::now);
                bot.outpost.judge(|judge| judge.refuses_since = since);
            }
            Change::Rules { changes, .. } => {
                send_rules(bot, changes.iter().map(|it| &it.rule.entity))
            }
            Change::Read(room) => send_room(bot, room),
            Change::Watched(_) => {
                let is_new =
                    |room: &&RoomId| bot.outpost.judge(|it| it.has_room(room)) == Some(false);
                let rooms = world.protected.iter().map(|room| &**room);
                rooms.filter(is_new).for_each(|room| send_room(bot, room));
            }
            Change::Applied(room, event) => {
                bot.outpost.judge(|judge| judge.apply(&world, room, event));
            }
            Change::Event(it) if it.event.state_key.is_none() && it.event.is_speech() => {
                bot.outpost.judge(|judge| judge.note_spoke(&it.room, &it.event.sender));
            }
            _ => {}
        }
    }

    async fn wake(bot: &Briefing) {
        record_refusals(bot);
        bot.alarm.after(10 * MINUTE);
    }
}

fn send_terms(bot: &Briefing) {
    let world = bot.world();
    let options = |room: &_| screening::options(&bot.state.screening, Some(room));
    let options = world.protected.iter().map(|room| (room.clone(), options(room))).collect();
    let terms = world.terms();
    bot.outpost.judge(|judge| judge.set_terms(terms, options, &world));
}

fn send_rules<'a>(bot: &Briefing, entities: impl Iterator<Item = &'a Entity>) {
    let world = bot.world();
    let mut all = entities.map(|entity| (entity, world.policy.naming(entity).to_vec())).peekable();
    while all.peek().is_some() {
        let batch: Vec<_> = all.by_ref().take(RULES_AT_ONCE).collect();
        bot.outpost
            .judge(|judge| batch.into_iter().for_each(|(it, rules)| judge.set_rules(it, rules)));
    }
}

fn send_room(bot: &Briefing, id: &RoomId) {
    let copy = bot.world().protected_room(id).cloned();
    drop(bot.outpost.judge(|judge| judge.set_room(id, copy)));
}

/// Adds to the history what has been refused since the last time.
pub fn record_refusals(view: &View) {
    let counts = view.outpost.judge(|judge| std::mem::take(&mut judge.refusals.unrecorded));
    for ((room, cause), (count, users)) in counts.into_iter().flatten() {
        view.record_with_cause(Happening::Refused(count), room.as_deref(), users, None, cause);
    }
}
