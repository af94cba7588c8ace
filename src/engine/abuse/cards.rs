//! One message for all the reports of an event, or of a user.

use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedUserId, RoomId, UserId};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::engine::desk::{Choice, Letter, Matter, Prompt};
use crate::engine::feature::{Feature, Role};
use crate::engine::view::Change;
use crate::render::{Message, notice};
use crate::store::Table;
use crate::values::time::{DAY, Timestamp};

pub type Cards = Feature<State>;

#[derive(Default)]
pub struct State {
    /// One card at a time, so that two reports of one event become one.
    turn: Mutex<()>,
}

impl Role for State {
    fn hear(bot: &Cards, change: &Change) {
        if let Change::Tidy(now) = change {
            bot.store.retain(Table::Reports, |_, card: &Card| now.since(card.at) < 7 * DAY);
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Card {
    message: Option<OwnedEventId>,
    at: Timestamp,
    /// The first few reporters, with their reasons.
    reports: Vec<(OwnedUserId, String)>,
    total: usize,
}

/// The card with this report on it, unless the reporter is on it already.
fn add(bot: &Cards, key: &str, reporter: &UserId, reason: &str) -> Option<Card> {
    let mut card: Card = bot.store.get(Table::Reports, key).unwrap_or_default();
    if card.reports.iter().any(|(earlier, _)| earlier == reporter) {
        return None;
    }
    (card.total, card.at) = (card.total + 1, Timestamp::now());
    let report = || (reporter.to_owned(), reason.chars().take(300).collect());
    card.reports.extend((card.reports.len() < 20).then(report));
    Some(card)
}

/// Like `file`, for a report of a user.
pub async fn file_user(bot: &Cards, user: &UserId, reporter: &UserId, reason: &str) -> bool {
    let _turn = bot.state.turn.lock().await;
    let Some(card) = add(bot, user.as_str(), reporter, reason) else { return true };
    let ban = Choice::new("🔨", "ban", "ban them", ["ban", user.as_str(), "--exact"]);
    let suspend = Choice::new("⏸️", "suspend", "suspend their account", ["suspend", user.as_str()]);
    let is_local = user.server_name() == bot.me.server_name();
    let message = notice::user_report_card(&bot.world(), user, &card.reports, card.total);
    post(bot, user.as_str(), card, message, [ban].into_iter().chain(is_local.then_some(suspend)))
        .await
}

/// Posts an event's card, or adds to it. Returns whether the moderators have it.
pub async fn file(
    bot: &Cards,
    room: &RoomId,
    event: &EventId,
    author: &UserId,
    reporter: &UserId,
    reason: &str,
) -> bool {
    let _turn = bot.state.turn.lock().await;
    let Some(card) = add(bot, event.as_str(), reporter, reason) else { return true };
    let found = match bot.api().event(room, event).await {
        Ok(Some(found)) => Some(bot.decrypted(room, found, Duration::ZERO).await),
        _ => None,
    };
    let text = found.as_ref().map_or("(the bot cannot read it)".to_owned(), |found| {
        bot.announce(Change::Reported(room, found, reporter));
        found.content.text("body").unwrap_or_else(|| format!("(an event of type {})", found.kind))
    });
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
        Choice::new(
            "🔨",
            "ban",
            "ban its sender, and redact it",
            ["ban", if found.is_some() { &link } else { author.as_str() }, "--exact"],
        ),
    ];
    let is_protected = bot.world().protected.contains(room);
    let message =
        notice::report_card(&bot.world(), (room, event), author, &text, &card.reports, card.total);
    post(bot, event.as_str(), card, message, choices.into_iter().filter(|_| is_protected)).await
}

async fn post(
    bot: &Cards,
    key: &str,
    mut card: Card,
    message: Message,
    actions: impl Iterator<Item = Choice>,
) -> bool {
    let choices = actions.chain([Choice::new::<&str>("❌", "dismiss", "do nothing", [])]).collect();
    let prompt = Prompt { stays_open: true, is_open_report: true, ..Prompt::new(choices) };
    // A card that was dismissed has no working choices, so a new report gets a new one.
    card.message.take_if(|earlier| !bot.desk.is_open(earlier));
    let sent = match &card.message {
        Some(earlier) => {
            bot.desk.post(Letter::new(&prompt.shown_under(message)).replacing(earlier))
        }
        None => bot.desk.alert(Matter::Report, Letter::asking(message, prompt)),
    };
    let Ok(sent) = sent.await else { return false };
    card.message.get_or_insert(sent);
    bot.store.put(Table::Reports, key, &card);
    true
}
