//! Keeps the raid that is going on, and its one message to the moderators.

use std::time::Duration;

use super::Bot;
use super::outbox::{self, Letter};
use super::prompts::{Choice, Prompt};
use crate::protection::Raid;
use crate::render::{self};
use crate::store::Table;
use crate::time::Timestamp;

const CARD_INTERVAL: Duration = Duration::from_secs(3);

/// Changes the raid that is going on, or the last one.
pub fn with_raid<T>(bot: &Bot, change: impl FnOnce(&mut Raid) -> T) -> Option<T> {
    let state = &mut *bot.protect.borrow_mut();
    state.changed |= state.raid.is_some();
    state.raid.as_mut().map(change)
}

/// Stores the raid, so that it can be undone after a restart.
pub async fn save(bot: &Bot) {
    bot.protect.borrow().raid.as_ref().inspect(|raid| bot.store.put(Table::Meta, "raid", raid));
    bot.store.flush().await;
}

pub fn last(bot: &Bot) -> Option<Raid> {
    bot.protect.borrow().raid.clone()
}

/// Posts the raid's one message, or edits it if the raid has grown.
pub(super) async fn update_card(bot: &Bot) {
    let now = Timestamp::now();
    let due = {
        let state = &mut *bot.protect.borrow_mut();
        let due = state.changed && now.since(state.shown) >= CARD_INTERVAL;
        (state.changed, state.shown) =
            if due { (false, now) } else { (state.changed, state.shown) };
        state.raid.clone().filter(|_| due)
    };
    let Some(mut raid) = due else { return };
    let mut choices = vec![
        Choice::new("🔨", "accounts", "ban the new accounts in every room", ["raid", "ban"]),
        Choice::new("🌐", "servers", "preview a ban of their servers", ["raid", "servers"]),
        Choice::new("🧹", "redact", "redact all that they sent", ["raid", "redact"]),
        Choice::new(
            "↩️",
            "undo",
            "lift this raid's bans, mutes, rules and lockdowns",
            ["raid", "undo"],
        ),
    ];
    // An edit changes only what is shown, so the choice is still there if the raid goes on.
    choices.retain(|choice| !(raid.undone && raid.card.is_some() && choice.word == "undo"));
    let (message, prompt) = (
        render::raid::raid(&bot.world(), &raid),
        Prompt { stays_open: true, ..Prompt::new(choices) },
    );
    match &raid.card {
        Some(card) => {
            drop(outbox::post(bot, Letter::new(&prompt.shown_under(message)).replacing(card)).await)
        }
        None => raid.card = outbox::ask(bot, message, prompt).await.ok(),
    }
    if let Some(current) =
        bot.protect.borrow_mut().raid.as_mut().filter(|current| current.began == raid.began)
    {
        current.card = raid.card;
    }
    save(bot).await;
}
