//! What comes of a command.

use crate::engine::act::JoinError;
use crate::engine::coverage::CoverError;
use crate::engine::desk::Choice;
use crate::engine::settings::SaveError;
use crate::matrix::Error;
use crate::render::{Line, Message, say};

pub enum Reply {
    Done(Message),
    Ask(Message, Vec<Choice>),
}

impl Reply {
    /// Adds a line, unless the reply is a question.
    pub fn and(self, line: Line) -> Self {
        match self {
            Self::Done(message) => Self::Done(message.line(line)),
            question => question,
        }
    }
}

pub enum Refusal {
    /// The command's usage is shown under it.
    Usage(Line),
    Failed(Message),
}

impl Refusal {
    pub fn into_message(self) -> Message {
        match self {
            Self::Usage(line) => line.into(),
            Self::Failed(message) => message,
        }
    }
}

pub type Outcome = Result<Reply, Refusal>;

pub fn done(message: impl Into<Message>) -> Outcome {
    Ok(Reply::Done(message.into()))
}

pub fn failed(message: impl Into<Message>) -> Refusal {
    Refusal::Failed(message.into())
}

/// A success only if nothing in it failed.
pub fn done_if(succeeded: bool, message: impl Into<Message>) -> Outcome {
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
        let fix = matches!(error, CoverError::Join(JoinError::Homeserver(_)))
            .then(|| say!("Check the address, or invite the bot to the room."));
        failed(
            say!("That was not done, because {}.", error.to_string()).then(fix.unwrap_or_default()),
        )
    }
}

impl From<JoinError> for Refusal {
    fn from(error: JoinError) -> Self {
        CoverError::from(error).into()
    }
}
