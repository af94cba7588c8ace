//! Who may join a room.

use std::collections::BTreeSet;

use ruma::OwnedRoomId;

use crate::values::event::Object;

/// The content of `m.room.join_rules`, kept whole so that it can be put back exactly.
#[derive(Clone, Debug, Default)]
pub struct JoinRule(pub Object);

impl JoinRule {
    /// Marks a join rule as the bot's. A client that a person changes it with leaves the mark out.
    const MARK: &str = "svalinn.lockdown";

    pub fn lockdown() -> Self {
        Self(Object::from(&serde_json::json!({"join_rule": "invite", Self::MARK: true})))
    }

    pub fn is_lockdown(&self) -> bool {
        self.0.has(Self::MARK) && self.name() == "invite"
    }

    /// A room with no join rule is invite-only.
    pub fn name(&self) -> String {
        self.0.text("join_rule").unwrap_or_else(|| "invite".to_owned())
    }

    /// A knock, too, is answered with an invitation.
    pub fn needs_invitation(&self) -> bool {
        matches!(self.name().as_str(), "invite" | "knock")
    }

    pub fn is_public(&self) -> bool {
        self.name() == "public"
    }

    /// The rooms whose members may join, or `None` if the room is not restricted. Malformed
    /// entries admit nobody.
    pub fn allowed_rooms(&self) -> Option<BTreeSet<OwnedRoomId>> {
        matches!(self.name().as_str(), "restricted" | "knock_restricted").then(|| {
            let entries = self.0.items::<Object>("allow").into_iter();
            entries
                .filter(|entry| entry.text("type").as_deref() == Some("m.room_membership"))
                .filter_map(|entry| entry.get("room_id"))
                .collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn malformed_allow_entries_are_ignored() {
        let rule = JoinRule(Object::from(&json!({"join_rule": "knock_restricted", "allow": [
            7, {"type": "m.room_membership"}, {"type": "other", "room_id": "!no"},
            {"type": "m.room_membership", "room_id": "#alias:a.example"},
            {"type": "m.room_membership", "room_id": "!yes"},
        ]})));
        assert_eq!(Vec::from_iter(rule.allowed_rooms().unwrap()), ["!yes"]);
    }
}
