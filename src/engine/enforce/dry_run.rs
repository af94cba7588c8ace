//! A dry run: reports a room's plan, and records nothing as done.

use ruma::RoomId;

use super::state::Enforce;
use super::tighten;
use crate::acl::Diff;
use crate::plan::Focus;
use crate::plan::preview::Preview;
use crate::values::digest::Digest;

pub fn rehearse(bot: &Enforce, id: &RoomId, focus: &Focus) {
    let mut preview = Preview::default();
    let servers = tighten::plan_charged(bot, id, focus).and_then(|planned| {
        let world = bot.world();
        preview.add(&world, world.protected_room(id)?, &planned, focus);
        planned.servers
    });
    if servers.is_some() {
        tighten::note(bot, id, servers.as_ref());
    }
    let Some(mut effect) = preview.rooms.remove(id) else { return };
    {
        let progress = &mut *bot.progress(id);
        let acl = Digest::of(format!("{:?}", effect.acl));
        if effect.acl.is_empty() || progress.rehearsed.replace(acl) == Some(acl) {
            effect.acl = Diff::default();
        }
        for users in
            [&mut effect.kicked, &mut effect.banned, &mut effect.unbanned, &mut effect.stuck]
        {
            users.retain(|user| progress.removals.is_news(user));
        }
        let removed: std::collections::BTreeSet<_> = effect.removed().cloned().collect();
        effect.redacted.retain(|user, _| removed.contains(user));
    }
    if !effect.acl.is_empty()
        || effect.removed().chain(&effect.unbanned).chain(&effect.stuck).next().is_some()
    {
        let planned = &mut bot.desk.outcome().planned;
        planned.secrets.append(&mut preview.secrets);
        planned.rooms.entry(id.to_owned()).or_default().absorb(effect);
    }
}
