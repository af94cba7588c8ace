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

/// Replaces the `owned` entries of `base` with `wanted`, which has no repeats and the most urgent
/// first. All else in `base` stays.
pub fn merge<'a>(
    base: &Acl,
    owned: &Entries,
    wanted: impl IntoIterator<Item = &'a Arc<str>>,
    max_bytes: usize,
) -> Merged {
    let own = base.without(owned);
    let mut bytes = own.bytes();
    let (mut taken, mut left_out) = (Vec::new(), 0);
    for entry in wanted {
        // Two quotes and a comma, and escapes in an entry adopted from the room. Size comes first:
        // in a full ACL it settles nearly every entry, and is the cheaper question.
        let fits = |cost: usize| bytes + cost <= max_bytes;
        let needs_escapes =
            || entry.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\');
        let cost = if fits(entry.len()) && needs_escapes() {
            6 * entry.len() + 3
        } else {
            entry.len() + 3
        };
        if !fits(cost) {
            left_out += usize::from(!own.lists(entry));
        } else if !own.covers(entry) {
            bytes += cost;
            taken.push(entry.clone());
        }
    }
    let taken = Entries::from(taken);
    let acl = Arc::new(own.with_deny(own.deny().iter().chain(taken.iter()).cloned()));
    let claimed = owned.union(&taken);
    Merged { acl, owned: taken, claimed, left_out, bytes }
}
