//! Acting on members directly, with no rule.

use ruma::OwnedRoomId;

use crate::command::call::{Call, user, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, done, done_if};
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
        "<user|glob> [room] [reason…] [--room <room>] [--exact]",
        "Kicks from one protected room, or from all.",
        kick
    ),
    command!(
        "redact",
        "<user|link> [room] [limit] [--limit <limit>]",
        "Redacts one event, or a user's last 1,000 in each room. Room state is never redacted.",
        super::redact::redact
    ),
    command!(
        "mute",
        "<user> [room]",
        "Lowers a member's power level until they cannot speak.",
        mute
    ),
    command!("unmute", "<user> [room]", "Returns a muted user to the default level.", unmute),
    command!(
        "powerlevel",
        "<user> <level> [room]",
        "Sets a power level in one protected room, or in all but the management room. Asks first if that lowers a moderator, or cannot be taken back.",
        powerlevel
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
    targets: Vec<Target>,
    sanction: Sanction,
    reason: &str,
    is_wide: bool,
) -> Outcome {
    let what = describe(call, sanction, &targets);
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

async fn set_muted(mut call: Call, sanction: Sanction) -> Outcome {
    let (user, rooms) = (user(&call.word())?, call.room_or_all().await?);
    let is_in = |room: &OwnedRoomId| {
        call.bot.world().rooms.get(room).is_some_and(|room| room.members.is_present(&user))
    };
    let targets = rooms
        .iter()
        .filter(|room| sanction == Sanction::Unmute || is_in(room))
        .map(|room| (room.clone(), user.clone()))
        .collect();
    guarded(&call, targets, sanction, "", false).await
}

async fn mute(call: Call) -> Outcome {
    set_muted(call, Sanction::Mute).await
}

async fn unmute(call: Call) -> Outcome {
    set_muted(call, Sanction::Unmute).await
}

async fn powerlevel(mut call: Call) -> Outcome {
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
            _ => bot.act.change_levels(room, decide).await,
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
