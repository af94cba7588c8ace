//! Keeps the latest records of what happened.

use super::{Store, Table};
use crate::news::history::Record;

const MAX_RECORDS: usize = 50_000;

impl Store {
    pub fn record(&self, record: &Record) {
        let last = self.rows(Table::History, "").next_back().and_then(|row| self.check(row));
        let serial = last.and_then(|(key, _)| key.parse().ok()).map_or(0, |n: usize| n + 1);
        self.put(Table::History, &format!("{serial:012}"), record);
        if let Some(stale) = serial.checked_sub(MAX_RECORDS) {
            self.remove(Table::History, &format!("{stale:012}"));
        }
    }

    /// Newest first.
    pub fn history(&self) -> impl Iterator<Item = Record> {
        let rows = Box::new(self.rows(Table::History, "").rev());
        self.read(Table::History, rows).map(|(_, record)| record)
    }
}
