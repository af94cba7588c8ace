//! The deny entries that the lists call for, ranked. Rooms with the same lists share one.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use ruma::RoomId;

use crate::acl::{Acl, Entries, Merged, Wanted, merge};
use crate::plan::World;
use crate::policy::glob::{self, PatternMap};
use crate::policy::{Entity, Kind, ListId};
use crate::values::digest::Digest;
use crate::values::host::Host;
use crate::values::map::{HashMap, HashSet};
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

/// Enough to outlast the writes that are in flight at once.
const CACHED: usize = 32;
/// So many bytes of a foreign list's seen servers go before the own lists' unseen ones.
const SEEN_SHARE: usize = 4096;
/// Several times what an ACL holds. Entries further back are not compared with the globs.
const MAX_COMPARED: usize = 10_000;

#[derive(Debug, Default)]
pub(in crate::plan) struct Blocklist {
    ranked: Vec<Wanted>,
    /// Entries of held rules: not added, and not lifted where they are in force.
    held: HashSet<Arc<str>>,
}

/// The lists that do not apply in a room.
type Scope = Vec<ListId>;

/// Results that stay true until the rules, settings, budgets or seen servers change.
#[derive(Debug)]
pub(in crate::plan) struct Cache {
    blocklists: Recent<Scope, Arc<Blocklist>>,
    /// Rooms whose own entries differ mostly still get the same ones from the bot.
    entries: Recent<Digest, Entries>,
    merges: Recent<(Scope, Digest, Digest, bool, usize), Arc<Merged>>,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            blocklists: Recent::new(CACHED / 4),
            entries: Recent::new(CACHED / 4),
            merges: Recent::new(CACHED),
        }
    }
}

/// `base` with the bot's entries brought up to date.
pub(in crate::plan) fn merged(
    world: &World,
    room: &RoomId,
    base: &Acl,
    owned: &Entries,
    max_bytes: usize,
) -> Arc<Merged> {
    let lists = world.policy.lists().keys();
    let scope: Scope =
        lists.filter(|id| !world.settings.list(id).enforces(Kind::Server, room)).cloned().collect();
    let blind = world.is_blind(Kind::Server, room);
    let Cache { blocklists, entries, merges } = &mut *world.cache.borrow_mut();
    let key = |acl: &Acl, owned: &Entries| {
        (scope.clone(), acl.digest(), owned.digest(), blind, max_bytes)
    };
    if let Some(known) = merges.get(&key(base, owned)) {
        return known.clone();
    }
    let list = blocklists.recall(scope.clone(), || Arc::new(build(world, room)));
    let kept = owned.filter(|entry| (blind || list.held.contains(entry)) && base.lists(entry));
    let mut merged = if kept.iter().next().is_none() {
        merge(base, owned, &list.ranked, max_bytes)
    } else {
        // What is kept stands in for the room's own entries, so that nothing displaces it.
        let merged = merge(base, &owned.filter(|e| !kept.contains(e)), &list.ranked, max_bytes);
        Merged { owned: merged.owned.union(&kept), claimed: merged.claimed.union(&kept), ..merged }
    };
    let mut share = |set: Entries| entries.recall(set.digest(), || set);
    (merged.owned, merged.claimed) = (share(merged.owned), share(merged.claimed));
    // The room is planned again once it has this ACL, and merging that changes nothing.
    let settled = Merged { claimed: merged.owned.clone(), ..merged.clone() };
    merges.insert(key(&settled.acl, &settled.owned), Arc::new(settled));
    let merged = Arc::new(merged);
    merges.insert(key(base, owned), merged.clone());
    merged
}

/// The server globs that cannot go into an ACL, because an exempt server lies within them.
pub(in crate::plan) fn carved(world: &World) -> HashSet<&Entity> {
    let globs =
        || world.policy.rules(Kind::Server).map(|rule| &rule.entity).filter(|e| e.is_glob());
    let mut carved = HashSet::default();
    for exempt in world.exemptions.values(Kind::Server) {
        if exempt.is_glob() {
            carved.extend(globs().filter(|entity| glob::overlap(entity.text(), exempt.text())));
        } else {
            let covering = world.policy.covering(exempt).into_iter();
            carved.extend(covering.map(|rule| &rule.entity).filter(|entity| entity.is_glob()));
        }
    }
    carved
}

/// One list's entries: those seen in a protected room first, and then the newest.
type Queue = Vec<(Reverse<(bool, Timestamp)>, Arc<str>)>;

fn build(world: &World, room: &RoomId) -> Blocklist {
    let is_exempt = |name: &str| world.exemption(Kind::Server, name).is_some();
    let mut sightings: HashMap<&Entity, Vec<&Host>> = HashMap::default();
    for host in &world.seen {
        for rule in world.rules_for(Kind::Server, host.as_str(), room) {
            sightings.entry(&rule.entity).or_default().push(host);
        }
    }
    let carved = carved(world);
    let mut held = HashSet::default();
    // The community's own rules are one queue, under `None`.
    let mut queues: BTreeMap<Option<&ListId>, Queue> = BTreeMap::new();
    for (id, list) in world.policy.lists() {
        if !world.settings.list(id).enforces(Kind::Server, room) {
            continue;
        }
        let (is_own, spared) = (world.is_own(id), world.budgets.spared_servers(id));
        for rule in list.in_force().filter(|rule| rule.entity.kind() == Kind::Server) {
            let (entity, standing) = (&rule.entity, world.standing(&rule.entity));
            if entity.literal().is_some_and(is_exempt) || !standing.keeps_bans() {
                continue;
            }
            let is_own = is_own || world.is_order(rule);
            let seen = sightings.get(entity).map_or(&[][..], Vec::as_slice);
            let is_spared = |host: &Host| !is_own && spared.contains(host);
            let queue = queues.entry((!is_own).then_some(id)).or_default();
            let mut want = |entry: Arc<str>, is_held: bool| match is_held || standing.is_held() {
                true => drop(held.insert(entry)),
                false => queue.push((Reverse((!seen.is_empty(), rule.written)), entry)),
            };
            let on_sight = entity.is_hashed() || (entity.is_glob() && carved.contains(entity));
            let waits = seen.iter().any(|host| is_spared(host));
            if on_sight || waits {
                seen.iter().for_each(|host| want(host.text(), is_spared(host)));
            }
            if !on_sight {
                want(entity.text().clone(), waits);
            }
        }
    }
    Blocklist { ranked: with_covers(interleave(queues)), held }
}

/// The community's own entries, and then the foreign lists' in turns, each with as many bytes.
fn interleave(queues: BTreeMap<Option<&ListId>, Queue>) -> Vec<Arc<str>> {
    let mut placed = Vec::new();
    for (list, mut queue) in queues {
        queue.sort_unstable();
        let mut bytes = 0;
        for (Reverse((is_seen, _)), entry) in queue {
            bytes += entry.len() + 3;
            let tier: u8 = match (list, is_seen) {
                (None, true) => 0,
                (Some(_), true) if bytes <= SEEN_SHARE => 1,
                (None, false) => 2,
                (Some(_), _) => 3,
            };
            placed.push((tier, bytes, entry));
        }
    }
    placed.sort();
    let mut known = HashSet::with_capacity_and_hasher(placed.len(), Default::default());
    placed
        .into_iter()
        .map(|(.., entry)| entry)
        .filter(|entry| known.insert(entry.clone()))
        .collect()
}

fn with_covers(ranked: Vec<Arc<str>>) -> Vec<Wanted> {
    let mut globs = PatternMap::default();
    for (place, entry) in (0u32..).zip(&ranked).filter(|(_, entry)| glob::is_glob(entry)) {
        globs.insert(entry.clone(), place);
    }
    let wanted = |(place, entry): (usize, Arc<str>)| match place < MAX_COMPARED {
        true => Wanted { covers: globs.wider(&entry).copied().collect(), entry },
        false => entry.into(),
    };
    ranked.into_iter().enumerate().map(wanted).collect()
}
