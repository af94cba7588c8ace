//! `svalinn check` and `svalinn plan`, which need no network.

use std::path::{Path, PathBuf};

use clap::Args;
use ruma::{OwnedRoomId, OwnedUserId};
use serde_json::json;

use super::{Failure, print};
use crate::acl::Pool;
use crate::config::Config;
use crate::config::input::{read_list, read_text};
use crate::news::problem::missing_powers;
use crate::plan::preview::{Effect, Preview};
use crate::plan::{self, Finding, Focus, Limits, World};
use crate::policy::file::Entries;
use crate::policy::{Entity, Entry, List, ListId, Policy};
use crate::render::{self, Message, count, few, say};
use crate::room::Room;
use crate::values::event::{Event, Object};
use crate::values::time::Timestamp;

const MAX_STATE_BYTES: u64 = 512 << 20;

#[derive(Args)]
pub struct PlanArgs {
    /// The room's state: the JSON array that GET /_matrix/client/v3/rooms/{id}/state returns
    #[arg(long, value_name = "FILE")]
    state: PathBuf,
    /// The bot's user ID
    #[arg(value_parser = user_id, long, value_name = "USER")]
    bot: OwnedUserId,
    /// A moderator, whom the guards protect; may be repeated
    #[arg(long, value_name = "USER")]
    moderator: Vec<OwnedUserId>,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
    /// List files: .txt, .toml, .csv or .json
    #[arg(value_name = "LIST", required = true)]
    lists: Vec<PathBuf>,
}

fn list(path: &Path) -> Result<Entries, Failure> {
    read_list(path).map_err(|broken| format!("{}: {broken}", path.display()).into())
}

pub fn check(config: &Config) -> Result<(), Failure> {
    let mut faults = Vec::new();
    for path in &config.policy_files {
        match list(path) {
            Ok(entries) => {
                print(&format!(
                    "{}: {}",
                    path.display(),
                    count(entries.values().filter_map(Entry::rule).count(), "rule").plain()
                ))?;
                let (mut policy, id) = (Policy::default(), ListId::file(&path.to_string_lossy()));
                policy.add_list(id.clone(), List::default());
                policy.replace(&id, entries, Timestamp::now())?;
                for (text, why) in policy.list(&id).into_iter().flat_map(List::mistyped) {
                    print(&format!("  left out: {text:?} {why}"))?;
                }
            }
            Err(fault) => faults.push(fault.to_string()),
        }
    }
    if !config.ignored.is_empty() {
        print(&format!("Ignored, as Svalinn has no counterpart: {}", config.ignored.join(", ")))?;
    }
    if faults.is_empty() {
        print("The config is valid.")
    } else {
        Err(faults.join("\nsvalinn: ").into())
    }
}

fn user_id(text: &str) -> Result<OwnedUserId, &'static str> {
    text.try_into().map_err(|_| "expected a user ID such as @svalinn:example.org")
}

fn saved_room(path: &Path, me: &OwnedUserId) -> Result<Room, String> {
    let text = read_text(path, MAX_STATE_BYTES)?;
    let events: Vec<Object> = serde_json::from_str(&text)
        .map_err(|cause| format!("expected a JSON array of state events ({cause})"))?;
    let id = events.iter().find_map(|event| event.get::<OwnedRoomId>("room_id"));
    let (mut room, mut pool) = (
        Room::new(id.unwrap_or_else(|| ruma::owned_room_id!("!room:example.org"))),
        Pool::default(),
    );
    for (number, mut event) in (1..).zip(events) {
        if !event.has("event_id") {
            event.set("event_id", &format!("${number}"));
        }
        let event = Event::parse(&event.to_json())
            .ok_or_else(|| format!("event {number} has no type or sender"))?;
        room.apply(&event, me, None, &mut pool);
    }
    Ok(room)
}

pub fn plan(arguments: &PlanArgs) -> Result<(), Failure> {
    let now = Timestamp::now();
    let room = saved_room(&arguments.state, &arguments.bot)
        .map_err(|cause| format!("{}: {cause}", arguments.state.display()))?;
    let (id, mut world) = (room.id.clone(), World::new(arguments.bot.clone(), Limits::default()));
    world.set_moderators(arguments.moderator.iter().cloned().collect());
    world.protected.insert(id.clone());
    world.rooms.insert(id.clone(), room);
    for path in &arguments.lists {
        let file = ListId::file(&path.to_string_lossy());
        world.policy.add_list(file.clone(), List::default());
        world.policy.replace(&file, list(path)?, now)?;
    }
    world.review(now);
    let excess = world.policy.lists().values().flat_map(List::mistyped);
    let excess: Vec<_> =
        excess.map(|(text, why)| say!("`{}` {}.", text, why.to_string())).collect();
    let Some(room) = world.rooms.get(&id) else { return Ok(()) };
    let plan = plan::plan(&world, room, &Focus::everything());
    let held: Vec<Entity> = world.holds.keys().cloned().collect();
    let findings: Vec<Finding> =
        plan.servers.iter().flat_map(|servers| servers.findings.clone()).collect();
    let mut warnings: Vec<_> = findings.iter().map(render::problem::finding).collect();
    warnings.push(render::problem::promote(&world, &missing_powers(&world, room)));
    if !excess.is_empty() {
        warnings.push(say!("Left out {}: {}", count(excess.len(), "row"), few(excess)));
    }
    let stranded = plan
        .servers
        .as_ref()
        .filter(|servers| servers.stranded_held)
        .map(|servers| servers.stranded);
    warnings.extend(stranded.map(|number| {
        render::guard::subject(&world, &crate::settings::Subject::Stranded(id.clone()), number, now)
    }));
    if !arguments.json {
        let mut preview = Preview::of(&world, [room].into_iter(), &Focus::everything());
        preview.note_stopped(&world, &held, now);
        preview.powerless.clear();
        return print(
            &render::preview(&world, &preview).then(Message::default().lines(warnings)).plain(),
        );
    }
    let effect = Effect::of(&world, room, &plan);
    let stopped = held.iter().map(|entity| json!({"entity": render::rule_entity(&world, entity).plain(), "why": render::guard::standing(&world.standing(entity)).plain()}));
    let output = json!({
        "version": 1,
        "room": id,
        "acl": plan.servers.as_ref().and_then(|servers| servers.write.as_ref()).map(|write| &write.acl),
        "block": effect.acl.blocked,
        "unblock": effect.acl.unblocked,
        "kick": effect.kicked,
        "ban": effect.banned,
        "unban": effect.unbanned,
        "redact": effect.redacted.keys().collect::<Vec<_>>(),
        "out_of_reach": effect.stuck,
        "enforced_on_sight": plan.servers.as_ref().map_or(0, |servers| servers.left_out),
        "stopped": stopped.collect::<Vec<_>>(),
        "warnings": warnings.iter().map(render::Line::plain).filter(|text| !text.is_empty()).collect::<Vec<_>>(),
    });
    print(&serde_json::to_string_pretty(&output)?)
}
