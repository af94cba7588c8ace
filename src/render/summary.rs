//! What a room's members are told when its ACL changes.

use std::sync::Arc;

use ruma::RoomId;

use super::{Line, Message, count, say};
use crate::acl::Diff;
use crate::plan::World;
use crate::policy::Kind;

/// "2 servers blocked, 1 unblocked", with no names.
pub fn counts(diff: &Diff) -> Line {
    let (blocked, unblocked) = (diff.blocked.len(), diff.unblocked.len());
    let parts = [
        (blocked > 0).then(|| say!("{} blocked", count(blocked, "server"))),
        (unblocked > 0).then(|| match blocked {
            0 => say!("{} unblocked", count(unblocked, "server")),
            _ => say!("{} unblocked", unblocked),
        }),
        diff.allow.as_ref().map(|allow| match allow.contains("*") {
            true => say!("all other servers allowed"),
            false => say!("only {} allowed", count(allow.len(), "server")),
        }),
        diff.ip_literals
            .map(|allowed| say!("IP addresses {}", if allowed { "allowed" } else { "blocked" })),
    ];
    Line::join(parts.into_iter().flatten(), ", ")
}

/// Server names can be abusive, so they and the reasons show only after two clicks.
pub fn summary(
    world: &World,
    room: &RoomId,
    diff: &Diff,
    removed: usize,
    with_details: bool,
) -> Message {
    // A room's first ACL shuts out IP addresses too. That is detail, unless it is all there is.
    let named = diff.blocked.len() + diff.unblocked.len();
    let headline = Diff { ip_literals: diff.ip_literals.filter(|_| named == 0), ..diff.clone() };
    let line = say!("Server access changed: {}.", counts(&headline)).then(match removed {
        0 => Line::default(),
        1 => say!("1 member was removed first."),
        _ => say!("{} members were removed first.", removed),
    });
    if !with_details {
        return line.into();
    }
    let item = |verb: &str, entry: &Arc<str>| {
        if world.hides(entry) {
            return say!("{}: a server whose name is withheld", verb);
        }
        let rules = world.rules_for(Kind::Server, entry, room);
        let reason = rules
            .iter()
            .find(|rule| verb == "Blocked" && !rule.takedown && !rule.reason.is_empty());
        let line = say!("{}: {}", verb, Line::spoiler(entry));
        line.then(
            reason.map_or_else(Line::default, |rule| say!("for {}", Line::spoiler(&rule.reason))),
        )
    };
    let blocked = diff.blocked.iter().map(|entry| item("Blocked", entry));
    let unblocked = diff.unblocked.iter().map(|entry| item("Unblocked", entry));
    let allowed = diff
        .allow
        .iter()
        .flatten()
        .filter(|entry| &***entry != "*")
        .map(|entry| item("Allowed", entry));
    let addresses = diff.ip_literals.filter(|_| named > 0).map(|on| {
        say!("{}: servers named by IP address", if on { "Unblocked" } else { "Blocked" })
    });
    let others: Vec<Line> = allowed.chain(addresses).collect();
    let total = named + others.len();
    Message::from(line).details(say!("Details"), blocked.chain(unblocked).chain(others), total)
}
