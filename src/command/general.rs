//! Help, and how the bot is doing.

use super::call::Call;
use super::{Command, Outcome, TOPICS, all, command, done, done_if, failed, parse};
use crate::engine::{attention, load, until};
use crate::render::{self, Line, Message, count, say};
use crate::time::MINUTE;

pub const COMMANDS: &[Command] = &[
    command!("help", "[command…]", "Lists the commands, or explains one.", help),
    command!("status", "", "Shows what needs attention, and what is protected.", status),
    command!(
        "doctor",
        "",
        "Checks every room and list, and gives the fix for each problem.",
        doctor,
        "verify"
    ),
    command!(
        "sync",
        "",
        "Reads every list and room afresh, and tries again whatever failed.",
        sync
    ),
];

async fn help(mut call: Call) -> Outcome {
    let words = call.rest();
    let entry = |command: &Command| {
        say!("`{}`: {}", command.synopsis(), Line::fill(command.about, Vec::new()))
    };
    if words.is_empty() {
        let topic = |(topic, commands): (&str, &[Command])| {
            say!(
                "{} {}",
                say!("{}:", topic).strong(),
                Line::join(commands.iter().map(|command| Line::code(command.name)), ", ")
            )
        };
        let intro =
            say!("Start each command with `!svalinn`. `!svalinn help <command>` explains one.");
        return done(Message::from(intro).list(TOPICS.map(topic)));
    }
    let name = parse::find(&words).map(|(command, _)| command.name);
    let start = name.clone().map_or_else(|_| words.join(" ").to_lowercase(), str::to_owned);
    let family: Vec<Line> = all()
        .filter(|command| command.name == start || command.name.starts_with(&format!("{start} ")))
        .map(entry)
        .collect();
    match name {
        Err(unknown) if family.is_empty() => Err(failed(unknown)),
        _ => done(Message::default().lines(family)),
    }
}

async fn status(call: Call) -> Outcome {
    let status = attention::status(&call.bot);
    done(render::status::status(&call.bot.world(), &status))
}

async fn doctor(call: Call) -> Outcome {
    let (problems, advice) = (attention::problems(&call.bot), attention::advice(&call.bot));
    done(render::status::doctor(&call.bot.world(), &problems, &advice))
}

async fn sync(call: Call) -> Outcome {
    let bot = &call.bot;
    let rooms = load::start_afresh(bot);
    call.working(say!("Reading {}.", count(rooms.len(), "room")));
    let finished = load::read_now(bot, &rooms, 30 * MINUTE).await
        && until(30 * MINUTE, || bot.is_idle()).await;
    let (problems, behind) = (attention::problems(bot), attention::out_of_line(bot));
    let world = bot.world();
    let headline = match (finished, behind) {
        (true, 0) => say!("Everything was read afresh, and every protected room is in line."),
        (true, _) => say!(
            "Read all that could be read. {} of {} not in line.",
            behind,
            count(world.protected.len(), "room")
        ),
        (false, _) => say!("Still working, with {} waiting.", count(bot.backlog(), "write")),
    };
    let problems: Vec<Line> =
        problems.iter().map(|problem| render::problem::problem(&world, problem)).collect();
    done_if(finished && behind == 0, Message::from(headline).list(problems))
}
