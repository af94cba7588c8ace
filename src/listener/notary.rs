//! Other servers' signing keys. They come from the one key server that the config names, and never
//! from an address in a request.

use std::cell::RefCell;

use std::sync::Arc;
use std::time::Duration;

use reqwest::Url;
use ruma::serde::Base64;
use ruma::{OwnedServerName, ServerName};
use serde_json::json;
use tokio::sync::Mutex;

use crate::engine::Outpost;
use crate::values::event::Object;
use crate::values::host::Host;
use crate::values::map::HashMap;
use crate::values::recent::Recent;
use crate::values::time::{DAY, Timestamp};

const MAX_KEYS: usize = 20_000;
const MAX_KEYS_A_SERVER: usize = 16;
const MAX_ID_BYTES: usize = 64;
/// For requests from servers with a member in a protected room, and as many for all else.
const MAX_LOOK_UPS: usize = 32;
const MAX_REPLY_BYTES: usize = 256 << 10;
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a key that was not to be had is not asked for again.
const REST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub bytes: [u8; 32],
    valid_until: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoKey {
    Unknown,
    Busy,
}

/// Whose signature a key is to check.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Request,
    Event,
}

type Name = (OwnedServerName, String);

pub struct Notary {
    client: reqwest::Client,
    /// `None` for the bot's homeserver.
    url: Option<Url>,
    outpost: Arc<Outpost>,
    state: RefCell<State>,
}

struct State {
    /// With when each was fetched. Misses are kept apart, so that they push no key out.
    keys: Recent<Name, (Key, Timestamp)>,
    misses: Recent<Name, Timestamp>,
    /// One look-up at a time for each server: strangers' first, and then those of known servers.
    under_way: [HashMap<OwnedServerName, Arc<Mutex<()>>>; 2],
}

/// The keys of `server` in a key server's reply, by ID.
pub fn keys_in(reply: &Object, server: &str) -> Vec<(String, Key)> {
    let mut found = Vec::new();
    for set in reply.items::<Object>("server_keys") {
        for section in ["verify_keys", "old_verify_keys"].map(|name| set.object(name)) {
            let key = |id: &str| {
                let entry = section.object(id);
                let bytes = <Base64>::parse(entry.text("key")?).ok()?.as_bytes().try_into().ok()?;
                let valid_until = entry.get("expired_ts").or(set.get("valid_until_ts"))?;
                let is_it = set.text("server_name")? == server && id.len() <= MAX_ID_BYTES;
                is_it.then(|| (id.to_owned(), Key { bytes, valid_until }))
            };
            found.extend(section.keys().filter_map(key));
        }
    }
    found.sort_by_key(|(_, key)| std::cmp::Reverse(key.valid_until));
    found.truncate(MAX_KEYS_A_SERVER);
    found
}

impl Notary {
    pub fn new(url: Option<Url>, outpost: Arc<Outpost>) -> reqwest::Result<Self> {
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        let (misses, under_way) = Default::default();
        let state = RefCell::new(State { keys: Recent::new(MAX_KEYS), misses, under_way });
        Ok(Self { client: builder.timeout(PATIENCE).build()?, url, outpost, state })
    }

    /// A key that was valid `at` that time.
    pub async fn key(
        &self,
        server: &ServerName,
        id: &str,
        at: Timestamp,
        need: Need,
    ) -> Result<Key, NoKey> {
        if id.len() > MAX_ID_BYTES || server.as_str().len() > 255 {
            return Err(NoKey::Unknown);
        }
        let (name, at) = ((server.to_owned(), id.to_owned()), at.min(Timestamp::now()));
        let looked_up = self.look_up(&name, at, need).await;
        // One that was fetched long ago serves on while it cannot be fetched again.
        let state = self.state.borrow();
        let valid = state.keys.get(&name).map(|(key, _)| *key).filter(|key| key.valid_until >= at);
        valid.ok_or(looked_up.err().unwrap_or(NoKey::Unknown))
    }

    async fn look_up(&self, name: &Name, at: Timestamp, need: Need) -> Result<(), NoKey> {
        let (server, id) = name;
        if self.is_settled(name, at) {
            return Ok(());
        }
        let is_known =
            || self.outpost.judge(|judge| judge.knows(&Host::from(&**server))) == Some(true);
        let turn = self.turn(server, need == Need::Request && is_known())?;
        let _turn = tokio::time::timeout(PATIENCE, turn.lock()).await.map_err(|_| NoKey::Busy)?;
        if self.is_settled(name, at) {
            return Ok(());
        }
        let (found, now) = (self.fetch(server, id, at).await, Timestamp::now());
        let State { keys, misses, .. } = &mut *self.state.borrow_mut();
        // The one that is valid longest goes in last.
        for (id, key) in found.into_iter().rev() {
            keys.insert((server.clone(), id), (key, now));
        }
        misses.insert(name.clone(), now);
        Ok(())
    }

    /// Whether there is no need to ask the key server. A key is asked for again after a day.
    fn is_settled(&self, name: &Name, at: Timestamp) -> bool {
        let (state, now) = (self.state.borrow(), Timestamp::now());
        let is_good =
            |(key, fetched): &(Key, _)| key.valid_until >= at && now.since(*fetched) < DAY;
        state.keys.get(name).is_some_and(is_good)
            || state.misses.get(name).is_some_and(|asked| now.since(*asked) < REST)
    }

    fn turn(&self, server: &ServerName, is_known: bool) -> Result<Arc<Mutex<()>>, NoKey> {
        let under_way = &mut self.state.borrow_mut().under_way[usize::from(is_known)];
        under_way.retain(|_, turn| Arc::strong_count(turn) > 1);
        if under_way.len() >= MAX_LOOK_UPS && !under_way.contains_key(server) {
            return Err(NoKey::Busy);
        }
        Ok(under_way.entry(server.to_owned()).or_default().clone())
    }

    async fn fetch(&self, server: &ServerName, id: &str, at: Timestamp) -> Vec<(String, Key)> {
        let Some(base) = self.url.as_ref().or(self.outpost.home.get().map(|(_, url)| url)) else {
            return Vec::new();
        };
        let url = format!("{}/_matrix/key/v2/query", base.as_str().trim_end_matches('/'));
        let query = json!({"server_keys": {server.as_str(): {id: {"minimum_valid_until_ts": at}}}});
        let request = self.client.post(url).header("Content-Type", "application/json");
        let read = async {
            let mut reply = request.body(query.to_string()).send().await?.error_for_status()?;
            let mut body = Vec::new();
            while let Some(chunk) = reply.chunk().await?.filter(|_| body.len() < MAX_REPLY_BYTES) {
                body.extend_from_slice(&chunk);
            }
            Ok::<_, reqwest::Error>(serde_json::from_slice::<Object>(&body).ok())
        };
        let reply = read.await;
        self.outpost.traffic().key_fault = match &reply {
            Ok(Some(reply)) if reply.has("server_keys") => None,
            Ok(_) => Some(format!("{base} does not answer as a key server")),
            // It is waiting for a server that is down.
            Err(cause) if cause.is_timeout() => return Vec::new(),
            Err(cause) => Some(match cause.status() {
                Some(status) => format!("{base} answers {status}"),
                None => format!("{base} cannot be reached"),
            }),
        };
        reply.ok().flatten().map(|reply| keys_in(&reply, server.as_str())).unwrap_or_default()
    }
}
