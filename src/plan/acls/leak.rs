//! Events that got past an ACL, and who let them in.

use std::collections::BTreeMap;
use std::time::Duration;

use ruma::{EventId, OwnedEventId};
use serde::{Deserialize, Serialize};

use crate::acl::Acl;
use crate::values::event::{Event, kind};
use crate::values::host::Host;
use crate::values::map::HashSet;
use crate::values::time::Timestamp;

/// An event that arrives this soon after an ACL may have been sent before the ACL reached anyone.
pub const IN_FLIGHT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leak {
    pub event: OwnedEventId,
    pub from: Host,
    /// The allowed servers' events that name it as a parent, in order of arrival.
    pub carriers: Vec<(Host, OwnedEventId)>,
    /// The homeserver did not say which events build on which. Only Synapse does.
    #[serde(default)]
    pub untraceable: bool,
}

/// Finds leaks in a room's events, given oldest first in the federation format. `acl` is the
/// current ACL, and `before` tells which servers were denied when the first event arrived.
///
/// Senders choose their timestamps, so those of denied servers count for nothing. An event is a
/// leak if it descends from the ACL that denied its server, which shows that it was made later,
/// or if the next event of an allowed server shows that it came well after that ACL.
pub fn find(
    events: &[Event],
    acl: &Acl,
    denied_at_start: impl Fn(&Host) -> bool,
    now: Timestamp,
) -> Vec<Leak> {
    let senders: HashSet<Host> = events.iter().map(|event| Host::of(&event.sender)).collect();
    let acls: Vec<Option<Acl>> = events
        .iter()
        .map(|event| event.is_state(kind::ACL).then(|| Acl::parse(&event.content)))
        .collect();
    let untraceable = events.iter().all(|event| event.prev_events.is_empty());
    let mut leaks: Vec<(usize, Leak)> = Vec::new();
    for host in senders.iter().filter(|host| !acl.allows(host)) {
        let mut denied_since = denied_at_start(host).then_some(Timestamp(0));
        let mut after_acl: HashSet<&EventId> = HashSet::default();
        for (index, event) in events.iter().enumerate() {
            if let Some(then) = &acls[index] {
                let denies = !then.allows(host);
                denied_since = denies.then(|| denied_since.unwrap_or(event.sent));
                if denies {
                    after_acl.insert(&event.id);
                } else {
                    after_acl.clear();
                }
            } else if event.prev_events.iter().any(|parent| after_acl.contains(&**parent)) {
                after_acl.insert(&event.id);
            }
            let Some(since) = denied_since.filter(|_| Host::of(&event.sender) == *host) else {
                continue;
            };
            let next_honest =
                events[index..].iter().find(|later| acl.allows(&Host::of(&later.sender)));
            let arrived = next_honest.map_or(now, |later| later.sent.min(now));
            let late = arrived.since(since) > IN_FLIGHT && event.sent > since + IN_FLIGHT;
            if since == Timestamp(0) || after_acl.contains(&*event.id) || late {
                let carriers = carriers(&events[index..], acl);
                leaks.push((
                    index,
                    Leak { event: event.id.clone(), from: host.clone(), carriers, untraceable },
                ));
            }
        }
    }
    leaks.sort_by_key(|(index, _)| *index);
    leaks.into_iter().map(|(_, leak)| leak).collect()
}

/// The allowed servers that built on the first of `events`, directly or through other leaked
/// events, each with its first such event.
fn carriers(events: &[Event], acl: &Acl) -> Vec<(Host, OwnedEventId)> {
    let mut leaked: HashSet<&EventId> =
        events.first().map(|event| &*event.id).into_iter().collect();
    let mut carriers: Vec<(Host, OwnedEventId)> = Vec::new();
    for event in events.iter().skip(1) {
        if event.prev_events.iter().any(|parent| leaked.contains(&**parent)) {
            let host = Host::of(&event.sender);
            if !acl.allows(&host) {
                leaked.insert(&event.id);
            } else if carriers.iter().all(|(known, _)| *known != host) {
                carriers.push((host, event.id.clone()));
            }
        }
    }
    carriers
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Suspect {
    pub host: Host,
    /// How many leaks it was the first to build on.
    pub first: usize,
    /// How many it built on after another server had.
    pub later: usize,
    /// A leaked event, and the suspect's event that names it.
    pub evidence: (OwnedEventId, OwnedEventId),
}

/// An honest server sees a leaked event only after the leaking one has built on it, so being
/// first is what counts. The bot's own server is never a suspect.
pub fn suspects<'a>(leaks: impl IntoIterator<Item = &'a Leak>, own: &Host) -> Vec<Suspect> {
    let mut found: BTreeMap<&Host, Suspect> = BTreeMap::new();
    for leak in leaks {
        for (place, (host, event)) in
            leak.carriers.iter().enumerate().filter(|(_, (host, _))| host != own)
        {
            let evidence = (leak.event.clone(), event.clone());
            let blank =
                || Suspect { host: host.clone(), first: 0, later: 0, evidence: evidence.clone() };
            let suspect = found.entry(host).or_insert_with(blank);
            if place == 0 {
                (suspect.first, suspect.evidence) = (suspect.first + 1, evidence);
            } else {
                suspect.later += 1;
            }
        }
    }
    let mut ranked: Vec<Suspect> = found.into_values().collect();
    ranked.sort_by_key(|suspect| std::cmp::Reverse((suspect.first, suspect.later)));
    ranked
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::dev::testing::{BOT, NOW, acl, event, host, state};
    use crate::values::time::MINUTE;

    fn said(server: &str, parents: &[&Event]) -> Event {
        let prev_events = parents.iter().map(|parent| parent.id.clone()).collect();
        Event { prev_events, ..event(&format!("@u:{server}"), kind::MESSAGE, json!({})) }
    }

    fn ban() -> (Event, Acl) {
        let content = json!({"allow": ["*"], "deny": ["evil.example"]});
        (state(BOT, kind::ACL, "", content.clone()), acl(content))
    }

    #[test]
    fn the_first_to_build_on_a_leak_outranks_a_busier_honest_server() {
        let (ban, acl) = ban();
        let join = said("evil.example", &[&ban]);
        let spam = said("evil.example", &[&join]);
        let relay = said("leaky.example", &[&spam]);
        let honest = [said("honest.example", &[&spam]), said("honest.example", &[&spam, &join])];
        let own = said("home.example", &[&spam]);
        let events = [vec![ban, join, spam, relay], honest.to_vec(), vec![own]].concat();
        let ranked = suspects(&find(&events, &acl, |_| false, NOW), &host("home.example"));
        let ranked: Vec<_> = ranked.iter().map(|s| (s.host.as_str(), s.first, s.later)).collect();
        assert_eq!(ranked, [("leaky.example", 2, 0), ("honest.example", 0, 2)]);
    }

    #[test]
    fn events_from_before_the_acl_or_in_flight_are_no_leak() {
        let (ban, acl) = ban();
        let early = said("evil.example", &[]);
        let in_flight = said("evil.example", &[&early]);
        let much_later =
            Event { sent: NOW + MINUTE, ..said("honest.example", &[&ban, &in_flight]) };
        assert_eq!(find(&[early, ban, in_flight, much_later], &acl, |_| false, NOW + MINUTE), []);
    }

    #[test]
    fn a_forged_time_does_not_hide_a_leak() {
        let (ban, acl) = ban();
        let forged = Event { sent: Timestamp(1), ..said("evil.example", &[]) };
        assert_eq!(find(std::slice::from_ref(&forged), &acl, |_| true, NOW).len(), 1);
        let forged = Event { prev_events: vec![ban.id.clone()], ..forged };
        assert_eq!(find(&[ban, forged], &acl, |_| false, NOW).len(), 1);
    }
}
