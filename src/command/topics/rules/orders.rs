//! What the commands that write rules share: reading an order, choosing a list, and previews.

use crate::command::call::{Call, wrong};
use crate::command::parse::ban_order::{Reading, Unreadable, Word, is_entity, readings};
use crate::command::parse::words::span_among;
use crate::command::reply::{Refusal, Reply, failed};
use crate::engine::desk::Choice;
use crate::plan::preview::{Preview, Source};
use crate::policy::{Entity, Entry, Kind, ListId, Rule};
use crate::render::{Line, say};
use crate::values::suggest::closest;

const MAX_ENTITIES: usize = 100;

/// What a reading names, each once.
pub async fn entities(call: &Call, reading: &Reading) -> Result<Vec<Entity>, Refusal> {
    let mut found = Vec::new();
    for word in &reading.entities {
        let entity = call.entity(word, reading.kind).await?;
        found.extend((!found.contains(&entity)).then_some(entity));
    }
    Ok(found)
}

/// The one reading of the words, or the question to ask.
pub async fn read(call: &mut Call, verb: &str) -> Result<Result<Reading, Reply>, Refusal> {
    let kind = Kind::ALL.into_iter().find(|kind| call.flag(kind.name()).is_some());
    let (given_list, given_reason) =
        (call.flag("list").map(str::to_owned), call.flag("reason").map(str::to_owned));
    let mut words = Vec::new();
    for text in call.rest() {
        // A list stands among the first few words, or just after the entities.
        let place = words.iter().filter(|word: &&Word| !is_entity(&word.text)).count();
        let may_be_list = place < 2 && given_list.is_none() && given_reason.is_none();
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
    let most = found.iter().map(|reading| reading.entities.len()).max().unwrap_or(0);
    for reading in &mut found {
        if let Some(list) = &given_list {
            reading.list = Some(call.list(list).await?);
        }
        if given_reason.is_some() && !reading.reason.is_empty() && reading.entities.len() == most {
            return Err(wrong(say!(
                "`{}` is no entity, and `--reason` gives the reason already.",
                reading.reason
            )));
        }
    }
    // With the reason given apart, every word is an entity.
    found.retain(|reading| given_reason.is_none() || reading.reason.is_empty());
    for reading in &mut found {
        reading.reason = given_reason.clone().unwrap_or(std::mem::take(&mut reading.reason));
    }
    found.retain(|reading| reading.entities.len() <= MAX_ENTITIES);
    if found.is_empty() {
        return Err(wrong(say!("A command takes {} entities at most.", MAX_ENTITIES)));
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
pub fn spelled_out(call: &Call, verb: &str, reading: &Reading) -> Vec<String> {
    let mut flags = call.arguments.flags.clone();
    flags.extend(reading.kind.map(|kind| (kind.name(), String::new())));
    flags.extend(reading.list.as_ref().map(|list| ("list", list.to_string())));
    flags.insert("reason", reading.reason.clone());
    let flags = flags.into_iter().map(|(name, value)| format!("--{name}={value}"));
    verb.split(' ').map(str::to_owned).chain(reading.entities.clone()).chain(flags).collect()
}

pub fn ask_which(call: &Call, verb: &str, question: Line, readings: &[Reading]) -> Reply {
    let choice = |(index, reading): (usize, &Reading)| {
        let entity = if call.flag("takedown").is_some() {
            format!("the first {}", reading.entities.len())
        } else {
            reading.entities.join(" and ")
        };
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

/// Asks if the reason starts or ends with a length of time, or holds "for" and one.
pub fn ask_how_long(call: &Call, reading: &Reading) -> Option<Reply> {
    let words: Vec<&str> = reading.reason.split(' ').collect();
    let (time, place) =
        span_among(&words).filter(|_| call.flag("for").or(call.flag("reason")).is_none())?;
    let mut rest = [&words[..place.start], &words[place.end..]].concat();
    // The list may have stood behind the time.
    let is_named = |id: &ListId| {
        call.bot
            .world()
            .shortcode(id)
            .is_some_and(|code| rest.first().is_some_and(|word| word.eq_ignore_ascii_case(&code)))
    };
    let named = call
        .bot
        .world()
        .policy
        .lists()
        .keys()
        .find(|id| reading.list.is_none() && is_named(id))
        .cloned();
    rest.drain(..usize::from(named.is_some()));
    let list = named.or(reading.list.clone());
    let timed =
        spelled_out(call, "ban", &Reading { reason: rest.join(" "), list, ..reading.clone() });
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
    let by_reason = !rule.takedown && !rule.redact && call.bot.world().policy.redacts(rule);
    by_reason.then(|| say!("For that reason, their messages are redacted too (`redact_reasons`)."))
}

/// The lists that a rule of this kind could go to when none is named: the default, or else all
/// that can be written.
pub async fn candidates(call: &Call, kind: Kind) -> Result<Vec<ListId>, Refusal> {
    let writable = call.bot.writable(kind);
    let default = call.bot.settings.default_list().await?;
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
    let preview = call.bot.preview_rules(list, entries, Source::Order { approved });
    preview.map_err(|why| failed(Line::text(why)))
}

/// The list, if the bot can write this kind of rule to it.
pub fn writable(call: &Call, list: ListId, kind: Kind) -> Result<ListId, Refusal> {
    let name = call.show_list(&list);
    match call.bot.world().can_write(&list, kind) {
        true => Ok(list),
        false if list.path().is_some() => {
            Err(failed(say!("{} is a file, which the bot only reads.", name)))
        }
        false => Err(failed(say!(
            "The bot cannot write to {}. Give it more power there, or make a list with `!svalinn list create <shortcode>`.",
            name
        ))),
    }
}
