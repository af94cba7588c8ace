//! Carries out redactions, in the background and behind more urgent writes.

use std::cell::RefCell;
use std::collections::VecDeque;

use ruma::{OwnedEventId, OwnedRoomId, RoomId, UserId};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::task::spawn_local;
use tracing::warn;

use crate::engine::act::{Purpose, Ticket};
use crate::engine::feature::{Feature, Role};
use crate::engine::view::{Change, MemberNews};
use crate::news::outcome::WhyNot;
use crate::plan::act::Cause;
use crate::plan::redaction::{self, Reach, Redactable, Sweep};
use crate::plan::sanction::Target;
use crate::render::{notice, outcome};
use crate::store::{Table, member_key};
use crate::values::event::Event;
use crate::values::map::HashSet;
use crate::values::recent::{Recent, Window};
use crate::values::time::{DAY, HOUR, Timestamp};

/// How many of a user's events in one room are redacted, unless a moderator says otherwise.
pub const DEFAULT_LIMIT: usize = 1000;
const MAX_QUEUED: usize = 100_000;
const MAX_PAGES: usize = 500;
const MAX_FAILURES: usize = 5;
/// In each lane.
const WORKERS: usize = 4;

/// Old history has workers of its own, so that no amount of it keeps fresh spam up.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Fresh,
    Old,
}

enum Job {
    Event(OwnedRoomId, Redactable, Cause),
    /// An event that arrived after its sender's sweep began.
    Late(Sweep, Redactable),
    /// In the fresh lane it stops at the first old event, and goes on in the other.
    Sweep(Target, Lane),
}

/// A stored sweep. For a week it also takes what federation delivers late.
#[derive(Serialize, Deserialize)]
struct Watch {
    since: Timestamp,
    swept: bool,
    #[serde(default)]
    terms: Option<(Reach, Cause)>,
}

pub type Redactions = Feature<State>;
pub type State = RefCell<Jobs>;

#[derive(Default)]
pub struct Jobs {
    queues: [VecDeque<Job>; 2],
    workers: [usize; 2],
    /// Queued or done, so that nothing is redacted twice.
    claimed: Recent<OwnedEventId, ()>,
    /// Queued or under way.
    sweeps: [HashSet<Target>; 2],
    complained: Recent<OwnedRoomId, Window>,
}

impl Jobs {
    fn waiting(&self) -> usize {
        self.queues.iter().map(VecDeque::len).sum()
    }
}

impl Role for State {
    fn hear(bot: &Redactions, change: &Change) {
        match *change {
            Change::Ready | Change::Afresh | Change::Resumed => resume(bot),
            Change::Event(it) if bot.is_judged(it) => consider(bot, &it.room, &it.event),
            Change::Member(news) => membership_changed(bot, news),
            Change::Rules { redacting, .. } => {
                let sweeps = redaction::of_the_gone(&bot.world(), redacting);
                sweeps.into_iter().for_each(|sweep| start(bot, sweep));
            }
            Change::Approved(users) => {
                let world = bot.world();
                for room in world.protected_rooms() {
                    let sweeps = users.iter().filter_map(|user| Sweep::due(&world, room, user));
                    sweeps.for_each(|sweep| start(bot, sweep));
                }
            }
            Change::Leaked(room, events) if bot.config.redact_leaks => {
                for leaked in events.iter().copied().filter_map(Redactable::of) {
                    event(bot, room, leaked, Cause::Acl);
                }
            }
            Change::Tidy(now) => bot
                .store
                .retain(Table::Redactions, |_, watch: &Watch| now.since(watch.since) < 7 * DAY),
            _ => {}
        }
    }
}

fn key(room: &RoomId, user: &UserId) -> String {
    member_key(room, user.as_str())
}

fn stored(bot: &Redactions, room: &RoomId, user: &UserId) -> Option<(Sweep, Watch)> {
    let (watch, world): (Watch, _) =
        (bot.store.get(Table::Redactions, &key(room, user))?, bot.world());
    let sweep = match watch.terms.clone() {
        Some((reach, cause)) => {
            Sweep { room: room.to_owned(), user: user.to_owned(), reach, cause }
        }
        None => Sweep::inherited(&world, world.rooms.get(room)?, user)?,
    };
    Some((sweep, watch))
}

fn push(bot: &Redactions, job: Job) -> bool {
    let state = &mut *bot.state.borrow_mut();
    if bot.config.dry_run {
        return false;
    }
    if state.waiting() >= MAX_QUEUED {
        warn!("too many redactions are waiting; one is dropped");
        return false;
    }
    let is_new = match &job {
        Job::Event(_, event, _) | Job::Late(_, event) => {
            state.claimed.insert(event.id().clone(), ())
        }
        Job::Sweep(target, lane) => state.sweeps[*lane as usize].insert(target.clone()),
    };
    if !is_new {
        return false;
    }
    let lane = if let Job::Sweep(_, lane) = job { lane } else { Lane::Fresh };
    state.queues[lane as usize].push_back(job);
    bot.desk.set_waiting("redactions", state.waiting());
    if state.workers[lane as usize] < WORKERS {
        state.workers[lane as usize] += 1;
        spawn_local(work(bot.clone(), lane));
    }
    true
}

/// Queues one event. Returns whether it is newly queued.
pub(super) fn event(bot: &Redactions, room: &RoomId, event: Redactable, cause: Cause) -> bool {
    push(bot, Job::Event(room.to_owned(), event, cause))
}

/// Starts a sweep, unless one that reaches further back is still to be done.
pub(super) fn start(bot: &Redactions, sweep: Sweep) {
    if bot.config.dry_run {
        return bot.desk.outcome().planned.add_sweep(&bot.world(), sweep);
    }
    let (room, user) = (sweep.room.clone(), sweep.user.clone());
    if !matches!(sweep.cause, Cause::Protection(_)) {
        let outcome = &mut *bot.desk.outcome();
        let is_partial = matches!(sweep.reach, Reach::Since(_));
        if is_partial { &mut outcome.redacted_lately } else { &mut outcome.redacted }
            .insert(user.clone());
    }
    let earlier = stored(bot, &room, &user).filter(|(earlier, watch)| {
        !watch.swept && earlier.reach > sweep.reach && earlier.stands(&bot.world())
    });
    let Sweep { reach, cause, .. } = earlier.map_or(sweep, |(earlier, _)| earlier);
    let watch =
        Watch { since: Timestamp::now(), swept: reach == Reach::Late, terms: Some((reach, cause)) };
    bot.store.put(Table::Redactions, &key(&room, &user), &watch);
    if !watch.swept {
        push(bot, Job::Sweep((room, user), Lane::Fresh));
    }
}

fn consider(bot: &Redactions, room: &RoomId, event: &Event) {
    let is_in = bot.world().rooms.get(room).is_some_and(|it| it.members.is_present(&event.sender));
    if let Some(late) = (!is_in).then(|| Redactable::of(event)).flatten()
        && let Some((sweep, _)) = stored(bot, room, &event.sender)
    {
        push(bot, Job::Late(sweep, late));
    }
}

fn membership_changed(
    bot: &Redactions,
    &MemberNews { room: id, event, user, before, .. }: &MemberNews,
) {
    let (world, is_ban) = (bot.world(), event.membership().as_deref() == Some("ban"));
    let room = world.rooms.get(id).filter(|_| is_ban || before.is_some_and(|it| it.is_present()));
    match room.and_then(|room| Sweep::after_removal(&world, room, event, user)) {
        Some(sweep) => start(bot, sweep),
        // Redaction ends with an unban.
        None if !is_ban && event.sender != user => {
            bot.store.remove(Table::Redactions, &key(id, user))
        }
        None => {}
    }
}

/// Queues the sweeps that were cut short or failed.
fn resume(bot: &Redactions) {
    for (key, _) in bot.store.scan::<Watch>(Table::Redactions, "").filter(|(_, watch)| !watch.swept)
    {
        let target = key
            .split_once(' ')
            .and_then(|(room, user)| Some((room.try_into().ok()?, user.try_into().ok()?)));
        target.map(|target| push(bot, Job::Sweep(target, Lane::Fresh)));
    }
}

async fn work(bot: Redactions, lane: Lane) {
    loop {
        let next = bot.state.borrow_mut().queues[lane as usize].pop_front();
        bot.desk.set_waiting("redactions", bot.state.borrow().waiting());
        let (result, room) = match next {
            None => break,
            Some(Job::Event(room, event, cause)) => {
                let result = with_edits(&bot, &room, &event, &cause).await;
                if let (Ok(number), Cause::Protection(_)) = (&result, &cause) {
                    bot.announce(Change::Redacted { is_done: *number > 0 });
                }
                (result.map(drop), room)
            }
            Some(Job::Late(sweep, event)) => {
                let wanted = || is_wanted(&bot, &sweep);
                (one(&bot, &sweep.room, &event, &sweep.cause, wanted).await.map(drop), sweep.room)
            }
            Some(Job::Sweep(target, _)) => {
                let result = finish(&bot, &target, lane).await;
                bot.state.borrow_mut().sweeps[lane as usize].remove(&target);
                (result, target.0)
            }
        };
        let is_news = || {
            bot.state.borrow_mut().complained.entry(room.clone()).allows(Timestamp::now(), HOUR, 1)
        };
        if let Some(why) = result.err().filter(|_| is_news()) {
            let world = bot.world();
            bot.desk.tell(notice::redactions_failed(&world, &room, outcome::why_not(&world, &why)));
        }
    }
    bot.state.borrow_mut().workers[lane as usize] -= 1;
}

fn is_wanted(bot: &Redactions, sweep: &Sweep) -> bool {
    bot.store.has(Table::Redactions, &key(&sweep.room, &sweep.user)) && sweep.stands(&bot.world())
}

/// Works on a user's stored sweep until it is done, and on any that takes its place meanwhile.
async fn finish(
    bot: &Redactions,
    target @ (room, user): &Target,
    lane: Lane,
) -> Result<(), WhyNot> {
    let open = || stored(bot, room, user).filter(|(_, watch)| !watch.swept);
    while let Some((begun, _)) = open().filter(|_| bot.world().rooms.contains_key(room)) {
        let walked =
            walk(bot, &begun, (DEFAULT_LIMIT, lane), || is_wanted(bot, &begun), |_| {}).await;
        if walked.map_err(|(_, why)| why)?.is_none() {
            push(bot, Job::Sweep(target.clone(), Lane::Old));
            break;
        }
        let is_same = |(now, watch): &(Sweep, Watch)| *now == begun || watch.terms.is_none();
        if let Some((_, watch)) = open().filter(is_same) {
            bot.store.put(Table::Redactions, &key(room, user), &Watch { swept: true, ..watch });
            break;
        }
    }
    Ok(())
}

/// Redacts an event and then its edits, which would stay readable. Returns how many that was.
pub async fn with_edits(
    bot: &Redactions,
    room: &RoomId,
    event: &Redactable,
    cause: &Cause,
) -> Result<usize, WhyNot> {
    let (edits, mut done) = (bot.api().edits(room, event.id()).await, 0);
    let own: Vec<_> = edits.iter().flatten().filter_map(|edit| event.edit(edit)).collect();
    for event in [event].into_iter().chain(&own) {
        done += usize::from(one(bot, room, event, cause, || true).await?);
    }
    edits.map(|_| done).map_err(Into::into)
}

/// Redacts an event, if its cause stands and it is still `wanted` when its turn comes.
pub async fn one(
    bot: &Redactions,
    room: &RoomId,
    event: &Redactable,
    cause: &Cause,
    wanted: impl Fn() -> bool,
) -> Result<bool, WhyNot> {
    let decide = || if wanted() { event.act(&bot.world(), room, cause) } else { Ok(None) };
    let redact = async {
        // A catch is fresh, however its sender has dated it.
        let is_fresh = event.is_fresh(Timestamp::now()) || matches!(cause, Cause::Protection(_));
        let ticket = bot.act.ticket(
            if is_fresh { Purpose::Redaction } else { Purpose::OldRedaction },
            room,
            None,
        );
        Ok(decide().map_err(WhyNot::Power)?.is_some()
            && bot.act.perform(&ticket, async || decide().ok()?).await?.is_some())
    };
    let result = redact.await;
    if result != Ok(true) {
        bot.state.borrow_mut().claimed.remove(event.id());
    }
    result
}

/// Pages back through a room and redacts up to `limit` events. Returns how many, with the first
/// failure if there was one.
pub async fn sweep(
    bot: &Redactions,
    sweep: &Sweep,
    limit: usize,
    wanted: impl Fn() -> bool,
    progress: impl Fn(usize),
) -> Result<usize, (usize, WhyNot)> {
    walk(bot, sweep, (limit, Lane::Old), wanted, progress).await.map(Option::unwrap_or_default)
}

/// Like `sweep`, but `None` if it has come to an event that is not for its lane.
async fn walk(
    bot: &Redactions,
    sweep: &Sweep,
    (limit, lane): (usize, Lane),
    wanted: impl Fn() -> bool,
    progress: impl Fn(usize),
) -> Result<Option<usize>, (usize, WhyNot)> {
    let (mut from, mut done, mut failures) = (None, 0, Vec::new());
    let (mut walk, filter) = (sweep.walk(), json!({"senders": [sweep.user]}));
    let invited = sweep.invitations(&bot.world());
    for invitee in invited {
        let decide = async || sweep.withdrawal(&bot.world(), &invitee).filter(|_| wanted());
        // The invitee may have just answered it, and no failure here should keep the messages up.
        if let Err(cause) = bot.act.perform(&Ticket::new(Purpose::Redaction), decide).await {
            warn!(room = %sweep.room, %cause, "could not withdraw an invitation");
        }
    }
    for _ in (0..MAX_PAGES).take_while(|_| wanted()) {
        let page = bot.api().history(&sweep.room, from.as_deref(), &filter).await;
        let page = page.map_err(|cause| (done, cause.into()))?;
        let (events, goes_on) = walk.page(&page.events);
        for event in events {
            let may_go_on = done < limit && failures.len() < MAX_FAILURES;
            if may_go_on && lane == Lane::Fresh && !event.is_fresh(Timestamp::now()) {
                return Ok(None);
            }
            if may_go_on && bot.state.borrow_mut().claimed.insert(event.id().clone(), ()) {
                match one(bot, &sweep.room, &event, &sweep.cause, &wanted).await {
                    Ok(redacted) => done += usize::from(redacted),
                    Err(why) => failures.push(why),
                }
                progress(done);
            }
        }
        from = page.next;
        if from.is_none() || !goes_on || done >= limit || failures.len() >= MAX_FAILURES {
            break;
        }
    }
    failures.into_iter().next().map_or(Ok(Some(done)), |why| Err((done, why)))
}
