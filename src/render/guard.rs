//! What the guards stopped, and why.

use super::{Line, count, few, list, name, room, say};
use crate::plan::budget::Wishes;
use crate::plan::preview::Stopped;
use crate::plan::{Concern, Force, Standing, World};
use crate::policy::ListId;
use crate::settings::Subject;
use crate::values::time::Timestamp;

pub fn concern(concern: &Concern) -> Line {
    match concern {
        Concern::Moderator(user) => say!("it matches the moderator {}", user),
        Concern::Wide => say!("it matches a whole top-level domain, or many ordinary names"),
        Concern::Crowd => say!("it would remove many established members"),
    }
}

pub fn standing(standing: &Standing) -> Line {
    match standing {
        Standing::Applies => say!("in force"),
        Standing::Refused => say!("refused, as it matches the bot or its server"),
        Standing::Held(why) => say!("held, as {}", concern(why)),
        Standing::Rejected => say!("rejected by a moderator"),
    }
}

pub fn stopped(stopped: &Stopped) -> Line {
    let entity = if stopped.secret { super::hidden() } else { say!("{}", stopped.entity) };
    say!("The rule for {} is {}.", entity, standing(&stopped.standing)).then(heads(stopped))
}

/// The same for a rule that is not written yet.
pub fn warning(stopped: &Stopped) -> Line {
    let why = match &stopped.standing {
        Standing::Held(why) => concern(why),
        other => say!("it was {}", standing(other)),
    };
    say!("This needs a second look, as {}.", why).then(heads(stopped))
}

fn heads(stopped: &Stopped) -> Line {
    say!(
        "It matches {}, {} of them established.",
        count(stopped.members, "member"),
        stopped.established
    )
    .then(if stopped.redacts && stopped.members > 0 {
        say!("Their messages would be redacted too.")
    } else {
        Line::default()
    })
}

/// "remove 3 established members, and redact the last 24h of 2"
pub fn wishes(world: &World, wishes: &Wishes) -> Line {
    let with = |force: Force| wishes.values().filter(|wish| wish.force == force).count();
    let part = |verb: Line, number: usize| {
        (number > 0).then(|| say!("{} {}", verb, count(number, "established member")))
    };
    let parts = [
        part(say!("remove"), wishes.values().filter(|wish| wish.removes).count()),
        part(say!("redact the last {} of", world.limits.redact_window), with(Force::RedactRecent)),
        part(say!("redact all messages of"), with(Force::RedactAll)),
    ];
    Line::join(parts.into_iter().flatten(), ", and ")
}

pub fn over_budget(world: &World, id: &ListId, waiting: &Wishes) -> Line {
    say!(
        "{} may act on {} a day unasked, and is past that. It would {}: {}. Approve to go ahead, or reject to spare them.",
        list(world, id),
        count(world.limits.max_removals, "established member"),
        wishes(world, waiting),
        few(waiting.keys().map(|user| name(world, user)))
    )
}

/// What waits for a decision. `number` is its head count, or how many rules were lost.
pub fn subject(world: &World, subject: &Subject, number: usize, now: Timestamp) -> Line {
    let members = count(number, "member");
    match subject {
        Subject::Rule(entity) => {
            let lists: std::collections::BTreeSet<_> =
                world.policy.naming(entity).iter().map(|rule| &rule.list).collect();
            stopped(&Stopped::of(world, entity, now))
                .then(say!("From {}.", few(lists.into_iter().map(|id| list(world, id)))))
        }
        Subject::Budget(id) => {
            world.budgets.waiting_for(id).map(|who| over_budget(world, id, who)).unwrap_or_default()
        }
        Subject::Stranded(id) => {
            say!(
                "{} has {} from servers that its ACL already denies. They still receive its messages. Approve to kick them.",
                room(world, id),
                members
            )
        }
        Subject::Loss(id) => {
            say!(
                "{} lost most of its rules at once. Those {} stay in force for now. Approve to lift them, or reject to keep them.",
                list(world, id),
                count(number, "rule")
            )
        }
        Subject::Successor(id) => {
            let old = world
                .rooms
                .values()
                .find(|old| old.successor.as_ref().is_some_and(|(new, _)| new == id));
            let old = old.map_or_else(|| say!("A list"), |old| list(world, &(&old.id).into()));
            say!(
                "{} was replaced by {}. Its old rules stay in force. Approve to watch the new room too.",
                old,
                room(world, id)
            )
        }
        Subject::Gate(id) => {
            say!(
                "A change to the rooms that {} admits would have its gate remove {}. Approve to remove them, or reject to let them stay.",
                room(world, id),
                members
            )
        }
    }
}

pub fn how_to_decide(subject: &Subject) -> Line {
    say!("`!svalinn approve {}` or `!svalinn reject {}`", subject.code(), subject.code())
}
