//! Which rooms are protected.

use ruma::RoomId;

use crate::command::call::{Call, room_ref};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Refusal, done, done_if, failed};
use crate::engine::coverage;
use crate::engine::defend::prevent;
use crate::matrix::Write;
use crate::news::problem::missing_powers;
use crate::render::{self, Line, Message, count, notice, say};
use crate::values::reference::RoomRef;

pub const COMMANDS: &[Command] = &[
    command!("rooms", "", "Lists the protected rooms.", rooms, "rooms list"),
    command!(
        "rooms add",
        "<rooms…>",
        "Joins and protects rooms, or spaces and all their rooms.",
        add,
        "rooms protect"
    ),
    command!(
        "rooms remove",
        "<room>",
        "Stops protecting a room. Its ACL and bans stay as they are.",
        remove,
        "rooms unprotect"
    ),
    command!("rooms join", "<room>", "Joins a room without protecting it.", join, "join"),
    command!("rooms leave", "<room>", "Stops protecting a room, and leaves it.", leave, "leave"),
    command!("resolve", "<room>", "Gives the ID of a room's alias or name.", resolve),
];

async fn resolve(mut call: Call) -> Outcome {
    let word = call.word();
    done(say!("`{}` is `{}`.", word, call.room(&word).await?.as_str()))
}

async fn rooms(call: Call) -> Outcome {
    done(render::status::rooms(&call.bot.world()))
}

async fn add(mut call: Call) -> Outcome {
    let rooms = call.rest().iter().map(|word| room_ref(word)).collect::<Result<Vec<_>, _>>()?;
    let (mut message, mut is_whole) = (Message::default(), true);
    for room in &rooms {
        let added = add_one(&call, room).await;
        is_whole &= added.is_ok();
        let which = (added.is_err() && rooms.len() > 1).then(|| say!("⚠️ `{}`:", room.to_string()));
        message =
            message.lines(which).then(added.map_or_else(Refusal::into_message, Message::from));
    }
    done_if(is_whole, message)
}

async fn add_one(call: &Call, room: &RoomRef) -> Result<Line, Refusal> {
    call.working(say!("Joining `{}`.", room.to_string()));
    let id = coverage::add(&call.bot.coverage, room).await?;
    let world = call.bot.world();
    let state = world.rooms.get(&id);
    let children = state.filter(|state| state.is_space).map(|space| {
        say!(
            "It is a space, so its {} will follow, and any added later.",
            count(space.children.len(), "room")
        )
    });
    let is_whole = state.is_some_and(|state| missing_powers(&world, state).is_empty());
    let line = notice::protecting(&world, &id).then(children.unwrap_or_default());
    if is_whole { Ok(line) } else { Err(failed(line)) }
}

/// A room that the bot lets go must not be left depending on it.
async fn step_out(call: &Call, id: &RoomId) -> Result<(), Refusal> {
    let result = prevent::turn_off(&call.bot.defend.posts, id).await;
    result.map(drop).or_else(|cause| match call.bot.is_joined(id) {
        false => Ok(()),
        true => Err(failed(say!(
            "The bot is still the policy server of {}: {}. Mend that first.",
            call.show_room(id),
            cause.to_string()
        ))),
    })
}

async fn remove(mut call: Call) -> Outcome {
    let word = call.word();
    if call.bot.settings.forget_unresolved(&word).await? {
        return done(say!("Removed `{}`.", word));
    }
    let id = call.room(&word).await?;
    let (name, was_protected) = (call.show_room(&id), call.bot.world().protected.contains(&id));
    let is_space = call.bot.world().settings.room(&id).with_children;
    step_out(&call, &id).await?;
    coverage::release(&call.bot.coverage, &id).await?;
    done(match (was_protected, is_space) {
        (false, _) => say!("{} was not protected, and no space or upgrade will add it.", name),
        (true, true) => say!("The space {} is no longer protected. Its rooms still are.", name),
        (true, false) => {
            say!("{} is no longer protected. Its ACL and bans stay as they are.", name)
        }
    })
}

async fn join(mut call: Call) -> Outcome {
    let room = room_ref(&call.word())?;
    call.working(say!("Joining `{}`.", room.to_string()));
    let (id, _) = call.bot.act.join(&room).await?;
    done(say!("Joined {}.", call.show_room(&id)))
}

async fn leave(mut call: Call) -> Outcome {
    let word = call.word();
    let (id, bot) = (call.room(&word).await?, &call.bot);
    let name = call.show_room(&id);
    if id == bot.management {
        return Err(failed(say!("The bot needs the management room. Change it in the config.")));
    }
    if bot.world().policy.list(&(&id).into()).is_some() {
        return Err(failed(say!("{} is a watched list. Run `!svalinn unwatch` first.", name)));
    }
    call.for_real(say!("The bot would leave {}.", name))?;
    step_out(&call, &id).await?;
    coverage::release(&bot.coverage, &id).await?;
    bot.act.writer.call(Write::Leave(id)).await?;
    done(say!("Left {}.", name))
}
