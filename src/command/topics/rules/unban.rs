//! Removing rules, and saying what still applies.

use super::orders::read;
use crate::command::call::Call;
use crate::command::reply::{Outcome, Reply, done_if};
use crate::engine::desk::Choice;
use crate::engine::intake::lists;
use crate::plan::explain;
use crate::plan::sanction::{Sanction, Target};
use crate::policy::{Entity, Kind, Rule};
use crate::render::{self, Line, Message, count, few, say};
use crate::room::{BannedBy, Membership};
use crate::settings::Expiry;
use crate::values::host::Host;

pub(super) async fn unban(mut call: Call) -> Outcome {
    let reading = match read(&mut call, "unban").await? {
        Ok(reading) => reading,
        Err(question) => return Ok(question),
    };
    let (bot, entity) = (&call.bot, call.entity(&reading.entity, reading.kind).await?);
    let (name, kind) = (call.show_entity(&entity), entity.kind());
    let matching = || bot.world().policy.covering(&entity).into_iter().cloned().collect::<Vec<_>>();
    let in_reach = |rule: &Rule| {
        bot.world().can_write(&rule.list, kind)
            && reading.list.as_ref().is_none_or(|list| *list == rule.list)
    };
    let doomed: Vec<_> = matching().into_iter().filter(|rule| in_reach(rule)).collect();
    let shown = few(doomed.iter().map(|rule| {
        say!("{} in {}", render::rule(&bot.world(), rule), call.show_list(&rule.list))
    }));
    call.for_real(say!("The bot would remove {}.", count(doomed.len(), "rule")))?;
    for rule in &doomed {
        bot.act.withdraw(&rule.list, |other| other.entity == rule.entity).await?;
        lists::edit_lost(&bot.intake, &rule.list, |policy| {
            policy.forget_lost(&rule.list, &rule.entity)
        })
        .await;
    }
    let keys: Vec<String> =
        doomed.iter().map(|rule| Expiry::key(&rule.list, &rule.entity)).collect();
    if keys.iter().any(|key| bot.world().settings.expiries.contains_key(key)) {
        bot.settings
            .change(|settings| settings.expiries.retain(|key, _| !keys.contains(key)))
            .await?;
    }

    let is_exempt = bot.world().exemption(kind, entity.text()).is_some();
    let remaining: Vec<_> = matching()
        .into_iter()
        .filter(|rule| !is_exempt && !bot.world().settings.list(&rule.list).report_only)
        .filter(|rule| bot.world().standing(&rule.entity).keeps_bans())
        .collect();
    let is_free = remaining.is_empty() && kind == Kind::User;
    let bans = |by: BannedBy| if is_free { banned(&call, &entity, by) } else { Vec::new() };
    let tally = bot
        .act
        .sanction_all(
            bans(BannedBy::Bot),
            &call.request(Sanction::Unban, "Unbanned by a moderator"),
            |_| {},
        )
        .await;
    let world = bot.world();
    let by_hand = bans(BannedBy::Person);
    let server = entity.literal().filter(|_| kind == Kind::Server).and_then(Host::parse);
    let own_entries: Vec<Line> = server
        .iter()
        .flat_map(|host| explain::shut_out_by_room(&world, host))
        .map(|room| call.show_room(&room.id))
        .collect();
    let host = entity.literal().and_then(|name| <&ruma::UserId>::try_from(name).ok()).map(Host::of);
    let server_ban = host.and_then(|host| {
        world
            .protected_rooms()
            .find_map(|room| world.banning(Kind::Server, host.as_str(), &room.id))
    });
    let changed = !doomed.is_empty() || !tally.done.is_empty();
    let message = Message::from(if doomed.is_empty() {
        say!("No rule that the bot can remove matches {}.", name)
    } else {
        say!("Removed {}.", shown)
    })
    .then(if tally.done.len() + tally.failures.count > 0 {
        render::outcome::tally(&world, Sanction::Unban, &tally)
    } else {
        Message::default()
    })
    .lines((!by_hand.is_empty()).then(|| {
        say!(
            "A person's ban stays in {}.",
            few(by_hand.iter().map(|(room, _)| call.show_room(room)))
        )
    }))
    .lines((!own_entries.is_empty()).then(|| {
        say!(
            "The room's own ACL still shuts it out of {}. `!svalinn acl test` says how.",
            few(own_entries)
        )
    }))
    .lines(server_ban.map(|rule| {
        say!(
            "⚠️ Their server is still banned: {} in {}.",
            render::rule(&world, rule),
            call.show_list(&rule.list)
        )
    }))
    .section(
        say!("⚠️ These rules still apply:"),
        remaining
            .iter()
            .map(|rule| say!("{} in {}", render::rule(&world, rule), call.show_list(&rule.list))),
    );
    if remaining.is_empty() || entity.is_hashed() {
        return done_if(changed && remaining.is_empty() && tally.failures.count == 0, message);
    }
    Ok(Reply::Ask(
        message,
        vec![
            Choice::new("✅", "yes", "exempt it from them", ["exempt", kind.name(), entity.text()]),
            Choice::no("leave them"),
        ],
    ))
}

/// Where the users that an entity matches are banned by this hand.
fn banned(call: &Call, entity: &Entity, by: BannedBy) -> Vec<Target> {
    let world = call.bot.world();
    let in_room = |room: &crate::room::Room| {
        let users = crate::plan::matching(room, std::slice::from_ref(entity)).into_iter();
        let users = users.filter(|user| {
            room.members.get(user).is_some_and(|member| member.membership == Membership::Banned(by))
        });
        users.map(|user| (room.id.clone(), user.clone())).collect::<Vec<_>>()
    };
    world.protected_rooms().flat_map(in_room).collect()
}
