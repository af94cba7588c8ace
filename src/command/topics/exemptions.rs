//! Exemptions, which overrule every list.

use crate::command::call::Call;
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, done, failed};
use crate::news::history::Happening;
use crate::plan::explain;
use crate::policy::{Entity, Kind, glob};
use crate::render::{self, Line, Message, count, few, say};
use crate::settings::Note;
use crate::values::host::Host;
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "exempt",
        "<entity> [reason…]",
        "Overrules every list for a user, server or room.",
        exempt,
        "ignore"
    ),
    command!("unexempt", "[kind] <entity>", "Ends an exemption.", unexempt, "unignore"),
    command!(
        "exemptions",
        "",
        "Lists the exemptions, and the unban rules of your own lists.",
        exemptions,
        "ignored"
    ),
];

async fn exempt(mut call: Call) -> Outcome {
    let entity = call.named_entity().await?;
    let (reason, bot) = (call.rest().join(" ").chars().take(200).collect(), &call.bot);
    if entity.is_wide() && !call.arguments.confirmed {
        return call.confirm(say!("⚠️ {} matches a whole top-level domain, or many ordinary names. Every list's bans on them would be lifted.", entity));
    }
    let note = Note { reason, by: call.sender.clone(), at: Timestamp::now() };
    bot.settings.change(|settings| drop(settings.exemptions.insert(entity.clone(), note))).await?;
    bot.record(Happening::Exempted, None, [entity.to_string()], Some(&call.sender));
    let world = bot.world();
    let mut notes = Vec::new();
    let user = entity.literal().and_then(|name| <&ruma::UserId>::try_from(name).ok());
    if entity.kind() == Kind::Server {
        let globs = world.policy.rules(Kind::Server).map(|rule| &rule.entity).filter(|other| {
            other.is_glob() && **other != entity && glob::overlap(other.text(), entity.text())
        });
        let globs: std::collections::BTreeSet<_> =
            globs.filter(|other| world.standing(other).applies()).collect();
        notes.extend((!globs.is_empty()).then(|| {
            say!("An ACL cannot carve one server out of a glob, so {} leaves the ACLs and is enforced on sight for the other servers.", few(globs.iter().map(|glob| call.show_entity(glob))))
        }));
    }
    if let Some(host) = user.map(Host::of).or_else(|| {
        entity.literal().filter(|_| entity.kind() == Kind::Server).and_then(Host::parse)
    }) {
        let banned = world
            .protected_rooms()
            .any(|room| world.banning(Kind::Server, host.as_str(), &room.id).is_some());
        notes.extend(banned.then(|| say!("⚠️ Their server is banned, and a user cannot be exempted from a server ban. To let them in, exempt {}.", render::name(&world, host.as_str()))));
        let own: Vec<Line> =
            explain::shut_out_by_room(&world, &host).map(|room| call.show_room(&room.id)).collect();
        notes.extend(
            (!own.is_empty()).then(|| {
                say!("⚠️ The room's own ACL still shuts that server out of {}.", few(own))
            }),
        );
    } else if entity.kind() == Kind::User {
        notes.push(say!("A user cannot be exempted from a server ban, so those still apply."));
    }
    done(
        Message::from(say!("{} is now exempt from every list.", call.show_entity(&entity)))
            .lines(notes),
    )
}

async fn unexempt(mut call: Call) -> Outcome {
    let (kind, word) = (call.leading_kind(), call.word());
    call.finish()?;
    let (entity, bot) = (call.entity(&word, kind).await?, &call.bot);
    if !bot.world().settings.exemptions.contains_key(&entity) {
        if let Some(rule) = bot.world().unban_rules().iter().find(|rule| rule.entity == entity) {
            return Err(failed(say!(
                "That is an unban rule in {}. Redact its event there, or blank it.",
                call.show_list(&rule.list)
            )));
        }
        return Err(failed(say!(
            "There is no exemption for exactly {}. `!svalinn exemptions` lists them.",
            call.show_entity(&entity)
        )));
    }
    bot.settings.change(|settings| drop(settings.exemptions.remove(&entity))).await?;
    bot.record(Happening::Unexempted, None, [entity.to_string()], Some(&call.sender));
    done(say!("{} is no longer exempt.", call.show_entity(&entity)))
}

async fn exemptions(call: Call) -> Outcome {
    let world = call.bot.world();
    let all = &world.settings.exemptions;
    let item = |(entity, note): (&Entity, &Note)| {
        say!("{}, by {} on {}", call.show_entity(entity), note.by, note.at)
            .then(if note.reason.is_empty() { Line::default() } else { say!("({})", note.reason) })
    };
    let rules = world.unban_rules();
    let listed = rules.iter().map(|rule| {
        say!(
            "{}, by an unban rule in {}",
            call.show_entity(&rule.entity),
            call.show_list(&rule.list)
        )
    });
    let total = all.len() + rules.len();
    done(
        Message::from(say!("{}.", count(total, "exemption")))
            .list_of(all.iter().map(item).chain(listed).take(100), total),
    )
}
