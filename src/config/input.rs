//! Reads the files that people give the bot, each up to a limit.

use std::io::Read;
use std::path::Path;

use crate::policy::{ListId, file};
use crate::values::decode::decode;

/// Reads text in any of the encodings that `decode` knows.
pub fn read_text(path: &Path, limit: u64) -> Result<String, String> {
    decode(&read_file(path, limit)?).map_err(|error| error.to_string())
}

/// Reads a local list, in the format that its name's ending says.
pub fn read_list(path: &Path) -> Result<file::Entries, file::Broken> {
    let bytes = read_file(path, file::MAX_FILE_BYTES).map_err(file::Broken::whole)?;
    file::parse(&ListId::file(&path.to_string_lossy()), file::Format::of(path), &bytes)
}

/// Reads a whole file, unless it is larger than `limit`.
fn read_file(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    match read {
        Ok(length) if length as u64 > limit => {
            Err(format!("it is larger than the limit of {} MiB", limit >> 20))
        }
        Ok(_) => Ok(bytes),
        Err(error) => {
            Err(format!("it cannot be read ({error}); check the path and its permissions"))
        }
    }
}
