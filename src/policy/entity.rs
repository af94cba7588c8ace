//! What a rule is about: a user, server or room, as a pattern or a hash.

use std::fmt;
use std::sync::Arc;

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use ruma::{RoomOrAliasId, UserId};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::glob;
use crate::values::host::Host;

/// The specification's limit for user IDs, room IDs and server names.
const MAX_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Server,
    User,
    Room,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Server, Self::User, Self::Room];

    pub fn name(self) -> &'static str {
        ["server", "user", "room"][self as usize]
    }

    pub fn parse(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(word))
    }

    /// The kind that a text's sigil or shape suggests.
    pub fn of(text: &str) -> Self {
        let text = text.trim();
        match text.chars().next() {
            Some('@') => Self::User,
            Some('!' | '#') => Self::Room,
            Some('*' | '?') if without_port(text).contains(':') => Self::User,
            _ => Self::Server,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Malformed {
    #[error("is empty")]
    Empty,
    #[error("is longer than 255 bytes")]
    TooLong,
    #[error("is not a server name or glob such as example.org or *.example.org")]
    NotAServer,
    #[error("is not a user ID or glob such as @name:example.org")]
    NotAUser,
    #[error("is not a room ID or alias such as #name:example.org")]
    NotARoom,
    #[error("is not a base64 SHA-256 hash")]
    NotAHash,
    #[error(
        "is past the list's limit of {} globs with no rare piece of fixed text",
        super::MAX_SLOW_GLOBS
    )]
    SlowGlob,
    #[error("is in the list more than {} times", super::MAX_COPIES)]
    Repeated,
    #[error("is masked with stars, so its real name is not known")]
    Masked,
    #[error("has a severity other than suspend, so it is no ban")]
    NotABan,
    #[error("is an ACL's allow entry, and only deny is read")]
    Allowed,
}

/// Always in mended form, so equal entities compare equal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Entity {
    kind: Kind,
    hashed: bool,
    text: Arc<str>,
}

impl Entity {
    /// As a person writes it, which may be `sha256:` and a hash. A port is not that long.
    pub fn typed(kind: Kind, text: &str) -> Result<Self, Malformed> {
        match text.trim().strip_prefix("sha256:") {
            Some(hash) if hash.len() > 5 => Self::from_hash(kind, hash),
            _ => Self::parse(kind, text),
        }
    }

    /// Mends case, ports, surrounding spaces and internationalised names.
    pub fn parse(kind: Kind, text: &str) -> Result<Self, Malformed> {
        let text = text.trim();
        if text.is_empty() {
            return Err(Malformed::Empty);
        }
        if text.len() > 4 * MAX_BYTES {
            return Err(Malformed::TooLong);
        }
        let mended = match kind {
            Kind::Server => server_pattern(text).ok_or(Malformed::NotAServer),
            Kind::User => user_pattern(text).ok_or(Malformed::NotAUser),
            Kind::Room => room_pattern(text).ok_or(Malformed::NotARoom),
        }?;
        if mended.len() > MAX_BYTES {
            return Err(Malformed::TooLong);
        }
        Ok(Self { kind, hashed: false, text: mended.into() })
    }

    /// Like `parse`, taking the kind from the text.
    pub fn guess(text: &str) -> Result<Self, Malformed> {
        Self::parse(Kind::of(text), text)
    }

    pub fn from_hash(kind: Kind, base64: &str) -> Result<Self, Malformed> {
        let bytes = STANDARD_NO_PAD.decode(base64.trim().trim_end_matches('='));
        let bytes = bytes.ok().filter(|bytes| bytes.len() == 32).ok_or(Malformed::NotAHash)?;
        Ok(Self { kind, hashed: true, text: STANDARD.encode(bytes).into() })
    }

    pub fn hash_of(kind: Kind, name: &str) -> Self {
        Self { kind, hashed: true, text: sha256(name).into() }
    }

    pub fn server(host: &Host) -> Self {
        Self { kind: Kind::Server, hashed: false, text: host.text() }
    }

    /// Exactly this user. An ID that itself holds `*` or `?` would read as a glob, so it is hashed.
    pub fn user(user: &UserId) -> Self {
        let hashed = glob::is_glob(user.as_str());
        let text = if hashed { sha256(user.as_str()) } else { user.as_str().to_ascii_lowercase() };
        Self { kind: Kind::User, hashed, text: text.into() }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The pattern, or the hash in base64.
    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    pub fn is_hashed(&self) -> bool {
        self.hashed
    }

    pub fn is_glob(&self) -> bool {
        !self.hashed && glob::is_glob(&self.text)
    }

    /// The one name that this stands for, unless it is a glob or a hash.
    pub fn literal(&self) -> Option<&str> {
        (!self.hashed && !self.is_glob()).then_some(&self.text)
    }

    /// The same entity with its name hidden. A glob has no hash.
    pub fn to_hash(&self) -> Option<Self> {
        match self.literal() {
            Some(name) => Some(Self::hash_of(self.kind, name)),
            None => self.hashed.then(|| self.clone()),
        }
    }

    /// Equal for a name and its hash, and reveals neither.
    pub fn fingerprint(&self) -> String {
        if self.hashed { self.text.to_string() } else { sha256(&self.text) }
    }

    pub fn matches(&self, name: &str) -> bool {
        match (self.hashed, self.kind) {
            (true, Kind::Room) => *self.text == sha256(name),
            (true, _) => {
                [name, &name.to_ascii_lowercase()].iter().any(|name| *self.text == sha256(name))
            }
            (false, Kind::Room) => glob::matches(&self.text, name),
            (false, _) => glob::matches(&self.text, &name.to_ascii_lowercase()),
        }
    }

    /// Whether a name or glob has to do with this entity. A server has to do with its users.
    pub fn concerns(&self, name: &str) -> bool {
        let server =
            <&UserId>::try_from(name).ok().filter(|_| self.kind == Kind::Server).map(Host::of);
        let name = server.as_ref().map_or(name, Host::as_str);
        self.matches(name) || (Kind::of(name) == self.kind && glob::matches(name, &self.text))
    }
}

pub fn sha256(text: &str) -> String {
    STANDARD.encode(Sha256::digest(text))
}

fn without_port(server: &str) -> &str {
    match server.rsplit_once(':') {
        Some((host, port))
            if port.parse::<u16>().is_ok() && (!host.starts_with('[') || host.ends_with(']')) =>
        {
            host
        }
        _ => server,
    }
}

fn punycode(host: &str) -> Option<String> {
    let label = |label: &str| match label {
        _ if label.is_ascii() => Some(label.to_owned()),
        // A wildcard inside an encoded label would match something else entirely.
        _ if glob::is_glob(label) => None,
        _ => idna::domain_to_ascii(label).ok(),
    };
    Some(host.split('.').map(label).collect::<Option<Vec<_>>>()?.join("."))
}

fn server_pattern(text: &str) -> Option<String> {
    let host = glob::canonical(&punycode(without_port(text))?);
    let valid = match host.strip_prefix('[') {
        Some(rest) if glob::is_glob(rest) => {
            rest.chars().all(|c| c.is_ascii_hexdigit() || ":.*?]".contains(c))
        }
        Some(_) => Host::parse(&host).is_some_and(|parsed| parsed.as_str() == host),
        None => {
            host.chars().all(|c| c.is_ascii_alphanumeric() || "-.*?".contains(c))
                && host.chars().any(|c| c != '.')
        }
    };
    valid.then_some(host)
}

fn user_pattern(text: &str) -> Option<String> {
    let user = match text.split_once(':') {
        Some((name, server)) => format!("{name}:{}", punycode(server)?),
        None => text.to_owned(),
    };
    let valid = if glob::is_glob(&user) {
        user.starts_with(['@', '*', '?'])
    } else {
        <&UserId>::try_from(user.as_str()).is_ok()
    };
    valid.then(|| glob::canonical(&user))
}

fn room_pattern(text: &str) -> Option<String> {
    let valid = if glob::is_glob(text) {
        text.starts_with(['!', '#', '*'])
    } else {
        text.len() > 1 && <&RoomOrAliasId>::try_from(text).is_ok()
    };
    valid.then(|| text.to_owned())
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.hashed { write!(f, "sha256:{}", self.text) } else { f.write_str(&self.text) }
    }
}

/// The stored form: `server:example.org`, or `server#<hash>`.
impl From<Entity> for String {
    fn from(entity: Entity) -> Self {
        format!("{}{}{}", entity.kind.name(), if entity.hashed { '#' } else { ':' }, entity.text)
    }
}

impl TryFrom<String> for Entity {
    type Error = String;

    fn try_from(stored: String) -> Result<Self, String> {
        let parts = stored.split_once([':', '#']);
        let parts = parts.and_then(|(kind, text)| Some((Kind::parse(kind)?, text)));
        let (kind, text) = parts.ok_or_else(|| format!("{stored:?} names no kind of entity"))?;
        Ok(Self { kind, hashed: stored[kind.name().len()..].starts_with('#'), text: text.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn server_rules_are_mended() {
        for (typed, mended) in [
            (" Bad.Example:8448 ", "bad.example"),
            ("**.bad.example", "*.bad.example"),
            ("[::1]:8448", "[::1]"),
            ("[::1]", "[::1]"),
            ("[2001:DB8:*", "[2001:db8:*"),
            ("*.Bücher.example", "*.xn--bcher-kva.example"),
        ] {
            assert_eq!(Entity::parse(Kind::Server, typed).unwrap().to_string(), mended);
        }
    }

    #[test]
    fn what_is_no_server_glob_is_refused() {
        let long = "a".repeat(256);
        for typed in [
            "",
            " ",
            "https://bad.example",
            "@a:b.example",
            "a:b.example",
            "!r:b.example",
            "a b",
            "10.0.0.0/8",
            "{a,b}.example",
            "[ab].example",
            ":80",
            ".",
            "bü*.example",
            &long,
        ] {
            assert!(Entity::parse(Kind::Server, typed).is_err(), "{typed:?}");
        }
    }

    #[test]
    fn a_user_named_star_is_not_everyone() {
        let entity = Entity::user("@*:big.example".try_into().unwrap());
        assert!(entity.matches("@*:big.example"));
        assert!(!entity.matches("@alice:big.example"));
        assert_eq!(Entity::try_from(String::from(entity.clone())), Ok(entity));
    }
}
