//! Puts back what a room has lost, or has left behind in an upgrade.

use std::collections::BTreeMap;

use ruma::{OwnedUserId, RoomId};
use tokio::task::spawn_local;

use super::state::Enforce;
use crate::news::outcome::Reset;
use crate::plan::act::Cause;
use crate::plan::sanction::{Request, Sanction};
use crate::plan::{Draft, Ledger};
use crate::policy::ListId;
use crate::render::{notice, outcome};
use crate::room::{BannedBy, Membership, Room};

/// An upgrade copies the ACL under a person's name, so the ledger has to come along.
pub fn inherit(bot: &Enforce, old: &RoomId, new: &RoomId) {
    let Some(owned) = bot.world().ledgers.get(old).map(|ledger| ledger.owned.clone()) else {
        return;
    };
    bot.books()
        .ledgers()
        .entry(new.to_owned())
        .or_insert_with(|| Ledger { owned, ..Ledger::default() });
    bot.save_room(new);
}

/// Forgets what the bot had given up on.
pub fn start_afresh(bot: &Enforce) {
    for ledger in bot.books().ledgers().values_mut() {
        (ledger.rival, ledger.max_bytes) = (None, None);
    }
    for progress in bot.state.rooms.borrow_mut().values_mut() {
        progress.removals.forget_reported();
        progress.acl.failing = None;
    }
}

/// Puts back what a state reset took, as far as the bot can.
pub fn repair(bot: &Enforce, id: &RoomId, lost: &Reset, before: Option<&Room>, can_rewrite: bool) {
    let list = ListId::from(id);
    bot.desk.tell(notice::reset(&bot.world(), id, lost, can_rewrite));
    if let Some(acl) =
        before.and_then(Room::current_acl).filter(|_| lost.acl && bot.world().manages_acl(id))
    {
        bot.books()
            .drafts()
            .insert(id.to_owned(), Draft { acl: acl.clone(), confirmed: false, owned: None });
    }
    // The planner places a rule's ban again by itself, if its user is back.
    let is_by_hand = |user: &&OwnedUserId| {
        let member = before.and_then(|room| room.members.get(user));
        member.is_some_and(|member| {
            matches!(member.membership, Membership::Banned(BannedBy::Person | BannedBy::Bot))
        })
    };
    let bans: Vec<_> =
        lost.bans.iter().filter(is_by_hand).map(|user| (id.to_owned(), user.clone())).collect();
    let rules = if can_rewrite { lost.rules.clone() } else { BTreeMap::new() };
    if bans.is_empty() && rules.is_empty() {
        return;
    }
    let bot = bot.clone();
    spawn_local(async move {
        let request =
            Request::new(Sanction::Ban, "Placed again after the room lost it", Cause::Reset);
        let tally = bot.act.sanction_all(bans, &request, |_| {}).await;
        bot.desk.tell(outcome::failures(&bot.world(), &tally.failures));
        for (slot, rule) in rules {
            if let Err(cause) = bot.act.write_rule(&list, &slot, rule.content()).await {
                return bot.desk.tell(notice::rewrite_failed(
                    &bot.world(),
                    &list,
                    &cause.to_string(),
                ));
            }
        }
    });
}
