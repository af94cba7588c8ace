//! The same text from several new accounts, or in several rooms.

use std::collections::BTreeSet;

use ruma::{OwnedUserId, UserId};

use crate::protection::{
    Declaration, Offence, Options, Protection, Regulars, Seen, Setting, Verdict, span, text,
};
use crate::values::digest::Digest;
use crate::values::recent::{Recent, Window};

pub static DECLARATION: Declaration = Declaration {
    name: "duplicates",
    about: "The same text from several new accounts, its first sender aside, or from one in several rooms.",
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
    regulars: Regulars::Warned("please do not send the same text again"),
    make: || Box::<Duplicates>::default(),
};

const MAX_COPIES: usize = 100;

#[derive(Default)]
struct Duplicates(Recent<Digest, Text>);

#[derive(Default)]
struct Text {
    /// Who sent it first. Anyone can copy them, so the copies are not their doing.
    author: Option<OwnedUserId>,
    copies: Window<Offence>,
}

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
        let Text { author, copies } = self.0.entry(Digest::of_parts([seen.circle, &text]));
        copies.exceeds(seen.offence(), seen.now, span(options.number("minutes")), MAX_COPIES);
        if copies.items().count() == 1 {
            *author = Some(seen.event.sender.clone());
        }
        let accounts: BTreeSet<_> = copies.items().map(|(_, user, _)| user).collect();
        let is_own = |offence: &&Offence| offence.1 == seen.event.sender;
        let is_copy = |offence: &&Offence| Some(&offence.1) != author.as_ref();
        let rooms: BTreeSet<_> = copies.items().filter(is_own).map(|(room, ..)| room).collect();
        let is_copied = accounts.len() > options.number("max_accounts").max(1)
            && author.as_ref() != Some(&seen.event.sender);
        let offences = if is_copied {
            copies.items().filter(is_copy).cloned().collect()
        } else if rooms.len() > options.number("max_rooms").max(1) {
            copies.items().filter(is_own).cloned().collect()
        } else {
            return None;
        };
        Some(Verdict { offences, ..seen.verdict(options.action()) })
    }

    fn forgive(&mut self, user: &UserId) {
        self.0.retain(|_, text| {
            text.copies.retain(|(_, other, _)| other != user);
            true
        });
    }
}
