//! A message as plain text and HTML. All text is escaped, and the whole always fits in an event.

use serde_json::{Value, json};

/// Leaves room for an edit's second copy, encryption's base64, and the event's envelope.
const MAX_BYTES: usize = 20_000;
const MAX_SPAN_CHARS: usize = 400;
const MAX_ITEMS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Span {
    Text(String),
    Strong(String),
    Code(String),
    /// In HTML only, and hidden until clicked.
    Spoiler(String),
    Link {
        label: String,
        id: String,
        url: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Line(Vec<Span>);

/// Builds a `Line` from a template. `{}` takes the next argument, and backticks mark code. Only
/// the template is markup: arguments are always text.
macro_rules! say {
    ($template:literal $(, $argument:expr)* $(,)?) => {{
        // Has the compiler count the arguments.
        let _ = format_args!($template $(, stringify!($argument))*);
        $crate::render::Line::fill($template, vec![$($crate::render::Show::line(&$argument)),*])
    }};
}
pub(crate) use say;

/// One line, with nothing in it that could reorder or hide the text around it.
fn clean(text: &str) -> String {
    let odd =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut chars = text.chars().map(|c| if odd(c) { ' ' } else { c });
    let kept: String = chars.by_ref().take(MAX_SPAN_CHARS).collect();
    if chars.next().is_some() { kept + "…" } else { kept }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl Line {
    pub fn text(text: impl AsRef<str>) -> Self {
        Self(vec![Span::Text(clean(text.as_ref()))])
    }

    pub fn code(text: impl AsRef<str>) -> Self {
        Self(vec![Span::Code(clean(text.as_ref()))])
    }

    pub fn spoiler(text: impl AsRef<str>) -> Self {
        Self(vec![Span::Spoiler(clean(text.as_ref()))])
    }

    /// Someone's words, which no client can make a link of. Some link even inside code.
    pub fn defused(text: &str) -> String {
        let next = text.chars().skip(1).chain([' ']);
        let defuse = |(c, next): (char, char)| match c {
            '.' | ':' | '。' if !next.is_whitespace() && next != c => format!("[{c}]"),
            _ => c.to_string(),
        };
        text.chars().zip(next).map(defuse).collect()
    }

    /// Plain text shows `id` where HTML has the link.
    pub fn link(label: &str, id: &str, url: String) -> Self {
        Self(vec![Span::Link { label: clean(label), id: clean(id), url }])
    }

    pub fn strong(self) -> Self {
        let bold = |span| if let Span::Text(text) = span { Span::Strong(text) } else { span };
        Self(self.0.into_iter().map(bold).collect())
    }

    pub fn fill(template: &str, arguments: Vec<Self>) -> Self {
        let (mut line, mut arguments) = (Self::default(), arguments.into_iter());
        for (index, part) in template.split('`').enumerate() {
            let mut filled = Self::default();
            for (index, piece) in part.split("{}").enumerate() {
                if index > 0 {
                    filled.0.extend(arguments.next().unwrap_or_default().0);
                }
                filled.0.extend((!piece.is_empty()).then(|| Span::Text(piece.to_owned())));
            }
            line.0.extend(if index % 2 == 1 { Self::code(filled.plain()).0 } else { filled.0 });
        }
        line
    }

    pub fn join(lines: impl IntoIterator<Item = Self>, separator: &str) -> Self {
        let mut joined = Self::default();
        for line in lines.into_iter().filter(|line| !line.0.is_empty()) {
            joined.0.extend((!joined.0.is_empty()).then(|| Span::Text(separator.to_owned())));
            joined.0.extend(line.0);
        }
        joined
    }

    /// This sentence, then another.
    pub fn then(self, next: Self) -> Self {
        Self::join([self, next], " ")
    }

    pub fn plain(&self) -> String {
        let text = |span: &Span| match span {
            Span::Text(text) | Span::Strong(text) | Span::Code(text) => text.clone(),
            Span::Spoiler(_) => "(hidden)".to_owned(),
            Span::Link { label, id, .. } if label == id => id.clone(),
            Span::Link { label, id, .. } => format!("{label} ({id})"),
        };
        self.0.iter().map(text).collect()
    }

    fn html(&self) -> String {
        let html = |span: &Span| match span {
            Span::Text(text) => escape(text),
            Span::Strong(text) => format!("<b>{}</b>", escape(text)),
            Span::Code(text) => format!("<code>{}</code>", escape(text)),
            // Clients do not turn code into links.
            Span::Spoiler(text) => {
                format!("<span data-mx-spoiler=\"\"><code>{}</code></span>", escape(text))
            }
            Span::Link { label, url, .. } => {
                format!("<a href=\"{}\">{}</a>", escape(url), escape(label))
            }
        };
        self.0.iter().map(html).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Block {
    Line(Line),
    /// The first items, and how many there are in all.
    List(Vec<Line>, usize),
    /// A list that is folded away in HTML, and absent from plain text.
    Details(Line, Vec<Line>, usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message(Vec<Block>);

impl From<Line> for Message {
    fn from(line: Line) -> Self {
        Self::default().line(line)
    }
}

fn sample(items: impl IntoIterator<Item = Line>) -> (Vec<Line>, usize) {
    let mut items = items.into_iter();
    let first: Vec<Line> = items.by_ref().take(MAX_ITEMS).collect();
    let count = first.len() + items.count();
    (first, count)
}

impl Message {
    pub fn line(mut self, line: Line) -> Self {
        self.0.extend((!line.0.is_empty()).then_some(Block::Line(line)));
        self
    }

    pub fn lines(self, lines: impl IntoIterator<Item = Line>) -> Self {
        lines.into_iter().fold(self, Self::line)
    }

    pub fn list(self, items: impl IntoIterator<Item = Line>) -> Self {
        self.list_of(items, 0)
    }

    /// The first items of a list of `count`.
    pub fn list_of(mut self, items: impl IntoIterator<Item = Line>, count: usize) -> Self {
        let (items, given) = sample(items);
        self.0.extend((given > 0).then_some(Block::List(items, count.max(given))));
        self
    }

    /// A heading and its list, or nothing if the list is empty.
    pub fn section(self, heading: Line, items: impl IntoIterator<Item = Line>) -> Self {
        let (items, count) = sample(items);
        if count == 0 { self } else { self.line(heading).list_of(items, count) }
    }

    /// The first items of a list of `count`, folded away.
    pub fn details(
        mut self,
        summary: Line,
        items: impl IntoIterator<Item = Line>,
        count: usize,
    ) -> Self {
        let items = items.into_iter().take(MAX_ITEMS).collect();
        self.0.extend((count > 0).then_some(Block::Details(summary, items, count)));
        self
    }

    pub fn then(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// All of it, for a terminal.
    pub fn plain(&self) -> String {
        self.render(usize::MAX).0
    }

    fn render(&self, most: usize) -> (String, String) {
        let (mut plain, mut html) = (Vec::new(), String::new());
        for block in self.0.iter().take(most.saturating_add(10)) {
            let (summary, items, count) = match block {
                Block::Line(line) => {
                    plain.push(line.plain());
                    html.push_str(&format!("<p>{}</p>", line.html()));
                    continue;
                }
                Block::List(items, count) => (None, items, count),
                Block::Details(summary, items, count) => (Some(summary), items, count),
            };
            let shown = &items[..items.len().min(most)];
            let more = (*count > shown.len())
                .then(|| Line::text(format!("and {} more", count - shown.len())));
            let items = || shown.iter().chain(&more);
            let list = format!(
                "<ul>{}</ul>",
                items().map(|item| format!("<li>{}</li>", item.html())).collect::<String>()
            );
            match summary {
                Some(summary) => html.push_str(&format!(
                    "<details><summary>{}</summary>{list}</details>",
                    summary.html()
                )),
                None => {
                    plain.extend(items().map(|item| format!("• {}", item.plain())));
                    html.push_str(&list);
                }
            }
        }
        if let cut @ 1.. = self.0.len().saturating_sub(most.saturating_add(10)) {
            plain.push(format!("({cut} more parts did not fit.)"));
            html.push_str(&format!("<p>({cut} more parts did not fit.)</p>"));
        }
        (plain.join("\n"), html)
    }

    /// An `m.notice` that pings nobody. Long lists are cut, with a count of the rest.
    pub fn content(&self) -> Value {
        let notice = |(body, html): (String, String)| json!({"msgtype": "m.notice", "body": body, "format": "org.matrix.custom.html", "formatted_body": html, "m.mentions": {}});
        let mut sizes = [MAX_ITEMS, 70, 50, 30, 20, 10, 5, 2, 0]
            .into_iter()
            .map(|most| notice(self.render(most)));
        sizes.find(|content| content.to_string().len() <= MAX_BYTES).unwrap_or_else(|| {
            let start: String = self.render(0).0.chars().take(1500).collect();
            notice((format!("{start}…"), format!("{}…", escape(&start))))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::dev::testing::seeded;

    #[test]
    fn arguments_are_text_and_never_markup() {
        let content = Message::from(say!("a {} `b {}`", "<i>`{}`\n\u{202e}", "\"&")).content();
        assert_eq!(
            content["formatted_body"],
            "<p>a &lt;i&gt;`{}`   <code>b &quot;&amp;</code></p>"
        );
        assert_eq!(content["body"], "a <i>`{}`   b \"&");
    }

    #[test]
    fn a_long_list_is_cut_with_a_count() {
        let content =
            Message::default().list((0..5000).map(|_| Line::text("x".repeat(300)))).content();
        assert!(content["body"].as_str().unwrap().ends_with("• and 4970 more"));
    }

    proptest! {
        #![proptest_config(seeded(30))]

        #[test]
        fn any_message_fits(shape in vec((0..120usize, 0..30usize), 0..15), filler in "[\"&😀a]") {
            let line = |spans| Line::join(vec![Line::code(filler.repeat(500)); spans], ", ");
            let build = |message: Message, (items, spans): &(usize, usize)| message.line(line(*spans)).list(vec![line(1); *items]);
            prop_assert!(shape.iter().fold(Message::default(), build).content().to_string().len() <= MAX_BYTES);
        }
    }
}
