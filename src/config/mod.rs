//! The config: a TOML or YAML file, then `SVALINN_*` variables.

mod foreign;
pub mod input;
mod source;
mod syntax;

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ruma::OwnedUserId;
pub use source::Origin;
use source::Values;

use crate::plan::Limits;
use crate::policy::glob::Reasons;
use crate::protection::{MAX_ITEMS, MAX_NUMBER};
use crate::values::reference::RoomRef;
use crate::values::time::{DAY, MINUTE};

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

/// One line that names the cause and the fix.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// Text that stays out of logs.
#[derive(Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

#[derive(Clone, Debug)]
pub struct Account {
    pub homeserver: String,
    pub access_token: Option<Secret>,
    pub password: Option<(String, Secret)>,
    /// The login is the one that `svalinn login` or `svalinn init` saved.
    pub oauth: bool,
    pub recovery_key: Option<Secret>,
    pub request_timeout: Duration,
}

#[derive(Clone, Debug)]
pub enum Management {
    Room(RoomRef),
    /// The bot makes the room and invites this user.
    Manager(OwnedUserId),
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub gather_quiet: Duration,
    pub gather_max: Duration,
    pub acl_interval: Duration,
    pub kick_deadline: Duration,
    pub recheck_interval: Duration,
    pub confirm_within: Duration,
    pub gate_grace: Duration,
    pub report_poll_interval: Duration,
}

#[derive(Clone, Debug)]
pub struct Health {
    pub listen: SocketAddr,
    pub path: String,
    pub healthy_status: u16,
    pub unhealthy_status: u16,
}

/// Where homeservers ask for verdicts.
#[derive(Clone, Debug)]
pub struct Listener {
    pub address: SocketAddr,
    pub policy_server: bool,
    pub antispam_secret: Option<Secret>,
    /// `None` for the bot's homeserver.
    pub key_server: Option<reqwest::Url>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub account: Account,
    pub management: Management,
    pub data_dir: PathBuf,
    pub dry_run: bool,
    pub policy_files: Vec<PathBuf>,
    pub protected_rooms: Vec<RoomRef>,
    pub protect_all_joined_rooms: bool,
    pub limits: Limits,
    pub timing: Timing,
    pub writes_in_flight: usize,
    /// In lower case, each with its `!`.
    pub prefixes: Vec<String>,
    pub allow_no_prefix: bool,

    pub redact_leaks: bool,
    pub direct_reports: bool,
    pub poll_reports: bool,
    /// Defaults for the `words` protection.
    pub words: Vec<String>,
    pub words_anywhere: bool,
    pub words_newcomer_minutes: Option<u32>,
    pub health: Option<Health>,
    pub listener: Option<Listener>,
    pub json_logs: bool,
    pub log_level: String,
    /// Keys and variables that mean nothing here, to be named once.
    pub ignored: Vec<String>,
}

impl Config {
    pub fn load(origin: &Origin) -> Result<Self, ConfigError> {
        let variables = std::env::vars_os()
            .filter_map(|(k, v)| Some((k.into_string().ok()?, v.into_string().ok()?)));
        Self::load_with(origin, variables.collect())
    }

    fn load_with(origin: &Origin, variables: Vec<(String, String)>) -> Result<Self, ConfigError> {
        let values = Values::gather(origin, variables)?;
        let config = Self::read(&values);
        // A misspelt key is the likelier cause of a missing one, so it is named first.
        let ignored = values.finish()?;
        Ok(Self { ignored, ..config? })
    }

    fn read(values: &Values) -> Result<Self, ConfigError> {
        let seconds = Duration::from_secs;
        let mut prefixes = vec!["!svalinn".to_owned()];
        let typed = values.list("prefixes")?.unwrap_or_default();
        prefixes.extend(typed.iter().map(|prefix| match prefix.to_lowercase() {
            word if word.starts_with(char::is_alphanumeric) => format!("!{word}"),
            marked => marked,
        }));
        let words = values.list("words")?.unwrap_or_default();
        if words.len() > MAX_ITEMS {
            return Err(values.wrong("words", &format!("{MAX_ITEMS} words at most")));
        }
        let rooms = values.list("protected_rooms")?.unwrap_or_default();
        let files = values.list("policy_files")?.unwrap_or_default();
        let log_format = values.parsed("log_format", "text or json", |text| {
            ["text", "json"].into_iter().find(|name| name.eq_ignore_ascii_case(text))
        })?;
        let log_level =
            values.parsed("log_level", "error, warn, info, debug or trace", |text| {
                text.parse::<tracing::Level>().ok().map(|level| level.as_str().to_lowercase())
            })?;
        let listener = listener(values)?;
        Ok(Self {
            account: account(values)?,
            management: management(values)?,
            data_dir: values
                .path("data_dir", &values.text("data_dir")?.unwrap_or_else(|| "data".into())),
            dry_run: values.flag("dry_run", false)?,
            policy_files: files.iter().map(|file| values.path("policy_files", file)).collect(),
            protected_rooms: rooms
                .iter()
                .map(|room| {
                    RoomRef::parse(room).ok_or_else(|| {
                        values.wrong("protected_rooms", "room IDs, aliases or links")
                    })
                })
                .collect::<Result<_, _>>()?,
            protect_all_joined_rooms: values.flag("protect_all_joined_rooms", false)?,
            limits: Limits {
                max_removals: values
                    .number("max_removals", 1..=usize::MAX)?
                    .unwrap_or(Limits::default().max_removals),
                moderator_level: values
                    .parsed("moderator_level", "a whole number", |text| text.parse().ok())?,
                server_acls: values.flag("server_acls", true)?,
                redact_reasons: values
                    .list("redact_reasons")?
                    .map(Reasons::new)
                    .unwrap_or_default(),
                redact_window: values.duration("redact_window", DAY)?,
                prevents: listener.is_some(),
            },
            timing: Timing {
                gather_quiet: values.duration("gather_quiet", Duration::from_millis(100))?,
                gather_max: values.duration("gather_max", seconds(1))?,
                acl_interval: values.duration("acl_interval", seconds(5))?,
                kick_deadline: values.duration("kick_deadline", seconds(10))?,
                recheck_interval: values.duration("recheck_interval", 30 * MINUTE)?,
                confirm_within: values.duration("confirm_within", 10 * MINUTE)?,
                gate_grace: values.duration("gate_grace", 10 * MINUTE)?,
                report_poll_interval: values.duration("report_poll_interval", seconds(30))?,
            },
            writes_in_flight: values.number("writes_in_flight", 1..=64)?.unwrap_or(16),
            prefixes,
            allow_no_prefix: values.flag("allow_no_prefix", false)?,

            redact_leaks: values.flag("redact_leaks", false)?,
            direct_reports: values.flag("direct_reports", false)?,
            poll_reports: values.flag("poll_reports", true)?,
            words,
            words_anywhere: values.flag("words_anywhere", false)?,
            words_newcomer_minutes: values.number("words_newcomer_minutes", 0..=MAX_NUMBER)?,
            health: health(values, listener.as_ref())?,
            listener,
            json_logs: log_format == Some("json"),
            log_level: log_level.unwrap_or_else(|| "info".into()),
            ignored: Vec::new(),
        })
    }

    /// Svalinn keeps to a folder of its own, so another bot's files beside it are left alone.
    pub fn own_dir(&self) -> PathBuf {
        self.data_dir.join("svalinn")
    }
}

fn account(values: &Values) -> Result<Account, ConfigError> {
    let homeserver = values.text("homeserver")?;
    let homeserver = homeserver
        .ok_or_else(|| values.missing("homeserver, such as https://matrix.example.org"))?;
    if crate::matrix::address(&homeserver).is_none() {
        return Err(values
            .wrong("homeserver", "a URL such as https://matrix.example.org, or a server name"));
    }
    let access_token = values.secret("access_token")?;
    if access_token
        .as_ref()
        .is_some_and(|token| !token.0.bytes().all(|byte| byte.is_ascii_graphic()))
    {
        return Err(
            values.wrong("access_token", "the token alone, with no spaces or line breaks in it")
        );
    }
    let oauth = values.flag("oauth", false)?;
    let password = match (values.text("user")?, values.secret("password")?) {
        (Some(user), Some(password)) => Some((user, password)),
        (None, Some(_)) => return Err(values.missing("user, to go with password")),
        (_, None) if access_token.is_none() && !oauth => {
            return Err(values.missing("access_token, or user and password"));
        }
        (_, None) => None,
    };
    Ok(Account {
        homeserver,
        access_token,
        password,
        oauth,
        recovery_key: values.secret("recovery_key")?,
        request_timeout: values.duration("request_timeout", REQUEST_TIMEOUT)?,
    })
}

fn management(values: &Values) -> Result<Management, ConfigError> {
    let room = values.parsed(
        "management_room",
        "a room ID, alias or link, such as #moderators:example.org",
        RoomRef::parse,
    )?;
    let manager = values
        .parsed("manager", "a user ID such as @you:example.org", |text| text.try_into().ok())?;
    let either = room.map(Management::Room).or(manager.map(Management::Manager));
    either.ok_or_else(|| values.missing("management_room, or manager to have one made for you"))
}

fn address(values: &Values, key: &str) -> Result<Option<SocketAddr>, ConfigError> {
    values.parsed(key, "a port, or an address such as 127.0.0.1:8080", |text| {
        let text = text.replace("localhost", "127.0.0.1");
        text.parse().ok().or_else(|| Some(SocketAddr::from(([127, 0, 0, 1], text.parse().ok()?))))
    })
}

fn listener(values: &Values) -> Result<Option<Listener>, ConfigError> {
    let (address, policy_server) =
        (address(values, "listen")?, values.flag("policy_server", false)?);
    let antispam_secret = values.secret("antispam_secret")?;
    if antispam_secret
        .as_ref()
        .is_some_and(|it| it.0.bytes().any(|byte| !(32..127).contains(&byte)))
    {
        return Err(values.wrong("antispam_secret", "one line of ASCII, as it goes into a header"));
    }
    let key_server =
        values.parsed("key_server", "a URL such as http://127.0.0.1:8448", |text| {
            crate::matrix::address(text).map(|(url, _)| url)
        })?;
    if !policy_server && antispam_secret.is_none() {
        return Ok(None);
    }
    let fix = "listen, such as 127.0.0.1:8090, to go with policy_server or antispam_secret";
    let address = address.ok_or_else(|| values.missing(fix))?;
    Ok(Some(Listener { address, policy_server, antispam_secret, key_server }))
}

fn health(values: &Values, listener: Option<&Listener>) -> Result<Option<Health>, ConfigError> {
    let mut listen = address(values, "health_listen")?;
    if let Some((health, other)) = listen.as_mut().zip(listener.map(|it| it.address))
        && health.port() == other.port()
        && (health.ip() == other.ip()
            || health.ip().is_unspecified()
            || other.ip().is_unspecified())
    {
        // The image's port for health checks is also Draupnir's for the antispam module.
        if !values.is_image_default("health_listen") {
            return Err(values.wrong("health_listen", "another port than listen"));
        }
        health.set_port(health.port() ^ 1);
    }
    let path = values.parsed("health_path", "a path such as /healthz", |text| {
        text.starts_with('/').then(|| text.to_owned())
    })?;
    let healthy_status = values.number("healthy_status", 200..=599)?.unwrap_or(200);
    let unhealthy_status = values.number("unhealthy_status", 200..=599)?.unwrap_or(503);
    let path = path.unwrap_or_else(|| "/healthz".into());
    Ok(listen.map(|listen| Health { listen, path, healthy_status, unhealthy_status }))
}

#[cfg(test)]
mod tests;
