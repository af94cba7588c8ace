//! Mjolnir's and Draupnir's YAML, in Svalinn's terms.

use std::collections::BTreeMap;

use config::{Value, ValueKind};

use super::source::KEYS;

/// Their key, and Svalinn's. Where two give the same key, the later wins.
const SAME: [(&str, &str); 18] = [
    ("homeserverUrl", "homeserver"),
    // Past Pantalaimon, since Svalinn does its own encryption.
    ("rawHomeserverUrl", "homeserver"),
    ("accessToken", "access_token"),
    ("dataPath", "data_dir"),
    ("managementRoom", "management_room"),
    ("initialManager", "manager"),
    ("logLevel", "log_level"),
    ("noop", "dry_run"),
    ("protectedRooms", "protected_rooms"),
    ("protectAllJoinedRooms", "protect_all_joined_rooms"),
    ("automaticallyRedactForReasons", "redact_reasons"),
    ("commands.allowNoPrefix", "allow_no_prefix"),
    ("protections.wordlist.words", "words"),
    ("protections.wordlist.minutesBeforeTrusting", "words_newcomer_minutes"),
    ("pollReports", "poll_reports"),
    ("health.healthz.endpoint", "health_path"),
    ("health.healthz.healthyStatus", "healthy_status"),
    ("health.healthz.unhealthyStatus", "unhealthy_status"),
];

/// Svalinn's key, the name that it was given under, and its value.
type Translated = Vec<(String, String, Value)>;

pub fn is_foreign(table: &BTreeMap<String, Value>) -> bool {
    ["homeserverUrl", "rawHomeserverUrl"].iter().any(|key| table.contains_key(*key))
}

fn flatten(
    prefix: &str,
    table: impl IntoIterator<Item = (String, Value)>,
    flat: &mut BTreeMap<String, Value>,
) {
    for (key, value) in table {
        match value.kind {
            ValueKind::Table(inner) => flatten(&format!("{prefix}{key}."), inner, flat),
            ValueKind::Nil => {}
            _ => drop(flat.insert(format!("{prefix}{key}"), value)),
        }
    }
}

fn listening(address: Option<Value>, usual: &str, port: Option<Value>) -> Option<Value> {
    let address = address.map_or(usual.to_owned(), |address| address.to_string());
    let address = if address.contains(':') { format!("[{address}]") } else { address };
    let port = port.map_or("8080".to_owned(), |port| port.to_string());
    Some(format!("{address}:{port}").into())
}

/// Also returns the keys that have no counterpart.
pub fn translate(
    table: BTreeMap<String, Value>,
    bot: Option<&str>,
    has_password: bool,
) -> (Translated, Vec<String>) {
    let mut flat = BTreeMap::new();
    flatten("", table, &mut flat);
    let is_on = |value: Option<Value>| value.and_then(|value| value.into_bool().ok());
    let mut own = Translated::new();
    let mut set = |key: &str, theirs: &str, value: Option<Value>| {
        own.extend(value.map(|value| (key.to_owned(), theirs.to_owned(), value)));
    };

    let proxied = is_on(flat.get("pantalaimon.use").cloned()) == Some(true);
    if !proxied && flat.contains_key("homeserverUrl") {
        // Without Pantalaimon this often still holds the sample file's address.
        flat.remove("rawHomeserverUrl");
    }
    for section in ["pantalaimon", "encryption"] {
        let [used, user, password] =
            ["use", "username", "password"].map(|key| flat.remove(&format!("{section}.{key}")));
        if is_on(used) == Some(true) && (password.is_some() || has_password) {
            set("user", &format!("{section}.username"), user);
            set("password", &format!("{section}.password"), password);
            flat.remove("accessToken");
        }
    }
    // Their word lists match inside longer words.
    let has_words = flat.contains_key("protections.wordlist.words");
    set("words_anywhere", "protections.wordlist.words", has_words.then(|| true.into()));
    for (theirs, key) in SAME {
        set(key, theirs, flat.remove(theirs));
    }
    set(
        "server_acls",
        "disableServerACL",
        is_on(flat.remove("disableServerACL")).map(|off| (!off).into()),
    );

    let [enabled, address, port] =
        ["enabled", "address", "port"].map(|key| flat.remove(&format!("health.healthz.{key}")));
    if is_on(enabled) == Some(true) {
        set(
            "health_listen",
            "health.healthz.address and port",
            listening(address, "0.0.0.0", port),
        );
    }
    let is_served = |key: &str| is_on(flat.get(key).cloned()) == Some(true);
    if is_served("web.enabled") && is_served("web.synapseHTTPAntispam.enabled") {
        const SECRET: &str = "web.synapseHTTPAntispam.authorization";
        let [_, _, address, port] = ["enabled", "synapseHTTPAntispam.enabled", "address", "port"]
            .map(|key| flat.remove(&format!("web.{key}")));
        set("listen", "web.address and port", listening(address, "localhost", port));
        set("antispam_secret", SECRET, flat.remove(SECRET));
    }

    let extra =
        flat.remove("commands.additionalPrefixes").and_then(|value| value.into_array().ok());
    let names = bot.map_or(vec!["draupnir", "mjolnir"], |bot| vec![bot]);
    let prefixes: Vec<Value> =
        extra.into_iter().flatten().chain(names.into_iter().map(Value::from)).collect();
    set("prefixes", "commands.additionalPrefixes", Some(prefixes.into()));

    let mut ignored = Vec::new();
    for (key, value) in flat {
        if KEYS.contains(&key.as_str()) {
            set(&key, &key, Some(value));
        } else {
            ignored.push(key);
        }
    }
    (own, ignored)
}
