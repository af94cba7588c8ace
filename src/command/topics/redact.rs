//! Redacting an event, or what a user sent.

use ruma::OwnedRoomId;

use crate::command::call::{Call, wrong};
use crate::command::parse::usage::bare;
use crate::command::reply::{Outcome, Refusal, done, done_if, failed};
use crate::engine::defend::redact;
use crate::plan::redaction::{Redactable, Sweep};
use crate::plan::sanction::Target;
use crate::render::{self, Line, Message, count, outcome, say};
use crate::values::host::Host;
use crate::values::reference::Reference;

/// Redacts these users' events in these rooms, and says how that went.
pub async fn sweep_all(call: &Call, targets: &[Target], limit: usize) -> Outcome {
    let (mut total, mut failures) = (0, std::collections::BTreeMap::new());
    for (room, user) in targets {
        let progress = |so_far: usize| {
            call.working(say!("Redacted {} so far.", count(total + so_far, "event")))
        };
        progress(0);
        let sweep = Sweep::ordered(room, user, &call.sender);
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
    done_if(
        failures.is_empty(),
        Message::from(say!("Redacted {}.", count(total, "event"))).list(failures),
    )
}

pub(super) async fn redact(mut call: Call) -> Outcome {
    let word = call.word();
    let (room, id) = match Reference::parse(bare(&word)) {
        Some(Reference::Event(room, event)) => (call.protected(room.name.as_str()).await?, event),
        Some(Reference::User(user)) => return redact_user(call, user).await,
        _ => return Err(wrong(say!("`{}` is not a user ID or a link to an event.", word))),
    };
    let bot = &call.bot;
    let event = bot
        .api()
        .event(&room, &id)
        .await?
        .ok_or_else(|| failed(say!("The bot cannot find that event.")))?;
    if event.is_redacted() {
        return done(say!("That event is redacted already."));
    }
    let Some(redactable) = Redactable::of(&event) else {
        return Err(failed(say!(
            "That is a `{}` event. Redacting it could damage the room, so the bot never does.",
            event.kind
        )));
    };
    call.for_real(say!("The bot would redact that event."))?;
    match redact::one(&bot.defend.redactions, &room, &redactable, &call.order(), || true).await {
        Ok(true) => done(say!("Redacted that event in {}.", call.show_room(&room))),
        Ok(false) => Err(failed(say!("That event was not redacted. Try it again."))),
        Err(why) => Err(failed(outcome::why_not(&bot.world(), &why))),
    }
}

async fn redact_user(mut call: Call, user: ruma::OwnedUserId) -> Outcome {
    let only = call.optional_room().await?;
    let limit = call.optional().or(call.flag("limit").map(str::to_owned));
    let parse = |word: String| {
        word.parse()
            .ok()
            .filter(|limit| *limit > 0)
            .ok_or_else(|| wrong(say!("`{}` is not a room, or a limit above zero.", word)))
    };
    let limit: Result<usize, Refusal> = limit.map_or(Ok(redact::DEFAULT_LIMIT), parse);
    let (limit, host) = (limit?, Host::of(&user));
    // A server that a room never saw sent nothing there.
    let was_there = |room: &OwnedRoomId| {
        call.bot
            .world()
            .rooms
            .get(room)
            .is_some_and(|room| room.members.hosts().any(|seen| *seen == host))
    };
    let targets: Vec<Target> = only
        .map_or_else(|| call.all_rooms(), |room| vec![room])
        .into_iter()
        .filter(was_there)
        .map(|room| (room, user.clone()))
        .collect();
    let what = say!(
        "This would redact up to {} of {} in each of {}.",
        count(limit, "event"),
        user,
        count(targets.len(), "room")
    );
    call.for_real(what.clone())?;
    if !call.arguments.confirmed && (user == call.bot.me || call.bot.world().is_moderator(&user)) {
        return call.confirm(
            say!("⚠️ That is a moderator or the bot, and a redaction cannot be undone.").then(what),
        );
    }
    sweep_all(&call, &targets, limit).await
}
