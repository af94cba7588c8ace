//! Everything that the bot says in the management room, in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedUserId, RoomId};
use serde_json::{Value, json};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::prompts::Prompt;
use super::state::Desk;
use crate::engine::act::{Purpose, Ticket};
use crate::engine::view::Pulse;
use crate::matrix::{Error, Speech, Write};
use crate::render::Message;
use crate::values::event::Object;
use crate::values::time::{HOUR, Timestamp};

const MAX_QUEUED: usize = 500;
const MAX_PINGED: usize = 100;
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

    /// The default push rules silence every notice, whomever it mentions.
    fn pinging(mut self, users: &[OwnedUserId]) -> Self {
        self.content["msgtype"] = json!("m.text");
        self.content["m.mentions"] = json!({"user_ids": users});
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
    asking: Cell<bool>,
    asked: Pulse,
}

fn send(room: &RoomId, kind: Speech, content: &Value, encrypted: Option<bool>) -> Write {
    let txn = format!("{:032x}", fastrand::u128(..));
    Write::Send { room: room.to_owned(), kind, content: Object::from(content), txn, encrypted }
}

impl Desk {
    /// The receiver gives the message's ID, once it is sent. A failed message blocks nothing.
    pub fn post(&self, letter: Letter) -> oneshot::Receiver<OwnedEventId> {
        let (sent, receiver) = oneshot::channel();
        let mut queue = self.state.outbox.queue.borrow_mut();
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
        self.state.outbox.wake.notify_one();
        receiver
    }

    pub fn pinged(&self) -> Vec<OwnedUserId> {
    let world = self.view.world();
    let chosen = world.settings.preferences.notify.as_ref();
    let all = world.moderators().iter().filter(|user| chosen.is_none_or(|it| it.contains(*user)));
    all.take(MAX_PINGED).cloned().collect()
}

/// Posts a letter that pings, if a ping is left.
pub fn alert(&self, matter: Matter, letter: Letter) -> oneshot::Receiver<OwnedEventId> {
    let users = self.pinged();
    let pings = !users.is_empty() && self.state.pings.borrow_mut().allows(matter, Timestamp::now());
    self.post(if pings { letter.pinging(&users) } else { letter })
}

pub fn tell(&self, message: impl Into<Message>) {
        let message = message.into();
        if !message.is_empty() {
            drop(self.post(Letter::new(&message)));
        }
    }

    pub fn ask(
        &self,
        message: impl Into<Message>,
        prompt: Prompt,
    ) -> oneshot::Receiver<OwnedEventId> {
        self.post(Letter::asking(message.into(), prompt))
    }

    pub(super) async fn deliver(&self) {
        loop {
            let next = self.state.outbox.queue.borrow_mut().pop_front();
            let Some(letter) = next else {
                self.state.outbox.wake.notified().await;
                continue;
            };
            self.state.outbox.asking.set(letter.prompt.is_some());
            let write = send(
                &self.view.management,
                Speech::Message,
                &letter.content,
                self.view.is_encrypted(&self.view.management),
            );
            let (began, mut asked) = (Instant::now(), Timestamp::now());
            let result = loop {
                let ticket = Ticket::new(Purpose::Reply);
                // Nothing typed while a question waits for its turn can be an answer to it.
                let written = self.act.writer.write_fresh(&ticket, async || {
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
                        self.open_prompt(&event, &Prompt { asked, ..prompt });
                    }
                    letter.sent.map(|sent| sent.send(event));
                }
                Err(cause) => warn!(%cause, "could not post in the management room"),
            }
            self.state.outbox.asking.set(false);
            self.state.outbox.asked.fire();
        }
    }

    /// Waits for a prompt that is on its way, since its answer may have overtaken the bot's own note.
    pub async fn await_prompt(&self) {
        let State { asking, asked, .. } = &self.state.outbox;
        asked.wait_for(Duration::from_secs(2), || !asking.get()).await;
    }

    /// Reactions are a courtesy, so they wait behind everything that matters.
    pub fn react(&self, event: &EventId, keys: Vec<String>) {
        if self.state.outbox.reactions.get() >= MAX_REACTIONS {
            return;
        }
        self.state.outbox.reactions.update(|waiting| waiting + 1);
        let (desk, event) = (self.clone(), event.to_owned());
        spawn_local(async move {
            for key in keys {
                let content = json!({"m.relates_to": {"rel_type": "m.annotation", "event_id": event, "key": key}});
                let _ = desk
                    .act
                    .writer
                    .write(
                        Purpose::Reaction,
                        send(&desk.view.management, Speech::Reaction, &content, Some(false)),
                    )
                    .await;
            }
            desk.state.outbox.reactions.update(|waiting| waiting - 1);
        });
    }

    /// Only for saying that the bot cannot encrypt.
    pub async fn tell_unencrypted(&self, message: impl Into<Message>) {
        let _ = self
            .act
            .writer
            .write(
                Purpose::Reply,
                send(
                    &self.view.management,
                    Speech::Message,
                    &message.into().content(),
                    Some(false),
                ),
            )
            .await;
    }

    /// For a room other than the management room.
    pub async fn say_in(&self, room: &RoomId, content: &Value) -> Result<(), Error> {
        self.act
            .writer
            .write(
                Purpose::Notice,
                send(room, Speech::Message, content, self.view.is_encrypted(room)),
            )
            .await
            .map(drop)
    }

    pub async fn attach(
        &self,
        name: &str,
        mime: &'static str,
        bytes: Vec<u8>,
    ) -> Result<(), Error> {
        let (size, encrypted) =
            (bytes.len(), self.view.is_encrypted(&self.view.management) != Some(false));
        let uploaded = self.act.writer.call(Write::Upload { bytes, mime, encrypted }).await?;
        let mut content = json!({"msgtype": "m.file", "body": name, "filename": name, "info": {"mimetype": mime, "size": size}, "m.mentions": {}});
        let key = if encrypted { "file" } else { "url" };
        content[key] = uploaded.0.get(key).unwrap_or_default();
        self.act
            .writer
            .write(
                Purpose::Reply,
                send(&self.view.management, Speech::Message, &content, Some(encrypted)),
            )
            .await
            .map(drop)
    }
}
