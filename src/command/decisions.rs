//! What the guards hold.

use super::call::Call;
use super::{Command, Outcome, Refusal, command, done, failed};
use crate::engine::{account, attention, gate, lists};
use crate::history::Happening;
use crate::plan::Standing;
use crate::policy::Entity;
use crate::reference::RoomRef;
use crate::render::{Line, Message, count, guard, say};
use crate::settings::Subject;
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
