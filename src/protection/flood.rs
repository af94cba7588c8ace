//! Too many messages in a minute.

use ruma::OwnedUserId;

use super::{Declaration, Offence, Options, Protection, Seen, Setting, Verdict};
use crate::event::kind;
use crate::recent::{Recent, Window};
use crate::time::MINUTE;

pub static DECLARATION: Declaration = Declaration {
    name: "flood",
    about: "Too many messages in a minute from one user, counted across rooms.",
    stored: &[("BasicFloodingProtection", "")],
    settings: &[
        Setting::number("max_per_minute", "10", "the most messages that are allowed")
            .stored_as("maxPerMinute"),
        Setting::action("ban"),
    ],
    counts: true,
    make: || Box::<Flood>::default(),
};

#[derive(Default)]
struct Flood(Recent<OwnedUserId, Window<Offence>>);

impl Protection for Flood {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        // Reactions and corrections come in bursts from ordinary people.
        let is_message =
            [kind::MESSAGE, kind::STICKER, kind::ENCRYPTED].contains(&seen.event.kind.as_str());
        if !is_message || seen.is_edit() {
            return None;
        }
        let sent = self.0.entry(seen.event.sender.clone());
        sent.exceeds(seen.offence(), seen.now, MINUTE, options.number("max_per_minute").max(1))
            .then(|| Verdict {
                action: options.action(),
                offences: sent.items().cloned().collect(),
            })
    }
}
