//! Forbidden words and patterns.

use crate::protection::options::Shape;
use crate::protection::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, text};

pub static DECLARATION: Declaration = Declaration {
    name: "words",
    about: "Words or regular expressions in messages, edits, captions and display names.",
    stored: &[("WordList", ""), ("WordListProtection", "")],
    settings: &[
        Setting::words("words", &[], "", "words or quoted phrases, in any letter case"),
        Setting::words(
            "match",
            &["whole", "anywhere"],
            "whole",
            "`whole` words only, or `anywhere`, so that casino catches casinos",
        ),
        Setting {
            shape: Shape::Patterns,
            ..Setting::words("patterns", &[], "", "regular expressions")
        },
        Setting::number(
            "newcomer_minutes",
            "20",
            "how long after joining this applies; 0 for everyone",
        ),
        Setting::action("ban"),
    ],
    counts: false,
    regulars: Regulars::Warned("that wording is not allowed here"),
    make: || Box::new(Words),
};

struct Words;

impl Protection for Words {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        if !seen.is_newcomer(options.number("newcomer_minutes")) {
            return None;
        }
        let is_own_profile = seen.event.member().is_some_and(|user| user == seen.event.sender);
        let name = seen.event.content.text("displayname").filter(|_| is_own_profile);
        let texts = seen.contents().into_iter().flat_map(|content| {
            [
                text::body(&content),
                text::shown(&text::html(&content)),
                content.text("filename").unwrap_or_default(),
            ]
        });
        let mut texts = texts.chain(name).filter(|text| !text.is_empty());
        let sample = texts.find_map(|text| {
            let text = text::normalise(&text);
            Some(text::sample(&text, options.find_in(&text)?))
        })?;
        Some(Verdict { sample, ..seen.verdict(options.action()) })
    }
}
