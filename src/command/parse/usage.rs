//! Checks a command's words against its usage.

use std::collections::{BTreeMap, VecDeque};

use crate::render::{Line, say};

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

/// Without the full stop that a phone adds, or a list's comma. No name ends in either.
pub fn bare(word: &str) -> &str {
    word.trim_end_matches(['.', ','])
}

pub struct Usage {
    pub name: &'static str,
    pub usage: &'static str,
}

impl Usage {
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
    pub fn arity(&self) -> (usize, usize) {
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
