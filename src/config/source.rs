//! Gathers raw values from the file and the environment, and reads them by type.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use config::{Environment, Source, Value, ValueKind};

use super::syntax::{parse, read_text};
use super::{ConfigError, Secret, foreign};
use crate::values::suggest::closest;
use crate::values::time::DAY;

pub(super) const KEYS: &[&str] = &[
    "homeserver",
    "access_token",
    "access_token_file",
    "user",
    "password",
    "password_file",
    "oauth",
    "recovery_key",
    "recovery_key_file",
    "management_room",
    "manager",
    "data_dir",
    "dry_run",
    "policy_files",
    "protected_rooms",
    "protect_all_joined_rooms",
    "max_removals",
    "moderator_level",
    "server_acls",
    "gather_quiet",
    "gather_max",
    "acl_interval",
    "kick_deadline",
    "recheck_interval",
    "confirm_within",
    "gate_grace",
    "report_poll_interval",
    "request_timeout",
    "writes_in_flight",
    "prefixes",
    "allow_no_prefix",
    "redact_reasons",
    "redact_window",
    "redact_leaks",
    "direct_reports",
    "poll_reports",
    "words",
    "words_anywhere",
    "words_newcomer_minutes",
    "listen",
    "policy_server",
    "antispam_secret",
    "antispam_secret_file",
    "key_server",
    "health_listen",
    "health_path",
    "healthy_status",
    "unhealthy_status",
    "log_format",
    "log_level",
];

/// Where the config comes from.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub file: Option<PathBuf>,
    /// The other bot that the file is said to be for.
    pub bot: Option<&'static str>,
    /// Secrets that flags point to: the key, the flag and the file.
    pub secret_files: Vec<(&'static str, &'static str, PathBuf)>,
}

pub(super) struct Setting {
    pub value: Value,
    /// As the user knows it, such as `SVALINN_DRY_RUN` or `noop in production.yaml`.
    pub name: String,
    /// What its relative paths start from.
    pub base: PathBuf,
}

#[derive(Default)]
pub(super) struct Values {
    settings: BTreeMap<String, Setting>,
    ignored: Vec<String>,
    file: Option<PathBuf>,
}

fn is_key(key: &str) -> bool {
    KEYS.contains(&key)
}

impl Values {
    pub fn gather(origin: &Origin, variables: Vec<(String, String)>) -> Result<Self, ConfigError> {
        let mut values = Self { file: origin.file.clone(), ..Self::default() };
        let environment = Environment::with_prefix("SVALINN").ignore_empty(true);
        let variables =
            environment.source(Some(variables.into_iter().collect())).collect().unwrap_or_default();
        let variables: BTreeMap<String, Value> = variables.into_iter().collect();
        let variable = |key: &str, value: &Value| Setting {
            value: value.clone(),
            name: format!("SVALINN_{}", key.to_uppercase()),
            base: PathBuf::new(),
        };
        // The image's defaults, which a config file overrides.
        for (key, value) in &variables {
            if let Some(key) = key.strip_prefix("default_").filter(|key| is_key(key)) {
                values.settings.insert(key.to_owned(), variable(&format!("default_{key}"), value));
            }
        }
        if let Some(path) = &origin.file {
            values.add_file(path, origin)?;
        }
        let mut overrides = BTreeMap::new();
        for (key, value) in
            variables.iter().filter(|(key, _)| !key.strip_prefix("default_").is_some_and(is_key))
        {
            // Kubernetes sets variables such as SVALINN_PORT for a service of that name.
            if is_key(key) || closest(key, KEYS.iter().copied()).is_some() {
                overrides.insert(key.clone(), variable(key, value));
            } else {
                values.ignored.push(variable(key, value).name);
            }
        }
        for (key, flag, path) in &origin.secret_files {
            let (value, name) = (path.display().to_string().into(), flag.to_string());
            overrides.remove(*key);
            overrides.insert(format!("{key}_file"), Setting { value, name, base: PathBuf::new() });
        }
        for key in overrides.keys() {
            let twin =
                key.strip_suffix("_file").map_or_else(|| format!("{key}_file"), str::to_owned);
            values.settings.remove(&twin);
        }
        values.settings.extend(overrides);
        Ok(values)
    }

    fn add_file(&mut self, path: &Path, origin: &Origin) -> Result<(), ConfigError> {
        let table =
            parse(path).map_err(|cause| ConfigError(format!("{}: {cause}", path.display())))?;
        let (own, ignored) = if foreign::is_foreign(&table) {
            let has_password = origin.secret_files.iter().any(|(key, ..)| *key == "password");
            foreign::translate(table, origin.bot, has_password)
        } else {
            let key = |name: &str| name.trim().to_lowercase().replace('-', "_");
            (table.into_iter().map(|(name, value)| (key(&name), name, value)).collect(), Vec::new())
        };
        self.ignored.extend(ignored);
        for (key, name, value) in own.into_iter().filter(|(.., value)| value.kind != ValueKind::Nil)
        {
            // The other bots start their paths from the working folder.
            let is_own = name.to_lowercase().replace('-', "_") == key;
            let base = path.parent().filter(|_| is_own).unwrap_or(Path::new("")).to_owned();
            self.settings.insert(
                key,
                Setting { value, name: format!("{name} in {}", path.display()), base },
            );
        }
        Ok(())
    }

    /// Refuses unknown keys, and returns those that are only ignored.
    pub fn finish(self) -> Result<Vec<String>, ConfigError> {
        let Some((key, setting)) = self.settings.iter().find(|(key, _)| !is_key(key)) else {
            return Ok(self.ignored);
        };
        let fix = closest(key, KEYS.iter().copied())
            .map_or("remove it".to_owned(), |near| format!("did you mean {near}?"));
        Err(ConfigError(format!("{} is not a setting; {fix}", setting.name)))
    }

    pub fn is_image_default(&self, key: &str) -> bool {
        self.settings.get(key).is_some_and(|it| it.name.starts_with("SVALINN_DEFAULT_"))
    }

    pub fn missing(&self, what: &str) -> ConfigError {
        ConfigError(match &self.file {
            Some(file) => format!("{}: set {what}", file.display()),
            None => format!(
                "no config: pass --config FILE (svalinn init writes one), or use SVALINN_* variables to set {what}"
            ),
        })
    }

    /// The value is never quoted: it may be a secret under the wrong key.
    pub fn wrong(&self, key: &str, expected: &str) -> ConfigError {
        let setting = self.settings.get(key).or_else(|| self.settings.get(&format!("{key}_file")));
        ConfigError(format!("{} must be {expected}", setting.map_or(key, |setting| &setting.name)))
    }

    fn raw(&self, key: &str) -> Result<Option<String>, ConfigError> {
        debug_assert!(is_key(key), "{key}");
        let text = self.settings.get(key).map(|setting| setting.value.clone().into_string());
        let text = text.transpose().map_err(|_| self.wrong(key, "a single value"))?;
        Ok(text.filter(|text| !text.trim().is_empty()))
    }

    pub fn text(&self, key: &str) -> Result<Option<String>, ConfigError> {
        Ok(self.raw(key)?.map(|text| text.trim().to_owned()))
    }

    pub fn parsed<T>(
        &self,
        key: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ConfigError> {
        self.text(key)?
            .map(|text| parse(&text).ok_or_else(|| self.wrong(key, expected)))
            .transpose()
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool, ConfigError> {
        Ok(self.parsed(key, "true or false", crate::values::suggest::switch)?.unwrap_or(default))
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, ConfigError> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.parsed(key, &expected, |text| {
            text.parse().ok().filter(|number| range.contains(number))
        })
    }

    pub fn duration(&self, key: &str, default: Duration) -> Result<Duration, ConfigError> {
        let read =
            |text: &str| crate::values::time::parse_span(text).filter(|span| *span <= 365 * DAY);
        Ok(self
            .parsed(
                key,
                "a duration with its unit, such as \"5s\", above zero and up to a year",
                read,
            )?
            .unwrap_or(default))
    }

    /// An array, or text with commas.
    pub fn list(&self, key: &str) -> Result<Option<Vec<String>>, ConfigError> {
        let Some(setting) = self.settings.get(key) else { return Ok(None) };
        let items = match setting.value.clone().into_array() {
            Ok(items) => items.into_iter().map(Value::into_string).collect(),
            Err(_) => setting
                .value
                .clone()
                .into_string()
                .map(|text| text.split(',').map(str::to_owned).collect()),
        };
        let items: Vec<String> = items.map_err(|_| self.wrong(key, "a list of texts"))?;
        Ok(Some(
            items
                .iter()
                .map(|item| item.trim().to_owned())
                .filter(|item| !item.is_empty())
                .collect(),
        ))
    }

    /// A relative path starts from the config file's folder.
    pub fn path(&self, key: &str, text: &str) -> PathBuf {
        let default = self.file.as_deref().and_then(Path::parent);
        self.settings
            .get(key)
            .map(|setting| &*setting.base)
            .or(default)
            .unwrap_or(Path::new(""))
            .join(text)
    }

    pub fn secret(&self, key: &str) -> Result<Option<Secret>, ConfigError> {
        let file_key = format!("{key}_file");
        let text = match (self.raw(key)?, self.text(&file_key)?) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(self.wrong(key, &format!("removed, since {file_key} is set too")));
            }
            (Some(text), None) => text,
            (None, Some(path)) => {
                let path = self.path(&file_key, &path);
                let text = read_text(&path).and_then(|text| {
                    if text.trim().is_empty() { Err("it is empty".to_owned()) } else { Ok(text) }
                });
                text.map_err(|cause| {
                    ConfigError(format!("{file_key} {}: {cause}", path.display()))
                })?
            }
        };
        // A password may really start or end with a space.
        Ok(Some(Secret::new(if key == "password" {
            text.trim_end_matches('\n')
        } else {
            text.trim()
        })))
    }
}
