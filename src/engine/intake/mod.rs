//! Takes sync, readings and files into the world, and announces what changed. No other wing changes
//! a room or a rule there.

mod files;
pub mod follow;
mod gaps;
pub mod inbox;
pub mod lists;
pub mod load;
mod observe;
mod reset;
mod state;

use std::rc::Rc;

use super::act::When;
use super::feature::{Handles, Role};
use super::view::{Change, Watched, WorldPen};
use crate::matrix::{Error, Session};
use crate::plan::Focus;
use crate::store::{Table, meta};
use crate::values::time::Timestamp;

pub use state::Intake;

pub fn start(handles: &Handles, pen: WorldPen, session: Rc<Session>) -> Intake {
    handles.add(state::State::new(pen, session))
}

/// Takes up what the last run had worked out.
pub fn restore(bot: &Intake) {
    let world = &mut *bot.world_mut();
    world.budgets = bot.store.get(Table::Meta, meta::BUDGETS).unwrap_or_default();
    world.holds = bot.store.get(Table::Meta, meta::HOLDS).unwrap_or_default();
    world.labels = load::labels(bot);
    world.inherited = lists::inherited(bot, world);
    world.former_takedowns = bot.store.get(Table::Meta, meta::FORMER_TAKEDOWNS).unwrap_or_default();
}

/// Reads what all else depends on, once the settings are in: the management room and local lists.
pub async fn read_first(bot: &Intake) -> Result<(), Error> {
    let vetting = bot.world().settings.vetting.get(&bot.management).cloned();
    bot.world_mut().vetting = vetting;
    load::load(bot, &bot.management).await?;
    files::watch(bot);
    Ok(())
}

pub fn declare_ready(bot: &Intake) {
    bot.world_mut().review(Timestamp::now());
    bot.sight_mut().is_ready = true;
    bot.act.look_everywhere(&Focus::everything(), When::Now);
    bot.announce(Change::Ready);
}

impl Role for state::State {
    fn hear(bot: &Intake, change: &Change) {
        match *change {
            Change::Wrote(room, echo) => observe::assume(bot, room, echo),
            Change::Settings { replans: true } => bot.rethink(),
            Change::Watched(watched) => take_up(bot, watched),
            Change::Checkpoint => lists::save(bot),
            Change::Order { by, message, command } => inbox::order(bot, by, message, command),
            Change::Tidy(now) => {
                observe::forget_old_joins(bot, now);
                lists::drop_unwatched(bot);
                bot.alarm.soon();
            }
            _ => {}
        }
    }

    async fn wake(bot: &Intake) {
        lists::settle(bot);
    }
}

fn take_up(bot: &Intake, Watched { protected, lists, lists_incomplete, incomplete }: &Watched) {
    let is_news = {
        let world = &mut *bot.world_mut();
        let before = std::mem::replace(&mut world.protected, protected.clone());
        std::mem::replace(&mut world.incomplete, *incomplete) != *incomplete
            || protected.difference(&before).any(|new| world.rooms.contains_key(new))
    };
    lists::set_watched(bot, lists.clone(), *lists_incomplete);
    load::track(bot);
    if is_news {
        bot.rethink();
    }
}
