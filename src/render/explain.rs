//! Answers to `why` and `history`.

use super::{Line, Message, count, entity, few, guard, list, name, room, rule, say};
use crate::acl::Verdict;
use crate::news::history::{Happening, Record};
use crate::plan::World;
use crate::plan::act::Cause;
use crate::plan::explain::{Explanation, Outcome, Treatment};
use crate::policy::Rule;
use crate::room::{BannedBy, Membership};
use crate::settings::Expiry;

/// Why a rule does not simply apply.
pub fn remark(world: &World, outcome: &Outcome) -> Option<Line> {
    Some(match outcome {
        Outcome::Guarded(standing) if standing.applies() => return None,
        Outcome::Guarded(standing) => guard::standing(standing),
        Outcome::Exempt(by) => say!("overruled by the exemption for {}", entity(world, by)),
        Outcome::ReportOnly => say!("report only"),
        Outcome::OutOfScope => say!("outside the list's scope"),
        Outcome::OverBudget => say!("past the list's budget; see `!svalinn held`"),
        Outcome::OnSight => say!("enforced on sight"),
    })
}

fn until(world: &World, found: &Rule) -> Option<Line> {
    let expiry = world.settings.expiries.get(&Expiry::key(&found.list, &found.entity));
    expiry.map(|expiry| say!("until {}", expiry.at))
}

/// A rule, with a word on its fate if it does not simply apply.
pub fn rule_in_short(world: &World, found: &Rule) -> Line {
    let fate =
        remark(world, &crate::plan::explain::outcome(world, found, found.entity.text(), None));
    rule(world, found)
        .then(until(world, found).unwrap_or_default())
        .then(fate.map_or_else(Line::default, |fate| say!("– {}", fate)))
}

/// A rule with its list, author, time and fate.
pub fn rule_in_full(world: &World, found: &Rule, outcome: &Outcome) -> Line {
    let parts = [
        Some(say!("{} in {}", rule(world, found), list(world, &found.list))),
        found.author.as_ref().map(|author| say!("by {} on {}", author, found.written)),
        until(world, found),
        remark(world, outcome),
    ];
    Line::join(parts.into_iter().flatten(), ", ")
}

fn treatment(world: &World, treatment: &Treatment) -> Line {
    let whose = if treatment.by_bot { "the bot's" } else { "the room's own" };
    let acl = match &treatment.verdict {
        None => say!("Allowed: there is no ACL."),
        Some(Verdict::Allowed(entry)) => say!("Allowed by the ACL entry {}.", Line::code(entry)),
        Some(Verdict::Denied(entry)) => {
            say!("Denied by {} ACL entry {}.", whose, name(world, entry))
        }
        Some(Verdict::IpLiteral) => say!("Denied: the ACL allows no IP addresses."),
        Some(Verdict::NotAllowed) => say!("Denied: it is not on the ACL's allow list."),
    };
    let member = treatment.membership.map(|membership| match membership {
        Membership::Joined => say!("Joined."),
        Membership::Invited => say!("Invited."),
        Membership::Knocking => say!("Knocking."),
        Membership::Banned(BannedBy::Rule) => say!("Banned for a rule."),
        Membership::Banned(BannedBy::Returning) => say!("Banned for coming back."),
        Membership::Banned(BannedBy::Bot) => say!("Banned by the bot, not for a rule."),
        Membership::Banned(BannedBy::Person) => say!("Banned by a person."),
    });
    let pending = treatment.pending.then(|| {
        say!("A rule bans it all the same; `!svalinn acl <room>` shows why the ACL lacks it.")
    });
    Line::join([member, Some(acl), pending].into_iter().flatten(), " ")
}

pub fn why(world: &World, explanation: &Explanation) -> Message {
    let rules =
        explanation.rules.iter().map(|(found, outcome)| rule_in_full(world, found, outcome));
    let rooms = explanation.rooms.iter().map(|(how, ids)| {
        say!("{}: {}", few(ids.iter().map(|id| room(world, id))), treatment(world, how))
    });
    Message::default()
        .lines(explanation.rules.is_empty().then(|| say!("No rule matches.")))
        .section(say!("Rules").strong(), rules)
        .section(say!("Rooms").strong(), rooms)
}

pub fn cause(world: &World, cause: &Cause) -> Line {
    match cause {
        Cause::Rule { list: id, entity: Some(named) } => {
            say!("for the rule {} in {}", entity(world, named), list(world, id))
        }
        Cause::Rule { list: id, entity: None } => say!("for a takedown in {}", list(world, id)),
        Cause::Acl => say!("as the room's ACL denies their server"),
        Cause::Protection(protection) => say!("by the `{}` protection", protection),
        Cause::Gate => say!("by the room's gate"),
        Cause::Order(by) => say!("on the order of {}", by),
        Cause::Ban(by) => say!("for the reason of a ban by {}", by),
        Cause::Config => say!("as the config names them as manager"),
        Cause::Reset => say!("as the room had lost the ban"),
        Cause::Ended => say!("as its cause had ended"),
        Cause::Unrecorded => say!("for a ban from before an upgrade"),
    }
}

pub fn record(world: &World, record: &Record) -> Line {
    let what = match &record.what {
        Happening::Listed(id) => say!("listed in {}", list(world, id)),
        Happening::Unlisted(id) => say!("unlisted from {}", list(world, id)),
        Happening::Acl { blocked, unblocked } => {
            say!("ACL changed ({} blocked, {} unblocked)", count(*blocked, "server"), unblocked)
        }
        Happening::Kicked => say!("kicked"),
        Happening::Banned => say!("banned"),
        Happening::Unbanned => say!("unbanned"),
        Happening::Level(Some(to)) => say!("given level {}", super::level(*to)),
        Happening::Level(None) => say!("returned to the default level"),
        Happening::Muted { reason, until } => say!("muted")
            .then(until.map_or_else(Line::default, |until| say!("until {}", until)))
            .then(if reason.is_empty() { Line::default() } else { say!("({})", reason) }),
        Happening::Redacted => say!("redacted"),
        Happening::Approved => say!("approved"),
        Happening::Rejected => say!("rejected"),
        Happening::Exempted => say!("exempted"),
        Happening::Unexempted => say!("no longer exempt"),
        Happening::LockedDown => say!("locked down"),
        Happening::Unlocked => say!("unlocked"),
        Happening::Refused(times) => say!("refused {}", count(*times, "time")),
        Happening::Admin(outcome) => Line::text(outcome),
    };
    let parts = [
        Some(say!("{}:", record.at)),
        Some(few(record.names.iter().map(|text| name(world, text)))),
        Some(what),
        record.room.as_ref().map(|id| say!("in {}", room(world, id))),
        record.by.as_ref().map(|by| say!("by {}", name(world, by))),
        record.cause.as_ref().map(|why| cause(world, why)),
    ];
    Line::join(parts.into_iter().flatten(), " ")
}
