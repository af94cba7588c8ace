//! Gives the verdicts.

use std::sync::Arc;
use std::time::Duration;

use ruma::{CanonicalJsonObject, OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde_json::json;

use super::memory::{Refusals, Verdicts};
use super::presumed::Presumed;
use crate::plan::act::Cause;
use crate::plan::{Limits, World, admission};
use crate::protection::{
    Declaration, Mode, Options, Protections, Raid, Response, Sighting, Verdict,
};
use crate::values::digest::Digest;
use crate::values::event::{Event, Object, kind};
use crate::values::map::HashMap;
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

/// An event that another server passes on is backfill once it is this old.
const FRESH: Duration = Duration::from_secs(30);
const MAX_CATCHES: usize = 1000;

/// Who says that an event is its sender's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    /// The sender's own homeserver.
    Author,
    /// Another server, with the signature of the sender's.
    Relay,
    /// Another server, and the key to check that signature was not to be had.
    Hearsay,
}

/// What the sender is told, which gives away no rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("You or your homeserver are banned here. Ask the moderators if that is a mistake.")]
    Sender,
    #[error(
        "The room's spam filter refused this message. Ask the moderators if that is a mistake."
    )]
    Message,
    #[error("This homeserver's moderators have banned that room.")]
    Room,
}

/// The protections' verdicts on an event that was refused for them.
pub struct Catch {
    pub room: OwnedRoomId,
    pub event: Event,
    pub verdicts: Vec<(&'static Declaration, Verdict)>,
}

pub struct Judge {
    pub(super) world: World,
    pub(super) options: HashMap<OwnedRoomId, Arc<[Options]>>,
    /// They count what is asked about, and the engine's count what sync brings. Neither counts an
    /// event twice.
    pub(super) protections: Protections,
    pub(super) raid: Option<Raid>,
    pub(super) presumed: Presumed,
    /// The event that each refused content first came in.
    attempts: Recent<Digest, OwnedEventId>,
    /// Outlast a room's protection, as its members are mute while the bot cannot sign.
    pub versions: HashMap<OwnedRoomId, String>,
    /// Until this is set, everything is allowed.
    pub refuses_since: Option<Timestamp>,
    pub catches: Vec<Catch>,
    pub refusals: Refusals,
    verdicts: Verdicts<Result<(), Refused>>,
}

impl Judge {
    pub fn new(me: OwnedUserId, limits: Limits) -> Self {
        Self {
            world: World::new(me, limits),
            options: HashMap::default(),
            protections: Protections::default(),
            raid: None,
            presumed: Presumed::default(),
            attempts: Recent::default(),
            versions: HashMap::default(),
            refuses_since: None,
            catches: Vec::new(),
            refusals: Refusals::default(),
            verdicts: Verdicts::new(),
        }
    }

    pub fn is_local(&self, user: &UserId) -> bool {
        user.server_name() == self.world.me.server_name()
    }

    /// Whether an event is allowed whoever vouches for it. Refusing state would split the room.
    pub fn always_allows(&self, room: &RoomId, event: &Event) -> bool {
        self.refuses_since.is_none()
            || event.state_key.is_some()
            || event.kind == kind::REDACTION
            || self.world.protected_room(room).is_none()
            || admission::is_privileged(&self.world, room, &event.sender)
    }

    pub fn event(
        &mut self,
        room: &RoomId,
        event: &Event,
        witness: Witness,
        now: Timestamp,
    ) -> Result<(), Refused> {
        if self.always_allows(room, event) {
            return Ok(());
        }
        self.world.set_clock(now);
        let identity = identity(room, event);
        if let Some(given) = self.verdicts.get(&identity) {
            return given;
        }
        let barred = admission::against_speaking(&self.world, room, &event.sender);
        // What may be made up leaves no trace.
        if witness == Witness::Hearsay {
            return barred.map_or(Ok(()), |_| Err(Refused::Sender));
        }
        let verdict = match barred {
            Some(cause) => self.refuse(room, &event.sender, Some(cause), Refused::Sender),
            // Ciphertext hides an album, which is no flood.
            None if event.kind == kind::ENCRYPTED || !self.is_live(room, event, witness) => Ok(()),
            None => {
                let caught = self.screen(room, event, witness);
                self.refuse(room, &event.sender, caught, Refused::Message)
            }
        };
        self.verdicts.insert(identity, verdict, now);
        verdict
    }

    pub fn invitation(
        &mut self,
        room: &RoomId,
        by: &UserId,
        now: Timestamp,
    ) -> Result<(), Refused> {
        self.world.set_clock(now);
        self.refuse(room, by, admission::against_inviting(&self.world, room, by), Refused::Sender)?;
        let banned = admission::against_inviting_to(&self.world, room);
        self.refuse(room, by, banned.filter(|_| !self.world.is_one_of_us(by)), Refused::Room)
    }

    pub fn join(&mut self, room: &RoomId, user: &UserId) -> Result<(), Refused> {
        self.refuse(room, user, admission::against_joining(&self.world, room, user), Refused::Room)
    }

    fn refuse(
        &mut self,
        room: &RoomId,
        user: &UserId,
        cause: Option<Cause>,
        told: Refused,
    ) -> Result<(), Refused> {
        let Some(cause) = cause.filter(|_| self.refuses_since.is_some()) else { return Ok(()) };
        self.refusals.note(self.world.protected.get(room).cloned(), user, cause);
        Err(told)
    }

    /// Whether an event is being sent now, as opposed to fetched again.
    fn is_live(&self, room: &RoomId, event: &Event, witness: Witness) -> bool {
        let (now, began) = (self.world.now(), self.refuses_since.unwrap_or_default());
        if witness == Witness::Author {
            // A raider gains nothing by backdating. A server may fetch its regulars' events again.
            let tenure = self.world.rooms.get(room).and_then(|it| it.members.tenure(&event.sender));
            let is_new =
                tenure.is_some_and(|it| it.first_join.time() >= began && !it.is_established(now));
            return is_new || (event.sent >= began && now.since(event.sent) < 20 * FRESH);
        }
        // Once its verdict may be forgotten, a stranger could have an event counted again.
        event.sent >= began
            && now.since(event.sent).max(event.sent.since(now)) < FRESH
            && now.since(self.verdicts.horizon()) > 2 * FRESH
    }

    /// An event is refused exactly where it would otherwise be redacted.
    fn screen(&mut self, room: &RoomId, event: &Event, witness: Witness) -> Option<Cause> {
        let options = self.options.get(room)?.clone();
        if options.iter().all(|it| it.mode != Mode::On) {
            return None;
        }
        self.presume_joined(room, &event.sender);
        // Whoever asks chooses the order, and may never send what they ask about. So nobody's
        // copies count against another server's users.
        let circle = match witness {
            Witness::Author => event.sender.server_name().as_str(),
            _ => event.sender.as_str(),
        };
        // A refusal looks like a failed send. Trying again is the same offence, under a new ID.
        let attempt =
            Digest::of_parts([room.as_str(), event.sender.as_str(), &event.content.to_json()]);
        let again = self.attempts.get(&attempt).map(|id| Event { id: id.clone(), ..event.clone() });
        let (real_id, event) = (&event.id, again.as_ref().unwrap_or(event));
        let Self { world, protections, raid, .. } = self;
        let sighting = Sighting { room, event, arrived: world.now(), is_backlog: false, circle };
        let mut verdicts = protections.judge(world, &sighting, &options);
        raid.take_if(|raid| raid.is_over(world.now()));
        let redacts_it =
            |it: &Response| matches!(it, Response::Redact(_, which, _) if *which.id() == event.id);
        verdicts.retain(|verdict| {
            let is_on = |at: &RoomId| at == room && options[verdict.0.index()].mode == Mode::On;
            protections.respond(world, raid, verdict, event, is_on).iter().any(redacts_it)
        });
        let cause = Cause::Protection(verdicts.first()?.0.name.to_owned());
        // What was refused for its number may be welcome later, and must count anew.
        if verdicts.iter().all(|(protection, _)| !protection.counts) {
            self.attempts.insert(attempt, event.id.clone());
        }
        if event.id == *real_id && self.catches.len() < MAX_CATCHES {
            self.catches.push(Catch { room: room.to_owned(), event: slim(event), verdicts });
        }
        Some(cause)
    }
}

/// In room versions 1 and 2 a server chooses its events' IDs, and could use one twice.
fn identity(room: &RoomId, event: &Event) -> Digest {
    let chosen = event.id.server_name().map(|_| {
        let content = serde_json::from_str::<CanonicalJsonObject>(&event.content.to_json());
        content.map_or_else(|_| event.content.to_json(), |content| json!(content).to_string())
    });
    let names = [room.as_str(), event.id.as_str(), event.sender.as_str(), &event.kind];
    Digest::of_parts(names.into_iter().chain(chosen.as_deref()))
}

/// With no more content than tells an edit.
fn slim(event: &Event) -> Event {
    let relation = event.content.object("m.relates_to").text("rel_type");
    let relation = relation.filter(|it| it == "m.replace");
    let content = Object::from(&json!({"m.relates_to": {"rel_type": relation}}));
    Event { content, unsigned: Object::default(), ..event.clone() }
}
