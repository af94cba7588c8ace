//! Being a room's policy server.

use futures_util::{StreamExt, stream};
use ruma::OwnedRoomId;

use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, done, done_if, failed};
use crate::engine::defend::prevent::{self, PostError, Proof};
use crate::render::{Line, Message, count, few, prevention, say};
use crate::verdict::post::other_servers;

pub const COMMANDS: &[Command] = &[
    command!(
        "policy-server",
        "",
        "Lists the rooms whose policy server the bot is.",
        show,
        "policyserver"
    ),
    command!(
        "policy-server on",
        "<room|all> [--unchecked]",
        "Has other homeservers ask the bot before they accept an event. It checks that they do, and steps back if not. It asks before it replaces another policy server.",
        on,
        "policyserver enable"
    ),
    command!(
        "policy-server off",
        "<room|all>",
        "Stops being a room's policy server.",
        off,
        "policyserver disable"
    ),
];

fn needs_config(call: &Call) -> Result<(), crate::command::reply::Refusal> {
    let fix = say!(
        "The policy server is off in the config. Set `listen` and `policy_server = true` there, as docs/prevention.md shows, and restart the bot."
    );
    call.bot.outpost.key.get().map(drop).ok_or_else(|| failed(fix))
}

async fn show(call: Call) -> Outcome {
    needs_config(&call)?;
    let rooms = prevent::overview(&call.bot).rooms.unwrap_or_default();
    let headline = say!("The bot is the policy server of {}.", count(rooms.len(), "room"));
    done(Message::from(headline).list(rooms.iter().map(|room| call.show_room(room))))
}

fn names(call: &Call, rooms: &[&OwnedRoomId]) -> Line {
    few(rooms.iter().map(|room| call.show_room(room)))
}

async fn on(mut call: Call) -> Outcome {
    needs_config(&call)?;
    let ((mut rooms, spared), bot) = (call.rooms_but_management().await?, &call.bot);
    if rooms.is_empty() {
        return Err(wrong(say!("No room is protected yet.")));
    }
    call.for_real(say!("The bot would be the policy server of {}.", count(rooms.len(), "room")))?;
    let servers = |id: &_| bot.world().rooms.get(id).map(|it| other_servers(&bot.world(), it));
    rooms.sort_by_cached_key(|room| std::cmp::Reverse(servers(room)));
    let (posts, replaces) = (&bot.defend.posts, call.arguments.confirmed);
    let (mut results, mut rest) = (Vec::new(), rooms.iter());
    // One room at a time runs the risk, until one has shown that other servers reach the bot.
    for room in rest.by_ref().take(if call.flag("unchecked").is_some() { 0 } else { usize::MAX }) {
        call.working(say!("Checking that other servers ask about {}.", call.show_room(room)));
        match prevent::turn_on(posts, room, replaces, true).await {
            Err(PostError::Unasked) => {
                let fault = bot.outpost.traffic().key_fault.clone();
                return Err(failed(prevention::unasked(&bot.world(), room, fault.as_deref())));
            }
            result => results.push((room, result)),
        }
        if matches!(results.last(), Some((_, Ok(Proof::Asked)))) {
            break;
        }
    }
    let others = stream::iter(rest)
        .map(async |room| (room, prevent::turn_on(posts, room, replaces, false).await));
    let mut others = std::pin::pin!(others.buffer_unordered(4));
    while let Some(result) = others.next().await {
        results.push(result);
        call.working(say!("Dealt with {} of {}.", results.len(), count(rooms.len(), "room")));
    }
    report(&call, &results, spared)
}

fn report(
    call: &Call,
    results: &[(&OwnedRoomId, Result<Proof, PostError>)],
    spared: Option<Line>,
) -> Outcome {
    let on: Vec<_> = results.iter().filter(|(_, it)| it.is_ok()).map(|(room, _)| *room).collect();
    let has = |proof| results.iter().any(|(_, it)| it.as_ref().is_ok_and(|it| *it == proof));
    let mut message = Message::default();
    if !on.is_empty() {
        let checked = match (has(Proof::Asked), has(Proof::NobodyToAsk)) {
            (true, _) => say!("Other servers reach it."),
            (_, true) => say!(
                "No other server is there yet, so it checks that they reach it when one joins."
            ),
            _ => say!("⚠️ It has not checked that other servers reach it."),
        };
        let is_encrypted = on.iter().any(|room| call.bot.is_encrypted(room) == Some(true));
        message = message
            .line(say!("The bot is now the policy server of {}.", names(call, &on)).then(checked))
            .line(prevention::outage())
            .lines(
                is_encrypted.then(|| {
                    say!("In an encrypted room it refuses only banned users and servers.")
                }),
            );
    }
    let failures = results.iter().filter_map(|(room, it)| Some((room, it.as_ref().err()?)));
    let lines = failures
        .clone()
        .map(|(room, cause)| say!("⚠️ Not on in {}: {}.", call.show_room(room), cause.to_string()));
    let message = message.lines(spared).list(lines);
    if failures.clone().any(|(_, cause)| matches!(cause, PostError::Taken(_))) {
        return call.confirm(message.line(say!("Going ahead replaces that policy server.")));
    }
    done_if(on.len() == results.len(), message)
}

async fn off(mut call: Call) -> Outcome {
    let (word, bot) = (call.word(), &call.bot);
    // A room may name the bot though it is no longer protected.
    let rooms = match word.eq_ignore_ascii_case("all") {
        true => prevent::rooms(&bot.defend.posts),
        false => vec![call.room(&word).await?],
    };
    call.for_real(say!("The bot would stop being a policy server there."))?;
    let (mut were_on, mut failures) = (Vec::new(), Vec::new());
    for room in &rooms {
        call.working(say!("Stepped out of {} of {}.", were_on.len(), count(rooms.len(), "room")));
        match prevent::turn_off(&bot.defend.posts, room).await {
            Ok(was_on) => were_on.extend(was_on.then_some(room)),
            Err(cause) => {
                if call.arguments.confirmed {
                    prevent::forget(&bot.defend.posts, room);
                }
                let next = if call.arguments.confirmed {
                    "The bot stops trying"
                } else {
                    "The bot keeps trying"
                };
                failures.push(say!(
                    "⚠️ {} may still name the bot: {}. {}.",
                    call.show_room(room),
                    cause.to_string(),
                    next
                ));
            }
        }
    }
    let headline = match (were_on.is_empty(), failures.is_empty()) {
        (false, _) => say!("The bot is no longer the policy server of {}.", names(&call, &were_on)),
        (true, true) => say!("The bot was not the policy server there."),
        (true, false) => Line::default(),
    };
    done_if(failures.is_empty(), Message::from(headline).list(failures))
}
