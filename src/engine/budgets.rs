//! Keeps the foreign lists' budgets on disk, and asks one question for all that a list has waiting.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedEventId, OwnedUserId};

use super::outbox::{self, Letter};
use super::prompts::{self, Prompt};
use super::{Bot, When, look_everywhere, redact};
use crate::plan::Focus;
use crate::plan::budget::Wishes;
use crate::plan::redaction::Sweep;
use crate::policy::ListId;
use crate::recent::{Recent, Window};
use crate::render::{Message, guard, say};
use crate::settings::Subject;
use crate::store::{Mark, Table};
use crate::time::{MINUTE, Timestamp};

const BUDGETS: &str = "budgets";
const QUESTIONS: &str = "budget_questions";

#[derive(Default)]
pub struct State {
    saved: (u64, u64),
    /// Stands for the last passes that were stored.
    mark: Option<Mark>,
    asked: Recent<ListId, Window>,
}

pub(super) fn restore(bot: &Bot) {
    bot.world_mut().budgets = bot.store.get(Table::Meta, BUDGETS).unwrap_or_default();
}

fn save(bot: &Bot) {
    let (world, state) = (bot.world(), &mut *bot.budgets.borrow_mut());
    let before = std::mem::replace(&mut state.saved, world.budgets.revision);
    if before != state.saved && !bot.config.dry_run {
        bot.store.put(Table::Meta, BUDGETS, &world.budgets);
        state.mark = if before.0 == state.saved.0 { state.mark } else { Some(bot.store.mark()) };
    }
}

/// Returns once every pass is on disk, so that no crash gives a list its budget back.
pub async fn flush(bot: &Bot) {
    if bot.budgets.borrow().saved.0 != bot.world().budgets.revision.0 {
        save(bot);
    }
    let mark = bot.budgets.borrow().mark;
    if let Some(mark) = mark {
        bot.store.flush_to(mark).await;
    }
}

pub(super) fn charge(bot: &Bot, users: &BTreeSet<OwnedUserId>) {
    if bot.world_mut().charge(users) {
        look_everywhere(bot, &Focus::servers(), When::Gathered);
    }
}

/// Decides on what the moderators had been shown by `asked`, and returns that.
pub async fn decide(bot: &Bot, list: &ListId, approved: bool, asked: Timestamp) -> Wishes {
    let decided = bot.world_mut().budgets.decide(list, approved, asked, Timestamp::now());
    bot.world_mut().forget_cache();
    if approved {
        let world = bot.world();
        for room in world.protected_rooms() {
            let sweeps = decided.keys().filter_map(|user| Sweep::due(&world, room, user));
            sweeps.for_each(|sweep| redact::start(bot, sweep));
        }
        look_everywhere(bot, &Focus::everything(), When::Now);
    }
    flush(bot).await;
    decided
}

/// Posts each list's question, edits it as more comes to wait, and closes it when nothing does.
pub(super) async fn ask(bot: &Bot) {
    save(bot);
    let lists: Vec<ListId> = bot.world().budgets.waiting().map(|(list, _)| list.clone()).collect();
    let stored: BTreeMap<ListId, OwnedEventId> =
        bot.store.get(Table::Meta, QUESTIONS).unwrap_or_default();
    let mut questions = stored.clone();
    for (_, question) in questions.extract_if(.., |list, _| !lists.contains(list)) {
        prompts::close(bot, &question);
    }
    for list in lists {
        let open = questions.get(&list).filter(|question| prompts::is_open(bot, question)).cloned();
        let is_due = match open {
            Some(_) => bot.world().budgets.has_unshown(&list),
            // A list must not be able to flood the management room with questions.
            None => bot.budgets.borrow_mut().asked.entry(list.clone()).allows(
                Timestamp::now(),
                10 * MINUTE,
                3,
            ),
        };
        let waiting = is_due.then(|| bot.world().budgets.waiting_for(&list).cloned()).flatten();
        let Some(waiting) = waiting else { continue };
        let message =
            Message::from(say!("⏸️ {}", guard::over_budget(&bot.world(), &list, &waiting)));
        let prompt = Prompt::deciding(&Subject::Budget(list.clone()));
        let sent = match &open {
            Some(open) => {
                outbox::post(bot, Letter::new(&prompt.shown_under(message)).replacing(open))
            }
            None => outbox::ask(bot, message, prompt),
        };
        if let Ok(sent) = sent.await {
            // An answer can be dated a moment before the bot hears that its question was sent.
            let shown = Timestamp::now().minus(MINUTE / 120);
            bot.world_mut().budgets.show(&list, &waiting, shown);
            questions.insert(list, open.unwrap_or(sent));
        }
    }
    if questions != stored {
        bot.store.put(Table::Meta, QUESTIONS, &questions);
        save(bot);
    }
}
