//! Ends temporary mutes when their time has come, however long ago that was.

use crate::engine::feature::{Feature, Role};
use crate::engine::view::Change;
use crate::news::outcome::WhyNot;
use crate::plan::act::Cause;
use crate::plan::sanction::{Request, Sanction, Target};
use crate::render::outcome;
use crate::values::time::{MINUTE, Timestamp};

pub struct Mutes;

impl Role for Mutes {
    fn hear(bot: &Feature<Self>, change: &Change) {
        if matches!(change, Change::Settings { .. }) {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Feature<Self>) {
        let (mutes, now) = (bot.world().settings.mutes.clone(), Timestamp::now());
        for (user, rooms) in mutes.iter().filter(|_| !bot.config.dry_run) {
            rooms.values().filter(|end| **end > now).for_each(|end| bot.alarm.at(*end));
            let due = rooms
                .iter()
                .filter(|(_, end)| **end <= now)
                .map(|(room, _)| (room.clone(), user.clone()));
            let (due, unread): (Vec<Target>, Vec<_>) = due.partition(|(room, _)| {
                bot.world().rooms.contains_key(room) || !bot.world().protected.contains(room)
            });
            if !unread.is_empty() {
                bot.alarm.after(MINUTE);
            }
            if !due.is_empty() {
                end(bot, due, now).await;
            }
        }
    }
}

async fn end(bot: &Feature<Mutes>, due: Vec<Target>, now: Timestamp) {
    let request = Request::new(Sanction::Unmute, "", Cause::Ended);
    let tally = bot.act.sanction_all(due.clone(), &request, |_| {}).await;
    if tally.failures.first.iter().any(|failure| matches!(failure.cause, WhyNot::Server(_))) {
        return bot.alarm.after(MINUTE);
    }
    if tally.done.len() + tally.failures.count > 0 {
        bot.desk.tell(outcome::tally(&bot.world(), Sanction::Unmute, &tally));
    }
    let saved = bot.settings.change(|settings| {
        for (room, user) in &due {
            // A moderator may have moved its end meanwhile.
            let rooms = settings.mutes.entry(user.clone()).or_default();
            rooms.retain(|other, end| other != room || *end > now);
        }
        settings.mutes.retain(|_, rooms| !rooms.is_empty());
    });
    if saved.await.is_err() {
        bot.alarm.after(MINUTE);
    }
}
