//! Too many joins at once.

use ruma::OwnedRoomId;

use crate::protection::{
    Action, Declaration, Offence, Options, Protection, Regulars, Seen, Setting, Verdict, span,
};
use crate::values::recent::{Recent, Window};

pub static DECLARATION: Declaration = Declaration {
    name: "join-wave",
    about: "Too many joins start a lockdown that ends by itself.",
    stored: &[("JoinWaveShortCircuit", ""), ("JoinWaveShortCircuitProtection", "")],
    settings: &[
        Setting::number("max_joins", "50", "the most users that may join one room")
            .stored_as("maxPer"),
        Setting::number("minutes", "60", "the span over which they are counted")
            .stored_as("timescaleMinutes"),
        Setting::number("lockdown_minutes", "60", "how long the room stays invite-only"),
    ],
    counts: true,
    regulars: Regulars::Spared,
    make: || Box::<JoinWave>::default(),
};

#[derive(Default)]
struct JoinWave(Recent<OwnedRoomId, Window<Offence>>);

impl Protection for JoinWave {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        if !seen.event.is_join() || seen.event.previous_membership().as_deref() == Some("invite") {
            return None;
        }
        let joins = self.0.entry(seen.room.to_owned());
        // One user going in and out must not be able to close a room.
        if joins.items().any(|(_, user, _)| *user == seen.event.sender) {
            return None;
        }
        let limit = options.number("max_joins").max(1);
        joins.exceeds(seen.offence(), seen.now, span(options.number("minutes")), limit).then(|| {
            Verdict {
                action: Action::Lockdown(span(options.number("lockdown_minutes").max(1))),
                // The count starts again, or the first join after the lockdown would start another.
                offences: std::mem::take(joins).items().cloned().collect(),
                sample: String::new(),
            }
        })
    }
}
