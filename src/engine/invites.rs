//! Decides what to do about an invitation.

use tokio::task::spawn_local;

use super::coverage::{candidates, join, look, protect};
use super::{Bot, load, outbox, reports};
use crate::matrix::Invite;
use crate::reference::RoomRef;
use crate::render::notice;
use crate::time::{MINUTE, Timestamp};

const MAX_EARLY_INVITES: usize = 200;

pub(super) fn catch_up(bot: &Bot) {
    let early = std::mem::take(&mut bot.coverage.borrow_mut().early);
    early.into_iter().for_each(|invite| invited(bot, invite));
}

pub(super) fn invited(bot: &Bot, invite: Invite) {
    if !bot.ready.get() {
        let early = &mut bot.coverage.borrow_mut().early;
        return early.extend((early.len() < MAX_EARLY_INVITES).then_some(invite));
    }
    let id = invite.room.clone();
    let room = RoomRef::new(&id, [invite.from.server_name().to_owned()]);
    if candidates(bot).iter().any(|(candidate, _)| candidate.name == room.name) {
        bot.coverage.borrow_mut().failed.remove(id.as_str());
        return look(bot);
    }
    if bot.world().bans_room(id.as_str()) && !bot.world().is_moderator(&invite.from) {
        return;
    }
    let is_known = id == bot.management
        || bot.world().protected.contains(&id)
        || bot.world().policy.list(&(&id).into()).is_some();
    if !is_known && invite.direct && bot.config.direct_reports {
        return reports::invited(bot, room);
    }
    if !is_known && !bot.world().is_moderator(&invite.from) {
        let state = &mut *bot.coverage.borrow_mut();
        if state.reported.allows(Timestamp::now(), 10 * MINUTE, 5) {
            outbox::tell(
                bot,
                notice::invitation(
                    &bot.world(),
                    &id,
                    &invite.from,
                    std::mem::take(&mut state.unreported),
                ),
            );
        } else {
            state.unreported += 1;
        }
        return;
    }
    let bot = bot.clone();
    spawn_local(async move {
        let result = if is_known {
            join(&bot, &room).await.map(|(id, _)| id)
        } else {
            protect(&bot, &room).await
        };
        if is_known && result.is_ok() {
            load::read_now(&bot, std::slice::from_ref(&id), MINUTE).await;
        }
        match result {
            Ok(_) if !bot.world().protected.contains(&id) => {}
            Ok(_) => outbox::tell(&bot, notice::protecting(&bot.world(), &id)),
            Err(cause) => {
                outbox::tell(&bot, notice::not_joined(&bot.world(), &id, &cause.to_string()))
            }
        }
    });
}
