//! Acting on members directly, with no rule.

use ruma::OwnedRoomId;

use crate::command::call::{Call, user, wrong};
use crate::command::declare::{Command, command};
use crate::command::parse::words::span_among;
use crate::command::reply::{Outcome, done, done_if};
use crate::news::history::Happening;
use crate::news::outcome::{Tally, WhyNot};
use crate::plan::sanction::{LevelRisk, Promotion, Sanction, Target, concern};
use crate::plan::{Concern, matching};
use crate::policy::Kind;
use crate::render::{self, Line, Message, count, few, guard, outcome, say};
use crate::values::host::Host;
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "kick",
        "<user|glob> [room] [reason…] [--room <room>] [--exact] [--dry-run]",
        "Kicks from one protected room, or from all. `--dry-run` only says whom.",
        kick
    ),
    command!(
        "redact",
        "<user|glob|link|room> [room] [limit|time…] [--limit <limit>] [--exact] [--up-to <event>]",
        "Redacts one message and its edits, or a user's last 1,000 events in each room, or those of the last `10m`, say. A glob of users, or a room and a time, gets a count and a question first, and spares moderators. Room state is never redacted.",
        super::redact::redact,
        "redact-recent"
    ),
    command!(
        "mute",
        "<user> [room] [reason…] [--for <time>]",
        "Lowers a member's power level until they cannot speak. After `--for 1h`, they return to the default level.",
        mute
    ),
    command!("unmute", "<user> [room]", "Returns a muted user to the default level.", unmute),
    command!(
        "powerlevel",
        "<user> <level> [room]",
        "Sets a power level in one protected room, or in all but the management room. Asks first if that lowers a moderator, or cannot be taken back.",
        powerlevel,
        "pl"
    ),
    command!(
        "whois",
        "<user>",
        "Shows where a user is, since when, which rules match, and what was done to them and why.",
        whois
    ),
];

pub fn report(call: &Call, sanction: Sanction, tally: &Tally) -> Outcome {
    done_if(
        tally.failures.count == 0 && !tally.done.is_empty(),
        outcome::tally(&call.bot.world(), sanction, tally),
    )
}

/// "kick 3 members in 2 rooms: …"
pub fn describe(call: &Call, sanction: Sanction, targets: &[Target]) -> Line {
    let users: std::collections::BTreeSet<_> = targets.iter().map(|(_, user)| user).collect();
    let rooms: std::collections::BTreeSet<_> = targets.iter().map(|(room, _)| room).collect();
    let names = few(users.iter().map(|user| render::name(&call.bot.world(), user)));
    say!(
        "This would {} {} in {}: {}.",
        outcome::verbs(sanction).0,
        count(users.len(), "member"),
        count(rooms.len(), "room"),
        names
    )
}

async fn guarded(
    call: &Call,
    mut targets: Vec<Target>,
    sanction: Sanction,
    reason: &str,
    is_wide: bool,
) -> Outcome {
    call.bot.act.sort_by_heat(&mut targets);
    let what = describe(call, sanction, &targets);
    if call.flag("dry-run").is_some() {
        return done(say!("Nothing was done.").then(what));
    }
    call.for_real(what.clone())?;
    let worry =
        concern(&call.bot.world(), &targets, Timestamp::now()).or(is_wide.then_some(Concern::Wide));
    if let Some(worry) = worry.filter(|_| {
        !call.arguments.confirmed && sanction != Sanction::Unmute && !targets.is_empty()
    }) {
        return call.confirm(
            say!("⚠️ This needs a second look, as {}.", guard::concern(&worry)).then(what),
        );
    }
    if matches!(sanction, Sanction::Mute | Sanction::Unmute) {
        return set_mutes(call, targets, sanction, reason).await;
    }
    let progress = call.counting(targets.len());
    report(
        call,
        sanction,
        &call.bot.act.sanction_all(targets, &call.request(sanction, reason), progress).await,
    )
}

async fn kick(mut call: Call) -> Outcome {
    let word = call.word();
    let entity = call.entity(&word, Some(Kind::User)).await?;
    let only = match call.flag("room") {
        Some(room) => Some(call.protected(room).await?),
        None => call.optional_room().await?,
    };
    if let Some(other) = call.arguments.words.front().filter(|word| user(word).is_ok()) {
        return Err(wrong(say!(
            "`kick` takes one user or glob. Put a `!svalinn kick {}` on a line of its own.",
            other
        )));
    }
    let (rooms, reason) =
        (only.map_or_else(|| call.all_rooms(), |room| vec![room]), call.rest().join(" "));
    let targets = {
        let world = call.bot.world();
        let in_room = |room: &crate::room::Room| {
            let users = matching(room, std::slice::from_ref(&entity))
                .into_iter()
                .filter(|user| room.members.is_present(user) && **user != world.me);
            users.map(|user| (room.id.clone(), user.clone())).collect::<Vec<_>>()
        };
        rooms.iter().filter_map(|id| world.rooms.get(id)).flat_map(in_room).collect()
    };
    guarded(&call, targets, Sanction::Kick, &reason, entity.is_wide()).await
}

/// The end is saved first, so that a crash cannot make a temporary mute permanent.
async fn set_mutes(call: &Call, targets: Vec<Target>, sanction: Sanction, reason: &str) -> Outcome {
    let (bot, until) = (&call.bot, call.duration_flag()?.map(|span| Timestamp::now() + span));
    let is_timed = |(room, user): &Target| {
        bot.world().settings.mutes.get(user).is_some_and(|it| it.contains_key(room))
    };
    let is_muted = |target: &Target| {
        call.request(Sanction::Unmute, "").is_due(&bot.world(), target) != Ok(false)
    };
    let moved = targets.iter().any(|it| is_muted(it) && (until.is_some() || is_timed(it)))
        && sanction == Sanction::Mute;
    if until.is_some() || targets.iter().any(is_timed) {
        bot.settings
            .change(|settings| {
                for (room, user) in &targets {
                    let rooms = settings.mutes.entry(user.clone()).or_default();
                    rooms.remove(room);
                    rooms.extend(until.map(|until| (room.clone(), until)));
                }
                settings.mutes.retain(|_, rooms| !rooms.is_empty());
            })
            .await?;
    }
    let progress = call.counting(targets.len());
    let tally = bot.act.sanction_all(targets, &call.request(sanction, reason), progress).await;
    if let Some((_, user)) = tally.done.first().filter(|_| sanction == Sanction::Mute) {
        let what = Happening::Muted { reason: reason.chars().take(200).collect(), until };
        bot.record(what, None, [user], Some(&call.sender));
    }
    let end = until.map(|until| say!("The mute ends at {}.", until));
    match moved && tally.done.len() + tally.failures.count == 0 {
        true => done(
            say!("They are muted already.")
                .then(end.unwrap_or_else(|| say!("The mute now has no end."))),
        ),
        false => report(call, sanction, &tally).map(|reply| reply.and(end.unwrap_or_default())),
    }
}

async fn set_muted(mut call: Call, sanction: Sanction) -> Outcome {
    let user = user(&call.word())?;
    call.arguments.words.pop_front_if(|word| word.eq_ignore_ascii_case("all"));
    let rooms = call.optional_room().await?.map_or_else(|| call.all_rooms(), |room| vec![room]);
    // A time where the reason starts is how long, and no reason.
    let words: Vec<String> = call.rest();
    let mut words: Vec<&str> = words.iter().map(String::as_str).collect();
    if let Some((time, place)) = span_among(&words).filter(|_| call.flag("for").is_none()) {
        if place.start > 0 || sanction == Sanction::Unmute {
            return Err(wrong(say!("For a mute that ends, write `--for {}`.", time)));
        }
        call.arguments.flags.insert("for", time);
        words.drain(place);
    }
    if let Some(other) = words.first().filter(|word| crate::command::call::user(word).is_ok()) {
        return Err(wrong(say!(
            "That takes one user. Put the command for `{}` on a line of its own.",
            other
        )));
    }
    let reason = words.join(" ");
    if sanction == Sanction::Unmute && !reason.is_empty() {
        call.protected(&reason).await?;
    }
    let is_in = |room: &OwnedRoomId| {
        call.bot.world().rooms.get(room).is_some_and(|room| room.members.is_present(&user))
    };
    let targets = rooms
        .iter()
        .filter(|room| sanction == Sanction::Unmute || is_in(room))
        .map(|room| (room.clone(), user.clone()))
        .collect();
    guarded(&call, targets, sanction, &reason, false).await
}

async fn mute(call: Call) -> Outcome {
    set_muted(call, Sanction::Mute).await
}

async fn unmute(call: Call) -> Outcome {
    set_muted(call, Sanction::Unmute).await
}

async fn powerlevel(mut call: Call) -> Outcome {
    // Meowlnir puts the room first.
    if call.arguments.words.len() == 3 && user(&call.arguments.words[0]).is_err() {
        call.arguments.words.rotate_left(1);
    }
    let (user, level) = (user(&call.word())?, call.word());
    let level: i64 = level
        .replace(['–', '−'], "-")
        .parse::<i32>()
        .map_err(|_| wrong(say!("`{}` is not a whole number.", level)))?
        .into();
    let ((rooms, spared), bot) = (call.rooms_but_management().await?, &call.bot);
    let what = say!(
        "This would give {} level {} in {}.",
        user,
        render::level(level),
        count(rooms.len(), "room")
    );
    call.for_real(what.clone())?;
    let promotion = Promotion { user: &user, level, by: &call.sender };
    let risk = |room| bot.world().rooms.get(room).and_then(|it| promotion.risk(&bot.world(), it));
    if let Some(risk) = rooms.iter().filter_map(risk).min().filter(|_| !call.arguments.confirmed) {
        let warning = match risk {
            LevelRisk::Irreversible => say!("⚠️ The bot could not take that back."),
            LevelRisk::LowersModerator => say!("⚠️ That lowers a moderator."),
            LevelRisk::InManagement => say!("⚠️ That can change who commands the bot."),
        };
        return call.confirm(warning.then(what));
    }
    let (mut changed, mut failures) = (0, Vec::new());
    for room in &rooms {
        let check = bot.world().rooms.get(room).map(|state| promotion.check(&bot.world(), state));
        let decide = |levels| promotion.act(&bot.world(), room, levels);
        let result = match check {
            Some(Err(obstacle)) => Err(WhyNot::Power(obstacle)),
            _ => bot.act.change_levels(room, None, decide).await,
        };
        match result {
            Ok(is_done) => changed += usize::from(is_done),
            Err(cause) => failures.push(say!(
                "⚠️ {}: {}",
                call.show_room(room),
                outcome::why_not(&bot.world(), &cause)
            )),
        }
        call.working(say!("Set it in {} of {}.", changed, count(rooms.len(), "room")));
    }
    let headline = say!(
        "{} has level {} in {} of {}.",
        user,
        render::level(level),
        changed,
        count(rooms.len(), "room")
    );
    done_if(
        failures.is_empty() && changed > 0,
        Message::from(headline).lines(spared).list(failures),
    )
}

async fn whois(mut call: Call) -> Outcome {
    let user = user(&call.word())?;
    let world = call.bot.world();
    let joined = world.protected_rooms().filter_map(|room| {
        let member = room.members.get(&user).filter(|member| member.is_joined())?;
        let since = if member.since == Timestamp(0) {
            say!("since before their last profile change")
        } else {
            say!("since {}", member.since)
        };
        let level =
            Some(room.power.level(&user)).filter(|level| *level != room.power.default_level());
        Some(Line::join(
            [say!("{}: {}", call.show_room(&room.id), since)]
                .into_iter()
                .chain(level.map(|level| say!("level {}", render::level(level)))),
            ", ",
        ))
    });
    let roles = [
        world.is_moderator(&user).then(|| say!("A moderator.")),
        world.is_regular(&user).then(|| say!("Established.")),
        world.exemption(Kind::User, user.as_str()).map(|_| say!("Exempt.")),
    ];
    done(
        Message::from(
            render::name(&world, &user).then(Line::join(roles.into_iter().flatten(), " ")),
        )
        .section(say!("Joined").strong(), joined)
        .then(super::explain::explanation(&call, &Host::of(&user), Some(&user), None)),
    )
}
