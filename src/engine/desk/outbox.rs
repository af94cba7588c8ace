//! Everything that the bot says in the management room: the most urgent first, and otherwise in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedUserId, RoomId};
use serde_json::{Value, json};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::pings::Matter;
use super::prompts::Prompt;
use super::state::Desk;
use crate::engine::act::{Purpose, Ticket, Urgency};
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
    purpose: Purpose,
    /// The same at each try, so that the homeserver drops a repeat.
    txn: String,
    sent: Option<oneshot::Sender<OwnedEventId>>,
}

impl Letter {
    pub fn new(message: &Message) -> Self {
        Self {
            content: message.content(),
            prompt: None,
            purpose: Purpose::Notice,
            txn: txn(),
            sent: None,
        }
    }

    /// Lists the prompt's choices under the message, and offers them as reactions.
    pub fn asking(message: Message, prompt: Prompt) -> Self {
        let letter = Self::new(&prompt.shown_under(message));
        Self { prompt: Some(prompt), ..letter }
    }

    pub fn replying_to(mut self, event: &EventId) -> Self {
        self.content["m.relates_to"] = json!({"m.in_reply_to": {"event_id": event}});
        Self { purpose: Purpose::Reply, ..self }
    }

    pub fn replacing(mut self, event: &EventId) -> Self {
        self.content["m.new_content"] = self.content.clone();
        self.content["m.relates_to"] = json!({"rel_type": "m.replace", "event_id": event});
        self
    }

    /// An edit that waits while anything is being enforced.
    pub fn showing_progress(self, event: &EventId) -> Self {
        Self { purpose: Purpose::Progress, ..self.replacing(event) }
    }

    /// An edit that is a command's answer.
    pub fn concluding(self, event: &EventId) -> Self {
        Self { purpose: Purpose::Reply, ..self.replacing(event) }
    }

    /// The default push rules silence every notice, whomever it mentions.
    fn pinging(mut self, users: &[OwnedUserId]) -> Self {
        self.content["msgtype"] = json!("m.text");
        self.content["m.mentions"] = json!({"user_ids": users});
        Self { purpose: Purpose::Alert, ..self }
    }

    fn edited(&self) -> Option<&Value> {
        self.content["m.relates_to"].get("event_id")
    }
}

#[derive(Default)]
pub struct State {
    queue: RefCell<VecDeque<Letter>>,
    wake: Notify,
    /// The outbox's place in the writer's queue.
    ticket: RefCell<Option<Ticket>>,
    reactions: Cell<usize>,
    /// A prompt is on its way, so an answer to it could arrive before it is stored.
    asking: Cell<bool>,
    asked: Pulse,
}

fn txn() -> String {
    format!("{:032x}", fastrand::u128(..))
}

fn send(room: &RoomId, kind: Speech, content: &Value, encrypted: Option<bool>) -> Write {
    Write::Send {
        room: room.to_owned(),
        kind,
        content: Object::from(content),
        txn: txn(),
        encrypted,
    }
}

impl Desk {
    /// The receiver gives the message's ID, once it is sent. A failed message blocks nothing.
    pub fn post(&self, letter: Letter) -> oneshot::Receiver<OwnedEventId> {
        let (sent, receiver) = oneshot::channel();
        let mut queue = self.state.outbox.queue.borrow_mut();
        // An edit takes the place of any that is still waiting.
        queue.retain(|other| letter.edited().is_none() || other.edited() != letter.edited());
        if queue.len() >= MAX_QUEUED {
            warn!("too many messages are waiting; the oldest notice is dropped");
            let is_minor = |letter: &Letter| letter.purpose.urgency() > Urgency::Critical;
            let oldest = queue.iter().position(is_minor).unwrap_or(0);
            queue.remove(oldest);
        }
        if let Some(ticket) = &*self.state.outbox.ticket.borrow() {
            self.act.writer.turns.raise(ticket, &Ticket::new(letter.purpose));
        }
        let place =
            queue.partition_point(|other| other.purpose.urgency() <= letter.purpose.urgency());
        queue.insert(place, Letter { sent: Some(sent), ..letter });
        self.state.outbox.wake.notify_one();
        receiver
    }

    pub fn pinged(&self) -> Vec<OwnedUserId> {
        let world = self.view.world();
        let chosen = world.settings.preferences.notify.as_ref();
        let all =
            world.moderators().iter().filter(|user| chosen.is_none_or(|it| it.contains(*user)));
        all.take(MAX_PINGED).cloned().collect()
    }

    /// Posts a letter that pings, if a ping is left.
    pub fn alert(&self, matter: Matter, letter: Letter) -> oneshot::Receiver<OwnedEventId> {
        let users = self.pinged();
        let pings =
            !users.is_empty() && self.state.pings.borrow_mut().allows(matter, Timestamp::now());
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
        let (outbox, mut failing_since) = (&self.state.outbox, None);
        loop {
            let ticket = outbox.queue.borrow().front().map(|letter| Ticket::new(letter.purpose));
            outbox.ticket.replace(ticket.clone());
            let Some(ticket) = ticket else {
                outbox.wake.notified().await;
                continue;
            };
            let Some((txn, asked, result)) = self.send_first(&ticket).await else { continue };
            let is_worth_a_retry = result.as_ref().is_err_and(Error::is_transient)
                && failing_since.get_or_insert_with(Instant::now).elapsed() < HOUR;
            if is_worth_a_retry {
                sleep(Duration::from_secs(2)).await;
                continue;
            }
            failing_since = None;
            let place = outbox.queue.borrow().iter().position(|letter| letter.txn == txn);
            match (result, place.and_then(|place| outbox.queue.borrow_mut().remove(place))) {
                (Ok(event), Some(Letter { prompt, sent, .. })) => {
                    if let Some(prompt) = prompt {
                        self.open_prompt(&event, &Prompt { asked, ..prompt });
                    }
                    sent.map(|sent| sent.send(event));
                }
                (Ok(_), None) => {}
                (Err(cause), _) => warn!(%cause, "could not post in the management room"),
            }
            outbox.asking.set(false);
            outbox.asked.fire();
        }
    }

    /// Sends the letter that is first when the turn comes, and returns its `txn` and that time.
    async fn send_first(
        &self,
        ticket: &Ticket,
    ) -> Option<(String, Timestamp, Result<OwnedEventId, Error>)> {
        let (outbox, room, mut tried) = (&self.state.outbox, &self.view.management, None);
        let written = self.act.writer.write_fresh(ticket, async || {
            let queue = outbox.queue.borrow();
            let letter = queue.front()?;
            outbox.asking.set(letter.prompt.is_some());
            // Nothing typed while a question waits for its turn can be an answer to it.
            tried = Some((letter.txn.clone(), Timestamp::now()));
            let (content, txn) = (Object::from(&letter.content), letter.txn.clone());
            let encrypted = self.view.is_encrypted(room);
            Some(Write::Send { room: room.clone(), kind: Speech::Message, content, txn, encrypted })
        });
        let result = written.await.and_then(|done| done.ok_or(Error::DryRun)?.event_id());
        tried.map(|(txn, asked)| (txn, asked, result))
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

    /// An event that no client shows, and that other servers ask the room's policy server about.
    pub async fn probe(&self, room: &RoomId) -> Result<(), Error> {
        let write = send(room, Speech::Probe, &json!({}), Some(false));
        self.act.writer.write(Purpose::Reply, write).await.map(drop)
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
