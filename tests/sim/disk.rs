//! A disk in memory, which a crash robs of what was not flushed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use crate::store::disk::{Disk, Rows};

type Key = (&'static str, String);
type Tables = BTreeMap<Key, Vec<u8>>;

#[derive(Default)]
struct Contents {
    seen: Tables,
    durable: Tables,
    unflushed: Vec<(Key, Option<Vec<u8>>)>,
}

#[derive(Clone, Default)]
pub struct Memory(Rc<RefCell<Contents>>);

fn apply(tables: &mut Tables, (key, value): (Key, Option<Vec<u8>>)) {
    match value {
        Some(value) => tables.insert(key, value),
        None => tables.remove(&key),
    };
}

impl Memory {
    /// What a crash now would leave. The store is a log, so it loses only its end, and mostly all of that.
    pub fn after_crash(&self, random: &mut fastrand::Rng) -> Self {
        let Contents { durable, unflushed, .. } = &*self.0.borrow();
        let (mut durable, kept) =
            (durable.clone(), if random.bool() { 0 } else { random.usize(..=unflushed.len()) });
        unflushed[..kept].iter().for_each(|write| apply(&mut durable, write.clone()));
        Self(Rc::new(Contents { seen: durable.clone(), durable, unflushed: Vec::new() }.into()))
    }
}

impl Disk for Memory {
    fn get(&self, table: &'static str, key: &str) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.borrow().seen.get(&(table, key.to_owned())).cloned())
    }

    fn set(&self, table: &'static str, key: &str, value: Option<Vec<u8>>) -> io::Result<()> {
        let (contents, write) = (&mut *self.0.borrow_mut(), ((table, key.to_owned()), value));
        apply(&mut contents.seen, write.clone());
        contents.unflushed.push(write);
        Ok(())
    }

    fn scan(&self, table: &'static str, prefix: &str) -> io::Result<Rows<'_>> {
        let contents = self.0.borrow();
        let rows = contents.seen.range((table, prefix.to_owned())..);
        let rows = rows.take_while(|((other, key), _)| *other == table && key.starts_with(prefix));
        Ok(Box::new(
            Vec::from_iter(rows.map(|((_, key), value)| Ok((key.clone(), value.clone()))))
                .into_iter(),
        ))
    }

    fn flush(&self) -> LocalBoxFuture<'_, io::Result<()>> {
        let covered = self.0.borrow().unflushed.len();
        Box::pin(async move {
            tokio::time::sleep(Duration::from_millis(8)).await;
            let Contents { durable, unflushed, .. } = &mut *self.0.borrow_mut();
            unflushed.drain(..covered).for_each(|write| apply(durable, write));
            Ok(())
        })
    }
}
