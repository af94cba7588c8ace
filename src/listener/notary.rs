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
/// For servers with a member in a protected room, and as many for all others.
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
                let is_it = set.text("server_name")? == server && id.len() <= 64;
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
    pub async fn key(&self, server: &ServerName, id: &str, at: Timestamp) -> Result<Key, NoKey> {
        let (name, at) = ((server.to_owned(), id.to_owned()), at.min(Timestamp::now()));
        if let Some(known) = self.recall(&name, at) {
            return known;
        }
        let is_known = self.outpost.judge(|judge| judge.knows(&Host::from(server))) == Some(true);
        let turn = self.turn(server, is_known)?;
        let _turn = tokio::time::timeout(PATIENCE, turn.lock()).await.map_err(|_| NoKey::Busy)?;
        if let Some(known) = self.recall(&name, at) {
            return known;
        }
        let (found, now) = (self.fetch(server, id, at).await, Timestamp::now());
        {
            let State { keys, misses, .. } = &mut *self.state.borrow_mut();
            // The one that is valid longest goes in last.
            for (id, key) in found.into_iter().rev() {
                keys.insert((server.to_owned(), id), (key, now));
            }
            misses.insert(name.clone(), now);
        }
        self.recall(&name, at).unwrap_or(Err(NoKey::Unknown))
    }

    /// `None` if the key server should be asked. A key is asked for again after a day, and serves
    /// on if that fails.
    fn recall(&self, name: &Name, at: Timestamp) -> Option<Result<Key, NoKey>> {
        let (state, now) = (self.state.borrow(), Timestamp::now());
        let valid = state.keys.get(name).filter(|(key, _)| key.valid_until >= at);
        let is_settled = valid.is_some_and(|(_, fetched)| now.since(*fetched) < DAY)
            || state.misses.get(name).is_some_and(|asked| now.since(*asked) < REST);
        is_settled.then(|| valid.map(|(key, _)| *key).ok_or(NoKey::Unknown))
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
