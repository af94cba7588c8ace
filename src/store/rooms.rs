//! Each room's ledger and its recent ACLs.

use std::collections::{HashMap, HashSet};

use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::{Store, Table};
use crate::acl::{Acl, Entries, Pool};
use crate::digest::Digest;
use crate::event::Object;
use crate::plan::Ledger;
use crate::time::Timestamp;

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
struct Row {
    ledger: Option<(Ledger, Digest)>,
    record: RoomRecord,
}

impl Store {
    fn put_blob(&self, digest: Digest, value: &impl Serialize) -> Digest {
        if self.blobs.borrow_mut().insert(digest) {
            self.put(Table::Blobs, &digest.to_string(), value);
        }
        digest
    }

    pub fn put_acl(&self, acl: &Acl) -> Digest {
        self.put_blob(acl.digest(), acl)
    }

    pub fn put_entries(&self, entries: &Entries) -> Digest {
        self.put_blob(entries.digest(), entries)
    }

    pub fn acl(&self, digest: Digest) -> Option<Object> {
        self.get(Table::Blobs, &digest.to_string())
    }

    pub fn entries(&self, digest: Digest) -> Option<Entries> {
        self.get(Table::Blobs, &digest.to_string())
    }

    pub fn put_room(&self, room: &RoomId, ledger: Option<&Ledger>, record: &RoomRecord) {
        let ledger = ledger.map(|ledger| (ledger.clone(), self.put_entries(&ledger.owned)));
        self.put(Table::Rooms, room.as_str(), &Row { ledger, record: record.clone() });
    }

    pub fn rooms(&self, pool: &mut Pool) -> Vec<(OwnedRoomId, Option<Ledger>, RoomRecord)> {
        let mut shared: HashMap<Digest, Option<Entries>> = HashMap::new();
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
        let mut used = HashSet::new();
        for (_, Row { ledger, record }) in self.scan(Table::Rooms, "") {
            let versions =
                record.versions.iter().flat_map(|version| [Some(version.acl), version.owned]);
            let digests = versions.chain([record.announced, ledger.map(|(_, owned)| owned)]);
            used.extend(digests.flatten().map(|digest| digest.to_string()));
        }
        if self.fault().is_none() {
            self.retain(Table::Blobs, |key, _: &IgnoredAny| used.contains(key));
        }
    }
}
