//! One run of a command, and the reading of its arguments.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use ruma::{EventId, OwnedEventId, OwnedRoomId, OwnedUserId, RoomId};

use super::parse::ban_order::is_entity;
use super::parse::usage::{Arguments, bare};
use super::parse::words::leading_span;
use super::reply::{Outcome, Refusal, Reply, failed};
use crate::engine::Bot;
use crate::engine::desk::Choice;
use crate::matrix::Error;
use crate::plan::act::Cause;
use crate::plan::sanction::{Request, Sanction};
use crate::policy::{Entity, Kind, ListId};
use crate::render::{self, Line, Message, few, say};
use crate::values::event::Event;
use crate::values::reference::{Reference, RoomRef};
use crate::values::time::{DAY, Timestamp, parse_span};

/// How far a command has got. Setting it marks the work as long.
pub type Progress = Rc<RefCell<Option<Line>>>;

pub struct Call {
    pub bot: Bot,
    pub sender: OwnedUserId,
    /// The message that gave it.
    pub message: OwnedEventId,
    /// When they sent it.
    pub sent: Timestamp,
    /// The command's own name, whichever alias was typed.
    pub name: &'static str,
    pub arguments: Arguments,
    /// The whole command as it was given.
    pub typed: Vec<String>,
    pub progress: Progress,
    /// Held until the command ends, by those that edit an ACL.
    pub turn: Option<tokio::sync::OwnedMutexGuard<()>>,
}

pub fn wrong(line: Line) -> Refusal {
    Refusal::Usage(line)
}

pub fn room_ref(word: &str) -> Result<RoomRef, Refusal> {
    RoomRef::parse(bare(word))
        .ok_or_else(|| wrong(say!("`{}` is not a room ID, alias or link.", word)))
}

pub fn user(word: &str) -> Result<OwnedUserId, Refusal> {
    match Reference::parse(bare(word)) {
        Some(Reference::User(user)) => Ok(user),
        _ => Err(wrong(say!("`{}` is not a user ID such as `@name:example.org`.", word))),
    }
}

pub fn span(word: &str) -> Result<Duration, Refusal> {
    let span = parse_span(word).filter(|span| *span <= 36_500 * DAY);
    span.ok_or_else(|| {
        wrong(say!("`{}` is not a length of time such as `30m`, `12h` or `7d`.", word))
    })
}

pub fn switch(word: &str) -> Result<bool, Refusal> {
    crate::values::suggest::switch(word)
        .ok_or_else(|| wrong(say!("`{}` is neither `on` nor `off`.", word)))
}

impl Call {
    /// The next word. The usage guarantees the needed ones.
    pub fn word(&mut self) -> String {
        self.optional().unwrap_or_default()
    }

    pub fn optional(&mut self) -> Option<String> {
        self.arguments.words.pop_front()
    }

    pub fn rest(&mut self) -> Vec<String> {
        self.arguments.words.drain(..).collect()
    }

    pub fn flag(&self, name: &str) -> Option<&str> {
        self.arguments.flags.get(name).map(String::as_str)
    }

    /// The length of time in the next word or two, if that is one.
    pub fn optional_span(&mut self) -> Result<Option<Duration>, Refusal> {
        let words: Vec<&str> = self.arguments.words.iter().map(String::as_str).take(2).collect();
        let Some((time, length)) = leading_span(&words) else { return Ok(None) };
        self.arguments.words.drain(..length);
        span(&time).map(Some)
    }

    pub fn span(&mut self) -> Result<Duration, Refusal> {
        self.optional_span()?.map_or_else(|| span(&self.word()), Ok)
    }

    /// Refuses words that nothing has read.
    pub fn finish(&mut self) -> Result<(), Refusal> {
        self.optional()
            .map_or(Ok(()), |extra| Err(wrong(say!("`{}` is one word too many.", extra))))
    }

    /// The moment that a question was asked at, so that its answer covers no more than it showed.
    pub fn moment(&self) -> Result<Timestamp, Refusal> {
        let parse = |ms: &str| {
            ms.parse()
                .map(Timestamp)
                .map_err(|_| wrong(say!("`--until` takes milliseconds since 1970.")))
        };
        self.flag("until").map_or(Ok(Timestamp::now()), parse)
    }

    /// Like `confirm`, with one more word in the command.
    pub fn confirm_with(&self, message: impl Into<Message>, word: String) -> Outcome {
        Self::confirm_as(message, self.typed.iter().cloned().chain([word]).collect())
    }

    pub fn duration_flag(&self) -> Result<Option<Duration>, Refusal> {
        self.flag("for").map(span).transpose()
    }

    /// The cause of whatever this command does.
    pub fn order(&self) -> Cause {
        Cause::Order(self.sender.clone())
    }

    pub fn request(&self, sanction: Sanction, reason: &str) -> Request {
        Request::new(sanction, reason, self.order())
    }

    pub fn working(&self, line: Line) {
        self.progress.replace(Some(line));
    }

    /// Shows progress through `total` members.
    pub fn counting(&self, total: usize) -> impl Fn(usize) {
        move |dealt| self.working(say!("Dealt with {} of {}.", dealt, total))
    }

    /// Shows `message` and asks whether to go ahead with this command as it is.
    pub fn confirm(&self, message: impl Into<Message>) -> Outcome {
        Self::confirm_as(message, self.typed.clone())
    }

    pub fn confirm_as(message: impl Into<Message>, command: Vec<String>) -> Outcome {
        let yes =
            Choice::new("✅", "yes", "go ahead", command.into_iter().chain(["--yes".to_owned()]));
        Ok(Reply::Ask(message.into(), vec![yes, Choice::no("cancel")]))
    }

    /// Stops a command that would write to a room or list during a dry run.
    pub fn for_real(&self, would: impl Into<Message>) -> Result<(), Refusal> {
        match self.bot.config.dry_run {
            true => Err(failed(
                Message::from(say!("This is a dry run, so nothing was written."))
                    .then(would.into()),
            )),
            false => Ok(()),
        }
    }

    pub fn show_room(&self, room: &RoomId) -> Line {
        render::room(&self.bot.world(), room)
    }

    pub fn show_list(&self, list: &ListId) -> Line {
        render::list(&self.bot.world(), list)
    }

    pub fn show_entity(&self, entity: &Entity) -> Line {
        render::entity(&self.bot.world(), entity)
    }

    pub async fn room(&self, word: &str) -> Result<OwnedRoomId, Refusal> {
        if RoomRef::parse(bare(word)).is_none() {
            return self.room_by_name(word);
        }
        match self.bot.api().resolve(&room_ref(word)?).await {
            Ok((id, _)) => Ok(id),
            Err(cause @ Error::Refused { .. }) => {
                Err(failed(say!("No room is called `{}`: {}.", word, cause.to_string())))
            }
            Err(cause) => Err(cause.into()),
        }
    }

    fn room_by_name(&self, name: &str) -> Result<OwnedRoomId, Refusal> {
        let world = self.bot.world();
        let named = Some(world.rooms_named(name)).filter(|named| !named.is_empty());
        match named.unwrap_or_else(|| world.rooms_named(bare(name))).as_slice() {
            [only] => Ok((*only).clone()),
            [] => Err(wrong(say!(
                "`{}` is not a room ID, alias or link, or a protected room's name.",
                name
            ))),
            several => Err(failed(say!(
                "Several rooms are called `{}`. Name one by its ID: {}.",
                name,
                few(several.iter().map(|id| Line::code(id.as_str())))
            ))),
        }
    }

    /// Whether a word is meant as a room.
    pub fn is_room(&self, word: &str) -> bool {
        let is_name = |name: &str| !self.bot.world().rooms_named(name).is_empty();
        // A mistyped room must not turn into a reason, and the command into one for every room.
        word.starts_with(['!', '#'])
            || RoomRef::parse(word).is_some()
            || is_name(word)
            || is_name(bare(word))
    }

    /// The message that a link leads to, in a protected room.
    pub async fn linked(
        &self,
        room: &RoomRef,
        id: &EventId,
    ) -> Result<(OwnedRoomId, Event), Refusal> {
        let room = self.protected(room.name.as_str()).await?;
        let event = self.bot.api().event(&room, id).await?;
        Ok((
            room,
            event.ok_or_else(|| failed(say!("The bot cannot find that event. Check the link.")))?,
        ))
    }

    /// A protected room that the bot is in.
    pub async fn protected(&self, word: &str) -> Result<OwnedRoomId, Refusal> {
        let id = self.room(word).await?;
        let world = self.bot.world();
        match (world.protected.contains(&id), world.rooms.contains_key(&id)) {
            (true, true) => Ok(id),
            (true, false) => Err(failed(say!(
                "The bot is not in {}, or cannot read it. Invite it back.",
                self.show_room(&id)
            ))),
            (false, _) => Err(failed(say!(
                "{} is not protected. `!svalinn rooms add` protects it.",
                self.show_room(&id)
            ))),
        }
    }

    pub fn all_rooms(&self) -> Vec<OwnedRoomId> {
        self.bot.world().protected_rooms().map(|room| room.id.clone()).collect()
    }

    /// The room that the next word names, if it is a room.
    pub async fn optional_room(&mut self) -> Result<Option<OwnedRoomId>, Refusal> {
        let is_room = self.arguments.words.front().is_some_and(|word| self.is_room(word));
        match self.arguments.words.pop_front_if(|_| is_room) {
            Some(word) => self.protected(&word).await.map(Some),
            None => Ok(None),
        }
    }

    /// The room in the next word, or with no word or `all` every protected room.
    pub async fn room_or_all(&mut self) -> Result<Vec<OwnedRoomId>, Refusal> {
        match self.optional().filter(|word| !word.eq_ignore_ascii_case("all")) {
            Some(word) => Ok(vec![self.protected(&word).await?]),
            None => Ok(self.all_rooms()),
        }
    }

    /// Like `room_or_all`, for what could change who is a moderator. The management room counts
    /// only if it is named, and the line says that it was left out.
    pub async fn rooms_but_management(
        &mut self,
    ) -> Result<(Vec<OwnedRoomId>, Option<Line>), Refusal> {
        let is_all = self.arguments.words.front().is_none_or(|it| it.eq_ignore_ascii_case("all"));
        let mut rooms = self.room_or_all().await?;
        let spared = rooms.extract_if(.., |room| is_all && *room == self.bot.management).count();
        Ok((rooms, (spared > 0).then(|| say!("The management room is left alone."))))
    }

    /// The watched list that a word names, by shortcode, file, ID, alias or link.
    pub async fn find_list(&self, word: &str) -> Result<Option<ListId>, Refusal> {
        let word = bare(word);
        if RoomRef::parse(word).is_some() {
            let id = self.room(word).await.ok().map(|room| ListId::from(&room));
            return Ok(id.filter(|id| self.bot.world().policy.list(id).is_some()));
        }
        let world = self.bot.world();
        let is_named = |id: &&ListId| {
            id.path() == Some(word)
                || id.as_str() == word
                || world
                    .shortcode(id)
                    .is_some_and(|code| code.to_lowercase() == word.to_lowercase())
        };
        let named: Vec<&ListId> = world.policy.lists().keys().filter(is_named).collect();
        match named.as_slice() {
            [] => Ok(None),
            [only] => Ok(Some((*only).clone())),
            // A list's authors choose its shortcode, and could choose another list's.
            _ => Err(failed(say!(
                "Several lists are called `{}`. Name one by its ID: {}.",
                word,
                few(named.iter().map(|id| Line::code(id.as_str())))
            ))),
        }
    }

    pub async fn list(&self, word: &str) -> Result<ListId, Refusal> {
        self.find_list(word).await?.ok_or_else(|| self.no_such_list(word))
    }

    pub fn no_such_list(&self, word: &str) -> Refusal {
        let watched = few(self.bot.world().policy.lists().keys().map(|id| self.show_list(id)));
        let known = if watched == Line::default() {
            say!("No list is watched yet.")
        } else {
            say!("These are: {}.", watched)
        };
        wrong(say!("`{}` is not a watched list.", word).then(known))
    }

    /// The `user`, `server` or `room` that may stand before an entity.
    pub fn leading_kind(&mut self) -> Option<Kind> {
        let words = &mut self.arguments.words;
        let kind = words.front().filter(|_| words.len() > 1).and_then(|word| Kind::parse(word));
        kind.inspect(|_| drop(words.pop_front()))
    }

    /// The entity in the next word, which its kind may stand before. A bare word such as `spam` is
    /// a valid server name, but is taken for one only after `server`.
    pub async fn named_entity(&mut self) -> Result<Entity, Refusal> {
        let kind = self.leading_kind();
        let word = self.word();
        if kind.is_none() && !is_entity(&word) {
            return Err(wrong(say!("`{}` is not a user ID, server name, room or glob.", word)));
        }
        self.entity(&word, kind).await
    }

    /// A user, server or room, or a glob of them. A pill means exactly its user.
    pub async fn entity(&self, word: &str, kind: Option<Kind>) -> Result<Entity, Refusal> {
        let word = if self.flag("exact").is_some() { word } else { bare(word) };
        let text = match Reference::parse(word) {
            Some(Reference::User(user))
                if kind.is_none_or(|kind| kind == Kind::User)
                    && (!word.starts_with('@') || self.flag("exact").is_some()) =>
            {
                return Ok(Entity::user(&user));
            }
            Some(Reference::Event(room, id)) if kind.is_none_or(|kind| kind == Kind::User) => {
                return Ok(Entity::user(&self.linked(&room, &id).await?.1.sender));
            }
            Some(Reference::Room(_))
                if !crate::policy::glob::is_glob(word.split("?via=").next().unwrap_or(word)) =>
            {
                self.room(word).await?.to_string()
            }
            _ => word.replace(['–', '—'], "--"),
        };
        let kind = kind.unwrap_or_else(|| Kind::of(&text));
        let entity = Entity::typed(kind, &text);
        entity.map_err(|why| wrong(say!("`{}` {}.", word, why.to_string())))
    }
}
