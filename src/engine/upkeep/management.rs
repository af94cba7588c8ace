//! The management room: finding or making it, and bringing in its manager.

use ruma::{OwnedRoomId, UserId};
use serde_json::json;
use tracing::warn;

use super::{Handles, succession};
use crate::config::{Config, Management};
use crate::engine::act::Writer;
use crate::engine::feature::{Feature, Role};
use crate::engine::stop::Stop;
use crate::engine::view::Change;
use crate::matrix::{Api, Error, Write};
use crate::plan::sanction::appoint;
use crate::render::notice;
use crate::settings::mjolnir;
use crate::store::Table;
use crate::values::digest::Digest;
use crate::values::event::kind;
use crate::values::reference::RoomRef;
use crate::values::time::Timestamp;

pub async fn enter_management_room(
    config: &Config,
    api: &Api,
    me: &UserId,
    writer: &Writer,
) -> Result<OwnedRoomId, Stop> {
    let join = async |room: &RoomRef| -> Result<OwnedRoomId, Error> {
        let (named, by_id) = api.resolve(room).await?;
        let id = succession::latest(api, me, named.clone()).await?;
        let by_id = if id == named { by_id } else { RoomRef::new(&id, by_id.via) };
        if !api.joined_rooms().await?.contains(&id) {
            writer.call(Write::Join(by_id)).await?;
        }
        Ok(id)
    };
    let manager = match &config.management {
        Management::Manager(manager) => manager,
        Management::Room(room) => {
            return join(room)
                .await
                .map_err(|cause| Stop::Management(room.to_string(), cause, me.to_owned()));
        }
    };
    let stored = api.account_data(me, mjolnir::MANAGEMENT_ROOM).await?;
    if let Some(room) = stored["room"].as_str().and_then(RoomRef::parse) {
        return join(&room)
            .await
            .map_err(|cause| Stop::Management(room.to_string(), cause, me.to_owned()));
    }
    let options = json!({
        "preset": "trusted_private_chat",
        "name": "Svalinn management",
        "topic": "Everyone in this room can command the bot. Start with !svalinn help",
        "invite": [manager],
    });
    let made = writer.call(Write::CreateRoom(options)).await;
    let room = made
        .and_then(|made| made.room_id())
        .map_err(|cause| Stop::Manager(manager.clone(), cause))?;
    let content = json!({"room": RoomRef::new(&room, [me.server_name().to_owned()]).link()});
    writer.call(Write::AccountData { kind: mjolnir::MANAGEMENT_ROOM.into(), content }).await?;
    Ok(room)
}

/// Says that the bot has started, unless it has said the same here before.
pub fn greet(bot: &Handles) {
    const GREETED: &str = "greeted";
    let (Config { ignored, dry_run, .. }, damaged) = (&*bot.config, bot.store.set_aside.as_deref());
    let mark = Digest::of(format!(
        "{} {} {dry_run} {ignored:?}",
        env!("CARGO_PKG_VERSION"),
        bot.management
    ));
    if bot.store.get(Table::Meta, GREETED) != Some(mark) {
        bot.desk.tell(notice::started(&bot.world(), *dry_run, ignored, damaged));
        bot.store.put(Table::Meta, GREETED, &mark);
    }
}

pub struct Manager;

impl Role for Manager {
    fn hear(bot: &Feature<Self>, change: &Change) {
        if matches!(change, Change::Resumed) {
            bot.alarm.soon();
        }
    }

    async fn wake(bot: &Feature<Self>) {
        welcome_manager(bot).await;
    }
}

/// Brings in a `manager` whom the config newly names, or whom nobody is left to invite.
async fn welcome_manager(bot: &Feature<Manager>) {
    const STEP: &str = "manager ";
    let Management::Manager(manager) = &bot.config.management else { return };
    let (step, room) = (format!("{STEP}{manager}"), &bot.management);
    let members = bot.world().rooms.get(room).map(|room| {
        let present = room.members.iter().filter(|(user, it)| it.is_present() && **user != bot.me);
        present.map(|(user, _)| user.clone()).collect::<std::collections::BTreeSet<_>>()
    });
    let (Some(members), is_known) = (members, bot.world().settings.done.contains_key(&step)) else {
        return;
    };
    // The first release noted no manager. One who has been in the room has gone for a reason.
    let has_gone = async || {
        let is_upgrade = !bot.world().settings.done.keys().any(|it| it.starts_with(STEP));
        is_upgrade
            && !matches!(
                bot.api().state_content(room, kind::MEMBER, manager.as_str()).await,
                Ok(None)
            )
    };
    if !members.contains(manager) && (members.is_empty() || (!is_known && !has_gone().await)) {
        if let Err(cause) = bot.act.writer.call(Write::Invite(room.clone(), manager.clone())).await
        {
            return warn!(%manager, %cause, "could not invite the manager; check manager, and restart the bot");
        }
        let promoted = bot
            .act
            .change_levels(room, None, |levels| appoint(&bot.world(), manager, levels))
            .await;
        let invited = notice::manager_invited(manager, &members, promoted.is_ok());
        warn!("{}", invited.plain());
        bot.desk.tell(invited);
    }
    if !is_known {
        // If this fails, the next start finds them invited, and tries again.
        let _ = bot
            .settings
            .change(|settings| {
                settings.done.retain(|other, _| !other.starts_with(STEP));
                settings.done.insert(step, Timestamp::now());
            })
            .await;
    }
}
