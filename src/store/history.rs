//! Keeps the latest records of what happened.

use super::{Store, Table};
use crate::history::Record;

const MAX_RECORDS: usize = 50_000;

impl Store {
    pub fn record(&self, record: &Record) {
        let last = self.tree(Table::History).and_then(|tree| self.check(tree.last())).flatten();
        let serial = last
            .and_then(|(key, _)| str::from_utf8(&key).ok()?.parse().ok())
            .map_or(0, |n: usize| n + 1);
        self.put(Table::History, &format!("{serial:012}"), record);
        if let Some(stale) = serial.checked_sub(MAX_RECORDS) {
            self.remove(Table::History, &format!("{stale:012}"));
        }
    }

    /// Newest first.
    pub fn history(&self) -> impl Iterator<Item = Record> {
        let rows = self.tree(Table::History).map(|tree| tree.iter().rev());
        self.read(Table::History, rows).map(|(_, record)| record)
    }
}
