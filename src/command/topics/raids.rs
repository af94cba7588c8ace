//! Ending a raid in one decision, and taking that back.

use std::collections::{BTreeMap, BTreeSet};

use ruma::{OwnedRoomId, OwnedUserId};

use super::members::{describe, report};
use super::redact::sweep_all;
use super::rules::orders::{candidates, preview_rules};
use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Refusal, done, done_if, failed};
use crate::engine::defend::{raid, redact, undo};
use crate::news::outcome::Tally;
use crate::plan::redaction::Reach;
use crate::plan::sanction::{Sanction, Target};
use crate::policy::{Entity, Kind, Rule};
use crate::protection::{Deeds, Raid};
use crate::render::{self, Line, Message, count, few, guard, outcome, say};
use crate::values::host::Host;
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "joins",
        "<since…> [room]",
        "Lists who joined in the last `10m`, say, by server.",
        joins,
        "status joins"
    ),
    command!(
        "since",
        "<time> <kick|ban|mute> [limit] [rooms…] [--until <moment>]",
        "Removes whoever joined in the last `10m`, say, after a confirmation. A limit keeps to the latest so many. Moderators, exempt users and established members who only came back are spared.",
        since
    ),
    command!(
        "undo",
        "",
        "Lifts the bans and mutes of the last `since` or raid, whichever came later.",
        undo
    ),
    command!(
        "raid ban",
        "",
        "Bans the last raid's new accounts wherever they are or were.",
        ban_accounts
    ),
    command!(
        "raid servers",
        "[servers…]",
        "Previews rules against the last raid's servers, and asks.",
        ban_servers
    ),
    command!("raid redact", "", "Redacts what the last raid's new accounts sent.", redact_raid),
    command!("raid undo", "", "Lifts the last raid's bans, mutes, rules and lockdowns.", undo_raid),
];

fn joiners(call: &Call, rooms: &[OwnedRoomId], from: Timestamp, to: Timestamp) -> Vec<Target> {
    let world = call.bot.world();
    let in_room = |room: &crate::room::Room| {
        let joined = room.members.iter().filter(|(user, member)| {
            member.is_joined()
                && (from..=to).contains(&member.since)
                && !world.is_trusted(room, user)
        });
        joined.map(|(user, _)| (room.id.clone(), user.clone())).collect::<Vec<_>>()
    };
    let mut targets: Vec<Target> =
        rooms.iter().filter_map(|id| world.rooms.get(id)).flat_map(in_room).collect();
    targets.sort();
    targets
}

fn by_server(call: &Call, targets: &[Target]) -> Message {
    let mut servers: BTreeMap<Host, BTreeSet<_>> = BTreeMap::new();
    for (_, user) in targets {
        servers.entry(Host::of(user)).or_default().insert(user);
    }
    let mut servers = Vec::from_iter(servers);
    servers.sort_by_key(|(_, users)| std::cmp::Reverse(users.len()));
    let world = call.bot.world();
    let item = |(host, users): &(Host, BTreeSet<&ruma::OwnedUserId>)| {
        say!(
            "{} ({}): {}",
            render::name(&world, host.as_str()),
            users.len(),
            few(users.iter().map(|user| render::name(&world, user)))
        )
    };
    Message::default().list_of(servers.iter().take(30).map(item), servers.len())
}

async fn joins(mut call: Call) -> Outcome {
    let (span, rooms, now) = (call.span()?, call.room_or_all().await?, Timestamp::now());
    call.finish()?;
    let targets = joiners(&call, &rooms, now.minus(span), now);
    done(
        Message::from(say!(
            "{} in the last {}, moderators and leavers aside.",
            count(targets.len(), "join"),
            span
        ))
        .then(by_server(&call, &targets)),
    )
}

/// Takes out the established members who were in the room before `from`, and only came back.
fn spare_returners(call: &Call, targets: &mut Vec<Target>, from: Timestamp) -> Line {
    let world = call.bot.world();
    let has_returned = |(room, user): &mut Target| {
        let member = world.rooms.get(room).and_then(|room| room.members.get(user));
        member.is_some_and(|it| it.is_established(world.now()) && it.first_join.time() < from)
    };
    left_alone(call, &targets.extract_if(.., has_returned).map(|(_, user)| user).collect())
}

fn left_alone(call: &Call, regulars: &BTreeSet<OwnedUserId>) -> Line {
    let names = few(regulars.iter().map(|user| render::name(&call.bot.world(), user)));
    match regulars.is_empty() {
        true => Line::default(),
        false => say!("Left alone, as they are established members: {}.", names),
    }
}

async fn since(mut call: Call) -> Outcome {
    let (span, verb) = (call.span()?, call.word().to_lowercase());
    let sanction = [Sanction::Kick, Sanction::Ban, Sanction::Mute]
        .into_iter()
        .find(|one| outcome::verbs(*one).0 == verb);
    let sanction = sanction.ok_or_else(|| {
        wrong(say!("Say `kick`, `ban` or `mute`. `!svalinn joins` only lists them."))
    })?;
    let limit = call.arguments.words.pop_front_if(|word| word.parse::<usize>().is_ok());
    let limit = limit.and_then(|word| word.parse().ok()).unwrap_or(usize::MAX);
    let mut rooms = Vec::new();
    // Mjolnir's form has `*` for all rooms.
    for word in call.rest().iter().filter(|word| !["*", "all"].contains(&word.as_str())) {
        rooms.push(call.protected(word).await?);
    }
    let rooms = if rooms.is_empty() { call.all_rooms() } else { rooms };
    let moment = call.moment()?;
    let mut targets = joiners(&call, &rooms, moment.minus(span), moment);
    let spared = spare_returners(&call, &mut targets, moment.minus(span));
    let joined = |(room, user): &Target| {
        call.bot.world().rooms.get(room).and_then(|it| Some(it.members.get(user)?.since))
    };
    targets.sort_by_key(|target| std::cmp::Reverse(joined(target)));
    let past_limit = targets.len().saturating_sub(limit);
    targets.truncate(limit);
    let spared = spared.then(if past_limit > 0 {
        say!("The limit leaves out {}.", count(past_limit, "earlier join"))
    } else {
        Line::default()
    });
    if targets.is_empty() {
        return done(say!("Nobody new joined in that time.").then(spared));
    }
    let what = Message::from(describe(&call, sanction, &targets))
        .then(by_server(&call, &targets))
        .line(spared);
    call.for_real(what.clone())?;
    if !call.arguments.confirmed {
        return call.confirm_with(what, format!("--until={}", moment.0));
    }
    // Saved first, so that it can be undone even if the bot stops half way.
    let sanctions =
        targets.iter().map(|(room, user)| (sanction, room.clone(), user.clone())).collect();
    raid::set_last_action(
        &call.bot.defend.raids,
        Some((Timestamp::now(), Deeds { sanctions, ..Deeds::default() })),
    );
    report(&call, sanction, &act(&call, targets, sanction, "Joined during a raid").await)
}

async fn act(call: &Call, targets: Vec<Target>, sanction: Sanction, reason: &str) -> Tally {
    let progress = call.counting(targets.len());
    undo::apply_undoably(&call.bot.defend.undo, targets, &call.request(sanction, reason), progress)
        .await
}

async fn take_back(call: &Call, deeds: &Deeds) -> Outcome {
    call.for_real(say!("The bot would undo that."))?;
    let undone = undo::undo(&call.bot.defend.undo, deeds, &call.sender, |dealt| {
        call.working(say!("Dealt with {}.", count(dealt, "member")))
    })
    .await;
    let world = call.bot.world();
    let kicks = deeds.sanctions.iter().any(|(sanction, ..)| *sanction == Sanction::Kick);
    let tallies =
        undone.tallies.iter().map(|(sanction, tally)| outcome::tally(&world, *sanction, tally));
    let message = tallies
        .fold(Message::default(), Message::then)
        .lines((undone.rules > 0).then(|| say!("Removed {}.", count(undone.rules, "rule"))))
        .lines((undone.unlocked > 0).then(|| say!("Unlocked {}.", count(undone.unlocked, "room"))))
        .lines(undone.errors.iter().map(|cause| say!("⚠️ Part of it failed: {}.", cause)))
        .lines(kicks.then(|| say!("Those who were kicked can join again by themselves.")))
        .line(say!("Redactions cannot be undone."));
    done_if(
        undone.errors.is_empty()
            && undone.tallies.iter().all(|(_, tally)| tally.failures.count == 0),
        message,
    )
}

async fn undo(call: Call) -> Outcome {
    undo::stop_undoable(&call.bot.defend.undo).await;
    let raid = raid::last(&call.bot.defend.raids).filter(|raid| !raid.deeds.is_empty());
    match raid::last_action(&call.bot.defend.raids) {
        Some((at, deeds)) if raid.as_ref().is_none_or(|raid| raid.last < at) => {
            take_back(&call, &deeds)
                .await
                .inspect(|_| raid::set_last_action(&call.bot.defend.raids, None))
        }
        _ if raid.is_some() => undo_raid(call).await,
        _ => Err(failed(say!("There is nothing to undo."))),
    }
}

fn last_raid(call: &Call) -> Result<Raid, Refusal> {
    raid::last(&call.bot.defend.raids)
        .ok_or_else(|| failed(say!("The protections have caught nobody yet.")))
}

async fn undo_raid(call: Call) -> Outcome {
    undo::stop_undoable(&call.bot.defend.undo).await;
    let Raid { began, deeds, undone, .. } = last_raid(&call)?;
    if undone && deeds.is_empty() {
        return Err(failed(say!("There is nothing to undo.")));
    }
    let outcome = take_back(&call, &deeds).await;
    if outcome.is_ok() {
        // The protections may have acted again meanwhile.
        raid::with_raid(&call.bot.defend.raids, |raid| {
            if raid.began == began {
                raid.deeds.remove(&deeds);
                raid.undone = raid.deeds.is_empty();
            }
        });
        raid::save(&call.bot.defend.raids).await;
    }
    outcome
}

/// The raid's accounts in each room that they are in, or lately were.
fn whereabouts(call: &Call, raid: &Raid) -> Vec<Target> {
    let world = call.bot.world();
    let in_room = |room: &crate::room::Room| {
        let kicked = |user: &ruma::OwnedUserId| {
            raid.deeds.sanctions.contains(&(Sanction::Kick, room.id.clone(), user.clone()))
        };
        let here =
            raid.accounts.iter().filter(|user| room.members.tenure(user).is_some() || kicked(user));
        here.filter(|user| !world.is_trusted(room, user))
            .map(|user| (room.id.clone(), user.clone()))
            .collect::<Vec<_>>()
    };
    world.protected_rooms().flat_map(in_room).collect()
}

/// The raid's accounts that are established in any room. One catch does not make them raiders.
fn regulars(call: &Call, raid: &Raid, targets: &[Target]) -> BTreeSet<OwnedUserId> {
    let users: BTreeSet<_> = targets.iter().map(|(_, user)| user).collect();
    users
        .into_iter()
        .filter(|user| call.bot.world().is_regular(user))
        .chain(&raid.established)
        .cloned()
        .collect()
}

/// Where the raid's new accounts are, and a word on the others.
fn raiders(call: &Call) -> Result<(Vec<Target>, Line), Refusal> {
    let raid = last_raid(call)?;
    let mut targets = whereabouts(call, &raid);
    let regulars = regulars(call, &raid, &targets);
    targets.retain(|(_, user)| !regulars.contains(user));
    Ok((targets, left_alone(call, &regulars)))
}

async fn ban_accounts(call: Call) -> Outcome {
    let (targets, spared) = raiders(&call)?;
    call.for_real(describe(&call, Sanction::Ban, &targets))?;
    let is_free = |(room, user): &&Target| {
        call.bot
            .world()
            .rooms
            .get(room)
            .is_some_and(|room| room.members.get(user).is_none_or(|member| member.is_present()))
    };
    // Noted first, so that it can be undone half way.
    raid::with_raid(&call.bot.defend.raids, |raid| {
        raid.undone = false;
        raid.deeds.sanctions.extend(
            targets
                .iter()
                .filter(is_free)
                .map(|(room, user)| (Sanction::Ban, room.clone(), user.clone())),
        );
    });
    raid::save(&call.bot.defend.raids).await;
    let tally = act(&call, targets, Sanction::Ban, "Took part in a raid").await;
    done_if(
        tally.failures.count == 0,
        outcome::tally(&call.bot.world(), Sanction::Ban, &tally).line(spared),
    )
}

async fn redact_raid(call: Call) -> Outcome {
    let (targets, spared) = raiders(&call)?;
    call.for_real(say!("The bot would redact what the raid's new accounts sent."))?;
    sweep_all(&call, &targets, Reach::All, redact::DEFAULT_LIMIT)
        .await
        .map(|reply| reply.and(spared))
}

async fn ban_servers(mut call: Call) -> Outcome {
    const MAX_SERVERS: usize = 100;
    let mut servers = Vec::new();
    for word in call.rest() {
        servers.push(call.entity(&word, Some(Kind::Server)).await?);
    }
    let (bot, raid) = (&call.bot, last_raid(&call)?);
    if servers.is_empty() {
        servers = raid.servers().keys().map(Entity::server).collect();
    }
    let list = match candidates(&call, Kind::Server).await?.as_slice() {
        [only] => only.clone(),
        _ => {
            return Err(failed(say!(
                "Choose the list for these rules first, with `!svalinn default <list>`."
            )));
        }
    };
    servers.retain(|entity| bot.world().policy.naming(entity).iter().all(|rule| rule.list != list));
    let more = servers.len().saturating_sub(MAX_SERVERS);
    servers.truncate(MAX_SERVERS);
    // One decision must not take a moderator's server or a large one with it. `ban` asks for each.
    let (mut rules, mut skipped) = (Vec::new(), Vec::new());
    for entity in servers {
        let rule = Rule::new(list.clone(), entity, "raid");
        match preview_rules(&call, &list, std::slice::from_ref(&rule), true)?.stopped.first() {
            Some(stopped) => skipped.push(guard::stopped(stopped)),
            None => rules.push(rule),
        }
    }
    let skipped = Message::default().section(say!("Left out:"), skipped).lines(
        (more > 0).then(|| say!("{} more will take another `!svalinn raid servers`.", more)),
    );
    if rules.is_empty() {
        return Err(failed(Message::from(say!("There is no server left to ban.")).then(skipped)));
    }
    let preview = preview_rules(&call, &list, &rules, true)?;
    let effects = render::preview(&bot.world(), &preview).then(skipped);
    call.for_real(effects.clone())?;
    if !call.arguments.confirmed {
        let names = rules.iter().map(|rule| rule.entity.to_string());
        return Call::confirm_as(
            effects,
            ["raid".to_owned(), "servers".to_owned()].into_iter().chain(names).collect(),
        );
    }
    raid::with_raid(&bot.defend.raids, |raid| {
        raid.undone = false;
        raid.deeds.rules.extend(rules.iter().map(|rule| (list.clone(), rule.entity.clone())));
    });
    raid::save(&bot.defend.raids).await;
    bot.act
        .publish(&rules, |written| {
            call.working(say!("Wrote {} of {}.", written, count(rules.len(), "rule")))
        })
        .await
        .map_err(|(_, cause)| cause)?;
    let names = few(rules.iter().map(|rule| call.show_entity(&rule.entity)));
    done(say!("Added {} to {}. A report follows.", names, call.show_list(&list)))
}
