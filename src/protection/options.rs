//! A protection's settings, and where each value comes from.

use std::collections::BTreeMap;

use regex::{RegexSet, RegexSetBuilder};
use ruma::RoomId;
use serde_json::{Value, json};

use super::{Action, Declaration, text};
use crate::plan::World;
use crate::plan::sanction::Sanction;
use crate::policy::{Entity, Kind};
use crate::room::MJOLNIR_SETTING;
use crate::values::reference::Reference;

/// The scope of a value that holds in every room.
pub const ALL_ROOMS: &str = "all";
/// As minutes, over a month.
pub const MAX_NUMBER: u32 = 50_000;
pub const MAX_ITEMS: usize = 1000;
const MAX_PATTERN_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Off,
    Report,
    On,
}

impl Mode {
    pub fn name(self) -> &'static str {
        ["off", "report", "on"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Number,
    Action,
    /// Any words, or with a choice only those.
    Words(&'static [&'static str]),
    Patterns,
    Servers,
    Users,
}

pub struct Setting {
    pub name: &'static str,
    pub shape: Shape,
    /// As it would be typed.
    pub default: &'static str,
    pub about: &'static str,
    /// What Mjolnir and Draupnir call it.
    pub stored: &'static str,
}

impl Setting {
    pub const fn number(name: &'static str, default: &'static str, about: &'static str) -> Self {
        Self { name, shape: Shape::Number, default, about, stored: "" }
    }

    pub const fn words(
        name: &'static str,
        choice: &'static [&'static str],
        default: &'static str,
        about: &'static str,
    ) -> Self {
        Self { name, shape: Shape::Words(choice), default, about, stored: "" }
    }

    pub const fn action(default: &'static str) -> Self {
        Self {
            name: "action",
            shape: Shape::Action,
            default,
            about: "redact, mute, kick or ban",
            stored: "",
        }
    }

    pub const fn stored_as(self, stored: &'static str) -> Self {
        Self { stored, ..self }
    }

    pub fn is_list(&self) -> bool {
        matches!(self.shape, Shape::Words(_) | Shape::Patterns | Shape::Servers | Shape::Users)
    }

    /// A stored value, if it is valid. One bad server among others is left out.
    fn read(&self, stored: &Value) -> Option<Value> {
        let mut words = as_words(stored);
        words.retain(|word| self.shape != Shape::Servers || server(word).is_some());
        self.parse(&words).ok()
    }

    /// The value for these typed words, or what is wrong with them.
    pub fn parse(&self, words: &[String]) -> Result<Value, String> {
        match (self.shape, words) {
            (Shape::Number, [word]) if word.parse().is_ok_and(|n: u32| n <= MAX_NUMBER) => {
                Ok(json!(word.parse::<u64>().ok()))
            }
            (Shape::Number, _) => Err(format!("takes one whole number, up to {MAX_NUMBER}")),
            (Shape::Action, [word]) if action(&word.to_lowercase()).is_some() => {
                Ok(json!(word.to_lowercase()))
            }
            (Shape::Action, _) => Err(format!("takes {}", self.about)),
            (Shape::Words([]) | Shape::Patterns | Shape::Servers | Shape::Users, _)
                if words.len() > MAX_ITEMS =>
            {
                Err(format!("takes {MAX_ITEMS} items at most"))
            }
            (Shape::Servers, _) => {
                let parse = |word: &String| {
                    server(word)
                        .ok_or_else(|| format!("takes {}, and {word:?} is neither", self.about))
                };
                Ok(json!(words.iter().map(parse).collect::<Result<Vec<_>, _>>()?))
            }
            (Shape::Users, _) => {
                let parse = |word: &String| match Reference::parse(word.trim_end_matches(',')) {
                    Some(Reference::User(user)) => Ok(user),
                    _ => Err(format!("takes user IDs, and {word:?} is none")),
                };
                Ok(json!(words.iter().map(parse).collect::<Result<Vec<_>, _>>()?))
            }
            (Shape::Words([]), _) => Ok(json!(words)),
            (Shape::Words(choice), _)
                if words.iter().all(|word| choice.contains(&word.as_str())) =>
            {
                Ok(json!(words))
            }
            (Shape::Words(choice), _) => Err(format!("takes any of: {}", choice.join(", "))),
            (Shape::Patterns, _) => match compile(words) {
                Ok(set) if set.is_match("") => Err("would match every message".to_owned()),
                Ok(_) => Ok(json!(words)),
                Err(error) => Err(format!(
                    "takes regular expressions: {}",
                    error.to_string().lines().last().unwrap_or_default()
                )),
            },
        }
    }
}

fn server(word: &str) -> Option<String> {
    Entity::parse(Kind::Server, word.trim_end_matches(',')).ok().map(|entity| entity.to_string())
}

fn action(word: &str) -> Option<Action> {
    match word {
        "redact" => Some(Action::Redact),
        "mute" => Some(Action::Punish(Sanction::Mute)),
        "kick" => Some(Action::Punish(Sanction::Kick)),
        "ban" => Some(Action::Punish(Sanction::Ban)),
        _ => None,
    }
}

/// The `regex` crate matches in linear time.
fn compile(patterns: &[String]) -> Result<RegexSet, regex::Error> {
    RegexSetBuilder::new(patterns).case_insensitive(true).size_limit(MAX_PATTERN_BYTES).build()
}

/// A stored value as the words that would be typed for it.
fn as_words(value: &Value) -> Vec<String> {
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    value.as_array().map_or_else(|| vec![word(value)], |items| items.iter().map(word).collect())
}

/// Everywhere that a value can come from.
pub struct Sources<'a> {
    pub world: &'a World,
    /// The names in Mjolnir's `enabled_protections`.
    pub enabled: &'a [String],
    /// From the config file, by protection and setting.
    pub configured: &'a [(&'static str, &'static str, Value)],
}

/// One protection's values in one room.
#[derive(Clone, Debug)]
pub struct Options {
    pub mode: Mode,
    values: BTreeMap<&'static str, Value>,
    words: Vec<String>,
    patterns: RegexSet,
}

impl Options {
    /// A value set for the room wins, then one set for all rooms, then another bot's, then the
    /// config's, then the default. One that is not valid is passed over.
    pub fn resolve(protection: &Declaration, room: Option<&RoomId>, sources: &Sources) -> Self {
        let Sources { world, enabled, configured } = sources;
        let scopes = world.settings.protections.get(protection.name);
        let typed = |key: &str| -> Vec<Value> {
            let names = room.map(RoomId::as_str).into_iter().chain([ALL_ROOMS]);
            names.filter_map(|scope| scopes?.get(scope)?.get(key).cloned()).collect()
        };
        let (on, off): (Vec<&(&str, &str)>, Vec<_>) =
            protection.stored.iter().partition(|(name, _)| enabled.iter().any(|one| one == name));
        let management = world.management.as_ref().and_then(|id| world.rooms.get(id));
        let theirs = |key: &str| {
            let content = |name: &str| {
                management?.other_bots.get(&(MJOLNIR_SETTING.to_owned(), name.to_owned()))
            };
            on.iter().chain(&off).find_map(|(name, _)| content(name)?.get::<Value>(key))
        };
        let implied = |key: &str| {
            let pairs = on
                .iter()
                .filter_map(|(_, implied)| implied.split_once('='))
                .filter(|(name, _)| *name == key);
            let words: Vec<&str> = pairs.flat_map(|(_, words)| words.split(' ')).collect();
            (!words.is_empty()).then(|| json!(words))
        };
        let value = |setting: &Setting| {
            let config = configured
                .iter()
                .find(|(name, key, _)| (*name, *key) == (protection.name, setting.name));
            let found = typed(setting.name)
                .into_iter()
                .chain(theirs(setting.stored))
                .chain(implied(setting.name));
            let default = json!(setting.default.split_whitespace().collect::<Vec<_>>());
            let mut candidates =
                found.chain(config.map(|(.., value)| value.clone())).chain([default]);
            (setting.name, candidates.find_map(|value| setting.read(&value)).unwrap_or_default())
        };
        let mode = typed("mode").iter().find_map(|value| {
            [Mode::Off, Mode::Report, Mode::On].into_iter().find(|mode| value == mode.name())
        });
        let mut options = Self {
            mode: mode.unwrap_or(if on.is_empty() { Mode::Off } else { Mode::On }),
            values: protection.settings.iter().map(value).collect(),
            words: Vec::new(),
            patterns: RegexSet::empty(),
        };
        options.words = options
            .list("words")
            .iter()
            .map(|word| text::normalise(word).trim().to_owned())
            .filter(|word| !word.is_empty())
            .collect();
        options.patterns = compile(&options.list("patterns")).unwrap_or_default();
        options
    }

    pub fn list(&self, name: &str) -> Vec<String> {
        self.values.get(name).map(as_words).unwrap_or_default()
    }

    pub(super) fn number(&self, name: &str) -> usize {
        self.values.get(name).and_then(Value::as_u64).unwrap_or_default() as usize
    }

    pub(super) fn action(&self) -> Action {
        self.values.get("action").and_then(Value::as_str).and_then(action).unwrap_or(Action::Redact)
    }

    /// Where normalised text holds one of the `words`. A match of the `patterns` counts as its start.
    pub(super) fn find_in(&self, text: &str) -> Option<usize> {
        let anywhere = self.list("match").iter().any(|how| how == "anywhere");
        let find =
            |word: &String| if anywhere { text.find(word) } else { text::find_word(text, word) };
        self.words.iter().find_map(find).or_else(|| self.patterns.is_match(text).then_some(0))
    }
}
