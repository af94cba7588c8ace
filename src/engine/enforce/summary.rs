//! Tells a room's members when its ACL differs from the last one that they heard of.

use std::sync::Arc;

use ruma::{OwnedRoomId, RoomId};
use tokio::task::spawn_local;
use tokio::time::Instant;
use tracing::warn;

use super::acl_log;
use super::state::Enforce;
use crate::acl::Diff;
use crate::engine::act::{Purpose, Ticket, When};
use crate::matrix::{Speech, Write};
use crate::plan::Breakage;
use crate::render::summary::{AclChange, summary};
use crate::room::{Ability, AclEvent};
use crate::settings::SummaryStyle;
use crate::values::digest::Digest;
use crate::values::event::Object;
use crate::values::time::{DAY, Timestamp};

/// The ACL that has not been announced, with the one that was.
fn unannounced(bot: &Enforce, id: &RoomId) -> Option<(Digest, AclEvent)> {
    let (world, progress) = (bot.world(), bot.progress(id));
    let room = world.protected_room(id).filter(|room| Breakage::in_room(&world, room).is_none())?;
    let pair = progress.record.announced.zip(room.acl.clone());
    pair.filter(|(announced, now)| *announced != now.acl.digest() && !world.drafts.contains_key(id))
}

fn mark_announced(bot: &Enforce, id: &RoomId, acl: &AclEvent, removed: usize) {
    {
        let progress = &mut *bot.progress(id);
        (progress.record.announced, progress.record.unannounced_since) =
            (Some(acl_log::store(bot, id, &acl.acl)), None);
        progress.announced = Some(acl.acl.clone());
        progress.acl.removed_first = progress.acl.removed_first.saturating_sub(removed);
    }
    bot.save_room(id);
}

pub fn post_if_due(bot: &Enforce, id: &RoomId) {
    let Some((_, now)) = unannounced(bot, id).filter(|_| !bot.progress(id).summarising) else {
        return;
    };
    let style = bot.world().settings.room(id).summary;
    // Clients show no timeline for a space.
    let can_speak = bot
        .world()
        .rooms
        .get(id)
        .is_some_and(|room| !room.is_space && room.power.can(&bot.me, Ability::Speak));
    if style == SummaryStyle::Off || !can_speak {
        return mark_announced(bot, id, &now, usize::MAX);
    }
    if style == SummaryStyle::Daily {
        let since = *bot.progress(id).record.unannounced_since.get_or_insert_with(Timestamp::now);
        bot.save_room(id);
        // The routine reading of the room comes back to it.
        if Timestamp::now().since(since) < DAY {
            return;
        }
    }
    bot.progress(id).summarising = true;
    spawn_local(post(bot.clone(), id.to_owned()));
}

fn describe(
    bot: &Enforce,
    id: &RoomId,
    diff: &Diff,
    (announced, removed): (Digest, usize),
    style: SummaryStyle,
) -> Option<Object> {
    let (world, progress, lifted) = (bot.world(), bot.progress(id), bot.state.lifted.borrow());
    let since =
        progress.record.versions.iter().rev().take_while(|version| version.acl != announced);
    let origin = |entry: &Arc<str>| Some((entry.clone(), lifted.get(entry)?.clone()));
    let change = AclChange {
        room: world.rooms.get(id)?,
        diff,
        removed,
        people: since.map(|version| version.by.clone()).filter(|by| *by != bot.me).collect(),
        lifted: diff.unblocked.iter().filter_map(origin).collect(),
    };
    Some(Object::from(&summary(&world, &change, style).content()))
}

async fn post(bot: Enforce, id: OwnedRoomId) {
    let mut told: Option<(Digest, AclEvent, usize)> = None;
    let ticket = Ticket::new(Purpose::Summary);
    let result = bot.act.writer.write_fresh(&ticket, async || {
        // The first try may have got through, so a retry tells of the same change.
        let fresh = || {
            unannounced(&bot, &id)
                .map(|(announced, now)| (announced, now, bot.progress(&id).acl.removed_first))
        };
        told = told.take().or_else(fresh);
        let (announced, now, removed) = told.as_ref()?;
        let style = bot.world().settings.room(&id).summary;
        let is_wanted = style != SummaryStyle::Off && bot.world().protected.contains(&id);
        let stored = || bot.store.acl(*announced).map(Arc::new);
        let before = bot.progress(&id).announced.clone().or_else(stored)?;
        let diff = Diff::between(Some(&before), Some(&now.acl));
        let content = describe(&bot, &id, &diff, (*announced, *removed), style)?;
        (is_wanted && !diff.is_empty()).then(|| Write::Send {
            room: id.clone(),
            kind: Speech::Message,
            content,
            // The same after a lost answer or a restart, so the homeserver drops a repeat.
            txn: Digest::of_parts([announced.to_string().as_str(), now.id.as_str()]).to_string(),
            encrypted: bot.is_encrypted(&id),
        })
    });
    let result = result.await;
    bot.progress(&id).summarising = false;
    if let Err(cause) = &result {
        warn!(room = %id, %cause, "could not post a summary");
        if cause.is_transient() {
            return bot.act.look(
                &id,
                &Default::default(),
                When::Retry(Instant::now() + bot.config.timing.acl_interval),
            );
        }
    }
    if let Some((_, acl, removed)) = told {
        mark_announced(&bot, &id, &acl, removed);
        post_if_due(&bot, &id);
    }
}
