//! An event as servers pass it to each other, and what proves whose it is.

use ruma::canonical_json::redact;
use ruma::room_version_rules::RoomVersionRules;
use ruma::serde::Base64;
use ruma::{
    CanonicalJsonObject, CanonicalJsonValue, OwnedEventId, OwnedRoomId, OwnedUserId, RoomVersionId,
    ServerName, SigningKeyAlgorithm,
};
use ruma_signatures::{
    content_hash, reference_hash, to_canonical_json_string_for_signing, verify_canonical_json_bytes,
};
use serde::Serialize;

use crate::values::event::{Event, Object, kind};
use crate::values::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("The body is not an event in canonical JSON.")]
    Malformed,
    #[error("The event's content does not match its hash.")]
    Swapped,
    #[error("The room's version is one that this policy server does not know.")]
    UnknownVersion,
}

pub struct Pdu(CanonicalJsonObject);

/// An event whose content matches its hash.
pub struct Intact {
    pub event: Event,
    /// What every signature on it covers.
    pub signed: String,
    signatures: CanonicalJsonObject,
}

pub fn rules_of(version: &str) -> Option<RoomVersionRules> {
    RoomVersionId::try_from(version).ok()?.rules()
}

pub fn is_signed(key: &[u8], signature: &[u8], text: &str) -> bool {
    verify_canonical_json_bytes(&SigningKeyAlgorithm::Ed25519, key, signature, text.as_bytes())
        .is_ok()
}

fn decode(value: &CanonicalJsonValue) -> Option<Vec<u8>> {
    <Base64>::parse(value.as_str()?).ok().map(Base64::into_inner)
}

impl Pdu {
    pub fn parse(body: &[u8]) -> Result<Self, Flaw> {
        serde_json::from_slice(body).map(Self).map_err(|_| Flaw::Malformed)
    }

    fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.as_str()
    }

    /// What a server signs to post this event.
    pub fn request(&self, origin: &ServerName, destination: &ServerName, uri: &str) -> String {
        /// Its fields are in canonical order.
        #[derive(Serialize)]
        struct Request<'a> {
            content: &'a CanonicalJsonObject,
            destination: &'a ServerName,
            method: &'a str,
            origin: &'a ServerName,
            uri: &'a str,
        }
        let request = Request { content: &self.0, destination, method: "POST", origin, uri };
        serde_json::to_string(&request).unwrap_or_default()
    }

    pub fn room(&self) -> Result<OwnedRoomId, Flaw> {
        // From version 12 on, a room is named after its first event.
        let own_hash = || {
            let hash = reference_hash(&self.0, &RoomVersionRules::V12).ok()?;
            (self.text("type") == Some(kind::CREATE)).then(|| format!("!{hash}"))
        };
        let id = self.text("room_id").map(str::to_owned).or_else(own_hash);
        id.and_then(|id| id.try_into().ok()).ok_or(Flaw::Malformed)
    }

    /// Neither an event's signatures nor its ID change when its content is swapped.
    pub fn open(mut self, version: &str) -> Result<Intact, Flaw> {
        let rules = rules_of(version).ok_or(Flaw::UnknownVersion)?;
        let claimed = self.0.get("hashes").and_then(|it| decode(it.as_object()?.get("sha256")?));
        let hash = content_hash(&self.0).map_err(|_| Flaw::Malformed)?;
        if claimed.as_deref() != Some(hash.as_bytes()) {
            return Err(Flaw::Swapped);
        }
        let event = self.event(&rules).ok_or(Flaw::Malformed)?;
        let signatures = match self.0.remove("signatures") {
            Some(CanonicalJsonValue::Object(signatures)) => signatures,
            _ => CanonicalJsonObject::new(),
        };
        let redacted = redact(self.0, &rules.redaction, None).map_err(|_| Flaw::Malformed)?;
        let signed =
            to_canonical_json_string_for_signing(&redacted).map_err(|_| Flaw::Malformed)?;
        Ok(Intact { event, signed, signatures })
    }

    /// Made from what was hashed, as another parser could read a repeated key another way.
    fn event(&self, rules: &RoomVersionRules) -> Option<Event> {
        let sender = OwnedUserId::try_from(self.text("sender")?).ok()?;
        let state_key = match self.0.get("state_key") {
            Some(key) => Some(key.as_str()?.to_owned()),
            None => None,
        };
        let id = if rules.event_format.require_event_id {
            // Otherwise a server could name another's event, and have that redacted.
            let id = OwnedEventId::try_from(self.text("event_id")?).ok();
            id.filter(|id| state_key.is_some() || id.server_name() == Some(sender.server_name()))?
        } else {
            format!("${}", reference_hash(&self.0, rules).ok()?).try_into().ok()?
        };
        let sent = self.0.get("origin_server_ts").and_then(CanonicalJsonValue::as_integer)?;
        let (kind, content) = (self.text("type")?, Object::from(self.0.get("content")?));
        let sent = Timestamp(i64::from(sent).try_into().unwrap_or_default());
        Some(Event { state_key, sent, ..Event::assumed(id, &sender, kind, content) })
    }
}

impl Intact {
    /// A server's signatures, as they came.
    pub fn signatures_of(&self, server: &ServerName) -> CanonicalJsonObject {
        let found = self.signatures.get(server.as_str()).and_then(CanonicalJsonValue::as_object);
        found.cloned().unwrap_or_default()
    }

    /// The first few signatures of the sender's server, by key ID.
    pub fn senders_signatures(&self) -> Vec<(String, Vec<u8>)> {
        let all = self.signatures_of(self.event.sender.server_name()).into_iter();
        all.filter(|(id, _)| id.starts_with("ed25519:") && id != "ed25519:policy_server")
            .filter_map(|(id, signature)| Some((id, decode(&signature)?)))
            .take(2)
            .collect()
    }
}
