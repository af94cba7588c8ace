//! Follows up events from denied servers: removes their senders and traces who let them in.

use std::time::Duration;

use ruma::{OwnedRoomId, RoomId};
use serde_json::json;
use tokio::task::spawn_local;
use tokio::time::sleep;
use tracing::warn;

use super::state::Enforce;
use crate::acl::Acl;
use crate::engine::act::When;
use crate::engine::desk::{Choice, Prompt};
use crate::engine::view::Change;
use crate::matrix::Error;
use crate::plan::leak::{Leak, Suspect, find, suspects};
use crate::plan::{Breakage, Focus};
use crate::render;
use crate::store::Table;
use crate::values::event::{Event, Object, kind};
use crate::values::host::Host;
use crate::values::recent::Window;
use crate::values::time::{MINUTE, Timestamp};

const MAX_KEPT: usize = 200;
const MAX_EVENTS: usize = 1000;
const MAX_PAGES: usize = 50;

#[derive(Default)]
pub struct State {
    /// Another look is wanted.
    wanted: bool,
    running: bool,
    reported: Window,
    /// The likeliest suspect when the moderators were last told.
    named: Option<Host>,
}

pub(super) fn consider(bot: &Enforce, id: &RoomId, event: &Event) {
    let acl = bot.world().rooms.get(id).and_then(|room| room.current_acl().cloned());
    if acl.is_some_and(|acl| !acl.allows(&Host::of(&event.sender))) {
        suspect(bot, id);
    }
}

/// Has the room's latest events searched for leaks.
pub(super) fn suspect(bot: &Enforce, id: &RoomId) {
    let state = &mut bot.progress(id).leaks;
    state.wanted = true;
    if !std::mem::replace(&mut state.running, true) {
        spawn_local(investigate(bot.clone(), id.to_owned()));
    }
}

async fn investigate(bot: Enforce, id: OwnedRoomId) {
    bot.wait_for(Duration::MAX, || bot.is_ready()).await;
    // The event that carries a leak in is just behind it.
    sleep(Duration::from_millis(500)).await;
    while std::mem::take(&mut bot.progress(&id).leaks.wanted) {
        if let Err(cause) = search(&bot, &id).await {
            warn!(room = %id, %cause, "could not look for leaks");
        }
        sleep(Duration::from_secs(3)).await;
    }
    bot.progress(&id).leaks.running = false;
}

async fn search(bot: &Enforce, id: &RoomId) -> Result<(), Error> {
    let sound_acl = || {
        let world = bot.world();
        world
            .protected_room(id)
            .filter(|room| Breakage::in_room(&world, room).is_none())?
            .current_acl()
            .cloned()
    };
    let (mut events, mut from) = (Vec::<Event>::new(), None);
    let filter = json!({"event_format": "federation"});
    for _ in 0..MAX_PAGES {
        let Some(current) =
            sound_acl().and(bot.world().rooms.get(id).and_then(|room| room.acl.clone()))
        else {
            return Ok(());
        };
        let page =
            bot.state.leak_reads.run(bot.api().history(id, from.as_deref(), &filter)).await?;
        let reached_acl = page.events.iter().any(|event| event.id == current.id);
        events.extend(page.events);
        from = page.next;
        if from.is_none() || reached_acl || events.len() >= MAX_EVENTS {
            break;
        }
    }
    events.reverse();
    let Some(acl) = sound_acl() else { return Ok(()) };
    let first_acl = events.iter().find(|event| event.is_state(kind::ACL));
    let at_start = first_acl.map(|event| {
        event
            .unsigned
            .get::<Object>("prev_content")
            .map_or_else(|| Acl::open(true), |content| Acl::parse(&content))
    });
    let found = find(
        &events,
        &acl,
        |host| at_start.as_ref().is_none_or(|acl| !acl.allows(host)),
        Timestamp::now(),
    );

    let mut known: Vec<Leak> = bot.store.get(Table::Leaks, id.as_str()).unwrap_or_default();
    let news: Vec<&Leak> =
        found.iter().rev().take(MAX_KEPT).filter(|leak| !known.contains(leak)).collect();
    if news.is_empty() {
        return Ok(());
    }
    known.retain(|old| news.iter().all(|new| new.event != old.event));
    known.extend(news.iter().rev().copied().cloned());
    known.drain(..known.len().saturating_sub(MAX_KEPT));
    bot.store.put(Table::Leaks, id.as_str(), &known);
    mark_for_removal(bot, id, &news);
    bot.act.look(id, &Focus::servers(), When::Now);
    let leaked = events.iter().filter(|event| found.iter().any(|leak| leak.event == event.id));
    bot.announce(Change::Leaked(id, &leaked.collect::<Vec<_>>()));
    report(bot, id);
    Ok(())
}

/// However many came in through a leak, they are no stranded members to be asked about.
fn mark_for_removal(bot: &Enforce, id: &RoomId, leaks: &[&Leak]) {
    let world = bot.world();
    let (Some(room), now) = (world.rooms.get(id), Timestamp::now()) else { return };
    let is_newcomers_only = |host: &&Host| {
        room.members
            .on(host)
            .all(|(user, member)| !member.is_established(now) && !world.is_moderator(user))
    };
    let hosts: Vec<Host> =
        leaks.iter().map(|leak| &leak.from).filter(is_newcomers_only).cloned().collect();
    drop(world);
    if let Some(ledger) = bot.books().ledgers().get_mut(id) {
        ledger.clearing.extend(hosts);
    }
}

/// The leaks that a room has had lately, and who is suspected of them.
pub fn summary(bot: &Enforce, id: &RoomId) -> (Vec<Leak>, Vec<Suspect>) {
    let leaks: Vec<Leak> = bot.store.get(Table::Leaks, id.as_str()).unwrap_or_default();
    let suspects = suspects(&leaks, &Host::of(&bot.me));
    (leaks, suspects)
}

/// Denying a suspect is only ever offered.
pub fn offer(bot: &Enforce, id: &RoomId, suspects: &[Suspect]) -> Vec<Choice> {
    let allowed = |suspect: &&Suspect| {
        bot.world()
            .rooms
            .get(id)
            .and_then(|room| room.current_acl())
            .is_some_and(|acl| acl.allows(&suspect.host))
    };
    let choice = |(index, suspect): (usize, &Suspect)| {
        Choice::numbered(
            index,
            &format!("deny {} in this room", suspect.host),
            ["acl", "deny", suspect.host.as_str(), id.as_str()],
        )
    };
    let mut choices: Vec<Choice> =
        suspects.iter().filter(allowed).take(3).enumerate().map(choice).collect();
    choices.extend((!choices.is_empty()).then(|| Choice::no("leave it")));
    choices
}

fn report(bot: &Enforce, id: &RoomId) {
    let (leaked, suspects) = summary(bot, id);
    let likeliest = suspects.first().map(|suspect| suspect.host.clone());
    {
        // A new likeliest suspect is worth a second message sooner.
        let state = &mut bot.progress(id).leaks;
        if !state.reported.allows(
            Timestamp::now(),
            10 * MINUTE,
            if likeliest == state.named { 1 } else { 3 },
        ) {
            return;
        }
        state.named = likeliest;
    }
    let world = bot.world();
    let Some(room) = world.rooms.get(id) else { return };
    let message = render::acl::leaks(&world, room, &leaked, &suspects);
    match offer(bot, id, &suspects) {
        choices if choices.is_empty() => bot.desk.tell(message),
        choices => drop(bot.desk.ask(message, Prompt::new(choices))),
    }
}
