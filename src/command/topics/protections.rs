//! Managing protections.

use ruma::OwnedRoomId;
use serde_json::{Value, json};

use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Refusal, done};
use crate::engine::defend::screening;
use crate::protection::{ALL, ALL_ROOMS, Declaration, Mode, Options, Setting, find};
use crate::render::{Line, Message, few, say};
use crate::settings::mjolnir::PROTECTIONS;
use crate::values::suggest::closest;

pub const COMMANDS: &[Command] = &[
    command!("protections", "[room]", "Lists the protections, and whether each is on.", list),
    command!(
        "protections show",
        "<name> [room]",
        "Shows a protection's settings.",
        show,
        "status protection",
        "config get"
    ),
    command!(
        "protections enable",
        "<name> [room] [--report-only]",
        "Turns a protection on, in all rooms or one.",
        enable,
        "enable"
    ),
    command!(
        "protections disable",
        "<name> [room]",
        "Turns a protection off, in all rooms or one.",
        disable,
        "disable"
    ),
    command!(
        "protections config",
        "<name> [room] [setting] [value…]",
        "Changes a setting, in all rooms or one. `default` as the value undoes that.",
        set,
        "protections config set",
        "config set"
    ),
    command!(
        "protections config add",
        "<name> [room] [setting] [value…]",
        "Adds to a setting that is a list, such as `words`.",
        add,
        "config add"
    ),
    command!(
        "protections config remove",
        "<name> [room] [setting] [value…]",
        "Removes from a setting that is a list.",
        remove,
        "config remove"
    ),
    command!(
        "protections config reset",
        "<name> [room] [setting]",
        "Puts a setting back to its default, or all of a protection's.",
        reset
    ),
];

async fn reset(mut call: Call) -> Outcome {
    let (protection, room) = target(&mut call).await?;
    let chosen = call.optional().map(|key| setting(protection, &key)).transpose()?;
    call.finish()?;
    for setting in
        protection.settings.iter().filter(|it| chosen.is_none_or(|chosen| chosen.name == it.name))
    {
        save(&call, protection, room.as_ref(), setting.name, None).await?;
    }
    done(details(&call, protection, room.as_ref()))
}

fn setting(protection: &'static Declaration, key: &str) -> Result<&'static Setting, Refusal> {
    let is_it = |setting: &&Setting| {
        [setting.name, setting.stored]
            .iter()
            .any(|name| name.eq_ignore_ascii_case(&key.replace('-', "_")))
    };
    let names =
        || Line::join(protection.settings.iter().map(|setting| Line::code(setting.name)), ", ");
    protection.settings.iter().find(is_it).ok_or_else(|| {
        wrong(say!("`{}` has no setting `{}`. It has {}.", protection.name, key, names()))
    })
}

/// The protection that the next words name, and the room if they give one.
async fn target(call: &mut Call) -> Result<(&'static Declaration, Option<OwnedRoomId>), Refusal> {
    let word = call.word();
    // Mjolnir writes `Protection.setting`.
    let (name, setting) =
        word.split_once('.').map_or((word.as_str(), None), |(name, setting)| (name, Some(setting)));
    let unknown = || {
        wrong(match closest(name, ALL.map(|one| one.name)) {
            Some(near) => say!("There is no protection `{}`. Did you mean `{}`?", name, near),
            None => say!("There is no protection `{}`. `!svalinn protections` lists them.", name),
        })
    };
    let protection = find(name).ok_or_else(unknown)?;
    let room = call.optional_room().await?;
    if let Some(setting) = setting {
        call.arguments.words.push_front(setting.to_owned());
    }
    Ok((protection, room))
}

fn state(
    call: &Call,
    protection: &Declaration,
    options: &Options,
    room: Option<&OwnedRoomId>,
) -> Line {
    let world = call.bot.world();
    let scopes = world
        .settings
        .protections
        .get(protection.name)
        .into_iter()
        .flat_map(|scopes| scopes.keys());
    let special: Vec<Line> = scopes
        .filter_map(|scope| <&ruma::RoomId>::try_from(scope.as_str()).ok())
        .map(|room| call.show_room(room))
        .collect();
    let mode = if options.mode == Mode::Report { "report only" } else { options.mode.name() };
    match room {
        Some(room) => say!("`{}` is {} in {}.", protection.name, mode, call.show_room(room)),
        None if special.is_empty() => say!("`{}` is {}.", protection.name, mode),
        None => say!(
            "`{}` is {}, with settings of their own in {}.",
            protection.name,
            mode,
            few(special)
        ),
    }
}

fn options_of(call: &Call, protection: &Declaration, room: Option<&OwnedRoomId>) -> Options {
    screening::options(&call.bot.defend.screening, room.map(|room| &**room))[protection.index()]
        .clone()
}

fn details(call: &Call, protection: &Declaration, room: Option<&OwnedRoomId>) -> Message {
    let options = &options_of(call, protection, room);
    let item = |setting: &Setting| {
        // A list of forbidden words is not pleasant reading.
        let style =
            if ["words", "patterns"].contains(&setting.name) { Line::spoiler } else { Line::code };
        let values =
            Some(options.list(setting.name).join(", ")).filter(|values| !values.is_empty());
        say!(
            "`{}` is {}: {}",
            setting.name,
            values.map_or_else(|| say!("empty"), style),
            Line::fill(setting.about, Vec::new())
        )
    };
    Message::from(state(call, protection, options, room).then(Line::text(protection.about)))
        .list(protection.settings.iter().map(item))
}

async fn list(mut call: Call) -> Outcome {
    let room = match call.optional() {
        Some(word) => Some(call.protected(&word).await?),
        None => None,
    };
    let options = screening::options(&call.bot.defend.screening, room.as_deref());
    done(Message::default().list(ALL.iter().zip(&*options).map(|(one, options)| {
        state(&call, one, options, room.as_ref()).then(Line::text(one.about))
    })))
}

async fn show(mut call: Call) -> Outcome {
    let (protection, room) = target(&mut call).await?;
    done(details(&call, protection, room.as_ref()))
}

async fn save(
    call: &Call,
    protection: &Declaration,
    room: Option<&OwnedRoomId>,
    key: &str,
    value: Option<Value>,
) -> Result<(), Refusal> {
    call.bot
        .settings
        .change(|settings| {
            let scopes = settings.protections.entry(protection.name.to_owned()).or_default();
            if key == "mode" && room.is_none() {
                scopes.values_mut().for_each(|values| drop(values.remove(key)));
            }
            let values =
                scopes.entry(room.map_or(ALL_ROOMS, |room| room.as_str()).to_owned()).or_default();
            match value {
                Some(value) => values.insert(key.to_owned(), value),
                None => values.remove(key),
            };
            scopes.retain(|_, values| !values.is_empty());
        })
        .await?;
    Ok(())
}

async fn set_mode(mut call: Call, mut mode: Mode) -> Outcome {
    let typed = call.arguments.words.front().cloned().unwrap_or_default();
    let (protection, room) = target(&mut call).await?;
    if let Some(extra) = call.optional() {
        return Err(wrong(say!("`{}` is not a room.", extra)));
    }
    // Some of the other bots' names stand for part of a protection.
    let part = protection
        .stored
        .iter()
        .find(|(stored, _)| stored.eq_ignore_ascii_case(&typed))
        .and_then(|(_, implied)| implied.strip_prefix("types="));
    let switched_off = mode == Mode::Off;
    if let Some(part) = part {
        let now = options_of(&call, protection, room.as_ref());
        let mut types = if now.mode == Mode::Off { Vec::new() } else { now.list("types") };
        types.retain(|kind| part.split(' ').all(|named| named != kind));
        types.extend(part.split(' ').filter(|_| !switched_off).map(str::to_owned));
        if switched_off && !types.is_empty() {
            mode = now.mode;
        }
        save(&call, protection, room.as_ref(), "types", (!types.is_empty()).then(|| json!(types)))
            .await?;
    }
    // The other bots' list is kept true as well, for moving back.
    if room.is_none() {
        let is_theirs = |name: &str| protection.stored.iter().any(|(stored, _)| *stored == name);
        let named = protection
            .stored
            .iter()
            .map(|(stored, _)| *stored)
            .find(|stored| stored.eq_ignore_ascii_case(&typed));
        let enabled = call.bot.settings.enabled_protections();
        let usual = protection.stored.first().filter(|(_, implied)| {
            implied.is_empty() && !enabled.iter().any(|name| is_theirs(name))
        });
        let add = Vec::from_iter(
            named
                .or(usual.map(|(stored, _)| *stored))
                .filter(|_| mode == Mode::On && !switched_off)
                .map(str::to_owned),
        );
        call.bot
            .settings
            .edit(
                PROTECTIONS,
                |name| {
                    (mode != Mode::On && is_theirs(name)) || (switched_off && named == Some(name))
                },
                &add,
            )
            .await?;
    }
    save(&call, protection, room.as_ref(), "mode", Some(json!(mode.name()))).await?;
    done(details(&call, protection, room.as_ref()))
}

async fn enable(call: Call) -> Outcome {
    let mode = if call.flag("report-only").is_some() { Mode::Report } else { Mode::On };
    set_mode(call, mode).await
}

async fn disable(call: Call) -> Outcome {
    let name = call.arguments.words.front().cloned().unwrap_or_default();
    if find(&name).is_none() && call.bot.settings.enabled_protections().contains(&name) {
        call.bot.settings.edit(PROTECTIONS, |enabled| enabled == name, &[]).await?;
        return done(say!("`{}` is no longer marked as enabled.", name));
    }
    set_mode(call, Mode::Off).await
}

async fn change(
    mut call: Call,
    combine: fn(Vec<String>, Vec<String>) -> Vec<String>,
    lists_only: bool,
) -> Outcome {
    let (protection, room) = target(&mut call).await?;
    let Some(key) = call.optional() else { return done(details(&call, protection, room.as_ref())) };
    let (setting, typed) = (setting(protection, &key)?, call.rest());
    if typed.is_empty() || (lists_only && !setting.is_list()) {
        return Err(wrong(say!(
            "Give `{}` a value{}.",
            setting.name,
            if lists_only { ", with `protections config` if it is no list" } else { "" }
        )));
    }
    let value = if !lists_only && typed == ["default"] {
        None
    } else {
        let current = options_of(&call, protection, room.as_ref()).list(setting.name);
        Some(
            setting
                .parse(&combine(current, typed))
                .map_err(|why| wrong(say!("`{}` {}.", setting.name, why)))?,
        )
    };
    save(&call, protection, room.as_ref(), setting.name, value).await?;
    done(details(&call, protection, room.as_ref()))
}

async fn set(call: Call) -> Outcome {
    change(call, |_, typed| typed, false).await
}

async fn add(call: Call) -> Outcome {
    change(
        call,
        |current, typed| {
            current.iter().filter(|item| !typed.contains(item)).chain(&typed).cloned().collect()
        },
        true,
    )
    .await
}

async fn remove(call: Call) -> Outcome {
    change(
        call,
        |current, typed| {
            current
                .into_iter()
                .filter(|item| !typed.iter().any(|gone| gone.eq_ignore_ascii_case(item)))
                .collect()
        },
        true,
    )
    .await
}
