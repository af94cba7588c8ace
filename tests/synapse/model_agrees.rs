//! The same scripts, run against the simulator's model and against Synapse, must read the same.

use serde_json::{Value, json};

use crate::model::{JOIN_RULES, MEMBER, Model, POWER};
use crate::world::*;

const ADMIN: usize = 0;
const BOT: usize = 1;
const MEMBER_HERE: usize = 2;

/// One room on either kind of homeserver, and a transcript of what its users are told.
struct Script {
    model: Option<Model>,
    users: [User; 3],
    room: String,
    transcript: Vec<String>,
}

impl Script {
    fn send(
        &mut self,
        who: usize,
        method: &str,
        path: &[&str],
        query: &[(&str, &str)],
        body: Value,
    ) -> Result<Value, u16> {
        let user = &self.users[who];
        let Some(model) = &mut self.model else {
            let query = reqwest::Url::parse_with_params("http://any", query).unwrap();
            return user
                .request(method, path, &format!("?{}", query.query().unwrap_or_default()), body)
                .map_err(|no| no.status);
        };
        if path == ["sync"] {
            let since = query.iter().find(|(key, _)| *key == "since").map(|(_, token)| *token);
            return Ok(model.sync(&user.id, since, 2));
        }
        let query: Vec<_> =
            query.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        model.handle(&user.id, method, path, &query, body).map_err(|(status, _)| status)
    }

    /// A request below the room's path. Its status goes into the transcript.
    fn call(&mut self, who: usize, method: &str, path: &[&str], body: Value) -> Value {
        let room = self.room.clone();
        let whole =
            if path == ["join"] { vec!["join", &room] } else { [&["rooms", &room], path].concat() };
        let reply = self.send(who, method, &whole, &[], body);
        self.transcript.push(format!(
            "{who} {method} {} -> {:?}",
            path[0],
            reply.as_ref().map(drop)
        ));
        reply.unwrap_or_default()
    }

    fn change(&mut self, who: usize, verb: &str, whom: usize) {
        self.call(who, "POST", &[verb], json!({"user_id": self.users[whom].id, "reason": verb}));
    }

    fn say(&mut self, who: usize, body: &str) -> String {
        text(
            &self.call(
                who,
                "PUT",
                &["send", MESSAGE, body],
                json!({"msgtype": "m.text", "body": body}),
            )["event_id"],
        )
    }

    /// Without what is bound to differ: IDs, times, and the profile that Synapse adds to a member.
    fn note(&mut self, events: &Value) {
        for mut event in events.as_array().cloned().unwrap_or_default() {
            let unsigned = event["unsigned"].take();
            let content = event["content"].as_object_mut().unwrap();
            content.retain(|key, _| !["displayname", "redacts"].contains(&key.as_str()));
            let marks =
                ["replaces_state", "redacted_because"].map(|key| unsigned.get(key).is_some());
            let parts =
                ["type", "sender", "state_key", "content"].map(|key| event[key].to_string());
            self.transcript
                .push(format!("{parts:?} {marks:?} {}", unsigned["prev_content"]["membership"]));
        }
    }

    fn page(&mut self, query: &[(&str, &str)]) -> String {
        let room = self.room.clone();
        let page =
            self.send(BOT, "GET", &["rooms", &room, "messages"], query, Value::Null).unwrap();
        self.note(&page["chunk"]);
        text(&page["end"])
    }

    fn sync(&mut self, since: Option<&str>) -> Value {
        let filter = json!({"room": {"timeline": {"limit": 2}, "state": {"not_types": [MEMBER]}}})
            .to_string();
        let query: Vec<_> =
            [("filter", &*filter)].into_iter().chain(since.map(|it| ("since", it))).collect();
        self.send(BOT, "GET", &["sync"], &query, Value::Null).unwrap()
    }
}

fn agree(script: impl Fn(&mut Script)) {
    let users = ["admin", "bot", "user"].map(|name| LAB["home.test"].user(&format!("the{name}")));
    let [model, synapse] = [Some(Model::default()), None].map(|model| {
        let mut it = Script { model, users: users.clone(), room: String::new(), transcript: Vec::new() };
        let levels = json!({"users": {&users[ADMIN].id: 100, &users[BOT].id: 100}});
        let options = json!({"name": "room", "room_version": "11", "preset": "public_chat", "power_level_content_override": levels});
        it.room = text(&it.send(ADMIN, "POST", &["createRoom"], &[], options).unwrap()["room_id"]);
        for who in [BOT, MEMBER_HERE] { it.call(who, "POST", &["join"], json!({})); }
        script(&mut it);
        it.transcript
    });
    assert_eq!(model.len(), synapse.len(), "{model:#?} {synapse:#?}");
    model.iter().zip(&synapse).for_each(|(model, synapse)| assert_eq!(model, synapse));
}

#[test]
fn on_memberships_and_join_rules() {
    agree(|it| {
        for verb in ["unban", "kick", "kick", "ban", "ban", "kick", "invite", "unban", "unban"] {
            it.change(BOT, verb, MEMBER_HERE);
            it.say(MEMBER_HERE, &format!("after{}", it.transcript.len()));
        }
        it.call(BOT, "PUT", &["state", JOIN_RULES, ""], json!({"join_rule": "invite"}));
        it.call(MEMBER_HERE, "POST", &["join"], json!({}));
        it.change(BOT, "invite", MEMBER_HERE);
        it.call(MEMBER_HERE, "POST", &["join"], json!({}));
        it.change(MEMBER_HERE, "kick", BOT);
        it.change(BOT, "ban", ADMIN);
        it.page(&[("dir", "b"), ("limit", "7")]);
    });
}

#[test]
fn on_state_power_repeats_and_redactions() {
    agree(|it| {
        let acl = |deny: &str| json!({"allow": ["*"], "deny": [deny]});
        it.call(BOT, "GET", &["state", ACL, ""], Value::Null);
        for (who, deny) in [
            (MEMBER_HERE, "a.example"),
            (BOT, "*.test"),
            (BOT, "a.example"),
            (BOT, "a.example"),
            (ADMIN, "a.example"),
        ] {
            it.call(who, "PUT", &["state", ACL, ""], acl(deny));
        }
        let (said, _) = (it.say(MEMBER_HERE, "once"), it.say(MEMBER_HERE, "once"));
        let other = it.say(ADMIN, "other");
        for (who, event) in [(MEMBER_HERE, &other), (BOT, &said), (BOT, &said)] {
            it.call(who, "PUT", &["redact", event, "txn"], json!({}));
        }
        it.page(&[("dir", "b"), ("limit", "6")]);
        let mut levels = it.call(BOT, "GET", &["state", POWER, ""], Value::Null);
        levels["users"][&it.users[MEMBER_HERE].id] = json!(-1);
        it.call(BOT, "PUT", &["state", POWER, ""], levels);
        it.say(MEMBER_HERE, "muted");
    });
}

#[test]
fn on_gaps_in_sync_and_paging() {
    agree(|it| {
        let since = text(&it.sync(None)["next_batch"]);
        it.call(ADMIN, "PUT", &["state", "m.policy.rule.server", "a"], ban("a.example"));
        (0..5).for_each(|n| drop(it.say([ADMIN, MEMBER_HERE][n % 2], &format!("line{n}"))));
        let reply = it.sync(Some(&since));
        let room = reply["rooms"]["join"][&it.room].clone();
        it.transcript.push(room["timeline"]["limited"].to_string());
        it.note(&room["state"]["events"]);
        it.note(&room["timeline"]["events"]);
        let to = text(&room["timeline"]["prev_batch"]);
        it.page(&[("dir", "f"), ("limit", "1"), ("from", &since), ("to", &to)]);
        let next = it.page(&[("dir", "b"), ("limit", "3"), ("from", &to), ("to", &since)]);
        it.page(&[("dir", "b"), ("limit", "3"), ("from", &next), ("to", &since)]);
        let filter = json!({"senders": [it.users[MEMBER_HERE].id]}).to_string();
        it.page(&[("dir", "b"), ("filter", &filter)]);
        it.call(BOT, "POST", &["leave"], json!({}));
        let after = it.sync(Some(&text(&reply["next_batch"])));
        it.transcript.push(after["rooms"]["leave"][&it.room].is_object().to_string());
    });
}
