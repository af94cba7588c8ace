//! What the store needs of a disk, and sled as that disk.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::LocalBoxFuture;

use super::folder::Syncer;

pub type Rows<'a> = Box<dyn DoubleEndedIterator<Item = io::Result<(String, Vec<u8>)>> + 'a>;

pub trait Disk {
    fn get(&self, table: &'static str, key: &str) -> io::Result<Option<Vec<u8>>>;
    fn set(&self, table: &'static str, key: &str, value: Option<Vec<u8>>) -> io::Result<()>;
    /// In order of key.
    fn scan(&self, table: &'static str, prefix: &str) -> io::Result<Rows<'_>>;
    /// Once this returns, no crash loses what was set before it was called.
    fn flush(&self) -> LocalBoxFuture<'_, io::Result<()>>;
    /// It has failed, and will not be written to again.
    fn abandon(&self) {}
}

pub(super) struct Sled {
    db: sled::Db,
    pub(super) syncer: Arc<Mutex<Syncer>>,
    _lock: std::fs::File,
}

impl Sled {
    pub fn new(db: sled::Db, folder: &Path, lock: std::fs::File) -> Self {
        Self { db, syncer: Arc::new(Syncer::new(folder).into()), _lock: lock }
    }
}

/// Each of sled's threads would otherwise collect dozens of spent write buffers before it frees one.
fn free_garbage() {
    crossbeam_epoch::pin().flush();
}

impl Disk for Sled {
    fn get(&self, table: &'static str, key: &str) -> io::Result<Option<Vec<u8>>> {
        Ok(self.db.open_tree(table)?.get(key)?.map(|value| value.to_vec()))
    }

    fn set(&self, table: &'static str, key: &str, value: Option<Vec<u8>>) -> io::Result<()> {
        let tree = self.db.open_tree(table)?;
        Ok(value.map_or_else(|| tree.remove(key), |value| tree.insert(key, value)).map(drop)?)
    }

    fn scan(&self, table: &'static str, prefix: &str) -> io::Result<Rows<'_>> {
        let own = |(key, value): (sled::IVec, sled::IVec)| {
            (String::from_utf8_lossy(&key).into_owned(), value.to_vec())
        };
        Ok(Box::new(self.db.open_tree(table)?.scan_prefix(prefix).map(move |row| Ok(own(row?)))))
    }

    fn flush(&self) -> LocalBoxFuture<'_, io::Result<()>> {
        let (db, syncer) = (self.db.clone(), self.syncer.clone());
        let flush = move || {
            db.flush()?;
            free_garbage();
            syncer.lock().unwrap_or_else(PoisonError::into_inner).sync()
        };
        free_garbage();
        Box::pin(async { tokio::task::spawn_blocking(flush).await? })
    }

    fn abandon(&self) {
        // Closing a failed database would wait for ever to flush it.
        std::mem::forget(self.db.clone());
    }
}
