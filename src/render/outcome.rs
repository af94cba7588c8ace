//! What moderators are told about a change that has been made.

use std::collections::BTreeSet;

use ruma::OwnedUserId;

use super::{Line, Message, count, few, level, list, name, problem, room, rule, say, summary};
use crate::acl::Diff;
use crate::news::outcome::{Failure, Outcome, Sample, Tally, WhyNot};
use crate::plan::sanction::Sanction;
use crate::plan::{Finding, World};
use crate::policy::Change;
use crate::room::{Ability, Obstacle};

/// The verb, and its past tense to start a sentence.
pub fn verbs(sanction: Sanction) -> (&'static str, &'static str) {
    match sanction {
        Sanction::Kick => ("kick", "Kicked"),
        Sanction::Ban => ("ban", "Banned"),
        Sanction::Unban => ("unban", "Unbanned"),
        Sanction::Mute => ("mute", "Muted"),
        Sanction::Unmute => ("unmute", "Unmuted"),
    }
}

pub fn why_not(world: &World, why: &WhyNot) -> Line {
    match why {
        WhyNot::Power(Obstacle::Lacks(shortfall)) => problem::promote(world, &[*shortfall]),
        WhyNot::Power(Obstacle::Outranked(theirs)) => {
            say!(
                "Their level ({}) is not below the bot's. Lower it, or have someone above them do it.",
                level(*theirs)
            )
        }
        WhyNot::Server(cause) => say!("It failed: {}.", cause),
    }
}

pub fn failures(world: &World, failures: &Sample<Failure>) -> Message {
    let line = |failure: &Failure| {
        let what = match &failure.member {
            Some((sanction, user)) => say!("{} {}", verbs(*sanction).0, name(world, user)),
            None => say!("write the ACL"),
        };
        say!("⚠️ Could not {} in {}.", what, room(world, &failure.room))
            .then(why_not(world, &failure.cause))
    };
    Message::default().list_of(failures.first.iter().map(line), failures.count)
}

fn people<'a>(world: &World, verb: &str, users: impl IntoIterator<Item = &'a OwnedUserId>) -> Line {
    let users: BTreeSet<_> = users.into_iter().collect();
    match users.len() {
        0 => Line::default(),
        number => say!(
            "{} {}: {}.",
            verb,
            count(number, "member"),
            few(users.iter().map(|user| name(world, user)))
        ),
    }
}

pub fn tally(world: &World, sanction: Sanction, tally: &Tally) -> Message {
    let rooms: BTreeSet<_> = tally.done.iter().map(|(room, _)| room).collect();
    let line = match rooms.len() {
        0 if tally.failures.count > 0 => Line::default(),
        0 => say!("There was nobody to {}.", verbs(sanction).0),
        _ => people(world, verbs(sanction).1, tally.done.iter().map(|(_, user)| user))
            .then(say!("In {}.", few(rooms.iter().map(|id| room(world, id))))),
    };
    Message::from(line).then(failures(world, &tally.failures))
}

fn change(world: &World, Change { rule: changed, added }: &Change) -> Line {
    let (what, from) = (rule(world, changed), list(world, &changed.list));
    if !*added {
        let remains = !world.policy.naming(&changed.entity).is_empty();
        return say!(
            "{} no longer bans {}{}",
            from,
            what,
            if remains { ", but another rule does" } else { "" }
        );
    }
    say!("{} bans {}", from, super::explain::rule_in_short(world, changed))
}

/// The entries that changed, by name.
pub fn diff(world: &World, diff: &Diff) -> Line {
    let names = |verb: &str, entries: &[std::sync::Arc<str>]| match entries {
        [] => Line::default(),
        _ => say!("{} {}.", verb, few(entries.iter().map(|entry| name(world, entry)))),
    };
    let allowed: Vec<_> =
        diff.allow.iter().flatten().filter(|entry| &***entry != "*").cloned().collect();
    say!("{}.", summary::counts(diff))
        .then(names("Blocked:", &diff.blocked))
        .then(names("Unblocked:", &diff.unblocked))
        .then(names("Allowed:", &allowed))
}

pub fn outcome(world: &World, outcome: &Outcome, dry_run: bool) -> Message {
    let Outcome { rules, rules_added, .. } = outcome;
    let mut message = match rules.first.as_slice() {
        [] => Message::default(),
        [only] => change(world, only).into(),
        first => Message::from(say!(
            "{} added, {} removed:",
            count(*rules_added, "rule"),
            rules.count - rules_added
        ))
        .list_of(first.iter().map(|one| change(world, one)), rules.count),
    };
    message = message.list_of(
        outcome.protected.first.iter().map(|id| super::notice::protecting(world, id)),
        outcome.protected.count,
    );
    for (id, by, edit) in &outcome.edits.first {
        message = message.line(say!(
            "{} changed the ACL of {}: {}",
            by,
            room(world, id),
            diff(world, edit)
        ));
    }
    if outcome.edits.count > outcome.edits.first.len() {
        message = message
            .line(say!("That is the start of {}.", count(outcome.edits.count, "ACL change")));
    }
    let total = count(world.protected.len(), "room");
    let has_failed = outcome.failures.first.iter().any(|failure| failure.member.is_none());
    if !dry_run && (outcome.server_rules_changed || has_failed || !outcome.written.is_empty()) {
        let is_applied =
            |change: &Change| !change.added || world.standing(&change.rule.entity).applies();
        let is_whole = outcome.failures.count == 0
            && !outcome.unfinished
            && outcome.behind == 0
            && world.budgets.waiting().next().is_none()
            && rules.count == rules.first.len()
            && rules.first.iter().all(is_applied);
        let written = few(outcome.written.iter().map(|id| room(world, id)));
        message = message.line(match outcome.written.len() {
            0 if is_whole => say!("No ACL needed to change."),
            0 => say!("ACL updated in 0 of {}.", total),
            number => say!("ACL updated in {} of {}: {}.", number, total, written),
        });
    }
    message = message.lines(
        outcome
            .members
            .iter()
            .rev()
            .map(|(sanction, users)| people(world, verbs(*sanction).1, users)),
    );
    if outcome.written.is_empty() && !outcome.member_rooms.is_empty() {
        message = message.line(say!(
            "In {} of {}: {}.",
            outcome.member_rooms.len(),
            total,
            few(outcome.member_rooms.iter().map(|id| room(world, id)))
        ));
    }
    message = message.line(people(world, "Redacting the messages of", &outcome.redacted));
    if let Some(first) = outcome.redacted_lately.first() {
        let who = if outcome.redacted_lately.len() == 1 {
            name(world, first).plain()
        } else {
            "<user>".into()
        };
        let verb = say!("Redacting the last {} of", world.limits.redact_window).plain();
        message = message.line(
            people(world, &verb, &outcome.redacted_lately)
                .then(say!("Older messages stay, and `!svalinn redact {}` takes them too.", who)),
        );
    }
    let named = outcome.named.first.iter().map(|(id, user, cause)| {
        say!(
            "Report only: {} names {} in {}.",
            list(world, &cause.list),
            name(world, user),
            room(world, id)
        )
    });
    message = message.list_of(named, outcome.named.count).then(failures(world, &outcome.failures));
    if outcome.failures.first.iter().any(|failure| matches!(failure.cause, WhyNot::Server(_))) {
        message = message.line(say!("`!svalinn sync` tries again."));
    }
    if outcome.server_rules_changed {
        message = message.list(world.protected.iter().filter_map(|id| left_behind(world, id)));
    }
    if !outcome.planned.rooms.is_empty() {
        message = message
            .line(say!("Dry run, so nothing was written.").strong())
            .then(super::preview(world, &outcome.planned));
    }
    message.lines(
        outcome.unfinished.then(|| say!("Work is still going on, and another report will follow.")),
    )
}

/// Why a room cannot follow a change to server rules, if it cannot.
fn left_behind(world: &World, id: &ruma::RoomId) -> Option<Line> {
    let Some(state) = world.rooms.get(id) else {
        return Some(say!(
            "⚠️ {} was left out: the bot is not in it, or cannot read it.",
            room(world, id)
        ));
    };
    let why = match (state.power.check(&world.me, Ability::Acl), world.ledgers.get(id)) {
        _ if !world.manages_acl(id) => return None,
        (Err(shortfall), _) => problem::promote(world, &[shortfall]),
        (_, Some(ledger)) if ledger.has_given_way() => {
            problem::finding(&Finding::Rival(ledger.rival.clone()?.user))
        }
        _ => problem::finding(&Finding::Broken(crate::plan::Breakage::in_room(world, state)?)),
    };
    Some(say!("⚠️ {} was left out.", room(world, id)).then(why))
}
