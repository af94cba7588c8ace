//! What people send to the bot in a direct chat: reports, and pleas that it cannot answer.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use ruma::{OwnedEventId, OwnedUserId, UserId};
use tokio::task::spawn_local;
use tracing::warn;

use super::cards::{self, Cards};
use crate::engine::feature::{Feature, Handles, Role};
use crate::engine::view::{Change, Incoming};
use crate::matrix::Write;
use crate::render::{self, Line, Message, few, say};
use crate::room::Ability;
use crate::store::{Table, meta};
use crate::values::event::kind;
use crate::values::recent::{Recent, Window};
use crate::values::reference::{Reference, RoomRef};
use crate::values::time::{MINUTE, Timestamp};

const MAX_DIRECT_ROOMS: usize = 200;
const PER_REPORTER: usize = 5;

type DirectChats = Feature<State>;

struct State {
    cards: Cards,
    joins: RefCell<Window>,
    messages: RefCell<Window>,
    reporters: RefCell<Recent<OwnedUserId, Window>>,
}

pub(super) fn start(handles: &Handles, cards: Cards) {
    let (joins, messages, reporters) = Default::default();
    handles.add(State { cards, joins, messages, reporters });
}

impl Role for State {
    fn hear(bot: &DirectChats, change: &Change) {
        match *change {
            Change::DirectChat(room) => invited(bot, room.clone()),
            Change::Event(incoming) => direct_message(bot, incoming),
            _ => {}
        }
    }
}

fn invited(bot: &DirectChats, room: RoomRef) {
    let Some(id) = room
        .id()
        .filter(|_| bot.state.joins.borrow_mut().allows(Timestamp::now(), 10 * MINUTE, 20))
    else {
        return;
    };
    let mut rooms = bot.direct_chats();
    rooms.retain(|other| *other != id);
    rooms.push(id);
    let oldest = (rooms.len() > MAX_DIRECT_ROOMS).then(|| rooms.remove(0));
    bot.store.put(Table::Meta, meta::DIRECT_CHATS, &rooms);
    let bot = bot.clone();
    spawn_local(async move {
        if let Err(cause) = bot.act.join(&room).await {
            warn!(%cause, "could not join a direct chat");
        }
        if let Some(oldest) = oldest.filter(|oldest| !bot.follows(oldest)) {
            let _ = bot.act.writer.call(Write::Leave(oldest)).await;
        }
    });
}

fn direct_message(bot: &DirectChats, incoming: &Incoming) {
    let (event, now) = (&incoming.event, Timestamp::now());
    let is_message = [kind::MESSAGE, kind::ENCRYPTED].contains(&event.kind.as_str());
    let is_elsewhere = || !bot.world().rooms.contains_key(&incoming.room);
    if !(is_message
        && is_elsewhere()
        && bot.direct_chats().contains(&incoming.room)
        && bot.is_fresh(incoming))
    {
        return;
    }
    // The message after the last that is allowed gets a word about the limit. Later ones get none.
    let sent = {
        let mut reporters = bot.state.reporters.borrow_mut();
        let window = reporters.entry(event.sender.clone());
        window.allows(now, 10 * MINUTE, PER_REPORTER + 1).then(|| window.items().count())
    };
    let Some(sent) = sent.filter(|_| bot.state.messages.borrow_mut().allows(now, MINUTE, 30))
    else {
        return;
    };
    let (bot, incoming) = (bot.clone(), incoming.clone());
    spawn_local(async move {
        bot.mark_handled(&incoming).await;
        let event = bot.decrypted(&incoming.room, incoming.event, Duration::from_secs(5)).await;
        if event.content.text("msgtype").as_deref() == Some("m.notice") {
            return;
        }
        let text = event.content.text("body").unwrap_or_default();
        let answer = match sent {
            ..=PER_REPORTER => match link_in(&text).filter(|_| bot.config.direct_reports) {
                Some(link) => take_report(&bot, &event.sender, &text, link).await,
                None => directions(&bot, &event.sender),
            },
            _ if !bot.config.direct_reports => return,
            _ => say!("That is too many reports at once. Please wait ten minutes."),
        };
        let _ = bot.desk.say_in(&incoming.room, &Message::from(answer).content()).await;
    });
}

fn link_in(text: &str) -> Option<(&str, RoomRef, OwnedEventId)> {
    text.split_whitespace().find_map(|word| {
        match Reference::parse(word.trim_matches(['<', '>']))? {
            Reference::Event(room, event) => Some((word, room, event)),
            _ => None,
        }
    })
}

/// Where to turn instead. It names only those whom the asker can see in a room's member list.
fn directions(bot: &DirectChats, asker: &UserId) -> Line {
    let world = bot.world();
    if world.is_moderator(asker) {
        return say!(
            "Commands work in the management room, {}.",
            render::room(&world, &bot.management)
        );
    }
    let shared = world.protected_rooms().filter(|room| room.members.is_joined(asker));
    let staff = shared.flat_map(|room| {
        let is_staff = |user: &&OwnedUserId| {
            room.members.is_joined(user) && room.power.can(user, Ability::Kick)
        };
        world.moderators().iter().filter(is_staff)
    });
    let staff: BTreeSet<&OwnedUserId> = staff.collect();
    let help = match staff.is_empty() {
        true => say!("For help, write to a moderator of your room."),
        false => {
            say!("For help, write to a moderator: {}.", few(staff.into_iter().map(Line::code)))
        }
    };
    let reports = bot.config.direct_reports.then(|| say!("To report a message, send a link to it and your reason. In most apps the link is under Share."));
    say!("This is a moderation bot, and no person reads this chat.")
        .then(reports.unwrap_or_default())
        .then(help)
}

async fn take_report(
    bot: &DirectChats,
    reporter: &UserId,
    text: &str,
    (word, room, event): (&str, RoomRef, OwnedEventId),
) -> Line {
    let found = async {
        let (room, _) = bot.api().resolve(&room).await.ok()?;
        // One answer for every miss, so that it tells an outsider nothing about a room.
        bot.world().protected_room(&room).filter(|state| state.members.is_joined(reporter))?;
        Some((bot.api().event(&room, &event).await.ok()??.sender, room))
    };
    let Some((author, room)) = found.await else {
        return say!("That message is not in a room that you are in and this bot protects.");
    };
    match cards::file(
        &bot.state.cards,
        &room,
        &event,
        &author,
        reporter,
        text.replacen(word, "", 1).trim(),
    )
    .await
    {
        true => say!("Thank you. The moderators have your report, and nobody else sees your name."),
        false => {
            say!("Sorry, your report could not be passed on. Please tell a moderator directly.")
        }
    }
}
