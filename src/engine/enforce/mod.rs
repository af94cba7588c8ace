//! Carries out the lists: kicks, bans and ACLs, with their ledgers, budgets, summaries and repairs.

pub mod acl_log;
pub mod budgets;
mod claim;
mod dry_run;
pub mod leaks;
mod removals;
mod repair;
mod rules;
mod state;
mod summary;
mod tighten;

use std::time::Duration;

use super::feature::{Handles, Role};
use super::view::{Books, Change};

pub use state::Enforce;
pub use tighten::check;

pub fn start(handles: &Handles, books: Books) -> Enforce {
    let bot = handles.add(state::State::new(books));
    for (room, ledger, record) in bot.store.rooms(&mut bot.pool.borrow_mut()) {
        bot.progress(&room).record = record;
        bot.books().ledgers().extend(ledger.map(|ledger| (room, ledger)));
    }
    bot
}

impl Role for state::State {
    fn hear(bot: &Enforce, change: &Change) {
        match *change {
            Change::Event(it) if bot.is_judged(it) => {
                if it.event.state_key.is_none() {
                    removals::spoke(bot, &it.room, &it.event.sender);
                }
                leaks::consider(bot, &it.room, &it.event);
            }
            Change::Member(news) => {
                removals::membership_changed(bot, news);
                rules::member_changed(bot, news);
            }
            Change::Acl { room, before, event } => {
                acl_log::arrived(bot, room, before.cloned(), event)
            }
            Change::Rules { changes, focus, .. } if bot.is_ready() => {
                rules::changed(bot, changes, focus)
            }
            Change::Reset { room, lost, before, rewrite } => {
                repair::repair(bot, room, lost, before, rewrite)
            }
            Change::Missed(room) => leaks::suspect(bot, room),
            Change::Upgraded { old, new } => repair::inherit(bot, old, new),
            Change::Afresh => repair::start_afresh(bot),
            _ => {}
        }
        // Most changes can add to what waits for a budget.
        if !matches!(change, Change::Event(_)) {
            bot.alarm.after(Duration::from_millis(500));
        }
    }

    async fn wake(bot: &Enforce) {
        budgets::ask(bot).await;
    }
}
