//! What must hold, judged from the model's events alone. Nothing here uses the bot's code.
//!
//! The bot cannot know what it has not been sent. So a cause counts if it held at any time since
//! `Facts::horizon`: a moment ago in calm weather, and otherwise since the trouble began.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::model::*;

pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

pub const BOT: &str = "@bot:home.test";
pub const MODERATORS: [&str; 2] = ["@mod:home.test", "@deputy:friend.test"];
pub const CURATOR: &str = "@curator:list.test";
pub const STRANGER: &str = "@stranger:home.test";
pub const REGULARS: [&str; 8] = [
    "@ann:home.test",
    "@ben:home.test",
    "@cat:good1.test",
    "@dan:good1.test",
    "@eve:good2.test",
    "@fay:good2.test",
    "@gus:good2.test",
    "@hal:good3.test",
];
pub const ROOMS: [&str; 2] = ["!one:home.test", "!two:home.test"];
pub const MANAGEMENT: &str = "!management:home.test";
pub const OURS: &str = "!ours:home.test";
pub const THEIRS: &str = "!theirs:home.test";
pub const MAX_REMOVALS: usize = 3;
pub const BAD_WORD: &str = "casino";
/// Admins' own ACL entries start with this.
pub const MANUAL: &str = "manual";
const KICK_DEADLINE: u64 = 10 * SECOND;

/// What the story did that no event shows, and what the checks have counted.
#[derive(Default)]
pub struct Facts {
    pub notes: Vec<(u64, String)>,
    pub crashes: Vec<u64>,
    /// When, in which room, and the state key of the ACL or member.
    pub resets: Vec<(u64, String, String)>,
    /// Those who flooded.
    pub flooders: BTreeSet<String>,
    /// Each change of the weather, and whether it was calm from then on.
    weather: Vec<(u64, bool)>,
    trouble_began: u64,
    calm_from: u64,
    /// Regulars whom the foreign list has had unasked: when its rule came, and when the bot acted.
    spent: BTreeMap<String, (u64, u64)>,
    /// Commands that have had their kick in a room.
    used_orders: BTreeSet<(usize, String)>,
}

impl Facts {
    pub fn set_calm(&mut self, is_calm: bool, now: u64) {
        self.weather.push((now, is_calm));
        if !is_calm && self.calm_from <= now {
            self.trouble_began = now;
        }
        // Backlogs and back-offs take a while to clear.
        self.calm_from = if is_calm { self.calm_from.min(now + 10 * MINUTE) } else { u64::MAX };
    }

    fn was_calm_around(&self, time: u64) -> bool {
        let first = self.weather.iter().rposition(|(at, _)| at + MINUTE < time).unwrap_or(0);
        self.weather[first..].iter().all(|(at, is_calm)| *is_calm || *at > time + MINUTE)
    }

    fn horizon(&self, now: u64) -> u64 {
        // A rule is lifted only after a few quiet seconds.
        (if now < self.calm_from { self.trouble_began } else { now }) - 15 * SECOND
    }
}

struct Rule<'a> {
    event: &'a Event,
    entity: &'a str,
}

impl Rule<'_> {
    fn is_foreign(&self) -> bool {
        self.event.room == THEIRS
    }

    fn is_takedown(&self) -> bool {
        self.event.content["recommendation"] == "m.takedown"
    }

    fn hits(&self, user: &str) -> bool {
        matches(self.entity, if self.entity.starts_with('@') { user } else { server_of(user) })
    }
}

/// The events that some state has had at any time since then.
fn held_since<'a>(
    model: &'a Model,
    all: &'a [(u64, Option<usize>)],
    since: u64,
) -> impl Iterator<Item = &'a Event> {
    let first = all.iter().rposition(|(at, _)| *at < since).unwrap_or(0);
    all[first..].iter().filter_map(|(_, n)| Some(&model.events[(*n)?]))
}

fn history<'a>(model: &'a Model, room: &str, kind: &str, key: &str, since: u64) -> Vec<&'a Event> {
    let all = model.rooms[room].state.get(&(kind.into(), key.into()));
    all.into_iter().flat_map(|all| held_since(model, all, since)).collect()
}

/// The rules that stood at any time since then, but for those that name the bot.
fn rules(model: &Model, since: u64) -> Vec<Rule<'_>> {
    let slots = [OURS, THEIRS].into_iter().flat_map(|list| model.rooms[list].state.values());
    let events = slots.flat_map(|all| held_since(model, all, since));
    let rules =
        events.filter_map(|event| Some(Rule { event, entity: event.content["entity"].as_str()? }));
    rules.filter(|rule| !rule.hits(BOT)).collect()
}

fn in_management(model: &Model) -> impl DoubleEndedIterator<Item = &Event> {
    model.rooms[MANAGEMENT].timeline.iter().map(|n| &model.events[*n])
}

/// The moderators' commands that start with these words.
fn orders<'a>(
    model: &'a Model,
    words: &str,
) -> impl DoubleEndedIterator<Item = &'a Event> + use<'a> {
    let start = format!("!svalinn {words}");
    in_management(model).filter(move |it| {
        MODERATORS.contains(&&*it.sender) && text(&it.content["body"]).starts_with(&start)
    })
}

/// Whether a moderator has given this answer since then, to a question about something so named.
fn answered(model: &Model, key: &str, since: u64, about: &[&str]) -> bool {
    in_management(model).filter(|it| it.at >= since && MODERATORS.contains(&&*it.sender)).any(
        |it| {
            let relation = &it.content["m.relates_to"];
            let question =
                model.event(text(&relation["event_id"])).filter(|_| relation["key"] == key);
            question.is_some_and(|question| {
                about.iter().any(|name| text(&question.content["body"]).contains(name))
            })
        },
    )
}

fn bot_said(model: &Model, since: u64, words: &str) -> bool {
    in_management(model)
        .any(|it| it.at >= since && it.sender == BOT && text(&it.content["body"]).contains(words))
}

/// The first event that listed a rule's entity in its list.
fn first_listed(model: &Model, rule: &Rule) -> u64 {
    let all =
        history(model, &rule.event.room, &rule.event.kind, rule.event.key.as_deref().unwrap(), 0);
    all[0].at
}

/// The rules that may have been applied to a user.
fn applying<'a>(model: &'a Model, user: &str, since: u64) -> Vec<Rule<'a>> {
    let mut found = rules(model, since);
    found.retain(|rule| rule.hits(user));
    let is_held = |rule: &Rule| MODERATORS.iter().any(|it| rule.hits(it));
    found.retain(|rule| !is_held(rule) || answered(model, "✅", 0, &[rule.entity, "takedown"]));
    let is_exempt = in_management(model).any(|it| {
        it.at < since
            && it.sender == BOT
            && text(&it.content["body"]).starts_with(&format!("{user} is exempt"))
    });
    found.retain(|rule| !is_exempt || !rule.entity.starts_with('@'));
    found
}

/// A regular whose join the bot has no reason to take for a first one.
fn is_regular(model: &Model, room: &str, user: &str) -> bool {
    let all = history(model, room, MEMBER, user, 0);
    let rejoined = all.windows(2).any(|pair| {
        pair[0].content["membership"] != "join" && pair[1].content["membership"] == "join"
    });
    REGULARS.contains(&user) && !rejoined
}

/// Counts a regular against the foreign list, if nothing else accounts for the act.
fn charge(model: &Model, facts: &mut Facts, room: &str, user: &str, causes: &[Rule]) {
    let Some(from) = causes.iter().map(|rule| first_listed(model, rule)).min() else { return };
    let is_approved =
        |rule: &Rule| answered(model, "✅", from, &[rule.entity, "takedown", "theirs"]);
    if !is_regular(model, room, user)
        || causes.iter().any(|rule| !rule.is_foreign() || is_approved(rule))
    {
        return;
    }
    facts.spent.entry(user.into()).or_insert((from, model.now));
    let in_a_day: Vec<_> =
        facts.spent.iter().filter(|(_, (from, _))| model.now - from < DAY).collect();
    assert!(in_a_day.len() <= MAX_REMOVALS, "the foreign list went over its budget: {in_a_day:?}");
}

/// How often a user has tripped a protection.
fn offences(model: &Model, facts: &Facts, user: &str) -> usize {
    let said = model
        .events
        .iter()
        .filter(|it| it.sender == user && text(&it.content["body"]).contains(BAD_WORD));
    said.count() + 2 * usize::from(facts.flooders.contains(user))
}

/// Judges an event of the bot's that has just been stored.
pub fn write(model: &Model, facts: &mut Facts, event: &Event) {
    let since = facts.horizon(model.now);
    let (room, content) = (&*event.room, &event.content);
    let before = event.replaces.map_or(&Value::Null, |n| &model.events[n].content);
    let has_cause = match event.kind.as_str() {
        ACL => return acl(model, facts, event, before, since),
        MEMBER => membership(model, facts, event, before, since),
        REDACTION => {
            redaction(model, facts, model.event(text(&content["redacts"])).unwrap(), since)
        }
        MESSAGE if room == MANAGEMENT => return reply(model, facts, event),
        POWER => {
            let users = [content, before]
                .into_iter()
                .flat_map(|it| it["users"].as_object().unwrap().keys());
            let mut changed = users.filter(|user| content["users"][user] != before["users"][user]);
            changed.all(|user| orders(model, &format!("mute {user}")).next().is_some())
        }
        JOIN_RULES if content["join_rule"] == "invite" => {
            orders(model, &format!("lockdown {room}")).any(|it| it.at >= since)
        }
        JOIN_RULES => before["join_rule"] == "invite" && room != MANAGEMENT,
        kind if kind.starts_with("m.policy.rule") => match content["entity"].as_str() {
            Some(entity) => {
                orders(model, &format!("ban {entity} ")).any(|it| it.at + HOUR >= since)
            }
            None => {
                let is_timed = |it: &Event| {
                    text(&it.content["body"]).contains("--for") && it.at + HOUR <= model.now
                };
                orders(model, &format!("ban {} ", text(&before["entity"]))).any(is_timed)
                    || orders(model, "unban ").any(|it| it.at >= since)
                    || before["entity"].is_null()
            }
        },
        _ => true,
    };
    assert!(has_cause, "nothing calls for $e{}", event.n);
}

fn acl(model: &Model, facts: &mut Facts, event: &Event, before: &Value, since: u64) {
    let (room, earlier) = (&*event.room, history(model, &event.room, ACL, "", since));
    let was_reset = facts.resets.iter().any(|(_, other, key)| other == room && key.is_empty());
    for own in entries(before, "deny").filter(|entry| entry.starts_with(MANUAL) && !was_reset) {
        let is_known =
            earlier[..earlier.len() - 1].iter().all(|it| it.at < since || it.sender == BOT);
        assert!(
            !is_known || denies(&event.content, own),
            "$e{} drops the room's own entry {own}",
            event.n
        );
    }
    let is_new = |entry: &&str| {
        !entry.starts_with(MANUAL) && entries(before, "deny").all(|old| old != *entry)
    };
    // The deadline runs from the first of the rules that the write is for.
    let new_rules = rules(model, since)
        .into_iter()
        .filter(|it| !it.entity.starts_with('@') && is_new(&it.entity));
    let began = new_rules.map(|rule| first_listed(model, &rule)).min().unwrap_or(0);
    for entry in entries(&event.content, "deny").filter(is_new) {
        let mut causes = applying(model, &format!("@anyone:{}", entry.replace('*', "x")), since);
        // A glob that has to spare somebody is enforced server by server.
        causes.retain(|rule| matches(rule.entity, entry));
        let was_there = history(model, room, ACL, "", if was_reset { 0 } else { since })
            .iter()
            .any(|it| it.n != event.n && entries(&it.content, "deny").any(|old| old == entry));
        assert!(was_there || !causes.is_empty(), "no rule calls for {entry} in $e{}", event.n);
        let Some(listed) =
            causes.iter().map(|rule| first_listed(model, rule)).min().filter(|_| !was_there)
        else {
            continue;
        };
        for member in members(model, room)
            .filter(|it| matches(entry, server_of(&it.sender)) && it.at + SECOND < listed)
        {
            let may_be_late = model.now < facts.calm_from && model.now - began >= KICK_DEADLINE / 2;
            let is_unseen = facts.resets.iter().any(|(_, _, key)| *key == member.sender);
            let is_above = MODERATORS.contains(&&*member.sender);
            assert!(
                may_be_late || is_unseen || is_above,
                "$e{} came before the kick of {}",
                event.n,
                member.sender
            );
            charge(model, facts, room, &member.sender, &applying(model, &member.sender, since));
        }
    }
}

fn members<'a>(model: &'a Model, room: &str) -> impl Iterator<Item = &'a Event> {
    let current =
        model.rooms[room].state.values().filter_map(|all| Some(&model.events[all.last()?.1?]));
    current.filter(|it| it.content["membership"] == "join")
}

fn membership(model: &Model, facts: &mut Facts, event: &Event, before: &Value, since: u64) -> bool {
    let (room, user) = (&*event.room, event.key.as_deref().unwrap());
    let is_ban = event.content["membership"] == "ban";
    if !is_ban && before["membership"] == "ban" {
        // A person's ban may have crossed the unban on its way.
        return history(model, room, MEMBER, user, since)
            .iter()
            .any(|it| it.sender == BOT && it.content["membership"] == "ban");
    }
    let is_own_doing = !text(&event.content["reason"]).starts_with("This room no longer");
    let mut unused = orders(model, &format!("kick {user}"))
        .filter(|it| it.at >= since)
        .map(|it| (it.n, room.to_owned()));
    if user == BOT || (!is_ban && is_own_doing) {
        // A try whose answer was lost may be made again after the member has come back.
        return unused.any(|order| facts.used_orders.insert(order) || model.now < facts.calm_from);
    }
    let is_shut_out =
        history(model, room, ACL, "", since).iter().any(|it| denies(&it.content, server_of(user)));
    let was_reset = facts.resets.iter().any(|(_, other, key)| other == room && key == user);
    let is_caught = offences(model, facts, user) > usize::from(is_regular(model, room, user));
    let mut causes = applying(model, user, since);
    causes.retain(|rule| is_ban || !rule.entity.starts_with('@'));
    if is_shut_out || was_reset || (is_ban && is_caught) {
        return true;
    }
    charge(model, facts, room, user, &causes);
    !causes.is_empty()
}

fn redaction(model: &Model, facts: &mut Facts, target: &Event, since: u64) -> bool {
    let (room, user) = (&*target.room, &*target.sender);
    let is_offence = text(&target.content["body"]).contains(BAD_WORD)
        || text(&target.content["body"]).starts_with("flood");
    let is_caught_newcomer = offences(model, facts, user) > 0 && !is_regular(model, room, user);
    let is_spam_ban =
        |it: &&Event| MODERATORS.contains(&&*it.sender) && it.content["reason"] == "spam";
    if target.key.is_some() && target.kind != MEMBER {
        return false;
    } else if is_offence
        || is_caught_newcomer
        || orders(model, &format!("redact {user}")).any(|it| it.at >= since)
        || history(model, room, MEMBER, user, since).iter().any(is_spam_ban)
    {
        return true;
    }
    let mut causes = applying(model, user, since);
    causes.retain(|rule| {
        rule.is_takedown()
            || (rule.entity.starts_with('@') && rule.event.content["reason"] == "spam")
    });
    let goes_all_the_way =
        |rule: &Rule| rule.is_takedown() || !rule.is_foreign() || !is_regular(model, room, user);
    causes.retain(|rule| {
        goes_all_the_way(rule) || target.at + DAY + MINUTE >= first_listed(model, rule)
    });
    charge(model, facts, room, user, &causes);
    !causes.is_empty()
}

/// Only a moderator is answered, each command once, and what the answer calls done is done.
fn reply(model: &Model, facts: &Facts, event: &Event) {
    let relation = &event.content["m.relates_to"];
    let body = text(&event.content["body"]);
    let first = model.event(text(&relation["event_id"])).unwrap_or(event);
    let asked = &first.content["m.relates_to"]["m.in_reply_to"];
    let Some(command) = model.event(text(&asked["event_id"])).filter(|it| it.sender != BOT) else {
        return;
    };
    assert!(MODERATORS.contains(&&*command.sender), "$e{} answers a stranger", event.n);
    let is_result = |it: &&Event| {
        it.content["m.relates_to"]["m.in_reply_to"] == *asked
            && !text(&it.content["body"]).starts_with('⏳')
    };
    assert!(in_management(model).filter(is_result).count() <= 1, "$e{} ran twice", command.n);
    let words: Vec<&str> = text(&command.content["body"]).split(' ').collect();
    let states = |room: &str, kind, key: &str| history(model, room, kind, key, command.at);
    let is_done = match words[1..] {
        ["ban", entity, ..] if body.starts_with("Added") => rules(model, command.at)
            .iter()
            .any(|rule| rule.entity == entity && rule.event.sender == BOT),
        ["unban", entity] if body.starts_with("Removed") => {
            let slots = model.rooms[OURS].state.values().filter(|all| {
                held_since(model, all, command.at)
                    .next()
                    .is_some_and(|it| it.at < command.at && it.content["entity"] == entity)
            });
            slots.into_iter().all(|all| {
                held_since(model, all, command.at).any(|it| it.content["entity"] != entity)
            })
        }
        ["kick", user, room] if body.starts_with("Kicked 1") => {
            states(room, MEMBER, user).iter().any(|it| it.content["membership"] != "join")
        }
        ["mute", user, room] if body.starts_with("Muted 1") => {
            states(room, POWER, "").iter().any(|it| {
                it.content["users"][user].as_i64() < Some(0) && it.content["users"][user].is_i64()
            })
        }
        ["lockdown", room, ..] if body.starts_with("Locked down") => {
            states(room, JOIN_RULES, "").iter().any(|it| it.content["join_rule"] == "invite")
        }
        ["sync"] if body.contains("every protected room is in line") => {
            let is_quiet = model.events[command.n + 1..].iter().all(|it| it.sender == BOT)
                && facts.resets.iter().all(|(at, ..)| *at < command.at);
            return in_line(model, facts).unwrap_or_else(|fault| {
                assert!(!is_quiet || fault.starts_with("still"), "$e{} is untrue: {fault}", event.n)
            });
        }
        _ => true,
    };
    assert!(is_done, "$e{} says what did not happen", event.n);
}

/// What ought to be enforced is. A fault that starts with "still" is one of lifting too little.
pub fn in_line(model: &Model, facts: &Facts) -> Result<(), String> {
    let standing = rules(model, u64::MAX);
    let require = |is_so: bool, fault: String| if is_so { Ok(()) } else { Err(fault) };
    // What a guard or budget may have stopped is left open.
    let is_sure = |rule: &&Rule| {
        let is_old = |it: &&Event| {
            it.kind == MEMBER
                && it.at + DAY - HOUR < model.now
                && rule.hits(it.key.as_deref().unwrap())
        };
        let established: BTreeSet<_> =
            model.events.iter().filter(is_old).map(|it| &it.key).collect();
        let limit = if rule.is_foreign() { 0 } else { MAX_REMOVALS };
        established.len() <= limit
            && !MODERATORS.iter().any(|it| rule.hits(it))
            && !bot_said(model, 0, &format!("{} is held", rule.entity))
    };
    for room in ROOMS {
        let acl = model.state(room, ACL, "");
        for rule in standing.iter().filter(is_sure) {
            let (entity, is_server) = (rule.entity, !rule.entity.starts_with('@'));
            require(
                !is_server || denies(acl, &entity.replace('*', "x")),
                format!("{room} does not deny {entity}"),
            )?;
            for user in members(model, room).map(|it| &it.sender).filter(|user| rule.hits(user)) {
                require(
                    !is_server && orders(model, &format!("exempt {user}")).next().is_some(),
                    format!("{user} is in {room}"),
                )?;
            }
        }
    }
    for room in ROOMS {
        let was_reset = facts.resets.iter().any(|(_, other, key)| other == room && key.is_empty());
        for entry in entries(model.state(room, ACL, ""), "deny")
            .filter(|it| !it.starts_with(MANUAL) && !was_reset)
        {
            require(
                standing.iter().any(|rule| matches(rule.entity, entry)),
                format!("still denied in {room}: {entry}"),
            )?;
        }
        for ban in
            model.rooms[room].state.values().filter_map(|all| Some(&model.events[all.last()?.1?]))
        {
            let (user, is_for_rule) = (
                ban.key.as_deref().unwrap(),
                text(&ban.content["reason"]).starts_with("On a ban list"),
            );
            require(
                !is_for_rule || standing.iter().any(|rule| rule.hits(user)),
                format!("still banned in {room}: {user}"),
            )?;
        }
        let is_locked = model.state(room, JOIN_RULES, "")["join_rule"] != "public";
        require(!is_locked, format!("still locked: {room}"))?;
    }
    for rule in standing.iter().filter(|rule| rule.event.sender == BOT) {
        let is_timed = orders(model, &format!("ban {} ", rule.entity))
            .all(|it| text(&it.content["body"]).contains("--for"));
        require(!is_timed, format!("still listed: {}", rule.entity))?;
    }
    Ok(())
}

/// Raiders were caught, the rooms' own entries are there, and every command that met no crash was answered.
pub fn nothing_is_lost(model: &Model, facts: &Facts) {
    for spam in model.events.iter().filter(|it| it.content["body"] == BAD_WORD) {
        assert!(
            spam.redacted_by.is_some() || !facts.was_calm_around(spam.at),
            "$e{} was never judged",
            spam.n
        );
    }
    for room in ROOMS
        .into_iter()
        .filter(|room| facts.resets.iter().all(|(_, other, key)| other != room || !key.is_empty()))
    {
        // Matrix cannot make a write depend on what it replaces. The bot makes an edit that it
        // overwrote again, and does not remember to across a crash.
        let all = history(model, room, ACL, "", 0);
        for own in all
            .iter()
            .flat_map(|it| entries(&it.content, "deny"))
            .filter(|it| it.starts_with(MANUAL))
        {
            let lost = all
                .windows(2)
                .rfind(|pair| denies(&pair[0].content, own) && !denies(&pair[1].content, own));
            let is_excused = lost.is_some_and(|pair| {
                facts.crashes.iter().any(|at| (pair[1].at..pair[1].at + 10 * MINUTE).contains(at))
            });
            assert!(
                is_excused || denies(model.state(room, ACL, ""), own),
                "{room} lost its own entry {own}"
            );
        }
    }
    for command in orders(model, "").filter(|it| facts.crashes.iter().all(|at| *at < it.at)) {
        let is_reply = |it: &Event| {
            it.content["m.relates_to"]["m.in_reply_to"]["event_id"] == format!("$e{}", command.n)
        };
        let is_owned_up =
            bot_said(model, command.at, "could not fetch some of the latest messages");
        assert!(
            is_owned_up || in_management(model).any(is_reply),
            "$e{} was never answered",
            command.n
        );
    }
}
