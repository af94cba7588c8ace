//! Just enough of a Matrix client. Anything unexpected panics.

use std::sync::LazyLock;

use serde_json::{Value, json};

/// The status is 0 if there was no answer.
#[derive(Debug)]
pub struct Refusal {
    pub status: u16,
    pub body: String,
}

pub fn http(method: &str, url: &str, token: Option<&str>, body: &Value) -> Result<Value, Refusal> {
    static AGENT: LazyLock<ureq::Agent> = LazyLock::new(|| {
        ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_idle_connections(0)
            .build()
            .into()
    });
    let mut request = ureq::http::Request::builder().method(method).uri(url);
    if let Some(token) = token {
        request = request.header("Authorization", format!("Bearer {token}"));
    }
    let reply = match body {
        Value::Null => AGENT.run(request.body(()).unwrap()),
        body => AGENT.run(request.body(body.to_string()).unwrap()),
    };
    let mut reply = reply.map_err(|error| Refusal { status: 0, body: error.to_string() })?;
    let (status, body) =
        (reply.status().as_u16(), reply.body_mut().read_to_string().unwrap_or_default());
    match status {
        200 => Ok(serde_json::from_str(&body).unwrap_or(Value::String(body))),
        _ => Err(Refusal { status, body }),
    }
}

fn escape(part: &str) -> String {
    part.bytes()
        .map(|byte| {
            if byte.is_ascii_alphanumeric() || byte == b'_' {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect()
}

#[derive(Clone, Debug)]
pub struct User {
    pub id: String,
    pub token: String,
    pub url: String,
}

impl User {
    pub fn from_login(url: &str, reply: &Value) -> Self {
        Self {
            id: text(&reply["user_id"]),
            token: text(&reply["access_token"]),
            url: url.to_owned(),
        }
    }

    pub fn request(
        &self,
        method: &str,
        path: &[&str],
        query: &str,
        body: Value,
    ) -> Result<Value, Refusal> {
        let path: Vec<String> = path.iter().map(|part| escape(part)).collect();
        http(
            method,
            &format!("{}/_matrix/client/v3/{}{query}", self.url, path.join("/")),
            Some(&self.token),
            &body,
        )
    }

    #[track_caller]
    pub fn call(&self, method: &str, path: &[&str], body: Value) -> Value {
        self.request(method, path, "", body).unwrap()
    }

    /// `None` if it is not there.
    #[track_caller]
    pub fn find(&self, path: &[&str]) -> Option<Value> {
        match self.request("GET", path, "", Value::Null) {
            Err(Refusal { status: 404, .. }) => None,
            found => Some(found.unwrap()),
        }
    }

    /// Public, unless `options` says otherwise.
    #[track_caller]
    pub fn create_room(&self, mut options: Value) -> String {
        options.as_object_mut().unwrap().entry("preset").or_insert(json!("public_chat"));
        text(&self.call("POST", &["createRoom"], options)["room_id"])
    }

    pub fn try_join(&self, room: &str, via: &str) -> Result<Value, Refusal> {
        self.request("POST", &["join", room], &format!("?via={via}"), json!({}))
    }

    #[track_caller]
    pub fn join(&self, room: &str) {
        self.try_join(room, "home.test").unwrap();
    }

    /// `verb` is `invite`, `kick`, `ban` or `unban`.
    #[track_caller]
    pub fn act(&self, verb: &str, room: &str, user: &User) {
        self.call("POST", &["rooms", room, verb], json!({"user_id": user.id}));
    }

    pub fn try_send(&self, room: &str, kind: &str, content: Value) -> Result<String, Refusal> {
        let txn = fastrand::u64(..).to_string();
        self.request("PUT", &["rooms", room, "send", kind, &txn], "", content)
            .map(|reply| text(&reply["event_id"]))
    }

    pub fn try_say(&self, room: &str, body: &str) -> Result<String, Refusal> {
        self.try_send(room, "m.room.message", json!({"msgtype": "m.text", "body": body}))
    }

    #[track_caller]
    pub fn say(&self, room: &str, body: &str) -> String {
        self.try_say(room, body).unwrap()
    }

    #[track_caller]
    pub fn react(&self, room: &str, event: &str, key: &str) {
        self.try_send(
            room,
            "m.reaction",
            json!({"m.relates_to": {"rel_type": "m.annotation", "event_id": event, "key": key}}),
        )
        .unwrap();
    }

    #[track_caller]
    pub fn redact(&self, room: &str, event: &str) {
        self.call(
            "PUT",
            &["rooms", room, "redact", event, &fastrand::u64(..).to_string()],
            json!({}),
        );
    }

    #[track_caller]
    pub fn put_state(&self, room: &str, kind: &str, key: &str, content: Value) -> String {
        text(&self.call("PUT", &["rooms", room, "state", kind, key], content)["event_id"])
    }

    /// `Null` if there is none.
    #[track_caller]
    pub fn state(&self, room: &str, kind: &str, key: &str) -> Value {
        self.find(&["rooms", room, "state", kind, key]).unwrap_or_default()
    }

    #[track_caller]
    pub fn membership(&self, room: &str, user: &User) -> String {
        text(&self.state(room, "m.room.member", &user.id)["membership"])
    }

    #[track_caller]
    pub fn set_level(&self, room: &str, user: &User, level: i64) {
        let mut levels = self.state(room, "m.room.power_levels", "");
        levels["users"][&user.id] = json!(level);
        self.put_state(room, "m.room.power_levels", "", levels);
    }

    /// The last `limit` events, oldest first.
    #[track_caller]
    pub fn timeline(&self, room: &str, limit: usize) -> Vec<Value> {
        let page = self
            .request(
                "GET",
                &["rooms", room, "messages"],
                &format!("?dir=b&limit={limit}"),
                Value::Null,
            )
            .unwrap();
        page["chunk"].as_array().unwrap().iter().rev().cloned().collect()
    }

    #[track_caller]
    pub fn account_data(&self, kind: &str) -> Value {
        self.find(&["user", &self.id, "account_data", kind]).unwrap_or_default()
    }

    #[track_caller]
    pub fn put_account_data(&self, kind: &str, content: Value) {
        self.call("PUT", &["user", &self.id, "account_data", kind], content);
    }
}

/// Empty for anything but a string.
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}
