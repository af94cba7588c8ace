//! Which lists are watched, and what is in them.

use std::sync::Arc;

use ruma::RoomId;
use serde_json::json;

use super::orders::writable;
use crate::command::call::{Call, room_ref, wrong};
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Refusal, done, done_if, failed};
use crate::engine::act::JoinError;
use crate::engine::coverage::{self, CoverError};
use crate::engine::enforce::budgets;
use crate::engine::intake::{lists, load};
use crate::matrix::Write;
use crate::plan::preview::{Preview, Source};
use crate::plan::sanction::Promotion;
use crate::policy::{Entry, Kind, ListId, Rule};
use crate::render::{self, Line, Message, count, say};
use crate::settings::Knock;
use crate::settings::mjolnir::WATCHED_LISTS;
use crate::values::event::kind;
use crate::values::reference::RoomRef;
use crate::values::time::MINUTE;

pub const COMMANDS: &[Command] = &[
    command!(
        "watch",
        "<list> [--report-only] [--shown <code>]",
        "Follows a ban list, and knocks if it cannot join. Asks first if that would remove or redact anyone. Its confirmation uses `--shown`, to cover no more than it showed.",
        watch,
        "lists subscribe"
    ),
    command!(
        "unwatch",
        "<list>",
        "Stops following a list, and lifts what only it banned.",
        unwatch,
        "lists unsubscribe"
    ),
    command!("rules", "[list]", "Lists the watched lists, or one list's rules.", rules, "lists"),
    command!(
        "rules search",
        "<text…>",
        "Finds the rules whose entity or reason holds a text.",
        search,
        "search"
    ),
    command!(
        "list create",
        "<shortcode> [alias]",
        "Makes a public ban list of your own, and watches it.",
        create,
        "lists create"
    ),
    command!(
        "default",
        "<list>",
        "Sets the list that `ban` writes to when none is named.",
        set_default
    ),
    command!(
        "import",
        "<room> <list>",
        "Turns a room's bans and its own ACL entries into rules.",
        super::transfer::import
    ),
    command!(
        "export",
        "[list] [--csv]",
        "Attaches the rules as a file that `policy_files` can load.",
        super::transfer::export
    ),
];

/// Joins a list to read it, and says what watching it would do.
pub async fn preview_list(
    call: &Call,
    word: &str,
) -> Result<(ListId, RoomRef, usize, Preview), Refusal> {
    let room = room_ref(word)?;
    call.working(say!("Reading `{}`.", room.to_string()));
    let (id, reference) = coverage::join_list(&call.bot.coverage, &room).await?;
    let (list, (entries, founder)) =
        (ListId::from(&id), load::rules_of(&call.bot.intake, &id).await?);
    let size = entries.values().filter_map(Entry::rule).count();
    let is_own = founder.is_some_and(|founder| call.bot.world().is_one_of_us(&founder));
    let preview = call.bot.preview_rules(&list, entries, Source::Watch { is_own });
    Ok((
        list,
        reference,
        size,
        preview.map_err(|why| failed(say!("That list cannot be watched: {}.", why)))?,
    ))
}

async fn start_watching(call: &Call, id: &RoomId, reference: &RoomRef) -> Result<bool, Refusal> {
    let (bot, list) = (&call.bot, ListId::from(id));
    if bot.world().policy.list(&list).is_none() {
        bot.settings.edit(WATCHED_LISTS, |_| false, &[reference.link()]).await?;
    } else {
        bot.act.read(id, std::time::Duration::ZERO);
    }
    let is_read = bot
        .wait_for(MINUTE, || {
            bot.world().rooms.contains_key(id)
                && bot.world().policy.list(&list).is_some_and(|list| list.known)
        })
        .await;
    bot.settings.keep_up().await;
    Ok(is_read)
}

async fn watch(mut call: Call) -> Outcome {
    watch_next(&mut call).await
}

/// `None` if the bot got in, or a knock is of no use.
async fn knock_if_closed(call: &Call, word: &str) -> Result<Option<Line>, Refusal> {
    let (bot, room) = (&call.bot, room_ref(word)?);
    call.working(say!("Joining `{}`.", room.to_string()));
    let refusal = match coverage::join_list(&bot.coverage, &room).await {
        Err(CoverError::Join(JoinError::Homeserver(cause))) if cause.has_status(403) => cause,
        joined => return Ok(joined.map(|_| None)?),
    };
    let (id, reference) = bot.api().resolve(&room).await?;
    let flag = call.flag("report-only").map(|_| "--report-only".to_owned());
    let command = ["watch".to_owned(), reference.link()].into_iter().chain(flag).collect();
    let knock = Knock { by: call.sender.clone(), message: call.message.clone(), command };
    // Saved first, as the invitation may come before the answer to the knock.
    bot.settings.change(|settings| drop(settings.knocks.insert(id.clone(), knock))).await?;
    if bot.act.writer.call(Write::Knock(reference)).await.is_ok() {
        return Ok(Some(say!(
            "`{}` is not open, so the bot has knocked. It is not watching yet, and goes on when it is let in.",
            word
        )));
    }
    Err(failed(say!(
        "The bot can neither join nor knock: {}. Have {} invited to the list, and it goes on from there.",
        refusal.to_string(),
        bot.me
    )))
}

async fn search(mut call: Call) -> Outcome {
    let (text, world) = (call.rest().join(" ").to_lowercase(), call.bot.world());
    let rules = world.policy.lists().values().flat_map(|list| list.in_force());
    let holds_it = |rule: &&Arc<Rule>| {
        let is_in_name =
            !rule.entity.is_hashed() && rule.entity.text().to_lowercase().contains(&text);
        (is_in_name || rule.reason.to_lowercase().contains(&text))
            && !world.is_secret(&rule.entity)
            && !rule.takedown
    };
    let found: Vec<_> = rules.filter(holds_it).collect();
    let line = |rule: &&Arc<Rule>| {
        say!("{}: {}", call.show_list(&rule.list), render::explain::rule_in_short(&world, rule))
    };
    done(
        Message::from(say!("{} with `{}`.", count(found.len(), "rule"), text))
            .list_of(found.iter().take(30).map(line), found.len()),
    )
}

/// Watches the list in the call's next word.
pub async fn watch_next(call: &mut Call) -> Outcome {
    let word = call.word();
    if let Some(knocked) = knock_if_closed(call, &word).await? {
        return done(knocked);
    }
    let (list, reference, size, preview) = preview_list(call, &word).await?;
    let (bot, report_only) = (&call.bot, call.flag("report-only").is_some());
    let Some(id) = list.room() else { return Err(call.no_such_list(&word)) };
    if size == 0 && !call.arguments.confirmed && bot.world().protected.contains(&id) {
        return call.confirm(say!(
            "{} is a protected room with no rules in it, and `watch` is for ban lists. Follow it as a list too?",
            call.show_room(&id)
        ));
    }
    let effects = render::preview(&bot.world(), &preview);
    let has_changed = call.flag("shown").is_some_and(|shown| shown != preview.stakes());
    if (!call.arguments.confirmed || has_changed) && !report_only && preview.harms_anyone() {
        let changed = has_changed.then(|| say!("⚠️ That has changed since you were asked."));
        let question = say!(
            "`{}` has {}, and watching it would remove or redact members.",
            word,
            count(size, "rule")
        );
        return Call::confirm_as(
            Message::default().lines(changed).line(question).then(effects),
            vec!["watch".into(), reference.link(), format!("--shown={}", preview.stakes())],
        );
    }
    if !report_only && !preview.needs_passes.is_empty() {
        budgets::approve(&bot.enforce, &list, &preview.needs_passes).await;
    }
    if report_only != bot.world().settings.list(&list).report_only {
        bot.settings.change(|settings| settings.list_mut(&list).report_only = report_only).await?;
    }
    let is_read = start_watching(call, &id, &reference).await?;
    let line = match is_read {
        true => say!(
            "Watching {}, with {}{}.",
            call.show_list(&list),
            count(size, "rule"),
            if report_only { ", to report only" } else { "" }
        ),
        false => say!(
            "Added {}, but it could not be read yet. The bot keeps trying.",
            call.show_list(&list)
        ),
    };
    let shows_effects = !report_only && call.flag("shown").is_none() && size > 0;
    done_if(
        is_read,
        Message::from(line).then(if shows_effects { effects } else { Message::default() }),
    )
}

async fn unwatch(mut call: Call) -> Outcome {
    let word = call.word();
    let bot = &call.bot;
    if bot.settings.forget_unresolved(&word).await? {
        return done(say!("Removed `{}`.", word));
    }
    let knocked =
        call.room(&word).await.ok().filter(|id| bot.world().settings.knocks.contains_key(id));
    if let Some(id) = knocked {
        bot.settings.change(|settings| drop(settings.knocks.remove(&id))).await?;
        return done(say!("The bot no longer waits to be let in to `{}`.", word));
    }
    let list = call.list(&word).await?;
    let name = call.show_list(&list);
    if list.path().is_some() {
        return Err(failed(say!(
            "{} is a file. Take it out of `policy_files` in the config, and restart the bot.",
            name
        )));
    }
    bot.settings
        .edit(WATCHED_LISTS, |stored| RoomRef::are_same(stored, list.as_str()), &[])
        .await?;
    lists::remove(&bot.intake, &list);
    done(say!("No longer watching {}. What only it banned is being lifted.", name))
}

async fn rules(mut call: Call) -> Outcome {
    let Some(word) = call.optional() else { return done(render::status::lists(&call.bot.world())) };
    let id = call.list(&word).await?;
    let world = call.bot.world();
    let mut rules: Vec<_> =
        world.policy.list(&id).into_iter().flat_map(|list| list.in_force()).collect();
    rules.sort_by_key(|rule| (std::cmp::Reverse(rule.written), &rule.entity));
    let heading = say!(
        "{} has {}{}",
        call.show_list(&id),
        count(rules.len(), "rule"),
        if rules.is_empty() { "." } else { ", newest first:" }
    );
    let shown = rules.iter().take(100).map(|rule| render::explain::rule_in_short(&world, rule));
    done(
        Message::from(heading)
            .list_of(shown, rules.len())
            .lines(render::status::not_applied(&world, Some(&id)))
            .lines((rules.len() > 100).then(|| say!("`!svalinn export` attaches them all."))),
    )
}

/// Refuses a shortcode that `ban` could take for something else. `of` may have it already.
pub async fn check_shortcode(
    call: &Call,
    shortcode: &str,
    of: Option<&ListId>,
) -> Result<(), Refusal> {
    let is_plain = (1..=32).contains(&shortcode.len())
        && shortcode.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if !is_plain || Kind::parse(shortcode).is_some() {
        return Err(wrong(say!(
            "A shortcode is up to 32 letters, digits, hyphens or underscores, and not `user`, `room` or `server`."
        )));
    }
    match call.find_list(shortcode).await?.filter(|other| Some(other) != of) {
        Some(_) => Err(failed(say!("There is a list called `{}` already.", shortcode))),
        None => Ok(()),
    }
}

async fn create(mut call: Call) -> Outcome {
    let (shortcode, alias) = (call.word(), call.optional());
    let bot = &call.bot;
    check_shortcode(&call, &shortcode, None).await?;
    let mut options = json!({
        "preset": "public_chat",
        "name": format!("{shortcode} ban list"),
        "creation_content": {"type": "support.feline.policy.lists.msc.v1"},
        "initial_state": [{"type": kind::SHORTCODE, "state_key": "", "content": {"shortcode": shortcode}}],
        "power_level_content_override": {"events_default": 50},
        "invite": [call.sender],
    });
    if let Some(alias) = &alias {
        let own = bot.me.server_name().as_str();
        let (name, server) = alias
            .trim_start_matches('#')
            .split_once(':')
            .unwrap_or((alias.trim_start_matches('#'), own));
        if server != own {
            return Err(wrong(say!("The alias must be on the bot's server, `{}`.", own)));
        }
        options["room_alias_name"] = json!(name);
    }
    call.for_real(say!("The bot would make the list `{}`.", shortcode))?;
    let id = bot.act.writer.call(Write::CreateRoom(options)).await?.room_id()?;
    let is_first = bot.writable(Kind::Server).is_empty();
    let is_read =
        start_watching(&call, &id, &RoomRef::new(&id, [bot.me.server_name().to_owned()])).await?;
    if is_first {
        bot.settings.set_default_list(&shortcode).await?;
    }
    let promoted = {
        let promotion = Promotion { user: &call.sender, level: 100, by: &call.sender };
        bot.act.change_levels(&id, None, |levels| promotion.act(&bot.world(), &id, levels)).await
            == Ok(true)
    };
    let line = say!(
        "Made the list {} and invited you to it. Anyone can read it. Add to it with `!svalinn ban <entity> {}`.",
        call.show_room(&id),
        shortcode
    );
    done_if(
        is_read,
        line.then(if promoted {
            Line::default()
        } else {
            say!("You could not be made its admin.")
        }),
    )
}

async fn set_default(mut call: Call) -> Outcome {
    let word = call.word();
    let list = writable(&call, call.list(&word).await?, Kind::Server)?;
    let name = call.bot.world().shortcode(&list).unwrap_or_else(|| list.to_string());
    call.bot.settings.set_default_list(&name).await?;
    done(say!("`ban` now writes to {} unless you name another list.", call.show_list(&list)))
}
