//! Why things are as they are, and what would happen.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedRoomId, RoomId, UserId};

use super::rules::lists::preview_list;
use super::rules::orders::{candidates, entities, preview_rules, read, redaction_warning};
use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::parse::usage::bare;
use crate::command::reply::{Outcome, done};
use crate::engine::defend::prevent;
use crate::news::history::Record;
use crate::plan::explain::{explain, outcome};
use crate::policy::{Kind, ListId, Rule};
use crate::render::{self, Message, count, say};
use crate::values::host::Host;
use crate::values::reference::Reference;

pub const COMMANDS: &[Command] = &[
    command!(
        "why",
        "<server|user> [room]",
        "Says which rule and ACL entry block a server or user, or why none does, and what caused the last acts on a user.",
        why
    ),
    command!(
        "rules matching",
        "<entity>",
        "Lists the rules that match a user, server or room.",
        matching,
        "match"
    ),
    command!(
        "rules matching members",
        "",
        "Lists the members whom a rule matches and who are still there, and why.",
        matching_members
    ),
    command!(
        "preview ban",
        "<entities…> [list] [reason…] [--redact] [--list <list>] [--reason <text>] [--user] [--server] [--room]",
        "Shows what a ban would change, and who would go.",
        preview_ban
    ),
    command!(
        "preview watch",
        "<list>",
        "Shows what watching a list would change. The bot joins the list to read it.",
        preview_watch
    ),
    command!(
        "history",
        "[entity|room]",
        "Shows what happened lately, to everything or to one user, server or room.",
        history
    ),
];

pub async fn why(mut call: Call) -> Outcome {
    let word = call.word();
    let only = match call.optional() {
        Some(room) => Some(call.protected(&room).await?),
        None => None,
    };
    let user = crate::command::call::user(&word).ok();
    let host = match &user {
        Some(user) => Some(Host::of(user)),
        None => call.entity(&word, Some(Kind::Server)).await?.literal().and_then(Host::parse),
    };
    let host = host.ok_or_else(|| {
        wrong(say!("Name one server or user. For a glob, use `!svalinn rules matching`."))
    })?;
    done(explanation(&call, &host, user.as_deref(), only.as_deref()))
}

/// The rules and ACLs that bear on a server or user, and the causes of the last acts on a user.
pub fn explanation(
    call: &Call,
    host: &Host,
    user: Option<&UserId>,
    only: Option<&RoomId>,
) -> Message {
    let world = call.bot.world();
    let is_about = |record: &Record| {
        user.is_some_and(|user| record.names.iter().any(|name| name == user.as_str()))
            && record.room.as_deref().is_some_and(|room| only.is_none_or(|only| only == room))
    };
    let is_asked = |id: &&OwnedRoomId| {
        only.is_none_or(|only| only == *id) || world.policy.list(&(*id).into()).is_some()
    };
    let lost: BTreeSet<OwnedRoomId> =
        call.bot.sight().absent.iter().filter(is_asked).cloned().collect();
    let lost = (!lost.is_empty()).then(|| render::notice::lost(&world, &Vec::from_iter(lost)));
    let records = call.bot.store.history().take_while(|_| user.is_some()).filter(is_about).take(5);
    render::explain::why(&world, &explain(&world, host, user, only))
        .section(say!("Lately").strong(), records.map(|it| render::explain::record(&world, &it)))
        .lines(lost)
}

async fn matching_members(call: Call) -> Outcome {
    let (world, mut found) = (call.bot.world(), BTreeMap::new());
    for room in world.protected_rooms() {
        for (user, _) in room.members.iter().filter(|(_, member)| member.is_present()) {
            let host = Host::name_of(user);
            for (kind, name) in [(Kind::User, user.as_str()), (Kind::Server, &*host)] {
                for rule in world.policy.matching(kind, name) {
                    found
                        .entry((user, &rule.entity, &rule.list))
                        .or_insert_with(|| (rule, outcome(&world, rule, name, Some(&room.id))));
                }
            }
        }
    }
    let lines = found.iter().take(30).map(|((user, ..), (rule, fate))| {
        say!(
            "{}: {}",
            render::name(&world, user),
            render::explain::rule_in_full(&world, rule, fate)
        )
    });
    done(
        Message::from(if found.is_empty() {
            say!("No rule matches a member.")
        } else {
            say!("Rules that match members:")
        })
        .list_of(lines, found.len()),
    )
}

async fn matching(mut call: Call) -> Outcome {
    let word = call.word();
    let entity = call.entity(&word, None).await?;
    let world = call.bot.world();
    let mut rules: Vec<_> = world
        .policy
        .covering(&entity)
        .into_iter()
        .map(|rule| (rule, entity.text().to_string()))
        .collect();
    if entity.is_glob() {
        let inside = world.policy.rules(entity.kind()).filter(|rule| {
            !rule.takedown
                && rule.entity != entity
                && !rule.entity.is_hashed()
                && entity.matches(rule.entity.text())
        });
        rules.extend(inside.map(|rule| (rule, rule.entity.text().to_string())));
    } else if let Some(Reference::User(user)) = Reference::parse(bare(&word)) {
        let host = Host::of(&user);
        rules.extend(
            world.policy.matching(Kind::Server, host.as_str()).map(|rule| (rule, host.to_string())),
        );
    }
    rules.sort_by_key(|(rule, _)| (&rule.entity, &rule.list));
    let lines = rules.iter().take(100).map(|(rule, name)| {
        render::explain::rule_in_full(&world, rule, &outcome(&world, rule, name, None))
    });
    done(
        Message::from(say!("{} for {}.", count(rules.len(), "rule"), call.show_entity(&entity)))
            .list_of(lines, rules.len()),
    )
}

async fn preview_ban(mut call: Call) -> Outcome {
    let reading = match read(&mut call, "preview ban").await? {
        Ok(reading) => reading,
        Err(question) => return Ok(question),
    };
    let entities = entities(&call, &reading).await?;
    let usual = candidates(&call, entities[0].kind()).await.ok().filter(|lists| lists.len() == 1);
    let list: ListId = reading.list.or_else(|| usual?.pop()).unwrap_or_default();
    let (redact, author) = (call.flag("redact").is_some(), Some(call.bot.me.clone()));
    let rule = |entity| Rule {
        redact,
        author: author.clone(),
        ..Rule::new(list.clone(), entity, &reading.reason)
    };
    let rules: Vec<Rule> = entities.into_iter().map(rule).collect();
    let preview = preview_rules(&call, &list, &rules, true)?;
    done(
        render::preview(&call.bot.world(), &preview)
            .lines(rules.iter().find_map(|rule| redaction_warning(&call, rule))),
    )
}

async fn preview_watch(mut call: Call) -> Outcome {
    let word = call.word();
    let (_, _, size, preview) = preview_list(&call, &word).await?;
    done(
        Message::from(say!("`{}` has {}.", word, count(size, "rule")))
            .then(render::preview(&call.bot.world(), &preview)),
    )
}

async fn history(mut call: Call) -> Outcome {
    let (room, entity) = match call.optional() {
        None => (None, None),
        Some(word) if call.is_room(&word) && !word.contains('*') => {
            (Some(call.room(&word).await?), None)
        }
        Some(word) => (None, Some(call.entity(&word, None).await?)),
    };
    prevent::record_refusals(&call.bot);
    let is_about = |record: &Record| {
        let named =
            |entity: &crate::policy::Entity| record.names.iter().any(|name| entity.concerns(name));
        let is_here = |room: &ruma::OwnedRoomId| {
            record.room.as_ref() == Some(room)
                || record.names.iter().any(|name| name == room.as_str())
        };
        room.as_ref().is_none_or(is_here) && entity.as_ref().is_none_or(named)
    };
    let world = call.bot.world();
    let lines: Vec<_> = call
        .bot
        .store
        .history()
        .filter(is_about)
        .take(30)
        .map(|record| render::explain::record(&world, &record))
        .collect();
    done(
        Message::from(if lines.is_empty() {
            say!("Nothing is on record.")
        } else {
            say!("Newest first:")
        })
        .list(lines),
    )
}
