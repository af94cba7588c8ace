//! Follows an upgrade of the management room, with the same moderators.

use std::cell::Cell;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde_json::json;

use crate::engine::desk::Letter;
use crate::engine::feature::{Feature, Role};
use crate::engine::view::Change;
use crate::matrix::{Api, Error, Write};
use crate::news::problem::Problem;
use crate::plan::MODERATOR_LEVEL;
use crate::render::notice;
use crate::settings::Vetting;
use crate::store::{Table, meta};
use crate::values::event::kind;
use crate::values::reference::RoomRef;
use crate::values::time::MINUTE;

/// Each upgraded room's successor. It stands apart from the settings, which are read later.
const UPGRADES: &str = "svalinn.management_upgrades";
const MAX_UPGRADES: usize = 100;

/// The room that the config's management room has become.
pub(super) async fn latest(
    api: &Api,
    me: &UserId,
    mut room: OwnedRoomId,
) -> Result<OwnedRoomId, Error> {
    let stored = api.account_data(me, UPGRADES).await?;
    for _ in 0..MAX_UPGRADES {
        let next = stored["rooms"][room.as_str()].as_str().and_then(|next| next.try_into().ok());
        let Some(next) = next else { break };
        room = next;
    }
    Ok(room)
}

#[derive(Default)]
pub struct State {
    failures: Cell<u32>,
}

impl Role for State {
    fn hear(bot: &Feature<Self>, change: &Change) {
        if matches!(*change, Change::State(room) if room == bot.management)
            || matches!(change, Change::Invite(_))
        {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Feature<Self>) {
        let Some((new, by)) = successor(bot) else { return };
        match follow(bot, &new, &by).await {
            Ok(()) => bot.moved.notify_one(),
            Err(cause) => {
                // The first failure is often an invitation that has not arrived yet.
                let is_lasting = bot.state.failures.replace(bot.state.failures.get() + 1) > 0;
                let problem =
                    is_lasting.then_some(Problem::ManagementUpgraded(new, cause.to_string()));
                bot.desk.set_problems("succession", Vec::from_iter(problem));
                bot.alarm.after(if is_lasting { 10 * MINUTE } else { MINUTE / 6 });
            }
        }
    }
}

/// Whoever upgrades a room rules the new one, so it has to be a moderator's doing.
fn successor(bot: &Feature<State>) -> Option<(OwnedRoomId, OwnedUserId)> {
    let world = bot.world();
    let old = world.rooms.get(&bot.management)?;
    let rank = world.limits.moderator_level.unwrap_or(MODERATOR_LEVEL);
    // They may have left the old room since.
    let had_rank = |by: &UserId| {
        old.power.level(by) >= rank && old.power.level(by) > old.power.default_level()
    };
    old.successor.clone().filter(|(_, by)| world.is_moderator(by) || had_rank(by))
}

async fn follow(
    bot: &Feature<State>,
    new: &RoomId,
    by: &UserId,
) -> Result<(), Box<dyn std::error::Error>> {
    let old = &*bot.management;
    bot.act.join(&RoomRef::new(new, [by.server_name().to_owned()])).await?;
    let create = bot.api().state_content(new, kind::CREATE, "").await?.unwrap_or_default();
    if create.object("predecessor").get::<OwnedRoomId>("room_id").as_deref() != Some(old) {
        return Err("it does not name this room as its predecessor".into());
    }
    let (moderators, mut uninvited) = (bot.world().moderators().clone(), Vec::new());
    for user in &moderators {
        let is_there = bot.api().state_content(new, kind::MEMBER, user.as_str()).await?.is_some();
        if !is_there
            && bot.act.writer.call(Write::Invite(new.to_owned(), user.clone())).await.is_err()
        {
            uninvited.push(user.clone());
        }
    }
    // A client may have invited everyone, strangers from when the old room was open included.
    let vetting =
        bot.world().vetting.as_ref().map(|_| (new.to_owned(), Vetting { invited: moderators }));
    let is_protected = bot.world().protected.contains(old);
    bot.settings
        .change(|settings| {
            settings.vetting.extend(vetting);
            settings.room_mut(old).excluded |= !is_protected;
        })
        .await?;
    let mut rooms = bot.api().account_data(&bot.me, UPGRADES).await?["rooms"]
        .as_object()
        .cloned()
        .unwrap_or_default();
    rooms.insert(old.to_string(), json!(new));
    let content = json!({"version": 1, "rooms": rooms});
    bot.act.writer.call(Write::AccountData { kind: UPGRADES.into(), content }).await?;

    let had_settings = bot.world().rooms.get(old).is_some_and(|room| !room.other_bots.is_empty());
    let notice = notice::management_moved(&bot.world(), new, &uninvited, had_settings);
    // An upgrade often silences the old room, so the new one hears of it too.
    let _ = bot.desk.say_in(new, &notice.content()).await;
    let _ = tokio::time::timeout(MINUTE / 30, bot.desk.post(Letter::new(&notice))).await;
    // What is still held is asked about again in the new room.
    bot.store.retain(Table::Prompts, |_, _: &serde::de::IgnoredAny| false);
    bot.store.remove(Table::Meta, meta::ASKED);
    Ok(())
}
