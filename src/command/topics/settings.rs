//! Settings of rooms and lists.

use std::collections::BTreeSet;

use crate::command::call::{Call, switch, user, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, done, failed};
use crate::matrix::Write;
use crate::policy::Kind;
use crate::render::status::{list_settings, room_settings};
use crate::render::{Line, Message, count, few, say};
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
        "Changes a setting. A room, or `all`, has `acl on|off`, `kicks on|off` and `summary brief|details|counts|daily|off`. A list has `report-only on|off`, `rules all|server|user`, `rooms all|<rooms…>`, `shortcode <name>` and `trusted on|off`.",
        set
    ),
    command!(
        "notify",
        "[all|off|moderators…]",
        "Sets who is pinged for a held decision, a raid, a report or a lost room.",
        notify
    ),
    command!("displayname", "<name…>", "Sets the bot's display name.", displayname),
    command!("avatar", "<mxc>", "Sets the bot's avatar to an `mxc://` address.", avatar),
];

async fn notify(mut call: Call) -> Outcome {
    let words = call.rest();
    if !words.is_empty() {
        let chosen = match words.join(" ").to_lowercase().as_str() {
            "all" | "on" => None,
            "off" | "nobody" => Some(BTreeSet::new()),
            "me" => Some([call.sender.clone()].into()),
            _ => Some(words.iter().map(|word| user(word)).collect::<Result<_, _>>()?),
        };
        if let Some(other) =
            chosen.iter().flatten().find(|user| !call.bot.world().is_moderator(user))
        {
            return Err(failed(say!("{} is no moderator. Invite them to this room first.", other)));
        }
        call.bot.settings.change(|settings| settings.preferences.notify = chosen).await?;
    }
    done(match call.bot.desk.pinged().as_slice() {
        [] => say!("Nobody is pinged."),
        users => say!(
            "For what waits for a person, the bot pings {}.",
            few(users.iter().map(Line::code))
        ),
    })
}

async fn set_profile(call: &Call, key: &'static str, value: String) -> Outcome {
    call.working(say!("Changing the bot's profile in every room."));
    call.bot.act.writer.call(Write::Profile(key, value)).await?;
    done(say!("The bot's profile has changed."))
}

async fn displayname(mut call: Call) -> Outcome {
    let name = call.rest().join(" ");
    set_profile(&call, "displayname", name).await
}

async fn avatar(mut call: Call) -> Outcome {
    let address = call.word();
    if crate::values::reference::media(&address).is_none() {
        return Err(wrong(say!(
            "`{}` is no `mxc://` address. Post the picture, and copy that from the message's source.",
            address
        )));
    }
    set_profile(&call, "avatar_url", address).await
}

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
                    wrong(say!("A summary is `brief`, `details`, `counts`, `daily` or `off`."))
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
