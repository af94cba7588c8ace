//! Writing rules.

use std::collections::BTreeMap;
use std::time::Duration;

use super::ban_order::{Reading, Unreadable, Word, is_entity, readings};
use super::call::{Call, wrong};
use super::lists::writable;
use super::{Command, Outcome, Refusal, Reply, command, done, failed};
use crate::engine::account;
use crate::engine::authoring;
use crate::engine::prompts::Choice;
use crate::plan::preview::{self, Preview, Source};
use crate::plan::{Standing, explain};
use crate::policy::{Entry, Kind, ListId, Rule};
use crate::render::{self, Line, Message, guard, say};
use crate::settings::{Expiry, Subject};
use crate::suggest::closest;
use crate::time::{Timestamp, parse_span};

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

/// The one reading of the words, or the question to ask.
pub async fn read(call: &mut Call, verb: &str) -> Result<Result<Reading, Reply>, Refusal> {
    let kind = Kind::ALL.into_iter().find(|kind| call.flag(kind.name()).is_some());
    let (given_list, given_reason) =
        (call.flag("list").map(str::to_owned), call.flag("reason").map(str::to_owned));
    let mut words = Vec::new();
    for (place, text) in call.rest().into_iter().enumerate() {
        let may_be_list = place < 3 && given_list.is_none() && given_reason.is_none();
        let list = if may_be_list { call.find_list(&text).await? } else { None };
        let world = call.bot.world();
        let is_near = |id: &&ListId| {
            world.can_write(id, Kind::Server)
                && closest(&text, world.shortcode(id).as_deref()).is_some()
        };
        let near_list = world.policy.lists().keys().find(is_near).filter(|_| may_be_list).cloned();
        words.push(Word { text, list, near_list });
    }
    let mut found = readings(&words, kind).map_err(|why| match why {
        Unreadable::MissingEntity => wrong(say!("Name a user, server or room.")),
        Unreadable::NoSuchList(word) => call.no_such_list(&word),
        Unreadable::NoSuchEntity(word) => {
            wrong(say!("`{}` is not a user ID, server name, room or glob.", word))
        }
    })?;
    for reading in &mut found {
        if let Some(list) = &given_list {
            reading.list = Some(call.list(list).await?);
        }
        reading.reason = given_reason.clone().unwrap_or(std::mem::take(&mut reading.reason));
    }
    let is_name = |word: &str| is_entity(word) && !word.contains('/');
    if given_reason.is_none() && found.iter().all(|reading| reading.reason.split(' ').all(is_name))
    {
        let advice = say!(
            "A command takes one entity. Put a `!svalinn {}` for each on a line of its own.",
            call.name
        );
        let as_reason = (call.name == "ban")
            .then(|| say!("If the rest is the reason, give it with `--reason`."));
        return Err(wrong(advice.then(as_reason.unwrap_or_default())));
    }
    if found.len() == 1 {
        return Ok(Ok(found.remove(0)));
    }
    Ok(Err(ask_which(
        call,
        verb,
        say!("That can be read in more than one way. Which did you mean?"),
        &found,
    )))
}

/// The command for a reading, in a form that has only one.
fn spelled_out(call: &Call, verb: &str, reading: &Reading) -> Vec<String> {
    let mut flags = call.arguments.flags.clone();
    flags.extend(reading.kind.map(|kind| (kind.name(), String::new())));
    flags.extend(reading.list.as_ref().map(|list| ("list", list.to_string())));
    flags.extend((verb == "ban").then(|| ("reason", reading.reason.clone())));
    let flags = flags.into_iter().map(|(name, value)| format!("--{name}={value}"));
    verb.split(' ').map(str::to_owned).chain([reading.entity.clone()]).chain(flags).collect()
}

fn ask_which(call: &Call, verb: &str, question: Line, readings: &[Reading]) -> Reply {
    let choice = |(index, reading): (usize, &Reading)| {
        let entity = if call.flag("takedown").is_some() { "it" } else { &reading.entity };
        let list = reading
            .list
            .as_ref()
            .map_or(String::new(), |list| format!(" in {}", call.show_list(list).plain()));
        let reason = Some(&reading.reason)
            .filter(|reason| !reason.is_empty())
            .map_or(String::new(), |reason| format!(", for \"{reason}\""));
        Choice::numbered(
            index,
            &format!("{verb} {entity}{list}{reason}"),
            spelled_out(call, verb, reading),
        )
    };
    Reply::Ask(
        question.into(),
        readings.iter().take(9).enumerate().map(choice).chain([Choice::no("cancel")]).collect(),
    )
}

/// Asks if the reason is a length of time, or ends in "for" and one.
fn ask_how_long(call: &Call, reading: &Reading) -> Option<Reply> {
    let words: Vec<&str> = reading.reason.split(' ').collect();
    let (reason, time) = match words.as_slice() {
        [time] => (&[][..], *time),
        [reason @ .., "for", time] => (reason, *time),
        _ => return None,
    };
    parse_span(time).filter(|_| call.flag("for").or(call.flag("reason")).is_none())?;
    let timed = spelled_out(call, "ban", &Reading { reason: reason.join(" "), ..reading.clone() });
    let choices = vec![
        Choice::numbered(
            0,
            &format!("for {time}"),
            timed.into_iter().chain([format!("--for={time}")]),
        ),
        Choice::numbered(1, "for good, with that as the reason", spelled_out(call, "ban", reading)),
        Choice::no("cancel"),
    ];
    Some(Reply::Ask(
        say!("How long is the ban? `--for {}` saves you this question.", time).into(),
        choices,
    ))
}

/// A redaction cannot be undone, so whoever bans should know of it.
pub fn redaction_warning(call: &Call, rule: &Rule) -> Option<Line> {
    let by_reason = !rule.takedown && call.bot.world().policy.redacts(rule);
    by_reason.then(|| say!("For that reason, their messages are redacted too (`redact_reasons`)."))
}

/// The lists that a rule of this kind could go to when none is named: the default, or else all
/// that can be written.
pub async fn candidates(call: &Call, kind: Kind) -> Result<Vec<ListId>, Refusal> {
    let writable = authoring::writable(&call.bot, kind);
    let default = account::default_list(&call.bot).await?;
    let is_default = |list: &&ListId| {
        default.is_some()
            && [Some(list.to_string()), call.bot.world().shortcode(list)].contains(&default)
    };
    match writable.iter().filter(is_default).cloned().collect::<Vec<_>>() {
        _ if writable.is_empty() => Err(failed(say!(
            "The bot can write to no list. Make one with `!svalinn list create <shortcode>`."
        ))),
        defaults if defaults.is_empty() => Ok(writable),
        defaults => Ok(defaults),
    }
}

/// What rules would do in a list, and which of them the guards stop.
pub fn preview_rules(
    call: &Call,
    list: &ListId,
    rules: &[Rule],
    approved: bool,
) -> Result<Preview, Refusal> {
    let entries =
        rules.iter().map(|rule| (rule.slot(), Entry::Rule(rule.clone().into()))).collect();
    let preview =
        preview::rules(&mut call.bot.world_mut(), list, entries, Source::Order { approved });
    preview.map_err(|why| failed(Line::text(why.to_string())))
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
    let _turn = if is_timed { Some(bot.expiry_turn.lock().await) } else { None };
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
        account::change(bot, |settings| {
            set(&mut settings.expiries, &key, expiry.clone());
            if approve {
                settings.decide(subject.clone(), true, call.sender.clone(), now);
            }
        })
        .await?;
    }
    let Err((_, cause)) = authoring::publish(bot, std::slice::from_ref(rule), |_| {}).await else {
        return Ok(expiry);
    };
    // An approval left behind would let any list's rule for this entity through.
    if saves && !cause.is_transient() {
        account::change(bot, |settings| {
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
