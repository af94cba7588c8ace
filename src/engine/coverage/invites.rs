//! Decides what to do about an invitation.

use tokio::task::spawn_local;

use super::rooms::{self, Coverage};
use crate::engine::view::Change;
use crate::matrix::Invite;
use crate::render::notice;
use crate::values::reference::RoomRef;
use crate::values::time::{MINUTE, Timestamp};

pub(super) fn invited(bot: &Coverage, invite: &Invite) {
    let id = invite.room.clone();
    let room = RoomRef::new(&id, [invite.from.server_name().to_owned()]);
    if rooms::candidates(bot).iter().any(|(candidate, _)| candidate.name == room.name) {
        bot.state.borrow_mut().failed.remove(id.as_str());
        return rooms::take_on_candidates(bot);
    }
    if bot.world().bans_room(id.as_str()) && !bot.world().is_moderator(&invite.from) {
        return;
    }
    let is_known = id == bot.management
        || bot.world().protected.contains(&id)
        || bot.world().policy.list(&(&id).into()).is_some();
    if !is_known && invite.direct && bot.config.direct_reports {
        return bot.announce(Change::DirectChat(&room));
    }
    if !is_known && !bot.world().is_moderator(&invite.from) {
        let state = &mut *bot.state.borrow_mut();
        if state.reported.allows(Timestamp::now(), 10 * MINUTE, 5) {
            bot.desk.tell(notice::invitation(
                &bot.world(),
                &id,
                &invite.from,
                std::mem::take(&mut state.unreported),
            ));
        } else {
            state.unreported += 1;
        }
        return;
    }
    let bot = bot.clone();
    spawn_local(async move {
        let result = if is_known {
            bot.act.join(&room).await.map(|(id, _)| id).map_err(Into::into)
        } else {
            rooms::add(&bot, &room).await
        };
        if is_known && result.is_ok() {
            bot.act.read_now(std::slice::from_ref(&id), MINUTE).await;
        }
        match result {
            Ok(_) if !bot.world().protected.contains(&id) => {}
            Ok(_) => bot.desk.tell(notice::protecting(&bot.world(), &id)),
            Err(cause) => bot.desk.tell(notice::not_joined(&bot.world(), &id, &cause.to_string())),
        }
    });
}
