//! A homeserver in memory, with the part of the client-server API that the bot uses.
//!
//! It knows nothing of the bot's code. `tests/synapse/model_agrees.rs` holds it to Synapse.

use std::collections::BTreeMap;

use serde_json::{Value, json};

pub const HOME: &str = "home.test";
pub const ACL: &str = "m.room.server_acl";
pub const MEMBER: &str = "m.room.member";
pub const POWER: &str = "m.room.power_levels";
pub const JOIN_RULES: &str = "m.room.join_rules";
pub const MESSAGE: &str = "m.room.message";
pub const REDACTION: &str = "m.room.redaction";

/// The status and error code of a refusal.
pub type Reply = Result<Value, (u16, &'static str)>;
const FORBIDDEN: Reply = Err((403, "M_FORBIDDEN"));
const NOT_FOUND: Reply = Err((404, "M_NOT_FOUND"));

#[derive(Clone, Debug, Default)]
pub struct Event {
    /// Its place among all events, which is also its ID.
    pub n: usize,
    /// Empty for account data.
    pub room: String,
    pub sender: String,
    pub kind: String,
    pub key: Option<String>,
    pub content: Value,
    /// When it arrived, and when its sender says that it was sent.
    pub at: u64,
    pub sent: u64,
    pub replaces: Option<usize>,
    pub redacted_by: Option<usize>,
}

/// Every event that a piece of state has had, and since when.
type Past = Vec<(u64, Option<usize>)>;

#[derive(Default)]
pub struct Room {
    pub state: BTreeMap<(String, String), Past>,
    pub timeline: Vec<usize>,
}

#[derive(Default)]
pub struct Model {
    pub now: u64,
    pub events: Vec<Event>,
    pub rooms: BTreeMap<String, Room>,
    /// A sync has no more of a room's events than this, whatever is asked for.
    pub max_timeline: Option<usize>,
    /// Pages run past `to`, are short and sometimes empty, and no event has `prev_content`.
    pub has_other_habits: bool,
    transactions: BTreeMap<(String, String), usize>,
    account_data: BTreeMap<(String, String), Value>,
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn server_of(user: &str) -> &str {
    user.split_once(':').map_or("", |(_, server)| server)
}

/// `*` is any run of characters. No test here uses `?`.
pub fn matches(glob: &str, name: &str) -> bool {
    match glob.split_once('*') {
        None => glob == name,
        Some((head, tail)) => name
            .strip_prefix(head)
            .is_some_and(|rest| (0..=rest.len()).any(|skip| matches(tail, &rest[skip..]))),
    }
}

pub fn entries<'a>(acl: &'a Value, key: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    acl[key].as_array().into_iter().flatten().map(text)
}

pub fn denies(acl: &Value, server: &str) -> bool {
    let lists = |key| entries(acl, key).any(|glob| matches(glob, server));
    acl.is_object() && (lists("deny") || !lists("allow"))
}

fn number(token: &str) -> Option<usize> {
    token.trim_start_matches(|c: char| !c.is_ascii_digit()).parse().ok()
}

impl Model {
    pub fn state_event(&self, room: &str, kind: &str, key: &str) -> Option<&Event> {
        Some(&self.events[self.rooms.get(room)?.state.get(&(kind.into(), key.into()))?.last()?.1?])
    }

    pub fn state(&self, room: &str, kind: &str, key: &str) -> &Value {
        self.state_event(room, kind, key).map_or(&Value::Null, |event| &event.content)
    }

    pub fn membership(&self, room: &str, user: &str) -> &str {
        text(&self.state(room, MEMBER, user)["membership"])
    }

    pub fn event(&self, id: &str) -> Option<&Event> {
        self.events.get(number(id)?)
    }

    fn level(&self, room: &str, user: &str) -> i64 {
        self.state(room, POWER, "")["users"][user].as_i64().unwrap_or(0)
    }

    /// Adds an event with no checks, as one that a leak lets in.
    pub fn append(
        &mut self,
        room: &str,
        sender: &str,
        kind: &str,
        key: Option<&str>,
        content: Value,
    ) -> usize {
        let (n, at) = (self.events.len(), self.now);
        let replaces = key.and_then(|key| self.state_event(room, kind, key)).map(|event| event.n);
        if let Some(room) = self.rooms.get_mut(room) {
            room.timeline.push(n);
            key.inspect(|key| {
                room.state.entry((kind.into(), key.to_string())).or_default().push((at, Some(n)))
            });
        }
        let (room, sender, kind, key) =
            (room.into(), sender.into(), kind.into(), key.map(Into::into));
        self.events.push(Event {
            n,
            room,
            sender,
            kind,
            key,
            content,
            at,
            sent: at,
            replaces,
            redacted_by: None,
        });
        n
    }

    /// A state reset: the event before comes back, and nothing says so.
    pub fn reset(&mut self, room: &str, kind: &str, key: &str) {
        if let Some(before) = self.state_event(room, kind, key).map(|event| event.replaces) {
            let state = &mut self.rooms.get_mut(room).unwrap().state;
            state.get_mut(&(kind.into(), key.into())).unwrap().push((self.now, before));
        }
    }

    fn show(&self, n: usize) -> Value {
        let event = &self.events[n];
        let content = |event: &Event| match (event.redacted_by, event.kind.as_str()) {
            (None, _) => event.content.clone(),
            (_, MEMBER) => json!({"membership": event.content["membership"]}),
            _ => json!({}),
        };
        let mut shown = json!({"event_id": format!("$e{n}"), "sender": event.sender, "type": event.kind,
            "origin_server_ts": event.sent, "unsigned": {"age": self.now - event.sent}});
        shown["content"] = content(event);
        if let Some(key) = &event.key {
            shown["state_key"] = json!(key);
        }
        if let Some(before) = event.replaces {
            shown["unsigned"]["replaces_state"] = json!(format!("$e{before}"));
            if !self.has_other_habits {
                shown["unsigned"]["prev_content"] = content(&self.events[before]);
            }
        }
        if let Some(by) = event.redacted_by {
            shown["unsigned"]["redacted_because"] = json!({"event_id": format!("$e{by}")});
        }
        if event.kind == REDACTION {
            shown["redacts"] = event.content["redacts"].clone();
        }
        shown
    }

    pub fn handle(
        &mut self,
        user: &str,
        method: &str,
        path: &[&str],
        query: &[(String, String)],
        body: Value,
    ) -> Reply {
        let room = path.get(1).copied().unwrap_or_default();
        let is_in = self.membership(room, user) == "join";
        if method != "GET" && denies(self.state(room, ACL, ""), server_of(user)) {
            return FORBIDDEN;
        }
        match (method, path) {
            ("GET", ["joined_rooms"]) => {
                let rooms = self.rooms.keys().filter(|room| self.membership(room, user) == "join");
                Ok(json!({"joined_rooms": Vec::from_iter(rooms)}))
            }
            ("GET", ["user", _, "account_data", kind]) => self
                .account_data
                .get(&(user.into(), kind.to_string()))
                .cloned()
                .map_or(NOT_FOUND, Ok),
            ("PUT", ["user", _, "account_data", kind]) => {
                self.append("", user, kind, None, Value::Null);
                self.account_data.insert((user.into(), kind.to_string()), body);
                Ok(json!({}))
            }
            ("POST", ["createRoom"]) => Ok(json!({"room_id": self.create(user, &body)})),
            ("POST", ["join", _]) => {
                let is_open = self.state(room, JOIN_RULES, "")["join_rule"] == "public";
                match self.membership(room, user) {
                    "join" => {}
                    "ban" => return FORBIDDEN,
                    was if is_open || was == "invite" => drop(self.append(
                        room,
                        user,
                        MEMBER,
                        Some(user),
                        json!({"membership": "join"}),
                    )),
                    _ => return FORBIDDEN,
                }
                Ok(json!({"room_id": room}))
            }
            (_, ["rooms", ..]) if !is_in => FORBIDDEN,
            ("GET", ["rooms", _, "state"]) => {
                let current = self.rooms[room].state.values().filter_map(|all| all.last()?.1);
                Ok(current.map(|n| self.show(n)).collect())
            }
            ("GET", ["rooms", _, "state", kind, key]) => self
                .state_event(room, kind, key)
                .map_or(NOT_FOUND, |it| Ok(self.show(it.n)["content"].take())),
            ("GET", ["rooms", _, "event", id]) => {
                self.event(id).map_or(NOT_FOUND, |it| Ok(self.show(it.n)))
            }
            ("GET", ["rooms", _, "messages"]) => Ok(self.page(room, query)),
            ("POST", ["rooms", _, verb]) => self.change_membership(room, user, verb, body),
            ("PUT", ["rooms", _, "state", kind, key]) => {
                self.set_state(room, user, kind, key, body)
            }
            ("PUT", ["rooms", _, "send", kind, txn]) if self.level(room, user) >= 0 => {
                Ok(self.once(user, txn, |it| it.append(room, user, kind, None, body)))
            }
            ("PUT", ["rooms", _, "redact", id, txn]) => {
                let Some(target) = self.event(id) else { return NOT_FOUND };
                if target.sender != user && self.level(room, user) < 50 {
                    return FORBIDDEN;
                }
                let target = target.n;
                Ok(self.once(user, txn, |it| {
                    it.events[target].redacted_by = Some(it.events.len());
                    it.append(room, user, REDACTION, None, json!({"redacts": id}))
                }))
            }
            (_, ["rooms", ..]) => FORBIDDEN,
            _ => Err((404, "M_UNRECOGNIZED")),
        }
    }

    fn once(&mut self, user: &str, txn: &str, send: impl FnOnce(&mut Self) -> usize) -> Value {
        let key = (user.to_owned(), txn.to_owned());
        let n = self.transactions.get(&key).copied().unwrap_or_else(|| send(self));
        self.transactions.insert(key, n);
        json!({"event_id": format!("$e{n}")})
    }

    fn create(&mut self, user: &str, options: &Value) -> String {
        let room = format!("!{}:{HOME}", text(&options["name"]));
        self.rooms.insert(room.clone(), Room::default());
        let mut users = options["power_level_content_override"]["users"].clone();
        users[user] = json!(100);
        let rule = if options["preset"] == "public_chat" { "public" } else { "invite" };
        self.append(&room, user, "m.room.create", Some(""), json!({"room_version": "11"}));
        self.append(&room, user, MEMBER, Some(user), json!({"membership": "join"}));
        self.append(
            &room,
            user,
            POWER,
            Some(""),
            json!({"users": users, "events": {POWER: 100, ACL: 100}}),
        );
        self.append(&room, user, JOIN_RULES, Some(""), json!({"join_rule": rule}));
        room
    }

    fn change_membership(&mut self, room: &str, user: &str, verb: &str, body: Value) -> Reply {
        let target = if verb == "leave" { user } else { text(&body["user_id"]) };
        let outranks =
            self.level(room, user) >= 50 && self.level(room, user) > self.level(room, target);
        let membership = match (verb, self.membership(room, target)) {
            ("leave", _) => "leave",
            ("invite", "" | "leave" | "invite") => "invite",
            ("kick", "join" | "invite") | ("unban", "ban") if outranks => "leave",
            ("ban", _) if outranks => "ban",
            _ => return FORBIDDEN,
        };
        let mut content = json!({"membership": membership});
        if body["reason"].is_string() {
            content["reason"] = body["reason"].clone();
        }
        self.put(room, user, MEMBER, target, content);
        Ok(json!({}))
    }

    fn set_state(
        &mut self,
        room: &str,
        user: &str,
        kind: &str,
        key: &str,
        content: Value,
    ) -> Reply {
        let needed = self.state(room, POWER, "")["events"][kind].as_i64().unwrap_or(50);
        if self.level(room, user) < needed && (kind, key) != (MEMBER, user) {
            return FORBIDDEN;
        } else if kind == ACL && denies(&content, HOME) {
            return Err((400, "M_UNKNOWN"));
        }
        Ok(json!({"event_id": format!("$e{}", self.put(room, user, kind, key, content))}))
    }

    /// The same state from the same sender is no new event.
    fn put(&mut self, room: &str, user: &str, kind: &str, key: &str, content: Value) -> usize {
        let same = self
            .state_event(room, kind, key)
            .filter(|it| it.sender == user && it.content == content);
        same.map(|it| it.n).unwrap_or_else(|| self.append(room, user, kind, Some(key), content))
    }

    fn page(&self, room: &str, query: &[(String, String)]) -> Value {
        let asked =
            |key: &str| query.iter().find(|(name, _)| name == key).map_or("", |(_, value)| value);
        let (is_back, from) =
            (asked("dir") == "b", number(asked("from")).unwrap_or(self.events.len()));
        if self.has_other_habits && !asked("from").starts_with("again") {
            return json!({"chunk": [], "end": format!("again{from}")});
        }
        let to = number(asked("to")).filter(|_| !self.has_other_habits);
        let limit =
            asked("limit").parse().unwrap_or(10).min(if self.has_other_habits { 7 } else { 1000 });
        let senders = asked("filter").parse::<Value>().unwrap_or_default()["senders"].take();
        let mut chunk: Vec<usize> = self.rooms[room].timeline.clone();
        chunk.retain(|n| (*n < from) == is_back && to.is_none_or(|to| (*n >= to) == is_back));
        chunk.retain(|n| {
            senders.as_array().is_none_or(|all| all.iter().any(|it| *it == self.events[*n].sender))
        });
        if is_back {
            chunk.reverse();
        }
        chunk.truncate(limit);
        let end = chunk.last().map(|last| format!("t{}", last + usize::from(!is_back)));
        json!({"chunk": Vec::from_iter(chunk.iter().map(|n| self.show(*n))), "end": end})
    }

    /// Whether a sync from here would have anything in it.
    pub fn has_news(&self, since: Option<&str>) -> bool {
        since.and_then(number) != Some(self.events.len())
    }

    pub fn sync(&self, user: &str, since: Option<&str>, limit: usize) -> Value {
        let since = since.and_then(number).unwrap_or(0);
        let mut rooms = json!({"join": {}, "leave": {}, "invite": {}});
        for (id, room) in &self.rooms {
            let Some(own) = self.state_event(id, MEMBER, user) else { continue };
            let is_new = own.n >= since;
            let unseen = &room.timeline
                [if is_new { 0 } else { room.timeline.partition_point(|n| *n < since) }..];
            let (gap, shown) = unseen.split_at(
                unseen.len().saturating_sub(limit.min(self.max_timeline.unwrap_or(limit))),
            );
            match text(&own.content["membership"]) {
                "join" if !shown.is_empty() => {
                    let is_state = |n: &&usize| {
                        self.events[**n].key.is_some() && self.events[**n].kind != MEMBER
                    };
                    let state = Vec::from_iter(
                        gap.iter().filter(is_state).filter(|_| !is_new).map(|n| self.show(*n)),
                    );
                    let events = Vec::from_iter(shown.iter().map(|n| self.show(*n)));
                    let timeline = json!({"events": events, "limited": !gap.is_empty(), "prev_batch": format!("t{}", shown[0])});
                    rooms["join"][id] = json!({"timeline": timeline, "state": {"events": state}});
                }
                "invite" if is_new => {
                    rooms["invite"][id] = json!({"invite_state": {"events": [self.show(own.n)]}})
                }
                "leave" | "ban" if is_new => rooms["leave"][id] = json!({}),
                _ => {}
            }
        }
        let data = self.events[since..].iter().filter(|it| it.room.is_empty() && it.sender == user);
        let data = Vec::from_iter(data.map(|it| json!({"type": it.kind, "content": {}})));
        json!({"next_batch": format!("t{}", self.events.len()), "rooms": rooms, "account_data": {"events": data}})
    }
}
