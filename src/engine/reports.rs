//! Abuse reports, from direct messages and from Synapse's admin API.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::task::spawn_local;
use tracing::warn;

use super::inbox::{self, Incoming};
use super::outbox::{self, Letter};
use super::prompts::{self, Choice, Prompt};
use super::{Bot, coverage};
use crate::event::kind;
use crate::matrix::{Error, Priority, Write};
use crate::recent::{Recent, Window};
use crate::reference::{Reference, RoomRef};
use crate::render::{Line, Message, notice, say};
use crate::store::Table;
use crate::time::{DAY, HOUR, MINUTE, Timestamp};

const MAX_DIRECT_ROOMS: usize = 200;
const PER_REPORTER: usize = 5;
const MAX_PAGES: usize = 200;

#[derive(Default)]
pub struct State {
    /// One card at a time, so that two reports of one event become one.
    turn: Mutex<()>,
    joins: RefCell<Window>,
    messages: RefCell<Window>,
    reporters: RefCell<Recent<OwnedUserId, Window>>,
    /// When the homeserver last said that the account is no admin.
    refused: Cell<Option<Timestamp>>,
}

#[derive(Default, Serialize, Deserialize)]
struct Card {
    message: Option<OwnedEventId>,
    at: Timestamp,
    /// The first few reporters, with their reasons.
    reports: Vec<(OwnedUserId, String)>,
    total: usize,
}

fn direct_rooms(bot: &Bot) -> Vec<OwnedRoomId> {
    bot.store.get(Table::Meta, "direct_rooms").unwrap_or_default()
}

pub(super) fn is_direct(bot: &Bot, room: &RoomId) -> bool {
    direct_rooms(bot).iter().any(|direct| direct == room)
}

pub(super) fn invited(bot: &Bot, room: RoomRef) {
    let Some(id) = room
        .id()
        .filter(|_| bot.reports.joins.borrow_mut().allows(Timestamp::now(), 10 * MINUTE, 20))
    else {
        return;
    };
    let mut rooms = direct_rooms(bot);
    rooms.retain(|other| *other != id);
    rooms.push(id);
    let oldest = (rooms.len() > MAX_DIRECT_ROOMS).then(|| rooms.remove(0));
    bot.store.put(Table::Meta, "direct_rooms", &rooms);
    let bot = bot.clone();
    spawn_local(async move {
        if let Err(cause) = coverage::join(&bot, &room).await {
            warn!(%cause, "could not join a direct chat");
        }
        if let Some(oldest) = oldest.filter(|oldest| !super::load::is_wanted(&bot, oldest)) {
            let _ = bot.writer.write(Priority::Summary, Write::Leave(oldest)).await;
        }
    });
}

pub(super) fn direct_message(bot: &Bot, incoming: Incoming) {
    let (event, now) = (&incoming.event, Timestamp::now());
    let is_message = [kind::MESSAGE, kind::ENCRYPTED].contains(&event.kind.as_str());
    let is_elsewhere = || !bot.world().rooms.contains_key(&incoming.room);
    if !(bot.config.direct_reports
        && is_message
        && is_elsewhere()
        && is_direct(bot, &incoming.room)
        && inbox::is_fresh(bot, &incoming))
    {
        return;
    }
    // The message after the last that is allowed gets a word about the limit. Later ones get none.
    let sent = {
        let mut reporters = bot.reports.reporters.borrow_mut();
        let window = reporters.entry(event.sender.clone());
        window.allows(now, 10 * MINUTE, PER_REPORTER + 1).then(|| window.items().count())
    };
    let Some(sent) = sent.filter(|_| bot.reports.messages.borrow_mut().allows(now, MINUTE, 30))
    else {
        return;
    };
    let bot = bot.clone();
    spawn_local(async move {
        inbox::mark_handled(&bot, &incoming).await;
        let event =
            inbox::decrypted(&bot, &incoming.room, incoming.event, Duration::from_secs(5)).await;
        if event.content.text("msgtype").as_deref() == Some("m.notice") {
            return;
        }
        let answer = match sent {
            ..=PER_REPORTER => {
                take_report(&bot, &event.sender, &event.content.text("body").unwrap_or_default())
                    .await
            }
            _ => say!("That is too many reports at once. Please wait ten minutes."),
        };
        let _ = outbox::say_in(&bot, &incoming.room, &Message::from(answer).content()).await;
    });
}

async fn take_report(bot: &Bot, reporter: &UserId, text: &str) -> Line {
    let link = text.split_whitespace().find_map(|word| {
        match Reference::parse(word.trim_matches(['<', '>']))? {
            Reference::Event(room, event) => Some((word, room, event)),
            _ => None,
        }
    });
    let Some((word, room, event)) = link else {
        return say!(
            "To report a message, send a link to it and your reason. In most apps the link is under Share."
        );
    };
    let found = async {
        let (room, _) = bot.api().resolve(&room).await.ok()?;
        // One answer for every miss, so that it tells an outsider nothing about a room.
        bot.world().protected_room(&room).filter(|state| state.members.is_joined(reporter))?;
        Some((bot.api().event(&room, &event).await.ok()??.sender, room))
    };
    let Some((author, room)) = found.await else {
        return say!("That message is not in a room that you are in and this bot protects.");
    };
    match file(bot, &room, &event, &author, reporter, text.replacen(word, "", 1).trim()).await {
        true => say!("Thank you. The moderators have your report, and nobody else sees your name."),
        false => {
            say!("Sorry, your report could not be passed on. Please tell a moderator directly.")
        }
    }
}

/// Posts an event's card, or adds to it. Returns whether the moderators have it.
async fn file(
    bot: &Bot,
    room: &RoomId,
    event: &EventId,
    author: &UserId,
    reporter: &UserId,
    reason: &str,
) -> bool {
    let _turn = bot.reports.turn.lock().await;
    let mut card: Card = bot.store.get(Table::Reports, event.as_str()).unwrap_or_default();
    if card.reports.iter().any(|(earlier, _)| earlier == reporter) {
        return true;
    }
    (card.total, card.at) = (card.total + 1, Timestamp::now());
    card.reports.extend(
        (card.reports.len() < 20)
            .then(|| (reporter.to_owned(), reason.chars().take(300).collect())),
    );
    let text = match inbox::fetch(bot, room, event).await {
        Ok(Some(found)) => found
            .content
            .text("body")
            .unwrap_or_else(|| format!("(an event of type {})", found.kind)),
        _ => "(the bot cannot read it)".to_owned(),
    };
    // The reasons given to the room say nothing of the report.
    let link = room.matrix_to_event_uri(event).to_string();
    let choices = [
        Choice::new("🧹", "redact", "redact the event", ["redact", &link]),
        Choice::new(
            "👢",
            "kick",
            "kick its sender",
            ["kick", author.as_str(), room.as_str(), "--exact"],
        ),
        Choice::new("🔨", "ban", "ban its sender", ["ban", author.as_str(), "--exact"]),
    ];
    let actions = choices.into_iter().filter(|_| bot.world().protected.contains(room));
    let prompt = Prompt {
        stays_open: true,
        ..Prompt::new(
            actions.chain([Choice::new::<&str>("❌", "dismiss", "do nothing", [])]).collect(),
        )
    };
    let message =
        notice::report_card(&bot.world(), (room, event), author, &text, &card.reports, card.total);
    // A card that was dismissed has no working choices, so a new report gets a new one.
    card.message.take_if(|earlier| !prompts::is_open(bot, earlier));
    let sent = match &card.message {
        Some(earlier) => {
            outbox::post(bot, Letter::new(&prompt.shown_under(message)).replacing(earlier))
        }
        None => outbox::ask(bot, message, prompt),
    };
    let Ok(sent) = sent.await else { return false };
    card.message.get_or_insert(sent);
    bot.store.put(Table::Reports, event.as_str(), &card);
    true
}

pub(super) async fn poll(bot: &Bot) {
    let now = Timestamp::now();
    if !bot.config.poll_reports || bot.reports.refused.get().is_some_and(|at| now.since(at) < HOUR)
    {
        return;
    }
    match fetch_new(bot).await {
        Ok(()) => {}
        // A proxy in front of the homeserver often hides the admin API altogether.
        Err(cause) if cause.is_not_offered() => bot.reports.refused.set(Some(now)),
        Err(cause) => warn!(%cause, "could not fetch the homeserver's reports"),
    }
}

async fn fetch_new(bot: &Bot) -> Result<(), Error> {
    let last: Option<u64> = bot.store.get(Table::Meta, "last_report");
    // Reports that come in while paging push others onto the next page, so some are seen twice.
    let (mut fresh, mut from) = (std::collections::BTreeMap::new(), Some(0));
    for _ in 0..MAX_PAGES {
        let Some(offset) = from else { break };
        let (page, next) = bot.api().event_reports(offset).await?;
        let is_fresh = |report: &crate::matrix::EventReport| {
            last.map_or(report.received_ts >= bot.inbox.first_start, |last| report.id > last)
        };
        from = next.filter(|_| page.iter().all(is_fresh));
        fresh.extend(page.into_iter().filter(is_fresh).map(|report| (report.id, report)));
    }
    for (id, report) in fresh {
        let reason = report.reason.unwrap_or_default();
        if !file(bot, &report.room_id, &report.event_id, &report.sender, &report.user_id, &reason)
            .await
        {
            break;
        }
        bot.store.put(Table::Meta, "last_report", &id);
    }
    Ok(())
}

pub(super) fn tidy(bot: &Bot, now: Timestamp) {
    bot.store.retain(Table::Reports, |_, card: &Card| now.since(card.at) < 7 * DAY);
}
