//! Local list files: plain text, TOML, CSV and JSON.

mod csv;
mod json;
mod toml;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use super::{Entity, Entry, Kind, ListId, Rule, Slot, check_limits};
use crate::values::decode::decode;

pub const MAX_FILE_BYTES: u64 = 64 << 20;

pub type Entries = BTreeMap<Slot, Entry>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Toml,
    Csv,
    Json,
}

impl Format {
    pub fn of(path: &Path) -> Self {
        let ending = path.extension().and_then(|ending| ending.to_str());
        match ending.map(str::to_ascii_lowercase).as_deref() {
            Some("toml") => Self::Toml,
            Some("csv" | "tsv") => Self::Csv,
            Some("json") => Self::Json,
            _ => Self::Text,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Broken {
    pub line: Option<usize>,
    pub cause: String,
}

impl Broken {
    pub fn whole(cause: impl ToString) -> Self {
        Self { line: None, cause: cause.to_string() }
    }

    fn at(line: usize, cause: impl ToString) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }
}

impl fmt::Display for Broken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

/// A file with any fault gives no rules at all, since it may be half written.
pub fn parse(list: &ListId, format: Format, bytes: &[u8]) -> Result<Entries, Broken> {
    let text = decode(bytes).map_err(Broken::whole)?;
    if text.trim().is_empty() {
        return Err(Broken::at(
            1,
            "the file is empty; to mean no rules, leave a comment or header in it",
        ));
    }
    let entries = match format {
        Format::Text => plain(list, &text),
        Format::Toml => toml::parse(list, &text),
        Format::Csv => csv::parse(list, &text),
        Format::Json => json::parse(list, &text),
    }?;
    check_limits(&entries).map_err(Broken::whole)?;
    Ok(entries)
}

/// A file that `parse` reads back to these rules, and how many it leaves out. A takedown's entity
/// is never shown, so it is written as its hash; a takedown glob has none and is left out.
pub fn export<'a>(
    rules: impl Iterator<Item = &'a Rule>,
    is_secret: impl Fn(&Entity) -> bool,
    as_csv: bool,
) -> (String, usize) {
    let (mut shown, mut left_out) = (BTreeMap::new(), 0);
    for rule in rules {
        let mut rule = rule.clone();
        if rule.takedown || is_secret(&rule.entity) {
            let Some(hashed) = rule.entity.to_hash() else {
                left_out += 1;
                continue;
            };
            (rule.entity, rule.reason) = (hashed, "".into());
        }
        shown.insert((rule.entity.clone(), rule.takedown), rule);
    }
    let rules: Vec<Rule> = shown.into_values().collect();
    (if as_csv { csv::write(&rules) } else { json::write(&rules) }, left_out)
}

fn plain(list: &ListId, text: &str) -> Result<Entries, Broken> {
    let mut entries = Entries::new();
    for (number, line) in (1..).zip(text.lines()) {
        let entity = line.split('#').next().unwrap_or_default().trim();
        if entity.contains(char::is_whitespace) {
            return Err(Broken::at(number, "write one entity a line, and start a comment with #"));
        }
        if !entity.is_empty() {
            Row { entity, ..Row::default() }.add_to(&mut entries, list, || number)?;
        }
    }
    Ok(entries)
}

/// A rule as a person writes it. Only `entity` is needed.
#[derive(Default)]
struct Row<'a> {
    entity: &'a str,
    kind: &'a str,
    reason: &'a str,
    recommendation: &'a str,
}

impl Row<'_> {
    fn add_to(
        &self,
        entries: &mut Entries,
        list: &ListId,
        line: impl Fn() -> usize,
    ) -> Result<(), Broken> {
        let quote = |text: &str| format!("{:?}", text.chars().take(60).collect::<String>());
        let broken = |cause: String| Broken::at(line(), cause);
        let takedown = match self.recommendation.trim().to_ascii_lowercase().as_str() {
            "" | "ban" | "m.ban" | "org.matrix.mjolnir.ban" => false,
            "takedown" | "m.takedown" | "org.matrix.msc4204.takedown" => true,
            other => {
                return Err(broken(format!(
                    "the recommendation {} is not ban or takedown",
                    quote(other)
                )));
            }
        };
        let kind = match self.kind.trim() {
            "" => Kind::of(self.entity),
            word => Kind::parse(word).ok_or_else(|| {
                broken(format!("the kind {} is not server, user or room", quote(word)))
            })?,
        };
        let entity = Entity::typed(kind, self.entity);
        let shown = if takedown { "the entity".to_owned() } else { quote(self.entity) };
        let entity = entity.map_err(|why| broken(format!("{shown} {why}")))?;
        let rule = Rule { takedown, ..Rule::new(list.clone(), entity, self.reason) };
        entries.insert(rule.slot(), Entry::Rule(rule.into()));
        Ok(())
    }
}

#[cfg(test)]
mod tests;
