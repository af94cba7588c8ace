//! The same text from several new accounts, or in several rooms.

use std::collections::BTreeSet;

use super::{Declaration, Offence, Options, Protection, Seen, Setting, Verdict, span, text};
use crate::digest::Digest;
use crate::recent::{Recent, Window};

pub static DECLARATION: Declaration = Declaration {
    name: "duplicates",
    about: "The same text from several new accounts, or from one in several rooms.",
    stored: &[],
    settings: &[
        Setting::number("max_accounts", "3", "the most new accounts that may send one text"),
        Setting::number("max_rooms", "2", "the most rooms that one text may be sent to"),
        Setting::number("min_length", "20", "shorter texts, such as greetings, are ignored"),
        Setting::number("minutes", "10", "how long a text is remembered"),
        Setting::number(
            "newcomer_minutes",
            "1440",
            "how long after joining this applies; 0 for everyone",
        ),
        Setting::action("ban"),
    ],
    counts: true,
    make: || Box::<Duplicates>::default(),
};

const MAX_COPIES: usize = 100;

#[derive(Default)]
struct Duplicates(Recent<Digest, Window<Offence>>);

impl Protection for Duplicates {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        // The body of an image or file is only its name.
        let content =
            seen.contents().pop().filter(|content| !content.has("url") && !content.has("file"))?;
        let text = text::normalise(&text::body(&content));
        if text.chars().count() < options.number("min_length")
            || !seen.is_newcomer(options.number("newcomer_minutes"))
        {
            return None;
        }
        let copies = self.0.entry(Digest::of(text));
        copies.exceeds(seen.offence(), seen.now, span(options.number("minutes")), MAX_COPIES);
        let accounts: BTreeSet<_> = copies.items().map(|(_, user, _)| user).collect();
        let is_own = |offence: &&Offence| offence.1 == seen.event.sender;
        let rooms: BTreeSet<_> = copies.items().filter(is_own).map(|(room, ..)| room).collect();
        let offences = if accounts.len() > options.number("max_accounts").max(1) {
            copies.items().cloned().collect()
        } else if rooms.len() > options.number("max_rooms").max(1) {
            copies.items().filter(is_own).cloned().collect()
        } else {
            return None;
        };
        Some(Verdict { action: options.action(), offences })
    }
}
