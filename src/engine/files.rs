//! Reloads local lists when they change. Polling sees through bind mounts and symlink swaps.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Bot, lists};
use crate::input::read_list;
use crate::policy::ListId;

/// Inode, length, and when the content or permissions last changed.
type Stamp = Option<(u64, u64, i64, i64)>;

/// For each file, its stamp at the last poll and when it was last read.
#[derive(Default)]
pub struct State(HashMap<PathBuf, (Stamp, Stamp)>);

fn stamp(path: &Path) -> Stamp {
    std::fs::metadata(path)
        .ok()
        .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

pub fn poll(bot: &Bot) {
    for path in &bot.config.policy_files {
        let (id, now) = (ListId::file(&path.to_string_lossy()), stamp(path));
        let known = bot.files.borrow().0.get(path).copied();
        // A file that is still changing is still being written.
        let is_due = known.is_none_or(|(polled, read)| now == polled && now != read);
        bot.files
            .borrow_mut()
            .0
            .insert(path.clone(), (now, known.filter(|_| !is_due).map_or(now, |(_, read)| read)));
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
