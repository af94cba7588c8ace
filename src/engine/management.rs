//! The management room: finding or making it, and what is set up there once.

use ruma::OwnedRoomId;
use serde_json::json;
use tracing::warn;

use super::outbox::{self, Letter};
use super::{Bot, Stop, account, queue, redact, sanction};
use crate::config::{Config, Management};
use crate::event::Object;
use crate::matrix::{Error, Priority, Session, SigningError, Trust, Write, Writer};
use crate::plan::sanction::appoint;
use crate::policy::{Kind, ListId};
use crate::problem::Problem;
use crate::reference::RoomRef;
use crate::render::{self, notice};
use crate::room::{MEOWLNIR_LISTS, MEOWLNIR_ROOMS};
use crate::settings::mjolnir::{self, PROTECTED_ROOMS, WATCHED_LISTS};
use crate::time::Timestamp;

/// Cross-signing is tried this often before the moderators hear that it fails.
const QUIET_FAILURES: u32 = 6;

pub async fn enter(
    config: &Config,
    session: &Session,
    writer: &Writer,
) -> Result<OwnedRoomId, Stop> {
    let join = async |room: &RoomRef| -> Result<OwnedRoomId, Error> {
        let (id, by_id) = session.api.resolve(room).await?;
        if !session.api.joined_rooms().await?.contains(&id) {
            writer.write(Priority::Reply, Write::Join(by_id)).await?;
        }
        Ok(id)
    };
    let manager = match &config.management {
        Management::Manager(manager) => manager,
        Management::Room(room) => {
            return join(room)
                .await
                .map_err(|cause| Stop::Management(room.to_string(), cause, session.user.clone()));
        }
    };
    let stored = session.api.account_data(&session.user, mjolnir::MANAGEMENT_ROOM).await?;
    if let Some(room) = stored["room"].as_str().and_then(RoomRef::parse) {
        return join(&room)
            .await
            .map_err(|cause| Stop::Management(room.to_string(), cause, session.user.clone()));
    }
    let options = json!({
        "preset": "trusted_private_chat",
        "name": "Svalinn management",
        "topic": "Everyone in this room can command the bot. Start with !svalinn help",
        "invite": [manager],
    });
    let made = writer.write(Priority::Reply, Write::CreateRoom(options)).await;
    let room = made
        .and_then(|made| made.room_id())
        .map_err(|cause| Stop::Manager(manager.clone(), cause))?;
    let content =
        json!({"room": RoomRef::new(&room, [session.user.server_name().to_owned()]).link()});
    writer
        .write(
            Priority::Reply,
            Write::AccountData { kind: mjolnir::MANAGEMENT_ROOM.into(), content },
        )
        .await?;
    Ok(room)
}

/// Brings in a `manager` whom the config newly names, or whom nobody is left to invite.
pub async fn welcome_manager(bot: Bot) {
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
    if !members.contains(manager) && (!is_known || members.is_empty()) {
        if let Err(cause) =
            bot.writer.write(Priority::Reply, Write::Invite(room.clone(), manager.clone())).await
        {
            return warn!(%manager, %cause, "could not invite the manager; check manager, and restart the bot");
        }
        let promoted =
            sanction::change_levels(&bot, room, |levels| appoint(&bot.world(), manager, levels))
                .await;
        let invited = notice::manager_invited(manager, &members, promoted.is_ok());
        warn!("{}", invited.plain());
        outbox::tell(&bot, invited);
    }
    if !is_known {
        // If this fails, the next start finds them invited, and tries again.
        let _ = account::change(&bot, |settings| {
            settings.done.retain(|other, _| !other.starts_with(STEP));
            settings.done.insert(step, Timestamp::now());
        })
        .await;
    }
}

/// The report of a lock or suspension can only be sent once that has ended, so it also tells when.
pub async fn outlast_restriction(bot: &Bot) {
    let Some((restriction, since)) = bot.monitor.vitals().restriction else { return };
    let report = notice::was_restricted(&restriction.to_string(), since);
    let _ = outbox::post(bot, Letter::new(&report.into())).await;
    bot.monitor.vitals().restriction = None;
    tracing::info!("the account is no longer {restriction}");
    bot.queue.retry_now();
    bot.coverage.borrow_mut().failed.clear();
    redact::resume(bot);
}

pub async fn exchange_keys(bot: Bot) {
    if let Some(crypto) = bot.session.crypto() {
        crypto.keep_up().await;
    }
}

pub async fn set_up_encryption(bot: Bot) {
    let Some(crypto) = bot.session.crypto() else {
        let warning = render::problem::problem(&bot.world(), &Problem::NoKeys);
        warn!("{}", warning.plain());
        if bot.is_encrypted(&bot.management) == Some(true) {
            outbox::tell_unencrypted(&bot, warning).await;
        }
        return;
    };
    for failures in 1.. {
        let verified = Box::pin(crypto.verify(&bot.config.account)).await;
        if matches!(verified, Ok(Trust::Verified(Some(_)))) {
            tracing::info!(
                "made a recovery key; it is in session.json in the data folder, and worth a copy"
            );
        }
        let may_pass =
            matches!(&verified, Err(SigningError::Request(cause)) if cause.is_transient());
        if !may_pass || failures >= QUIET_FAILURES {
            bot.attention.borrow_mut().verified = Some(verified.map_err(|cause| cause.to_string()));
        }
        if !may_pass {
            return;
        }
        tokio::time::sleep_until(queue::backoff(failures)).await;
    }
}

/// Meowlnir keeps its rooms and lists in the management room's state. They are taken over once.
pub async fn import_meowlnir(bot: &Bot) {
    const STEP: &str = "meowlnir_import";
    let content = |kind: &str| {
        let world = bot.world();
        let found = world
            .rooms
            .get(&bot.management)?
            .other_bots
            .get(&(kind.to_owned(), String::new()))
            .cloned();
        found.filter(|_| !world.settings.done.contains_key(STEP))
    };
    let (rooms, lists) = match (content(MEOWLNIR_ROOMS), content(MEOWLNIR_LISTS)) {
        (None, None) => return,
        (rooms, lists) => {
            (rooms.unwrap_or_default(), lists.unwrap_or_default().items::<Object>("lists"))
        }
    };
    let lists: Vec<(OwnedRoomId, Object)> =
        lists.into_iter().filter_map(|list| Some((list.get("room_id")?, list))).collect();
    let protected: Vec<String> = rooms.items("rooms");
    let import = async {
        // Scopes first, so that no list is ever applied more widely than it was.
        account::change(bot, |settings| {
            for room in rooms.items::<OwnedRoomId>("skip_acl") {
                settings.room_mut(&room).acl = false;
            }
            for (room, theirs) in &lists {
                let list = settings.list_mut(&ListId::from(room));
                list.shortcode = theirs.text("shortcode");
                list.report_only = theirs.get("dont_apply") == Some(true);
                list.only = (theirs.get("dont_apply_acl") == Some(true)).then_some(Kind::User);
            }
        })
        .await?;
        let links: Vec<String> =
            lists.iter().map(|(room, _)| RoomRef::new(room, []).link()).collect();
        account::edit(bot, WATCHED_LISTS, |_| false, &links).await?;
        account::edit(bot, PROTECTED_ROOMS, |_| false, &protected).await?;
        account::change(bot, |settings| {
            settings.done.insert(STEP.to_owned(), Timestamp::now());
        })
        .await
    };
    match import.await {
        Ok(()) => outbox::tell(bot, notice::imported(protected.len(), lists.len())),
        Err(cause) => {
            warn!(%cause, "Meowlnir's settings could not be imported; the next start tries again")
        }
    }
}
