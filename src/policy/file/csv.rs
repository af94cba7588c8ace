//! CSV with a header, as spreadsheets save it.

use super::{Broken, Entries, Row, leave_out};
use crate::policy::{Kind, ListId, Malformed, Rule};

const ENTITY: [&str; 5] = ["entity", "server", "domain", "user", "userid"];
/// A cell that starts with one of these is a formula to a spreadsheet.
const FORMULA: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];
const MAX_TITLE_LINES: usize = 50;

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes())
}

struct Header {
    /// How many lines it and any title above it take.
    lines: usize,
    delimiter: u8,
    names: Vec<String>,
}

impl Header {
    fn find(text: &str) -> Option<Self> {
        (1..).zip(text.lines().take(MAX_TITLE_LINES)).find_map(|(lines, line)| {
            let readings = b"|\t;,".iter().filter_map(|&delimiter| {
                let record = reader(line, delimiter).records().next()?.ok()?;
                let name =
                    |cell: &str| cell.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
                let header = Self { lines, delimiter, names: record.iter().map(name).collect() };
                // `server,a.example` is a row with its kind, however much it looks like a header.
                let is_name = |cell: &str| cell.trim_matches(['.', ' ']).contains(['.', '@']);
                let is_row = header.column(&["entity"]).is_none() && record.iter().any(is_name);
                (!is_row).then_some(header)
            });
            readings.filter(|header| header.column(&ENTITY).is_some()).max_by_key(|h| h.names.len())
        })
    }

    fn column(&self, wanted: &[&str]) -> Option<usize> {
        wanted.iter().find_map(|wanted| self.names.iter().position(|name| name == wanted))
    }
}

pub fn parse(list: &ListId, text: &str) -> Result<Entries, Broken> {
    let Some(header) = Header::find(text) else {
        // One column needs no header. A first word that is no name may be a misspelt one.
        let is_name = |line: &str| {
            line.contains(['.', '@', '#'])
                && !line.trim_end_matches(',').contains([',', ';', '\t', '|'])
        };
        return match text.lines().map(str::trim).all(|line| line.is_empty() || is_name(line)) {
            true => super::plain(list, &text.replace('"', "")),
            false => {
                Err(Broken::at(1, "there is no header; start the file with the line entity,reason"))
            }
        };
    };
    let columns: Vec<&String> =
        header.names.iter().filter(|name| ENTITY.contains(&name.as_str())).collect();
    let implied_kind = match (header.column(&["entity"]), columns.as_slice()) {
        (None, [one, other, ..]) => {
            let cause = format!(
                "both {one} and {other} could hold what is banned; name that column entity"
            );
            return Err(Broken::at(header.lines, cause));
        }
        (None, [name]) if name.starts_with("user") => "user",
        _ => "",
    };
    let (entity, kind) = (header.column(&ENTITY), header.column(&["kind", "type"]));
    let (reason, advice) =
        (header.column(&["reason", "publiccomment"]), header.column(&["recommendation"]));
    // The fediverse's block lists have these. They know no globs, so a star there hides a letter.
    let severity = header.column(&["severity"]).filter(|_| header.column(&["entity"]).is_none());
    let masks = severity.or(header.column(&["obfuscate", "publiccomment"])).is_some();
    let body = text.splitn(header.lines + 1, '\n').nth(header.lines).unwrap_or_default();
    let mut entries = Entries::new();
    for record in reader(body, header.delimiter).records() {
        let record = record.map_err(Broken::whole)?;
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let rest = body.get(start..).unwrap_or_default().trim_start_matches('\n');
        let line = || header.lines + crate::values::decode::line_at(body, body.len() - rest.len());
        let cell =
            |column: Option<usize>| unguard(column.and_then(|n| record.get(n)).unwrap_or_default());
        let is_header_again =
            cell(entity).eq_ignore_ascii_case("entity") && Kind::parse(cell(kind)).is_none();
        if is_header_again || record.iter().all(|cell| cell.trim().is_empty()) {
            continue;
        }
        // An open quote takes the rest of the file into one cell.
        if record.iter().next_back().is_some_and(|last| is_unclosed(last, body)) {
            return Err(Broken::at(line(), "a quotation mark is never closed"));
        }
        if record.len() < header.names.len() && !rest.contains('\n') {
            return Err(Broken::at(
                line(),
                "the last row is cut off; fill it in or end it with a line break",
            ));
        }
        if !["", "suspend", "ban", "block"].contains(&&*cell(severity).to_lowercase()) {
            leave_out(&mut entries, cell(entity), Malformed::NotABan);
            continue;
        }
        if masks && cell(entity).trim_start_matches("*.").contains('*') {
            leave_out(&mut entries, cell(entity), Malformed::Masked);
            continue;
        }
        let row = Row {
            entity: cell(entity),
            kind: Some(cell(kind)).filter(|kind| !kind.is_empty()).unwrap_or(implied_kind),
            reason: Some(cell(reason)).filter(|it| !masks || *it != "null").unwrap_or_default(),
            recommendation: cell(advice),
        };
        row.add_to(&mut entries, list, line)?;
    }
    Ok(entries)
}

fn is_unclosed(cell: &str, body: &str) -> bool {
    let before = body.strip_suffix(&cell.replace('"', "\"\""));
    !cell.trim_matches('"').is_empty() && before.is_some_and(|before| before.ends_with('"'))
}

fn needs_guard(cell: &str) -> bool {
    cell.trim_start_matches('\'').starts_with(FORMULA)
}

fn unguard(cell: &str) -> &str {
    let cell = cell.trim();
    cell.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(cell)
}

pub fn write(rules: &[Rule]) -> String {
    // Quoting every cell stops a semicolon in a reason from starting a new one in other locales.
    let mut writer =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(Vec::new());
    let header = ["kind", "entity", "recommendation", "reason"].map(str::to_owned);
    let rows = rules.iter().map(|rule| {
        let advice = if rule.takedown { "takedown" } else { "ban" };
        [rule.entity.kind().name(), &rule.entity.to_string(), advice, &rule.reason]
            .map(|cell| if needs_guard(cell) { format!("'{cell}") } else { cell.to_owned() })
    });
    for row in [header].into_iter().chain(rows) {
        // Writing rows of one length to memory cannot fail.
        let _ = writer.write_record(row);
    }
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
}
