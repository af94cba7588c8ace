//! What moderators are told about a change before it is made.

use std::collections::BTreeSet;

use ruma::OwnedUserId;

use super::outcome::diff;
use super::{Line, Message, count, few, guard, room, say};
use crate::acl::Diff;
use crate::plan::World;
use crate::plan::preview::{Effect, Preview};
use crate::plan::redaction::Reach;

pub fn preview(world: &World, preview: &Preview) -> Message {
    let effects = || preview.rooms.values();
    let shown = |text: &str| {
        if preview.secrets.contains(text) { super::hidden() } else { Line::code(text) }
    };
    let names = |verb: &str, noun: &str, all: BTreeSet<&str>| match all.len() {
        0 => None,
        number => {
            Some(say!("{} {}: {}", verb, count(number, noun), few(all.into_iter().map(shown))))
        }
    };
    let users = |pick: fn(&Effect) -> &Vec<OwnedUserId>| {
        effects().flat_map(pick).map(|user| user.as_str()).collect()
    };
    let redacted = |partly: bool| {
        let all = effects().flat_map(|effect| &effect.redacted);
        let some = all.filter(|(_, reach)| matches!(reach, Reach::Since(_)) == partly);
        some.map(|(user, _)| user.as_str()).collect()
    };
    let lately = say!("redact the last {} of", world.limits.redact_window).plain();
    let settings: BTreeSet<String> = effects()
        .filter(|effect| {
            effect.acl.allow.is_some()
                || (effect.acl.ip_literals.is_some() && effect.acl.blocked.is_empty())
        })
        .map(|effect| {
            diff(world, &Diff { blocked: Vec::new(), unblocked: Vec::new(), ..effect.acl.clone() })
                .plain()
        })
        .collect();
    let items = [
        names(
            "block",
            "server",
            effects().flat_map(|effect| &effect.acl.blocked).map(|entry| &**entry).collect(),
        ),
        names(
            "unblock",
            "server",
            effects().flat_map(|effect| &effect.acl.unblocked).map(|entry| &**entry).collect(),
        ),
        names("kick", "member", users(|effect| &effect.kicked)),
        names("ban", "member", users(|effect| &effect.banned)),
        names("redact the messages of", "member", redacted(false)),
        names(&lately, "member", redacted(true)),
        names(
            "withdraw the invitations of",
            "user",
            effects().flat_map(|effect| &effect.uninvited).map(|user| user.as_str()).collect(),
        ),
        names("wait for a decision on", "member", users(|effect| &effect.waiting)),
        names("unban", "member", users(|effect| &effect.unbanned)),
        names("lack the power to act on", "member", users(|effect| &effect.stuck)),
        effects()
            .map(|effect| effect.left_out)
            .max()
            .filter(|most| *most > 0)
            .map(|most| say!("enforce {} on sight, as the ACL is full", count(most, "entry"))),
    ];
    let message = match preview.rooms.len() {
        0 => Message::from(say!("No room would change now.")),
        number => {
            let rooms = few(preview.rooms.keys().map(|id| room(world, id)));
            let items = items
                .into_iter()
                .flatten()
                .chain(settings.iter().map(|text| say!("change the ACL: {}", text)));
            Message::from(say!(
                "In {} of {} ({}), this would:",
                number,
                count(world.protected.len(), "room"),
                rooms
            ))
            .list(items)
        }
    };
    let stranded = preview.rooms.iter().filter(|(_, effect)| effect.loses_voucher).map(|(id, _)| {
        say!("⚠️ {} would lose the last server that can vouch for a join. Give invite power to a member on another server first.", room(world, id))
    });
    let powerless = (!preview.powerless.is_empty()).then(|| {
        say!(
            "⚠️ The bot may not write the ACL of {}. `!svalinn doctor` has the fix.",
            few(preview.powerless.iter().map(|id| room(world, id)))
        )
    });
    let regulars = (!preview.needs_passes.is_empty())
        .then(|| say!("It would {}.", guard::wishes(world, &preview.needs_passes)));
    let excess = (preview.excess > 0).then(|| {
        say!(
            "⚠️ The list has no room for {}: too many slow globs or repeats.",
            count(preview.excess, "rule")
        )
    });
    message
        .lines(regulars)
        .lines(excess)
        .lines(stranded)
        .lines(powerless)
        .list_of(preview.stopped.iter().map(guard::stopped), preview.stopped_count)
}
