//! Writing rules.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::orders::{
    ask_how_long, ask_which, candidates, entities, preview_rules, read, redaction_warning,
    spelled_out, writable,
};
use crate::command::call::{Call, wrong};
use crate::command::declare::{Command, command};
use crate::command::parse::ban_order::Reading;
use crate::command::parse::usage::bare;
use crate::command::reply::{Outcome, Refusal, done, done_if, failed};
use crate::plan::preview::{Preview, Stopped};
use crate::plan::{Standing, explain};
use crate::policy::{Entity, Kind, ListId, Rule};
use crate::render::{self, Line, Message, count, guard, say};
use crate::settings::{Expiry, HandBans, Subject};
use crate::values::reference::Reference;
use crate::values::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "ban",
        "<entities…> [list] [reason…] [--for <time>] [--redact] [--takedown] [--hash] [--exact] [--list <list>] [--reason <text>] [--user] [--server] [--room]",
        "Writes rules against users, servers or rooms, or globs of them. A link to a message bans its sender and redacts it. The list may also come first. `--for 7d` makes it temporary. All of a user's messages go with `--redact`, or if the reason is one of `redact_reasons`, such as `spam`. `--takedown` always redacts, and never shows the entity. `--hash` hides the entity from the list's readers. `--exact` takes `*` and `?` in a user ID literally.",
        ban
    ),
    command!(
        "takedown",
        "<entities…> [list] [reason…] [--for <time>] [--exact] [--list <list>] [--user] [--server] [--room]",
        "Is `ban` with `--takedown`.",
        takedown
    ),
    command!(
        "unban",
        "<entities…> [list] [reason…] [--everywhere] [--invite] [--exact] [--list <list>] [--reason <text>] [--user] [--server] [--room]",
        "Removes every matching rule in the lists that the bot can write, lifts the bot's bans, and forgives. It names what remains. `--everywhere` lifts people's bans too, and `--invite` invites the user back.",
        super::unban::unban,
        "remove-ban"
    ),
    command!(
        "policy remove",
        "<entities…> [list] [--exact] [--list <list>] [--reason <text>] [--user] [--server] [--room]",
        "Removes the rules for exactly these entities, and no glob that covers them. The list may also come first.",
        super::unban::remove_rules,
        "remove-policy"
    ),
    command!(
        "hand-bans",
        "[ask|off|list]",
        "What becomes of a ban that a person places in one room: the bot offers to list it, says nothing, or puts a moderator's in this list at once.",
        hand_bans
    ),
];

async fn hand_bans(mut call: Call) -> Outcome {
    if let Some(word) = call.optional() {
        let choice = match word.to_lowercase().as_str() {
            "ask" | "on" => None,
            "off" => Some(HandBans::Off),
            _ => Some(HandBans::List(writable(&call, call.list(&word).await?, Kind::User)?)),
        };
        call.bot.settings.change(|settings| settings.preferences.hand_bans = choice).await?;
    }
    done(match &call.bot.world().settings.preferences.hand_bans {
        None => say!("The bot offers to list each ban made by hand."),
        Some(HandBans::Off) => {
            say!("A ban made by hand stays in its room, and the bot says nothing.")
        }
        Some(HandBans::List(list)) => say!(
            "A moderator's ban by hand goes to {} at once. For anyone else's, the bot asks.",
            call.show_list(list)
        ),
    })
}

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
    let mut entities = entities(&call, &reading).await?;
    if takedown || call.flag("hash").is_some() {
        for entity in &mut entities {
            *entity = entity
                .to_hash()
                .or(takedown.then(|| entity.clone()))
                .ok_or_else(|| wrong(say!("A glob has no hash.")))?;
        }
    }
    let list = match reading.list.clone() {
        Some(list) => list,
        None => match candidates(&call, entities[0].kind()).await?.as_slice() {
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
    let mut rules = Vec::new();
    for entity in entities {
        let list = writable(&call, list.clone(), entity.kind())?;
        let rule = Rule::new(list, entity, if takedown { "" } else { &reading.reason });
        rules.push(Rule {
            takedown,
            redact: call.flag("redact").is_some(),
            author: Some(bot.me.clone()),
            ..rule
        });
    }
    let Risks { effects, stopped, warning } = weigh(&call, &list, &rules)?;
    call.for_real(effects.clone())?;
    if let Some(warning) = warning.filter(|_| !call.arguments.confirmed) {
        reading.list = Some(list);
        return Call::confirm_as(warning.then(effects), spelled_out(&call, "ban", &reading));
    }
    let mut added = Vec::new();
    for rule in &rules {
        match add(&call, rule, span, stopped.contains(&rule.entity)).await {
            Ok(line) => added.push(line),
            Err(Refusal::Failed(why)) => {
                return Err(failed(Message::default().lines(added).then(why)));
            }
            Err(other) => return Err(other),
        }
        call.working(say!("Wrote {} of {}.", added.len(), count(rules.len(), "rule")));
    }
    let mut message = match added.len() {
        1 => Message::default().lines(added),
        _ => Message::default().list(added),
    };
    let mut is_whole = true;
    for word in &reading.entities {
        if let Some(Reference::Event(room, id)) = Reference::parse(bare(word)) {
            let redacted = crate::command::topics::redact::linked(&call, &room, &id).await;
            is_whole &= redacted.is_ok();
            message = message.then(redacted.map_or_else(Refusal::into_message, Message::from));
        }
    }
    done_if(is_whole, message.lines(rules.iter().find_map(|rule| redaction_warning(&call, rule))))
}

struct Risks {
    effects: Message,
    /// What the guards would hold, which a confirmation approves.
    stopped: BTreeSet<Entity>,
    /// Why to ask first.
    warning: Option<Message>,
}

fn weigh(call: &Call, list: &ListId, rules: &[Rule]) -> Result<Risks, Refusal> {
    let preview = preview_rules(call, list, rules, true)?;
    let world = call.bot.world();
    let effects = render::preview(
        &world,
        &Preview { stopped: Vec::new(), stopped_count: 0, ..preview.clone() },
    )
    .lines(rules.iter().find_map(|rule| redaction_warning(call, rule)));
    if let Some(refused) = preview.stopped.iter().find(|it| it.standing == Standing::Refused) {
        return Err(failed(say!("Nothing was written.").then(guard::stopped(refused))));
    }
    if preview.excess > 0 {
        return Err(failed(effects));
    }
    if preview.stopped_count > preview.stopped.len() {
        return Err(failed(say!(
            "Nothing was written, as {} of those need a second look. Ban fewer at once.",
            preview.stopped_count
        )));
    }
    let warn = |stopped: &Stopped| match rules.len() {
        1 => say!("⚠️ Are you sure?").strong().then(guard::warning(stopped)),
        _ => say!("⚠️ {}", guard::stopped(stopped)),
    };
    // No one rule of several may be a crowd's, and a glob's redactions are of people not named.
    let regulars = preview.removed().into_iter().filter(|user| world.is_regular(user)).count();
    let is_broad =
        |rule: &Rule| rule.redact && (rule.entity.is_glob() || rule.entity.kind() != Kind::User);
    let is_risky = !preview.stopped.is_empty()
        || regulars > world.limits.max_removals
        || (rules.iter().any(is_broad) && preview.harms_anyone())
        || preview.rooms.values().any(|effect| effect.loses_voucher);
    Ok(Risks {
        effects,
        stopped: preview.stopped.iter().map(|it| it.entity.clone()).collect(),
        warning: is_risky.then(|| Message::default().lines(preview.stopped.iter().map(warn))),
    })
}

async fn add(
    call: &Call,
    rule: &Rule,
    span: Option<Duration>,
    approve: bool,
) -> Result<Line, Refusal> {
    let (bot, Rule { list, entity, .. }) = (&call.bot, rule);
    let is_same = |other: &Arc<Rule>| other.list == *list && other.takedown == rule.takedown;
    let was_listed = bot.world().policy.naming(entity).iter().any(is_same);
    let was_timed = bot.world().settings.expiries.contains_key(&Expiry::key(list, entity));
    let expiry = write_rule(call, rule, span, approve).await?;
    let world = bot.world();
    let is_permanent_now = was_timed && expiry.is_none();
    let until = expiry.map_or_else(Line::default, |expiry| say!(" until {}", expiry.at));
    let fate = explain::outcome(&world, rule, entity.text(), None);
    let note = match (render::explain::remark(&world, &fate), entity.kind()) {
        (Some(remark), _) => say!("It is {}.", remark),
        (None, Kind::Room) => say!("The bot will not join that room."),
        (None, _) if is_permanent_now => say!("It was temporary, and is now permanent."),
        (None, _) if was_listed => say!("That replaces the list's earlier rule for it."),
        (None, _) => say!("A report follows."),
    };
    Ok(say!("Added {} to {}{}.", render::rule(&world, rule), call.show_list(list), until)
        .then(note))
}
