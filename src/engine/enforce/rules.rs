//! Says where to look when a rule or a member changes.

use tokio::task::spawn_local;

use super::state::Enforce;
use super::tighten;
use crate::engine::act::When;
use crate::engine::view::MemberNews;
use crate::plan::{Focus, Sieve};
use crate::policy::{Change as RuleChange, Entity, Kind};
use crate::room::Room;
use crate::settings::Subject;
use crate::values::host::Host;

pub fn changed(bot: &Enforce, changes: &[RuleChange], focus: &Focus) {
    for RuleChange { rule, .. } in
        changes.iter().filter(|it| !it.added && it.rule.entity.kind() == Kind::Server)
    {
        bot.state.lifted.borrow_mut().insert(rule.entity.text().clone(), rule.list.clone());
    }
    look_where_needed(bot, focus);
    drop_spent_decisions(bot, changes.iter().map(|change| change.rule.entity.clone()).collect());
}

pub fn member_changed(bot: &Enforce, &MemberNews { room: id, user, after, .. }: &MemberNews) {
    let (Some(after), host) = (after, Host::of(user)) else { return };
    if after.is_present() {
        let is_denied = bot
            .world()
            .rooms
            .get(id)
            .and_then(Room::current_acl)
            .is_some_and(|acl| !acl.allows(&host));
        if bot.world().banning(Kind::Server, host.as_str(), id).is_some() {
            tighten::hurry(bot, id);
        } else if !is_denied {
            // Coming back once the server is let in again is no offence.
            bot.books().kicks().remove(&(id.to_owned(), user.to_owned()));
        }
    }
    bot.act.look(id, &Focus::user(user.to_owned()), When::Now);
}

/// A room with someone to remove does not wait for more rules.
fn look_where_needed(bot: &Enforce, focus: &Focus) {
    let (world, sieve) = (bot.world(), Sieve::new(&focus.entities));
    for room in world.protected_rooms() {
        let touched = sieve.members(room);
        let exposed = touched.iter().any(|user| room.members.is_present(user));
        if exposed && focus.servers {
            tighten::hurry(bot, &room.id);
        }
        if focus.servers || focus.everyone || !touched.is_empty() {
            bot.act.look(&room.id, focus, if exposed { When::Now } else { When::Gathered });
        }
    }
}

/// A decision ends with its rule, so that one listed again months later is asked about again.
fn drop_spent_decisions(bot: &Enforce, entities: Vec<Entity>) {
    let world = bot.world();
    let unnamed = entities
        .into_iter()
        .filter(|entity| world.policy.naming(entity).is_empty())
        .map(Subject::Rule);
    let spent: Vec<Subject> =
        unnamed.filter(|subject| world.settings.decided(subject).is_some()).collect();
    if !spent.is_empty() {
        let bot = bot.clone();
        spawn_local(async move {
            bot.settings
                .change(|settings| settings.decisions.retain(|subject, _| !spent.contains(subject)))
                .await
        });
    }
}
