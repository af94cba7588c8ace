//! What a room's members are told when its ACL changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ruma::OwnedUserId;

use super::{Line, ListId, Message, Show, count, say};
use crate::acl::Diff;
use crate::plan::World;
use crate::policy::Kind;
use crate::room::Room;
use crate::settings::SummaryStyle;

const MAX_BRIEF: usize = 5;
const MAX_DETAILED: usize = 10;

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

/// A change to a room's ACL, and who made it.
pub struct AclChange<'a> {
    pub room: &'a Room,
    pub diff: &'a Diff,
    pub removed: usize,
    /// Those who edited the ACL themselves.
    pub people: BTreeSet<OwnedUserId>,
    /// The list that each unblocked entry came from, where that is known.
    pub lifted: BTreeMap<Arc<str>, ListId>,
}

impl AclChange<'_> {
    /// The list behind an entry, the community's own first. `None` for one of the room's own.
    fn list_of<'a>(&'a self, world: &'a World, entry: &str) -> Option<&'a ListId> {
        let is_bots = world.ledgers.get(&self.room.id).is_some_and(|it| it.owned.contains(entry));
        let rules =
            world.applying(Kind::Server, entry, &self.room.id).into_iter().filter(|_| is_bots);
        let rule = rules.min_by_key(|rule| (world.is_foreign(rule), &rule.list));
        rule.map(|rule| &rule.list).or(self.lifted.get(entry))
    }

    /// Whether naming it publishes nothing that a stranger chose.
    fn is_familiar(&self, world: &World, entry: &str) -> bool {
        let is_ours = match self.list_of(world, entry) {
            Some(list) => world.is_own(list),
            None if self.room.current_acl().is_some_and(|acl| acl.lists(entry)) => {
                world.ledgers.get(&self.room.id).is_none_or(|it| !it.owned.contains(entry))
            }
            None => false,
        };
        is_ours || self.room.members.hosts().any(|host| host.as_str() == entry)
    }

    fn authors(&self, world: &World) -> Line {
        let entries = self.diff.blocked.iter().chain(&self.diff.unblocked);
        let lists: BTreeSet<_> = entries.filter_map(|entry| self.list_of(world, entry)).collect();
        let is_word = |code: &&String| {
            code.len() <= 32 && code.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        };
        let name =
            |list: &ListId| match world.settings.list(list).shortcode.as_ref().filter(is_word) {
                Some(code) => say!("the list `{}`", code),
                None => say!("a ban list"),
            };
        let mut all: Vec<Line> =
            self.people.iter().map(Show::line).chain(lists.into_iter().map(name)).collect();
        all.dedup();
        match all.len() {
            0 => say!("By the moderators or their lists."),
            1..=3 => say!("By {}.", Line::join(all, " and ")),
            more => say!("By {} and {} more.", Line::join(all.into_iter().take(2), ", "), more - 2),
        }
    }
}

/// Some clients fold and hide nothing, so all of it must be fit to show.
pub fn summary(world: &World, change: &AclChange, style: SummaryStyle) -> Message {
    let AclChange { room, diff, removed, .. } = change;
    // A room's first ACL shuts out IP addresses too. That is detail, unless it is all there is.
    let named = diff.blocked.len() + diff.unblocked.len();
    let headline =
        Diff { ip_literals: diff.ip_literals.filter(|_| named == 0), ..Diff::clone(diff) };
    let authors =
        if style == SummaryStyle::Counts { Line::default() } else { change.authors(world) };
    let line =
        say!("Server access changed: {}.", counts(&headline)).then(authors).then(match removed {
            0 => Line::default(),
            1 => say!("1 member was removed first."),
            _ => say!("{} members were removed first.", removed),
        });
    let hidden = |entry: &str| Line::spoiler(entry.replace("www.", "www[.]"));
    let allowed = diff.allow.iter().flatten().filter(|entry| &***entry != "*");
    let groups = [
        ("Blocked", Vec::from_iter(&diff.blocked)),
        ("Unblocked", Vec::from_iter(&diff.unblocked)),
        ("Allowed", allowed.collect()),
    ];
    let (mut items, mut total) = (Vec::new(), 0);
    match style {
        SummaryStyle::Counts | SummaryStyle::Off => return line.into(),
        SummaryStyle::Details => {
            let item = |verb: &str, entry: &str| {
                if world.hides(entry) {
                    return say!("{}: a server whose name is withheld", verb);
                }
                let rules = world.applying(Kind::Server, entry, &room.id);
                let rule = rules
                    .iter()
                    .find(|rule| verb == "Blocked" && !rule.takedown && !rule.reason.is_empty());
                let reason =
                    rule.map(|rule| say!("for {}", Line::spoiler(Line::defused(&rule.reason))));
                say!("{}: {}", verb, hidden(entry)).then(reason.unwrap_or_default())
            };
            let all =
                groups.iter().flat_map(|(verb, entries)| entries.iter().map(move |it| (verb, it)));
            total = all.clone().count().saturating_sub(MAX_DETAILED);
            items.extend(all.take(MAX_DETAILED).map(|(verb, entry)| item(verb, entry)));
        }
        SummaryStyle::Brief | SummaryStyle::Daily => {
            let mut space = MAX_BRIEF;
            for (verb, entries) in &groups {
                let is_fit = |entry: &&&Arc<str>| {
                    (*verb == "Allowed" || change.is_familiar(world, entry)) && !world.hides(entry)
                };
                let names: Vec<Line> =
                    entries.iter().filter(is_fit).take(space).map(|it| hidden(it)).collect();
                let (shown, names) = (names.len(), Line::join(names, ", "));
                space -= shown;
                items.extend((shown > 0).then(|| match entries.len() - shown {
                    0 => say!("{}: {}", verb, names),
                    more => say!("{}: {} and {} more", verb, names, more),
                }));
            }
        }
    }
    items.extend(diff.ip_literals.filter(|_| named > 0).map(|on| {
        say!("{}: servers named by IP address", if on { "Unblocked" } else { "Blocked" })
    }));
    total += items.len();
    Message::from(line).details(say!("Details"), items, total)
}
