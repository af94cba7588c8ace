//! Puts the entries of an ACL write in the ledger, and on disk, before the write is sent.

use ruma::RoomId;

use super::state::Enforce;
use crate::acl::Entries;
use crate::engine::view::Change;
use crate::plan::Ledger;
use crate::store::Mark;

/// Dropped before `commit`, it takes the claim back, so that the entries are not the bot's if a
/// person adds them.
pub struct Claim<'a> {
    bot: &'a Enforce,
    room: &'a RoomId,
    saved: (Ledger, Mark),
    /// What the bot owned before, for as long as nothing has been sent.
    earlier: Option<Entries>,
}

fn save(bot: &Enforce, room: &RoomId, owned: Entries) -> Option<(Ledger, Mark)> {
    let ledger = bot.books().ledgers().get_mut(room).map(|ledger| {
        ledger.owned = owned;
        ledger.clone()
    })?;
    bot.save_room(room);
    bot.announce(Change::Checkpoint);
    Some((ledger, bot.store.mark()))
}

impl<'a> Claim<'a> {
    /// Claims before the wait for a turn, so that one flush serves a whole sweep.
    pub fn ahead(bot: &'a Enforce, room: &'a RoomId, claimed: Entries) -> Option<Self> {
        let earlier = bot.world().ledgers.get(room)?.owned.clone();
        // A draft may change whose the room's present entries are, and may yet be given up.
        let owned = if bot.world().drafts.contains_key(room) { earlier.clone() } else { claimed };
        Some(Self { bot, room, saved: save(bot, room, owned)?, earlier: Some(earlier) })
    }

    /// Returns once a ledger with these entries is on disk. The write may go then.
    pub async fn commit(&mut self, claimed: &Entries) -> Option<()> {
        let Self { bot, room, saved, earlier } = self;
        if saved.0.owned != *claimed || bot.world().ledgers.get(*room) != Some(&saved.0) {
            *saved = save(bot, room, claimed.clone())?;
        }
        *earlier = None;
        bot.store.flush_to(saved.1).await;
        Some(())
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let Some(earlier) = self.earlier.take() else { return };
        let kept = {
            let world = self.bot.world();
            let acl = world.rooms.get(self.room).and_then(|room| room.current_acl());
            let keeps =
                |entry: &str| earlier.contains(entry) || acl.is_some_and(|acl| acl.lists(entry));
            world.ledgers.get(self.room).map(|ledger| ledger.owned.filter(keeps))
        };
        kept.map(|kept| save(self.bot, self.room, kept));
    }
}
