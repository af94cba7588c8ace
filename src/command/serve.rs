//! Takes moderators' messages in order, runs their commands, and answers each.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use ruma::{EventId, OwnedEventId};
use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::info;

use super::call::{Call, Progress};
use super::declare::Command;
use super::find;
use super::parse::words::{Prefixes, join_names, lines};
use super::reply::{Refusal, Reply};
use super::topics::general;
use crate::engine::Bot;
use crate::engine::desk::{Answer, Letter, Pick, Prompt};
use crate::engine::intake::{inbox, load};
use crate::engine::view::Incoming;
use crate::render::{Line, Message, notice, say};
use crate::values::event::kind;
use crate::values::recent::Window;
use crate::values::time::{HOUR, MINUTE, Timestamp};

/// A command that waited longer than this for the bot may no longer be wanted.
const MAX_AGE: Duration = HOUR;
/// Work that takes longer shows its progress, and lets the next message go ahead.
const QUICK: Duration = Duration::from_secs(2);
const MAX_IN_BACKGROUND: usize = 20;
/// For this long after start-up, commands wait for rooms and lists that are slow to be read.
const CATCH_UP: Duration = MINUTE;

pub async fn serve(bot: Bot) {
    let (places, mut complaints) =
        (std::sync::Arc::new(Semaphore::new(MAX_IN_BACKGROUND)), Window::default());
    let caught_up_by = Instant::now() + CATCH_UP;
    loop {
        let incoming = inbox::next(&bot.intake).await;
        let request = read(&bot, &incoming, &mut complaints).await;
        let Some((target, commands)) = request else { continue };
        let commands = match commands {
            Ok(_) if Timestamp::now().since(incoming.sent()) > MAX_AGE => Err(say!(
                "This was sent over an hour ago, while the bot was away, so it was not run. Send it again if you still want it."
            ).into()),
            commands => commands,
        };
        // Waiting here keeps the commands in order.
        let patience = caught_up_by.saturating_duration_since(Instant::now());
        let mut known = commands.iter().flatten().filter_map(|words| find::find(words).ok());
        if !patience.is_zero()
            && known.any(|(command, _)| needs_every_room(command))
            && load::is_catching_up(&bot.intake)
        {
            info!("commands wait until every room and list has been read");
            bot.wait_for(patience, || !load::is_catching_up(&bot.intake)).await;
        }
        let (bot, moved_on, place) =
            (bot.clone(), Rc::new(Notify::new()), places.clone().acquire_owned().await);
        bot.mark_handled(&incoming).await;
        let may_move_on = moved_on.clone();
        spawn_local(async move {
            answer(&bot, &incoming, &target, commands, &may_move_on).await;
            may_move_on.notify_one();
            drop(place);
        });
        moved_on.notified().await;
    }
}

/// The general commands say for themselves what has not been read.
fn needs_every_room(command: &Command) -> bool {
    general::COMMANDS.iter().all(|general| general.name != command.name)
}

fn prefixes(bot: &Bot) -> Prefixes {
    let shown = bot.world().rooms.get(&bot.management).and_then(|room| room.own_name.clone());
    let names =
        shown.into_iter().chain([bot.me.localpart().to_owned()]).map(|name| name.to_lowercase());
    let (marked, allow_none) = (bot.config.prefixes.clone(), bot.config.allow_no_prefix);
    Prefixes { marked, names: names.collect(), user: bot.me.as_str().to_lowercase(), allow_none }
}

type Commands = Result<Vec<Vec<String>>, Message>;

fn chosen(answer: Answer) -> Commands {
    match answer {
        Answer::Run(command) if command.is_empty() => Err(say!("Nothing was done.").into()),
        Answer::Run(command) => Ok(vec![command]),
        Answer::Expired => Err(say!(
            "That question has expired, so nothing was done. Type the command to go ahead."
        )
        .into()),
        Answer::Unclear(open) => Err(open),
    }
}

/// What an event asks for, if anything, and the message to reply to.
async fn read(
    bot: &Bot,
    incoming: &Incoming,
    complaints: &mut Window,
) -> Option<(OwnedEventId, Commands)> {
    let event = &incoming.event;
    if let Some(command) = &incoming.order {
        return Some((event.id.clone(), Ok(vec![command.clone()])));
    }
    let relation = event.content.object("m.relates_to");
    if event.kind == kind::REACTION {
        let (prompt, key): (OwnedEventId, _) = (relation.get("event_id")?, relation.text("key")?);
        bot.desk.await_prompt().await;
        let answer = bot.desk.answer(&prompt, Pick::Reaction(&key), incoming.sent())?;
        return Some((prompt, chosen(answer)));
    }
    if event.kind == kind::ENCRYPTED {
        let advice = say!(
            "The bot could not decrypt this, so if it was a command, it did not run. Send it again. If that fails too, run /discardsession in your client, or let it send to unverified devices."
        );
        return complaints
            .allows(Timestamp::now(), MINUTE, 3)
            .then(|| (event.id.clone(), Err(advice.into())));
    }
    let lines = lines(&event.content);
    let commands = match prefixes(bot).commands(&lines, |words| find::find(words).is_ok()) {
        Ok(commands) => commands,
        Err(too_long) => {
            return Some((event.id.clone(), Err(Line::text(too_long.to_string()).into())));
        }
    };
    let single = match (commands.as_slice(), lines.as_slice()) {
        ([words], _) if words.len() == 1 && find::find(words).is_err() => Some(&words[0]),
        ([], [line]) if line.len() <= 20 => Some(line),
        _ => None,
    };
    if let Some(word) = single {
        bot.desk.await_prompt().await;
        let answer = match relation.object("m.in_reply_to").get::<OwnedEventId>("event_id") {
            Some(prompt) => bot.desk.answer(&prompt, Pick::Reply(word), incoming.sent()),
            None => bot.desk.answer_newest(word, &event.sender, incoming.sent()),
        };
        // Moderators say yes and no to each other too.
        let is_worth_saying = |answer: &Answer| {
            !matches!(answer, Answer::Unclear(_)) || complaints.allows(Timestamp::now(), MINUTE, 3)
        };
        if let Some(answer) = answer.filter(is_worth_saying) {
            return Some((event.id.clone(), chosen(answer)));
        }
    }
    if !commands.is_empty()
        && single.is_some_and(|word| ["yes", "no"].contains(&&*word.to_lowercase()))
    {
        return Some((
            event.id.clone(),
            Err(say!("No question of yours is open. To answer another, reply to it or react.")
                .into()),
        ));
    }
    (!commands.is_empty()).then(|| (event.id.clone(), Ok(commands)))
}

async fn answer(
    bot: &Bot,
    incoming: &Incoming,
    target: &EventId,
    commands: Commands,
    moved_on: &Notify,
) {
    let (event, sender) = (&incoming.event, &*incoming.event.sender);
    let (mut any_failed, mut any_open) = (false, false);
    let commands = commands.unwrap_or_else(|refusal| {
        drop(bot.desk.post(Letter::new(&refusal).replying_to(target)));
        any_failed = true;
        Vec::new()
    });
    for words in commands {
        if !bot.world().is_moderator(sender) {
            return info!(%sender, "dropped the commands of someone who is no longer a moderator");
        }
        let (progress, shown) = (Progress::default(), RefCell::new(None));
        let result = tokio::select! {
            biased;
            outcome = run(bot, incoming, words, progress.clone()) => outcome,
            never = show_progress(bot, target, &progress, &shown, moved_on) => match never {},
        };
        any_failed |= result.is_err();
        let (letter, is_question) = match result {
            Ok(Reply::Done(message)) | Err(message) => (Letter::new(&message), false),
            Ok(Reply::Ask(message, choices)) => {
                let prompt = Prompt { owner: Some(sender.to_owned()), ..Prompt::new(choices) };
                (
                    Letter::asking(
                        message,
                        Prompt {
                            expires: prompt.asked + bot.config.timing.confirm_within,
                            ..prompt
                        },
                    ),
                    true,
                )
            }
        };
        any_open |= is_question;
        let earlier = match shown.into_inner() {
            Some(sent) => sent.await.ok(),
            None => None,
        };
        match earlier {
            Some(earlier) if !is_question => drop(bot.desk.post(letter.concluding(&earlier))),
            _ => drop(bot.desk.post(letter.replying_to(target))),
        }
    }
    // A prompt already carries the bot's reactions as its choices.
    if (any_failed || !any_open) && target == event.id {
        bot.desk.react(target, vec![if any_failed { "❌" } else { "✅" }.to_owned()]);
    }
}

async fn run(
    bot: &Bot,
    incoming: &Incoming,
    words: Vec<String>,
    progress: Progress,
) -> Result<Reply, Message> {
    let sender = &incoming.event.sender;
    let words = if words.is_empty() { vec!["status".to_owned()] } else { words };
    let (command, rest) = find::find(&words)?;
    info!(%sender, command = command.name, "running a command");
    let rest = join_names(rest, |name| !bot.world().rooms_named(name).is_empty());
    let outcome = match command.syntax().arguments(&rest) {
        Ok(arguments) => {
            (command.run)(Call {
                bot: bot.clone(),
                sender: sender.to_owned(),
                message: incoming.event.id.clone(),
                sent: incoming.sent(),
                name: command.name,
                arguments,
                typed: words.clone(),
                progress,
                turn: None,
            })
            .await
        }
        Err(wrong) => Err(Refusal::Usage(wrong)),
    };
    let unread = if needs_every_room(command) { load::unread(&bot.intake) } else { Vec::new() };
    let caveat = (!unread.is_empty()).then(|| notice::unread(&bot.world(), &unread));
    match outcome {
        Ok(Reply::Done(message)) => Ok(Reply::Done(message.lines(caveat))),
        Ok(Reply::Ask(message, choices)) => Ok(Reply::Ask(message.lines(caveat), choices)),
        Err(Refusal::Failed(message)) => Err(message.lines(caveat)),
        Err(Refusal::Usage(wrong)) => Err(Message::from(wrong)
            .line(say!("Usage: `!svalinn {}`", command.synopsis()))
            .lines(caveat)),
    }
}

type Sent = futures_util::future::Shared<tokio::sync::oneshot::Receiver<OwnedEventId>>;

/// Posts one message once the work has proved long, and keeps editing it.
async fn show_progress(
    bot: &Bot,
    target: &EventId,
    progress: &Progress,
    shown: &RefCell<Option<Sent>>,
    moved_on: &Notify,
) -> std::convert::Infallible {
    let mut last = None;
    loop {
        sleep(QUICK).await;
        let Some(line) = progress.borrow().clone().filter(|line| last.as_ref() != Some(line))
        else {
            continue;
        };
        let letter = Letter::new(&say!("⏳ {}", *last.insert(line)).into());
        let first = shown.borrow().clone();
        match first {
            None => {
                shown.replace(Some(futures_util::FutureExt::shared(
                    bot.desk.post(letter.replying_to(target)),
                )));
                moved_on.notify_one();
            }
            Some(first) => {
                if let Ok(first) = first.await {
                    let _ = bot.desk.post(letter.showing_progress(&first)).await;
                }
                // Edits use up the same rate limit as the work.
                sleep(QUICK).await;
            }
        }
    }
}
