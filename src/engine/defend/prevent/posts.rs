//! Steps in as the policy server of the rooms that want one, and out again before the bot stops.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use ruma::{OwnedRoomId, RoomId};
use tokio::task::spawn_local;
use tracing::error;

use super::trial::{self, Proof};
use crate::engine::act::Purpose;
use crate::engine::desk::{Letter, Matter};
use crate::engine::feature::{Feature, Handles, Role};
use crate::engine::settings::SaveError;
use crate::engine::view::{Change, RoomLocks};
use crate::matrix::{Error, Write};
use crate::news::problem::Problem;
use crate::render::prevention;
use crate::settings::PolicyServer;
use crate::store::Table;
use crate::values::event::{Object, kind};
use crate::values::time::{MINUTE, Timestamp};
use crate::verdict::pdu::rules_of;
use crate::verdict::post::{self, Holder, Step};

const POSTED: &str = "policy_rooms";
const UNSTABLE_POLICY: &str = "org.matrix.msc4284.policy";

#[derive(Debug, thiserror::Error)]
pub enum PostError {
    #[error("{0} is its policy server")]
    Taken(String),
    #[error("the bot has level {has} there, and needs {needs}")]
    Power { has: i64, needs: i64 },
    #[error("the bot cannot sign for its room version")]
    UnknownVersion,
    #[error("no other server asked the bot")]
    Unasked,
    #[error(transparent)]
    Homeserver(#[from] Error),
    #[error(transparent)]
    Save(#[from] SaveError),
}

pub type Posts = Feature<State>;

#[derive(Default)]
pub struct State {
    turns: RoomLocks,
    /// The rooms that may name the bot, with their versions. It is stored before one does, so that
    /// the bot can sign from the moment that it starts again.
    posted: RefCell<BTreeMap<OwnedRoomId, String>>,
    busy: RefCell<BTreeSet<OwnedRoomId>>,
    failed: RefCell<BTreeMap<OwnedRoomId, (String, Timestamp)>>,
}

pub(super) fn start(handles: &Handles) -> Posts {
    let bot = handles.add(State::default());
    edit_posted(&bot, |posted| *posted = bot.store.get(Table::Meta, POSTED).unwrap_or_default());
    spawn_local(step_out_at_stop(bot.clone()));
    bot
}

impl Role for State {
    fn hear(bot: &Posts, change: &Change) {
        let matters = match *change {
            Change::Settings { .. } | Change::Watched(_) | Change::Read(_) => true,
            Change::Applied(room, event) => {
                event.is_state(kind::POLICY)
                    || bot.world().settings.room(room).policy_server == Some(PolicyServer::Unproven)
            }
            Change::Afresh | Change::Resumed => !bot.state.failed.take().is_empty(),
            _ => false,
        };
        if matters {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Posts) {
        let world = bot.world();
        for room in world.protected_rooms() {
            let is_new = !bot.state.posted.borrow().contains_key(&room.id);
            if is_new && post::holder_of(room, &bot.me, key(bot)) == Holder::Bot {
                note_posted(bot, &room.id);
            }
        }
        let posted = bot.state.posted.borrow().keys().cloned().collect();
        let due: Vec<_> =
            world.protected.union(&posted).filter(|it| step(bot, it).is_some()).collect();
        let failed = &mut *bot.state.failed.borrow_mut();
        failed.retain(|room, _| due.contains(&room));
        let problems =
            failed.iter().map(|(id, (why, _))| Problem::PolicyServer(id.clone(), why.clone()));
        bot.desk.set_problems("policy server", problems.collect());
        for room in due {
            match failed.get(room).map(|(_, at)| *at + MINUTE).filter(|again| *again > world.now())
            {
                Some(again) => bot.alarm.at(again),
                None if bot.state.busy.borrow_mut().insert(room.clone()) => {
                    spawn_local(tend(bot.clone(), room.clone()));
                }
                None => {}
            }
        }
    }
}

fn key(bot: &Posts) -> Option<&str> {
    bot.outpost.key.get().map(String::as_str)
}

fn is_stopping(bot: &Posts) -> bool {
    *bot.outpost.is_stopping.borrow()
}

fn step(bot: &Posts, room: &RoomId) -> Option<Step> {
    let is_posted = bot.state.posted.borrow().contains_key(room);
    let step = post::step(&bot.world(), room, key(bot), is_posted);
    step.filter(|_| !bot.config.dry_run && !is_stopping(bot))
}

fn edit_posted(bot: &Posts, edit: impl FnOnce(&mut BTreeMap<OwnedRoomId, String>)) {
    let posted = &mut *bot.state.posted.borrow_mut();
    edit(posted);
    if !posted.is_empty() || bot.store.has(Table::Meta, POSTED) {
        bot.store.put(Table::Meta, POSTED, posted);
    }
    bot.outpost.judge(|judge| judge.versions.extend(posted.clone()));
    if !is_stopping(bot) && !bot.config.dry_run {
        bot.outpost.posts.send_replace(posted.len());
    }
}

fn note_posted(bot: &Posts, room: &RoomId) {
    let version = bot.world().rooms.get(room).map(|it| it.power.version.clone());
    edit_posted(bot, |posted| posted.extend(version.map(|it| (room.to_owned(), it))));
}

/// The rooms that want the bot as their policy server, or may still name it.
pub fn rooms(bot: &Posts) -> Vec<OwnedRoomId> {
    let (world, posted) = (bot.world(), bot.state.posted.borrow());
    let wanted = world.settings.rooms.iter().filter(|(_, room)| room.policy_server.is_some());
    let all: BTreeSet<_> = wanted.map(|(id, _)| id).chain(posted.keys()).collect();
    all.into_iter().cloned().collect()
}

/// Stops trying to step out of a room, for when a person has seen to that.
pub fn forget(bot: &Posts, room: &RoomId) {
    edit_posted(bot, |posted| drop(posted.remove(room)));
    bot.alarm.soon();
}

async fn choose(bot: &Posts, room: &RoomId, choice: Option<PolicyServer>) -> Result<(), SaveError> {
    if bot.world().settings.room(room).policy_server == choice {
        return Ok(());
    }
    bot.settings.change(|settings| settings.room_mut(room).policy_server = choice).await
}

/// The room's policy as the homeserver has it now, since sync may be behind.
async fn read(bot: &Posts, room: &RoomId) -> Result<(Holder, Object), Error> {
    let content = bot.api().state_content(room, kind::POLICY, "").await?.unwrap_or_default();
    let world = bot.world();
    let known = world.rooms.get(room).and_then(|it| it.policy_server.as_ref());
    let is_own =
        known.is_none_or(|(known, by)| *by == bot.me || known.text("via") != content.text("via"));
    Ok((post::holder(&content, is_own, &bot.me, key(bot)), content))
}

async fn write(bot: &Posts, room: &RoomId, purpose: Purpose, content: Object) -> Result<(), Error> {
    let (write, ticket) =
        (Write::Policy { room: room.into(), content }, bot.act.ticket(purpose, room, None));
    let is_wanted = || purpose == Purpose::StepOut || !is_stopping(bot);
    let done = bot.act.writer.write_fresh(&ticket, async || is_wanted().then(|| write.clone()));
    if let Some(done) = done.await?.filter(|_| !is_stopping(bot)) {
        bot.act.await_state(room, kind::POLICY, &done.event_id()?).await;
    }
    Ok(())
}

fn check(bot: &Posts, room: &RoomId) -> Result<(), PostError> {
    let world = bot.world();
    let power = &world.rooms.get(room).ok_or(PostError::UnknownVersion)?.power;
    let (has, needs) = (power.level(&bot.me), power.needed_for_state(kind::POLICY));
    rules_of(&power.version).ok_or(PostError::UnknownVersion)?;
    if has < needs { Err(PostError::Power { has, needs }) } else { Ok(()) }
}

async fn put(bot: &Posts, room: &RoomId) -> Result<(), PostError> {
    check(bot, room)?;
    note_posted(bot, room);
    bot.store.flush().await;
    let content = post::content(&bot.me, key(bot).unwrap_or_default());
    Ok(write(bot, room, Purpose::StepIn, content).await?)
}

/// Puts `instead` in the bot's place. Returns whether the room had named the bot.
async fn take_out(bot: &Posts, room: &RoomId, instead: Object) -> Result<bool, PostError> {
    let was_in = matches!(read(bot, room).await?.0, Holder::Bot | Holder::Stale);
    if was_in {
        write(bot, room, Purpose::StepOut, instead).await?;
    }
    forget(bot, room);
    Ok(was_in)
}

/// Steps back, and puts back what was there `before`, unless another server asks the bot.
async fn prove(bot: &Posts, room: &RoomId, before: Object) -> Result<Proof, PostError> {
    match trial::run(bot, room).await {
        Ok(Some(Proof::Asked)) => choose(bot, room, Some(PolicyServer::On)).await?,
        Ok(Some(other)) => return Ok(other),
        failed => {
            let saved = choose(bot, room, None).await;
            take_out(bot, room, before).await?;
            saved?;
            return Err(failed.err().map_or(PostError::Unasked, Into::into));
        }
    }
    Ok(Proof::Asked)
}

/// With `replaces`, it takes another policy server's place.
pub async fn turn_on(
    bot: &Posts,
    room: &RoomId,
    replaces: bool,
    needs_proof: bool,
) -> Result<Proof, PostError> {
    let _turn = bot.state.turns.lock(room).await;
    check(bot, room)?;
    let (holder, content) = read(bot, room).await?;
    let unstable = bot.api().state_content(room, UNSTABLE_POLICY, "").await?;
    let (other, before) = match holder {
        Holder::Other(ref via) => (Some(via.clone()), content),
        Holder::Nobody => (unstable.and_then(|it| it.text("via")), Object::default()),
        Holder::Bot | Holder::Stale => (None, Object::default()),
    };
    if let Some(via) = other.filter(|_| !replaces) {
        return Err(PostError::Taken(via));
    }
    choose(bot, room, Some(if needs_proof { PolicyServer::Unproven } else { PolicyServer::On }))
        .await?;
    if holder != Holder::Bot
        && let Err(cause) = put(bot, room).await
    {
        choose(bot, room, None).await?;
        return Err(cause);
    }
    if needs_proof { prove(bot, room, before).await } else { Ok(Proof::Waived) }
}

/// Returns whether it was on.
pub async fn turn_off(bot: &Posts, room: &RoomId) -> Result<bool, PostError> {
    let _turn = bot.state.turns.lock(room).await;
    let was_on = bot.world().settings.room(room).policy_server.is_some();
    let saved = choose(bot, room, None).await;
    let may_be_in = was_on || bot.state.posted.borrow().contains_key(room);
    let was_in = may_be_in && take_out(bot, room, Object::default()).await?;
    Ok(saved.map(|()| was_on || was_in)?)
}

async fn tend(bot: Posts, room: OwnedRoomId) {
    let _turn = bot.state.turns.lock(&room).await;
    if let Some(step) = step(&bot, &room) {
        match take(&bot, &room, step).await {
            Ok(()) => drop(bot.state.failed.borrow_mut().remove(&room)),
            Err(PostError::Unasked) => {
                let fault = bot.outpost.traffic().key_fault.clone();
                let message = prevention::unasked(&bot.world(), &room, fault.as_deref());
                drop(bot.desk.alert(Matter::Loss, Letter::new(&message.into())));
            }
            Err(cause)
                if step == Step::Prove
                    && bot.world().settings.room(&room).policy_server.is_none() =>
            {
                let message = prevention::unchecked(&bot.world(), &room, &cause.to_string());
                drop(bot.desk.alert(Matter::Loss, Letter::new(&message.into())));
            }
            Err(cause) => {
                bot.state
                    .failed
                    .borrow_mut()
                    .insert(room.clone(), (cause.to_string(), Timestamp::now()));
            }
        }
    }
    bot.state.busy.borrow_mut().remove(&room);
    bot.alarm.after(std::time::Duration::from_secs(2));
}

async fn take(bot: &Posts, room: &RoomId, step: Step) -> Result<(), PostError> {
    match step {
        Step::TakeOut => take_out(bot, room, Object::default()).await.map(drop),
        // One room's proof serves for all, and a newcomer's silence then undoes nothing.
        Step::Prove if bot.outpost.traffic().last_asked.is_some() => {
            Ok(choose(bot, room, Some(PolicyServer::On)).await?)
        }
        Step::Prove => prove(bot, room, Object::default()).await.map(drop),
        // Written as its own, the bot can also renew it.
        Step::Adopt if read(bot, room).await?.0 == Holder::Bot => {
            put(bot, room).await?;
            choose(bot, room, Some(PolicyServer::Unproven)).await?;
            bot.desk.tell(prevention::adopted(&bot.world(), room));
            Ok(())
        }
        Step::Adopt => Ok(()),
        Step::Put | Step::GiveWay => match (read(bot, room).await?.0, step) {
            (Holder::Bot, _) => Ok(()),
            (Holder::Nobody | Holder::Stale, Step::Put) => {
                put(bot, room).await.map(|()| trial::after_return(bot, room))
            }
            _ => {
                choose(bot, room, None).await?;
                bot.desk.tell(prevention::gave_way(&bot.world(), room));
                Ok(())
            }
        },
    }
}

/// The settings stay as they are, so the next start steps back in.
async fn step_out_at_stop(bot: Posts) {
    let _ = bot.outpost.is_stopping.subscribe().wait_for(|is_stopping| *is_stopping).await;
    let rooms: Vec<_> =
        bot.state.posted.borrow().keys().filter(|_| !bot.config.dry_run).cloned().collect();
    bot.outpost.posts.send_replace(rooms.len());
    let all_out = join_all(rooms.iter().map(async |room| {
        let _turn = bot.state.turns.lock(room).await;
        if let Err(cause) = take_out(&bot, room, Object::default()).await {
            error!(%room, %cause, "could not step out; members on other servers cannot speak there until the bot is back");
        }
        bot.outpost.posts.send_modify(|left| *left = left.saturating_sub(1)); }));
    // Waiting for the rate limit is progress, however long it asks for.
    let signs_of_life = async {
        loop {
            tokio::time::sleep(MINUTE / 12).await;
            let limited = bot.act.writer.rate_limited();
            if limited.is_some_and(|(_, last)| Timestamp::now().since(last) < 5 * MINUTE) {
                bot.outpost.posts.send_modify(|_| {});
            }
        }
    };
    tokio::select! { biased; _ = all_out => {}, () = signs_of_life => {} }
}
