//! Questions to the moderators. Each choice is a command, so an answer needs no state but this.

use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedUserId, UserId};
use serde::{Deserialize, Serialize};

use super::{Bot, outbox, until};
use crate::render::{Line, Message, say};
use crate::store::Table;
use crate::time::{DAY, Timestamp};

/// How long the bot's own questions stay open.
const LIFETIME: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Choice {
    /// The reaction that picks it.
    pub key: String,
    /// The typed answer that picks it.
    pub word: String,
    pub label: String,
    /// Empty for doing nothing. Only words that start with `--` and are declared count as flags.
    pub command: Vec<String>,
}

impl Choice {
    pub fn new<S: ToString>(
        key: &str,
        word: &str,
        label: &str,
        command: impl IntoIterator<Item = S>,
    ) -> Self {
        let command = command.into_iter().map(|word| word.to_string()).collect();
        Self { key: key.to_owned(), word: word.to_owned(), label: label.to_owned(), command }
    }

    pub fn no(label: &str) -> Self {
        Self::new::<&str>("❌", "no", label, [])
    }

    /// One of several, counted from 0.
    pub fn numbered<S: ToString>(
        index: usize,
        label: &str,
        command: impl IntoIterator<Item = S>,
    ) -> Self {
        Self::new(
            &format!("{}\u{fe0f}\u{20e3}", index + 1),
            &(index + 1).to_string(),
            label,
            command,
        )
    }

    fn is(&self, answer: &str) -> bool {
        let bare = |text: &str| {
            text.trim().trim_end_matches(['.', '!']).replace('\u{fe0f}', "").to_lowercase()
        };
        let answer = match bare(answer).as_str() {
            "y" | "ok" | "👍" | "✔" | "☑" => "✅".to_owned(),
            "n" | "cancel" | "👎" => "❌".to_owned(),
            other => other.to_owned(),
        };
        let synonym = [("yes", "✅"), ("no", "❌")].contains(&(&answer, &self.key));
        synonym || answer == bare(&self.key) || answer == self.word
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prompt {
    pub choices: Vec<Choice>,
    pub asked: Timestamp,
    pub expires: Timestamp,
    /// Whose command it answers. They need not reply to it to answer it.
    pub owner: Option<OwnedUserId>,
    /// More than one of its choices may be taken.
    pub stays_open: bool,
}

impl Prompt {
    pub fn new(choices: Vec<Choice>) -> Self {
        let asked = Timestamp::now();
        Self { choices, asked, expires: asked + LIFETIME, owner: None, stays_open: false }
    }

    pub fn shown_under(&self, message: Message) -> Message {
        let choices = self
            .choices
            .iter()
            .map(|choice| say!("{} `{}`: {}", choice.key, choice.word, choice.label));
        message.section(say!("React, or reply with the word:"), choices.collect::<Vec<Line>>())
    }
}

pub(super) fn open(bot: &Bot, event: &EventId, prompt: &Prompt) {
    // Only the newest of someone's questions takes an answer that is no reply.
    let older = bot
        .store
        .scan::<Prompt>(Table::Prompts, "")
        .filter(|(_, older)| older.owner.is_some() && older.owner == prompt.owner);
    for (key, older) in older.collect::<Vec<_>>() {
        bot.store.put(Table::Prompts, &key, &Prompt { owner: None, ..older });
    }
    bot.store.put(Table::Prompts, event.as_str(), prompt);
    outbox::react(bot, event, prompt.choices.iter().map(|choice| choice.key.clone()).collect());
    let store = bot.store.clone();
    tokio::task::spawn_local(async move { store.flush().await });
}

pub(super) fn is_open(bot: &Bot, event: &EventId) -> bool {
    bot.store
        .get::<Prompt>(Table::Prompts, event.as_str())
        .is_some_and(|prompt| prompt.expires > Timestamp::now())
}

pub(super) fn close(bot: &Bot, event: &EventId) {
    bot.store.remove(Table::Prompts, event.as_str());
}

pub(super) fn tidy(bot: &Bot, now: Timestamp) {
    bot.store.retain(Table::Prompts, |_, prompt: &Prompt| now.since(prompt.expires) < 7 * DAY);
}

pub enum Answer {
    Run(Vec<String>),
    Expired,
}

/// The question that this user's last command led to, if it was there to be seen at `at`.
pub fn latest_for(bot: &Bot, user: &UserId, at: Timestamp) -> Option<OwnedEventId> {
    let mut prompts = bot.store.scan::<Prompt>(Table::Prompts, "");
    let (event, _) = prompts.find(|(_, prompt)| {
        prompt.owner.as_deref() == Some(user) && (prompt.asked..prompt.expires).contains(&at)
    })?;
    event.try_into().ok()
}

/// Waits for a prompt that is on its way, since its answer may have overtaken the bot's own note.
pub async fn settled(bot: &Bot) {
    until(Duration::from_secs(2), || !bot.outbox.asking.get()).await;
}

/// `None` if `event` is no prompt, or `answer` none of its choices.
pub fn answer(bot: &Bot, event: &EventId, answer: &str, at: Timestamp) -> Option<Answer> {
    let prompt: Prompt = bot.store.get(Table::Prompts, event.as_str())?;
    let choice = prompt.choices.iter().find(|choice| choice.is(answer))?;
    if at > prompt.expires {
        return Some(Answer::Expired);
    }
    if !prompt.stays_open || choice.command.is_empty() {
        close(bot, event);
    }
    Some(Answer::Run(choice.command.clone()))
}
