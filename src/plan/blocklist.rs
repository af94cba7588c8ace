//! The deny entries that the lists call for, ranked. Rooms with the same lists share one.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ruma::RoomId;

use super::World;
use crate::acl::{Acl, Entries, Merged, merge};
use crate::digest::Digest;
use crate::host::Host;
use crate::policy::glob::{self, PatternSet};
use crate::policy::{Entity, Kind, ListId};
use crate::recent::Recent;
use crate::time::Timestamp;

/// Enough to outlast the writes that are in flight at once.
const CACHED: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Blocklist {
    /// Servers seen in protected rooms, then the community's own lists, then the newest.
    ranked: Vec<Arc<str>>,
    /// Entries of held rules: not added, and not lifted where they are in force.
    held: HashSet<Arc<str>>,
}

/// The lists that do not apply in a room.
type Scope = Vec<ListId>;

/// Results that stay true until the rules, settings or seen servers change.
#[derive(Debug)]
pub(super) struct Cache {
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
pub(super) fn merged(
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
    let is_kept = |entry: &str| {
        (blind || list.held.contains(entry)) && owned.contains(entry) && base.lists(entry)
    };
    let kept = owned.iter().filter(|entry| is_kept(entry));
    let wanted = kept.chain(list.ranked.iter().filter(|entry| !is_kept(entry)));
    let mut merged = merge(base, owned, wanted, max_bytes);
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
pub(super) fn carved(world: &World) -> HashSet<&Entity> {
    let globs =
        || world.policy.rules(Kind::Server).map(|rule| &rule.entity).filter(|e| e.is_glob());
    let mut carved = HashSet::new();
    for exempt in world.exemptions.values(Kind::Server) {
        if exempt.is_glob() {
            carved.extend(globs().filter(|entity| glob::overlap(entity.text(), exempt.text())));
        } else {
            carved.extend(
                world
                    .policy
                    .covering(exempt)
                    .into_iter()
                    .map(|r| &r.entity)
                    .filter(|e| e.is_glob()),
            );
        }
    }
    carved
}

fn build(world: &World, room: &RoomId) -> Blocklist {
    let is_exempt = |name: &str| world.exemption(Kind::Server, name).is_some();
    let mut sightings: HashMap<&Entity, Vec<&Host>> = HashMap::new();
    for host in &world.seen {
        for rule in world.rules_for(Kind::Server, host.as_str(), room) {
            sightings.entry(&rule.entity).or_default().push(host);
        }
    }
    let carved = carved(world);
    let is_own = |id: &&ListId| id.path().is_some() || world.can_write(id, Kind::Server);
    let own_lists: HashSet<&ListId> = world.policy.lists().keys().filter(is_own).collect();

    let mut list = Blocklist::default();
    let mut ranks: HashMap<Arc<str>, (bool, bool, Timestamp)> = HashMap::new();
    for rule in world.policy.rules(Kind::Server).filter(|rule| world.enforces(rule, room)) {
        let (entity, seen) = (&rule.entity, sightings.get(&rule.entity));
        let entries: Vec<Arc<str>> = if entity.is_hashed() || carved.contains(entity) {
            seen.into_iter().flatten().map(|host| host.text()).collect()
        } else if entity.literal().is_some_and(is_exempt) {
            continue;
        } else {
            vec![entity.text().clone()]
        };
        let standing = world.standing(entity);
        if standing.is_held() {
            list.held.extend(entries);
        } else if standing.applies() {
            let rank = (seen.is_some(), own_lists.contains(&rule.list), rule.written);
            for entry in entries {
                let best = ranks.entry(entry).or_insert(rank);
                *best = rank.max(*best);
            }
        }
    }
    let globs: PatternSet = ranks.keys().filter(|entry| glob::is_glob(entry)).cloned().collect();
    let needed = ranks.into_iter().filter(|(entry, _)| !globs.has_wider(entry));
    let mut ranked: Vec<_> = needed.map(|(entry, rank)| (Reverse(rank), entry)).collect();
    ranked.sort_unstable();
    list.ranked = ranked.into_iter().map(|(_, entry)| entry).collect();
    list
}
