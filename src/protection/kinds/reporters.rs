//! Reports from members whom the moderators trust.

use std::collections::BTreeSet;

use ruma::{OwnedEventId, OwnedUserId, UserId};

use crate::plan::sanction::Sanction;
use crate::protection::options::Shape;
use crate::protection::{
    Action, Declaration, Options, Protection, Regulars, Seen, Setting, Verdict,
};
use crate::values::recent::Recent;

pub static DECLARATION: Declaration = Declaration {
    name: "trusted-reporters",
    about: "An event that enough of the named members report is redacted, and its sender banned.",
    stored: &[("TrustedReporters", "redact_at=0")],
    settings: &[
        Setting { shape: Shape::Users, ..Setting::words("reporters", &[], "", "user IDs") }
            .stored_as("mxids"),
        Setting::number("redact_at", "2", "how many of them it takes to redact; 0 for never")
            .stored_as("redactThreshold"),
        Setting::number("ban_at", "0", "the same for a ban").stored_as("banThreshold"),
    ],
    counts: false,
    regulars: Regulars::Warned("a message of yours was reported and removed"),
    make: || Box::<Reporters>::default(),
};

#[derive(Default)]
struct Reporters(Recent<OwnedEventId, BTreeSet<OwnedUserId>>);

impl Protection for Reporters {
    fn judge(&mut self, _: &Seen, _: &Options) -> Option<Verdict> {
        None
    }

    fn reported(&mut self, seen: &Seen, by: &UserId, options: &Options) -> Option<Verdict> {
        options.list("reporters").iter().find(|trusted| *trusted == by.as_str())?;
        let reporters = self.0.entry(seen.event.id.clone());
        reporters.insert(by.to_owned()).then_some(())?;
        let steps = [("ban_at", Action::Punish(Sanction::Ban)), ("redact_at", Action::Redact)];
        let is_reached =
            |(limit, _): &(&str, Action)| (1..=reporters.len()).contains(&options.number(limit));
        steps.into_iter().find(is_reached).map(|(_, action)| seen.verdict(action))
    }
}
