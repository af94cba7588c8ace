//! Spreads the settings over a fixed number of account data events. Each stays small, and one
//! change rewrites one event.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::Settings;
use crate::values::digest::Digest;

pub const COUNT: usize = 32;
const VERSION: u64 = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "the settings in account data are in format {0}, from a newer Svalinn; run that release"
    )]
    Newer(u64),
    #[error("the account data event {0} is damaged ({1}); mend it, or replace it with {{}}")]
    Damaged(String, String),
}

pub fn event_type(shard: usize) -> String {
    format!("svalinn.settings.{shard}")
}

/// The content of each event. An event with nothing in it is `{}`.
pub fn split(settings: &Settings) -> Vec<Value> {
    type Sections = BTreeMap<String, Map<String, Value>>;
    let whole: Sections =
        serde_json::to_value(settings).and_then(serde_json::from_value).unwrap_or_default();
    let mut shards = vec![Sections::new(); COUNT];
    for (section, items) in whole {
        for (key, value) in items {
            let shard = Digest::of(&key).low_bits() as usize % COUNT;
            shards[shard].entry(section.clone()).or_default().insert(key, value);
        }
    }
    let content = |sections: Sections| match sections {
        sections if sections.is_empty() => json!({}),
        sections => json!({ "version": VERSION, "sections": sections }),
    };
    shards.into_iter().map(content).collect()
}

/// What could be read, and the first fault if there was one.
pub fn join(shards: &[Value]) -> (Settings, Option<Unreadable>) {
    let (mut whole, mut fault) = (json!({}), None);
    for (index, shard) in shards.iter().enumerate().filter(|(_, shard)| **shard != json!({})) {
        let damaged = |cause: String| Unreadable::Damaged(event_type(index), cause);
        let readable = match shard["version"].as_u64() {
            Some(VERSION) => serde_json::from_value::<Settings>(shard["sections"].clone())
                .map(drop)
                .map_err(|error| damaged(error.to_string())),
            Some(newer) if newer > VERSION => {
                return (Settings::default(), Some(Unreadable::Newer(newer)));
            }
            _ => Err(damaged("it has no version".to_owned())),
        };
        if let Err(error) = readable {
            fault.get_or_insert(error);
            continue;
        }
        for (section, items) in shard["sections"].as_object().into_iter().flatten() {
            for (key, value) in items.as_object().into_iter().flatten() {
                whole[section][key] = value.clone();
            }
        }
    }
    (serde_json::from_value(whole).unwrap_or_default(), fault)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::testing::{NOW, list_id, user};
    use crate::policy::{Entity, Rule};
    use crate::settings::{Expiry, Note, Subject};

    #[test]
    fn large_settings_come_back_whole_from_small_events() {
        let (mut settings, by) = (Settings::default(), user("@mod:home.example"));
        for n in 0..1000 {
            settings.room_mut(format!("!room{n}").as_str().try_into().unwrap()).kicks = false;
        }
        for n in 0..5000 {
            let (list, entity) =
                (list_id("a"), Entity::guess(&format!("@u{n}:a.example")).unwrap());
            settings
                .exemptions
                .insert(entity.clone(), Note { reason: "known".into(), by: by.clone(), at: NOW });
            settings.expiries.insert(
                Expiry::key(&list, &entity),
                Expiry {
                    slot: Rule::new(list.clone(), entity.clone(), "").slot(),
                    list,
                    entity,
                    at: NOW,
                },
            );
        }
        settings.decide(Subject::Loss(list_id("a")), true, by, NOW);
        let shards = split(&settings);
        assert!(shards.iter().all(|shard| shard.to_string().len() < 65_000));
        assert_eq!(join(&shards), (settings, None));
    }

    #[test]
    fn a_later_releases_section_is_kept() {
        let shard = json!({"version": 1, "sections": {"future": {"key": [1]}}});
        assert!(split(&join(std::slice::from_ref(&shard)).0).contains(&shard));
    }

    #[test]
    fn damage_is_reported_and_hides_no_other_event() {
        let good = json!({"version": 1, "sections": {"rooms": {"!r": {"kicks": false}}}});
        let (settings, fault) = join(&[json!({"version": 1, "sections": {"rooms": 7}}), good]);
        assert_eq!(settings.rooms.len(), 1);
        assert!(
            matches!(fault, Some(Unreadable::Damaged(name, _)) if name == "svalinn.settings.0")
        );
        assert_eq!(join(&[json!({"version": 2})]).1, Some(Unreadable::Newer(2)));
    }
}
