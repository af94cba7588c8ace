//! Messages that ping too many people.

use std::collections::BTreeSet;

use ruma::{OwnedEventId, OwnedUserId, UserId};

use crate::protection::{
    Action, Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, span, text,
};
use crate::room::Names;
use crate::values::event::Object;
use crate::values::recent::{Recent, Window};
use crate::values::reference::Reference;

pub static DECLARATION: Declaration = Declaration {
    name: "mentions",
    about: "Messages that mention too many people, or are mostly members' names, are redacted, and a repeat is punished.",
    stored: &[("MentionSpam", ""), ("MentionLimitProtection", "max_mentions=3")],
    settings: &[
        Setting::number("max_mentions", "10", "the most that one message may have")
            .stored_as("maxMentions"),
        Setting::number("room_counts_as", "1", "how many mentions `@room` is worth"),
        Setting::number("repeat_minutes", "60", "how soon a second one is a repeat"),
        Setting::action("ban"),
    ],
    counts: false,
    regulars: Regulars::Warned("please mention fewer people at once"),
    make: || Box::<Mentions>::default(),
};

#[derive(Default)]
struct Mentions(Recent<OwnedUserId, Window<OwnedEventId>>);

/// Each user counts once, however they are mentioned.
fn count(content: &Object, names: &Names, room_counts_as: usize) -> usize {
    let declared = content.object("m.mentions");
    let mut users: BTreeSet<OwnedUserId> = declared.items("user_ids").into_iter().collect();
    let mut room = declared.get("room") == Some(true);
    let written = format!("{} {}", text::body(content), text::html(content));
    for word in written.split(|c: char| c.is_whitespace() || "\"'<>(),;".contains(c)) {
        let word = word.trim_end_matches(['.', ':', '!', '?']);
        room |= word == "@room";
        if let Some(Reference::User(user)) = Reference::parse(word) {
            users.insert(user);
        }
    }
    // A name pings its owner only in a message that does not declare whom it mentions.
    let named = if content.has("m.mentions") { 0 } else { names.listed_in(&text::body(content)) };
    users.len().max(named) + if room { room_counts_as } else { 0 }
}

impl Protection for Mentions {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        let most = seen
            .contents()
            .iter()
            .map(|content| count(content, seen.names, options.number("room_counts_as")))
            .max()?;
        (most > options.number("max_mentions")).then(|| {
            let earlier = self.0.entry(seen.event.sender.clone());
            // An edit is no second offence.
            let message = seen.original();
            let repeat = earlier.items().all(|other| *other != message)
                && earlier.exceeds(message, seen.now, span(options.number("repeat_minutes")), 1);
            seen.verdict(if repeat { options.action() } else { Action::Redact })
        })
    }

    fn forgive(&mut self, user: &UserId) {
        self.0.remove(&user.to_owned());
    }
}
