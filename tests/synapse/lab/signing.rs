//! Signs as a homeserver would, for requests that no honest one makes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ruma::CanonicalJsonObject;
use ruma::room_version_rules::RoomVersionRules;
use ruma_signatures::{Ed25519KeyPair, KeyPair, hash_and_sign_event};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub const SIGN: &str = "/_matrix/policy/v1/sign";

pub struct Signer {
    pub name: String,
    pub key: Ed25519KeyPair,
}

impl Signer {
    /// With the key that the lab's server of that name has.
    pub fn of(name: &str) -> Self {
        const PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
        let document = [PKCS8, &Sha256::digest(name)[..]].concat();
        Self {
            name: name.to_owned(),
            key: Ed25519KeyPair::from_der(&document, "a".into()).unwrap(),
        }
    }

    #[allow(dead_code, reason = "a benchmark uses it")]
    pub fn public_key(&self) -> String {
        STANDARD_NO_PAD.encode(self.key.public_key())
    }

    /// A message of this age for a version 12 room, hashed and signed.
    pub fn message(&self, room: &str, sender: &str, body: &str, age: Duration) -> Value {
        let sent = SystemTime::now().duration_since(UNIX_EPOCH).unwrap() - age;
        let parent = || format!("${:043x}", fastrand::u128(..));
        let event = json!({
            "type": "m.room.message", "room_id": room, "sender": sender, "depth": 99,
            "content": {"msgtype": "m.text", "body": body}, "prev_events": [parent()],
            "auth_events": [parent(), parent()], "origin_server_ts": sent.as_millis() as u64,
        });
        let mut event: CanonicalJsonObject = serde_json::from_value(event).unwrap();
        hash_and_sign_event(&self.name, &self.key, &mut event, &RoomVersionRules::V12.redaction)
            .unwrap();
        json!(event)
    }

    /// The `Authorization` header for posting `body` to a policy server.
    pub fn authorize(&self, destination: &str, body: &Value) -> String {
        let request = json!({"method": "POST", "uri": SIGN, "origin": self.name, "destination": destination, "content": body});
        let request: CanonicalJsonObject = serde_json::from_value(request).unwrap();
        let signature = self.key.sign(&serde_json::to_vec(&request).unwrap()).base64();
        format!(
            r#"X-Matrix origin="{}",destination="{destination}",key="ed25519:a",sig="{signature}""#,
            self.name
        )
    }
}
