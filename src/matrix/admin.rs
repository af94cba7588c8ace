//! What only a server admin may ask: Synapse's admin API, and the specification's where it has one.

use reqwest::Method;
use ruma::{OwnedEventId, OwnedRoomId, OwnedUserId, RoomId, UserId};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::api::{Request, with_retries};
use super::{Api, Error};
use crate::plan::admin::{Measure, Order};
use crate::values::event::Object;
use crate::values::time::Timestamp;

const SYNAPSE: &str = "_synapse/admin";
const STANDARD: &str = "_matrix/client/v1/admin";

#[derive(Clone, Debug, Deserialize)]
pub struct EventReport {
    pub id: u64,
    pub received_ts: Timestamp,
    pub room_id: OwnedRoomId,
    pub event_id: OwnedEventId,
    /// Who reported it.
    pub user_id: OwnedUserId,
    pub sender: OwnedUserId,
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct UserReport {
    pub id: u64,
    pub received_ts: Timestamp,
    pub target_user_id: OwnedUserId,
    /// Who reported them.
    pub user_id: OwnedUserId,
    pub reason: Option<String>,
}

/// How far the homeserver has got with a long job.
pub struct Job {
    pub is_over: bool,
    /// Why the whole of it failed.
    pub error: Option<String>,
    pub done: usize,
    /// The users or events that it failed on, also in a job that counts as complete.
    pub failed: Vec<String>,
}

impl Api {
    /// `None` if there is no such thing.
    async fn find(&self, root: &'static str, path: &[&str]) -> Result<Option<Object>, Error> {
        match with_retries(|| self.request(Method::GET, root, path, &[]).parse()).await {
            Err(Error::Refused { code, .. }) if code == "M_NOT_FOUND" => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn is_synapse_admin(&self, me: &UserId) -> Result<bool, Error> {
        match self.find(SYNAPSE, &["v1", "users", me.as_str(), "admin"]).await {
            Err(cause) if cause.is_not_offered() => Ok(false),
            reply => Ok(reply?.and_then(|it| it.get("admin")) == Some(true)),
        }
    }

    /// Whether the bot may use the specification's endpoint to `suspend` or to `lock`.
    pub async fn offers(&self, verb: &str) -> Result<bool, Error> {
        let reply: Object = self.get(&["capabilities"], &[]).await?;
        Ok(reply.object("capabilities").object("m.account_moderation").get(verb) == Some(true))
    }

    /// Asks the specification's endpoint for `verb`, or with none Synapse's.
    pub async fn account(
        &self,
        user: &UserId,
        verb: Option<&str>,
    ) -> Result<Option<Object>, Error> {
        match verb {
            Some(verb) => self.find(STANDARD, &[verb, user.as_str()]).await,
            None => self.find(SYNAPSE, &["v2", "users", user.as_str()]).await,
        }
    }

    /// How many `joined_rooms` or `media` a user has.
    pub async fn total(&self, user: &UserId, what: &str) -> Result<usize, Error> {
        let reply = self.find(SYNAPSE, &["v1", "users", user.as_str(), what]).await?;
        Ok(reply.and_then(|it| it.get("total")).unwrap_or_default())
    }

    /// `None` if the homeserver has never been in the room.
    pub async fn members_of(&self, room: &RoomId) -> Result<Option<Vec<OwnedUserId>>, Error> {
        let reply = self.find(SYNAPSE, &["v1", "rooms", room.as_str(), "members"]).await?;
        Ok(reply.map(|it| it.items("members")))
    }

    pub async fn files_in(&self, room: &RoomId) -> Result<usize, Error> {
        let reply = self.find(SYNAPSE, &["v1", "room", room.as_str(), "media"]).await?;
        let count = |key| reply.as_ref().map_or(0, |it| it.items::<String>(key).len());
        Ok(count("local") + count("remote"))
    }

    /// `None` if the homeserver has no copy of it.
    pub async fn file(&self, server: &str, id: &str) -> Result<Option<Object>, Error> {
        let reply = self.find(SYNAPSE, &["v1", "media", server, id]).await?;
        Ok(reply.map(|it| it.object("media_info")))
    }

    /// `None` if `receipt`, the answer to a measure, is for no long job.
    pub async fn job(&self, receipt: &Object) -> Result<Option<Job>, Error> {
        let reply = match (receipt.text("delete_id"), receipt.text("redact_id")) {
            (Some(id), _) => self.find(SYNAPSE, &["v2", "rooms", "delete_status", &id]).await?,
            (_, Some(id)) => self.find(SYNAPSE, &["v1", "user", "redact_status", &id]).await?,
            _ => return Ok(None),
        };
        let reply =
            reply.ok_or_else(|| Error::Unavailable("it has lost track of the job".into()))?;
        let (status, room) =
            (reply.text("status").unwrap_or_default(), reply.object("shutdown_room"));
        let mut failed: Vec<String> = room.items("failed_to_kick_users");
        failed.extend(reply.object("failed_redactions").keys().map(str::to_owned));
        let has_failed = ["failed", "cancelled"].contains(&&*status);
        Ok(Some(Job {
            is_over: has_failed || status.starts_with("complete"),
            error: has_failed.then(|| reply.text("error").unwrap_or(status)),
            done: room.items::<String>("kicked_users").len(),
            failed,
        }))
    }

    /// A page of `event_reports` or `user_reports`, newest first, and the offset of the next.
    pub async fn reports<T: DeserializeOwned>(
        &self,
        kind: &str,
        from: u64,
    ) -> Result<(Vec<T>, Option<u64>), Error> {
        let query = [("dir", "b"), ("limit", "50"), ("from", &from.to_string())];
        let reply: Object =
            self.request(Method::GET, SYNAPSE, &["v1", kind], &query).parse().await?;
        Ok((reply.items(kind), reply.get("next_token").filter(|next| *next > from)))
    }

    pub(super) fn carry_out(&self, order: &Order, is_standard: bool) -> Request {
        let target = order.measure().target();
        let send =
            |method, root, path: &[&str], body| self.request(method, root, path, &[]).json(&body);
        let put = |root, path: &[&str], body| send(Method::PUT, root, path, body);
        let post = |path: &[&str], body| send(Method::POST, SYNAPSE, path, body);
        let request = match order.measure() {
            Measure::Suspend(_, on) if is_standard => {
                put(STANDARD, &["suspend", &target], json!({"suspended": on}))
            }
            Measure::Lock(_, on) if is_standard => {
                put(STANDARD, &["lock", &target], json!({"locked": on}))
            }
            Measure::Suspend(_, on) => {
                put(SYNAPSE, &["v1", "suspend", &target], json!({"suspend": on}))
            }
            Measure::Lock(_, on) => put(SYNAPSE, &["v2", "users", &target], json!({"locked": on})),
            Measure::Deactivate { erase, .. } => {
                post(&["v1", "deactivate", &target], json!({"erase": erase}))
            }
            // Synapse stops at 1,000 events a room unless it is told otherwise.
            Measure::RedactAll(_) => {
                post(&["v1", "user", &target, "redact"], json!({"rooms": [], "limit": 100_000}))
            }
            Measure::Block(_, on) => {
                put(SYNAPSE, &["v1", "rooms", &target, "block"], json!({"block": on}))
            }
            Measure::ShutDown { purge, .. } => send(
                Method::DELETE,
                SYNAPSE,
                &["v2", "rooms", &target],
                json!({"block": true, "purge": purge}),
            ),
            Measure::QuarantineUser(_) => {
                post(&["v1", "user", &target, "media", "quarantine"], json!({}))
            }
            Measure::QuarantineRoom(_) => {
                post(&["v1", "room", &target, "media", "quarantine"], json!({}))
            }
            Measure::QuarantineFile(server, id, on) => {
                let verb = if *on { "quarantine" } else { "unquarantine" };
                post(&["v1", "media", verb, server.as_str(), id], json!({}))
            }
        };
        request.timeout(6 * self.timeout)
    }
}
