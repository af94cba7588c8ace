//! Everything that the bot says in the management room, in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use ruma::{EventId, OwnedEventId, RoomId};
use serde_json::{Value, json};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Bot;
use super::prompts::{self, Prompt};
use crate::event::Object;
use crate::matrix::{Error, Priority, Speech, Write};
use crate::render::Message;
use crate::time::{HOUR, Timestamp};

const MAX_QUEUED: usize = 500;
const MAX_REACTIONS: usize = 100;

/// A message for the moderators.
pub struct Letter {
    content: Value,
    prompt: Option<Prompt>,
    sent: Option<oneshot::Sender<OwnedEventId>>,
}

impl Letter {
    pub fn new(message: &Message) -> Self {
        Self { content: message.content(), prompt: None, sent: None }
    }

    /// Lists the prompt's choices under the message, and offers them as reactions.
    pub fn asking(message: Message, prompt: Prompt) -> Self {
        Self { content: prompt.shown_under(message).content(), prompt: Some(prompt), sent: None }
    }

    pub fn replying_to(mut self, event: &EventId) -> Self {
        self.content["m.relates_to"] = json!({"m.in_reply_to": {"event_id": event}});
        self
    }

    pub fn replacing(mut self, event: &EventId) -> Self {
        self.content["m.new_content"] = self.content.clone();
        self.content["m.relates_to"] = json!({"rel_type": "m.replace", "event_id": event});
        self
    }

    fn is_reply(&self) -> bool {
        self.content["m.relates_to"].get("m.in_reply_to").is_some()
    }
}

#[derive(Default)]
pub struct State {
    queue: RefCell<VecDeque<Letter>>,
    wake: Notify,
    reactions: Cell<usize>,
    /// A prompt is on its way, so an answer to it could arrive before it is stored.
    pub(super) asking: Cell<bool>,
}

/// The receiver gives the message's ID, once it is sent. A failed message blocks nothing.
pub fn post(bot: &Bot, letter: Letter) -> oneshot::Receiver<OwnedEventId> {
    let (sent, receiver) = oneshot::channel();
    let mut queue = bot.outbox.queue.borrow_mut();
    if queue.len() >= MAX_QUEUED {
        warn!("too many messages are waiting; the oldest notice is dropped");
        let oldest = queue.iter().position(|letter| !letter.is_reply()).unwrap_or(0);
        queue.remove(oldest);
    }
    // An answer to a command passes the notices that are waiting.
    let place = queue
        .iter()
        .position(|other| letter.is_reply() && !other.is_reply())
        .unwrap_or(queue.len());
    queue.insert(place, Letter { sent: Some(sent), ..letter });
    bot.outbox.wake.notify_one();
    receiver
}

pub fn tell(bot: &Bot, message: impl Into<Message>) {
    let message = message.into();
    if !message.is_empty() {
        drop(post(bot, Letter::new(&message)));
    }
}

pub fn ask(
    bot: &Bot,
    message: impl Into<Message>,
    prompt: Prompt,
) -> oneshot::Receiver<OwnedEventId> {
    post(bot, Letter::asking(message.into(), prompt))
}

fn send(room: &RoomId, kind: Speech, content: &Value, encrypted: Option<bool>) -> Write {
    let txn = format!("{:032x}", fastrand::u128(..));
    Write::Send { room: room.to_owned(), kind, content: Object::from(content), txn, encrypted }
}

pub(super) async fn deliver(bot: Bot) {
    loop {
        let next = bot.outbox.queue.borrow_mut().pop_front();
        let Some(letter) = next else {
            bot.outbox.wake.notified().await;
            continue;
        };
        bot.outbox.asking.set(letter.prompt.is_some());
        let write = send(
            &bot.management,
            Speech::Message,
            &letter.content,
            bot.is_encrypted(&bot.management),
        );
        let (began, mut asked) = (Instant::now(), Timestamp::now());
        let result = loop {
            let ticket = Priority::Reply.into();
            // Nothing typed while a question waits for its turn can be an answer to it.
            let written = bot.writer.write_fresh(&ticket, async || {
                asked = Timestamp::now();
                Some(write.clone())
            });
            match written.await.and_then(|done| done.ok_or(Error::DryRun)?.event_id()) {
                Err(cause) if cause.is_transient() && began.elapsed() < HOUR => {
                    sleep(Duration::from_secs(2)).await
                }
                result => break result,
            }
        };
        match result {
            Ok(event) => {
                if let Some(prompt) = letter.prompt {
                    prompts::open(&bot, &event, &Prompt { asked, ..prompt });
                }
                letter.sent.map(|sent| sent.send(event));
            }
            Err(cause) => warn!(%cause, "could not post in the management room"),
        }
        bot.outbox.asking.set(false);
    }
}

/// Reactions are a courtesy, so they wait behind everything that matters.
pub fn react(bot: &Bot, event: &EventId, keys: Vec<String>) {
    if bot.outbox.reactions.get() >= MAX_REACTIONS {
        return;
    }
    bot.outbox.reactions.update(|waiting| waiting + 1);
    let (bot, event) = (bot.clone(), event.to_owned());
    spawn_local(async move {
        for key in keys {
            let content = json!({"m.relates_to": {"rel_type": "m.annotation", "event_id": event, "key": key}});
            let _ = bot
                .writer
                .write(
                    Priority::Redaction,
                    send(&bot.management, Speech::Reaction, &content, Some(false)),
                )
                .await;
        }
        bot.outbox.reactions.update(|waiting| waiting - 1);
    });
}

/// Only for saying that the bot cannot encrypt.
pub(super) async fn tell_unencrypted(bot: &Bot, message: impl Into<Message>) {
    let _ = bot
        .writer
        .write(
            Priority::Reply,
            send(&bot.management, Speech::Message, &message.into().content(), Some(false)),
        )
        .await;
}

/// For a room other than the management room.
pub(super) async fn say_in(bot: &Bot, room: &RoomId, content: &Value) -> Result<(), Error> {
    bot.writer
        .write(Priority::Redaction, send(room, Speech::Message, content, bot.is_encrypted(room)))
        .await
        .map(drop)
}

pub async fn attach(
    bot: &Bot,
    name: &str,
    mime: &'static str,
    bytes: Vec<u8>,
) -> Result<(), Error> {
    let (size, encrypted) = (bytes.len(), bot.is_encrypted(&bot.management) != Some(false));
    let uploaded =
        bot.writer.write(Priority::Reply, Write::Upload { bytes, mime, encrypted }).await?;
    let mut content = json!({"msgtype": "m.file", "body": name, "filename": name, "info": {"mimetype": mime, "size": size}, "m.mentions": {}});
    let key = if encrypted { "file" } else { "url" };
    content[key] = uploaded.0.get(key).unwrap_or_default();
    bot.writer
        .write(Priority::Reply, send(&bot.management, Speech::Message, &content, Some(encrypted)))
        .await
        .map(drop)
}
