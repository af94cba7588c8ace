//! A room's ACL, and the servers that leak past it.

use super::{Line, Message, count, event, few, name, room, say, status};
use crate::plan::leak::{Leak, Suspect};
use crate::plan::{ServerPlan, World};
use crate::room::{Ability, Room};

pub fn overview(world: &World, state: &Room, plan: Option<&ServerPlan>) -> Message {
    let title = room(world, &state.id);
    let remarks = [
        plan.is_none().then(|| say!("The bot leaves this ACL alone: it is turned off.")),
        state
            .power
            .check(&world.me, Ability::Acl)
            .err()
            .map(|lack| super::problem::promote(world, &[lack])),
        plan.and_then(|plan| plan.write.as_ref()).map(|_| say!("A change is on its way.")),
    ];
    let findings = plan.into_iter().flat_map(|plan| &plan.findings).map(super::problem::finding);
    let remarks: Vec<Line> = remarks.into_iter().flatten().chain(findings).collect();
    let Some(current) = &state.acl else {
        return Message::from(say!("{} has no ACL, so every server may take part.", title))
            .lines(remarks);
    };
    let acl = &current.acl;
    let ledger = plan.map(|plan| &plan.ledger).or(world.ledgers.get(&state.id));
    let (ours, own): (Vec<_>, Vec<_>) =
        acl.deny().iter().partition(|entry| ledger.is_some_and(|l| l.owned.contains(entry)));
    Message::from(say!("The ACL of {}, sent by {} on {}:", title, current.sender, current.sent))
        .list([
            say!(
                "Size: {} bytes, {}",
                acl.bytes(),
                status::fill(acl.bytes(), plan.map_or(0, |plan| plan.left_out))
            ),
            say!("Allowed: {}", few(acl.allow().iter().map(Line::code))),
            say!("IP addresses: {}", if acl.allows_ip_literals() { "allowed" } else { "denied" }),
        ])
        .lines(remarks)
        .section(
            say!("Denied by the room itself ({}):", own.len()),
            own.iter().map(|entry| name(world, entry)),
        )
        .section(
            say!("Denied by the bot, from lists ({}):", ours.len()),
            ours.iter().map(|entry| name(world, entry)),
        )
}

pub fn leaks(world: &World, state: &Room, leaked: &[Leak], suspects: &[Suspect]) -> Message {
    let item = |suspect: &Suspect| {
        let (leak, carrier) = &suspect.evidence;
        let members = count(state.members.present_on(&suspect.host).count(), "member");
        let evidence = say!(
            "Its {} builds on this {}.",
            event(world, &state.id, carrier, "event"),
            event(world, &state.id, leak, "leaked one")
        );
        say!(
            "{} ({}): first to build on {}, later on {}.",
            suspect.host,
            members,
            count(suspect.first, "leaked event"),
            suspect.later
        )
        .then(evidence)
    };
    let headline = say!(
        "{} from denied servers got past the ACL of {}.",
        count(leaked.len(), "event"),
        room(world, &state.id)
    );
    let no_suspect = match leaked.iter().any(|leak| leak.untraceable) {
        true => say!(
            "The bot's homeserver does not say which events build on which, so it cannot tell who let them in."
        ),
        false => say!("No other server has built on them yet, so there is no suspect."),
    };
    Message::from(headline)
        .lines(suspects.is_empty().then_some(no_suspect))
        .section(say!("Suspects, likeliest first. This is evidence, not proof: honest servers build on a leak too, later."), suspects.iter().map(item))
}
