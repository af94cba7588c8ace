//! Encrypted rooms, with a second matrix-sdk client on the other side.

use std::time::Duration;

use matrix_sdk::Client;
use matrix_sdk::config::SyncSettings;
use matrix_sdk::ruma::RoomId;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::world::*;

pub struct Device {
    client: Option<Client>,
    runtime: Runtime,
    seen: Vec<Value>,
}

impl Device {
    pub fn new(user: &User) -> Self {
        let runtime = Runtime::new().unwrap();
        let client = runtime.block_on(async {
            let client = Client::builder().homeserver_url(&user.url).build().await.unwrap();
            client.matrix_auth().login_username(&user.id, PASSWORD).await.unwrap();
            client
        });
        let mut device = Self { client: Some(client), runtime, seen: Vec::new() };
        device.sync();
        device
    }

    fn client(&self) -> &Client {
        self.client.as_ref().unwrap()
    }

    fn sync(&mut self) {
        let reply = self
            .runtime
            .block_on(Box::pin(
                self.client().sync_once(SyncSettings::new().timeout(Duration::ZERO)),
            ))
            .unwrap();
        let decrypted = reply
            .rooms
            .joined
            .values()
            .flat_map(|room| &room.timeline.events)
            .filter(|event| event.encryption_info().is_some());
        self.seen.extend(
            decrypted.map(|event| serde_json::from_str::<Value>(event.raw().json().get()).unwrap()),
        );
    }

    pub fn make_identity(&self) {
        self.runtime
            .block_on(Box::pin(self.client().encryption().bootstrap_cross_signing(None)))
            .unwrap();
    }

    pub fn say(&mut self, room: &str, body: &str) -> String {
        self.sync();
        let room = self.client().get_room(<&RoomId>::try_from(room).unwrap()).unwrap();
        let sent = room.send_raw(MESSAGE, json!({"msgtype": "m.text", "body": body})).into_future();
        self.runtime.block_on(sent).unwrap().response.event_id.to_string()
    }

    /// Waits for an encrypted message with these words that this device can read.
    #[track_caller]
    pub fn hear(&mut self, words: &str) -> Value {
        wait_for(words, || {
            self.sync();
            self.seen.iter().find(|event| text(&event["content"]["body"]).contains(words)).cloned()
        })
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _context = self.runtime.enter();
        self.client = None;
    }
}

pub fn encrypt(w: &World, room: &str) {
    w.moderator.put_state(
        room,
        "m.room.encryption",
        "",
        json!({"algorithm": "m.megolm.v1.aes-sha2"}),
    );
}

/// The bot's devices that its cross-signing key has signed.
pub fn signed_devices(w: &World) -> usize {
    let keys =
        w.moderator.call("POST", &["keys", "query"], json!({"device_keys": {&w.bot.id: []}}));
    let devices = keys["device_keys"][&w.bot.id].as_object().unwrap().values();
    devices.filter(|device| device["signatures"][&w.bot.id].as_object().unwrap().len() > 1).count()
}

#[test]
fn encrypted_rooms_work_across_restarts() {
    let mut w = World::new();
    let room = w.room();
    w.own_list("ours");
    let spammer = w.member("home.test", &[&room]);
    encrypt(&w, &w.management);
    encrypt(&w, &room);
    let (mut moderator, mut other) = (Device::new(&w.moderator), Device::new(&spammer));
    w.start();
    moderator.hear("started");
    wait_until("cross-signing", || signed_devices(&w) == 1);
    moderator.say(
        &w.management,
        "!svalinn protections config words words casino\n!svalinn protections enable words",
    );
    moderator.hear("words is on");
    w.stop();
    moderator.say(&w.management, "!svalinn ban a.example\n!svalinn export");
    w.start();
    moderator.hear("Added a.example");
    moderator.hear("Server access changed");
    assert!(moderator.hear("rules.json")["content"]["file"]["key"].is_object());

    let spam = other.say(&room, "visit my casino");
    w.await_membership(&room, &spammer, "ban");
    wait_until("the redaction", || w.is_redacted(&room, &spam));
    let garbled = json!({"algorithm": "m.megolm.v1.aes-sha2", "ciphertext": "AwgA", "session_id": "unknown", "device_id": "X", "sender_key": "x"});
    w.moderator.try_send(&w.management, "m.room.encrypted", garbled).unwrap();
    moderator.hear("could not decrypt");
    assert!(w.by_bot(&w.management, MESSAGE).is_empty() && w.by_bot(&room, MESSAGE).is_empty());
}

#[test]
fn a_recovery_key_verifies_the_bots_device() {
    let mut w = World::new();
    let earlier = Device::new(&w.bot);
    earlier.make_identity();
    let recovery = earlier.client().encryption().recovery();
    let key = earlier.runtime.block_on(recovery.enable().into_future()).unwrap();
    drop(recovery);
    w.start();
    wait_until("the advice", || w.command("doctor").body.contains("not verified"));
    assert_eq!(signed_devices(&w), 1);
    w.config["recovery_key"] = json!(key);
    w.restart();
    wait_until("the bot's device to be signed", || signed_devices(&w) == 2);
}

#[test]
fn without_its_keys_it_keeps_enforcing_and_with_a_password_makes_a_new_device() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list());
    encrypt(&w, &w.management);
    let mut moderator = Device::new(&w.moderator);
    w.start();
    moderator.hear("started");
    w.stop();
    std::fs::remove_dir_all(w.path("data")).unwrap();
    w.start();
    w.rule(&list, "a.example");
    w.await_denied(&room, &["a.example"]);
    w.told("cannot read or write in encrypted rooms").has("user and password");
    assert_eq!(w.said_in(&w.management).len(), 1);

    (w.config["user"], w.config["password"]) = (json!(w.bot.id), json!(PASSWORD));
    w.restart();
    moderator.say(&w.management, "!svalinn rules");
    moderator.hear("1 rule, read-only");
}
