//! Asks one question for all that a foreign list has waiting, and takes the answer.

use std::collections::BTreeMap;

use ruma::OwnedEventId;

use super::state::Enforce;
use crate::engine::act::When;
use crate::engine::desk::{Letter, Matter, Prompt};
use crate::engine::view::Change;
use crate::plan::Focus;
use crate::plan::budget::Wishes;
use crate::policy::{Entity, ListId};
use crate::render::{Line, Message, guard, say};
use crate::settings::Subject;
use crate::store::Table;
use crate::values::time::{MINUTE, Timestamp};

const QUESTIONS: &str = "budget_questions";

/// Decides on what the moderators had been shown by `asked`, and returns that.
pub async fn decide(bot: &Enforce, list: &ListId, approved: bool, asked: Timestamp) -> Wishes {
    let decided = bot.books().budgets().decide(list, approved, asked, Timestamp::now());
    if approved {
        bot.announce(Change::Approved(&decided.keys().cloned().collect::<Vec<_>>()));
        bot.act.look_everywhere(&Focus::everything(), When::Now);
    }
    bot.alarm.soon();
    bot.act.flush_budgets().await;
    decided
}

/// Gives passes to those whom a moderator has seen in a preview.
pub async fn approve(bot: &Enforce, list: &ListId, wishes: &Wishes) {
    bot.books().budgets().approve(list, wishes, Timestamp::now());
    bot.act.flush_budgets().await;
}

/// Gives passes to all whom an approved rule reaches.
pub fn approve_reach(bot: &Enforce, entity: &Entity) {
    bot.books().approve_reach(entity);
}

/// What waits for a list's budget, which from now on counts as shown.
pub fn show(bot: &Enforce, list: &ListId) -> Option<Line> {
    let waiting = bot.world().budgets.waiting_for(list)?.clone();
    bot.books().budgets().show(list, &waiting, Timestamp::now());
    bot.alarm.soon();
    Some(guard::over_budget(&bot.world(), list, &waiting))
}

/// Posts each list's question, edits it as more comes to wait, and closes it when nothing does.
pub(super) async fn ask(bot: &Enforce) {
    bot.act.save_budgets();
    let lists: Vec<ListId> = bot.world().budgets.waiting().map(|(list, _)| list.clone()).collect();
    let stored: BTreeMap<ListId, OwnedEventId> =
        bot.store.get(Table::Meta, QUESTIONS).unwrap_or_default();
    let mut questions = stored.clone();
    for (_, question) in questions.extract_if(.., |list, _| !lists.contains(list)) {
        bot.desk.close_prompt(&question);
    }
    for list in lists {
        let open = questions.get(&list).filter(|question| bot.desk.is_open(question)).cloned();
        let is_due = match open {
            Some(_) => bot.world().budgets.has_unshown(&list),
            // A list must not be able to flood the management room with questions.
            None => bot.state.asked.borrow_mut().entry(list.clone()).allows(
                Timestamp::now(),
                10 * MINUTE,
                3,
            ),
        };
        if open.is_none() || is_due {
            bot.alarm.after(MINUTE);
        }
        let waiting = is_due.then(|| bot.world().budgets.waiting_for(&list).cloned()).flatten();
        let Some(waiting) = waiting else { continue };
        let message =
            Message::from(say!("⏸️ {}", guard::over_budget(&bot.world(), &list, &waiting)));
        let prompt = Prompt::deciding(&Subject::Budget(list.clone()));
        let sent = match &open {
            Some(open) => bot.desk.post(Letter::new(&prompt.shown_under(message)).replacing(open)),
            None => bot.desk.alert(Matter::Decision, Letter::asking(message, prompt)),
        };
        if let Ok(sent) = sent.await {
            // An answer can be dated a moment before the bot hears that its question was sent.
            let shown = Timestamp::now().minus(MINUTE / 120);
            bot.books().budgets().show(&list, &waiting, shown);
            bot.act.save_budgets();
            questions.insert(list, open.unwrap_or(sent));
        }
    }
    if questions != stored {
        bot.store.put(Table::Meta, QUESTIONS, &questions);
    }
}
