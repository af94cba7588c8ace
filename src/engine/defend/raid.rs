//! Keeps the raid that is going on, and its one message to the moderators.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use tokio::time::sleep;

use crate::engine::desk::{Choice, Letter, Matter, Prompt};
use crate::engine::feature::{Feature, Handles, Role};
use crate::engine::view::Change;
use crate::protection::{Deeds, Raid};
use crate::render;
use crate::store::Table;
use crate::values::time::Timestamp;

const CARD_INTERVAL: Duration = Duration::from_secs(3);

/// Where the last undoable action that is not the current raid's is kept.
const LAST_ACTION: &str = "last_action";

pub type Raids = Feature<State>;

pub struct State {
    raid: RefCell<Option<Raid>>,
    /// Since its card was last posted.
    changed: Cell<bool>,
}

pub(super) fn start(handles: &Handles) -> Raids {
    handles.add(State {
        raid: RefCell::new(handles.store.get(Table::Meta, "raid")),
        changed: Cell::new(false),
    })
}

impl Role for State {
    fn hear(bot: &Raids, change: &Change) {
        if let Change::Redacted { is_done } = *change {
            with_raid(bot, |raid| match is_done {
                true => raid.redacted += 1,
                false => raid.redactions = raid.redactions.saturating_sub(1),
            });
        }
    }

    async fn wake(bot: &Raids) {
        if let Some(raid) = last(bot).filter(|_| bot.state.changed.take()) {
            update_card(bot, raid).await;
            sleep(CARD_INTERVAL).await;
        }
    }
}

fn mark_changed(bot: &Raids) {
    bot.state.changed.set(true);
    bot.alarm.after(Duration::from_millis(500));
}

/// Changes the raid that is going on, or the last one.
pub fn with_raid<T>(bot: &Raids, change: impl FnOnce(&mut Raid) -> T) -> Option<T> {
    bot.state.raid.borrow_mut().as_mut().map(change).inspect(|_| mark_changed(bot))
}

/// Adds a catch to the raid, or lets it begin one.
pub(super) fn note_catch<T>(bot: &Raids, catch: impl FnOnce(&mut Option<Raid>) -> T) -> T {
    let raid = &mut *bot.state.raid.borrow_mut();
    if let Some(ended) = raid.take_if(|raid| raid.is_over(Timestamp::now())) {
        // Its choices would act on the new raid.
        ended.card.inspect(|card| bot.desk.close_prompt(card));
        let is_latest = last_action(bot).is_none_or(|(at, _)| at < ended.last);
        if is_latest && !ended.deeds.is_empty() {
            set_last_action(bot, Some((ended.last, ended.deeds)));
        }
    }
    let before = raid.as_ref().map(|raid| raid.tripped.clone());
    let result = catch(raid);
    if raid.as_ref().map(|raid| &raid.tripped) != before.as_ref() {
        mark_changed(bot);
    }
    result
}

/// Stores the raid, so that it can be undone after a restart.
pub async fn save(bot: &Raids) {
    bot.state.raid.borrow().as_ref().inspect(|raid| bot.store.put(Table::Meta, "raid", raid));
    bot.store.flush().await;
}

pub fn last(bot: &Raids) -> Option<Raid> {
    bot.state.raid.borrow().clone()
}

pub fn last_action(bot: &Raids) -> Option<(Timestamp, Deeds)> {
    bot.store.get(Table::Meta, LAST_ACTION).flatten()
}

pub fn set_last_action(bot: &Raids, action: Option<(Timestamp, Deeds)>) {
    bot.store.put(Table::Meta, LAST_ACTION, &action);
}

/// Posts the raid's one message, or edits it if the raid has grown.
async fn update_card(bot: &Raids, mut raid: Raid) {
    let mut choices = vec![
        Choice::new("🔨", "accounts", "ban the new accounts in every room", ["raid", "ban"]),
        Choice::new("🌐", "servers", "preview a ban of their servers", ["raid", "servers"]),
        Choice::new("🧹", "redact", "redact all that they sent", ["raid", "redact"]),
        Choice::new(
            "↩️",
            "undo",
            "lift this raid's bans, mutes, rules and lockdowns, and forgive",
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
            drop(bot.desk.post(Letter::new(&prompt.shown_under(message)).showing_progress(card)))
        }
        None => {
            raid.card = bot.desk.alert(Matter::Raid, Letter::asking(message, prompt)).await.ok()
        }
    }
    if let Some(current) =
        bot.state.raid.borrow_mut().as_mut().filter(|current| current.began == raid.began)
    {
        current.card = raid.card;
    }
    save(bot).await;
}
