//! Which events may be redacted.

use ruma::UserId;

use crate::event::{Event, kind};

/// Whether redacting this event takes away only what its sender said. State defines the room: a
/// redacted ACL shuts out everyone. The one exception is the sender's own profile.
pub fn may_redact(event: &Event) -> bool {
    let is_own_profile = || {
        event.member().is_some_and(|user| user == event.sender)
            && ["displayname", "avatar_url", "reason"].iter().any(|key| event.content.has(key))
    };
    !event.is_redacted()
        && event.kind != kind::REDACTION
        && (event.state_key.is_none() || is_own_profile())
}

/// A server may ignore a filter, so the sender is checked here.
pub fn is_target(event: &Event, sender: &UserId) -> bool {
    event.sender == sender && may_redact(event)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{event, state, user};

    const SPAMMER: &str = "@spam:a.example";

    #[test]
    fn messages_reactions_and_the_profile_go() {
        let profile = state(
            SPAMMER,
            kind::MEMBER,
            SPAMMER,
            json!({"membership": "join", "displayname": "x"}),
        );
        for event in [
            event(SPAMMER, kind::MESSAGE, json!({})),
            event(SPAMMER, kind::REACTION, json!({})),
            profile,
        ] {
            assert!(is_target(&event, &user(SPAMMER)));
            assert!(!is_target(&event, &user("@other:a.example")));
        }
    }

    #[test]
    fn state_and_what_is_already_redacted_stay() {
        let mut redacted = event(SPAMMER, kind::MESSAGE, json!({}));
        redacted.unsigned.set("redacted_because", &json!({}));
        let ban = state(
            SPAMMER,
            kind::MEMBER,
            "@other:a.example",
            json!({"membership": "ban", "reason": "x"}),
        );
        let room_state =
            [kind::ACL, kind::POWER_LEVELS, kind::JOIN_RULES, kind::CREATE, "m.policy.rule.user"]
                .map(|kind| state(SPAMMER, kind, "", json!({"reason": "x"})));
        for event in
            room_state.iter().chain([&redacted, &ban, &event(SPAMMER, kind::REDACTION, json!({}))])
        {
            assert!(!may_redact(event), "{}", event.kind);
        }
    }
}
