//! Mjolnir's and Draupnir's account data. It is edited in place, so that what Svalinn does not
//! understand stays for them.

use serde_json::{Value, json};

/// An account data event that holds an array of strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Array {
    pub event_type: &'static str,
    key: &'static str,
}

pub const PROTECTED_ROOMS: Array =
    Array { event_type: "org.matrix.mjolnir.protected_rooms", key: "rooms" };
pub const WATCHED_LISTS: Array =
    Array { event_type: "org.matrix.mjolnir.watched_lists", key: "references" };
pub const PROTECTIONS: Array =
    Array { event_type: "org.matrix.mjolnir.enabled_protections", key: "enabled" };
pub const DEFAULT_LIST: &str = "org.matrix.mjolnir.default_list";
pub const MANAGEMENT_ROOM: &str = "space.draupnir.zero_touch_deploy_room";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the account data event {} is damaged; its \"{}\" must be an array", .0.event_type, .0.key)]
pub struct Damaged(Array);

impl Array {
    fn raw(self, content: &Value) -> Result<&[Value], Damaged> {
        match content.as_object().ok_or(Damaged(self))?.get(self.key) {
            None => Ok(&[]),
            Some(items) => items.as_array().map(Vec::as_slice).ok_or(Damaged(self)),
        }
    }

    pub fn read(self, content: &Value) -> Result<Vec<String>, Damaged> {
        Ok(self.raw(content)?.iter().filter_map(Value::as_str).map(str::to_owned).collect())
    }

    /// The content without the strings that `remove` picks, and with those of `add` that it lacks.
    pub fn edit(
        self,
        content: &Value,
        remove: impl Fn(&str) -> bool,
        add: &[String],
    ) -> Result<Value, Damaged> {
        let mut items = self.raw(content)?.to_vec();
        items.retain(|item| !item.as_str().is_some_and(&remove));
        for item in add {
            if !items.iter().any(|present| present == item) {
                items.push(json!(item));
            }
        }
        let mut content = content.clone();
        content[self.key] = items.into();
        Ok(content)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_keeps_what_it_does_not_understand() {
        let before = json!({"rooms": ["!a", 7, "!b", "!a"], "schema": 2});
        let after = PROTECTED_ROOMS.edit(&before, |room| room == "!a", &["!b".into(), "!c".into()]);
        assert_eq!(after, Ok(json!({"rooms": [7, "!b", "!c"], "schema": 2})));
    }

    #[test]
    fn damaged_content_is_never_edited() {
        assert!(PROTECTED_ROOMS.edit(&json!({"rooms": "!a"}), |_| false, &[]).is_err());
    }
}
