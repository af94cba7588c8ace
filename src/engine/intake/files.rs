//! Reloads local lists when they change. Polling sees through bind mounts and symlink swaps.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::sleep;

use super::lists;
use super::state::Intake;
use crate::config::input::read_list;
use crate::policy::ListId;
use crate::values::map::HashMap;

/// Inode, length, and when the content or permissions last changed.
type Stamp = Option<(u64, u64, i64, i64)>;

/// For each file, its stamp at the last poll and when it was last read.
type Stamps = HashMap<PathBuf, (Stamp, Stamp)>;

fn stamp(path: &Path) -> Stamp {
    std::fs::metadata(path)
        .ok()
        .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// Reads them now, and goes on watching.
pub fn watch(bot: &Intake) {
    let (bot, mut stamps) = (bot.clone(), Stamps::default());
    poll(&bot, &mut stamps);
    spawn_local(async move {
        while !stamps.is_empty() {
            sleep(Duration::from_secs(1)).await;
            poll(&bot, &mut stamps);
        }
    });
}

fn poll(bot: &Intake, stamps: &mut Stamps) {
    for path in &bot.config.policy_files {
        let (id, now) = (ListId::file(&path.to_string_lossy()), stamp(path));
        let known = stamps.get(path).copied();
        // A file that is still changing is still being written.
        let is_due = known.is_none_or(|(polled, read)| now == polled && now != read);
        stamps.insert(path.clone(), (now, known.filter(|_| !is_due).map_or(now, |(_, read)| read)));
        if known.is_none() {
            lists::add(bot, &id);
        }
        if is_due {
            match read_list(path) {
                Ok(entries) => lists::replace(bot, &id, entries),
                Err(broken) => lists::set_fault(bot, &id, broken.to_string()),
            }
        }
    }
}
