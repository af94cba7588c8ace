//! Ways into a room that no list covers: leaks, restricted rooms and open doors.

use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Reply, done, done_if, failed};
use crate::engine::defend::lockdown::{self, Unlocked};
use crate::engine::enforce::leaks;
use crate::plan::gate::outsiders;
use crate::render::{self, Line, Message, count, few, say};
use crate::settings::Gate;
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "leaks",
        "[room]",
        "Lists the servers suspected of letting denied servers in.",
        list_leaks
    ),
    command!(
        "gate",
        "<room> <off|report|kick>",
        "Deals with members of a restricted room who are no longer in any of its allowed rooms.",
        gate
    ),
    command!(
        "lockdown",
        "[room|all] [--for <time>]",
        "Makes rooms invite-only, and remembers their join rules. It leaves the management room alone.",
        lock
    ),
    command!(
        "unlock",
        "[room|all|user]",
        "Puts back the join rules from before a lockdown, or unlocks a local account.",
        unlock
    ),
];

async fn list_leaks(mut call: Call) -> Outcome {
    let rooms = call.room_or_all().await?;
    let (bot, mut message, mut choices) = (&call.bot, Message::default(), Vec::new());
    let world = bot.world();
    for room in rooms.iter().filter_map(|id| world.rooms.get(id)) {
        let (leaked, suspects) = leaks::summary(&bot.enforce, &room.id);
        if !leaked.is_empty() {
            message = message.then(render::acl::leaks(&world, room, &leaked, &suspects));
            choices = if rooms.len() == 1 {
                leaks::offer(&bot.enforce, &room.id, &suspects)
            } else {
                Vec::new()
            };
        }
    }
    match (message.is_empty(), choices.is_empty()) {
        (true, _) => done(say!("No leak has been seen.")),
        (_, true) => done(message),
        (_, false) => Ok(Reply::Ask(message, choices)),
    }
}

async fn gate(mut call: Call) -> Outcome {
    let (word, mode) = (call.word(), call.word().to_lowercase());
    let (room, bot) = (call.protected(&word).await?, &call.bot);
    let (name, allowed) = (
        call.show_room(&room),
        bot.world().rooms.get(&room).and_then(|state| state.join_rule.allowed_rooms()),
    );
    let since = bot
        .world()
        .settings
        .room(&room)
        .gate
        .as_ref()
        .map_or_else(Timestamp::now, |gate| gate.since);
    let gate = match (mode.as_str(), allowed) {
        ("off", _) => None,
        ("report" | "kick", Some(allowed)) if !allowed.is_empty() => {
            Some(Gate { kick: mode == "kick", since, allowed })
        }
        ("report" | "kick", _) => {
            return Err(failed(say!(
                "{} is not restricted to the members of other rooms, so a gate has nothing to check.",
                name
            )));
        }
        _ => return Err(wrong(say!("A gate is `off`, `report` or `kick`."))),
    };
    // A gate that is changed still applies to those who joined under it.
    let outside = gate.as_ref().filter(|gate| gate.kick).map_or(0, |gate| {
        let world = bot.world();
        let state = world.rooms.get(&room);
        state.map_or(0, |state| outsiders(&world, state, &gate.allowed, since).len())
    });
    let already = (outside > 0).then(|| {
        say!(
            "That includes {} who joined since {} and may be outside already.",
            count(outside, "member"),
            since
        )
    });
    if outside > bot.world().limits.max_removals && !call.arguments.confirmed {
        return call.confirm(
            say!("⚠️ The gate of {} would kick.", name).then(already.unwrap_or_default()),
        );
    }
    bot.settings.change(|settings| settings.room_mut(&room).gate = gate.clone()).await?;
    let Some(gate) = gate else { return done(say!("{} has no gate now.", name)) };
    let unread: Vec<Line> = gate
        .allowed
        .iter()
        .filter(|door| !bot.is_joined(door))
        .map(|door| call.show_room(door))
        .collect();
    let line = say!(
        "Whoever joins {} from now on, and is then out of all its allowed rooms for {}, will be {}. Moderators and invited members are spared.",
        name,
        bot.config.timing.gate_grace,
        if gate.kick { "kicked" } else { "reported" }
    );
    done(line.then(already.unwrap_or_default()).then(if unread.is_empty() {
        Line::default()
    } else {
        say!("⚠️ Nothing happens until the bot is in {}. Use `!svalinn rooms join`.", few(unread))
    }))
}

fn rooms_line(call: &Call, start: Line, rooms: &[ruma::OwnedRoomId]) -> Line {
    if rooms.is_empty() {
        Line::default()
    } else {
        say!("{}: {}.", start, few(rooms.iter().map(|room| call.show_room(room))))
    }
}

async fn lock(mut call: Call) -> Outcome {
    let (rooms, spared) = call.rooms_but_management().await?;
    let until = call.duration_flag()?.map(|span| Timestamp::now() + span);
    call.for_real(say!("The bot would lock down {}.", count(rooms.len(), "room")))?;
    let (mut locked, mut closed, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for room in &rooms {
        call.working(say!("Locked down {} of {}.", locked.len(), count(rooms.len(), "room")));
        match lockdown::lock(&call.bot.defend.lockdowns, room, until, &call.order()).await {
            Ok(true) => locked.push(room.clone()),
            Ok(false) => closed.push(room.clone()),
            Err(cause) => failures.push(say!(
                "⚠️ {} is still open: {}.",
                call.show_room(room),
                cause.to_string()
            )),
        }
    }
    let end = until.map_or_else(
        || say!("Locked down until `!svalinn unlock`"),
        |until| say!("Locked down until {}", until),
    );
    let message = Message::from(rooms_line(&call, end, &locked)).line(rooms_line(
        &call,
        say!("Invite-only already"),
        &closed,
    ));
    done_if(
        failures.is_empty() && !rooms.is_empty(),
        message
            .lines(spared)
            .lines(rooms.is_empty().then(|| say!("There is no room to lock down.")))
            .list(failures),
    )
}

async fn unlock(mut call: Call) -> Outcome {
    if let Some(Ok(user)) =
        call.arguments.words.front().map(|word| crate::command::call::user(word))
    {
        return super::admin::unlock(&call, user).await;
    }
    // A room stays locked when it stops being protected.
    let rooms = match call.optional().filter(|word| !word.eq_ignore_ascii_case("all")) {
        Some(word) => vec![call.room(&word).await?],
        None => {
            let world = call.bot.world();
            let locked = world.settings.rooms.iter().filter(|(_, room)| room.lockdown.is_some());
            locked.map(|(id, _)| id.clone()).collect()
        }
    };
    let (mut restored, mut changed, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for room in &rooms {
        call.working(say!("Unlocked {}.", count(restored.len(), "room")));
        match lockdown::unlock(&call.bot.defend.lockdowns, room, &call.order()).await {
            Ok(Unlocked::Restored) => restored.push(room.clone()),
            Ok(Unlocked::ChangedSince) => changed.push(room.clone()),
            Ok(Unlocked::WasNotLocked) => {}
            Err(cause) => failures.push(say!(
                "⚠️ {} is still locked: {}.",
                call.show_room(room),
                cause.to_string()
            )),
        }
    }
    let message = Message::from(rooms_line(&call, say!("Back to their join rules"), &restored))
        .line(rooms_line(
            &call,
            say!("Left alone, as someone has changed the join rule since"),
            &changed,
        ));
    let message = if message.is_empty() && failures.is_empty() {
        say!("No room was locked down.").into()
    } else {
        message
    };
    done_if(failures.is_empty(), message.list(failures))
}
