//! Problems, each with its fix.

use ruma::RoomId;

use super::{Line, count, few, level, list, room, say};
use crate::news::problem::{Advice, Problem};
use crate::plan::{Breakage, Finding, MODERATOR_LEVEL, ROUNDS, World};
use crate::room::{Ability, Shortfall};

pub fn promote(world: &World, shortfalls: &[Shortfall]) -> Line {
    let ability = |shortfall: &Shortfall| {
        Line::text(match shortfall.ability {
            Ability::Acl => "change the server ACL",
            Ability::Kick => "kick",
            Ability::Ban => "ban",
            Ability::Redact => "redact",
            Ability::Speak => "post summaries",
            Ability::Invite => "invite",
            Ability::JoinRules => "lock the room down",
            Ability::PowerLevels => "change power levels",
        })
    };
    let Some(most) = shortfalls.iter().max_by_key(|shortfall| shortfall.needs) else {
        return Line::default();
    };
    let (others, last) = shortfalls.split_at(shortfalls.len() - 1);
    let parts = [others, last].into_iter().filter(|part| !part.is_empty());
    let abilities =
        Line::join(parts.map(|part| Line::join(part.iter().map(ability), ", ")), " and ");
    say!(
        "The bot lacks the power to {}. Raise {} from level {} to {}.",
        abilities,
        world.me,
        level(most.has),
        level(most.needs)
    )
}

pub fn finding(finding: &Finding) -> Line {
    let repair = say!(
        "Other servers may refuse the repair, since the broken ACL denies this one too. If they do, upgrade the room."
    );
    match finding {
        Finding::Broken(breakage) => match breakage {
            Breakage::Redacted => say!("Its ACL was redacted, which shuts out every server."),
            Breakage::NoAllow => say!("Its ACL allows no server at all."),
            Breakage::ShutsOutBot => say!("Its ACL shuts out the bot's own server."),
        }
        .then(say!("Mend it with `!svalinn acl rollback <room>` or `!svalinn acl open <room>`."))
        .then(repair),
        Finding::ModeratorShutOut(user) => say!(
            "Its ACL shuts out the moderator {}. `!svalinn why {}` says which entry does.",
            user,
            user
        ),
        Finding::Rival(user) => {
            say!(
                "{} keeps removing the bot's ACL entries, and the bot puts them back {} times at most. If that is another bot, stop it. Then run `!svalinn sync`.",
                user,
                ROUNDS as usize
            )
        }
        Finding::Full => {
            say!(
                "Its own entries fill its ACL, so banned servers are only kicked on sight. `!svalinn acl adopt <room>` makes space."
            )
        }
    }
}

fn removal(world: &World, id: &RoomId) -> Option<Line> {
    let by = world.labels.get(id)?.removed_by.as_ref().filter(|_| !world.rooms.contains_key(id))?;
    Some(say!("{} removed the bot", by))
}

pub fn problem(world: &World, problem: &Problem) -> Line {
    match problem {
        Problem::DataFolder(cause) => {
            say!(
                "The data folder cannot be written ({}). Bans are still enforced, but new ones may never be lifted, and questions cannot be answered: type a command in full, with `--yes` to confirm it. Free some space, then restart the bot.",
                cause
            )
        }
        Problem::Settings(cause) => {
            say!("Nothing is lifted and no setting is saved there, because {}.", cause)
        }
        Problem::ManagementLost => say!("The bot is not in the management room. Invite it back."),
        Problem::ManagementUpgraded(id, cause) => say!(
            "This room was upgraded, and the bot could not follow: {}. Invite it to {}. Until then, command it here.",
            cause,
            room(world, id)
        ),
        Problem::Bystanders(users) => say!(
            "The management room has been open, so these members can read it but are no moderators: {}. Remove them, or give them level {}.",
            few(users.iter().map(Line::code)),
            level(MODERATOR_LEVEL)
        ),
        Problem::Acl(id, found) => say!("{}: {}", room(world, id), finding(found)),
        Problem::PolicyServer(id, cause) => say!(
            "The bot cannot change the policy server of {}: {}. It keeps trying. Give it the power, or have an admin there set `m.room.policy` to an empty object and run `!svalinn policy-server off {} --yes`.",
            room(world, id),
            cause,
            id.as_str()
        ),
        Problem::NotInRoom(id) => say!(
            "{} is not protected: {}. Invite the bot, or run `!svalinn rooms remove {}`.",
            room(world, id),
            removal(world, id)
                .unwrap_or_else(|| say!("the bot was removed from it, or never joined")),
            id.as_str()
        ),
        Problem::RoomFailing(id, cause) => {
            say!("{} is behind: {}. The bot keeps trying.", room(world, id), cause)
        }
        Problem::ListUnreadable(id, cause, kept) => {
            let meanwhile = match kept {
                Some(kept) => say!("Its last known rules ({}) stay in force.", kept),
                None => say!("It was never read, so no ban is lifted meanwhile."),
            };
            let fix = id.room().map(|id| say!("Let the bot back in and `!svalinn watch` it again, or run `!svalinn unwatch {}`.", id.as_str()));
            let cause =
                id.room().and_then(|id| removal(world, &id)).unwrap_or_else(|| Line::text(cause));
            say!("The list {} cannot be read: {}.", list(world, id), cause)
                .then(meanwhile)
                .then(fix.unwrap_or_default())
        }
        Problem::Unresolved(text, cause) => {
            say!(
                "`{}` leads to no room: {}. Remove it with `unwatch` or `rooms remove`, or from the config.",
                text,
                cause
            )
        }
        Problem::Power(id, shortfalls) => {
            say!("{}: {}", room(world, id), promote(world, shortfalls))
        }
        Problem::Unfollowed(id, cause) => {
            say!(
                "{} should be protected too, but {}. Invite the bot, or run `!svalinn rooms remove {}`.",
                room(world, id),
                cause,
                id.as_str()
            )
        }
        Problem::ExpiryFailed(id, cause) => say!(
            "A temporary ban in {} is overdue: {}. The bot keeps trying.",
            list(world, id),
            cause
        ),
        Problem::GateBlind(id, unread) => {
            say!(
                "The gate of {} does nothing until the bot is in {}. Use `!svalinn rooms join`.",
                room(world, id),
                few(unread.iter().map(|id| room(world, id)))
            )
        }
        Problem::NoKeys => {
            say!(
                "The encryption keys of this login are not in the data folder, so the bot cannot read or write in encrypted rooms. Bans and ACLs still work. Give it a new access token, or a user and password, or run `svalinn login`."
            )
        }
        Problem::CrossSigning(cause) => say!("The bot's device could not be verified: {}.", cause),
        Problem::UnknownProtection(name) => {
            say!(
                "The protection `{}` is enabled, but Svalinn has no counterpart. `!svalinn protections disable {}` clears this.",
                name,
                name
            )
        }
    }
}

pub fn advice(world: &World, advice: &Advice) -> Line {
    match advice {
        Advice::OpenManagement => say!(
            "Strangers can join the management room and read its reports. Make it invite-only."
        ),
        Advice::SilentModule { is_set_up, has_wrong_secret } => {
    say!("The antispam module is silent, so {} itself refuses nothing, and its users see spam until it is redacted.", world.me.server_name().as_str())
    .then(match (is_set_up, has_wrong_secret) {
        (false, _) => say!("Set `antispam_secret`, and install `synapse-http-antispam` on the homeserver."),
        (true, true) => say!("It sends another secret than `antispam_secret`."),
        (true, false) => say!("Check its `base_url`, and that `check_event_for_spam` is among its `enabled_callbacks`."),
    })
}
Advice::KeyServer(cause) => super::prevention::key_server(cause),
Advice::PolicyServerOff(rooms) => say!(
    "The policy server is on for {}, but off in the config. Set `policy_server = true`, or run `!svalinn policy-server off all`.", count(*rooms, "room")),
Advice::RateLimited(times, last) => {
            say!(
                "The homeserver rate-limited the bot {}, last at {}. Ask its admin to lift the limit for {}; in Synapse that is `override_ratelimit`.",
                count(*times, "time"),
                last,
                world.me
            )
        }
        Advice::Unverified { has_recovery } => {
            say!("The bot's device is not verified, so some clients withhold keys from it.").then(match has_recovery {
                true => say!("Put the account's recovery key in `recovery_key` in the config."),
                false => say!("Its account has no recovery set up. Log in to it with a client, set up recovery there, resetting its identity if need be, and put that key in `recovery_key`."),
            })
        }
        Advice::Power(id, shortfalls) => {
            say!("{}: {}", room(world, id), promote(world, shortfalls))
        }
        Advice::OpenDoor(id, door) => {
            say!(
                "{} admits the members of {}, which is open to anyone and unprotected. Run `!svalinn rooms add {}`.",
                room(world, id),
                room(world, door),
                door.as_str()
            )
        }
        Advice::UnknownDoor(id, door) => {
            say!(
                "{} admits the members of {}, which is unprotected and may be open to anyone. Run `!svalinn rooms add {}`.",
                room(world, id),
                room(world, door),
                door.as_str()
            )
        }
        Advice::NoValidAllow(id) => say!(
            "{} is restricted, but names no valid room to admit. Only invitations work.",
            room(world, id)
        ),
        Advice::NoVoucher(id) => {
            say!(
                "No server can vouch for a join to {}. Give invite power to a member whose server is in an allowed room.",
                room(world, id)
            )
        }
        Advice::ReadOnlyList(id, shortfall) => {
            say!(
                "{} is read-only. If it is yours, raise {} from level {} to {}.",
                list(world, id),
                world.me,
                level(shortfall.has),
                level(shortfall.needs)
            )
        }
        Advice::AclRedactors(rooms, users) => say!(
    "In {}, the ACL can be redacted by {}, who may not change it. That would shut out every server until the bot restores it. Raise the level for redacting if they are not trusted that far.",
    few(rooms.iter().map(|id| room(world, id))),
    few(users.iter().map(Line::code))
),
    }
}
