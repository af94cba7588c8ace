//! Finds the command that some words name, and checks them against its usage. Pure.

use std::collections::{BTreeMap, VecDeque};

use super::{Command, all};
use crate::render::{Line, say};
use crate::suggest::closest;

/// Mjolnir's, Draupnir's and Meowlnir's commands that Svalinn has no counterpart for.
const ABSENT: [&str; 24] = [
    "alias",
    "deactivate",
    "directory",
    "displayname",
    "avatar",
    "hijack",
    "ignore",
    "ignored",
    "make admin",
    "move",
    "policy remove",
    "protections capability",
    "resolve",
    "restart",
    "recover",
    "safe mode",
    "shutdown",
    "suspend",
    "unsuspend",
    "synapse",
    "send-as-bot",
    "deduplicate",
    "add-unban",
    "redact-recent",
];

/// Every command takes this, under any of these names.
const CONFIRM: [&str; 3] = ["yes", "force", "no-confirm"];
/// Flags of other bots that ask for what happens anyway.
const IDLE: [&str; 2] = ["glob", "true"];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Arguments {
    pub words: VecDeque<String>,
    /// A flag that takes no value has an empty one.
    pub flags: BTreeMap<&'static str, String>,
    pub confirmed: bool,
}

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
    if let Some(absent) =
        ABSENT.iter().find(|name| starts_with(words, name) > found.map(|(_, length)| length))
    {
        return Err(say!(
            "Svalinn has no counterpart for `{}`. `!svalinn help` lists what it has.",
            absent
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
        words.len() - length <= command.arity().1 || *length > 1 || near(2).is_none()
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
                    say!("There is no command `{}`. `!svalinn help` lists them all.", typed(1))
                }
                some => say!("Did you mean {}?", some),
            })
        }
    }
}

impl Command {
    /// Each part of the usage without its brackets, and whether it is needed.
    fn parts(&self) -> impl Iterator<Item = (&'static str, bool)> {
        let mut rest = self.usage;
        std::iter::from_fn(move || {
            let needed = rest.starts_with('<');
            let (part, after) = rest.get(1..)?.split_once(if needed { '>' } else { ']' })?;
            rest = after.trim_start();
            Some((part, needed))
        })
    }

    /// The fewest and the most words that it takes, flags aside.
    fn arity(&self) -> (usize, usize) {
        let words = self.parts().filter(|(part, _)| !part.starts_with("--"));
        words.fold((0, 0), |(least, most), (part, needed)| {
            (
                least + usize::from(needed),
                if part.ends_with('…') { usize::MAX } else { most.saturating_add(1) },
            )
        })
    }

    pub fn arguments(&self, words: &[String]) -> Result<Arguments, Line> {
        let flags = || {
            self.parts()
                .filter_map(|(part, _)| part.strip_prefix("--"))
                .map(|flag| flag.split_once(' ').map_or((flag, false), |(name, _)| (name, true)))
        };
        let (mut arguments, mut words) = (Arguments::default(), words.iter());
        while let Some(word) = words.next() {
            // Phones turn two hyphens into a dash.
            let bare = word.trim_start_matches(['-', '–', '—', '−']);
            let (name, joined) = bare
                .split_once('=')
                .map_or((bare, None), |(name, value)| (name, Some(value.to_owned())));
            let name = if bare.len() < word.len() { name.to_lowercase() } else { String::new() };
            if let Some((flag, takes_value)) = flags().find(|(flag, _)| *flag == name) {
                let value = if takes_value {
                    joined.or_else(|| words.next().cloned())
                } else if joined.is_some_and(|value| !value.is_empty()) {
                    return Err(say!(
                        "`--{}` takes no value. Give it alone, or leave it out.",
                        flag
                    ));
                } else {
                    Some(String::new())
                };
                arguments
                    .flags
                    .insert(flag, value.ok_or_else(|| say!("`--{}` needs a value.", flag))?);
            } else if CONFIRM.contains(&&*name) && joined.is_none() {
                arguments.confirmed = true;
            } else if word.starts_with("--")
                || (word.starts_with(['–', '—']) && name.starts_with(char::is_alphabetic))
            {
                if !name.is_empty() && !IDLE.contains(&&*name) {
                    return Err(say!("`{}` has no flag `--{}`.", self.name, name));
                }
            } else {
                arguments.words.push_back(word.clone());
            }
        }
        let (least, most) = self.arity();
        match arguments.words.get(most) {
            Some(extra) => Err(say!("`{}` is one word too many.", extra)),
            None if arguments.words.len() < least => {
                let missing =
                    self.parts().filter(|(_, needed)| *needed).skip(arguments.words.len());
                let missing = missing.map(|(part, _)| Line::code(format!("<{part}>")));
                Err(say!("It still needs {}.", Line::join(missing, " and ")))
            }
            None => Ok(arguments),
        }
    }
}
