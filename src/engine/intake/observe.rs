//! Takes a live event into the world, and announces what it changed.

use std::time::Duration;

use ruma::{OwnedEventId, RoomId, UserId};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::state::Intake;
use super::{lists, load};
use crate::engine::act::When;
use crate::engine::view::{Change, Echo, MemberNews};
use crate::plan::Focus;
use crate::policy::{Change as RuleChange, Entry, Rule};
use crate::room::{FirstJoin, Member, Room};
use crate::store::{Table, member_key};
use crate::values::event::{Event, Object, kind};
use crate::values::host::Host;
use crate::values::time::{DAY, Timestamp};

const MAX_ARRIVALS: usize = 20_000;

/// Returns the rules that it changed, which the caller must pass to `lists::changed` at once.
pub fn event(bot: &Intake, id: &RoomId, event: &Event) -> Vec<RuleChange> {
    if let Some(target) = event.redacts.as_ref().filter(|_| event.kind == kind::REDACTION) {
        redacted(bot, id, target);
    }
    let is_stale_echo =
        || bot.following(id).own_acls.iter().rev().skip(1).any(|own| *own == event.id);
    if event.state_key.is_none()
        || !bot.follows(id)
        || (event.is_state(kind::ACL) && is_stale_echo())
    {
        return Vec::new();
    }
    let overflowed = bot.following(id).arrivals.as_mut().is_some_and(|arrivals| {
        arrivals.extend((arrivals.len() < MAX_ARRIVALS).then(|| event.clone()));
        arrivals.len() == MAX_ARRIVALS
    });
    if overflowed {
        bot.act.read(id, Duration::ZERO);
    }
    let user = event.member();
    let (member, acl, is_protected) = {
        let world = &mut *bot.world_mut();
        let Some(room) = world.rooms.get_mut(id) else { return Vec::new() };
        let before =
            (user.as_ref().and_then(|user| room.members.get(user)).copied(), room.acl.clone());
        room.apply(event, &bot.me, Some(Timestamp::now()), &mut bot.pool.borrow_mut());
        (before.0, before.1, world.protected.contains(id))
    };
    if is_protected {
        bot.announce(Change::Applied(id, event));
    }
    match (event.kind.as_str(), &user) {
        (_, Some(user)) if is_protected => member_changed(bot, id, event, user, member),
        (kind::ACL, _) if is_protected && event.is_state(kind::ACL) => {
            if event.sender == bot.me {
                bot.note_own_acl(id, &event.id, false);
            }
            bot.announce(Change::Acl { room: id, before: acl.as_ref(), event: Some(event) })
        }
        (kind::POWER_LEVELS, _) => {
            if bot.world().policy.list(&id.into()).is_some() {
                bot.world_mut().forget_cache();
            }
            bot.act.look(id, &Focus::everything(), When::Now);
        }
        (kind::JOIN_RULES, _) => load::track(bot),
        (kind::NAME | kind::ALIAS, _) => load::label(bot, id, None),

        _ => {}
    }
    if id == bot.management {
        if let Some(user) = user.filter(|_| event.membership().as_deref() == Some("invite")) {
            bot.world_mut().note_invitation(&event.sender, &user);
        }
        review_moderators(bot);
    }
    bot.announce(Change::State(id));
    lists::update(bot, id, event)
}

/// A server may leave out what a membership replaced, and a new name would then pass for a join.
pub fn fill_in_previous(bot: &Intake, id: &RoomId, event: &mut Event) {
    let is_joined = |user: ruma::OwnedUserId| {
        bot.world().rooms.get(id).is_some_and(|it| it.members.is_joined(&user))
    };
    if !event.unsigned.has("prev_content") && event.member().is_some_and(is_joined) {
        event.unsigned.set("prev_content", &json!({"membership": "join"}));
    }
}

/// Whether a redaction took effect is for the homeserver to say, so the room is read again.
fn redacted(bot: &Intake, id: &RoomId, target: &OwnedEventId) {
    let matters = {
        let (world, mark) = (bot.world(), Rule::fingerprint(target));
        let mut rules =
            world.policy.list(&id.into()).into_iter().flat_map(|list| list.slots().values());
        let is_rule = |entry: &Entry| matches!(entry, Entry::Rule(rule) | Entry::Unban(rule) if rule.event == mark);
        world.rooms.get(id).is_some_and(|room| room.rests_on(target)) || rules.any(is_rule)
    };
    if matters || (bot.follows(id) && bot.following(id).arrivals.is_some()) {
        bot.act.read(id, bot.config.timing.gather_quiet);
    }
}

pub fn review_moderators(bot: &Intake) {
    if bot.world_mut().review_moderators() && bot.is_ready() {
        bot.world_mut().review(Timestamp::now());
        bot.act.look_everywhere(&Focus::servers(), When::Gathered);
    }
}

/// When the bot saw a join, whether it was invited, and the first join that it then knew of.
#[derive(Serialize, Deserialize)]
struct Join(Timestamp, bool, #[serde(default)] Option<FirstJoin>);

/// A join event's own time can be forged, so the bot's clock is kept across restarts.
pub fn recall_joins(bot: &Intake, room: &mut Room) {
    let prefix = member_key(&room.id, "");
    for (key, Join(seen, was_invited, first)) in bot.store.scan(Table::Joins, &prefix) {
        let Ok(user) = <&UserId>::try_from(&key[prefix.len()..]) else { continue };
        room.members.recall_first_join(user, first.unwrap_or(FirstJoin::at(seen)));
        if let Some(member) = room.members.get_mut(user).filter(|member| member.is_joined()) {
            // They may have been invited back while the bot was down.
            let was_invited_since = member.was_invited && member.since > seen;
            (member.since, member.was_invited) = (seen, was_invited || was_invited_since);
        }
    }
}

/// A gate needs them for as long as the member stays. Standing needs them for a day, as anyone
/// with an older past counts as established.
pub fn forget_old_joins(bot: &Intake, now: Timestamp) {
    let is_gated = |key: &str| {
        let (world, (room, user)) = (bot.world(), key.split_once(' ')?);
        let (room, user) = (<&RoomId>::try_from(room).ok()?, <&UserId>::try_from(user).ok()?);
        world.settings.room(room).gate.as_ref()?;
        Some(world.rooms.get(room).is_none_or(|room| room.members.is_joined(user)))
    };
    bot.store.retain(Table::Joins, |key, Join(seen, ..)| {
        now.since(*seen) < 2 * DAY || is_gated(key) == Some(true)
    });
}

fn member_changed(bot: &Intake, id: &RoomId, event: &Event, user: &UserId, before: Option<Member>) {
    let after = bot.world().rooms.get(id).and_then(|room| room.members.get(user)).copied();
    if after == before {
        return;
    }
    if let Some(member) = after.filter(Member::is_joined) {
        let join = Join(member.since, member.was_invited, Some(member.first_join));
        bot.store.put(Table::Joins, &member_key(id, user.as_str()), &join);
    }
    let is_spared = bot.is_ready() && bot.world().budgets.any_spares(user);
    let was_charged = is_spared && bot.world_mut().charge(&[user.to_owned()].into());
    if bot.world_mut().see(Host::of(user)) || was_charged {
        bot.act.look_everywhere(&Focus::servers(), When::Gathered);
    }
    bot.announce(Change::Member(&MemberNews { room: id, event, user, before, after }));
}

/// Takes in a write that succeeded, unless sync has already said something newer.
pub fn assume(bot: &Intake, room: &RoomId, echo: &Echo) {
    let (id, kind, key, content) = match echo {
        // Sync keeps the order, so an ACL that it brought without this one was overwritten by it.
        Echo::Acl { id, content, has_raced } => {
            let has_come = bot.following(room).own_acls.contains(id);
            bot.note_own_acl(room, id, true);
            if *has_raced && has_come {
                return;
            }
            (id.clone(), kind::ACL, "", content.clone())
        }
        Echo::Member { user, were, change, reason } => {
            if bot.world().rooms.get(room).and_then(|it| it.members.get(user)) != were.as_ref() {
                return;
            }
            let content = json!({"membership": change.membership(), "reason": reason});
            (ruma::owned_event_id!("$assumed"), kind::MEMBER, user.as_str(), Object::from(&content))
        }
    };
    let stand_in =
        Event { state_key: Some(key.to_owned()), ..Event::assumed(id, &bot.me, kind, content) };
    event(bot, room, &stand_in);
}
