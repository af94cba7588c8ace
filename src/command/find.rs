//! Finds the command that some words name. Pure.

use super::declare::Command;
use super::topics::all;
use crate::render::{Line, say};
use crate::values::suggest::closest;

/// Mjolnir's, Draupnir's and Meowlnir's commands that Svalinn lacks, each with what comes nearest.
const ABSENT: &[(&str, &str)] = &[
    ("add-unban", "exempt"),
    ("alias", "resolve"),
    ("deduplicate", "rules search"),
    ("directory", "rooms"),
    ("hijack", "powerlevel"),
    ("make admin", "powerlevel"),
    ("move", "resolve"),
    ("protections capability", "protections enable --report-only"),
    ("recover", "doctor"),
    ("redact-event", "redact"),
    ("restart", "sync"),
    ("safe mode", "doctor"),
    ("scan", "rules matching members"),
    ("send-as-bot", "displayname"),
    ("synapse", "whois"),
];

/// How many words a name takes up, if they start with it.
fn starts_with(words: &[String], name: &str) -> Option<usize> {
    let parts: Vec<&str> = name.split(' ').collect();
    let is_same =
        |(part, word): (&&str, &String)| part.eq_ignore_ascii_case(word.trim_end_matches('.'));
    (words.len() >= parts.len() && parts.iter().zip(words).all(is_same)).then_some(parts.len())
}

/// The command with the longest name that fits, and the words after it. An error says what else
/// may have been meant.
pub fn find(words: &[String]) -> Result<(&'static Command, &[String]), Line> {
    let names = || {
        all().flat_map(|command| {
            [command.name]
                .into_iter()
                .chain(command.aliases.iter().copied())
                .map(move |name| (command, name))
        })
    };
    let found = names()
        .filter_map(|(command, name)| Some((command, starts_with(words, name)?)))
        .max_by_key(|(_, length)| *length);
    if let Some((absent, nearest)) =
        ABSENT.iter().find(|(name, _)| starts_with(words, name) > found.map(|(_, length)| length))
    {
        return Err(say!(
            "Svalinn has no counterpart for `{}`. The nearest is `!svalinn {}`.",
            absent,
            nearest
        ));
    }
    let typed = |count: usize| words[..count.min(words.len())].join(" ");
    let near = |count: usize| {
        closest(
            &typed(count),
            names().map(|(_, name)| name).filter(|name| name.split(' ').count() == count),
        )
    };
    let fits = |(command, length): &(&Command, usize)| {
        words.len() - length <= command.syntax().arity().1 || *length > 1 || near(2).is_none()
    };
    match (found.filter(fits), near(2).or(near(1))) {
        (Some((command, length)), _) => Ok((command, &words[length..])),
        (None, Some(near)) => {
            Err(say!("There is no such command. Did you mean `!svalinn {}`?", near))
        }
        (None, None) => {
            let longer = all().filter(|command| {
                command
                    .name
                    .split(' ')
                    .next()
                    .is_some_and(|first| first.eq_ignore_ascii_case(&typed(1)))
            });
            Err(match Line::join(longer.map(|command| Line::code(command.synopsis())), " or ") {
                none if none == Line::default() => {
                    say!("There is no command `{}`. `!svalinn help` lists the topics.", typed(1))
                }
                some => say!("Did you mean {}?", some),
            })
        }
    }
}
