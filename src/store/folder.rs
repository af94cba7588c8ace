//! Claims the data folder and opens the database in it.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::values::map::HashSet;
use crate::values::time::Timestamp;

/// The version of everything in the folder. It sits in a plain file, so that a newer folder can be
/// refused without opening its database.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
/// sled opens some damaged databases as empty ones. This key tells them apart.
const SENTINEL: &str = "intact";

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another Svalinn is using the data folder {}; stop it, or give this one another data_dir", .0.display())]
    InUse(PathBuf),
    #[error("the data folder {} is in format {}, from a newer Svalinn; run that release, or use another data_dir", .0.display(), .1)]
    Newer(PathBuf, u32),
    #[error("cannot write to the data folder {} ({}); make it writable for this user and check for free space, or set data_dir", .0.display(), .1)]
    Unwritable(PathBuf, io::Error),
}

/// Makes the folder if need be, and locks it for as long as the returned file is open.
pub fn claim(folder: &Path) -> Result<File, StoreError> {
    let unwritable = |cause| StoreError::Unwritable(folder.to_owned(), cause);
    let format =
        fs::read_to_string(folder.join(FORMAT_FILE)).ok().and_then(|text| text.trim().parse().ok());
    if let Some(newer) = format.filter(|format| *format > FORMAT) {
        return Err(StoreError::Newer(folder.to_owned(), newer));
    }
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(unwritable)?;
    let lock = OpenOptions::new()
        .append(true)
        .create(true)
        .open(folder.join("lock"))
        .map_err(unwritable)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(StoreError::InUse(folder.to_owned())),
        Err(TryLockError::Error(cause)) => Err(unwritable(cause)),
    }
}

/// Opens the database, or sets a damaged one aside and returns where that went.
pub fn open_database(folder: &Path) -> Result<(sled::Db, Option<PathBuf>), StoreError> {
    let unwritable = |cause| StoreError::Unwritable(folder.to_owned(), cause);
    let (path, format) = (folder.join("db"), folder.join(FORMAT_FILE));
    let was_made = format.exists() && path.exists();
    check_writable(folder).map_err(unwritable)?;
    let (db, moved) = match open(&path) {
        Ok(db) if !was_made || db.contains_key(SENTINEL) == Ok(true) => (db, None),
        Err(cause) if is_environment(&cause) => return Err(unwritable(cause)),
        damaged => {
            drop(damaged);
            let _ = fs::remove_file(&format);
            let moved = set_aside(&path).map_err(unwritable)?;
            (open(&path).map_err(unwritable)?, Some(moved))
        }
    };
    db.insert(SENTINEL, "").and_then(|_| db.flush()).map_err(|cause| unwritable(cause.into()))?;
    for made in [path.join("conf"), path.join("db"), path] {
        sync_path(&made).map_err(unwritable)?;
    }
    write_private(&format, format!("{FORMAT}\n").as_bytes()).map_err(unwritable)?;
    Ok((db, moved))
}

/// Takes what sled has flushed all the way to the disk. sled itself only hands its log to the
/// device, and does nothing for the files that it puts large values in.
#[derive(Debug)]
pub struct Syncer {
    database: PathBuf,
    /// Those files never change, so each needs it once.
    synced: HashSet<PathBuf>,
}

impl Syncer {
    pub fn new(folder: &Path) -> Self {
        Self { database: folder.join("db"), synced: HashSet::default() }
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.sync_with(sync_path)
    }

    pub(super) fn sync_with(
        &mut self,
        mut sync: impl FnMut(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        let (blobs, log) = (self.database.join("blobs"), self.database.join("db"));
        let present: HashSet<PathBuf> =
            fs::read_dir(&blobs)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
        // The log goes last, as it points at the rest.
        let new = present.difference(&self.synced);
        for path in new.chain((present != self.synced).then_some(&blobs)).chain([&log]) {
            match sync(path) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound && *path != log => {}
                result => result?,
            }
        }
        self.synced = present;
        Ok(())
    }
}

fn sync_path(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Comes before any verdict of damage, so that a full disk is never mistaken for it.
pub fn check_writable(folder: &Path) -> io::Result<()> {
    let mut probe = tempfile::tempfile_in(folder)?;
    probe.write_all(&[0; 65_536])?;
    probe.sync_all()
}

fn open(path: &Path) -> io::Result<sled::Db> {
    // The default cache is 1 GiB. Small segments keep sled's write buffers small. The bot does
    // its own flushing, and sled's thread for that is left only to tidy up.
    let config = || {
        sled::Config::new()
            .path(path)
            .cache_capacity(1 << 20)
            .segment_size(1 << 17)
            .flush_every_ms(Some(30_000))
    };
    let opened = std::panic::catch_unwind(|| config().open());
    Ok(opened.map_err(|_| io::Error::other("the database is damaged"))??)
}

fn is_environment(cause: &io::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(cause.kind(), PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull)
        || cause.to_string().contains("could not acquire lock")
}

/// Renames something damaged. Nothing is ever deleted.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let moved = path.with_extension(format!("damaged-{}", Timestamp::now().0));
    fs::rename(path, &moved).map(|()| moved)
}

/// Replaces a file in one step, readable by its owner only.
pub fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let folder = folder.unwrap_or(Path::new("."));
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    // A folder that may be written to and not read cannot be synced, and the file is there.
    let _ = sync_path(folder);
    Ok(())
}
