//! What the guards hold, and exemptions.

use super::call::Call;
use super::{Command, Outcome, Refusal, command, done, failed};
use crate::engine::{account, attention, gate, lists};
use crate::history::Happening;
use crate::host::Host;
use crate::plan::{Standing, explain};
use crate::policy::{Entity, Kind, glob};
use crate::reference::RoomRef;
use crate::render::{self, Line, Message, count, few, guard, say};
use crate::settings::{Note, Subject};
use crate::time::Timestamp;

pub const COMMANDS: &[Command] = &[
    command!(
        "held",
        "",
        "Lists what waits for a decision, and the rules that were refused or rejected.",
        held
    ),
    command!(
        "approve",
        "<code|entity|room|list>",
        "Lets something held go ahead. For a rule, that covers its entity only.",
        approve
    ),
    command!(
        "reject",
        "<code|entity|room|list>",
        "Keeps something held from happening, or a rule from applying.",
        reject
    ),
    command!(
        "exempt",
        "<entity> [reason…]",
        "Overrules every list for a user, server or room.",
        exempt
    ),
    command!("unexempt", "<entity>", "Ends an exemption.", unexempt),
    command!("exemptions", "", "Lists the exemptions.", exemptions),
];

/// What was rejected, and could still be approved.
fn rejected(call: &Call) -> Vec<Subject> {
    let world = call.bot.world();
    let decisions = world.settings.decisions.iter().filter(|(_, decision)| !decision.approved);
    let kept = world
        .policy
        .lists()
        .iter()
        .filter(|(_, list)| list.kept() > 0)
        .map(|(id, _)| Subject::Loss(id.clone()));
    decisions.map(|(subject, _)| subject.clone()).chain(kept).collect()
}

fn title(call: &Call, subject: &Subject) -> Line {
    match subject {
        Subject::Rule(entity) => say!("the rule for {}", call.show_entity(entity)),
        Subject::Stranded(room) => say!("kicking the stranded members of {}", call.show_room(room)),
        Subject::Loss(list) => say!("lifting the rules that {} lost", call.show_list(list)),
        Subject::Successor(room) => say!("watching {}", call.show_room(room)),
        Subject::Gate(room) => say!("the gate's removals in {}", call.show_room(room)),
    }
}

async fn held(call: Call) -> Outcome {
    const SHOWN: usize = 15;
    let (open, world, now) = (attention::held(&call.bot), call.bot.world(), Timestamp::now());
    let waiting = open.iter().take(SHOWN).map(|(subject, number)| {
        guard::subject(&world, subject, *number, now).then(guard::how_to_decide(subject))
    });
    let refused = world.holds.keys().filter(|entity| world.standing(entity) == Standing::Refused);
    let rejected = rejected(&call)
        .into_iter()
        .map(|subject| say!("{}: `!svalinn approve {}`", title(&call, &subject), subject.code()));
    done(
        Message::from(if open.is_empty() {
            say!("Nothing waits for a decision.")
        } else {
            say!("{} to make:", count(open.len(), "decision"))
        })
        .list_of(waiting, open.len())
        .section(
            say!("Refused, as they match the bot or its server:"),
            refused.map(|entity| call.show_entity(entity)),
        )
        .section(say!("Rejected:"), rejected),
    )
}

async fn find(call: &Call, word: &str, approving: bool) -> Result<Subject, Refusal> {
    let mut known: Vec<Subject> = attention::held(&call.bot)
        .into_iter()
        .map(|(subject, _)| subject)
        .chain(rejected(call))
        .collect();
    known.dedup();
    let list = call.find_list(word).await?;
    let room = if RoomRef::parse(word).is_some() { call.room(word).await.ok() } else { None };
    let entity = call.entity(word, None).await.ok();
    known.retain(|subject| {
        subject.code().eq_ignore_ascii_case(word)
            || match subject {
                Subject::Rule(held) => {
                    Some(held) == entity.as_ref()
                        || Some(held) == entity.as_ref().and_then(Entity::to_hash).as_ref()
                }
                Subject::Loss(id) => Some(id) == list.as_ref(),
                Subject::Stranded(id) | Subject::Successor(id) | Subject::Gate(id) => {
                    Some(id) == room.as_ref()
                }
            }
    });
    let world = call.bot.world();
    match (known.as_slice(), entity.filter(|entity| !world.policy.naming(entity).is_empty())) {
        ([only], _) => Ok(only.clone()),
        ([], Some(entity)) if world.standing(&entity) == Standing::Refused => Err(failed(say!(
            "That rule matches the bot or its server. It is never applied, and cannot be approved."
        ))),
        ([], Some(entity)) if !approving => Ok(Subject::Rule(entity)),
        ([], _) => {
            Err(failed(say!("Nothing called `{}` is held. `!svalinn held` lists what is.", word)))
        }
        _ => Err(failed(say!("That fits several. Use the code that `!svalinn held` gives."))),
    }
}

async fn decide(mut call: Call, approved: bool) -> Outcome {
    let word = call.word();
    let (subject, bot) = (find(&call, &word, approved).await?, call.bot.clone());
    let title = title(&call, &subject);
    match &subject {
        Subject::Loss(list) => {
            lists::edit_lost(&bot, list, |policy| policy.decide_loss(list, approved)).await
        }
        Subject::Gate(room) => gate::accept(&bot, room, !approved).await?,
        Subject::Successor(new) if approved => {
            let (old, via) = {
                let world = bot.world();
                let old = world.rooms.values().find_map(|old| {
                    Some((&old.id, old.successor.as_ref().filter(|(id, _)| id == new)?))
                });
                (
                    old.map(|(old, _)| old.into()),
                    old.map(|(_, (_, by))| by.server_name().to_owned()),
                )
            };
            account::change(&bot, |settings| {
                settings.decisions.remove(&subject);
                settings.lists.extend(
                    old.and_then(|old| settings.lists.get(&old).cloned())
                        .map(|scope| (new.into(), scope)),
                );
            })
            .await?;
            call.arguments.words.push_back(RoomRef::new(new, via).link());
            call.arguments.confirmed = true;
            if bot.world().settings.list(&new.into()).report_only {
                call.arguments.flags.insert("report-only", String::new());
            }
            return super::lists::watch(call).await;
        }
        _ => {
            account::change(&bot, |settings| {
                settings.decide(subject.clone(), approved, call.sender.clone(), Timestamp::now())
            })
            .await?
        }
    }
    let (room, name) = match &subject {
        Subject::Rule(entity) => (None, Some(entity.to_string())),
        Subject::Loss(list) => (list.room(), None),
        Subject::Stranded(room) | Subject::Successor(room) | Subject::Gate(room) => {
            (Some(room.clone()), None)
        }
    };
    bot.record(
        if approved { Happening::Approved } else { Happening::Rejected },
        room.as_deref(),
        name,
        Some(&call.sender),
    );
    done(say!("{} {}.", if approved { "Approved" } else { "Rejected" }, title))
}

async fn approve(call: Call) -> Outcome {
    decide(call, true).await
}

async fn reject(call: Call) -> Outcome {
    decide(call, false).await
}

async fn exempt(mut call: Call) -> Outcome {
    let entity = call.named_entity().await?;
    let (reason, bot) = (call.rest().join(" ").chars().take(200).collect(), &call.bot);
    if entity.is_sweeping() && !call.arguments.confirmed {
        return call.confirm(say!("⚠️ {} covers all users or a whole top-level domain. Every list's bans on them would be lifted.", entity));
    }
    let note = Note { reason, by: call.sender.clone(), at: Timestamp::now() };
    account::change(bot, |settings| drop(settings.exemptions.insert(entity.clone(), note))).await?;
    bot.record(Happening::Exempted, None, [entity.to_string()], Some(&call.sender));
    let world = bot.world();
    let mut notes = Vec::new();
    let user = entity.literal().and_then(|name| <&ruma::UserId>::try_from(name).ok());
    if entity.kind() == Kind::Server {
        let globs = world.policy.rules(Kind::Server).map(|rule| &rule.entity).filter(|other| {
            other.is_glob() && **other != entity && glob::overlap(other.text(), entity.text())
        });
        let globs: std::collections::BTreeSet<_> =
            globs.filter(|other| world.standing(other).applies()).collect();
        notes.extend((!globs.is_empty()).then(|| {
            say!("An ACL cannot carve one server out of a glob, so {} leaves the ACLs and is enforced on sight for the other servers.", few(globs.iter().map(|glob| call.show_entity(glob))))
        }));
    }
    if let Some(host) = user.map(Host::of).or_else(|| {
        entity.literal().filter(|_| entity.kind() == Kind::Server).and_then(Host::parse)
    }) {
        let treatments: Vec<_> = world
            .protected_rooms()
            .map(|room| (explain::treatment(&world, room, &host, None), &room.id))
            .collect();
        let banned = treatments
            .iter()
            .any(|(_, room)| world.banning(Kind::Server, host.as_str(), room).is_some());
        notes.extend(banned.then(|| say!("⚠️ Their server is banned, and a user cannot be exempted from a server ban. To let them in, exempt {}.", render::name(&world, host.as_str()))));
        let own = treatments.iter().filter(|(how, _)| {
            !how.by_bot && !matches!(how.verdict, None | Some(crate::acl::Verdict::Allowed(_)))
        });
        let own: Vec<Line> = own.map(|(_, room)| call.show_room(room)).collect();
        notes.extend(
            (!own.is_empty()).then(|| {
                say!("⚠️ The room's own ACL still shuts that server out of {}.", few(own))
            }),
        );
    } else if entity.kind() == Kind::User {
        notes.push(say!("A user cannot be exempted from a server ban, so those still apply."));
    }
    done(
        Message::from(say!("{} is now exempt from every list.", call.show_entity(&entity)))
            .lines(notes),
    )
}

async fn unexempt(mut call: Call) -> Outcome {
    let word = call.word();
    let (entity, bot) = (call.entity(&word, None).await?, &call.bot);
    if !bot.world().settings.exemptions.contains_key(&entity) {
        return Err(failed(say!(
            "There is no exemption for exactly {}. `!svalinn exemptions` lists them.",
            call.show_entity(&entity)
        )));
    }
    account::change(bot, |settings| drop(settings.exemptions.remove(&entity))).await?;
    bot.record(Happening::Unexempted, None, [entity.to_string()], Some(&call.sender));
    done(say!("{} is no longer exempt.", call.show_entity(&entity)))
}

async fn exemptions(call: Call) -> Outcome {
    let world = call.bot.world();
    let all = &world.settings.exemptions;
    let item = |(entity, note): (&Entity, &Note)| {
        say!("{}, by {} on {}", call.show_entity(entity), note.by, note.at)
            .then(if note.reason.is_empty() { Line::default() } else { say!("({})", note.reason) })
    };
    done(
        Message::from(say!("{}.", count(all.len(), "exemption")))
            .list_of(all.iter().take(100).map(item), all.len()),
    )
}
