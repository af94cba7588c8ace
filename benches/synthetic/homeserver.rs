//! A homeserver that answers at once from generated data, so that only the bot is measured.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use axum::extract::State;
use axum::http::{Method, StatusCode, Uri};
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::bot::MANAGEMENT;
use crate::shape::Shape;

pub const BOT: &str = "@bot:home.example";
pub const MODERATOR: &str = "@mod:home.example";

const RULES_A_LIST: usize = 10_000;
const TIMELINE_LIMIT: usize = 100;

pub struct Homeserver {
    shape: Shape,
    /// Events that sync has not delivered, with their rooms.
    pub undelivered: Mutex<VecDeque<(String, Value)>>,
    /// The events that the bot has replied to.
    pub answered: Mutex<Vec<String>>,
    /// When sync last delivered an event of a list.
    pub delivered: Mutex<Instant>,
    /// What it answers as a key server.
    pub keys: Mutex<Value>,
    pub acls_written: AtomicUsize,
    pub encrypted_sent: AtomicUsize,
    wake: Notify,
}

/// One room in ten, and not the largest. Its members have no devices.
fn is_encrypted(room: &str) -> bool {
    room.starts_with("!room") && room.ends_with('5')
}

fn encryption() -> Value {
    json!({"algorithm": "m.megolm.v1.aes-sha2"})
}

pub fn event(sender: &str, kind: &str, key: Option<&str>, content: Value) -> Value {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let mut event = json!({
        "event_id": format!("${:043x}", fastrand::u128(..)), "sender": sender, "type": kind, "content": content,
        "origin_server_ts": now, "unsigned": {"age": 0},
    });
    if let Some(key) = key {
        event["state_key"] = json!(key);
    }
    event
}

pub fn member(user: &str, membership: &str) -> Value {
    let content = json!({"membership": membership, "displayname": user[1..].split(':').next(), "avatar_url": "mxc://big.example/AbCdEfGhIjKlMnOpQrStUvWx"});
    event(user, "m.room.member", Some(user), content)
}

impl Homeserver {
    /// Serves for as long as the runtime lives, at that URL.
    pub fn start(shape: Shape) -> (Arc<Self>, tokio::runtime::Runtime, String) {
        let (undelivered, answered, keys, acls_written, encrypted_sent, wake) = Default::default();
        let delivered = Mutex::new(Instant::now());
        let server = Arc::new(Self {
            shape,
            undelivered,
            answered,
            delivered,
            keys,
            acls_written,
            encrypted_sent,
            wake,
        });
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let routes = axum::Router::new().fallback(answer).with_state(server.clone());
        runtime.spawn(axum::serve(listener, routes).into_future());
        (server, runtime, url)
    }

    pub fn push(&self, room: &str, event: Value) {
        self.undelivered.lock().unwrap().push_back((room.to_owned(), event));
        self.wake.notify_one();
    }

    fn rooms(&self) -> Vec<String> {
        (0..self.shape.rooms.len()).map(|n| format!("!room{n}")).collect()
    }

    fn lists(&self) -> Vec<String> {
        (0..self.shape.rules.len() / RULES_A_LIST).map(|n| format!("!list{n}")).collect()
    }

    fn joined(&self) -> Vec<String> {
        [self.rooms(), self.lists(), vec![MANAGEMENT.to_owned()]].concat()
    }

    /// With the keys that Synapse adds to each event, so that it is as large as Synapse's.
    fn state(&self, room: &str) -> String {
        let number = |prefix: &str| room.strip_prefix(prefix).and_then(|n| n.parse::<usize>().ok());
        let basics = [
            event(MODERATOR, "m.room.create", Some(""), json!({"room_version": "12"})),
            event(
                MODERATOR,
                "m.room.power_levels",
                Some(""),
                json!({"users": {BOT: if number("!list").is_some() { 0 } else { 100 }}}),
            ),
            member(BOT, "join"),
            member(MODERATOR, "join"),
        ];
        // Each room has an entry of its own, so no two ACLs are equal.
        let acl = number("!room").map(|n| {
            event(
                MODERATOR,
                "m.room.server_acl",
                Some(""),
                json!({"allow": ["*"], "deny": [format!("own{n}.invalid")]}),
            )
        });
        let encrypted = is_encrypted(room)
            .then(|| event(MODERATOR, "m.room.encryption", Some(""), encryption()));
        let members = number("!room")
            .into_iter()
            .flat_map(|n| &self.shape.rooms[n])
            .map(|user| member(user, "join"));
        let rules = number("!list")
            .into_iter()
            .flat_map(|n| &self.shape.rules[n * RULES_A_LIST..][..RULES_A_LIST])
            .map(|entity| {
                let kind = if entity.starts_with('@') {
                    "m.policy.rule.user"
                } else {
                    "m.policy.rule.server"
                };
                let content =
                    json!({"entity": entity, "recommendation": "m.ban", "reason": "harassment"});
                event(MODERATOR, kind, Some(&format!("rule:{entity}")), content)
            });
        let events = basics
            .into_iter()
            .chain(acl)
            .chain(encrypted)
            .chain(members)
            .chain(rules)
            .map(|mut event| {
                (event["room_id"], event["user_id"], event["age"]) =
                    (json!(format!("{room:x<44}")), event["sender"].clone(), json!(123_456_789));
                event["origin_server_ts"] = json!(1_700_000_000_000u64);
                event.to_string()
            });
        format!("[{}]", events.collect::<Vec<_>>().join(","))
    }

    async fn sync(&self, first: bool) -> Value {
        let mut rooms: BTreeMap<String, Vec<Value>> = BTreeMap::new();
        if first {
            rooms.extend(self.joined().into_iter().map(|room| (room, Vec::new())));
        } else if self.undelivered.lock().unwrap().is_empty() {
            let _ = tokio::time::timeout(Duration::from_secs(30), self.wake.notified()).await;
        }
        // Each room gives its next events, so a busy room holds no other back.
        self.undelivered.lock().unwrap().retain(|(room, event)| {
            let timeline = rooms.entry(room.clone()).or_default();
            let is_full = timeline.len() == TIMELINE_LIMIT;
            timeline.extend((!is_full).then(|| event.clone()));
            is_full
        });
        if rooms.keys().any(|room| room.starts_with("!list")) {
            *self.delivered.lock().unwrap() = Instant::now();
        }
        let rooms: BTreeMap<_, _> = rooms
            .into_iter()
            .map(|(room, events)| (room, json!({"timeline": {"events": events}})))
            .collect();
        json!({"next_batch": fastrand::u64(..).to_string(), "rooms": {"join": rooms}, "device_one_time_keys_count": {"signed_curve25519": 50}})
    }
}

async fn answer(
    State(server): State<Arc<Homeserver>>,
    method: Method,
    uri: Uri,
    body: String,
) -> (StatusCode, String) {
    let path: Vec<&str> = uri.path().split('/').skip(3).collect();
    let reply = match (method.as_str(), path.as_slice()) {
        ("GET", ["versions"]) => json!({"versions": ["v1.12"]}),
        ("GET", [_, "account", "whoami"]) => json!({"user_id": BOT, "device_id": "DEVICE"}),
        ("GET", [_, "joined_rooms"]) => json!({"joined_rooms": server.joined()}),
        ("GET", [_, "sync"]) => {
            server.sync(uri.query().is_none_or(|query| !query.contains("since="))).await
        }
        ("GET", [_, "rooms", room, "state"]) => return (StatusCode::OK, server.state(room)),
        ("GET", [.., "org.matrix.mjolnir.protected_rooms"]) => json!({"rooms": server.rooms()}),
        ("GET", [.., "org.matrix.mjolnir.watched_lists"]) => json!({"references": server.lists()}),
        ("GET", [.., "org.matrix.mjolnir.enabled_protections"]) => {
            json!({"enabled": ["BasicFloodingProtection", "MembershipChangeProtection", "FirstMessageIsImageProtection"]})
        }
        ("GET", [_, "rooms", room, "state", "m.room.encryption", ..]) if is_encrypted(room) => {
            encryption()
        }
        ("GET", [_, "rooms", room, "members"]) => {
            let mut chunk: Vec<Value> = serde_json::from_str(&server.state(room)).unwrap();
            chunk.retain(|event| event["type"] == "m.room.member");
            json!({"chunk": chunk})
        }
        ("POST", ["v2", "query"]) => server.keys.lock().unwrap().clone(),
        ("POST", [_, "keys", "query"]) => {
            let asked: Value = serde_json::from_str(&body).unwrap();
            let users = asked["device_keys"].as_object().unwrap().keys();
            json!({"device_keys": Value::from_iter(users.map(|user| (user, json!({}))))})
        }
        ("GET", _) => {
            return (StatusCode::NOT_FOUND, json!({"errcode": "M_NOT_FOUND"}).to_string());
        }
        ("POST", [_, "keys", "upload"]) => {
            json!({"one_time_key_counts": {"signed_curve25519": 50}})
        }
        ("PUT", [_, "rooms", room, "state", kind, ..]) => {
            let written = event(BOT, kind, Some(""), serde_json::from_str(&body).unwrap());
            let reply = json!({"event_id": written["event_id"]});
            server.acls_written.fetch_add(1, Ordering::Relaxed);
            server.push(room, written);
            reply
        }
        _ => {
            let content: Value = serde_json::from_str(&body).unwrap_or_default();
            server
                .encrypted_sent
                .fetch_add(usize::from(path.contains(&"m.room.encrypted")), Ordering::Relaxed);
            let replied_to = content["m.relates_to"]["m.in_reply_to"]["event_id"].as_str();
            server.answered.lock().unwrap().extend(replied_to.map(str::to_owned));
            json!({"event_id": format!("${:x}", fastrand::u128(..))})
        }
    };
    (StatusCode::OK, reply.to_string())
}
