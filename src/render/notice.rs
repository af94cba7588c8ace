//! What the bot tells moderators unasked, apart from outcomes and problems.

use std::path::Path;

use ruma::{EventId, OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::{Line, Message, count, event, few, name, problem, room, rule, say, status};
use crate::news::outcome::Reset;
use crate::news::problem::missing_powers;
use crate::plan::World;
use crate::plan::act::Cause;
use crate::policy::ListId;
use crate::values::time::Timestamp;

pub fn started(
    world: &World,
    dry_run: bool,
    ignored: &[String],
    set_aside: Option<&Path>,
) -> Message {
    let ignored = (!ignored.is_empty()).then(|| {
        say!(
            "These settings mean nothing to Svalinn: {}.",
            Line::join(ignored.iter().map(Line::code), ", ")
        )
    });
    let damaged = set_aside.map(|path| {
        say!(
            "⚠️ The database was damaged, and is now at `{}`. History is lost; no setting is.",
            path.display().to_string()
        )
    });
    Message::from(
        say!(
            "Svalinn {} started{}.",
            env!("CARGO_PKG_VERSION"),
            if dry_run { " as a dry run" } else { "" }
        )
        .then(status::coverage(world)),
    )
    .lines(status::first_steps(world))
    .lines(ignored)
    .lines(damaged)
}

/// Goes under a command's answer, which would otherwise pass for the whole truth.
pub fn unread(world: &World, rooms: &[OwnedRoomId]) -> Line {
    say!(
        "⚠️ This leaves out what the bot could not read yet: {}. It keeps trying.",
        few(rooms.iter().map(|id| room(world, id)))
    )
}

pub fn manager_invited(
    manager: &UserId,
    others: &std::collections::BTreeSet<OwnedUserId>,
    is_admin: bool,
) -> Line {
    let others = (!others.is_empty()).then(|| {
        say!(
            "Also in this room: {}. Remove whoever should no longer command the bot.",
            few(others.iter().map(Line::code))
        )
    });
    say!("Invited {}, whom the config names as `manager`.", manager)
        .then(if is_admin { Line::default() } else { say!("They could not be made its admin.") })
        .then(others.unwrap_or_default())
}

pub fn messages_missed() -> Line {
    say!(
        "⚠️ The bot could not fetch some of the latest messages here. If a command gets no answer, send it again."
    )
}

pub fn was_restricted(how: &str, since: Timestamp) -> Line {
    say!(
        "⚠️ The bot's account was {} from {} until now, and could protect nothing. It is catching up.",
        how,
        since
    )
}

pub fn strays_dropped(world: &World, id: &RoomId) -> Line {
    say!(
        "The homeserver refused the ACL of {}, which has values of the wrong type. They have no effect, so the bot is leaving them out.",
        room(world, id)
    )
}

pub fn promoted(world: &World, id: &RoomId) -> Line {
    say!("The bot now has the power that it needs in {}.", room(world, id))
}

pub fn protecting(world: &World, id: &RoomId) -> Line {
    match world.rooms.get(id).map(|state| missing_powers(world, state)) {
        None => {
            say!("Added {}, but it could not be read yet. The bot keeps trying.", room(world, id))
        }
        Some(missing) if missing.is_empty() => say!("Now protecting {}.", room(world, id)),
        Some(missing) => say!("Added {}, but it is not fully protected yet.", room(world, id))
            .then(problem::promote(world, &missing)),
    }
}

pub fn management_moved(
    world: &World,
    new: &RoomId,
    uninvited: &[OwnedUserId],
    had_settings: bool,
) -> Message {
    let uninvited = (!uninvited.is_empty()).then(|| {
        say!(
            "⚠️ The bot could not invite {}. Invite them yourself.",
            few(uninvited.iter().map(Line::code))
        )
    });
    let settings = had_settings.then(|| say!("⚠️ Another bot's protection settings stay behind in the old room. Check them with `!svalinn protections show`."));
    Message::from(say!(
        "The management room was upgraded, and the bot now takes commands in {}.",
        room(world, new)
    ))
    .lines(uninvited)
    .lines(settings)
}

pub fn unbanned_in_one_room(
    world: &World,
    id: &RoomId,
    by: &UserId,
    user: &UserId,
    others: &[OwnedRoomId],
) -> Line {
    say!(
        "{} unbanned {} in {}. They are still banned in {}. Unban them there too?",
        by,
        name(world, user),
        room(world, id),
        few(others.iter().map(|id| room(world, id)))
    )
}

pub fn listing_hand_ban(world: &World, id: &RoomId, by: &UserId, user: &UserId) -> Line {
    say!(
        "{} banned {} in {}, so that goes to the list (`!svalinn hand-bans`).",
        by,
        name(world, user),
        room(world, id)
    )
}

/// Goes under an explanation, which would otherwise read as true of every room.
pub fn lost(world: &World, rooms: &[OwnedRoomId]) -> Line {
    say!(
        "⚠️ The bot is not in {}, so this may not hold there. `!svalinn status` has the fix.",
        few(rooms.iter().map(|id| room(world, id)))
    )
}

pub fn invitation(world: &World, id: &RoomId, from: &UserId, skipped: usize) -> Line {
    let line = say!(
        "{} invited the bot to `{}`, and is no moderator. To accept: `!svalinn rooms add {}`",
        name(world, from),
        id.as_str(),
        id.as_str()
    );
    if skipped == 0 {
        line
    } else {
        line.then(say!("({} before this went unreported.)", count(skipped, "invitation")))
    }
}

pub fn not_joined(world: &World, id: &RoomId, cause: &str) -> Line {
    say!("⚠️ Did not take up the invitation to {}: {}.", room(world, id), cause)
}

pub fn by_hand(world: &World, id: &RoomId, by: &UserId, user: &UserId, banned: bool) -> Line {
    match banned {
        true => say!(
            "{} banned {} in {}. Put that in a list, for every room?",
            by,
            name(world, user),
            room(world, id)
        ),
        false => say!(
            "{} unbanned {} in {}, but a rule still bans them. Remove the rule too?",
            by,
            name(world, user),
            room(world, id)
        ),
    }
}

pub fn banned_again(world: &World, id: &RoomId, user: &UserId, cause: &Cause) -> Line {
    say!(
        "🛡️ {} was banned again in {} after an unban, {}. `!svalinn exempt` keeps the protections off them.",
        name(world, user),
        room(world, id),
        super::explain::cause(world, cause)
    )
}

pub fn restoring_acl(world: &World, id: &RoomId) -> Line {
    say!(
        "⚠️ The ACL of {} was redacted, which shuts out every server. The bot is restoring the last good one. Other servers may refuse the repair; if they do, upgrade the room.",
        room(world, id)
    )
}

pub fn reset(world: &World, id: &RoomId, reset: &Reset, can_rewrite: bool) -> Message {
    let rules = few(reset.rules.values().map(|lost| rule(world, lost)));
    let items = [
        reset.acl.then(|| say!("its ACL, which the bot is putting back")),
        (!reset.bans.is_empty()).then(|| {
            say!(
                "the bans on {}, which the bot is placing again",
                few(reset.bans.iter().map(|user| name(world, user)))
            )
        }),
        (!reset.rules.is_empty()).then(|| match can_rewrite {
            true => say!("the rules for {}, which the bot is writing again", rules),
            false => say!("the rules for {}; only the list's authors can write them again", rules),
        }),
    ];
    Message::default().section(
        say!(
            "⚠️ {} lost state with no event to say so, as happens in a state reset:",
            room(world, id)
        ),
        items.into_iter().flatten(),
    )
}

pub fn outsiders(world: &World, id: &RoomId, users: &[OwnedUserId]) -> Line {
    say!(
        "In {}, but in none of its allowed rooms: {}.",
        room(world, id),
        few(users.iter().map(|user| name(world, user)))
    )
}

pub fn unlocked(world: &World, id: &RoomId, restored: bool) -> Line {
    match restored {
        true => {
            say!("The lockdown of {} is over, and its join rule is as it was.", room(world, id))
        }
        false => say!(
            "The lockdown of {} is over. Someone has changed its join rule since, so that stays.",
            room(world, id)
        ),
    }
}

pub fn still_locked(world: &World, id: &RoomId, cause: &str) -> Line {
    say!(
        "⚠️ The lockdown of {} should be over, but {}. The bot keeps trying.",
        room(world, id),
        cause
    )
}

pub fn imported(rooms: usize, lists: usize) -> Line {
    say!(
        "Took over {} and {} from Meowlnir's settings.",
        count(rooms, "room"),
        count(lists, "list")
    )
}

pub fn redactions_failed(world: &World, id: &RoomId, cause: Line) -> Line {
    say!("⚠️ Could not redact in {}.", room(world, id)).then(cause)
}

pub fn rewrite_failed(world: &World, id: &ListId, cause: &str) -> Line {
    say!("⚠️ Could not write to {}: {}.", super::list(world, id), cause)
}

pub fn more_held(number: usize) -> Line {
    say!("⏸️ The guards stopped {} more. `!svalinn held` lists them.", number)
}

/// An abuse report. What was reported stays hidden until it is clicked.
fn reasons(reports: &[(OwnedUserId, String)]) -> impl Iterator<Item = Line> {
    reports.iter().map(|(by, reason)| {
        say!("{}: {}", by, if reason.is_empty() { "no reason given" } else { reason })
    })
}

pub fn user_report_card(
    world: &World,
    user: &UserId,
    reports: &[(OwnedUserId, String)],
    total: usize,
) -> Message {
    Message::from(say!("🚩 {} of the user {}:", count(total, "report"), name(world, user)))
        .list_of(reasons(reports), total)
}

pub fn report_card(
    world: &World,
    (id, reported): (&RoomId, &EventId),
    author: &UserId,
    text: &str,
    reports: &[(OwnedUserId, String)],
    total: usize,
) -> Message {
    Message::from(say!(
        "🚩 {} of {} by {} in {}:",
        count(total, "report"),
        event(world, id, reported, "an event"),
        name(world, author),
        room(world, id)
    ))
    .list_of(reasons(reports), total)
    .details(say!("What was reported"), [Line::spoiler(text)], 1)
}
