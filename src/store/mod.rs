//! The data folder: a sled database of JSON values, beside the login and the encryption keys.

pub mod disk;
mod folder;
mod history;
pub mod meta;
mod rooms;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};

pub use folder::{StoreError, check_writable, set_aside, write_private};
pub use rooms::{AclVersion, RoomRecord};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::{error, warn};

use self::disk::{Disk, Sled};
use crate::values::digest::Digest;
use crate::values::map::HashSet;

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
    /// Abuse reports by event ID or user ID.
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
    disk: Box<dyn Disk>,
    folder: PathBuf,
    fault: RefCell<Option<String>>,
    /// Blobs known to be stored. Asking sled would read their neighbours from disk.
    blobs: RefCell<HashSet<Digest>>,
    /// How many changes have been made, and how many of them are known to be on disk.
    changes: Cell<u64>,
    flushed: Cell<u64>,
    flushing: tokio::sync::Mutex<()>,
    /// Fires when there is something to flush.
    pub changed: tokio::sync::Notify,
    /// Where a damaged database was moved to when this one was opened.
    pub set_aside: Option<PathBuf>,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let lock = folder::claim(folder)?;
        let (db, set_aside) = folder::open_database(folder)?;
        Ok(Self { set_aside, ..Self::on(Box::new(Sled::new(db, folder, lock)), folder) })
    }

    pub fn on(disk: Box<dyn Disk>, folder: &Path) -> Self {
        Self {
            disk,
            folder: folder.to_owned(),
            fault: RefCell::default(),
            blobs: RefCell::default(),
            changes: Cell::default(),
            flushed: Cell::default(),
            flushing: Default::default(),
            changed: Default::default(),
            set_aside: None,
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether a bot has ever got as far as running with this folder.
    pub fn has_run(&self) -> bool {
        self.has(Table::Meta, meta::FIRST_START)
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.borrow().clone()
    }

    fn fail(&self, cause: &dyn std::fmt::Display) {
        if self.fault.borrow().is_none() {
            error!(%cause, "the data folder failed; free some space or mend it, then restart");
            self.fault.replace(Some(cause.to_string()));
            self.disk.abandon();
            self.changed.notify_one();
        }
    }

    fn check<T>(&self, result: std::io::Result<T>) -> Option<T> {
        result.inspect_err(|cause| self.fail(cause)).ok()
    }

    fn bytes(&self, table: Table, key: &str) -> Option<Vec<u8>> {
        self.check(self.disk.get(table.name(), key))?
    }

    /// After a failure sled takes no more writes, and may never answer one.
    fn set(&self, table: Table, key: &str, value: Option<Vec<u8>>) {
        if self.fault().is_none() && self.bytes(table, key) != value {
            self.changes.update(|count| count + 1);
            self.check(self.disk.set(table.name(), key, value));
            self.changed.notify_one();
        }
    }

    fn decode<T: DeserializeOwned>(table: Table, bytes: &[u8]) -> Option<T> {
        let skip = |cause: &serde_json::Error| {
            warn!(table = table.name(), line = cause.line(), "skipping a damaged record")
        };
        serde_json::from_slice(bytes).inspect_err(skip).ok()
    }

    pub fn get<T: DeserializeOwned>(&self, table: Table, key: &str) -> Option<T> {
        Self::decode(table, &self.bytes(table, key)?)
    }

    pub fn has(&self, table: Table, key: &str) -> bool {
        self.bytes(table, key).is_some()
    }

    pub fn put(&self, table: Table, key: &str, value: &(impl Serialize + ?Sized)) {
        if let Ok(bytes) = serde_json::to_vec(value) {
            self.set(table, key, Some(bytes));
        }
    }

    pub fn remove(&self, table: Table, key: &str) {
        self.set(table, key, None);
    }

    /// In order of key.
    pub fn scan<T: DeserializeOwned>(
        &self,
        table: Table,
        prefix: &str,
    ) -> impl Iterator<Item = (String, T)> + use<'_, T> {
        self.read(table, self.rows(table, prefix))
    }

    fn rows(&self, table: Table, prefix: &str) -> disk::Rows<'_> {
        Box::new(self.check(self.disk.scan(table.name(), prefix)).into_iter().flatten())
    }

    fn read<'a, T: DeserializeOwned>(
        &'a self,
        table: Table,
        rows: disk::Rows<'a>,
    ) -> impl Iterator<Item = (String, T)> + use<'a, T> {
        let rows = rows.map_while(|row| self.check(row));
        rows.filter_map(move |(key, value)| Some((key, Self::decode(table, &value)?)))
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
        let is_due = || self.flushed.get() < needed && self.fault().is_none();
        let _turn = if is_due() { self.flushing.lock().await } else { return };
        let covered = if is_due() { self.changes.get() } else { return };
        match tokio::time::timeout(FLUSH_WITHIN, self.disk.flush()).await {
            Ok(Ok(())) => self.flushed.set(covered),
            Ok(Err(cause)) => self.fail(&cause),
            Err(_) => self.fail(&"a write to it never finished"),
        }
    }
}

#[cfg(test)]
mod tests;
