//! Shows events to the protections, and acts on their verdicts.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use serde_json::json;
use tokio::task::spawn_local;

use super::inbox::{self, Arrival, Incoming};
use super::outbox::{self};
use super::prompts::{self};
use super::raid::with_raid;
use super::{Bot, account, lockdown, redact, sanction};
use crate::event::{Event, kind};
use crate::host::Host;
use crate::plan::redaction::may_redact;
use crate::plan::sanction::{Sanction, Target};
use crate::problem::Problem;
use crate::protection::{
    ALL, Action, Declaration, Mode, Options, Protection, Raid, Seen, Sources, Verdict, find,
};
use crate::render::{self, Message, say};
use crate::room::Member;
use crate::store::Table;
use crate::time::{MINUTE, Timestamp};

const MAX_AWAITING_KEYS: usize = 200;

type Job = (Sanction, Target, &'static str);

#[derive(Default)]
pub struct State {
    protections: Vec<Box<dyn Protection>>,
    /// In the order of `ALL`, for each room with values of its own and for all others.
    options: HashMap<Option<OwnedRoomId>, Rc<[Options]>>,
    awaiting_keys: usize,
    queue: VecDeque<Job>,
    queued: BTreeSet<Job>,
    workers: usize,
    pub(super) raid: Option<Raid>,
    pub(super) changed: bool,
    pub(super) shown: Timestamp,
}

impl State {
    pub(super) fn pending(&self) -> usize {
        self.queued.len()
    }
}

pub(super) fn restore(bot: &Bot) {
    let state = &mut *bot.protect.borrow_mut();
    state.protections = ALL.iter().map(|one| (one.make)()).collect();
    state.raid = bot.store.get(Table::Meta, "raid");
}

pub(super) fn forget_options(bot: &Bot) {
    bot.protect.borrow_mut().options.clear();
}

/// Every protection's values in a room, in the order of `ALL`.
pub fn options(bot: &Bot, room: Option<&RoomId>) -> Rc<[Options]> {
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
        let sources = Sources {
            world: &world,
            enabled: &account::enabled_protections(bot),
            configured: &configured,
        };
        ALL.iter().map(|one| Options::resolve(one, room, &sources)).collect()
    };
    bot.protect
        .borrow_mut()
        .options
        .entry(room.map(ToOwned::to_owned))
        .or_insert_with(resolve)
        .clone()
}

/// The protections that are not off in every room.
pub(super) fn active(bot: &Bot) -> Vec<String> {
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

pub(super) fn problems(bot: &Bot) -> Vec<Problem> {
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
    let unknown = account::enabled_protections(bot)
        .into_iter()
        .filter(|name| find(name).is_none() && !BUILT_IN.contains(&name.as_str()));
    unknown.map(Problem::UnknownProtection).collect()
}

pub(super) fn inspect(bot: &Bot, incoming: &Incoming) {
    let (room, event) = (&*incoming.room, &incoming.event);
    let options = options(bot, Some(room));
    if options.iter().all(|options| options.mode == Mode::Off) {
        return;
    }
    if event.kind == kind::ENCRYPTED && bot.protect.borrow().awaiting_keys < MAX_AWAITING_KEYS {
        bot.protect.borrow_mut().awaiting_keys += 1;
        let (bot, mut incoming) = (bot.clone(), incoming.clone());
        spawn_local(async move {
            incoming.event =
                inbox::decrypted(&bot, &incoming.room, incoming.event, Duration::from_secs(3))
                    .await;
            bot.protect.borrow_mut().awaiting_keys -= 1;
            judge(&bot, &incoming, &options);
        });
    } else {
        judge(bot, incoming, &options);
    }
}

fn judge(bot: &Bot, incoming: &Incoming, options: &[Options]) {
    let (room, event) = (&*incoming.room, &incoming.event);
    let is_own_membership = event.member().is_some_and(|user| user == event.sender);
    let member = match bot.world().protected_room(room) {
        Some(state)
            if !bot.world().is_trusted(state, &event.sender)
                && (may_redact(event) || is_own_membership) =>
        {
            state.members.get(&event.sender).copied().filter(|member| member.is_joined())
        }
        _ => return,
    };
    // Only the bot's own homeserver is believed about when an event arrived. Another server's old
    // event is taken for a backlog if its sender is established, or an outage has just ended.
    let is_local = Host::of(&event.sender) == Host::of(&bot.me);
    let now = if is_local { incoming.sent() } else { incoming.received };
    let is_catching_up = now.since(bot.inbox.last_outage.get()) < 30 * MINUTE;
    let is_credible = |member: Member| {
        member.is_established(now) || (is_catching_up && event.sent > member.since)
    };
    let is_delayed = !is_local && member.is_some_and(is_credible) && now.since(event.sent) > MINUTE;
    let is_backlog = incoming.arrival != Arrival::Live || is_delayed;
    let seen = Seen { room, event, now, joined: member.map(|member| member.since) };
    for (index, (declaration, options)) in ALL.iter().zip(options).enumerate() {
        let applies = options.mode != Mode::Off && !(declaration.counts && is_backlog);
        let verdict = applies
            .then(|| bot.protect.borrow_mut().protections[index].judge(&seen, options))
            .flatten();
        if let Some(verdict) = verdict {
            act(bot, declaration, event, &verdict);
        }
    }
}

/// Drops what the protections were still about to do.
pub(super) fn stand_down(bot: &Bot) {
    let state = &mut *bot.protect.borrow_mut();
    for job in state.queue.drain(..) {
        state.queued.remove(&job);
    }
    state.protections = ALL.iter().map(|one| (one.make)()).collect();
}

pub(super) fn is_busy(bot: &Bot) -> bool {
    bot.protect.borrow().workers > 0
}

fn act(bot: &Bot, declaration: &'static Declaration, event: &Event, verdict: &Verdict) {
    let now = Timestamp::now();
    let ended = bot.protect.borrow_mut().raid.take_if(|raid| raid.is_over(now));
    if let Some(ended) = ended {
        // Its choices would act on the new raid.
        ended.card.inspect(|card| prompts::close(bot, card));
        let is_latest = sanction::last_action(bot).is_none_or(|(at, _)| at < ended.last);
        if is_latest && !ended.deeds.is_empty() {
            sanction::set_last_action(bot, Some((ended.last, ended.deeds)));
        }
    }
    bot.protect.borrow_mut().raid.get_or_insert_with(|| Raid { began: now, ..Raid::default() });
    with_raid(bot, |raid| {
        raid.last = now;
        *raid.tripped.entry(declaration.name.to_owned()).or_default() += 1;
    });
    let index = declaration.index();
    let mut locked = false;
    for (room, user, offence) in &verdict.offences {
        let world = bot.world();
        let Some(state) = world.protected_room(room).filter(|state| !world.is_trusted(state, user))
        else {
            continue;
        };
        let established = state.members.get(user).is_some_and(|member| member.is_established(now));
        let reports_only = bot.config.dry_run || options(bot, Some(room))[index].mode != Mode::On;
        let may_act = with_raid(bot, |raid| {
            raid.admit(room, user, established, reports_only, world.limits.max_removals)
        });
        if may_act != Some(true) {
            continue;
        }
        // A kick or a mute is no reason to take a member's name and avatar away.
        let redacts =
            event.state_key.is_none() || (verdict.action == Action::Redact && may_redact(event));
        if redacts
            && matches!(verdict.action, Action::Redact | Action::Punish(_))
            && redact::by_id(bot, room, offence)
        {
            with_raid(bot, |raid| raid.redactions += 1);
        }
        match verdict.action {
            Action::Redact => {}
            Action::Punish(sanction) => {
                enqueue(bot, (sanction, (room.clone(), user.clone()), declaration.name))
            }
            Action::Warn => warn(bot, room, user),
            Action::Lockdown(span) if !std::mem::replace(&mut locked, true) => {
                drop(spawn_local(lock(bot.clone(), room.clone(), now + span)))
            }
            Action::Lockdown(_) => {}
        }
    }
}

fn warn(bot: &Bot, room: &RoomId, user: &ruma::UserId) {
    // A raid must not be able to make the bot flood the room.
    if with_raid(bot, |raid| (raid.warnings < 10).then(|| raid.warnings += 1)).flatten().is_some() {
        let mut content = Message::from(say!(
            "{}, please stop joining, leaving and changing your profile so often.",
            user
        ))
        .content();
        content["m.mentions"] = json!({"user_ids": [user]});
        let (bot, room) = (bot.clone(), room.to_owned());
        spawn_local(async move { outbox::say_in(&bot, &room, &content).await });
    }
}

async fn lock(bot: Bot, room: OwnedRoomId, until: Timestamp) {
    // A moderator's own lockdown keeps its end.
    if bot.world().settings.room(&room).lockdown.is_some()
        && bot.world().rooms.get(&room).is_some_and(|state| state.join_rule.needs_invitation())
    {
        return;
    }
    let result = lockdown::lock(&bot, &room, Some(until)).await;
    let name = render::room(&bot.world(), &room).plain();
    with_raid(&bot, |raid| match result {
        Ok(locked) => raid.deeds.lockdowns.extend(locked.then_some(room)),
        Err(cause) => raid.failure = Some(format!("{name} could not be locked down: {cause}.")),
    });
}

fn enqueue(bot: &Bot, job: Job) {
    let state = &mut *bot.protect.borrow_mut();
    if state.queued.len() < 2 * Raid::MAX_ACCOUNTS && state.queued.insert(job.clone()) {
        state.queue.push_back(job);
        if state.workers < bot.config.writes_in_flight {
            state.workers += 1;
            spawn_local(work(bot.clone()));
        }
    }
}

async fn work(bot: Bot) {
    loop {
        let Some(job) = bot.protect.borrow_mut().queue.pop_front() else { break };
        let (sanction, target @ (room, user), protection) = &job;
        let established = bot
            .world()
            .rooms
            .get(room)
            .and_then(|state| state.members.get(user))
            .is_some_and(|member| member.is_established(Timestamp::now()));
        match sanction::apply(
            &bot,
            target,
            *sanction,
            &format!("Caught by the {protection} protection"),
        )
        .await
        {
            Ok(false) => {}
            Ok(true) => {
                with_raid(&bot, |raid| {
                    raid.deeds.sanctions.insert((*sanction, room.clone(), user.clone()))
                });
                if *sanction == Sanction::Ban {
                    // An established member's history is not the offence, and cannot be given back.
                    redact::watch(&bot, room, user, !established);
                }
            }
            Err(cause) => {
                let world = bot.world();
                let failure = say!("Could not act in {}.", render::room(&world, room))
                    .then(render::outcome::cause(&world, &cause));
                with_raid(&bot, |raid| raid.failure = Some(failure.plain()));
            }
        }
        bot.protect.borrow_mut().queued.remove(&job);
    }
    bot.protect.borrow_mut().workers -= 1;
}
