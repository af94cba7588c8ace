//! What needs the moderators: problems, told once each, and decisions that wait for them.

use std::collections::{BTreeMap, BTreeSet};

use ruma::OwnedEventId;
use tokio::task::spawn_local;
use tracing::warn;

use super::prompts::{self, Prompt};
use super::{Bot, account, coverage, lists, outbox, protect};
use crate::digest::Digest;
use crate::matrix::Trust;
use crate::plan::{Finding, Standing};
use crate::problem::{Advice, Problem, advise, missing_powers};
use crate::recent::Window;
use crate::render::status::Status;
use crate::render::{Message, guard, notice, problem, say};
use crate::room::Ability;
use crate::settings::Subject;
use crate::store::Table;
use crate::time::{MINUTE, Timestamp};

/// A list cannot flood the management room with questions.
const MAX_QUESTIONS: usize = 10;

#[derive(Default)]
pub struct State {
    told: BTreeSet<Problem>,
    /// What the moderators have been asked about, with the prompt if it had one of its own.
    asked: Option<BTreeMap<Subject, Option<OwnedEventId>>>,
    saved: Option<Digest>,
    questions: Window,
    overflow: Window,
    /// Whether the device is cross-signed, once that is known.
    pub(super) verified: Option<Result<Trust, String>>,
}

pub fn problems(bot: &Bot) -> Vec<Problem> {
    let mut found = [
        account::problems(bot),
        lists::problems(bot),
        coverage::problems(bot),
        protect::problems(bot),
    ]
    .concat();
    let (world, rooms) = (bot.world(), bot.rooms.borrow());
    found.extend(bot.store.fault().map(Problem::DataFolder));
    found.extend(Some(world.bystanders()).filter(|all| !all.is_empty()).map(Problem::Bystanders));
    found.extend(
        rooms
            .get(&bot.management)
            .is_some_and(|room| room.absent)
            .then_some(Problem::ManagementLost),
    );
    found.extend(bot.session.crypto().is_none().then_some(Problem::NoKeys));
    found.extend(
        bot.attention.borrow().verified.clone().and_then(Result::err).map(Problem::CrossSigning),
    );
    for (id, progress) in world.protected.iter().filter_map(|id| Some((id, rooms.get(id)?))) {
        found.extend(progress.absent.then(|| Problem::NotInRoom(id.clone())));
        found.extend(progress.failure.clone().map(|cause| Problem::RoomFailing(id.clone(), cause)));
        let failing = progress.acl.failing.as_ref().filter(|failing| failing.times > 1);
        found
            .extend(failing.map(|failing| Problem::RoomFailing(id.clone(), failing.cause.clone())));
        let Some(room) = world.rooms.get(id) else { continue };
        let missing = missing_powers(&world, room);
        found.extend((!missing.is_empty()).then(|| Problem::Power(id.clone(), missing)));
        found.extend(
            progress.acl.findings.iter().map(|finding| Problem::Acl(id.clone(), finding.clone())),
        );
        found.extend(progress.gate.problem(id));
    }
    found.sort();
    found
}

pub fn advice(bot: &Bot) -> Vec<Advice> {
    let mut advice = advise(&bot.world());
    advice.extend(bot.writer.rate_limited().map(|(times, last)| Advice::RateLimited(times, last)));
    if let Some(Ok(Trust::Unverified { has_recovery })) = bot.attention.borrow().verified {
        advice.push(Advice::Unverified { has_recovery });
    }
    advice.sort();
    advice
}

/// Everything that waits for a decision, each with its head count if that is at hand.
pub fn held(bot: &Bot) -> Vec<(Subject, usize)> {
    let (world, rooms) = (bot.world(), bot.rooms.borrow());
    let rules = world.holds.keys().filter(|entity| world.standing(entity).is_held());
    let budgets =
        world.budgets.waiting().map(|(list, who)| (Subject::Budget(list.clone()), who.len()));
    let mut held: Vec<_> =
        budgets.chain(rules.map(|entity| (Subject::Rule(entity.clone()), 0))).collect();
    for (id, progress) in world.protected.iter().filter_map(|id| Some((id, rooms.get(id)?))) {
        held.extend(progress.acl.stranded_held.map(|count| (Subject::Stranded(id.clone()), count)));
        held.extend(progress.gate.held().map(|count| (Subject::Gate(id.clone()), count)));
    }
    for (id, list) in world.policy.lists() {
        held.extend(
            Some(list.held())
                .filter(|count| *count > 0)
                .map(|count| (Subject::Loss(id.clone()), count)),
        );
        let successor = id.room().and_then(|room| world.rooms.get(&room)?.successor.clone());
        let unwatched = successor
            .map(|(room, _)| room)
            .filter(|room| world.policy.list(&room.into()).is_none());
        held.extend(unwatched.map(|room| (Subject::Successor(room), 0)));
    }
    held.retain(|(subject, _)| {
        !matches!(subject, Subject::Successor(_)) || world.settings.decided(subject).is_none()
    });
    held
}

/// Whether the moderators have had a question of its own about this.
pub fn was_asked(bot: &Bot, subject: &Subject) -> bool {
    let state = bot.attention.borrow();
    state.asked.as_ref().and_then(|asked| asked.get(subject)).is_some_and(Option::is_some)
}

pub fn status(bot: &Bot) -> Status {
    let (problems, held, backlog, protections) =
        (problems(bot), held(bot).len(), bot.backlog(), protect::active(bot));
    let (world, rooms) = (bot.world(), bot.rooms.borrow());
    let fills = world.protected.iter().filter_map(|id| rooms.get(id)).map(|room| room.acl.fill);
    Status {
        fullest: fills.fold((0, 0), |most, fill| (most.0.max(fill.0), most.1.max(fill.1))),
        rate_limited: bot
            .writer
            .rate_limited()
            .is_some_and(|(_, last)| Timestamp::now().since(last) < MINUTE),
        dry_run: bot.config.dry_run,
        problems,
        held,
        backlog,
        protections,
    }
}

pub(super) fn review(bot: &Bot) {
    let problems = problems(bot);
    let told = std::mem::replace(
        &mut bot.attention.borrow_mut().told,
        problems.iter().map(Problem::identity).collect(),
    );
    let news = problems.iter().filter(|one| !told.contains(&one.identity()));
    let lines: Vec<_> = news.map(|one| problem::problem(&bot.world(), one)).collect();
    for line in &lines {
        warn!("{}", line.plain());
    }
    outbox::tell(bot, Message::default().section(say!("⚠️ Needs attention:").strong(), lines));
    for before in &told {
        let world = bot.world();
        if let Problem::Power(id, _) = before
            && world.protected_room(id).is_some_and(|room| missing_powers(&world, room).is_empty())
        {
            outbox::tell(bot, notice::promoted(&world, id));
        }
    }
    ask(bot);
    measure(bot);
}

fn ask(bot: &Bot) {
    let now = Timestamp::now();
    let mut open = held(bot);
    // Those questions grow, and `budgets` looks after them.
    open.retain(|(subject, _)| !matches!(subject, Subject::Budget(_)));
    open.extend(
        bot.world()
            .holds
            .keys()
            .filter(|entity| bot.world().standing(entity) == Standing::Refused)
            .map(|entity| (Subject::Rule(entity.clone()), 0)),
    );
    let state = &mut *bot.attention.borrow_mut();
    let asked =
        state.asked.get_or_insert_with(|| bot.store.get(Table::Meta, "asked").unwrap_or_default());
    // Some holds show only once their room has been looked at.
    if bot.queue.is_idle() {
        let still: BTreeSet<&Subject> = open.iter().map(|(subject, _)| subject).collect();
        for (_, prompt) in asked.extract_if(.., |subject, _| !still.contains(subject)) {
            if let Some(prompt) = prompt {
                prompts::close(bot, &prompt);
            }
        }
    }
    open.retain(|(subject, _)| !asked.contains_key(subject));
    let mut unasked = open.into_iter().peekable();
    while let Some((subject, count)) =
        unasked.next_if(|_| state.questions.allows(now, 5 * MINUTE, MAX_QUESTIONS))
    {
        asked.insert(subject.clone(), None);
        put_question(bot, subject, count, now);
    }
    if unasked.peek().is_some() && state.overflow.allows(now, MINUTE, 1) {
        outbox::tell(bot, notice::more_held(unasked.len()));
        asked.extend(unasked.map(|(subject, _)| (subject, None)));
    }
    let stored = (&bot.world().holds, &*asked, &bot.world().inherited);
    let digest = Digest::of(serde_json::to_vec(&stored).unwrap_or_default());
    if state.saved.replace(digest) != Some(digest) {
        bot.store.put(Table::Meta, "holds", stored.0);
        bot.store.put(Table::Meta, "asked", stored.1);
        bot.store.put(Table::Meta, lists::INHERITED, stored.2);
    }
}

fn put_question(bot: &Bot, subject: Subject, count: usize, now: Timestamp) {
    let line = guard::subject(&bot.world(), &subject, count, now);
    if matches!(&subject, Subject::Rule(entity) if bot.world().standing(entity) == Standing::Refused)
    {
        return outbox::tell(bot, say!("⛔ {}", line));
    }
    let sent = outbox::ask(bot, say!("⏸️ {}", line), Prompt::deciding(&subject));
    let bot = bot.clone();
    spawn_local(async move {
        let prompt = sent.await.ok();
        if let Some(slot) =
            bot.attention.borrow_mut().asked.as_mut().and_then(|asked| asked.get_mut(&subject))
        {
            *slot = prompt;
        }
    });
}

/// How many protected rooms do not yet, or cannot, follow the lists.
pub fn out_of_line(bot: &Bot) -> usize {
    let (world, rooms) = (bot.world(), bot.rooms.borrow());
    let in_line = world
        .protected_rooms()
        .filter_map(|room| Some((room, rooms.get(&room.id)?)))
        .filter(|(room, progress)| {
            let stuck = progress
                .acl
                .findings
                .iter()
                .any(|finding| !matches!(finding, Finding::ModeratorShutOut(_)));
            let powerless =
                missing_powers(&world, room).iter().any(|lack| lack.ability != Ability::Speak);
            let behind = progress.acl.due
                || progress.removals.pending() > 0
                || progress.removals.has_given_up();
            !stuck && !powerless && !behind && !bot.queue.is_failing(&room.id)
        });
    world.protected.len() - in_line.count()
}

fn measure(bot: &Bot) {
    let (world, rooms) = (bot.world(), bot.rooms.borrow());
    let gauge = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
    bot.monitor.rooms_out_of_line.set(gauge(out_of_line(bot)));
    bot.monitor.protected_rooms.set(gauge(world.protected.len()));
    bot.monitor.queue_depth.set(gauge(bot.backlog()));
    let checked = |id: &ruma::OwnedRoomId| {
        rooms.get(id).is_some_and(|room| room.tried) && !bot.queue.is_busy(id)
    };
    let vitals = &mut *bot.monitor.vitals();
    vitals.ready = vitals.ready || world.protected.iter().all(checked);
}
