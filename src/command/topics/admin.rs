//! What the bot can do when its account is an admin of its homeserver.

use std::collections::BTreeSet;
use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId};
use tokio::time::{Instant, sleep};

use crate::command::call::{Call, user, wrong};
use crate::command::declare::{Command, command};
use crate::command::parse::usage::bare;
use crate::command::reply::{Outcome, Refusal, Reply, done, done_if, failed};
use crate::matrix::{Job, Write};
use crate::news::history::Happening;
use crate::plan::admin::{Measure, Order, Shielded};
use crate::render::{self, Line, Message, count, few, say};
use crate::values::event::Object;
use crate::values::reference::{Reference, media};
use crate::values::time::{HOUR, MINUTE};

pub const COMMANDS: &[Command] = &[
    command!(
        "suspend",
        "<user> [reason…]",
        "Lets a local account read and leave, and nothing else.",
        suspend
    ),
    command!("unsuspend", "<user>", "Ends a suspension.", unsuspend),
    command!(
        "lock",
        "<user> [reason…]",
        "Shuts a local user out of their account. `unlock <user>` ends that.",
        lock
    ),
    command!(
        "deactivate",
        "<user> [reason…] [--erase] [--purge-messages]",
        "Closes a local account for good, after a confirmation. `--purge-messages` first redacts its messages in the rooms that it is in or banned from. `--erase` hides them from later members.",
        deactivate
    ),
    command!(
        "shutdown room",
        "<room> [reason…] [--purge]",
        "Removes every local member from a room and blocks it, after a confirmation. `--purge` also deletes the homeserver's copy.",
        shut_down,
        "shutdown",
        "rooms delete"
    ),
    command!(
        "block room",
        "<room>",
        "Stops local users joining a room. Those in it stay.",
        block,
        "rooms block"
    ),
    command!(
        "unblock room",
        "<room>",
        "Lets local users join a room again.",
        unblock,
        "rooms unblock"
    ),
    command!(
        "quarantine",
        "<mxc|link|user|room>",
        "Stops the homeserver serving a file. For all of a local user's files, or a room's, it asks first.",
        quarantine,
        "quarantine-media"
    ),
    command!("unquarantine", "<mxc>", "Serves a file again.", unquarantine),
];

impl From<Shielded> for Refusal {
    fn from(why: Shielded) -> Self {
        failed(say!("Nothing was done.").then(Line::fill(&why.to_string(), Vec::new())))
    }
}

/// An order that the homeserver will take, for a target that exists.
struct Checked {
    measure: Measure,
    is_standard: bool,
}

async fn check(call: &Call, measure: Measure) -> Result<Checked, Refusal> {
    let (api, me) = (call.bot.api(), &call.bot.me);
    Order::new(&call.bot.world(), &call.sender, measure.clone())?;
    call.for_real(say!("The bot would ask its homeserver to do that."))?;
    let verb = match measure {
        Measure::Suspend(..) if api.offers("suspend").await? => Some("suspend"),
        Measure::Lock(..) if api.offers("lock").await? => Some("lock"),
        _ => None,
    };
    if verb.is_none() && !api.is_synapse_admin(me).await? {
        return Err(failed(say!(
            "That takes a server admin. Make {} one, and let the bot reach `/_synapse/admin` at its `homeserver` address.",
            me
        )));
    }
    // Synapse would create a mistyped user in order to lock them.
    if let Some(user) = measure.user() {
        let account = api.account(user, verb).await?;
        let account = account
            .ok_or_else(|| failed(say!("There is no user {}. Check the spelling.", user)))?;
        if account.get("admin") == Some(true) && !measure.is_relief() {
            return Err(failed(say!(
                "{} is an admin of the homeserver. Take that away first.",
                user
            )));
        }
    }
    Ok(Checked { measure, is_standard: verb.is_some() })
}

/// Returns the homeserver's answer, and how its long job ended if it began one.
async fn carry_out(call: &Call, checked: Checked) -> Result<(Object, Option<Job>), Refusal> {
    let (bot, Checked { measure, is_standard }) = (&call.bot, checked);
    let order = Order::new(&bot.world(), &call.sender, measure.clone())?;
    let receipt = bot.act.writer.call(Write::Admin(order, is_standard)).await?.0;
    let began = Instant::now();
    let job = loop {
        let minutes = MINUTE * (began.elapsed().as_secs() / 60) as u32;
        match bot.api().job(&receipt).await {
            Ok(Some(job)) if !job.is_over && began.elapsed() < 6 * HOUR => {
                let so_far =
                    (job.done > 0).then(|| say!("{} out so far.", count(job.done, "member")));
                let time = (!minutes.is_zero()).then(|| say!("It has taken {}.", minutes));
                let parts = [Some(say!("The homeserver is at work.")), so_far, time];
                call.working(Line::join(parts.into_iter().flatten(), " "));
            }
            Err(cause) if cause.is_transient() && began.elapsed() < HOUR => {}
            job => break job?,
        }
        sleep((began.elapsed() / 4).clamp(Duration::from_millis(250), Duration::from_secs(10)))
            .await;
    };
    if let Some(job) = job.as_ref().filter(|job| !job.is_over || job.error.is_some()) {
        let why = job.error.as_deref().unwrap_or("it is still not done after six hours");
        return Err(failed(say!(
            "The homeserver did not finish, and may have done a part: {}.",
            why
        )));
    }
    let what = Happening::Admin(measure.outcome().to_owned());
    bot.record(what, None, [measure.target()], Some(&call.sender));
    Ok((receipt, job))
}

/// For what can be undone, and so asks nothing.
async fn at_once(call: &Call, measure: Measure, more: Line) -> Outcome {
    let line =
        say!("{} is {}.", render::name(&call.bot.world(), measure.target()), measure.outcome());
    carry_out(call, check(call, measure).await?).await?;
    done(line.then(more))
}

/// The question names its target by ID, as an alias may lead elsewhere by the time of the answer.
fn ask(call: &Call, target: &str, warning: Line) -> Outcome {
    let flags = call.arguments.flags.keys().map(|flag| format!("--{flag}"));
    let words = call.name.split(' ').chain([target]).map(str::to_owned).chain(flags);
    Call::confirm_as(say!("⚠️ {} That cannot be undone.", warning), words.collect())
}

/// A reason may follow, and no second user.
fn one_user(call: &mut Call) -> Result<OwnedUserId, Refusal> {
    let first = user(&call.word())?;
    match call.rest().iter().find(|word| user(word).is_ok()) {
        Some(other) => Err(wrong(say!(
            "That takes one user. Put the command for `{}` on a line of its own.",
            other
        ))),
        None => Ok(first),
    }
}

async fn suspend(mut call: Call) -> Outcome {
    let user = one_user(&mut call)?;
    let undo = say!("`!svalinn unsuspend {}` ends that.", user);
    at_once(&call, Measure::Suspend(user, true), undo).await
}

async fn unsuspend(mut call: Call) -> Outcome {
    let user = one_user(&mut call)?;
    at_once(&call, Measure::Suspend(user, false), Line::default()).await
}

async fn lock(mut call: Call) -> Outcome {
    if call.arguments.words.front().is_some_and(|word| word == "all" || call.is_room(word)) {
        return Err(wrong(say!("`lock` is for an account. For a room, use `!svalinn lockdown`.")));
    }
    let user = one_user(&mut call)?;
    let undo = say!("`!svalinn unlock {}` ends that.", user);
    at_once(&call, Measure::Lock(user, true), undo).await
}

pub(super) async fn unlock(call: &Call, user: OwnedUserId) -> Outcome {
    at_once(call, Measure::Lock(user, false), Line::default()).await
}

async fn deactivate(mut call: Call) -> Outcome {
    let (user, purges) = (one_user(&mut call)?, call.flag("purge-messages").is_some());
    let erase = call.flag("erase").is_some();
    let checked = check(&call, Measure::Deactivate { user: user.clone(), erase }).await?;
    if !call.arguments.confirmed {
        let rooms = count(call.bot.api().total(&user, "joined_rooms").await?, "room");
        let also = if purges { ", after redacting their messages there" } else { "" };
        return ask(
            &call,
            user.as_str(),
            say!("This would close the account {} and take it out of {}{}.", user, rooms, also),
        );
    }
    call.working(say!("Deactivating {}.", user));
    let mut trouble = Message::default();
    if purges {
        let redaction = Checked { measure: Measure::RedactAll(user.clone()), is_standard: false };
        trouble = match carry_out(&call, redaction).await {
            Ok((_, job)) => match job.map_or(0, |job| job.failed.len()) {
                0 => trouble,
                left => say!(
                    "⚠️ {} could not be redacted. In protected rooms, try `!svalinn redact {}`.",
                    count(left, "event"),
                    user
                )
                .into(),
            },
            Err(refusal) => Message::from(say!("⚠️ Their messages may still be up."))
                .then(refusal.into_message()),
        };
    }
    carry_out(&call, checked).await?;
    done_if(trouble.is_empty(), Message::from(say!("{} is deactivated.", user)).lines(purges.then(|| say!("Synapse redacts no stickers or reactions, and nothing in rooms that they had left. In protected rooms, `!svalinn redact {}` does.", user))).then(trouble))
}

/// The local members of a room that the homeserver knows.
async fn locals(call: &Call, room: &OwnedRoomId) -> Result<Vec<OwnedUserId>, Refusal> {
    let unknown = || {
        failed(say!(
            "The homeserver has never been in that room. `!svalinn block room {}` keeps it out.",
            room.as_str()
        ))
    };
    let mut members = call.bot.api().members_of(room).await?.ok_or_else(unknown)?;
    members.retain(|user| user.server_name() == call.bot.me.server_name());
    Ok(members)
}

async fn shut_down(mut call: Call) -> Outcome {
    let (word, purge) = (call.word(), call.flag("purge").is_some());
    let room = call.room(&word).await?;
    let checked = check(&call, Measure::ShutDown { room: room.clone(), purge }).await?;
    let (members, name) = (locals(&call, &room).await?, call.show_room(&room));
    if !call.arguments.confirmed {
        let who = few(members.iter().map(|user| render::name(&call.bot.world(), user)));
        let who = if members.is_empty() { who } else { say!(" ({})", who) };
        let also = if purge { ", block it and delete its history" } else { " and block it" };
        let warning = say!(
            "This would remove {}{} from {}{}.",
            count(members.len(), "local member"),
            who,
            name,
            also
        );
        return ask(&call, room.as_str(), warning);
    }
    let job = carry_out(&call, checked).await?.1;
    let (out, left) = job.map(|job| (job.done, job.failed)).unwrap_or_default();
    let headline = say!(
        "{} is shut down and blocked, and {} removed. Members on other homeservers carry on.",
        name,
        count(out, "local member")
    );
    done_if(
        left.is_empty(),
        Message::from(headline).section(
            say!("⚠️ These are still in it. Run the command again:"),
            left.iter().map(Line::code),
        ),
    )
}

async fn block(mut call: Call) -> Outcome {
    let word = call.word();
    let room = call.room(&word).await?;
    let more =
        say!("Those who are in it stay. `!svalinn unblock room {}` undoes this.", room.as_str());
    at_once(&call, Measure::Block(room, true), more).await
}

async fn unblock(mut call: Call) -> Outcome {
    let word = call.word();
    at_once(&call, Measure::Block(call.room(&word).await?, false), Line::default()).await
}

async fn set_quarantine(call: &Call, address: &str, on: bool) -> Outcome {
    let (server, id) =
        media(address).ok_or_else(|| wrong(say!("`{}` is no `mxc://` address.", address)))?;
    let measure = Measure::QuarantineFile(server.to_owned(), id.to_owned(), on);
    let checked = check(call, measure.clone()).await?;
    let file = call.bot.api().file(server.as_str(), id).await?;
    let file = file.ok_or_else(|| failed(say!("The homeserver has no copy of `{}`.", address)))?;
    let owner = file.get::<OwnedUserId>("user_id");
    if on && owner.is_some_and(|owner| call.bot.world().is_one_of_us(&owner)) {
        return Err(failed(say!("That file is a moderator's or the bot's, so it was left alone.")));
    }
    if on && file.get("safe_from_quarantine") == Some(true) {
        return Err(failed(say!("An admin has protected that file from quarantine.")));
    }
    carry_out(call, checked).await?;
    let undo = on.then(|| say!("`!svalinn unquarantine {}` undoes this.", address));
    done(say!("The file is {}.", measure.outcome()).then(undo.unwrap_or_default()))
}

/// Clients show a picture's thumbnail, which is a file of its own.
async fn quarantine_attachment(call: &Call, content: &Object) -> Outcome {
    let info = content.object("info");
    let plain = [content.text("url"), info.text("thumbnail_url")];
    let encrypted =
        [content.object("file"), info.object("thumbnail_file")].map(|it| it.text("url"));
    let (mut message, mut is_whole) = (Message::default(), true);
    for address in BTreeSet::from_iter(plain.into_iter().chain(encrypted).flatten()) {
        let outcome = set_quarantine(call, &address, true).await;
        is_whole &= outcome.is_ok();
        message = message.then(match outcome {
            Ok(Reply::Done(said) | Reply::Ask(said, _)) => said,
            Err(refusal) => refusal.into_message(),
        });
    }
    match message.is_empty() {
        true => Err(failed(say!("The bot sees no file in that message."))),
        false => done_if(is_whole, message),
    }
}

async fn unquarantine(mut call: Call) -> Outcome {
    let word = call.word();
    set_quarantine(&call, bare(&word), false).await
}

async fn quarantine(mut call: Call) -> Outcome {
    let (word, api) = (call.word(), call.bot.api());
    let measure = match Reference::parse(bare(&word)) {
        _ if word.starts_with("mxc:") => return set_quarantine(&call, bare(&word), true).await,
        Some(Reference::Event(room, id)) => {
            let content = call.linked(&room, &id).await?.1.content;
            return quarantine_attachment(&call, &content).await;
        }
        Some(Reference::User(user)) => Measure::QuarantineUser(user),
        _ => Measure::QuarantineRoom(call.room(&word).await?),
    };
    let (checked, target) = (check(&call, measure.clone()).await?, measure.target());
    let name = render::name(&call.bot.world(), &target);
    if !call.arguments.confirmed {
        let files = match &measure {
            Measure::QuarantineUser(user) => api.total(user, "media").await?,
            Measure::QuarantineRoom(room) => api.files_in(room).await?,
            _ => 0,
        };
        return ask(
            &call,
            &target,
            say!("This would quarantine {} of {} at once.", count(files, "file"), name),
        );
    }
    let number = carry_out(&call, checked).await?.0.get("num_quarantined").unwrap_or_default();
    done(say!("Quarantined {} of {}.", count(number, "file"), name))
}
