//! Reads a config file as TOML or YAML, the way people write them.

use std::collections::BTreeMap;
use std::path::Path;

use config::{File, FileFormat, Source, Value};
use regex::{Captures, Regex};

use crate::values::decode::line_at;

const MAX_BYTES: u64 = 1 << 20;

const MAX_NESTING: usize = 32;

pub(super) fn read_text(path: &Path) -> Result<String, String> {
    crate::config::input::read_text(path, MAX_BYTES)
}

pub(super) fn parse(path: &Path) -> Result<BTreeMap<String, Value>, String> {
    let text = read_text(path)?;
    let ending = path.extension().map(|ending| ending.to_string_lossy().to_lowercase());
    let is_yaml = match ending.as_deref() {
        Some("yaml" | "yml") => true,
        Some("toml") => false,
        _ => pattern(r"(?m)^\w+:(\s|$)").is_match(&text),
    };
    let table = if is_yaml {
        check_yaml_size(&text)?;
        File::from_str(&quote_identifiers(&text), FileFormat::Yaml).collect()
    } else {
        // The loader's own error quotes the line, which may hold a secret.
        if let Err(error) = toml::from_str::<toml::Table>(&text) {
            let line = line_at(&text, error.span().map_or(0, |span| span.start));
            let cause = error.message().replace('\n', "; ");
            return Err(format!(
                "line {line}: {cause}; write key = \"text\", key = 5 or key = true"
            ));
        }
        File::from_str(&text, FileFormat::Toml).collect()
    };
    let table = table.map_err(|error| {
        format!("{}; write each setting as key: \"value\"", error.to_string().replace('\n', " "))
    })?;
    Ok(table.into_iter().collect())
}

fn pattern(source: &'static str) -> Regex {
    Regex::new(source).expect("the pattern is a constant")
}

/// The YAML parser recurses, and copies an alias at each use.
fn check_yaml_size(text: &str) -> Result<(), String> {
    let mut open = 0usize;
    for (number, line) in
        (1..).zip(text.lines()).filter(|(_, line)| !line.trim_start().starts_with('#'))
    {
        let lead = line.len() - line.trim_start_matches([' ', '-', '?']).len();
        let mut deepest = 0;
        for byte in line.bytes() {
            match byte {
                b'[' | b'{' => open += 1,
                b']' | b'}' => open = open.saturating_sub(1),
                _ => {}
            }
            deepest = deepest.max(open);
        }
        if deepest > MAX_NESTING || lead > 4 * MAX_NESTING {
            return Err(format!("line {number}: nested more than {MAX_NESTING} deep; flatten it"));
        }
    }
    match pattern(r"(?m)^[^#\n]*&\w").is_match(text)
        && pattern(r"[:,\[-]\s*\*\w").find_iter(text).count() > 16
    {
        true => Err("it uses more than 16 YAML aliases; write the values out".to_owned()),
        false => Ok(()),
    }
}

/// To YAML, an unquoted `!room` is a tag, `#alias` a comment and `@user` an error.
fn quote_identifiers(text: &str) -> String {
    let quote = |found: &Captures| format!("{}'{}'", &found[1], found[2].replace('\'', "''"));
    let block = pattern(r"(?m)^([ \t]*(?:-|[\w-]+:)[ \t]+)([!@]\S+|#[^\s:#]+:\S+)");
    let flow_line = pattern(r"(?m)^[ \t]*[\w-]+:[ \t]+\[.*\]");
    let flow_item = pattern(r"([\[,][ \t]*)([!@#][^\s,\]]+)");
    let text = block.replace_all(text, quote);
    flow_line
        .replace_all(&text, |line: &Captures| flow_item.replace_all(&line[0], quote).into_owned())
        .into_owned()
}
