//! From a message, as a phone sends it, to the words of its commands. Pure.

use ruma::html::{Html, NodeData, NodeRef};

use super::usage::bare;
use crate::values::event::Object;
use crate::values::reference::Reference;
use crate::values::time::parse_span;

const MAX_LINE_CHARS: usize = 4000;
const MAX_COMMANDS: usize = 50;
const MAX_HTML_BYTES: usize = 32_000;
const MAX_DEPTH: usize = 32;

/// The ways to address the bot, in lower case.
#[derive(Debug, Default)]
pub struct Prefixes {
    /// Such as `!svalinn`. Whatever follows one is meant as a command.
    pub marked: Vec<String>,
    /// The bot's names, which may also start an ordinary sentence.
    pub names: Vec<String>,
    pub user: String,
    /// A `!` alone will do, as in `!ban`.
    pub allow_none: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TooLong {
    #[error("A command may have {MAX_LINE_CHARS} characters at most. Nothing was run.")]
    Line,
    #[error("A message may have {MAX_COMMANDS} commands at most. Nothing was run.")]
    Message,
}

/// What the sender wrote themselves, line by line: nothing for a notice or an edit, and no
/// quotations. A pill becomes its link, and emphasis the stars that it was made from.
pub fn lines(content: &Object) -> Vec<String> {
    let is_edit = content.has("m.new_content")
        || content.object("m.relates_to").text("rel_type").as_deref() == Some("m.replace");
    if is_edit || content.text("msgtype").as_deref() != Some("m.text") {
        return Vec::new();
    }
    let body = content.text("body").unwrap_or_default();
    let is_html = content.text("format").as_deref() == Some("org.matrix.custom.html");
    let text = match content
        .text("formatted_body")
        .filter(|html| is_html && html.len() <= MAX_HTML_BYTES)
    {
        Some(html) => {
            let mut text = String::new();
            Html::parse(&html).children().for_each(|node| flatten(&node, &body, 0, &mut text));
            text
        }
        None => {
            body.split("```").step_by(2).collect::<String>().replace("\\*", "*").replace("\\_", "_")
        }
    };
    let invisible =
        ['\u{200b}', '\u{200e}', '\u{200f}', '\u{2060}', '\u{2068}', '\u{2069}', '\u{feff}'];
    let lines = text.lines().map(|line| line.replace(invisible, "").trim().to_owned());
    lines.filter(|line| !line.is_empty() && !line.starts_with('>')).collect()
}

fn flatten(node: &NodeRef, body: &str, depth: usize, text: &mut String) {
    let element = match node.data() {
        NodeData::Text(piece) => return text.push_str(&piece.borrow()),
        NodeData::Element(element) if depth < MAX_DEPTH => element,
        _ => return,
    };
    let mut inner = String::new();
    node.children().for_each(|child| flatten(&child, body, depth + 1, &mut inner));
    // Markdown makes emphasis of underscores too, and the body says which it was.
    let mark = |stars: &'static str, bars: &'static str| {
        let typed = |mark: &str| body.contains(&format!("{mark}{inner}{mark}"));
        if typed(bars) && !typed(stars) { bars } else { stars }
    };
    let around = match &*element.name.local {
        "mx-reply" | "blockquote" | "pre" => return text.push('\n'),
        "a" => {
            let attributes = element.attrs.borrow();
            let link = attributes
                .iter()
                .find(|attribute| &*attribute.name.local == "href")
                .map(|href| href.value.to_string());
            let pill = link.filter(|link| {
                Reference::parse(link).is_some() && !link.contains(char::is_whitespace)
            });
            return text.push_str(&pill.map_or(inner, |link| format!(" {link} ")));
        }
        "em" | "i" => mark("*", "_"),
        "strong" | "b" => mark("**", "__"),
        "del" | "s" => "~~",
        "code" => "`",
        "br" | "p" | "div" | "li" => "\n",
        _ => "",
    };
    text.extend([around, &inner, around]);
}

/// Splits at any white space. Quotes of any style, or backticks, hold words together.
pub fn split(line: &str) -> Vec<String> {
    const QUOTES: [&[char]; 3] = [&['"', '“', '”', '„', '«', '»'], &['\'', '‘', '’'], &['`']];
    let (mut words, mut rest) = (Vec::new(), line.trim());
    while !rest.is_empty() {
        let ends_word = |after: &str| after.is_empty() || after.starts_with(char::is_whitespace);
        let quoted = QUOTES.into_iter().find_map(|marks| {
            let inner = rest.strip_prefix(marks)?;
            let mut ends = inner
                .match_indices(marks)
                .map(|(at, mark)| (&inner[..at], &inner[at + mark.len()..]));
            ends.find(|(_, after)| ends_word(after))
        });
        // Some clients leave a pill in the body as a Markdown link.
        let linked = || {
            let (link, after) = rest.strip_prefix('[')?.split_once("](")?.1.split_once(')')?;
            Reference::parse(link).map(|_| (link, after))
        };
        let (word, after) = quoted
            .or_else(linked)
            .unwrap_or_else(|| rest.split_once(char::is_whitespace).unwrap_or((rest, "")));
        words.push(word.to_owned());
        rest = after.trim_start();
    }
    words
}

impl Prefixes {
    /// The words after the prefix, if the line is addressed to the bot.
    fn strip(&self, line: &str, is_command: &impl Fn(&[String]) -> bool) -> Option<Vec<String>> {
        let after = |prefix: &str| {
            let length =
                line.char_indices().nth(prefix.chars().count()).map_or(line.len(), |(at, _)| at);
            let rest = (line[..length].to_lowercase() == prefix).then(|| &line[length..])?;
            let is_symbol = !prefix.ends_with(char::is_alphanumeric);
            let is_apart = rest.is_empty()
                || rest.trim_start_matches([':', ',']).starts_with(char::is_whitespace);
            (is_apart || is_symbol).then_some(rest)
        };
        let words = |rest: &str| split(rest.trim_start().trim_start_matches([':', ',']));
        let mut marked: Vec<String> = self
            .marked
            .iter()
            .cloned()
            .chain(self.names.iter().map(|name| format!("!{name}")))
            .collect();
        marked.sort_by_key(|prefix| std::cmp::Reverse(prefix.len()));
        if let Some(rest) = marked.iter().chain([&self.user]).find_map(|prefix| after(prefix)) {
            return Some(words(rest));
        }
        if let Some((first, rest)) =
            split(line).split_first().filter(|_| !line.starts_with(['`', '"', '“', '\'']))
            && matches!(Reference::parse(first.trim_end_matches([':', ','])), Some(Reference::User(user)) if user.as_str().eq_ignore_ascii_case(&self.user))
        {
            return Some(
                rest.iter()
                    .skip_while(|word| [":", ","].contains(&word.as_str()))
                    .cloned()
                    .collect(),
            );
        }
        if let Some(rest) =
            self.names.iter().find_map(|name| after(name).or_else(|| after(&format!("@{name}"))))
        {
            return Some(words(rest)).filter(|words| rest.starts_with(':') || is_command(words));
        }
        line.strip_prefix('!')
            .filter(|_| self.allow_none)
            .map(words)
            .filter(|words| is_command(words))
    }

    /// The commands in a message. One that does not start with a command is only talk about them.
    pub fn commands(
        &self,
        lines: &[String],
        is_command: impl Fn(&[String]) -> bool,
    ) -> Result<Vec<Vec<String>>, TooLong> {
        let mut commands = Vec::new();
        for line in lines {
            let start: String = line.chars().take(MAX_LINE_CHARS).collect();
            match self.strip(&start, &is_command) {
                None if commands.is_empty() => break,
                None => {}
                Some(_) if start.len() < line.len() => return Err(TooLong::Line),
                Some(_) if commands.len() == MAX_COMMANDS => return Err(TooLong::Message),
                Some(words) => commands.push(words),
            }
        }
        Ok(commands)
    }
}

/// Makes one word of each run of words that is a name, so that a room's name needs no quotes.
pub fn join_names(mut words: &[String], is_name: impl Fn(&str) -> bool) -> Vec<String> {
    const MAX_WORDS: usize = 6;
    let mut joined = Vec::new();
    while !words.is_empty() {
        let mut lengths =
            (2..=words.len().min(MAX_WORDS)).rev().filter(|_| joined.len() < MAX_WORDS);
        let length = lengths.find(|length| is_name(&words[..*length].join(" "))).unwrap_or(1);
        joined.push(words[..length].join(" "));
        words = &words[length..];
    }
    joined
}

/// The length of time that the words start with, such as `7d` or `1 day`, and how many it takes.
pub fn leading_span(words: &[&str]) -> Option<(String, usize)> {
    let is_time = |text: &String| parse_span(text).is_some();
    let first = bare(words.first()?);
    let spaced = || Some(format!("{}{}", first.parse::<u32>().ok()?, bare(words.get(1)?)));
    let spaced = spaced().filter(is_time).map(|time| (time, 2));
    spaced.or(Some(first.to_owned()).filter(is_time).map(|time| (time, 1)))
}

/// A length of time that a reason starts or ends with, or that follows "for", and where it stands.
pub fn span_among(words: &[&str]) -> Option<(String, std::ops::Range<usize>)> {
    (0..words.len()).find_map(|at| {
        let is_for = words[at].eq_ignore_ascii_case("for");
        let (time, length) = leading_span(&words[at + usize::from(is_for)..])?;
        let end = at + usize::from(is_for) + length;
        (is_for || at == 0 || end == words.len()).then_some((time, at..end))
    })
}
