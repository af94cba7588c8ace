//! What the commands that write rules share: reading an order, choosing a list, and previews.

use crate::command::call::{Call, wrong};
use crate::command::parse::ban_order::{Reading, Unreadable, Word, is_entity, readings};
use crate::command::reply::{Refusal, Reply, failed};
use crate::engine::desk::Choice;
use crate::plan::preview::{Preview, Source};
use crate::policy::{Entry, Kind, ListId, Rule};
use crate::render::{Line, say};
use crate::values::suggest::closest;
use crate::values::time::parse_span;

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
pub fn spelled_out(call: &Call, verb: &str, reading: &Reading) -> Vec<String> {
    let mut flags = call.arguments.flags.clone();
    flags.extend(reading.kind.map(|kind| (kind.name(), String::new())));
    flags.extend(reading.list.as_ref().map(|list| ("list", list.to_string())));
    flags.extend((verb == "ban").then(|| ("reason", reading.reason.clone())));
    let flags = flags.into_iter().map(|(name, value)| format!("--{name}={value}"));
    verb.split(' ').map(str::to_owned).chain([reading.entity.clone()]).chain(flags).collect()
}

pub fn ask_which(call: &Call, verb: &str, question: Line, readings: &[Reading]) -> Reply {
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
pub fn ask_how_long(call: &Call, reading: &Reading) -> Option<Reply> {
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
