//! Each room's ledger and its recent ACLs.

use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::{Store, Table};
use crate::acl::{Acl, Entries, Pool};
use crate::plan::Ledger;
use crate::values::digest::Digest;
use crate::values::event::Object;
use crate::values::map::{HashMap, HashSet};
use crate::values::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AclVersion {
    pub acl: Digest,
    pub event: OwnedEventId,
    pub by: OwnedUserId,
    pub at: Timestamp,
    pub broken: bool,
    /// The bot's entries at the time, which a rollback must not make the room's own.
    pub owned: Option<Digest>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RoomRecord {
    /// Oldest first.
    pub versions: Vec<AclVersion>,
    /// The ACL that the room's members last heard of.
    pub announced: Option<Digest>,
    /// Since when the ACL has differed from that.
    pub unannounced_since: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
struct StoredAcl {
    content: Object,
    /// More of its deny entries.
    entries: Digest,
}

#[derive(Serialize, Deserialize)]
struct Row {
    ledger: Option<(Ledger, Digest)>,
    record: RoomRecord,
}

impl Store {
    fn put_blob<T: Serialize>(&self, digest: Digest, value: impl FnOnce() -> T) -> Digest {
        if self.blobs.borrow_mut().insert(digest) {
            self.put(Table::Blobs, &digest.to_string(), &value());
        }
        digest
    }

    /// Those of its entries that are in `owned` are stored apart, once for all rooms.
    pub fn put_acl(&self, acl: &Acl, owned: &Entries) -> Digest {
        self.put_blob(acl.digest(), || {
            let shared = owned.within(acl.deny());
            StoredAcl {
                content: acl.without(&shared).content(),
                entries: self.put_entries(&shared),
            }
        })
    }

    pub fn put_entries(&self, entries: &Entries) -> Digest {
        self.put_blob(entries.digest(), || entries)
    }

    pub fn acl(&self, digest: Digest) -> Option<Acl> {
        let stored: StoredAcl = self.get(Table::Blobs, &digest.to_string())?;
        let (own, shared) = (Acl::parse(&stored.content), self.entries(stored.entries)?);
        Some(own.with_deny(own.deny().iter().chain(shared.iter()).cloned()))
    }

    pub fn entries(&self, digest: Digest) -> Option<Entries> {
        self.get(Table::Blobs, &digest.to_string())
    }

    pub fn put_room(&self, room: &RoomId, ledger: Option<&Ledger>, record: &RoomRecord) {
        let ledger = ledger.map(|ledger| (ledger.clone(), self.put_entries(&ledger.owned)));
        self.put(Table::Rooms, room.as_str(), &Row { ledger, record: record.clone() });
    }

    pub fn rooms(&self, pool: &mut Pool) -> Vec<(OwnedRoomId, Option<Ledger>, RoomRecord)> {
        let mut shared: HashMap<Digest, Option<Entries>> = HashMap::default();
        let rooms = self.scan::<Row>(Table::Rooms, "").filter_map(|(room, row)| {
            let ledger = row.ledger.and_then(|(ledger, digest)| {
                let load =
                    || Some(self.entries(digest)?.iter().map(|entry| pool.share(entry)).collect());
                Some(Ledger { owned: shared.entry(digest).or_insert_with(load).clone()?, ..ledger })
            });
            Some((room.try_into().ok()?, ledger, row.record))
        });
        rooms.collect()
    }

    pub fn drop_unused_blobs(&self) {
        self.blobs.take();
        let mut used = HashSet::default();
        for (_, Row { ledger, record }) in self.scan(Table::Rooms, "") {
            let acls = record.versions.iter().map(|version| version.acl).chain(record.announced);
            let acls = acls.filter(|acl| used.insert(acl.to_string()));
            let shared: Vec<_> = acls
                .map(|acl| Some(self.get::<StoredAcl>(Table::Blobs, &acl.to_string())?.entries))
                .collect();
            let owned = record
                .versions
                .iter()
                .map(|version| version.owned)
                .chain([ledger.map(|(_, owned)| owned)]);
            used.extend(owned.chain(shared).flatten().map(|digest| digest.to_string()));
        }
        if self.fault().is_none() {
            self.retain(Table::Blobs, |key, _: &IgnoredAny| used.contains(key));
        }
    }
}
