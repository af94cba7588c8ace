//! What the guards hold.

use crate::command::call::Call;
use crate::command::declare::{Command, command};
use crate::command::reply::{Outcome, Refusal, Reply, done, failed};
use crate::engine::defend::gate;
use crate::engine::enforce::budgets;
use crate::engine::intake::lists;
use crate::news::history::Happening;
use crate::plan::{Concern, Standing};
use crate::policy::Entity;
use crate::render::{self, Line, Message, count, guard, say};
use crate::settings::{ListSettings, Subject};
use crate::values::reference::RoomRef;
use crate::values::time::Timestamp;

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
        "Lets something held go ahead. For a rule, that covers its entity only. For a list, it covers the members that the bot has shown to wait.",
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
    let spared = world.budgets.rejected().map(|(id, _)| Subject::Budget(id.clone()));
    decisions.map(|(subject, _)| subject.clone()).chain(kept).chain(spared).collect()
}

fn title(call: &Call, subject: &Subject) -> Line {
    match subject {
        Subject::Rule(entity) => {
            say!("the rule for {}", render::rule_entity(&call.bot.world(), entity))
        }
        Subject::Budget(list) => say!("what {} would do past its budget", call.show_list(list)),
        Subject::Stranded(room) => say!("kicking the stranded members of {}", call.show_room(room)),
        Subject::Loss(list) => say!("lifting the rules that {} lost", call.show_list(list)),
        Subject::Successor(room) => say!("watching {}", call.show_room(room)),
        Subject::Gate(room) => say!("the gate's removals in {}", call.show_room(room)),
    }
}

async fn held(call: Call) -> Outcome {
    const SHOWN: usize = 15;
    let (open, now) = (call.bot.desk.held(), Timestamp::now());
    for (subject, _) in open.iter().take(SHOWN) {
        if let Subject::Budget(list) = subject {
            budgets::show(&call.bot.enforce, list);
        }
    }
    let world = call.bot.world();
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
            refused.map(|entity| render::rule_entity(&world, entity)),
        )
        .section(say!("Rejected:"), rejected),
    )
}

/// What a word names. A list stands for all the members that it has waiting, by its budget or
/// because one of its rules alone would remove too many.
async fn find(call: &Call, word: &str, approving: bool) -> Result<Vec<Subject>, Refusal> {
    let mut known: Vec<Subject> = call
        .bot
        .desk
        .held()
        .into_iter()
        .map(|(subject, _)| subject)
        .chain(rejected(call))
        .collect();
    known.sort();
    known.dedup();
    let list = call.find_list(word).await?;
    let room = if RoomRef::parse(word).is_some() { call.room(word).await.ok() } else { None };
    let entity = call.entity(word, None).await.ok();
    let world = call.bot.world();
    let is_lists = |subject: &Subject| match subject {
        Subject::Budget(id) => Some(id) == list.as_ref(),
        Subject::Rule(held) => {
            world.standing(held) == Standing::Held(Concern::Crowd)
                && world.policy.naming(held).iter().any(|rule| Some(&rule.list) == list.as_ref())
                && call.bot.desk.was_asked(subject)
        }
        _ => false,
    };
    known.retain(|subject| {
        is_lists(subject)
            || subject.code().eq_ignore_ascii_case(word)
            || match subject {
                Subject::Rule(held) => {
                    Some(held) == entity.as_ref()
                        || Some(held) == entity.as_ref().and_then(Entity::to_hash).as_ref()
                }
                Subject::Loss(id) | Subject::Budget(id) => Some(id) == list.as_ref(),
                Subject::Stranded(id) | Subject::Successor(id) | Subject::Gate(id) => {
                    Some(id) == room.as_ref()
                }
            }
    });
    match (known.as_slice(), entity.filter(|entity| !world.policy.naming(entity).is_empty())) {
        ([_], _) => Ok(known),
        ([_, ..], _) if known.iter().all(is_lists) => Ok(known),
        ([], Some(entity)) if world.standing(&entity) == Standing::Refused => Err(failed(say!(
            "That rule matches the bot or its server. It is never applied, and cannot be approved."
        ))),
        ([], Some(entity)) if !approving => Ok(vec![Subject::Rule(entity)]),
        ([], _) => {
            Err(failed(say!("Nothing called `{}` is held. `!svalinn held` lists what is.", word)))
        }
        _ => Err(failed(say!("That fits several. Use the code that `!svalinn held` gives."))),
    }
}

async fn decide(mut call: Call, approved: bool) -> Outcome {
    let word = call.word();
    let (mut subjects, mut message) = (find(&call, &word, approved).await?, Message::default());
    // A budget goes first, as deciding on a rule can add to what waits for it.
    subjects.reverse();
    for subject in subjects {
        match decide_one(&mut call, subject, approved).await? {
            Reply::Done(done) => message = message.then(done),
            question => return Ok(question),
        }
    }
    done(message)
}

async fn decide_one(call: &mut Call, subject: Subject, approved: bool) -> Outcome {
    let (bot, mut title, mut rest) = (call.bot.clone(), title(call, &subject), Line::default());
    match &subject {
        Subject::Budget(list) => {
            let decided = budgets::decide(&bot.enforce, list, approved, call.sent).await;
            if decided.is_empty() {
                let nothing = || failed(say!("Nothing waits for {}.", call.show_list(list)));
                return call.confirm(budgets::show(&call.bot.enforce, list).ok_or_else(nothing)?);
            }
            title = say!(
                "that {} would {}",
                call.show_list(list),
                guard::wishes(&bot.world(), &decided)
            );
            if let Some(more) = bot.world().budgets.waiting_for(list) {
                rest = say!("{} more came after the question, and still wait.", more.len());
            }
        }
        Subject::Loss(list) => {
            lists::edit_lost(&bot.intake, list, |policy| policy.decide_loss(list, approved)).await
        }
        Subject::Gate(room) => gate::accept(&bot.defend.gates, room, !approved).await?,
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
            bot.settings
                .change(|settings| {
                    settings.decisions.remove(&subject);
                    settings.lists.extend(
                        old.and_then(|old| settings.lists.get(&old).cloned())
                            .map(|scope| (new.into(), ListSettings { trusted: false, ..scope })),
                    );
                })
                .await?;
            call.arguments.words.push_back(RoomRef::new(new, via).link());

            if bot.world().settings.list(&new.into()).report_only {
                call.arguments.flags.insert("report-only", String::new());
            }
            return super::rules::lists::watch_next(call).await;
        }
        _ => {
            if let (Subject::Rule(entity), true) = (&subject, approved) {
                budgets::approve_reach(&bot.enforce, entity);
            }
            bot.settings
                .change(|settings| {
                    settings.decide(
                        subject.clone(),
                        approved,
                        call.sender.clone(),
                        Timestamp::now(),
                    )
                })
                .await?
        }
    }
    let (room, name) = match &subject {
        Subject::Rule(entity) => {
            (None, (!bot.world().is_secret(entity)).then(|| entity.to_string()))
        }
        Subject::Loss(list) | Subject::Budget(list) => (list.room(), None),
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
    done(say!("{} {}.", if approved { "Approved" } else { "Rejected" }, title).then(rest))
}

async fn approve(call: Call) -> Outcome {
    decide(call, true).await
}

async fn reject(call: Call) -> Outcome {
    decide(call, false).await
}
