//! Removing rules, and saying what still applies.

use std::sync::Arc;

use ruma::UserId;

use super::orders::{entities, read};
use crate::command::call::Call;
use crate::command::reply::{Outcome, Refusal, Reply, done_if};
use crate::engine::desk::Choice;
use crate::engine::intake::lists;
use crate::matrix::Write;
use crate::plan::explain;
use crate::plan::sanction::{Request, Sanction, Target};
use crate::policy::{Entity, Kind, ListId, Rule};
use crate::render::{self, Line, Message, count, few, say};
use crate::room::{BannedBy, Membership};
use crate::settings::Expiry;
use crate::values::host::Host;
use crate::values::time::MINUTE;

/// What came of one entity.
struct Lifted {
    message: Message,
    is_whole: bool,
    offers: Vec<Choice>,
}

pub(super) async fn unban(call: Call) -> Outcome {
    lift_all(call, false).await
}

pub(super) async fn remove_rules(call: Call) -> Outcome {
    lift_all(call, true).await
}

async fn lift_all(mut call: Call, rules_only: bool) -> Outcome {
    let verb = call.name;
    let reading = match read(&mut call, verb).await? {
        Ok(reading) => reading,
        Err(question) => return Ok(question),
    };
    let entities = entities(&call, &reading).await?;
    let (mut message, mut is_whole) = (Message::default(), true);
    for entity in &entities {
        let mut lifted = lift(&call, entity, reading.list.as_ref(), rules_only).await?;
        if entities.len() == 1 && !lifted.offers.is_empty() {
            lifted.offers.push(Choice::no("leave them"));
            return Ok(Reply::Ask(lifted.message, lifted.offers));
        }
        (message, is_whole) = (message.then(lifted.message), is_whole && lifted.is_whole);
    }
    done_if(is_whole, message)
}

fn show(call: &Call, rule: &Rule) -> Line {
    say!("{} in {}", render::rule(&call.bot.world(), rule), call.show_list(&rule.list))
}

async fn withdraw(call: &Call, doomed: &[Arc<Rule>]) -> Result<(), Refusal> {
    let bot = &call.bot;
    call.for_real(say!("The bot would remove {}.", count(doomed.len(), "rule")))?;
    for rule in doomed {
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
    Ok(())
}

async fn lift(
    call: &Call,
    entity: &Entity,
    list: Option<&ListId>,
    rules_only: bool,
) -> Result<Lifted, Refusal> {
    let (bot, kind) = (&call.bot, entity.kind());
    let matching = || bot.world().policy.covering(entity).into_iter().cloned().collect::<Vec<_>>();
    let mut doomed = matching();
    doomed.retain(|rule| {
        bot.world().can_write(&rule.list, kind)
            && list.is_none_or(|list| *list == rule.list)
            && (!rules_only || rule.entity == *entity || rule.entity.is_hashed())
    });
    let (name, shown) = (call.show_entity(entity), few(doomed.iter().map(|rule| show(call, rule))));
    let was_banned = banned(call, entity, |_| true);
    withdraw(call, &doomed).await?;

    let mut remaining = matching();
    remaining.retain(|rule| {
        let world = bot.world();
        world.exemption(kind, entity.text()).is_none()
            && !world.settings.list(&rule.list).report_only
            && world.standing(&rule.entity).keeps_bans()
    });
    let is_free = remaining.is_empty() && !rules_only;
    let overrules = call.flag("everywhere").is_some();
    let bans = banned(call, entity, |by| {
        is_free && (by == BannedBy::Bot || (overrules && by == BannedBy::Person))
    });
    let request = Request { overrules, ..call.request(Sanction::Unban, "Unbanned by a moderator") };
    let tally = bot.act.sanction_all(bans, &request, |_| {}).await;
    let invited = match call.flag("invite").filter(|_| is_free) {
        Some(_) => Some(invite(call, was_banned).await),
        None => None,
    };

    let by_hand = banned(call, entity, |by| by == BannedBy::Person && !rules_only);
    let did_nothing = doomed.is_empty() && tally.done.len() + tally.failures.count == 0;
    let message = Message::default()
        .lines((!doomed.is_empty()).then(|| say!("Removed {}.", shown)))
        .then(match tally.done.len() + tally.failures.count {
            0 => Message::default(),
            _ => render::outcome::tally(&bot.world(), Sanction::Unban, &tally),
        })
        .lines((did_nothing && by_hand.is_empty()).then(|| {
            say!(
                "No rule that the bot can remove matches {}. `!svalinn why` says what bears on it.",
                name
            )
        }))
        .lines(invited.as_ref().map(|(line, _)| line.clone()))
        .lines(what_stays(call, entity, &by_hand))
        .section(
            say!("⚠️ These rules still apply:"),
            remaining.iter().map(|rule| show(call, rule)),
        );
    let offer = match () {
        () if entity.is_hashed() || rules_only => None,
        () if !remaining.is_empty() => Some(Choice::new(
            "✅",
            "yes",
            "exempt it from them",
            ["exempt", kind.name(), entity.text()],
        )),
        () if by_hand.is_empty() || overrules => None,
        () => {
            let invite = call.flag("invite").map(|_| "--invite");
            let command = ["unban", entity.text(), "--everywhere"].into_iter().chain(invite);
            Some(Choice::new("✅", "yes", "lift those bans too", command))
        }
    };
    let is_whole = !did_nothing
        && (rules_only || (remaining.is_empty() && by_hand.is_empty()))
        && tally.failures.count == 0
        && invited.is_none_or(|(_, is_whole)| is_whole);
    Ok(Lifted { message, is_whole, offers: Vec::from_iter(offer) })
}

/// What keeps them out though no rule names them.
fn what_stays(call: &Call, entity: &Entity, by_hand: &[Target]) -> Vec<Line> {
    let world = call.bot.world();
    let ban =
        |(room, user): &Target| match world.rooms.get(room).and_then(|it| it.placed_by.get(user)) {
            Some(by) => say!("{} (by {})", call.show_room(room), by),
            None => call.show_room(room),
        };
    let by_hand = (!by_hand.is_empty()).then(|| {
        say!(
            "A person's ban stays in {}. `!svalinn unban` with `--everywhere` lifts it.",
            few(by_hand.iter().map(ban))
        )
    });
    let server = entity.literal().filter(|_| entity.kind() == Kind::Server).and_then(Host::parse);
    let own: Vec<Line> = server
        .iter()
        .flat_map(|host| explain::shut_out_by_room(&world, host))
        .map(|room| call.show_room(&room.id))
        .collect();
    let own = (!own.is_empty()).then(|| {
        say!("The room's own ACL still shuts it out of {}. `!svalinn acl test` says how.", few(own))
    });
    let host = entity.literal().and_then(|name| <&UserId>::try_from(name).ok()).map(Host::of);
    let server_ban = host.and_then(|host| {
        world
            .protected_rooms()
            .find_map(|room| world.banning(Kind::Server, host.as_str(), &room.id))
    });
    let server_ban =
        server_ban.map(|rule| say!("⚠️ Their server is still banned: {}.", show(call, rule)));
    [by_hand, own, server_ban].into_iter().flatten().collect()
}

/// Invites them back to where they were banned, and says whether all of that worked.
async fn invite(call: &Call, mut targets: Vec<Target>) -> (Line, bool) {
    let bot = &call.bot;
    let ban = |(room, user): &Target| {
        bot.world().rooms.get(room).and_then(|it| Some(it.members.get(user)?.membership))
    };
    call.working(say!("Waiting for the bans to be lifted."));
    bot.wait_for(MINUTE, || {
        targets.iter().all(|it| ban(it) != Some(Membership::Banned(BannedBy::Rule)))
    })
    .await;
    targets.retain(|target| ban(target) != Some(Membership::Banned(BannedBy::Person)));
    let mut failed = Vec::new();
    for (room, user) in &targets {
        if bot.act.writer.call(Write::Invite(room.clone(), user.clone())).await.is_err() {
            failed.push(call.show_room(room));
        }
    }
    let sent = say!("Sent {}.", count(targets.len() - failed.len(), "invitation"));
    match failed.is_empty() {
        true => (sent, true),
        false => {
            (sent.then(say!("⚠️ Could not invite to {}. Invite them by hand.", few(failed))), false)
        }
    }
}

/// Where the users that an entity matches are banned by such a hand.
fn banned(call: &Call, entity: &Entity, is_meant: impl Fn(BannedBy) -> bool) -> Vec<Target> {
    let world = call.bot.world();
    let in_room = |room: &crate::room::Room| {
        let users = crate::plan::matching(room, std::slice::from_ref(entity)).into_iter();
        let users = users.filter(|user| {
            let membership = room.members.get(user).map(|member| member.membership);
            matches!(membership, Some(Membership::Banned(by)) if is_meant(by))
        });
        users.map(|user| (room.id.clone(), user.clone())).collect::<Vec<_>>()
    };
    world.protected_rooms().filter(|_| entity.kind() == Kind::User).flat_map(in_room).collect()
}
