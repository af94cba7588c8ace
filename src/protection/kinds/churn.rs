//! Joining, leaving and changing profile over and over.

use ruma::{OwnedRoomId, OwnedUserId, UserId};

use crate::protection::{
    Action, Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, span,
};
use crate::values::recent::{Recent, Window};

pub static DECLARATION: Declaration = Declaration {
    name: "membership-churn",
    about: "Repeated joins, leaves and profile changes get a warning, and are then punished.",
    stored: &[("MembershipChangeProtection", "")],
    settings: &[
        Setting::number("max_changes", "7", "the most that one user may make in one room")
            .stored_as("maxChangesPerUser"),
        Setting::number("minutes", "60", "the span over which they are counted")
            .stored_as("timescaleMinutes"),
        Setting::action("ban"),
    ],
    counts: true,
    regulars: Regulars::Warned("please stop joining, leaving and changing your profile so often"),
    make: || Box::<Churn>::default(),
};

#[derive(Default)]
struct Churn(Recent<(OwnedRoomId, OwnedUserId), Window>);

impl Protection for Churn {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        let user = seen.event.member().filter(|user| *user == seen.event.sender)?;
        let (changes, most) =
            (self.0.entry((seen.room.to_owned(), user)), options.number("max_changes").max(1));
        if changes.exceeds((), seen.now, span(options.number("minutes")), most + 1) {
            Some(seen.verdict(options.action()))
        } else {
            (changes.items().count() > most).then(|| seen.verdict(Action::Warn))
        }
    }

    fn forgive(&mut self, user: &UserId) {
        self.0.retain(|(_, other), _| other != user);
    }
}
