//! Walls of text.

use crate::protection::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, text};
use crate::values::event::Object;

pub static DECLARATION: Declaration = Declaration {
    name: "length",
    about: "Messages that are too long, or have too many lines. What a reply quotes does not count.",
    stored: &[],
    settings: &[
        Setting::number("max_characters", "8000", "the most that one message may have; 0 for any"),
        Setting::number("max_lines", "100", "the same for lines"),
        Setting::action("redact"),
    ],
    counts: false,
    regulars: Regulars::Warned("please keep your messages shorter"),
    make: || Box::new(Length),
};

struct Length;

impl Protection for Length {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        let exceeds = |size: usize, limit: &str| (1..size).contains(&options.number(limit));
        let is_wall = |content: &Object| {
            let (body, html) = (text::body(content), text::html(content).to_lowercase());
            let breaks: usize =
                ["<br", "<p>", "<li"].iter().map(|tag| html.matches(tag).count()).sum();
            exceeds(body.chars().count().max(text::shown(&html).chars().count()), "max_characters")
                || exceeds(body.lines().count().max(breaks), "max_lines")
        };
        // An edit's outer copy is a little longer than what it says.
        seen.contents().last().is_some_and(is_wall).then(|| seen.verdict(options.action()))
    }
}
