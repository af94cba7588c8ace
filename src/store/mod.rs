//! The data folder: a sled database of JSON values, beside the login and the encryption keys.

mod folder;
mod history;
mod rooms;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use folder::{StoreError, check_writable, set_aside, write_private};
pub use rooms::{AclVersion, RoomRecord};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::{error, warn};

use crate::digest::Digest;

const FLUSH_WITHIN: std::time::Duration = std::time::Duration::from_secs(30);

/// What is stored, and by which key. The names are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// Single values, by name.
    Meta,
    /// A `RoomRecord` by room ID.
    Rooms,
    /// ACLs and sets of entries by digest, so that rooms share them.
    Blobs,
    /// The last known rules by list.
    Lists,
    /// When each command was taken up, by event ID.
    Handled,
    /// Open questions by event ID.
    Prompts,
    /// When the bot saw a join, whether it was invited, and the first join, by room and user.
    Joins,
    /// Whose events are being redacted, by room and user.
    Redactions,
    /// Abuse reports by event ID.
    Reports,
    /// Leaked events by room ID.
    Leaks,
    /// A `Record` by serial number.
    History,
}

/// The key of a row in `Joins` or `Redactions`.
pub fn member_key(room: &ruma::RoomId, user: &str) -> String {
    format!("{room} {user}")
}

impl Table {
    pub fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Rooms => "rooms",
            Self::Blobs => "blobs",
            Self::Lists => "lists",
            Self::Handled => "handled",
            Self::Prompts => "prompts",
            Self::Joins => "joins",
            Self::Redactions => "redactions",
            Self::Reports => "reports",
            Self::Leaks => "leaks",
            Self::History => "history",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Mark(u64);

/// A failed write does not stop enforcement. It is remembered, and `fault` makes it loud.
pub struct Store {
    db: sled::Db,
    folder: PathBuf,
    fault: RefCell<Option<String>>,
    /// Blobs known to be stored. Asking sled would read their neighbours from disk.
    blobs: RefCell<HashSet<Digest>>,
    /// How many changes have been made, and how many of them are known to be on disk.
    changes: Cell<u64>,
    flushed: Cell<u64>,
    flushing: Arc<tokio::sync::Mutex<folder::Syncer>>,
    /// Where a damaged database was moved to when this one was opened.
    pub set_aside: Option<PathBuf>,
    _lock: std::fs::File,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let lock = folder::claim(folder)?;
        let (db, set_aside) = folder::open_database(folder)?;
        Ok(Self {
            db,
            folder: folder.to_owned(),
            fault: RefCell::default(),
            blobs: RefCell::default(),
            changes: Cell::default(),
            flushed: Cell::default(),
            flushing: Arc::new(folder::Syncer::new(folder).into()),
            set_aside,
            _lock: lock,
        })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether a bot has ever got as far as running with this folder.
    pub fn has_synced(&self) -> bool {
        self.has(Table::Meta, "position")
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.borrow().clone()
    }

    fn fail(&self, cause: &dyn std::fmt::Display) {
        if self.fault.borrow().is_none() {
            error!(%cause, "the data folder failed; free some space or mend it, then restart");
            self.fault.replace(Some(cause.to_string()));
            // Closing a failed database would wait for ever to flush it.
            std::mem::forget(self.db.clone());
        }
    }

    fn check<T>(&self, result: sled::Result<T>) -> Option<T> {
        result.inspect_err(|cause| self.fail(cause)).ok()
    }

    /// After a failure sled takes no more writes, and may never answer one.
    fn writable(&self, table: Table) -> Option<sled::Tree> {
        self.fault().is_none().then(|| self.tree(table))?
    }

    fn tree(&self, table: Table) -> Option<sled::Tree> {
        self.check(self.db.open_tree(table.name()))
    }

    fn decode<T: DeserializeOwned>(table: Table, bytes: &[u8]) -> Option<T> {
        let skip = |cause: &serde_json::Error| {
            warn!(table = table.name(), line = cause.line(), "skipping a damaged record")
        };
        serde_json::from_slice(bytes).inspect_err(skip).ok()
    }

    pub fn get<T: DeserializeOwned>(&self, table: Table, key: &str) -> Option<T> {
        Self::decode(table, &self.check(self.tree(table)?.get(key))??)
    }

    pub fn has(&self, table: Table, key: &str) -> bool {
        self.tree(table).and_then(|tree| self.check(tree.contains_key(key))) == Some(true)
    }

    pub fn put(&self, table: Table, key: &str, value: &(impl Serialize + ?Sized)) {
        let Some((tree, bytes)) = self.writable(table).zip(serde_json::to_vec(value).ok()) else {
            return;
        };
        if self.check(tree.get(key)).flatten().is_none_or(|stored| stored != bytes) {
            self.changes.update(|count| count + 1);
            self.check(tree.insert(key, bytes));
        }
    }

    pub fn remove(&self, table: Table, key: &str) {
        self.changes.update(|count| count + 1);
        self.writable(table).and_then(|tree| self.check(tree.remove(key)));
    }

    /// In order of key.
    pub fn scan<T: DeserializeOwned>(
        &self,
        table: Table,
        prefix: &str,
    ) -> impl Iterator<Item = (String, T)> + use<'_, T> {
        self.read(table, self.tree(table).map(|tree| tree.scan_prefix(prefix)))
    }

    fn read<T: DeserializeOwned, I>(
        &self,
        table: Table,
        rows: Option<I>,
    ) -> impl Iterator<Item = (String, T)> + use<'_, T, I>
    where
        I: Iterator<Item = sled::Result<(sled::IVec, sled::IVec)>>,
    {
        rows.into_iter().flatten().map_while(|row| self.check(row)).filter_map(
            move |(key, value)| {
                Some((String::from_utf8_lossy(&key).into_owned(), Self::decode(table, &value)?))
            },
        )
    }

    pub fn retain<T: DeserializeOwned>(
        &self,
        table: Table,
        mut keep: impl FnMut(&str, &T) -> bool,
    ) {
        let stale: Vec<String> = self
            .scan(table, "")
            .filter(|(key, value)| !keep(key, value))
            .map(|(key, _)| key)
            .collect();
        for key in stale {
            self.remove(table, &key);
        }
    }

    /// Stands for everything written so far.
    pub fn mark(&self) -> Mark {
        Mark(self.changes.get())
    }

    /// Returns once everything written so far is on disk.
    pub async fn flush(&self) {
        self.flush_to(self.mark()).await;
    }

    /// Costs nothing if a flush since the mark has covered it.
    pub async fn flush_to(&self, Mark(needed): Mark) {
        if self.flushed.get() >= needed || self.fault().is_some() {
            return;
        }
        let turn = self.flushing.clone().lock_owned();
        let Ok(mut syncer) = tokio::time::timeout(FLUSH_WITHIN, turn).await else { return };

        if self.flushed.get() >= needed {
            return;
        }
        let covered = self.changes.get();
        let Some(db) = self.fault().is_none().then(|| self.db.clone()) else { return };
        let flush = move || db.flush().map_err(std::io::Error::from).and_then(|_| syncer.sync());
        match tokio::time::timeout(FLUSH_WITHIN, tokio::task::spawn_blocking(flush)).await {
            Ok(Ok(Ok(()))) => self.flushed.update(|flushed| flushed.max(covered)),
            Ok(Ok(Err(cause))) => self.fail(&cause),
            Ok(Err(_)) | Err(_) => self.fail(&"a write to it never finished"),
        }
    }
}

#[cfg(test)]
mod tests;
