//! Decides what to do about an invitation.

use ruma::OwnedRoomId;
use tokio::task::spawn_local;

use super::rooms::{self, Coverage};
use crate::engine::view::Change;
use crate::matrix::Invite;
use crate::render::notice;
use crate::settings::Knock;
use crate::values::reference::RoomRef;
use crate::values::time::{MINUTE, Timestamp};

/// Goes on with the `watch` that knocked.
async fn let_in(bot: Coverage, id: OwnedRoomId, Knock { by, message, command }: Knock) {
    // If this fails, a second invitation runs the command a second time.
    let _ = bot.settings.change(|settings| drop(settings.knocks.remove(&id))).await;
    bot.announce(Change::Order { by: &by, message: &message, command: &command });
}

pub(super) fn invited(bot: &Coverage, invite: &Invite) {
    let id = invite.room.clone();
    let room = RoomRef::new(&id, [invite.from.server_name().to_owned()]);
    if rooms::candidates(bot).iter().any(|(candidate, _)| candidate.name == room.name) {
        bot.state.borrow_mut().failed.remove(id.as_str());
        return rooms::take_on_candidates(bot);
    }
    let knock = bot.world().settings.knocks.get(&id).cloned();
    if let Some(knock) = knock {
        return drop(spawn_local(let_in(bot.clone(), id, knock)));
    }
    let is_moderator = bot.world().is_moderator(&invite.from);
    let is_banned = bot.world().bans_room(id.as_str()) || bot.world().bans_user(&invite.from);
    if (is_banned && !is_moderator) || rooms::is_next_management(bot, &id) {
        return;
    }
    let is_known = id == bot.management
        || bot.world().protected.contains(&id)
        || bot.world().policy.list(&(&id).into()).is_some();
    if !is_known && invite.direct {
        let is_member = bot.world().protected_rooms().any(|it| it.members.is_joined(&invite.from));
        if is_member || is_moderator || bot.config.direct_reports {
            bot.announce(Change::DirectChat(&room));
        }
        return;
    }
    if !is_known && !is_moderator {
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
