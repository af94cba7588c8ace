//! Writing rules.

use std::collections::BTreeMap;
use std::time::Duration;

use super::orders::{
    ask_how_long, ask_which, candidates, preview_rules, read, redaction_warning, spelled_out,
    writable,
};
use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::parse::ban_order::Reading;
use crate::command::reply::{Outcome, Refusal, done, failed};
use crate::plan::preview::Preview;
use crate::plan::{Standing, explain};
use crate::policy::{Kind, Rule};
use crate::render::{self, Line, Message, guard, say};
use crate::settings::{Expiry, Subject};
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "ban",
        "<entity> [list] [reason…] [--for <time>] [--takedown] [--hash] [--exact] [--list <list>] [--reason <text>] [--user] [--server] [--room]",
        "Writes a rule against a user, server or room, or a glob of them. The list may also come first. `--for 7d` makes it temporary. A user's messages are redacted too if the reason is one of `redact_reasons`, such as `spam`. `--takedown` always redacts, and never shows the entity. `--hash` hides the entity from the list's readers. `--exact` takes `*` and `?` in a user ID literally.",
        ban
    ),
    command!(
        "takedown",
        "<entity> [list] [reason…] [--for <time>] [--exact] [--list <list>] [--user] [--server] [--room]",
        "Is `ban` with `--takedown`.",
        takedown
    ),
    command!(
        "unban",
        "<entity> [list] [reason…] [--exact] [--list <list>] [--user] [--server] [--room]",
        "Removes every matching rule in the lists that the bot can write, and names those that remain.",
        super::unban::unban,
        "remove-ban"
    ),
];

/// Its end and its approval are saved first, so that a crash cannot make a temporary ban permanent.
async fn write_rule(
    call: &Call,
    rule: &Rule,
    span: Option<Duration>,
    approve: bool,
) -> Result<Option<Expiry>, Refusal> {
    fn set<K: Ord + Clone, V>(map: &mut BTreeMap<K, V>, key: &K, value: Option<V>) {
        map.remove(key);
        map.extend(value.map(|value| (key.clone(), value)));
    }
    let (bot, Rule { list, entity, .. }) = (&call.bot, rule);
    let (key, subject) = (Expiry::key(list, entity), Subject::Rule(entity.clone()));
    let is_timed = span.is_some() || bot.world().settings.expiries.contains_key(&key);
    let _turn = if is_timed { Some(bot.expiries.state.turn.lock().await) } else { None };
    let now = Timestamp::now();
    let expiry = span.map(|span| Expiry {
        list: list.clone(),
        entity: entity.clone(),
        slot: rule.slot(),
        at: now + span,
    });
    let earlier = bot.world().settings.expiries.get(&key).cloned();
    let decided = bot.world().settings.decisions.get(&subject).cloned();
    let saves = approve || expiry != earlier;
    if saves {
        bot.settings
            .change(|settings| {
                set(&mut settings.expiries, &key, expiry.clone());
                if approve {
                    settings.decide(subject.clone(), true, call.sender.clone(), now);
                }
            })
            .await?;
    }
    let Err((_, cause)) = bot.act.publish(std::slice::from_ref(rule), |_| {}).await else {
        return Ok(expiry);
    };
    // An approval left behind would let any list's rule for this entity through.
    if saves && !cause.is_transient() {
        bot.settings
            .change(|settings| {
                set(&mut settings.expiries, &key, earlier);
                set(&mut settings.decisions, &subject, decided);
            })
            .await?;
    }
    Err(cause.into())
}

async fn takedown(mut call: Call) -> Outcome {
    call.arguments.flags.insert("takedown", String::new());
    ban(call).await
}

async fn ban(mut call: Call) -> Outcome {
    let mut reading = match read(&mut call, "ban").await? {
        Ok(reading) => reading,
        Err(question) => return Ok(question),
    };
    if let Some(question) = ask_how_long(&call, &reading) {
        return Ok(question);
    }
    let (bot, span, takedown) = (&call.bot, call.duration_flag()?, call.flag("takedown").is_some());
    let mut entity = call.entity(&reading.entity, reading.kind).await?;
    if takedown || call.flag("hash").is_some() {
        entity = match entity.to_hash() {
            Some(hashed) => hashed,
            None if takedown => entity,
            None => return Err(wrong(say!("A glob has no hash."))),
        };
    }
    let list = match reading.list.clone() {
        Some(list) => writable(&call, list, entity.kind())?,
        None => match candidates(&call, entity.kind()).await?.as_slice() {
            [only] => only.clone(),
            several => {
                let each: Vec<Reading> = several
                    .iter()
                    .map(|list| Reading { list: Some(list.clone()), ..reading.clone() })
                    .collect();
                return Ok(ask_which(
                    &call,
                    "ban",
                    say!("Which list? `!svalinn default <list>` saves you this question."),
                    &each,
                ));
            }
        },
    };
    let rule = Rule {
        takedown,
        ..Rule::new(list.clone(), entity.clone(), if takedown { "" } else { &reading.reason })
    };
    let preview = preview_rules(&call, &list, std::slice::from_ref(&rule), true)?;
    let (stopped, effects) = (
        preview.stopped.first(),
        render::preview(&bot.world(), &Preview { stopped: Vec::new(), ..preview.clone() })
            .lines(redaction_warning(&call, &rule)),
    );
    if let Some(refused) = stopped.filter(|stopped| stopped.standing == Standing::Refused) {
        return Err(failed(say!("Nothing was written.").then(guard::stopped(refused))));
    }
    if preview.excess > 0 {
        return Err(failed(effects));
    }
    call.for_real(effects.clone())?;
    let is_risky = stopped.is_some() || preview.rooms.values().any(|effect| effect.loses_voucher);
    if is_risky && !call.arguments.confirmed {
        reading.list = Some(list);
        let warning = stopped.map_or_else(Line::default, |stopped| {
            say!("⚠️ Are you sure?").strong().then(guard::warning(stopped))
        });
        return Call::confirm_as(
            Message::from(warning).then(effects),
            spelled_out(&call, "ban", &reading),
        );
    }

    let was_listed = bot
        .world()
        .policy
        .naming(&entity)
        .iter()
        .any(|other| other.list == list && other.takedown == takedown);
    let was_timed = bot.world().settings.expiries.contains_key(&Expiry::key(&list, &entity));
    let expiry = write_rule(&call, &rule, span, stopped.is_some()).await?;
    let world = bot.world();
    let is_permanent_now = was_timed && expiry.is_none();
    let until = expiry.map_or_else(Line::default, |expiry| say!(" until {}", expiry.at));
    let fate = explain::outcome(&world, &rule, entity.text(), None);
    let note = match (render::explain::remark(&world, &fate), entity.kind()) {
        (Some(remark), _) => say!("It is {}.", remark),
        (None, Kind::Room) => say!("The bot will not join that room."),
        (None, _) if is_permanent_now => say!("It was temporary, and is now permanent."),
        (None, _) if was_listed => say!("That replaces the list's earlier rule for it."),
        (None, _) => say!("A report follows."),
    };
    done(
        say!("Added {} to {}{}.", render::rule(&world, &rule), call.show_list(&list), until)
            .then(note)
            .then(redaction_warning(&call, &rule).unwrap_or_default()),
    )
}
