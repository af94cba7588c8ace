//! Ends temporary bans when their time has come, however long ago that was.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::Mutex;

use crate::engine::feature::{Feature, Role};
use crate::engine::view::Change;
use crate::matrix::Error;
use crate::news::problem::Problem;
use crate::policy::{Entry, List, ListId, Rule, Slot};
use crate::settings::Expiry;
use crate::values::event::Object;
use crate::values::time::Timestamp;

const RETRY_AFTER: Duration = Duration::from_secs(15);

pub type Expiries = Feature<State>;

#[derive(Default)]
pub struct State {
    /// A ban's end is saved before its rule is written, and must not be carried out in between.
    pub turn: Mutex<()>,
    /// Lists whose temporary bans could not be ended: why, and when to try again.
    failed: RefCell<BTreeMap<ListId, (String, Timestamp)>>,
}

impl Role for State {
    fn hear(bot: &Expiries, change: &Change) {
        if matches!(change, Change::Settings { .. }) {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Expiries) {
        let (now, mut failed) = (Timestamp::now(), bot.state.failed.take());
        failed.retain(|_, (_, again)| *again > now);
        let all: Vec<Expiry> = bot.world().settings.expiries.values().cloned().collect();
        for expiry in all.iter().filter(|_| !bot.config.dry_run) {
            if expiry.at > now {
                bot.alarm.at(expiry.at);
            } else if !failed.contains_key(&expiry.list)
                && let Err(cause) = end(bot, expiry).await
            {
                failed.insert(expiry.list.clone(), (cause, now + RETRY_AFTER));
            }
        }
        failed.values().for_each(|(_, again)| bot.alarm.at(*again));
        let problems = failed
            .iter()
            .map(|(list, (cause, _))| Problem::ExpiryFailed(list.clone(), cause.clone()));
        bot.desk.set_problems("expiries", problems.collect());
        bot.state.failed.replace(failed);
    }
}

async fn end(bot: &Expiries, expiry: &Expiry) -> Result<(), String> {
    let (_turn, Expiry { list, entity, slot, .. }) = (bot.state.turn.lock().await, expiry);
    if bot.world().settings.expiries.get(&Expiry::key(list, entity)) != Some(expiry) {
        return Ok(());
    }
    if bot.world().policy.list(list).is_none() {
        // If the bot has no say there any more, there is nothing left to try.
        let blanked = bot.act.write_rule(list, slot, Object::default()).await;
        blanked.err().filter(Error::is_transient).map_or(Ok(()), |cause| Err(cause.to_string()))?;
    } else if list.room().is_some_and(|room| !bot.world().rooms.contains_key(&room)) {
        return Err("the list cannot be read".to_owned());
    }
    let is_ours = |rule: &Rule| rule.entity == *entity && rule.author.as_ref() == Some(&bot.me);
    if bot.act.withdraw(list, is_ours).await.map_err(|cause| cause.to_string())? == 0 {
        blank_unseen(bot, list, slot).await.map_err(|cause| cause.to_string())?;
    }
    let saved =
        bot.settings.change(|settings| settings.expiries.retain(|_, other| other != expiry));
    saved.await.map_err(|cause| cause.to_string())
}

/// Blanks a rule that the homeserver has and sync has not delivered yet.
async fn blank_unseen(bot: &Expiries, list: &ListId, slot: &Slot) -> Result<(), Error> {
    let is_empty = |list: &List| list.slots().get(slot).and_then(Entry::rule).is_none();
    let looks_empty = bot.world().policy.list(list).is_some_and(is_empty);
    let Some(room) = list.room().filter(|_| looks_empty) else { return Ok(()) };
    match bot.api().state_content(&room, &slot.event_type(), &slot.key).await? {
        Some(content) if !content.is_empty() => {
            bot.act.write_rule(list, slot, Object::default()).await
        }
        _ => Ok(()),
    }
}
