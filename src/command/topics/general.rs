//! Help, and how the bot is doing.

use super::{TOPICS, all};
use crate::command::call::Call;
use crate::command::declare::{Command, command};
use crate::command::find;
use crate::command::reply::{Outcome, done, done_if, failed};
use crate::engine::defend::screening;
use crate::engine::intake::load;
use crate::engine::view::Change;
use crate::render::{self, Line, Message, count, say};
use crate::values::time::MINUTE;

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
    let name = find::find(&words).map(|(command, _)| command.name);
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
    let status = call.bot.desk.status(screening::active(&call.bot.defend.screening));
    done(render::status::status(&call.bot.world(), &status))
}

async fn doctor(call: Call) -> Outcome {
    let (problems, advice) = (call.bot.desk.problems(), call.bot.desk.advice());
    done(render::status::doctor(&call.bot.world(), &problems, &advice))
}

async fn sync(call: Call) -> Outcome {
    let bot = &call.bot;
    bot.announce(Change::Afresh);
    let rooms = Vec::from_iter(load::wanted(&bot.intake));
    call.working(say!("Reading {}.", count(rooms.len(), "room")));
    let finished = bot.act.read_now(&rooms, 30 * MINUTE).await
        && bot.wait_for(30 * MINUTE, || bot.desk.is_idle()).await;
    let (problems, behind) = (bot.desk.problems(), bot.desk.out_of_line());
    let world = bot.world();
    let headline = match (finished, behind) {
        (true, 0) => say!("Everything was read afresh, and every protected room is in line."),
        (true, _) => say!(
            "Read all that could be read. {} of {} not in line.",
            behind,
            count(world.protected.len(), "room")
        ),
        (false, _) => say!("Still working, with {} waiting.", count(bot.desk.backlog(), "write")),
    };
    let problems: Vec<Line> =
        problems.iter().map(|problem| render::problem::problem(&world, problem)).collect();
    done_if(finished && behind == 0, Message::from(headline).list(problems))
}
