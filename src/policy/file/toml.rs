//! TOML: arrays of entities, and `[[rule]]` tables for rules with a reason.

use serde::Deserialize;
use toml::Spanned;

use super::{Broken, Entries, Row};
use crate::policy::ListId;
use crate::values::decode::line_at;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    servers: Vec<Spanned<String>>,
    users: Vec<Spanned<String>>,
    rooms: Vec<Spanned<String>>,
    #[serde(alias = "rules")]
    rule: Vec<Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    entity: Spanned<String>,
    #[serde(default, alias = "type")]
    kind: String,
    #[serde(default)]
    reason: String,
    #[serde(default)]
    recommendation: String,
}

pub fn parse(list: &ListId, text: &str) -> Result<Entries, Broken> {
    let file: File = toml::from_str(text).map_err(|error| Broken {
        line: error.span().map(|span| line_at(text, span.start)),
        cause: error.message().to_owned(),
    })?;
    let mut entries = Entries::new();
    for (kind, entities) in
        [("server", &file.servers), ("user", &file.users), ("room", &file.rooms)]
    {
        for entity in entities {
            let row = Row { entity: entity.get_ref(), kind, ..Row::default() };
            row.add_to(&mut entries, list, || line_at(text, entity.span().start))?;
        }
    }
    for Table { entity, kind, reason, recommendation } in &file.rule {
        let row = Row { entity: entity.get_ref(), kind, reason, recommendation };
        row.add_to(&mut entries, list, || line_at(text, entity.span().start))?;
    }
    Ok(entries)
}
