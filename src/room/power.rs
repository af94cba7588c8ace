//! Who may do what in a room, by its version's authorisation rules.

use ruma::events::room::power_levels::{
    RoomPowerLevels, RoomPowerLevelsEventContent, RoomPowerLevelsSource, UserPowerLevel,
};
use ruma::room_version_rules::AuthorizationRules;
use ruma::{Int, OwnedUserId, RoomId, RoomVersionId, UserId};

use crate::values::event::{Event, Object, kind};

/// Something that takes a power level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ability {
    Acl,
    Kick,
    Ban,
    Redact,
    Speak,
    Invite,
    JoinRules,
    PowerLevels,
}

/// A level that a user lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shortfall {
    pub ability: Ability,
    pub needs: i64,
    pub has: i64,
}

/// Why one member cannot act on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Lacks(Shortfall),
    /// The target's level, which is not below the actor's.
    Outranked(i64),
}

/// The level of a version 12 room's creators.
pub const CREATOR: i64 = i64::MAX;

#[derive(Clone, Debug)]
pub struct Power {
    pub version: String,
    rules: AuthorizationRules,
    creators: Vec<OwnedUserId>,
    content: Option<Object>,
    levels: RoomPowerLevels,
}

impl Default for Power {
    fn default() -> Self {
        let rules = AuthorizationRules::V1;
        let levels = RoomPowerLevels::new(RoomPowerLevelsSource::None, &rules, []);
        Self { version: "1".to_owned(), rules, creators: Vec::new(), content: None, levels }
    }
}

impl Power {
    pub(super) fn set_create(&mut self, room: &RoomId, event: &Event) {
        self.version = event.content.text("room_version").unwrap_or_else(|| "1".to_owned());
        let known = RoomVersionId::try_from(self.version.as_str()).ok().and_then(|id| id.rules());
        self.rules = match known {
            Some(rules) => rules.authorization,
            // Creators gained their rank in the same change that took the server out of room IDs.
            None if room.server_name().is_none() => AuthorizationRules::V12,
            None => AuthorizationRules::V11,
        };
        self.creators = vec![event.sender.clone()];
        if self.rules.additional_room_creators {
            self.creators.extend(event.content.items::<OwnedUserId>("additional_creators"));
        }
        self.rebuild();
    }

    pub(super) fn set_levels(&mut self, content: &Object) {
        self.content = Some(content.clone());
        self.rebuild();
    }

    fn rebuild(&mut self) {
        let source = self.content.as_ref().map(read_levels).into();
        self.levels = RoomPowerLevels::new(source, &self.rules, self.creators.clone());
    }

    pub fn level(&self, user: &UserId) -> i64 {
        match self.levels.for_user(user) {
            UserPowerLevel::Int(level) => level.into(),
            _ => CREATOR,
        }
    }

    /// Who made the room. Its additional creators are only whom that sender chose to name.
    pub fn founder(&self) -> Option<&OwnedUserId> {
        self.creators.first()
    }

    pub fn default_level(&self) -> i64 {
        self.levels.users_default.into()
    }

    pub fn needed_for_state(&self, kind: &str) -> i64 {
        self.levels.for_state(kind.into()).into()
    }

    fn needed_to_send(&self, kind: &str) -> i64 {
        self.levels.for_message(kind.into()).into()
    }

    pub fn needed(&self, ability: Ability) -> i64 {
        match ability {
            Ability::Acl => self.needed_for_state(kind::ACL),
            Ability::Kick => self.levels.kick.into(),
            Ability::Ban => self.levels.ban.into(),
            Ability::Redact => self.needed_to_send(kind::REDACTION).max(self.levels.redact.into()),
            Ability::Speak => self.needed_to_send(kind::MESSAGE),
            Ability::Invite => self.levels.invite.into(),
            Ability::JoinRules => self.needed_for_state(kind::JOIN_RULES),
            Ability::PowerLevels => self.needed_for_state(kind::POWER_LEVELS),
        }
    }

    pub fn check(&self, user: &UserId, ability: Ability) -> Result<(), Shortfall> {
        let (needs, has) = (self.needed(ability), self.level(user));
        if has >= needs { Ok(()) } else { Err(Shortfall { ability, needs, has }) }
    }

    pub fn can(&self, user: &UserId, ability: Ability) -> bool {
        self.check(user, ability).is_ok()
    }

    pub fn check_on(
        &self,
        user: &UserId,
        ability: Ability,
        target: &UserId,
    ) -> Result<(), Obstacle> {
        self.check(user, ability).map_err(Obstacle::Lacks)?;
        let theirs = self.level(target);
        if self.level(user) > theirs { Ok(()) } else { Err(Obstacle::Outranked(theirs)) }
    }

    /// Whether redacting an ACL leaves its three keys, as MSC2870 has it.
    pub fn redaction_keeps_acl(&self) -> bool {
        self.version == "org.matrix.msc2870"
    }
}

/// Old room versions accept almost anything here, so what ruma rejects is read key by key.
fn read_levels(content: &Object) -> RoomPowerLevelsEventContent {
    serde_json::from_str(&content.to_json()).unwrap_or_else(|_| {
        let level = |object: &Object, key: &str| {
            let text = object.text(key).and_then(|text| text.trim().parse().ok());
            Int::new(text.or_else(|| object.get::<f64>(key).map(|level| level as i64))?)
        };
        let mut levels = RoomPowerLevelsEventContent::new(&AuthorizationRules::V1);
        for (key, field) in [
            ("ban", &mut levels.ban),
            ("kick", &mut levels.kick),
            ("redact", &mut levels.redact),
            ("invite", &mut levels.invite),
            ("events_default", &mut levels.events_default),
            ("state_default", &mut levels.state_default),
            ("users_default", &mut levels.users_default),
        ] {
            *field = level(content, key).unwrap_or(*field);
        }
        let (users, events) = (content.object("users"), content.object("events"));
        levels.users =
            users.keys().filter_map(|id| Some((id.try_into().ok()?, level(&users, id)?))).collect();
        levels.events =
            events.keys().filter_map(|kind| Some((kind.into(), level(&events, kind)?))).collect();
        levels
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::dev::testing::{state, user};

    fn power(room: &str, version: &str, levels: serde_json::Value) -> Power {
        let create = json!({"room_version": version, "additional_creators": ["@second:a.example"]});
        let mut power = Power::default();
        power.set_levels(&Object::from(&levels));
        power.set_create(
            room.try_into().unwrap(),
            &state("@first:a.example", kind::CREATE, "", create),
        );
        power
    }

    #[test]
    fn creators_outrank_everyone_from_version_12() {
        let (bot, levels) = (user("@bot:a.example"), json!({"users": {"@bot:a.example": 100}}));
        for creator in ["@first:a.example", "@second:a.example"].map(user) {
            for version in ["12", "org.example.future"] {
                let check =
                    power("!r", version, levels.clone()).check_on(&bot, Ability::Kick, &creator);
                assert_eq!(check, Err(Obstacle::Outranked(CREATOR)));
            }
            let old = power("!r:a.example", "11", levels.clone());
            assert_eq!(old.check_on(&bot, Ability::Kick, &creator), Ok(()));
        }
    }

    #[test]
    fn one_bad_level_hides_no_other() {
        let levels =
            json!({"kick": " 70 ", "ban": 60.5, "users": {"nobody": 1, "@bot:a.example": "65"}});
        let (power, bot) = (power("!r:a.example", "1", levels), user("@bot:a.example"));
        assert!(power.can(&bot, Ability::Ban));
        assert_eq!(
            power.check(&bot, Ability::Kick),
            Err(Shortfall { ability: Ability::Kick, needs: 70, has: 65 })
        );
    }
}
