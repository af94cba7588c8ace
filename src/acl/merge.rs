//! Puts the bot's entries into a room's ACL, as many as fit.

use std::sync::Arc;

use super::{Acl, Entries};

/// An event may have 65,536 bytes, and its envelope varies.
pub const MAX_CONTENT_BYTES: usize = 62_000;

#[derive(Clone, Debug)]
pub struct Merged {
    pub acl: Arc<Acl>,
    /// The entries of `acl` that are the bot's.
    pub owned: Entries,
    /// `owned`, and all that the bot owned before: true whether or not the write lands.
    pub claimed: Entries,
    /// How many wanted entries did not fit, though a glob of the room's own may cover some.
    pub left_out: usize,
    pub bytes: usize,
}

/// An entry that the bot would like an ACL to have.
#[derive(Clone, Debug)]
pub struct Wanted {
    pub entry: Arc<str>,
    /// The places, among all that are wanted, of globs that take it in.
    pub covers: Box<[u32]>,
}

impl From<Arc<str>> for Wanted {
    fn from(entry: Arc<str>) -> Self {
        Self { entry, covers: Box::default() }
    }
}

/// Two quotes and a comma, and escapes in an entry adopted from the room.
fn cost(entry: &str) -> usize {
    let needs_escapes = entry.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\');
    entry.len() * if needs_escapes { 6 } else { 1 } + 3
}

/// Replaces the `owned` entries of `base` with `wanted`, which has no repeats and the most urgent
/// first. An entry gives way to a wider one only if that is taken. All else in `base` stays.
pub fn merge(base: &Acl, owned: &Entries, wanted: &[Wanted], max_bytes: usize) -> Merged {
    let own = base.without(owned);
    let (mut bytes, mut left_out) = (own.bytes(), 0);
    let mut is_taken = vec![false; wanted.len()];
    let is_covered = |is_taken: &[bool], one: &Wanted| {
        one.covers.iter().any(|place| is_taken.get(*place as usize) == Some(&true))
    };
    // A glob frees the space of what it covers, which another round can then fill.
    for _ in 0..3 {
        left_out = 0;
        for (place, one) in wanted.iter().enumerate() {
            if is_taken[place] || is_covered(&is_taken, one) {
                continue;
            }
            // Size comes first: in a full ACL it settles nearly every entry, and is cheaper to ask.
            if bytes + one.entry.len() > max_bytes || bytes + cost(&one.entry) > max_bytes {
                left_out += usize::from(!own.lists(&one.entry));
            } else if !own.covers(&one.entry) {
                bytes += cost(&one.entry);
                is_taken[place] = true;
            }
        }
        let before = bytes;
        for (place, one) in wanted.iter().enumerate() {
            if is_taken[place] && is_covered(&is_taken, one) {
                bytes -= cost(&one.entry);
                is_taken[place] = false;
            }
        }
        if left_out == 0 || bytes == before {
            break;
        }
    }
    let taken = wanted.iter().zip(is_taken).filter(|(_, is_taken)| *is_taken);
    let taken: Entries = taken.map(|(one, _)| one.entry.clone()).collect();
    let acl = Arc::new(own.with_deny(own.deny().iter().chain(taken.iter()).cloned()));
    let claimed = owned.union(&taken);
    Merged { acl, owned: taken, claimed, left_out, bytes }
}
