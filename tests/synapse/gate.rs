//! A bot on `gate.test`, which sends it policy requests and runs the antispam module.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use crate::lab::ANTISPAM_SECRET;
use crate::world::*;

pub const GATE: &str = "gate.test";
pub const POLICY: &str = "m.room.policy";

/// The server asks one port, so only one such bot runs at a time.
pub struct Gate {
    world: World,
    _turn: MutexGuard<'static, ()>,
}

impl std::ops::Deref for Gate {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl std::ops::DerefMut for Gate {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}

impl Gate {
    pub fn new(has_module: bool) -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let mut world = World::on(&LAB[GATE], "bot");
        world.config["listen"] = json!(format!("127.0.0.1:{}", LAB[GATE].bot_port));
        world.config["policy_server"] = json!(true);
        world.config["antispam_secret"] = json!(has_module.then_some(ANTISPAM_SECRET));
        // This is also how long the bot waits to be asked, and the machine may be busy.
        world.config["request_timeout"] = json!("90s");
        Self { world, _turn }
    }

    /// The bot cannot kick, ban or redact here, so what stays unseen was prevented.
    pub fn room_without_remedies(&mut self) -> String {
        let levels = json!({"kick": 101, "ban": 101, "redact": 101});
        self.room_with(json!({"room_version": "12", "power_level_content_override": levels}))
    }

    pub fn guest(&self, server: &str, rooms: &[&str]) -> User {
        let user = LAB[server].user("user");
        for room in rooms {
            user.try_join(room, GATE).unwrap();
            self.await_membership(room, &user, "join");
        }
        user
    }

    #[track_caller]
    pub fn await_policy(&self, room: &str, witness: &User, is_on: bool) {
        wait_until("the room's policy", || {
            (witness.state(room, POLICY, "")["via"] == GATE) == is_on
        });
    }

    /// Says something, and waits until the moderator and these others have it.
    #[track_caller]
    pub fn heard(&self, speaker: &User, room: &str, body: &str, readers: &[&User]) {
        speaker.say(room, body);
        for reader in readers.iter().copied().chain([&self.moderator]) {
            wait_until(&format!("{} to see {body:?}", reader.id), || sees(reader, room, body));
        }
    }

    /// The status and text of the bot's own answer.
    pub fn post(&self, path: &str, authorization: &str, body: &Value) -> (u16, String) {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent: ureq::Agent = config.build().into();
        let request = agent.post(format!("http://{}{path}", text(&self.config["listen"])));
        let mut reply =
            request.header("Authorization", authorization).send(body.to_string()).unwrap();
        (reply.status().as_u16(), reply.body_mut().read_to_string().unwrap())
    }
}

pub fn sees(user: &User, room: &str, body: &str) -> bool {
    user.timeline(room, 100).iter().any(|event| event["content"]["body"] == body)
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: Result<T, crate::lab::Refusal>, words: &str) {
    let refusal = result.unwrap_err();
    assert!(refusal.body.contains("M_FORBIDDEN") && refusal.body.contains(words), "{refusal:?}");
}
