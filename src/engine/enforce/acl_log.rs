//! Notes each ACL that a room gets, whoever sent it.

use std::sync::Arc;

use ruma::{OwnedEventId, RoomId};
use tokio::time::Instant;
use tracing::info;

use super::state::{Enforce, Sent};
use crate::acl::{Acl, Diff};
use crate::engine::act::When;
use crate::engine::view::Change;
use crate::news::history::Happening;
use crate::plan::{Breakage, Draft, Focus};
use crate::policy::Entity;
use crate::render::notice;
use crate::room::AclEvent;
use crate::store::AclVersion;
use crate::values::digest::Digest;
use crate::values::event::{Event, Object};
use crate::values::time::Timestamp;

const MAX_VERSIONS: usize = 20;

/// A room's recent ACLs, newest first.
pub fn versions(bot: &Enforce, id: &RoomId) -> Vec<(AclVersion, Arc<Acl>)> {
    let versions = bot.progress(id).record.versions.clone();
    let load = |version: AclVersion| bot.store.acl(version.acl).map(|acl| (version, Arc::new(acl)));
    versions.into_iter().rev().filter_map(load).collect()
}

pub(super) fn store(bot: &Enforce, id: &RoomId, acl: &Acl) -> Digest {
    let owned = bot.world().ledgers.get(id).map(|ledger| ledger.owned.clone());
    bot.store.put_acl(acl, &owned.unwrap_or_default())
}

/// The room's ACL was `before`, and is now as the world has it, from `event`.
pub(super) fn arrived(bot: &Enforce, id: &RoomId, before: Option<AclEvent>, event: Option<&Event>) {
    let now = bot.world().rooms.get(id).and_then(|room| room.acl.clone());
    let is_first_visit = bot.progress(id).record.announced.is_none();
    if is_first_visit {
        // What the bot finds on its first visit is no change.
        let found = store(
            bot,
            id,
            &now.as_ref().map_or_else(|| Arc::new(Acl::open(true)), |now| now.acl.clone()),
        );
        bot.progress(id).record.announced = Some(found);
        bot.save_room(id);
    }
    let Some((now, event)) = now.zip(event) else { return };
    if bot.progress(id).record.announced == Some(now.acl.digest()) {
        bot.progress(id).announced = Some(now.acl.clone());
    }
    if before
        .as_ref()
        .is_some_and(|before| before.id == now.id && before.acl.means_the_same(&now.acl))
    {
        return;
    }
    let breakage = bot.world().rooms.get(id).and_then(|room| Breakage::in_room(&bot.world(), room));
    let is_known = bot.progress(id).record.versions.iter().any(|version| version.event == now.id);
    let stated: Option<Object> = event.unsigned.get("prev_content");
    let replaces: Option<OwnedEventId> = event.unsigned.get("replaces_state");
    // Otherwise there has been an ACL in between, which may have been the bot's.
    let is_previous_sure =
        stated.is_some() || replaces.is_none_or(|id| before.as_ref().is_some_and(|it| it.id == id));
    let previous = stated.map(|content| bot.pool.borrow_mut().parse(&content));
    let previous = previous.or_else(|| before.as_ref().map(|before| before.acl.clone()));
    let logged = || bot.store.acl(bot.progress(id).record.versions.last()?.acl).map(Arc::new);
    let previous = previous.or_else(|| (!is_known).then(logged)?);
    let diff = Diff::between(previous.as_deref(), Some(&now.acl));
    let sent = bot
        .progress(id)
        .acl
        .sent
        .clone()
        .filter(|sent| now.sender == bot.me && sent.write.acl.means_the_same(&now.acl));

    if let Some(sent) = &sent {
        // The homeserver answers a write that changes nothing for it with the event that it has.
        if !is_known
            || (bot.progress(id).acl.due
                && before.as_ref().map(|acl| &acl.id) == sent.base.as_ref().map(|acl| &acl.id))
        {
            if let Some(ledger) = bot.books().ledgers().get_mut(id) {
                ledger.owned = sent.write.owned.clone();
            }
            landed(bot, id, sent, &diff);
        }
        keep_overwritten_edit(bot, id, sent.base.as_ref(), before.as_ref(), &now);
    } else if breakage == Some(Breakage::Redacted) {
        restore(bot, id, previous.clone());
    } else if !is_known && !is_first_visit && (bot.is_ready() || now.sender != bot.me) {
        // One of the bot's own that is found at start-up is a write from just before it stopped.
        if let Some(ledger) = bot.books().ledgers().get_mut(id) {
            let previous = if is_previous_sure { previous.as_deref() } else { Some(&*now.acl) };
            ledger.note_edit(previous, &now.acl, &now.sender, &bot.me, Timestamp::now());
        }
        edited(bot, id, previous.as_deref(), &now, &diff);
    }

    if !is_known && !bot.config.dry_run {
        add_version(bot, id, now, breakage.is_some());
    }
    bot.save_room(id);
    look_again(bot, id, &diff, if sent.is_some() { When::Now } else { When::Gathered });
}

fn add_version(bot: &Enforce, id: &RoomId, now: AclEvent, broken: bool) {
    let owned = bot.world().ledgers.get(id).map(|ledger| bot.store.put_entries(&ledger.owned));
    let acl = store(bot, id, &now.acl);
    let versions = &mut bot.progress(id).record.versions;
    versions.push(AclVersion { acl, event: now.id, by: now.sender, at: now.sent, broken, owned });
    // A run of broken ones must not push out the last good one.
    if versions.len() > MAX_VERSIONS {
        versions.remove(usize::from(versions[1..].iter().all(|version| version.broken)));
    }
}

/// For whoever slipped in, and for bans that can now be lifted.
fn look_again(bot: &Enforce, id: &RoomId, diff: &Diff, when: When) {
    let unblocked: Vec<_> =
        diff.unblocked.iter().filter_map(|entry| Entity::guess(entry).ok()).collect();
    let everyone = diff.allow.is_some() || diff.ip_literals == Some(true);
    let focus = Focus::on(&unblocked);
    let focus = Focus { servers: true, everyone: everyone || focus.everyone, ..focus };
    bot.act.look(id, &focus, when);
}

/// An edit that landed between the bot's reading and its write was overwritten. It is made again.
fn keep_overwritten_edit(
    bot: &Enforce,
    id: &RoomId,
    base: Option<&AclEvent>,
    before: Option<&AclEvent>,
    ours: &AclEvent,
) {
    let is_foreign = |theirs: &&AclEvent| {
        theirs.sender != bot.me && base.is_none_or(|base| base.id != theirs.id)
    };
    if let Some(theirs) =
        before.filter(is_foreign).filter(|theirs| !theirs.acl.means_the_same(&ours.acl))
    {
        let base = base.map_or_else(
            || Arc::new(Acl::open(ours.acl.allows_ip_literals())),
            |base| base.acl.clone(),
        );
        // A retry can overwrite a second edit before the first has been made again.
        let owed = bot
            .world()
            .drafts
            .get(id)
            .filter(|_| bot.progress(id).acl.owes_edit)
            .map(|it| it.acl.clone());
        let acl = Arc::new(owed.as_ref().unwrap_or(&ours.acl).with_edit(&base, &theirs.acl));
        bot.progress(id).acl.owes_edit = true;
        bot.books().drafts().insert(id.to_owned(), Draft { acl, confirmed: false, owned: None });
    }
}

fn restore(bot: &Enforce, id: &RoomId, previous: Option<Arc<Acl>>) {
    let logged =
        versions(bot, id).into_iter().find(|(version, _)| !version.broken).map(|(_, acl)| acl);
    let own = crate::values::host::Host::of(&bot.me);
    let good = logged.or(previous).filter(|acl| acl.allows(&own) && bot.world().manages_acl(id));
    if let Some(acl) = good {
        bot.desk.tell(notice::restoring_acl(&bot.world(), id));
        bot.books().drafts().insert(id.to_owned(), Draft { acl, confirmed: false, owned: None });
    }
}

/// Someone else's edit.
fn edited(bot: &Enforce, id: &RoomId, previous: Option<&Acl>, now: &AclEvent, diff: &Diff) {
    // A person's edit that is still to be written is built on this one. A repair gives way to it.
    let draft = bot.books().drafts().remove(id);
    let draft = draft.filter(|draft| draft.confirmed || bot.progress(id).acl.owes_edit);
    if let Some((draft, previous)) = draft.zip(previous) {
        let acl = Arc::new(draft.acl.with_edit(previous, &now.acl));
        bot.books().drafts().insert(id.to_owned(), Draft { acl, ..draft });
    }
    if !diff.is_empty() {
        record(bot, id, diff, Some(&now.sender));
        bot.desk.outcome().edits.push((id.to_owned(), now.sender.clone(), diff.clone()));
    }
}

fn record(bot: &Enforce, id: &RoomId, diff: &Diff, by: Option<&ruma::UserId>) {
    let what = Happening::Acl { blocked: diff.blocked.len(), unblocked: diff.unblocked.len() };
    bot.record(what, Some(id), diff.blocked.iter().chain(&diff.unblocked), by);
}

/// Waits until no other edit or repair of the room's ACL is on its way.
pub async fn turn_to_edit(bot: &Enforce, id: &RoomId) -> tokio::sync::OwnedMutexGuard<()> {
    let turn = bot.state.edits.lock(id).await;
    bot.wait_for(crate::values::time::MINUTE, || {
        !bot.world().drafts.contains_key(id) || !bot.act.queue.is_busy(id)
    })
    .await;
    turn
}

/// Has the planner build on a moderator's draft, and waits for the outcome. `Err` says why the
/// room does not have it.
pub async fn apply_draft(bot: &Enforce, id: &RoomId, draft: Draft) -> Result<(), String> {
    bot.progress(id).acl.failing = None;
    bot.books().drafts().insert(id.to_owned(), draft);
    bot.act.look(id, &Focus::servers(), When::Now);
    let limit = bot.config.timing.kick_deadline
        + bot.config.timing.acl_interval
        + 5 * crate::values::time::MINUTE;
    let ended = bot
        .wait_for(limit, || {
            !bot.world().drafts.contains_key(id) || bot.progress(id).acl.failing.is_some()
        })
        .await;
    bot.books().drafts().remove(id);
    let failing = bot.progress(id).acl.failing.take();
    bot.tell_desk(id);
    bot.announce(Change::Settled);
    match failing.map(|failing| failing.cause) {
        Some(cause) => Err(cause),
        None if ended => Ok(()),
        None => Err("the homeserver did not take it in time".to_owned()),
    }
}

/// The bot's write is now the room's ACL, by the homeserver's answer or by sync.
fn landed(bot: &Enforce, id: &RoomId, sent: &Sent, diff: &Diff) {
    info!(room = %id, blocked = diff.blocked.len(), unblocked = diff.unblocked.len(), "wrote the ACL");
    record(bot, id, diff, None);
    bot.desk.note_written(id);
    // A draft that this write was not planned on is carried over to the new ACL.
    let later =
        bot.books().drafts().remove(id).filter(|draft| Some(draft.acl.digest()) != sent.draft);
    if let Some(draft) = later {
        let base =
            sent.base.as_ref().map_or_else(|| Arc::new(Acl::open(true)), |base| base.acl.clone());
        let acl = Arc::new(sent.write.acl.with_edit(&base, &draft.acl));
        let owned = draft
            .owned
            .map(|owned| owned.union(&sent.write.owned.filter(|entry| !draft.acl.lists(entry))));
        bot.books().drafts().insert(id.to_owned(), Draft { acl, owned, ..draft });
    }
    {
        let state = &mut bot.progress(id).acl;
        (state.due, state.failing, state.kicks_began, state.urgent_only) =
            (false, None, None, None);
        state.last_write = Some(Instant::now());
    }
    bot.tell_desk(id);
}
