//! Help, and how the bot is doing.

use super::{TOPICS, all};
use crate::command::call::Call;
use crate::command::declare::{Command, command};
use crate::command::find;
use crate::command::parse::usage::bare;
use crate::command::reply::{Outcome, done, done_if, failed};
use crate::engine::defend::{prevent, screening};
use crate::engine::intake::load;
use crate::engine::view::Change;
use crate::render::{self, Line, Message, count, say};
use crate::values::time::MINUTE;

pub const COMMANDS: &[Command] = &[
    command!(
        "help",
        "[topic|command…]",
        "Gives examples, lists a topic's commands, or explains one.",
        help
    ),
    command!("version", "", "Says which release this is.", version),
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

const EXAMPLES: [(&str, &str); 5] = [
    ("status", "what needs attention"),
    ("ban @troll:example.org rude", "bans them in every room"),
    ("ban spam.example spam", "shuts out a server"),
    ("since 10m ban", "ends a raid"),
    ("why @name:example.org", "says what blocks them"),
];

async fn version(_: Call) -> Outcome {
    done(say!("Svalinn {}", env!("CARGO_PKG_VERSION")))
}

async fn help(mut call: Call) -> Outcome {
    let words = call.rest();
    let entry = |command: &Command| {
        say!("`{}`: {}", command.synopsis(), Line::fill(command.about, Vec::new()))
    };
    if words.is_empty() {
        let examples = EXAMPLES.map(|(command, what)| say!("`!svalinn {}`: {}", command, what));
        let topics = Line::join(TOPICS.map(|(topic, _)| Line::code(topic.to_lowercase())), ", ");
        return done(Message::default().section(say!("To start with:"), examples).line(say!(
            "For more, `!svalinn help <topic>` or `!svalinn help <command>`. The topics: {}.",
            topics
        )));
    }
    if let Some((topic, commands)) =
        TOPICS.iter().find(|(topic, _)| topic.eq_ignore_ascii_case(bare(&words.join(" "))))
    {
        // The flags and the rest of each text wait for `help <command>`.
        let short = |command: &Command| {
            let (synopsis, about) =
                (command.synopsis(), command.about.split_inclusive(". ").next());
            say!(
                "`{}`: {}",
                synopsis.split(" [--").next().unwrap_or_default(),
                Line::fill(about.unwrap_or_default().trim(), Vec::new())
            )
        };
        return done(
            Message::default().section(say!("{}", topic).strong(), commands.iter().map(short)),
        );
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
    let protections = screening::active(&call.bot.defend.screening);
    let status = call.bot.desk.status(protections, prevent::overview(&call.bot));
    done(render::status::status(&call.bot.world(), &status))
}

async fn doctor(call: Call) -> Outcome {
    let (problems, advice) =
        (call.bot.desk.problems(), [prevent::advice(&call.bot), call.bot.desk.advice()].concat());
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
