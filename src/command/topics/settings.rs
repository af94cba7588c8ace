//! Settings of rooms and lists.

use std::collections::BTreeSet;

use crate::command::call::{Call, switch, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, done};
use crate::policy::Kind;
use crate::render::status::{list_settings, room_settings};
use crate::render::{Message, count, say};
use crate::settings::SummaryStyle;
use crate::values::suggest::closest;

pub const COMMANDS: &[Command] = &[
    command!(
        "settings",
        "[room|list]",
        "Shows the settings of every room and list, or of one.",
        settings
    ),
    command!(
        "set",
        "<room|list> <setting> <value…>",
        "Changes a setting. A room, or `all`, has `acl on|off`, `kicks on|off` and `summary details|counts|daily|off`. A list has `report-only on|off`, `rules all|server|user`, `rooms all|<rooms…>`, `shortcode <name>` and `trusted on|off`.",
        set
    ),
];

const ROOM_KEYS: [&str; 3] = ["acl", "kicks", "summary"];
const LIST_KEYS: [&str; 5] = ["report-only", "rules", "rooms", "shortcode", "trusted"];

async fn settings(mut call: Call) -> Outcome {
    let (rooms, lists) = match call.optional() {
        None => (call.all_rooms(), call.bot.world().policy.lists().keys().cloned().collect()),
        Some(word) => match call.find_list(&word).await? {
            Some(list) => (
                Vec::from_iter(
                    list.room().filter(|room| call.bot.world().protected.contains(room)),
                ),
                vec![list],
            ),
            None => (vec![call.protected(&word).await?], Vec::new()),
        },
    };
    let world = call.bot.world();
    done(
        Message::default()
            .section(say!("Lists").strong(), lists.iter().map(|list| list_settings(&world, list)))
            .section(say!("Rooms").strong(), rooms.iter().map(|room| room_settings(&world, room)))
            .line(say!("`!svalinn help set` says how to change them.")),
    )
}

async fn set(mut call: Call) -> Outcome {
    let key = call.arguments.words.remove(1).unwrap_or_default().to_lowercase().replace('_', "-");
    match key.as_str() {
        key if ROOM_KEYS.contains(&key) => set_room(call, key).await,
        key if LIST_KEYS.contains(&key) => set_list(call, key).await,
        _ => Err(wrong(match closest(&key, ROOM_KEYS.into_iter().chain(LIST_KEYS)) {
            Some(near) => say!("There is no setting `{}`. Did you mean `{}`?", key, near),
            None => say!(
                "There is no setting `{}`. Rooms have {}, and lists have {}.",
                key,
                ROOM_KEYS.join(", "),
                LIST_KEYS.join(", ")
            ),
        })),
    }
}

async fn set_room(mut call: Call, key: &str) -> Outcome {
    let (rooms, value) = (call.room_or_all().await?, call.rest().join(" ").to_lowercase());
    let (style, on) = match key {
        "summary" => {
            let style = serde_json::from_value::<SummaryStyle>(value.into());
            (
                Some(style.map_err(|_| {
                    wrong(say!("A summary is `details`, `counts`, `daily` or `off`."))
                })?),
                false,
            )
        }
        _ => (None, switch(&value)?),
    };
    call.bot
        .settings
        .change(|settings| {
            for room in &rooms {
                let room = settings.room_mut(room);
                match style {
                    Some(style) => room.summary = style,
                    None if key == "acl" => room.acl = on,
                    None => room.kicks = on,
                }
            }
        })
        .await?;
    let world = call.bot.world();
    let note = (key == "acl" && !on).then(|| say!("Server rules now do nothing there. The bot's entries stay; `!svalinn acl release` takes them out."));
    done(
        Message::from(say!("Saved."))
            .list(rooms.iter().map(|room| room_settings(&world, room)))
            .lines(note),
    )
}

async fn set_list(mut call: Call, key: &str) -> Outcome {
    let (word, values) = (call.word(), call.rest());
    let (list, value) = (call.list(&word).await?, values.join(" ").to_lowercase());
    let mut scope = call.bot.world().settings.list(&list).clone();
    match (key, value.as_str()) {
        ("report-only", _) => scope.report_only = switch(&value)?,
        ("trusted", _) => {
            scope.trusted = switch(&value)?;
            let waiting = call.bot.world().budgets.held_back(&list);
            if scope.trusted && waiting > 0 && !call.arguments.confirmed {
                return call.confirm(say!(
                    "⚠️ The budget of {} holds it back from {}. Trusted, it acts on them at once, and its bans for spam redact old messages too.",
                    call.show_list(&list),
                    count(waiting, "established member")
                ));
            }
        }
        ("rules", "all") => scope.only = None,
        ("rules", _) => {
            let kind = Kind::parse(value.trim_end_matches('s')).filter(|kind| *kind != Kind::Room);
            scope.only =
                Some(kind.ok_or_else(|| wrong(say!("`rules` is `all`, `server` or `user`.")))?);
        }
        ("rooms", "all") => scope.rooms = None,
        ("rooms", _) => {
            let mut rooms = BTreeSet::new();
            for word in &values {
                rooms.insert(call.protected(word).await?);
            }
            scope.rooms = Some(rooms);
        }
        _ => {
            super::rules::lists::check_shortcode(&call, &value, Some(&list)).await?;
            scope.shortcode = Some(value);
        }
    }
    call.bot.settings.change(|settings| *settings.list_mut(&list) = scope).await?;
    done(say!("Saved.").then(list_settings(&call.bot.world(), &list)))
}
