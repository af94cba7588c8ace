//! Text as a reader sees it.

use unicode_normalization::UnicodeNormalization;

use crate::values::event::Object;

/// Unicode's default-ignorable characters.
fn is_invisible(c: char) -> bool {
    matches!(c,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}'
        | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{3164}'
        | '\u{fe00}'..='\u{fe0f}' | '\u{feff}' | '\u{ffa0}' | '\u{fff0}'..='\u{fff8}' | '\u{1bca0}'..='\u{1bca3}'
        | '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}')
}

/// In lower case and NFKC, with invisible characters out and white space as single spaces.
pub fn normalise(text: &str) -> String {
    let visible: String =
        text.chars().filter(|c| !is_invisible(*c)).nfkc().flat_map(char::to_lowercase).collect();
    visible.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A line's worth of text, from a little before a byte offset.
pub fn sample(text: &str, at: usize) -> String {
    let start = text.floor_char_boundary(at.saturating_sub(40));
    let kept: String = text[start..].chars().take(100).collect();
    let dots = |is_cut| if is_cut { "…" } else { "" };
    format!("{}{kept}{}", dots(start > 0), dots(start + kept.len() < text.len()))
}

/// Where `word` stands in `text` and is not part of a longer word.
pub fn find_word(text: &str, word: &str) -> Option<usize> {
    // Scripts from Thai on mostly write no spaces between words.
    let joins = |c: Option<char>| c.is_some_and(|c| c.is_alphanumeric() && c < '\u{e00}');
    text.match_indices(word).map(|(at, _)| at).find(|&at| {
        let runs_in = joins(word.chars().next()) && joins(text[..at].chars().next_back());
        let runs_on =
            joins(word.chars().next_back()) && joins(text[at + word.len()..].chars().next());
        !runs_in && !runs_on
    })
}

fn is_reply(content: &Object) -> bool {
    content.object("m.relates_to").has("m.in_reply_to")
}

/// The plain body, without what a reply quotes.
pub fn body(content: &Object) -> String {
    let body = content.text("body").unwrap_or_default();
    let quoted = |line: &&str| is_reply(content) && line.starts_with('>');
    body.lines().skip_while(quoted).collect::<Vec<_>>().join("\n")
}

/// The HTML body, without what a reply quotes.
pub fn html(content: &Object) -> String {
    let html = content.text("formatted_body").unwrap_or_default();
    match html.split_once("</mx-reply>") {
        Some((_, own)) if is_reply(content) && html.starts_with("<mx-reply>") => own.to_owned(),
        _ => html,
    }
}

/// What HTML shows. Hostile nesting is slow to parse as a tree, so tags are only cut out, and the
/// parser is left to decode the entities.
pub fn shown(html: &str) -> String {
    let mut pieces = html.split('<');
    let first = pieces.next().unwrap_or_default().to_owned();
    let text = pieces.fold(first, |text, piece| match piece.split_once('>') {
        Some((tag, rest)) if ["br", "p", "li", "div"].contains(&tag.trim_matches(['/', ' '])) => {
            text + " " + rest
        }
        Some((_, rest)) => text + rest,
        None => text + piece,
    });
    let nodes = ruma::html::Html::parse(&text);
    nodes.children().filter_map(|node| Some(node.as_text()?.borrow().to_string())).collect()
}
