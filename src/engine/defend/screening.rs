//! Shows events to the protections, and acts on their verdicts.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde_json::json;
use tokio::task::spawn_local;

use super::expected::Expected;
use super::lockdown::{self, Lockdowns};
use super::raid::{self, Raids};
use super::redact::{self, Redactions};
use crate::engine::feature::{Feature, Handles, Role};
use crate::engine::view::{Arrival, Change, Incoming, MemberNews};
use crate::news::problem::Problem;
use crate::plan::act::Cause;
use crate::plan::redaction::Sweep;
use crate::plan::sanction::{Request, Sanction, Target};
use crate::protection::{
    ALL, Declaration, Mode, Options, Protections, Raid, Response, Sighting, Sources, Verdict, find,
};
use crate::render::{self, Message, notice, say};
use crate::room::Room;
use crate::values::event::{Event, kind};
use crate::values::host::Host;
use crate::values::map::HashMap;
use crate::values::recent::{Recent, Window};
use crate::values::time::{MINUTE, Timestamp};
use crate::verdict::{Catch, Judge};

const MAX_AWAITING_KEYS: usize = 200;

type Job = (Target, Request);

pub type Screening = Feature<State>;

pub struct State {
    raids: Raids,
    redactions: Redactions,
    lockdowns: Lockdowns,
    own: RefCell<Own>,
    expected: RefCell<Expected>,
}

#[derive(Default)]
struct Own {
    protections: Protections,
    /// Who was unbanned lately. The raid's card would not show that they are banned again.
    forgiven: Recent<OwnedUserId, ()>,
    second_bans: Window,
    /// In the order of `ALL`, for each room with values of its own and for all others.
    options: HashMap<Option<OwnedRoomId>, Arc<[Options]>>,
    awaiting_keys: usize,
    queue: VecDeque<Job>,
    queued: BTreeSet<Job>,
    workers: usize,
}

pub(super) fn start(
    handles: &Handles,
    raids: Raids,
    redactions: Redactions,
    lockdowns: Lockdowns,
) -> Screening {
    handles.add(State {
        raids,
        redactions,
        lockdowns,
        own: RefCell::default(),
        expected: RefCell::default(),
    })
}

impl Role for State {
    async fn wake(bot: &Screening) {
        while bot.config.listener.is_some() {
            bot.outpost.caught.notified().await;
            take_catches(bot);
        }
    }

    fn hear(bot: &Screening, change: &Change) {
        match *change {
            Change::Event(incoming) if bot.is_judged(incoming) => inspect(bot, incoming),
            Change::Member(&MemberNews { user, before, after, .. })
                if before.is_some_and(|it| !it.is_present())
                    && after.is_none_or(|it| it.is_present()) =>
            {
                forgive(bot, user)
            }
            Change::Member(&MemberNews { room, user, .. }) => {
                let early = bot.state.expected.borrow_mut().joined(room, user);
                early.into_iter().for_each(|catch| take_catch(bot, catch));
            }
            Change::Unmuted(user) => forgive(bot, user),
            Change::Reported(room, event, by) => {
                let options = options(bot, Some(room));
                let verdicts = bot.state.own.borrow_mut().protections.judge_report(
                    &bot.world(),
                    room,
                    event,
                    by,
                    &options,
                );
                respond(bot, event, verdicts).into_iter().for_each(|it| carry_out(bot, it));
            }
            // Mjolnir keeps its protections' settings there.
            Change::State(room) if room == bot.management => {
                bot.state.own.borrow_mut().options.clear()
            }
            Change::Settings { .. } => {
                bot.state.own.borrow_mut().options.clear();
                bot.desk.set_problems("protections", problems(bot));
            }
            _ => {}
        }
    }
}

/// Drops all that the protections hold against a user, and were still about to do to them.
fn forgive(bot: &Screening, user: &UserId) {
    let Own { protections, forgiven, queue, queued, .. } = &mut *bot.state.own.borrow_mut();
    protections.forgive(user);
    bot.outpost.judge(|judge| judge.forgive(user));
    bot.state.expected.borrow_mut().forgive(Some(user));
    forgiven.insert(user.to_owned(), ());
    queue.retain(|job| job.0.1 != user || !queued.remove(job));
}

/// Every protection's values in a room, in the order of `ALL`.
pub fn options(bot: &Screening, room: Option<&RoomId>) -> Arc<[Options]> {
    let world = bot.world();
    let room = room.filter(|room| {
        world.settings.protections.values().any(|scopes| scopes.contains_key(room.as_str()))
    });
    let resolve = || {
        let mut configured = vec![("words", "words", json!(bot.config.words))];
        configured.extend(
            bot.config
                .words_newcomer_minutes
                .map(|minutes| ("words", "newcomer_minutes", json!(minutes))),
        );
        configured.extend(bot.config.words_anywhere.then(|| ("words", "match", json!("anywhere"))));
        let sources = Sources {
            world: &world,
            enabled: &bot.settings.enabled_protections(),
            configured: &configured,
        };
        ALL.iter().map(|one| Options::resolve(one, room, &sources)).collect()
    };
    bot.state
        .own
        .borrow_mut()
        .options
        .entry(room.map(ToOwned::to_owned))
        .or_insert_with(resolve)
        .clone()
}

/// The protections that are not off in every room.
pub fn active(bot: &Screening) -> Vec<String> {
    let world = bot.world();
    let scopes = world.settings.protections.values().flat_map(|scopes| scopes.keys());
    let rooms: BTreeSet<Option<&RoomId>> =
        scopes.map(|scope| scope.as_str().try_into().ok()).chain([None]).collect();
    let all: Vec<_> = rooms.into_iter().map(|room| options(bot, room)).collect();
    let is_ever = |index: usize, mode| all.iter().any(|options| options[index].mode == mode);
    let name = |(index, one): (usize, &&Declaration)| match is_ever(index, Mode::On) {
        true => Some(one.name.to_owned()),
        false => is_ever(index, Mode::Report).then(|| format!("{} (report only)", one.name)),
    };
    ALL.iter().enumerate().filter_map(name).collect()
}

fn problems(bot: &Screening) -> Vec<Problem> {
    /// Draupnir's names for what Svalinn always does.
    const BUILT_IN: [&str; 7] = [
        "BanPropagationProtection",
        "MemberBanSynchronisationProtection",
        "ServerBanSynchronisationProtection",
        "RedactionSynchronisationProtection",
        "PolicyChangeNotification",
        "JoinRoomsOnInviteProtection",
        "RoomsSetBehaviour",
    ];
    let unknown = bot
        .settings
        .enabled_protections()
        .into_iter()
        .filter(|name| find(name).is_none() && !BUILT_IN.contains(&name.as_str()));
    unknown.map(Problem::UnknownProtection).collect()
}

fn take_catches(bot: &Screening) {
    let catches = bot.outpost.judge(|judge| std::mem::take(&mut judge.catches));
    catches.into_iter().flatten().for_each(|catch| take_catch(bot, catch));
}

/// Responds to a refused event as to one that was seen, but redacts only what exists.
fn take_catch(bot: &Screening, catch: Catch) {
    let expected = &bot.state.expected;
    if expected.borrow().was_shown(&catch.event.id) {
        return;
    }
    let is_known = |room: &Room| room.members.tenure(&catch.event.sender).is_some();
    if !bot.world().rooms.get(&catch.room).is_some_and(is_known) {
        return expected.borrow_mut().await_join(catch);
    }
    for response in respond(bot, &catch.event, catch.verdicts) {
        match response {
            Response::Redact(room, offence, cause)
                if !expected.borrow().was_shown(offence.id()) =>
            {
                expected.borrow_mut().await_offence(room, offence, cause)
            }
            other => carry_out(bot, other),
        }
    }
    raid::with_raid(&bot.state.raids, |raid| raid.refused += 1);
}

fn inspect(bot: &Screening, incoming: &Incoming) {
    let (room, event) = (&*incoming.room, &incoming.event);
    if bot.config.listener.is_some() {
        take_catches(bot);
        // It has had its verdict, and has been counted.
        let waiting = bot.state.expected.borrow_mut().show(room, event);
        if let Some((offence, cause)) = waiting {
            return carry_out(bot, Response::Redact(room.to_owned(), offence, cause));
        }
    }
    let options = options(bot, Some(room));
    if options.iter().all(|options| options.mode == Mode::Off) {
        return;
    }
    if event.kind == kind::ENCRYPTED && bot.state.own.borrow().awaiting_keys < MAX_AWAITING_KEYS {
        bot.state.own.borrow_mut().awaiting_keys += 1;
        let (bot, mut incoming) = (bot.clone(), incoming.clone());
        spawn_local(async move {
            incoming.event =
                bot.decrypted(&incoming.room, incoming.event, Duration::from_secs(3)).await;
            bot.state.own.borrow_mut().awaiting_keys -= 1;
            judge(&bot, &incoming, &options);
        });
    } else {
        judge(bot, incoming, &options);
    }
}

fn judge(bot: &Screening, incoming: &Incoming, own: &[Options]) {
    let Incoming { room, event, .. } = incoming;
    // Only the bot's own homeserver is believed about when it got an event.
    let is_local = Host::name_of(&event.sender) == Host::name_of(&bot.me);
    let arrived = if is_local { incoming.sent() } else { incoming.received };
    let sighting = Sighting {
        room,
        event,
        arrived,
        is_backlog: incoming.arrival != Arrival::Live,
        circle: "",
    };
    let verdicts = bot.state.own.borrow_mut().protections.judge(&bot.world(), &sighting, own);
    respond(bot, event, verdicts).into_iter().for_each(|response| carry_out(bot, response));
}

fn respond(
    bot: &Screening,
    event: &Event,
    verdicts: Vec<(&'static Declaration, Verdict)>,
) -> Vec<Response> {
    let mut all = Vec::new();
    for verdict in verdicts {
        let rooms: BTreeSet<_> = verdict.1.offences.iter().map(|(room, ..)| &**room).collect();
        let is_on = |room: &&RoomId| options(bot, Some(room))[verdict.0.index()].mode == Mode::On;
        let on: Vec<_> =
            rooms.into_iter().filter(|room| !bot.config.dry_run && is_on(room)).collect();
        all.extend(raid::note_catch(&bot.state.raids, |raid| {
            let protections = &mut bot.state.own.borrow_mut().protections;
            protections.respond(&bot.world(), raid, &verdict, event, |room| on.contains(&room))
        }));
    }
    all
}

/// Drops what the protections were still about to do.
pub(super) fn stand_down(bot: &Screening) {
    let state = &mut *bot.state.own.borrow_mut();
    for job in state.queue.drain(..) {
        state.queued.remove(&job);
    }
    state.protections = Protections::default();
    bot.outpost.judge(Judge::forgive_all);
    bot.state.expected.borrow_mut().forgive(None);
}

pub(super) fn is_busy(bot: &Screening) -> bool {
    bot.state.own.borrow().workers > 0
}

fn carry_out(bot: &Screening, response: Response) {
    match response {
        Response::Redact(room, event, cause) => {
            if redact::event(&bot.state.redactions, &room, event, cause) {
                raid::with_raid(&bot.state.raids, |raid| raid.redactions += 1);
            }
        }
        Response::Sanction(target, request) => enqueue(bot, (target, request)),
        Response::Warn((room, user), plea) => {
            let mut content = Message::from(say!("{}, {}.", user, plea)).content();
            content["m.mentions"] = json!({"user_ids": [user]});
            let bot = bot.clone();
            spawn_local(async move { bot.desk.say_in(&room, &content).await });
        }
        Response::Lockdown(room, span, cause) => {
            spawn_local(lock(bot.clone(), room, Timestamp::now() + span, cause));
        }
    }
}

async fn lock(bot: Screening, room: OwnedRoomId, until: Timestamp, cause: Cause) {
    // A moderator's own lockdown keeps its end.
    if bot.world().settings.room(&room).lockdown.is_some()
        && bot.world().rooms.get(&room).is_some_and(|state| state.join_rule.needs_invitation())
    {
        return;
    }
    let result = lockdown::lock(&bot.state.lockdowns, &room, Some(until), &cause).await;
    let name = render::room(&bot.world(), &room).plain();
    raid::with_raid(&bot.state.raids, |raid| match result {
        Ok(locked) => raid.deeds.lockdowns.extend(locked.then_some(room)),
        Err(cause) => raid.failure = Some(format!("{name} could not be locked down: {cause}.")),
    });
}

fn enqueue(bot: &Screening, job: Job) {
    let state = &mut *bot.state.own.borrow_mut();
    if state.queued.len() < 2 * Raid::MAX_ACCOUNTS && state.queued.insert(job.clone()) {
        state.queue.push_back(job);
        if state.workers < bot.config.writes_in_flight {
            state.workers += 1;
            spawn_local(work(bot.clone()));
        }
    }
}

fn announce_second_ban(bot: &Screening, (room, user): &Target, cause: &Cause, is_on_card: bool) {
    let state = &mut *bot.state.own.borrow_mut();
    let is_second = state.forgiven.remove(user).is_some() || is_on_card;
    if is_second && state.second_bans.allows(Timestamp::now(), MINUTE, 5) {
        bot.desk.tell(notice::banned_again(&bot.world(), room, user, cause));
    }
}

async fn work(bot: Screening) {
    loop {
        bot.desk.set_waiting("sanctions", bot.state.own.borrow().queued.len());
        let Some(job) = bot.state.own.borrow_mut().queue.pop_front() else { break };
        let (target @ (room, user), request) = &job;
        match bot.act.sanction(target, request).await {
            Ok(false) => {}
            Ok(true) => {
                let deed = (request.sanction, room.clone(), user.clone());
                let is_new =
                    raid::with_raid(&bot.state.raids, |raid| raid.deeds.sanctions.insert(deed));
                if request.sanction == Sanction::Ban {
                    announce_second_ban(&bot, target, &request.cause, is_new == Some(false));
                    let sweep = Sweep::after_catch(&bot.world(), room, user, request.cause.clone());
                    redact::start(&bot.state.redactions, sweep);
                }
            }
            Err(cause) => {
                let world = bot.world();
                let failure = say!("Could not act in {}.", render::room(&world, room))
                    .then(render::outcome::why_not(&world, &cause));
                raid::with_raid(&bot.state.raids, |raid| raid.failure = Some(failure.plain()));
            }
        }
        bot.state.own.borrow_mut().queued.remove(&job);
    }
    bot.state.own.borrow_mut().workers -= 1;
    bot.announce(Change::Settled);
}
