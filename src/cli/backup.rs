//! `svalinn backup` and `svalinn restore`: settings and history as versioned JSON. A backup holds
//! no token and no encryption key.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Failure, print};
use crate::config::Config;
use crate::config::input::read_text;
use crate::engine::Monitor;
use crate::engine::act::Writer;
use crate::matrix::{Session, Write, connect};
use crate::settings::{mjolnir, shards};
use crate::store::{Store, StoreError, Table, meta, write_private};

const VERSION: u64 = 1;
const MAX_BYTES: u64 = 1 << 30;
const TABLES: [Table; 4] = [Table::History, Table::Rooms, Table::Blobs, Table::Lists];
/// What is kept of `Table::Meta`. The rest belongs to one device or one run.
const META: [&str; 4] = [meta::HOLDS, meta::FORMER_TAKEDOWNS, meta::BUDGETS, meta::INHERITED];

#[derive(Serialize, Deserialize)]
struct Backup {
    svalinn_backup: u64,
    /// By event type.
    account_data: BTreeMap<String, Value>,
    /// By table and key.
    store: BTreeMap<String, BTreeMap<String, Box<RawValue>>>,
}

fn account_data_types() -> Vec<String> {
    let theirs = [mjolnir::PROTECTED_ROOMS, mjolnir::WATCHED_LISTS, mjolnir::PROTECTIONS]
        .map(|array| array.event_type);
    let theirs = theirs.into_iter().chain([mjolnir::DEFAULT_LIST]).map(str::to_owned);
    // Scopes and exemptions come first, so that a restore that stops half way applies no list too widely.
    (0..shards::COUNT).map(shards::event_type).chain(theirs).collect()
}

async fn account_data(session: &Session) -> Result<BTreeMap<String, Value>, Failure> {
    let mut all = BTreeMap::new();
    for kind in account_data_types() {
        let content = session.api.account_data(&session.user, &kind).await?;
        all.extend((content != json!({})).then_some((kind, content)));
    }
    Ok(all)
}

pub(super) fn open(folder: &Path) -> Result<Store, Failure> {
    Store::open(folder).map_err(|cause| match cause {
        StoreError::InUse(_) => {
            format!("the bot is running with the data folder {}; stop it first", folder.display())
                .into()
        }
        other => other.into(),
    })
}

pub async fn backup(config: &Config, file: Option<&Path>) -> Result<(), Failure> {
    let has_content = |file: &&Path| file.metadata().is_ok_and(|file| file.len() > 0);
    if let Some(other) = file.filter(has_content).filter(|file| read(file).is_err()) {
        return Err(format!(
            "{} exists and is no backup to replace; name another file",
            other.display()
        )
        .into());
    }
    let folder = config.own_dir();
    if !folder.is_dir() {
        let folder = folder.display();
        return Err(format!("there is no data folder at {folder}; set data_dir or SVALINN_DATA_DIR as it is for the running bot").into());
    }
    let store = open(&folder)?;
    let session = connect(&config.account, store.folder()).await?;
    let mut tables: BTreeMap<_, BTreeMap<_, _>> =
        TABLES.map(|table| (table.name().to_owned(), store.scan(table, "").collect())).into();
    tables.insert(
        Table::Meta.name().to_owned(),
        store.scan(Table::Meta, "").filter(|(key, _)| META.contains(&&**key)).collect(),
    );
    let text = serde_json::to_string_pretty(&Backup {
        svalinn_backup: VERSION,
        account_data: account_data(&session).await?,
        store: tables,
    })?;
    let Some(file) = file else { return print(&text) };
    write_private(file, text.as_bytes())
        .map_err(|cause| format!("cannot write {} ({cause})", file.display()))?;
    print(&format!("Wrote {}.", file.display()))
}

fn read(file: &Path) -> Result<Backup, String> {
    let text = read_text(file, MAX_BYTES)?;
    let not_one = |cause: serde_json::Error| format!("it is not a whole Svalinn backup ({cause})");
    match serde_json::from_str::<crate::values::event::Object>(&text)
        .map_err(not_one)?
        .get::<u64>("svalinn_backup")
    {
        Some(newer) if newer > VERSION => Err(format!(
            "it is in format {newer}, from a newer Svalinn; restore it with that release"
        )),
        _ => serde_json::from_str(&text).map_err(not_one),
    }
}

pub async fn restore(config: &Config, file: &Path, force: bool) -> Result<(), Failure> {
    let backup = read(file).map_err(|cause| format!("{}: {cause}", file.display()))?;
    let store = open(&config.own_dir())?;
    let session = Rc::new(connect(&config.account, store.folder()).await?);
    let present = account_data(&session).await?;
    let would_lose =
        present.iter().any(|(kind, content)| backup.account_data.get(kind) != Some(content))
            || store.history().next().is_some();
    if would_lose && !force {
        return Err("this account or data folder has settings or history of its own; add --force to replace them".into());
    }
    for table in TABLES.into_iter().chain([Table::Meta]) {
        let is_covered = |key: &str| table != Table::Meta || META.contains(&key);
        store.retain(table, |key, _: &serde::de::IgnoredAny| !is_covered(key));
        for (key, value) in
            backup.store.get(table.name()).into_iter().flatten().filter(|(key, _)| is_covered(key))
        {
            store.put(table, key, value);
        }
    }
    store.flush().await;
    if let Some(cause) = store.fault() {
        return Err(format!("cannot write to the data folder ({cause}); free some space, then restore again with --force").into());
    }
    let writer =
        Writer::new(session, Arc::new(Monitor::new(config.account.request_timeout)), 1, false);
    for kind in account_data_types()
        .into_iter()
        .filter(|kind| backup.account_data.get(kind) != present.get(kind))
    {
        let content = backup.account_data.get(&kind).cloned().unwrap_or_else(|| json!({}));
        writer
            .call(Write::AccountData { kind, content })
            .await
            .map_err(|cause| format!("{cause}; restore again with --force"))?;
    }
    print("Restored. If this is another account, invite it to the protected rooms and lists.")
}
