//! The one message about a raid.

use std::collections::BTreeMap;

use super::{Line, Message, count, few, name, outcome, room, say};
use crate::plan::World;
use crate::plan::sanction::Sanction;
use crate::protection::Raid;

pub fn raid(world: &World, raid: &Raid) -> Message {
    let mut servers: Vec<_> = raid.servers().into_iter().collect();
    servers.sort_by_key(|(_, accounts)| std::cmp::Reverse(*accounts));
    let servers = servers
        .iter()
        .map(|(host, accounts)| say!("{} ({})", name(world, host.as_str()), accounts));
    let mut done = BTreeMap::<_, usize>::new();
    for (sanction, ..) in &raid.deeds.sanctions {
        *done.entry(*sanction).or_default() += 1;
    }
    let done =
        done.iter().rev().map(|(sanction, times)| count(*times, outcome::verbs(*sanction).0));
    let done: Vec<Line> = done
        .chain((raid.redactions > 0).then(|| match raid.redacted < raid.redactions {
            true => {
                say!("{} of {} redacted so far", raid.redacted, count(raid.redactions, "event"))
            }
            false => say!("{} redacted", count(raid.redactions, "event")),
        }))
        .chain((raid.refused > 0).then(|| say!("{} refused", count(raid.refused, "event"))))
        .chain((raid.warnings > 0).then(|| count(raid.warnings, "warning")))
        .chain(raid.deeds.lockdowns.iter().map(|id| say!("{} locked down", room(world, id))))
        .collect();
    let sample = |(protection, user, text): &(String, ruma::OwnedUserId, String)| {
        let text = if world.hides(user.as_str()) {
            super::hidden()
        } else {
            Line::code(Line::defused(text))
        };
        say!("{}, {}: {}", protection, name(world, user), text)
    };
    let has_banned = raid.deeds.sanctions.iter().any(|(sanction, ..)| *sanction == Sanction::Ban)
        && !raid.undone;
    let tripped = raid.tripped.iter().map(|(protection, times)| say!("{} ({})", protection, times));
    Message::from(say!("🛡️ Protections caught {} since {}.", count(raid.accounts.len(), "account"), raid.began).strong())
        .list([
            say!("Rooms: {}", few(raid.rooms.iter().map(|id| room(world, id)))),
            say!("Servers: {}", few(servers)),
            say!("Accounts: {}", few(raid.accounts.iter().map(|user| name(world, user)))),
            say!("Caught by: {}", Line::join(tripped, ", ")),
            if done.is_empty() { say!("Done: nothing") } else { say!("Done: {}", few(done)) },
        ])
        .section(say!("What tripped it:"), raid.samples.iter().map(sample))
.lines(has_banned.then(|| say!("If one is innocent, `!svalinn unban <user>` lifts the ban and forgives them.")))
.lines((raid.reported > 0).then(|| say!("{} only reported.", count(raid.reported, "account"))))
        .lines(raid.held.then(|| say!("⏸️ Too many established members were caught, so no more of them are touched. Check the protections' settings.")))
        .lines(raid.failure.as_ref().map(|failure| say!("⚠️ {}", failure)))
        .lines(raid.undone.then(|| say!("↩️ This was undone.")))
}
