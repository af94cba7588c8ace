//! The policy server and the antispam module.

use ruma::{OwnedRoomId, RoomId};

use super::{Line, count, few, room, say};
use crate::plan::World;

/// How prevention is doing, for `status`.
#[derive(Debug, Default)]
pub struct Prevention {
    /// The rooms that name the bot, if it is a policy server.
    pub rooms: Option<Vec<OwnedRoomId>>,
    /// Whether the antispam module has asked of late, if it is set up.
    pub module: Option<bool>,
    pub refused: usize,
}

pub fn facts(world: &World, prevention: &Prevention) -> Vec<Line> {
    let rooms = prevention.rooms.as_deref().map(|rooms| match rooms {
        [] => say!("Policy server: on in no room"),
        [_] | [_, _] => {
            say!("Policy server: on in {}", few(rooms.iter().map(|id| room(world, id))))
        }
        _ => {
            say!("Policy server: on in {} of {}", rooms.len(), count(world.protected.len(), "room"))
        }
    });
    let module = prevention.module.map(|asks| match asks {
        true => say!("Antispam module: connected"),
        false => say!("Antispam module: silent. `!svalinn doctor` has the fix"),
    });
    let refused = (prevention.refused > 0).then(|| {
        say!("Refused since the bot started: {}. `!svalinn history` says why", prevention.refused)
    });
    [rooms, module, refused].into_iter().flatten().collect()
}

pub fn outage() -> Line {
    say!(
        "If the bot crashes or cannot be reached, members on other homeservers cannot speak there until it is back. A clean stop steps out first, and `svalinn policy-server off` does so for a bot that will not start."
    )
}

pub fn key_server(cause: &str) -> Line {
    say!(
        "The policy server cannot get other servers' keys: {}. Set `key_server` to a server that has `/_matrix/key/v2/query`, such as Synapse's federation port.",
        cause
    )
}

fn fix(world: &World, key_fault: Option<&str>) -> Line {
    let via = world.me.server_name().as_str();
    let proxy = || {
        say!(
            "Have the reverse proxy for federation with {} send `/_matrix/policy/` to the bot's `listen` address.",
            via
        )
    };
    key_fault.map_or_else(proxy, key_server)
}

pub fn unasked(world: &World, id: &RoomId, key_fault: Option<&str>) -> Line {
    say!("No other server got a verdict from the bot, so it has stepped back as the policy server of {}.", room(world, id))
        .then(fix(world, key_fault))
        .then(say!("If no other server there knows policy servers yet, add `--unchecked`."))
}

pub fn unreached(world: &World, key_fault: Option<&str>) -> Line {
    say!("⚠️ The bot is a policy server again, and no other server has reached it. Their members may be unable to speak.")
        .then(fix(world, key_fault))
        .then(say!("Until then, run `!svalinn policy-server off all`."))
}

pub fn unchecked(world: &World, id: &RoomId, cause: &str) -> Line {
    say!(
        "The bot could not check that other servers reach it, so it is stepping back as the policy server of {}: {}. `!svalinn policy-server on {}` tries again.",
        room(world, id),
        cause,
        id.as_str()
    )
}

pub fn adopted(world: &World, id: &RoomId) -> Line {
    say!("Someone has made the bot the policy server of {}.", room(world, id)).then(outage())
}

pub fn gave_way(world: &World, id: &RoomId) -> Line {
    say!(
        "Someone has changed the policy server of {}, so the bot is no longer it. `!svalinn policy-server on {}` brings it back.",
        room(world, id),
        id.as_str()
    )
}
