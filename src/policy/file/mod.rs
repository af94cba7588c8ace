//! Local list files: plain text, TOML, CSV and JSON.

mod csv;
mod json;
mod toml;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use super::{Entity, Entry, Kind, ListId, Malformed, Rule, Slot, check_limits};
use crate::values::decode::decode;

pub const MAX_FILE_BYTES: u64 = 64 << 20;

const NO_BREAK: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];
const HAS_NO_BREAK: &str =
    "it has a no-break space, which looks like a plain one; type the line again";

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
    check_pasting(&text, format)?;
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

/// Names what copying from a chat or a web page leaves behind, which a parser's error would not.
fn check_pasting(text: &str, format: Format) -> Result<(), Broken> {
    let is_code = matches!(format, Format::Toml | Format::Json);
    for (number, line) in (1..).zip(text.lines()) {
        if line.trim_start().starts_with("```") {
            return Err(Broken::at(number, "that is a Markdown fence; take out the ``` lines"));
        }
        let mut unquoted =
            line.split('#').take(1).flat_map(|line| line.split(['"', '\'']).step_by(2));
        if is_code && unquoted.any(|part| part.contains(NO_BREAK)) {
            return Err(Broken::at(number, HAS_NO_BREAK));
        }
    }
    Ok(())
}

/// One entity a line, a hosts file, or an ad blocker's `||name^` lines.
fn plain(list: &ListId, text: &str) -> Result<Entries, Broken> {
    let mut entries = Entries::new();
    let is_adblock = text.lines().any(|line| line.starts_with("||"));
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        let names = match *line.split_whitespace().collect::<Vec<_>>() {
            _ if is_adblock && line.starts_with(['!', '[']) => Vec::new(),
            [] => Vec::new(),
            [name] => {
                vec![name.strip_prefix("||").and_then(|it| it.strip_suffix('^')).unwrap_or(name)]
            }
            [address, ref names @ ..] if is_sink(address) => {
                names.iter().copied().filter(|name| !is_own_machine(name)).collect()
            }
            _ if line.contains(NO_BREAK) => return Err(Broken::at(number, HAS_NO_BREAK)),
            _ => {
                return Err(Broken::at(
                    number,
                    "write one entity a line, and start a comment with #",
                ));
            }
        };
        for entity in names {
            Row { entity, ..Row::default() }.add_to(&mut entries, list, || number)?;
        }
    }
    Ok(entries)
}

/// An address that leads nowhere. A name with any other is being reached, and not blocked.
fn is_sink(address: &str) -> bool {
    ["0.0.0.0", "127.0.0.1", "::", "::1", "255.255.255.255"].contains(&address)
        || (address.contains("::")
            && ["fe0", "fe8", "ff0"].iter().any(|it| address.starts_with(it)))
}

/// What every hosts file opens with.
fn is_own_machine(name: &str) -> bool {
    ["localhost", "localhost.localdomain", "local", "broadcasthost", "0.0.0.0"].contains(&name)
        || name.starts_with("ip6-")
}

/// Keeps a row that bans nothing, so that it is counted and named.
fn leave_out(entries: &mut Entries, name: &str, why: Malformed) {
    let name: String = name.chars().take(80).collect();
    let slot = Slot { kind: Kind::Server, key: format!("{why:?} {name}").into(), family: 0 };
    entries.insert(slot, Entry::Mistyped(name.into(), why));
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
        // A glob gains nothing from a second star, and lists hide a name's letters with them.
        if kind == Kind::Server && self.entity.contains("**") && !takedown {
            leave_out(entries, self.entity, Malformed::Masked);
            return Ok(());
        }
        if self.entity.ends_with(',') {
            return Err(broken("it has a trailing comma; take that out".to_owned()));
        }
        if self.entity.trim().contains(NO_BREAK) {
            return Err(broken(HAS_NO_BREAK.to_owned()));
        }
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
