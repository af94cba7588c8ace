//! New members from servers that are being abused.

use crate::policy::{Entity, Kind};
use crate::protection::options::Shape;
use crate::protection::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict};
use crate::values::host::Host;

pub static DECLARATION: Declaration = Declaration {
    name: "newcomers",
    about: "Whoever joins from named servers is removed or muted. Members who are there already stay.",
    stored: &[("NewJoinerProtection", "action=ban")],
    settings: &[
        Setting {
            name: "servers",
            shape: Shape::Servers,
            default: "",
            about: "server names or globs",
            stored: "serverNames",
        },
        Setting::action("kick"),
    ],
    counts: false,
    regulars: Regulars::Spared,
    make: || Box::new(Newcomers),
};

struct Newcomers;

impl Protection for Newcomers {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        // Someone inside vouched for whoever was invited.
        if !seen.event.is_join() || seen.event.previous_membership().as_deref() == Some("invite") {
            return None;
        }
        let host = Host::of(&seen.event.sender);
        let is_named = |pattern: &String| {
            Entity::parse(Kind::Server, pattern).is_ok_and(|named| named.matches(host.as_str()))
        };
        options.list("servers").iter().any(is_named).then(|| seen.verdict(options.action()))
    }
}
