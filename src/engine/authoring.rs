//! Writes rules to lists and takes them out again, also when their time is up.

use std::time::Duration;

use super::{Bot, account, read, until};
use crate::event::Object;
use crate::matrix::{Error, Priority, Write};
use crate::policy::{Entry, Kind, List, ListId, Rule, Slot};
use crate::settings::Expiry;
use crate::time::{MINUTE, Timestamp};

const ECHO_WITHIN: Duration = Duration::from_secs(10);

pub(super) async fn write(
    bot: &Bot,
    list: &ListId,
    slot: &Slot,
    content: Object,
) -> Result<(), Error> {
    let room =
        list.room().ok_or_else(|| Error::Unavailable("a file is not written to".to_owned()))?;
    bot.writer
        .write(Priority::Kick, Write::Rule { room, slot: slot.clone(), content })
        .await
        .map(drop)
}

/// Waits until sync has brought a write back, so that the next command sees it.
async fn await_echo(bot: &Bot, list: &ListId, arrived: impl Fn(&List) -> bool) {
    let arrived = || bot.world().policy.list(list).is_none_or(&arrived);
    if !until(ECHO_WITHIN, arrived).await
        && let Some(room) = list.room()
    {
        read(bot, &room, Duration::ZERO);
        until(ECHO_WITHIN, arrived).await;
    }
}

/// Writes rules to their list, calling `progress` with the number written.
pub async fn publish(
    bot: &Bot,
    rules: &[Rule],
    progress: impl Fn(usize),
) -> Result<(), (usize, Error)> {
    for (done, rule) in rules.iter().enumerate() {
        write(bot, &rule.list, &rule.slot(), rule.content())
            .await
            .map_err(|cause| (done, cause))?;
        progress(done + 1);
    }
    if let Some(last) = rules.last() {
        let is_last = |entry: &Entry| {
            entry
                .rule()
                .is_some_and(|found| found.entity == last.entity && found.reason == last.reason)
        };
        await_echo(bot, &last.list, |list| list.slots().get(&last.slot()).is_some_and(is_last))
            .await;
    }
    Ok(())
}

/// Blanks every rule in a list that `pick` picks, in all families, and returns how many.
pub async fn withdraw(
    bot: &Bot,
    id: &ListId,
    pick: impl Fn(&Rule) -> bool,
) -> Result<usize, Error> {
    let is_picked = |entry: &Entry| entry.rule().is_some_and(|rule| pick(rule));
    let slots: Vec<Slot> = {
        let world = bot.world();
        let slots = world.policy.list(id).into_iter().flat_map(List::slots);
        slots.filter(|(_, entry)| is_picked(entry)).map(|(slot, _)| slot.clone()).collect()
    };
    for slot in &slots {
        write(bot, id, slot, Object::default()).await?;
    }
    await_echo(bot, id, |list| {
        slots.iter().all(|slot| !list.slots().get(slot).is_some_and(is_picked))
    })
    .await;
    Ok(slots.len())
}

/// Blanks a rule that the homeserver has and sync has not delivered yet.
async fn blank_unseen(bot: &Bot, list: &ListId, slot: &Slot) -> Result<(), Error> {
    let is_empty = |list: &List| list.slots().get(slot).and_then(Entry::rule).is_none();
    let looks_empty = bot.world().policy.list(list).is_some_and(is_empty);
    let Some(room) = list.room().filter(|_| looks_empty) else { return Ok(()) };
    match bot.api().state_content(&room, &slot.event_type(), &slot.key).await? {
        Some(content) if !content.is_empty() => write(bot, list, slot, Object::default()).await,
        _ => Ok(()),
    }
}

/// Ends the temporary bans whose time has come, however long ago that was.
pub(super) async fn expire(bot: &Bot) {
    let now = Timestamp::now();
    let due: Vec<Expiry> =
        bot.world().settings.expiries.values().filter(|expiry| expiry.at <= now).cloned().collect();
    bot.lists.borrow_mut().overdue.retain(|list, _| due.iter().any(|expiry| expiry.list == *list));
    for expiry in due.iter().filter(|_| !bot.config.dry_run) {
        let _turn = bot.expiry_turn.lock().await;
        let Expiry { list, entity, slot, .. } = expiry;
        let key = Expiry::key(list, entity);
        let resting = bot
            .lists
            .borrow()
            .overdue
            .get(list)
            .is_some_and(|(_, tried)| now.since(*tried) < MINUTE / 4);
        if resting || bot.world().settings.expiries.get(&key) != Some(expiry) {
            continue;
        }
        let is_unread = {
            let world = bot.world();
            world.policy.list(list).is_some()
                && list.room().is_some_and(|room| !world.rooms.contains_key(&room))
        };
        let end = async {
            if is_unread {
                return Err("the list cannot be read".to_owned());
            }
            if bot.world().policy.list(list).is_none() {
                // If the bot has no say there any more, there is nothing left to try.
                let blanked = write(bot, list, slot, Object::default()).await;
                blanked
                    .err()
                    .filter(Error::is_transient)
                    .map_or(Ok(()), |cause| Err(cause.to_string()))?;
            }
            let is_ours =
                |rule: &Rule| rule.entity == *entity && rule.author.as_ref() == Some(&bot.me);
            let removed = withdraw(bot, list, is_ours).await.map_err(|cause| cause.to_string())?;
            if removed == 0 {
                blank_unseen(bot, list, slot).await.map_err(|cause| cause.to_string())?;
            }
            account::change(bot, |settings| settings.expiries.retain(|_, other| other != expiry))
                .await
                .map_err(|cause| cause.to_string())
        };
        if let Err(cause) = end.await {
            bot.lists.borrow_mut().overdue.insert(list.clone(), (cause, now));
        }
    }
}

/// The lists that the bot can write this kind of rule to.
pub fn writable(bot: &Bot, kind: Kind) -> Vec<ListId> {
    let world = bot.world();
    world.policy.lists().keys().filter(|list| world.can_write(list, kind)).cloned().collect()
}
