//! Redacting an event, what users sent, or what a room was sent lately.

use std::collections::BTreeSet;

use ruma::{EventId, OwnedEventId, OwnedUserId, UserId};
use serde_json::json;

use crate::command::call::{Call, user, wrong};
use crate::command::parse::usage::bare;
use crate::command::reply::{Outcome, Refusal, done, done_if, failed};
use crate::engine::defend::redact;
use crate::plan::Sieve;
use crate::plan::redaction::{Reach, Redactable, Sweep};
use crate::plan::sanction::Target;
use crate::policy::Kind;
use crate::render::{self, Line, Message, count, few, outcome, say};
use crate::room::Room;
use crate::values::event::Event;
use crate::values::host::Host;
use crate::values::reference::{Reference, RoomRef};
use crate::values::time::Timestamp;

const MAX_PAGES: usize = 50;
/// Counting takes a request for each member and room.
const MAX_COUNTED: usize = 200;

/// Redacts these users' events in these rooms, and says how that went.
pub async fn sweep_all(call: &Call, targets: &[Target], reach: Reach, limit: usize) -> Outcome {
    let (mut total, mut failures) = (0, std::collections::BTreeMap::new());
    for (room, user) in targets {
        let progress = |so_far: usize| {
            call.working(say!("Redacted {} so far.", count(total + so_far, "event")))
        };
        progress(0);
        let sweep = Sweep { reach, ..Sweep::ordered(room, user, &call.sender) };
        let wanted = || sweep.stands(&call.bot.world());
        match redact::sweep(&call.bot.defend.redactions, &sweep, limit, wanted, progress).await {
            Ok(redacted) => total += redacted,
            Err((redacted, cause)) => {
                total += redacted;
                failures.insert(room, cause);
            }
        }
    }
    let world = call.bot.world();
    let failures: Vec<Line> = failures
        .iter()
        .map(|(room, cause)| {
            render::notice::redactions_failed(&world, room, outcome::why_not(&world, cause))
        })
        .collect();
    if total == 0 && failures.is_empty() {
        return Err(failed(say!(
            "Redacted 0 events, as none were found. Check the name with `!svalinn whois`."
        )));
    }
    done_if(
        failures.is_empty(),
        Message::from(say!("Redacted {}.", count(total, "event"))).list(failures),
    )
}

pub(super) async fn redact(mut call: Call) -> Outcome {
    let word = call.word();
    match Reference::parse(bare(&word)) {
        Some(Reference::Event(room, id)) => {
            call.finish()?;
            done(linked(&call, &room, &id).await?)
        }
        _ if call.is_room(&word) => redact_room(call, &word).await,
        _ if word.contains(['@', '*']) || user(&word).is_ok() => redact_users(call, &word).await,
        _ => Err(wrong(say!("`{}` is not a user, a glob, a room or a link to an event.", word))),
    }
}

/// Redacts a message with its edits, whichever of them the link is to.
pub async fn linked(call: &Call, room: &RoomRef, id: &EventId) -> Result<Line, Refusal> {
    let (bot, (room, mut event)) = (&call.bot, call.linked(room, id).await?);
    let relation = event.content.object("m.relates_to");
    if let Some(original) = relation
        .get::<OwnedEventId>("event_id")
        .filter(|_| relation.text("rel_type").as_deref() == Some("m.replace"))
    {
        let original = bot.api().event(&room, &original).await?;
        event = original
            .filter(|it| it.sender == event.sender && Redactable::of(it).is_some())
            .unwrap_or(event);
    }
    if event.is_redacted() {
        return Ok(say!("That event is redacted already."));
    }
    let Some(redactable) = Redactable::of(&event) else {
        return Err(failed(say!(
            "That is a `{}` event. Redacting it could damage the room, so the bot never does.",
            event.kind
        )));
    };
    call.for_real(say!("The bot would redact that event."))?;
    match redact::with_edits(&bot.defend.redactions, &room, &redactable, &call.order()).await {
        Ok(0) => Err(failed(say!("That event was not redacted. Try it again."))),
        Ok(1) => Ok(say!("Redacted that event in {}.", call.show_room(&room))),
        Ok(all) => Ok(say!(
            "Redacted that event and {} in {}.",
            count(all - 1, "edit"),
            call.show_room(&room)
        )),
        Err(why) => Err(failed(outcome::why_not(&bot.world(), &why))),
    }
}

async fn redact_users(mut call: Call, word: &str) -> Outcome {
    let (entity, only) = (call.entity(word, Some(Kind::User)).await?, call.optional_room().await?);
    let reach =
        call.optional_span()?.map_or(Reach::All, |span| Reach::Since(Timestamp::now().minus(span)));
    let parse = |word: String| {
        word.parse()
            .ok()
            .filter(|limit| *limit > 0)
            .ok_or_else(|| wrong(say!("`{}` is not a room, a time or a limit above zero.", word)))
    };
    let limit: usize = call
        .optional()
        .or(call.flag("limit").map(str::to_owned))
        .map_or(Ok(redact::DEFAULT_LIMIT), parse)?;
    call.finish()?;
    let named = user(word).ok().filter(|_| !entity.is_glob());
    let targets: BTreeSet<Target> = {
        let (world, sieve) = (call.bot.world(), Sieve::new(std::slice::from_ref(&entity)));
        let in_room = |room: &Room| -> Vec<Target> {
            let users: Vec<&OwnedUserId> = match &named {
                // A server that a room never saw sent nothing there.
                Some(user) => room
                    .members
                    .hosts()
                    .filter(|seen| **seen == Host::of(user))
                    .map(|_| user)
                    .collect(),
                None => [sieve.members(room), sieve.leavers(room)]
                    .concat()
                    .into_iter()
                    .filter(|user| !world.is_trusted(room, user))
                    .collect(),
            };
            users.into_iter().map(|user| (room.id.clone(), user.clone())).collect()
        };
        world
            .protected_rooms()
            .filter(|room| only.as_ref().is_none_or(|only| room.id == *only))
            .flat_map(in_room)
            .collect()
    };
    let targets = Vec::from_iter(targets);
    let what = match &named {
        Some(user) => say!(
            "This would redact up to {} of {} in each of {}.",
            count(limit, "event"),
            user,
            count(targets.len(), "room")
        ),
        None if targets.is_empty() => {
            return Err(failed(say!(
                "{} matches nobody in a protected room, moderators aside. Check the glob.",
                entity
            )));
        }
        None if call.arguments.confirmed && !call.bot.config.dry_run => Line::default(),
        None => describe(&call, &targets, reach, limit).await?,
    };
    call.for_real(what.clone())?;
    match named {
        _ if call.arguments.confirmed => {}
        Some(user) if call.bot.world().is_one_of_us(&user) => {
            return call.confirm(
                say!("⚠️ That is a moderator or the bot, and a redaction cannot be undone.")
                    .then(what),
            );
        }
        Some(_) => {}
        None => return call.confirm(what),
    }
    sweep_all(&call, &targets, reach, limit).await
}

/// Counts what the sweeps would find on their first page.
async fn describe(
    call: &Call,
    targets: &[Target],
    reach: Reach,
    limit: usize,
) -> Result<Line, Refusal> {
    let (mut events, mut is_all) = (0, targets.len() <= MAX_COUNTED);
    for (room, user) in targets.iter().take(MAX_COUNTED) {
        call.working(say!("Counted {} so far.", count(events, "event")));
        let page = call.bot.api().history(room, None, &json!({"senders": [user]})).await?;
        let (found, _) =
            Sweep { reach, ..Sweep::ordered(room, user, &call.sender) }.walk().page(&page.events);
        (events, is_all) = (events + found.len().min(limit), is_all && page.events.len() < 100);
    }
    Ok(question(call, events, is_all, targets.iter().map(|(_, user)| &**user).collect()))
}

fn question(call: &Call, events: usize, is_all: bool, users: BTreeSet<&UserId>) -> Line {
    let world = call.bot.world();
    say!(
        "This would redact {}{} of {}, {} of them established: {}. That cannot be undone.",
        if is_all { "" } else { "at least " },
        count(events, "event"),
        count(users.len(), "member"),
        users.iter().filter(|user| world.is_regular(user)).count(),
        few(users.iter().map(|user| render::name(&world, user)))
    )
}

async fn redact_room(mut call: Call, word: &str) -> Outcome {
    let room = call.protected(word).await?;
    let span = call
        .optional_span()?
        .ok_or_else(|| wrong(say!("With a room, say how far back, such as `10m`.")))?;
    call.finish()?;
    // A confirmation names the newest event that was counted, and the span is from when it was asked.
    let (anchor, asked) = call
        .flag("up-to")
        .and_then(|it| it.rsplit_once('@'))
        .map_or((None, Timestamp::now()), |(event, at)| {
            (Some(event), Timestamp(at.parse().unwrap_or(u64::MAX)))
        });
    let (mut events, mut from) = (Vec::new(), None);
    for _ in 0..MAX_PAGES {
        call.working(say!("Reading {}.", call.show_room(&room)));
        let page = call.bot.api().history(&room, from.as_deref(), &json!({})).await?;
        let is_past = page.events.last().is_some_and(|oldest| oldest.sent < asked.minus(span));
        events.extend(page.events);
        from = page.next.filter(|_| !is_past);
        if from.is_none() {
            break;
        }
    }
    let doomed: Vec<Redactable> = {
        let world = call.bot.world();
        let is_spared = |event: &Event| {
            world.rooms.get(&room).is_none_or(|it| world.is_trusted(it, &event.sender))
        };
        let counted =
            events.iter().skip_while(|event| anchor.is_some_and(|anchor| event.id != anchor));
        // A join is no message, and its name and avatar stay.
        let within = counted.filter(|event| {
            event.sent >= asked.minus(span) && event.state_key.is_none() && !is_spared(event)
        });
        within.filter_map(Redactable::of).collect()
    };
    let Some(newest) = doomed.first() else {
        return Err(failed(say!(
            "Nobody but moderators sent anything to {} in the last {}. Try a longer time.",
            call.show_room(&room),
            span
        )));
    };
    let what = say!("In {}:", call.show_room(&room)).then(question(
        &call,
        doomed.len(),
        true,
        doomed.iter().map(Redactable::sender).collect(),
    ));
    let cut = from.map(|_| {
        say!("⚠️ That time holds more events than the bot reads at once. Older ones stay.")
    });
    call.for_real(what.clone())?;
    if !call.arguments.confirmed {
        return call.confirm_with(
            Message::from(what).lines(cut),
            format!("--up-to={}@{}", newest.id(), asked.0),
        );
    }
    for (done, event) in doomed.iter().enumerate() {
        call.working(say!("Redacted {} of {}.", done, count(doomed.len(), "event")));
        if let Err(why) =
            redact::one(&call.bot.defend.redactions, &room, event, &call.order(), || true).await
        {
            let why = outcome::why_not(&call.bot.world(), &why);
            return Err(failed(
                say!("Stopped after {} of {}.", done, count(doomed.len(), "event")).then(why),
            ));
        }
    }
    done_if(
        cut.is_none(),
        Message::from(say!(
            "Redacted {} in {}.",
            count(doomed.len(), "event"),
            call.show_room(&room)
        ))
        .lines(cut),
    )
}
