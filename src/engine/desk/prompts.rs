//! Questions to the moderators. Each choice is a command, so an answer needs no state but this.

use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedUserId, UserId};
use serde::{Deserialize, Serialize};

use super::state::Desk;
use crate::render::{self, Line, Message, say};
use crate::settings::Subject;
use crate::store::Table;
use crate::values::time::{DAY, HOUR, Timestamp};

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

    fn is_picked_by(&self, pick: Pick) -> bool {
        let is_key = |text: &str| plain(text) == plain(&self.key);
        match pick {
            Pick::Reaction(key) => is_key(key),
            Pick::Word(word) => plain(word) == self.word,
            Pick::Reply(text) => match plain(text).as_str() {
                "yes" | "y" => is_key("✅"),
                "no" | "n" | "cancel" => is_key("❌"),
                word => word == self.word || is_key(word),
            },
        }
    }
}

/// Without what phones add to a word or an emoji.
fn plain(text: &str) -> String {
    text.trim().trim_end_matches(['.', '!']).replace('\u{fe0f}', "").to_lowercase()
}

/// The ways to answer a question.
#[derive(Clone, Copy)]
pub enum Pick<'a> {
    Reaction(&'a str),
    Reply(&'a str),
    /// A message that is no reply.
    Word(&'a str),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prompt {
    pub choices: Vec<Choice>,
    pub asked: Timestamp,
    pub expires: Timestamp,
    /// Whose command it answers. Anyone else has to reply or react to answer it.
    pub owner: Option<OwnedUserId>,
    /// More than one of its choices may be taken.
    pub stays_open: bool,
    /// An abuse report for which no choice has been taken.
    #[serde(default)]
    pub is_open_report: bool,
}

impl Prompt {
    pub fn new(choices: Vec<Choice>) -> Self {
        let asked = Timestamp::now();
        Self {
            choices,
            asked,
            expires: asked + LIFETIME,
            owner: None,
            stays_open: false,
            is_open_report: false,
        }
    }

    /// Approves or rejects what is held.
    pub fn deciding(subject: &Subject) -> Self {
        let code = subject.code();
        let choice = |key, verb| {
            Choice::new(key, verb, &format!("or !svalinn {verb} {code}"), [verb, &code])
        };
        Self::new(vec![choice("✅", "approve"), choice("❌", "reject")])
    }

    fn choice(&self, pick: Pick) -> Option<&Choice> {
        self.choices.iter().find(|choice| choice.is_picked_by(pick))
    }

    pub fn shown_under(&self, message: Message) -> Message {
        let choices = self
            .choices
            .iter()
            .map(|choice| say!("{} `{}`: {}", choice.key, choice.word, choice.label));
        message.section(say!("React, or reply with the word:"), choices.collect::<Vec<Line>>())
    }
}

pub enum Answer {
    Run(Vec<String>),
    Expired,
    /// A word that looks like an answer is none to the newest question. This says what is open.
    Unclear(Message),
}

impl Desk {
    pub(super) fn open_prompt(&self, event: &EventId, prompt: &Prompt) {
        self.view.store.put(Table::Prompts, event.as_str(), prompt);
        self.react(event, prompt.choices.iter().map(|choice| choice.key.clone()).collect());
        let store = self.view.store.clone();
        tokio::task::spawn_local(async move { store.flush().await });
    }

    pub fn is_open(&self, event: &EventId) -> bool {
        self.view
            .store
            .get::<Prompt>(Table::Prompts, event.as_str())
            .is_some_and(|prompt| prompt.expires > Timestamp::now())
    }

    /// Oldest first.
    pub(super) fn open_reports(&self) -> Vec<OwnedEventId> {
        let prompts = self.view.store.scan::<Prompt>(Table::Prompts, "");
        let mut open: Vec<_> =
            prompts.filter(|(_, it)| it.is_open_report && it.expires > Timestamp::now()).collect();
        open.sort_by_key(|(_, prompt)| prompt.asked);
        open.into_iter().filter_map(|(event, _)| event.try_into().ok()).collect()
    }

    pub fn close_prompt(&self, event: &EventId) {
        self.view.store.remove(Table::Prompts, event.as_str());
    }

    pub(super) fn tidy_prompts(&self, now: Timestamp) {
        self.view
            .store
            .retain(Table::Prompts, |_, prompt: &Prompt| now.since(prompt.expires) < 7 * DAY);
    }

    /// A word on its own answers the newest question or none. `None` if it is only talk.
    pub fn answer_newest(&self, word: &str, user: &UserId, at: Timestamp) -> Option<Answer> {
        // One that has only just expired is still what its reader sees above their answer.
        let is_recent = |(_, prompt): &(String, Prompt)| at.since(prompt.expires) < HOUR;
        let prompts = self.view.store.scan::<Prompt>(Table::Prompts, "").filter(is_recent);
        let mut prompts: Vec<(OwnedEventId, Prompt)> =
            prompts.filter_map(|(event, prompt)| Some((event.try_into().ok()?, prompt))).collect();
        prompts.sort_by_key(|(_, prompt)| std::cmp::Reverse(prompt.asked));
        let (event, newest) = prompts.first()?;
        if newest.asked <= at
            && newest.owner.as_ref().is_none_or(|owner| owner == user)
            && let Some(answer) = self.answer(event, Pick::Word(word), at)
        {
            return Some(answer);
        }
        prompts.retain(|(_, prompt)| prompt.expires >= at);
        let is_offered =
            prompts.iter().any(|(_, prompt)| prompt.choice(Pick::Word(word)).is_some());
        let is_answer = is_offered || ["yes", "no"].contains(&plain(word).as_str());
        let item = |(event, prompt): &(OwnedEventId, Prompt)| {
            let words = Line::join(prompt.choices.iter().map(|it| Line::code(&it.word)), ", ");
            let label = format!("Asked {}", prompt.asked);
            say!(
                "{}: {}",
                render::event(&self.view.world(), &self.view.management, event, &label),
                words
            )
        };
        (is_answer && !prompts.is_empty()).then(|| {
        let lead = say!("Nothing was done, as it is not clear what that answers. Reply or react to one of these:");
        Answer::Unclear(Message::from(lead).list_of(prompts.iter().take(3).map(item), prompts.len()))
    })
    }

    /// `None` if `event` is no prompt, or `pick` none of its choices.
    pub fn answer(&self, event: &EventId, pick: Pick, at: Timestamp) -> Option<Answer> {
        let prompt: Prompt = self.view.store.get(Table::Prompts, event.as_str())?;
        let choice = prompt.choice(pick)?;
        if at > prompt.expires {
            return Some(Answer::Expired);
        }
        if !prompt.stays_open || choice.command.is_empty() {
            self.close_prompt(event);
        } else if prompt.is_open_report {
            let taken_up = Prompt { is_open_report: false, ..prompt.clone() };
            self.view.store.put(Table::Prompts, event.as_str(), &taken_up);
        }
        Some(Answer::Run(choice.command.clone()))
    }
}
