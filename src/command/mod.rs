//! Commands. One declaration gives a command's parsing, its help and its reference entry.
//!
//! To add one, declare it in the `COMMANDS` of the file for its topic.

mod acl;
mod ban;
mod ban_order;
mod call;
mod decisions;
mod doors;
mod exemptions;
mod explain;
mod general;
mod lists;
mod members;
pub mod parse;
mod protections;
mod raids;
mod redact;
mod rooms;
mod serve;
mod settings;
mod transfer;
mod unban;
pub mod words;

use futures_util::future::LocalBoxFuture;
pub use serve::serve;

use self::call::Call;
use crate::engine::account::SaveError;
use crate::engine::coverage::CoverError;
use crate::engine::prompts::Choice;
use crate::matrix::Error;
use crate::render::{Line, Message, say};

pub struct Command {
    pub name: &'static str,
    /// `<needed>`, `[optional]`, `[the rest…]`, `[--flag]` and `[--flag <value>]`.
    pub usage: &'static str,
    pub about: &'static str,
    /// Other bots' names for it, and what people tend to type.
    pub aliases: &'static [&'static str],
    run: fn(Call) -> LocalBoxFuture<'static, Outcome>,
}

/// `command!(name, usage, about, function, aliases…)`
macro_rules! command {
    ($name:literal, $usage:literal, $about:literal, $run:path $(, $alias:literal)* $(,)?) => {
        $crate::command::Command {
            name: $name,
            usage: $usage,
            about: $about,
            aliases: &[$($alias),*],
            run: |call| Box::pin($run(call)),
        }
    };
}
use command;

pub const TOPICS: [(&str, &[Command]); 13] = [
    ("General", general::COMMANDS),
    ("Rooms", rooms::COMMANDS),
    ("Lists", lists::COMMANDS),
    ("Bans", ban::COMMANDS),
    ("Decisions", decisions::COMMANDS),
    ("Exemptions", exemptions::COMMANDS),
    ("Explanations", explain::COMMANDS),
    ("Settings", settings::COMMANDS),
    ("Members", members::COMMANDS),
    ("Server ACLs", acl::COMMANDS),
    ("Ways in", doors::COMMANDS),
    ("Protections", protections::COMMANDS),
    ("Raids", raids::COMMANDS),
];

pub fn all() -> impl Iterator<Item = &'static Command> {
    TOPICS.into_iter().flat_map(|(_, commands)| commands)
}

impl Command {
    pub fn synopsis(&self) -> String {
        format!("{} {}", self.name, self.usage).trim_end().to_owned()
    }
}

enum Reply {
    Done(Message),
    Ask(Message, Vec<Choice>),
}

impl Reply {
    /// Adds a line, unless the reply is a question.
    fn and(self, line: Line) -> Self {
        match self {
            Self::Done(message) => Self::Done(message.line(line)),
            question => question,
        }
    }
}

enum Refusal {
    /// The command's usage is shown under it.
    Usage(Line),
    Failed(Message),
}

type Outcome = Result<Reply, Refusal>;

fn done(message: impl Into<Message>) -> Outcome {
    Ok(Reply::Done(message.into()))
}

fn failed(message: impl Into<Message>) -> Refusal {
    Refusal::Failed(message.into())
}

/// A success only if nothing in it failed.
fn done_if(succeeded: bool, message: impl Into<Message>) -> Outcome {
    if succeeded { done(message) } else { Err(failed(message)) }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(_) | Error::Status(_) => {
                failed(say!("That may not have gone through: {}. Try it again.", error.to_string()))
            }
            _ => failed(say!("That was not done: {}.", error.to_string())),
        }
    }
}

impl From<SaveError> for Refusal {
    fn from(error: SaveError) -> Self {
        failed(say!("That could not be saved: {}.", error.to_string()))
    }
}

impl From<CoverError> for Refusal {
    fn from(error: CoverError) -> Self {
        let fix = matches!(error, CoverError::Join(_))
            .then(|| say!("Check the address, or invite the bot to the room."));
        failed(
            say!("That was not done, because {}.", error.to_string()).then(fix.unwrap_or_default()),
        )
    }
}

#[cfg(test)]
mod tests;
