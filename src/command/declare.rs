//! One declaration gives a command's parsing, its help and its reference entry.

use futures_util::future::LocalBoxFuture;

use super::call::Call;
use super::parse::usage::Usage;
use super::reply::Outcome;

pub struct Command {
    pub name: &'static str,
    /// `<needed>`, `[optional]`, `[the rest…]`, `[--flag]` and `[--flag <value>]`.
    pub usage: &'static str,
    pub about: &'static str,
    /// Other bots' names for it, and what people tend to type.
    pub aliases: &'static [&'static str],
    pub(super) run: fn(Call) -> LocalBoxFuture<'static, Outcome>,
}

/// `command!(name, usage, about, function, aliases…)`
macro_rules! command {
    ($name:literal, $usage:literal, $about:literal, $run:path $(, $alias:literal)* $(,)?) => {
        $crate::command::declare::Command {
            name: $name,
            usage: $usage,
            about: $about,
            aliases: &[$($alias),*],
            run: |call| Box::pin($run(call)),
        }
    };
}
pub(super) use command;

impl Command {
    pub fn syntax(&self) -> Usage {
        Usage { name: self.name, usage: self.usage }
    }

    pub fn synopsis(&self) -> String {
        format!("{} {}", self.name, self.usage).trim_end().to_owned()
    }
}
