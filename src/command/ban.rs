//! Writing and removing rules.

use super::ban_order::{Reading, Unreadable, Word, readings};
use super::call::{Call, wrong};
use super::lists::writable;
use super::{Command, Outcome, Refusal, Reply, command, done, done_if, failed};
use crate::engine::prompts::Choice;
use crate::engine::{account, lists, sanction};
use crate::plan::preview::{self, Preview};
use crate::plan::sanction::{Sanction, Target};
use crate::plan::{Standing, explain};
use crate::policy::{Entity, Entry, Kind, ListId, Rule};
use crate::render::{self, Line, Message, count, few, guard, say};
use crate::room::{BannedBy, Membership};
use crate::settings::{Expiry, Subject};
use crate::suggest::closest;
use crate::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "ban",
        "<entity> [list] [reason…] [--for <time>] [--takedown] [--hash] [--exact] [--list <list>] [--reason <text>] [--user] [--server] [--room]",
        "Writes a rule against a user, server or room, or a glob of them. The list may also come first. `--for 7d` makes it temporary. `--takedown` also redacts, and never shows the entity. `--hash` hides the entity from the list's readers. `--exact` takes `*` and `?` in a user ID literally.",
        ban
    ),
    command!("takedown", "<entity> [list…]", "Is `ban` with `--takedown`.", takedown),
    command!(
        "unban",
        "<entity> [list…] [--exact] [--list <list>] [--user] [--server] [--room]",
        "Removes every matching rule in the lists that the bot can write, and names those that remain.",
        unban,
        "remove-ban"
    ),
];

/// The one reading of the words, or the question to ask.
pub async fn read(call: &mut Call, verb: &str) -> Result<Result<Reading, Reply>, Refusal> {
    let kind = Kind::ALL.into_iter().find(|kind| call.flag(kind.name()).is_some());
    let (given_list, given_reason) =
        (call.flag("list").map(str::to_owned), call.flag("reason").map(str::to_owned));
    let mut words = Vec::new();
    for (place, text) in call.rest().into_iter().enumerate() {
        let may_be_list = place < 3 && given_list.is_none() && given_reason.is_none();
        let list = if may_be_list { call.find_list(&text).await? } else { None };
        let world = call.bot.world();
        let is_near = |id: &&ListId| {
            world.can_write(id, Kind::Server)
                && closest(&text, world.shortcode(id).as_deref()).is_some()
        };
        let near_list = world.policy.lists().keys().find(is_near).filter(|_| may_be_list).cloned();
        words.push(Word { text, list, near_list });
    }
    let mut found = readings(&words, kind).map_err(|why| match why {
        Unreadable::MissingEntity => wrong(say!("Name a user, server or room.")),
        Unreadable::NoSuchList(word) => call.no_such_list(&word),
        Unreadable::NoSuchEntity(word) => {
            wrong(say!("`{}` is not a user ID, server name, room or glob.", word))
        }
    })?;
    for reading in &mut found {
        if let Some(list) = &given_list {
            reading.list = Some(call.list(list).await?);
        }
        reading.reason = given_reason.clone().unwrap_or(std::mem::take(&mut reading.reason));
    }
    if found.len() == 1 {
        return Ok(Ok(found.remove(0)));
    }
    Ok(Err(ask_which(
        call,
        verb,
        say!("That can be read in more than one way. Which did you mean?"),
        &found,
    )))
}

/// The command for a reading, in a form that has only one.
fn spelled_out(call: &Call, verb: &str, reading: &Reading) -> Vec<String> {
    let mut flags = call.arguments.flags.clone();
    flags.extend(reading.kind.map(|kind| (kind.name(), String::new())));
    flags.extend(reading.list.as_ref().map(|list| ("list", list.to_string())));
    flags.extend((verb == "ban").then(|| ("reason", reading.reason.clone())));
    let flags = flags.into_iter().map(|(name, value)| format!("--{name}={value}"));
    verb.split(' ').map(str::to_owned).chain([reading.entity.clone()]).chain(flags).collect()
}

fn ask_which(call: &Call, verb: &str, question: Line, readings: &[Reading]) -> Reply {
    let choice = |(index, reading): (usize, &Reading)| {
        let entity = if call.flag("takedown").is_some() { "it" } else { &reading.entity };
        let list = reading
            .list
            .as_ref()
            .map_or(String::new(), |list| format!(" in {}", call.show_list(list).plain()));
        let reason = Some(&reading.reason)
            .filter(|reason| !reason.is_empty())
            .map_or(String::new(), |reason| format!(", for \"{reason}\""));
        Choice::numbered(
            index,
            &format!("{verb} {entity}{list}{reason}"),
            spelled_out(call, verb, reading),
        )
    };
    Reply::Ask(
        question.into(),
        readings.iter().take(9).enumerate().map(choice).chain([Choice::no("cancel")]).collect(),
    )
}

/// The lists that a rule of this kind could go to when none is named: the default, or else all
/// that can be written.
pub async fn candidates(call: &Call, kind: Kind) -> Result<Vec<ListId>, Refusal> {
    let writable = lists::writable(&call.bot, kind);
    let default = account::default_list(&call.bot).await?;
    let is_default = |list: &&ListId| {
        default.is_some()
            && [Some(list.to_string()), call.bot.world().shortcode(list)].contains(&default)
    };
    match writable.iter().filter(is_default).cloned().collect::<Vec<_>>() {
        _ if writable.is_empty() => Err(failed(say!(
            "The bot can write to no list. Make one with `!svalinn list create <shortcode>`."
        ))),
        defaults if defaults.is_empty() => Ok(writable),
        defaults => Ok(defaults),
    }
}

/// What rules would do in a list, and which of them the guards stop.
pub fn preview_rules(
    call: &Call,
    list: &ListId,
    rules: &[Rule],
    approved: bool,
) -> Result<Preview, Refusal> {
    let scope = call.bot.world().settings.list(list).clone();
    let entries =
        rules.iter().map(|rule| (rule.slot(), Entry::Rule(rule.clone().into()))).collect();
    let preview =
        preview::rules(&mut call.bot.world_mut(), scope, entries, approved, Timestamp::now());
    preview.map_err(|why| failed(Line::text(why.to_string())))
}

async fn takedown(mut call: Call) -> Outcome {
    call.arguments.flags.insert("takedown", String::new());
    ban(call).await
}

async fn ban(mut call: Call) -> Outcome {
    let mut reading = match read(&mut call, "ban").await? {
        Ok(reading) => reading,
        Err(question) => return Ok(question),
    };
    let (bot, span, takedown) = (&call.bot, call.duration_flag()?, call.flag("takedown").is_some());
    let mut entity = call.entity(&reading.entity, reading.kind).await?;
    if takedown || call.flag("hash").is_some() {
        entity = match entity.to_hash() {
            Some(hashed) => hashed,
            None if takedown => entity,
            None => return Err(wrong(say!("A glob has no hash."))),
        };
    }
    let list = match reading.list.clone() {
        Some(list) => writable(&call, list, entity.kind())?,
        None => match candidates(&call, entity.kind()).await?.as_slice() {
            [only] => only.clone(),
            several => {
                let each: Vec<Reading> = several
                    .iter()
                    .map(|list| Reading { list: Some(list.clone()), ..reading.clone() })
                    .collect();
                return Ok(ask_which(
                    &call,
                    "ban",
                    say!("Which list? `!svalinn default <list>` saves you this question."),
                    &each,
                ));
            }
        },
    };
    let rule = Rule {
        takedown,
        ..Rule::new(list.clone(), entity.clone(), if takedown { "" } else { &reading.reason })
    };
    let preview = preview_rules(&call, &list, std::slice::from_ref(&rule), true)?;
    let (stopped, effects) = (
        preview.stopped.first(),
        render::outcome::preview(&bot.world(), &Preview { stopped: Vec::new(), ..preview.clone() }),
    );
    if let Some(refused) = stopped.filter(|stopped| stopped.standing == Standing::Refused) {
        return Err(failed(say!("Nothing was written.").then(guard::stopped(refused))));
    }
    call.for_real(effects.clone())?;
    let is_risky = stopped.is_some() || preview.rooms.values().any(|effect| effect.loses_voucher);
    if is_risky && !call.arguments.confirmed {
        reading.list = Some(list);
        let warning = stopped.map_or_else(Line::default, |stopped| {
            say!("⚠️ Are you sure?").strong().then(guard::warning(stopped))
        });
        return Call::confirm_as(
            Message::from(warning).then(effects),
            spelled_out(&call, "ban", &reading),
        );
    }

    // The end is saved before the rule, so that a crash cannot make a temporary ban permanent.
    let (now, key) = (Timestamp::now(), Expiry::key(&list, &entity));
    let expiry = span.map(|span| Expiry {
        list: list.clone(),
        entity: entity.clone(),
        slot: rule.slot(),
        at: now + span,
    });
    let earlier = bot.world().settings.expiries.get(&key).cloned();
    let set_expiry = |settings: &mut crate::settings::Settings, expiry: Option<Expiry>| match expiry
    {
        Some(expiry) => drop(settings.expiries.insert(key.clone(), expiry)),
        None => drop(settings.expiries.remove(&key)),
    };
    if stopped.is_some() || expiry != earlier {
        account::change(bot, |settings| {
            set_expiry(settings, expiry.clone());
            stopped.inspect(|_| {
                settings.decide(Subject::Rule(entity.clone()), true, call.sender.clone(), now)
            });
        })
        .await?;
    }
    if let Err((_, cause)) = lists::publish(bot, std::slice::from_ref(&rule), |_| {}).await {
        if !cause.is_transient() && expiry != earlier {
            account::change(bot, |settings| set_expiry(settings, earlier)).await?;
        }
        return Err(cause.into());
    }
    let world = bot.world();
    let until = expiry.map_or_else(Line::default, |expiry| say!(" until {}", expiry.at));
    let fate = explain::outcome(&world, &rule, entity.text(), None);
    let note = match (render::explain::remark(&world, &fate), entity.kind()) {
        (Some(remark), _) => say!("It is {}.", remark),
        (None, Kind::Room) => say!("The bot will not join that room."),
        (None, _) => say!("A report follows."),
    };
    done(
        say!("Added {} to {}{}.", render::rule(&world, &rule), call.show_list(&list), until)
            .then(note),
    )
}

async fn unban(mut call: Call) -> Outcome {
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
        lists::withdraw(bot, &rule.list, |other| other.entity == rule.entity).await?;
        lists::edit_lost(bot, &rule.list, |policy| policy.forget_lost(&rule.list, &rule.entity))
            .await;
    }
    let keys: Vec<String> =
        doomed.iter().map(|rule| Expiry::key(&rule.list, &rule.entity)).collect();
    if keys.iter().any(|key| bot.world().settings.expiries.contains_key(key)) {
        account::change(bot, |settings| settings.expiries.retain(|key, _| !keys.contains(key)))
            .await?;
    }

    let is_exempt = bot.world().exemption(kind, entity.text()).is_some();
    let remaining: Vec<_> = matching()
        .into_iter()
        .filter(|rule| !is_exempt && !bot.world().settings.list(&rule.list).report_only)
        .collect();
    let is_free = remaining.is_empty() && kind == Kind::User;
    let bans = |by: BannedBy| if is_free { banned(&call, &entity, by) } else { Vec::new() };
    let tally = sanction::apply_all(
        bot,
        bans(BannedBy::Bot),
        Sanction::Unban,
        "Unbanned by a moderator",
        |_| {},
    )
    .await;
    let world = bot.world();
    let by_hand = bans(BannedBy::Person);
    let own_entries = entity
        .literal()
        .filter(|_| kind == Kind::Server)
        .and_then(crate::host::Host::parse)
        .into_iter()
        .flat_map(|host| {
            let is_own = |room: &&crate::room::Room| {
                matches!(
                    explain::treatment(&world, room, &host, None),
                    explain::Treatment {
                        verdict: Some(crate::acl::Verdict::Denied(_)),
                        by_bot: false,
                        ..
                    }
                )
            };
            world
                .protected_rooms()
                .filter(is_own)
                .map(|room| call.show_room(&room.id))
                .collect::<Vec<_>>()
        });
    let own_entries: Vec<Line> = own_entries.collect();
    let host = entity
        .literal()
        .and_then(|name| <&ruma::UserId>::try_from(name).ok())
        .map(crate::host::Host::of);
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
            "The room's own ACL entry stays in {}. `!svalinn acl undeny` removes it.",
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
