//! Redacts what banned users sent, in the background and behind more urgent writes.

use std::collections::{HashSet, VecDeque};

use ruma::{OwnedEventId, OwnedRoomId, RoomId, UserId};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::task::spawn_local;
use tracing::warn;

use super::{Bot, outbox, report};
use crate::event::Event;
use crate::host::Host;
use crate::matrix::{Priority, Write};
use crate::outcome::Cause;
use crate::plan::redaction::{is_target, may_redact};
use crate::plan::sanction::Target;
use crate::policy::{Change, Kind};
use crate::recent::{Recent, Window};
use crate::render::{notice, outcome};
use crate::room::{Ability, Obstacle, RULE_BAN_MARK};
use crate::store::{Table, member_key};
use crate::time::{DAY, HOUR, Timestamp};

/// How many of a user's events in one room are redacted, unless a moderator says otherwise.
pub const DEFAULT_LIMIT: usize = 1000;
const MAX_QUEUED: usize = 100_000;
const MAX_PAGES: usize = 500;
const WORKERS: usize = 2;

enum Job {
    /// With its sender, if it is redacted only for as long as they are banned.
    Event(OwnedRoomId, OwnedEventId, Option<ruma::OwnedUserId>),
    Sweep(Target),
}

/// A user whose events are redacted, including those that federation delivers late.
#[derive(Serialize, Deserialize)]
struct Watch {
    since: Timestamp,
    swept: bool,
}

#[derive(Default)]
pub struct State {
    queue: VecDeque<Job>,
    workers: usize,
    /// Queued or done, so that nothing is redacted twice.
    claimed: Recent<OwnedEventId, ()>,
    /// Queued or under way.
    sweeps: HashSet<Target>,
    complained: Recent<OwnedRoomId, Window>,
}

impl State {
    pub(super) fn pending(&self) -> usize {
        self.queue.len()
    }
}

fn key(room: &RoomId, user: &UserId) -> String {
    member_key(room, user.as_str())
}

/// Redaction ends with an unban.
fn is_watched(bot: &Bot, room: &RoomId, user: &UserId) -> bool {
    let world = bot.world();
    let is_banned = world.protected_room(room).is_some_and(|state| {
        state.members.get(user).is_some_and(|member| !member.is_present())
            || world.banning(Kind::User, user.as_str(), room).is_some()
            || world
                .banning(Kind::Server, Host::of(user).as_str(), room)
                .is_some_and(|rule| rule.takedown)
    });
    is_banned && bot.store.has(Table::Redactions, &key(room, user))
}

fn push(bot: &Bot, job: Job) -> bool {
    let state = &mut *bot.redact.borrow_mut();
    if bot.config.dry_run {
        return false;
    }
    if state.queue.len() >= MAX_QUEUED {
        warn!("too many redactions are waiting; one is dropped");
        return false;
    }
    let is_new = match &job {
        Job::Event(_, id, _) => state.claimed.insert(id.clone(), ()),
        Job::Sweep(target) => state.sweeps.insert(target.clone()),
    };
    if !is_new {
        return false;
    }
    state.queue.push_back(job);
    if state.workers < WORKERS {
        state.workers += 1;
        spawn_local(work(bot.clone()));
    }
    true
}

/// Queues one event, if it may be redacted. Returns whether it is newly queued.
pub(super) fn event(bot: &Bot, room: &RoomId, event: &Event) -> bool {
    may_redact(event) && by_id(bot, room, &event.id)
}

/// For an event that is already known to pass `may_redact`.
pub(super) fn by_id(bot: &Bot, room: &RoomId, id: &ruma::EventId) -> bool {
    push(bot, Job::Event(room.to_owned(), id.to_owned(), None))
}

/// Redacts what arrives from a banned user from now on, and with `sweep` what they sent before.
pub(super) fn watch(bot: &Bot, room: &RoomId, user: &UserId, sweep: bool) {
    if bot.config.dry_run {
        return;
    }
    let earlier = bot.store.get::<Watch>(Table::Redactions, &key(room, user));
    let sweep = sweep || earlier.is_some_and(|watch| !watch.swept);
    bot.store.put(
        Table::Redactions,
        &key(room, user),
        &Watch { since: Timestamp::now(), swept: !sweep },
    );
    if sweep {
        push(bot, Job::Sweep((room.to_owned(), user.to_owned())));
    }
}

fn sweep_and_report(bot: &Bot, room: &RoomId, user: &UserId) {
    if !bot.config.dry_run {
        watch(bot, room, user, true);
        report::note(bot).redacted.insert(user.to_owned());
    }
}

pub(super) fn consider(bot: &Bot, room: &RoomId, event: &Event) {
    let is_in =
        bot.world().rooms.get(room).is_some_and(|state| state.members.is_present(&event.sender));
    if !is_in && may_redact(event) && is_watched(bot, room, &event.sender) {
        push(bot, Job::Event(room.to_owned(), event.id.clone(), Some(event.sender.clone())));
    }
}

pub(super) fn membership_changed(bot: &Bot, room: &RoomId, event: &Event, user: &UserId) {
    let is_ban = event.membership().as_deref() == Some("ban");
    let (taken_down, reason) = {
        let (world, host) = (bot.world(), Host::of(user));
        let rules = [
            world.banning(Kind::User, user.as_str(), room),
            world.banning(Kind::Server, host.as_str(), room),
        ];
        (
            rules.into_iter().flatten().any(|rule| rule.takedown),
            event.content.text("reason").unwrap_or_default(),
        )
    };
    let reason = reason
        .strip_prefix(RULE_BAN_MARK)
        .map_or(reason.as_str(), |rest| rest.trim_start_matches(':'))
        .trim();
    if event.sender != user
        && (taken_down || (is_ban && bot.config.redact_reasons.is_match(reason)))
    {
        sweep_and_report(bot, room, user);
    } else if !is_ban && event.sender != user {
        bot.store.remove(Table::Redactions, &key(room, user));
    }
}

/// A new rule bans nobody who has left or is banned already, but their messages still go.
pub(super) fn rules_added(bot: &Bot, changes: &[Change]) {
    let redacts = |change: &&Change| {
        let rule = &change.rule;
        change.added
            && rule.entity.kind() == Kind::User
            && (rule.takedown || bot.config.redact_reasons.is_match(&*rule.reason))
    };
    let entities: Vec<_> =
        changes.iter().filter(redacts).map(|change| change.rule.entity.clone()).collect();
    // A whole list coming into force is no reason to go through every room's past.
    if entities.is_empty() || entities.len() > 200 {
        return;
    }
    let world = bot.world();
    for room in world.protected_rooms() {
        let left = room
            .members
            .recently_left()
            .filter(|user| entities.iter().any(|entity| entity.matches(user.as_str())));
        let gone = crate::plan::matching(room, &entities)
            .into_iter()
            .chain(left)
            .filter(|user| !room.members.is_present(user));
        for user in gone.filter(|user| world.banning(Kind::User, user.as_str(), &room.id).is_some())
        {
            sweep_and_report(bot, &room.id, user);
        }
    }
}

/// Queues the sweeps that were cut short or failed.
pub(super) fn resume(bot: &Bot) {
    for (key, _) in bot.store.scan::<Watch>(Table::Redactions, "").filter(|(_, watch)| !watch.swept)
    {
        let target = key
            .split_once(' ')
            .and_then(|(room, user)| Some((room.try_into().ok()?, user.try_into().ok()?)));
        target.map(|target| push(bot, Job::Sweep(target)));
    }
}

pub(super) fn tidy(bot: &Bot, now: Timestamp) {
    bot.store.retain(Table::Redactions, |_, watch: &Watch| now.since(watch.since) < 7 * DAY);
}

async fn work(bot: Bot) {
    loop {
        let next = bot.redact.borrow_mut().queue.pop_front();
        let (room, result) = match next {
            None => break,
            Some(Job::Event(room, id, sender)) => {
                let result = one(&bot, &room, &id, || {
                    sender.as_ref().is_none_or(|user| is_watched(&bot, &room, user))
                })
                .await;
                (room, result.map(drop))
            }
            Some(Job::Sweep((room, user))) => {
                let result = sweep(
                    &bot,
                    &room,
                    &user,
                    DEFAULT_LIMIT,
                    || is_watched(&bot, &room, &user),
                    |_| {},
                )
                .await;
                if let Some(watch) = bot
                    .store
                    .get::<Watch>(Table::Redactions, &key(&room, &user))
                    .filter(|_| result.is_ok())
                {
                    bot.store.put(
                        Table::Redactions,
                        &key(&room, &user),
                        &Watch { swept: true, ..watch },
                    );
                }
                bot.redact.borrow_mut().sweeps.remove(&(room.clone(), user));
                (room, result.map(drop).map_err(|(_, cause)| cause))
            }
        };
        if let Err(cause) = result
            && bot.redact.borrow_mut().complained.entry(room.clone()).allows(
                Timestamp::now(),
                HOUR,
                1,
            )
        {
            let world = bot.world();
            outbox::tell(
                &bot,
                notice::redactions_failed(&world, &room, outcome::cause(&world, &cause)),
            );
        }
    }
    bot.redact.borrow_mut().workers -= 1;
}

fn check_power(bot: &Bot, room: &RoomId) -> Result<(), Cause> {
    let check = bot
        .world()
        .rooms
        .get(room)
        .map_or(Ok(()), |state| state.power.check(&bot.me, Ability::Redact));
    check.map_err(|shortfall| Cause::Power(Obstacle::Lacks(shortfall)))
}

/// Redacts an event that passes `may_redact`, if it is still `wanted` when its turn comes.
pub async fn one(
    bot: &Bot,
    room: &RoomId,
    id: &ruma::EventId,
    wanted: impl Fn() -> bool,
) -> Result<bool, Cause> {
    let redact = async {
        check_power(bot, room)?;
        let write = async || {
            wanted().then(|| Write::Redact { room: room.to_owned(), event: id.to_owned() })
        };
        Ok(bot.writer.write_fresh(&Priority::Redaction.into(), write).await?.is_some())
    };
    let result = redact.await;
    if result != Ok(true) {
        bot.redact.borrow_mut().claimed.remove(&id.to_owned());
    }
    result
}

/// Pages back through a room and redacts up to `limit` of a user's events. Returns how many, with
/// the first failure if there was one.
pub async fn sweep(
    bot: &Bot,
    room: &RoomId,
    user: &UserId,
    limit: usize,
    wanted: impl Fn() -> bool,
    progress: impl Fn(usize),
) -> Result<usize, (usize, Cause)> {
    let (mut from, mut done, mut failed, mut failure) = (None, 0, 0, None);
    for _ in (0..MAX_PAGES).take_while(|_| wanted()) {
        let page =
            bot.api().history(room, from.as_deref(), None, &json!({"senders": [user]})).await;
        let page = page.map_err(|cause| (done, cause.into()))?;
        for event in page.events.iter().filter(|event| is_target(event, user)) {
            if done < limit
                && failed < 5
                && bot.redact.borrow_mut().claimed.insert(event.id.clone(), ())
            {
                match one(bot, room, &event.id, &wanted).await {
                    Ok(redacted) => done += usize::from(redacted),
                    Err(cause) => (failed, failure) = (failed + 1, failure.or(Some(cause))),
                }
                progress(done);
            }
        }
        from = page.next;
        if from.is_none() || done >= limit || failed >= 5 {
            break;
        }
    }
    failure.map_or(Ok(done), |cause| Err((done, cause)))
}
