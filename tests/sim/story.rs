//! Draws a few days in a community's life from a seed.

use fastrand::Rng;
use serde_json::json;

use super::checks::*;
use super::model::*;
use super::network::{Faults, Scene};
use super::stage::Stage;

const STEPS: usize = 60;
const BAD_SERVERS: [&str; 4] = ["evil1.test", "evil2.test", "a.swarm.test", "b.swarm.test"];

struct Story<'a> {
    stage: &'a mut Stage,
    random: Rng,
    newcomers: Vec<String>,
    /// The bot gives way to a rival after three rounds, and holds the lifting of ten rules.
    rival_rounds: usize,
    lifts: usize,
}

pub async fn tell(stage: &mut Stage, seed: u64) {
    let mut random = Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    stage.scene().model.has_other_habits = random.u8(..3) == 0;
    stage.scene().model.max_timeline = random.bool().then(|| random.usize(1..8));
    stage.open(random.u8(..3) == 0).await;
    stage.command("protections config words newcomer_minutes 0");
    stage.command("protections enable words");
    stage.command("protections enable flood");
    stage.pass(10 * SECOND).await;
    // Each story leaves some kinds of step out, so that the others meet more often.
    let weights: Vec<u8> =
        (0..9).flat_map(|kind| vec![kind; random.usize(..4)]).chain([0]).collect();
    let mut story = Story { stage, random, newcomers: Vec::new(), rival_rounds: 0, lifts: 0 };
    for _ in 0..STEPS {
        match story.pick(&weights) {
            0 => story.curate(),
            1 => story.command(),
            2 => story.answer(),
            3 => story.talk().await,
            4 => story.arrive().await,
            5 => story.moderate_by_hand(),
            6 => story.change_weather(),
            7 => story.crash(),
            _ => story.intrude(),
        }
        let longest = story.pick(&[
            50,
            50,
            300,
            300,
            2 * SECOND,
            2 * SECOND,
            20 * SECOND,
            20 * SECOND,
            5 * MINUTE,
        ]);
        let pause = story.random.u64(..longest);
        story.stage.pass(pause).await;
        if story.random.u8(..12) == 0 {
            story.stage.set_faults(Faults::default());
            let night = story.random.u64(..20 * HOUR);
            story.stage.pass(night).await;
        }
    }
    stage.close().await;
}

impl Story<'_> {
    fn pick<T: Clone>(&mut self, all: &[T]) -> T {
        all[self.random.usize(..all.len())].clone()
    }

    fn somebody(&mut self) -> String {
        match self.newcomers.is_empty() || self.random.bool() {
            true => self.pick(&REGULARS).to_owned(),
            false => self.pick(&self.newcomers.clone()),
        }
    }

    /// The foreign list is sometimes hostile.
    fn curate(&mut self) {
        let list = self.pick(&[THEIRS, THEIRS, THEIRS, OURS]);
        let hostile = [
            "*",
            "*.test",
            HOME,
            "friend.test",
            MODERATORS[1],
            BOT,
            "@*:*",
            "good1.test",
            "good2.test",
            "@*:good2.test",
        ];
        let entity = match self.random.u8(..10) {
            0..3 => self.pick(&[&BAD_SERVERS[..], &["*.swarm.test"]].concat()).to_owned(),
            3 | 4 if list == THEIRS => self.pick(&hostile).to_owned(),
            5 | 6 if self.lifts < 8 => return self.lift(list),
            _ => self.somebody(),
        };
        let reason = self.pick(&["abuse", "abuse", "spam", "takedown"]);
        self.stage.rule(list, &entity, Some(reason));
    }

    fn lift(&mut self, list: &str) {
        let keys: Vec<String> = self.stage.scene().model.rooms[list]
            .state
            .keys()
            .filter_map(|(_, key)| Some(key.strip_prefix("rule:")?.to_owned()))
            .collect();
        if !keys.is_empty() {
            let entity = self.pick(&keys);
            self.stage.rule(list, &entity, None);
            self.lifts += 1;
        }
    }

    fn command(&mut self) {
        let (user, room, server) = (self.somebody(), self.pick(&ROOMS), self.pick(&BAD_SERVERS));
        let (entity, reason) = (self.pick(&[&*user, server]), self.pick(&["abuse", "spam"]));
        let words = match self.random.u8(..14) {
            0..3 => format!("ban {entity} ours {reason}"),
            3 => format!("ban {entity} ours {reason} --for 1h"),
            4 | 5 => format!("unban {entity}"),
            6 => format!("kick {user} {room}"),
            7 => format!("{} {user} {room}", self.pick(&["mute", "unmute"])),
            8 => format!("lockdown {room} --for {}", self.pick(&["5s", "30m"])),
            9 => format!("unlock {room}"),
            10 => format!("exempt {user}"),
            11 => format!("redact {user} {room}"),
            _ => self.pick(&["sync", "sync", "status", "held"]).to_owned(),
        };
        let moderator = self.pick(&MODERATORS);
        self.stage.say(moderator, MANAGEMENT, &format!("!svalinn {words}"));
    }

    /// Somebody reacts to one of the latest questions on what is held.
    fn answer(&mut self) {
        let questions: Vec<usize> = {
            let events = &self.stage.scene().model.events;
            let is_question = |it: &&Event| {
                text(&it.content["body"]).starts_with('⏸') && it.content["m.new_content"].is_null()
            };
            events.iter().rev().filter(is_question).take(2).map(|it| it.n).collect()
        };
        if !questions.is_empty() {
            let (question, key, user) = (
                self.pick(&questions),
                self.pick(&["✅", "❌"]),
                self.pick(&[MODERATORS[0], MODERATORS[0], STRANGER]),
            );
            // Approving a ban of a moderator's server would cut the story short.
            if !text(&self.stage.scene().model.events[question].content["body"])
                .contains("moderator")
                || user == STRANGER
            {
                let relation = json!({"rel_type": "m.annotation", "event_id": format!("$e{question}"), "key": key});
                self.stage.send(user, MANAGEMENT, "m.reaction", json!({"m.relates_to": relation}));
            }
        }
    }

    async fn talk(&mut self) {
        let (user, room) = (self.pick(&REGULARS), self.pick(&ROOMS));
        match self.random.u8(..8) {
            0 => drop(self.stage.say(user, room, &format!("I was at a {BAD_WORD} once"))),
            1 => self.stage.set_state(user, room, MEMBER, user, json!({"membership": "join", "displayname": format!("Name {}", self.random.u8(..))})),
            2 => drop(self.stage.join(user, room)),
            // A slow talker, whose messages would be a flood if they were judged together.
            3 => {
                for _ in 0..12 {
                    self.stage.say(user, room, "slowly");
                    self.stage.pass(20 * SECOND).await;
                }
            }
            _ => (0..self.random.usize(1..12)).for_each(|n| _ = self.stage.say(MODERATORS[0], room, &format!("chat {n}"))),
        }
    }

    async fn arrive(&mut self) {
        let (server, room) =
            (self.pick(&[&BAD_SERVERS[..], &["good1.test", HOME]].concat()), self.pick(&ROOMS));
        let (is_raid, is_flood) = (self.random.u8(..3) == 0, self.random.bool());
        for _ in 0..if is_raid { 3 } else { 1 } {
            let user = format!("@new{:03}:{server}", self.newcomers.len());
            self.stage.join(&user, room);
            self.stage.say(&user, room, if is_raid && !is_flood { BAD_WORD } else { "hello" });
            if is_raid && is_flood && self.stage.scene().facts.flooders.len() < 2 {
                self.stage.scene().facts.flooders.insert(user.clone());
                (0..12).for_each(|n| _ = self.stage.say(&user, room, &format!("flood {n}")));
            }
            self.newcomers.push(user);
            self.stage.pass(30).await;
        }
    }

    fn moderate_by_hand(&mut self) {
        let (user, room) = (self.somebody(), self.pick(&ROOMS));
        match self.random.u8(..5) {
            0 if self.rival_rounds < 2 => {
                self.rival_rounds += 1;
                self.stage.edit_acl(room, |deny| deny.retain(|entry| entry.starts_with(MANUAL)));
            }
            1 | 2 => {
                let (verb, reason) =
                    (self.pick(&["ban", "ban", "unban", "kick"]), self.pick(&["rude", "spam"]));
                self.stage.act(
                    MODERATORS[0],
                    "POST",
                    &["rooms", room, verb],
                    json!({"user_id": user, "reason": reason}),
                );
            }
            _ => {
                let entry = format!("{MANUAL}{}.test", self.stage.scene().model.events.len());
                self.stage.edit_acl(room, |deny| deny.push(entry));
            }
        }
    }

    fn change_weather(&mut self) {
        let calm = Faults::default();
        let faults = match self.random.u8(..7) {
            0 | 1 => Faults { loss: self.pick(&[10, 30]), ..calm },
            2 => Faults { is_down: true, ..calm },
            3 => Faults { rate_limit: self.pick(&[500, 5000]), ..calm },
            4 => return self.reset_state(),
            _ => calm,
        };
        self.stage.set_faults(faults);
    }

    fn reset_state(&mut self) {
        let (room, user, is_acl) = (self.pick(&ROOMS), self.somebody(), self.random.bool());
        let (kind, key) = if is_acl { (ACL, "") } else { (MEMBER, &*user) };
        if is_acl || self.stage.scene().model.membership(room, key) == "ban" {
            self.stage.note(&format!("{room} loses its {kind} {key}"));
            let Scene { model, facts, .. } = &mut *self.stage.scene();
            model.reset(room, kind, key);
            facts.resets.push((model.now, room.into(), key.into()));
        }
    }

    fn crash(&mut self) {
        match self.random.u8(..3) {
            _ if !self.stage.is_running() => self.stage.start(),
            0 => self.stage.crash(),
            _ => self.stage.scene().faults.crash_in = Some(self.random.usize(1..5)),
        }
    }

    /// A stranger tries the bot's commands, or a denied server gets in through a leak.
    fn intrude(&mut self) {
        let (room, server) =
            (self.pick(&[ROOMS[0], MANAGEMENT, MANAGEMENT]), self.pick(&BAD_SERVERS));
        match self.random.u8(..6) {
            0 => self.stage.set_state(
                MODERATORS[0],
                MANAGEMENT,
                JOIN_RULES,
                "",
                json!({"join_rule": "invite"}),
            ),
            1 | 2 => {
                let (user, model) = (format!("@leak:{server}"), &mut self.stage.scene().model);
                if !["ban", "join"].contains(&model.membership(ROOMS[0], &user)) {
                    model.append(
                        ROOMS[0],
                        &user,
                        MEMBER,
                        Some(&user),
                        json!({"membership": "join"}),
                    );
                }
            }
            _ => {
                self.stage.join(STRANGER, room);
                self.stage.say(STRANGER, room, "!svalinn ban good3.test ours --yes");
            }
        }
    }
}
