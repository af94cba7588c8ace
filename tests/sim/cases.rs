//! Stories written out: timings that a real server cannot hold still for, and what seeds have found.

use serde_json::json;

use super::checks::*;
use super::model::*;
use super::network::Faults;
use super::stage::{Stage, play};

/// Plays a script under several seeds, which vary the latencies, and then the closing checks.
fn case(script: impl AsyncFn(&mut Stage)) {
    for seed in 0..4 {
        let played = play(seed, async |stage| {
            stage.open(false).await;
            script(stage).await;
            stage.close().await;
        });
        if let Err((fault, trace)) = played {
            panic!("{trace}\n{fault}");
        }
    }
}

fn by_bot(stage: &Stage, room: &str, kind: &str) -> Vec<Event> {
    let events = &stage.scene().model.events;
    events
        .iter()
        .filter(|it| it.sender == BOT && it.room == room && it.kind == kind)
        .cloned()
        .collect()
}

#[test]
fn a_burst_of_rules_is_at_most_three_events_the_interval_apart() {
    case(async |stage| {
        for n in 0..200 {
            stage.rule(OURS, &format!("s{n}.example"), Some("abuse"));
            stage.pass(40).await;
        }
        stage.pass(5 * SECOND).await;
        let acls = by_bot(stage, ROOMS[0], ACL);
        assert!(
            acls.len() <= 3 && acls.windows(2).all(|pair| pair[1].at - pair[0].at >= 5 * SECOND)
        );
        assert_eq!(entries(&acls.last().unwrap().content, "deny").count(), 200);
    });
}

#[test]
fn someone_who_keeps_coming_back_is_kicked_twice_and_then_banned() {
    case(async |stage| {
        let user = "@intruder:evil1.test";
        stage.rule(OURS, "evil1.test", Some("abuse"));
        for _ in 0..3 {
            stage.pass(20 * SECOND).await;
            stage.scene().model.append(
                ROOMS[0],
                user,
                MEMBER,
                Some(user),
                json!({"membership": "join"}),
            );
        }
        stage.pass(SECOND).await;
        let changes = by_bot(stage, ROOMS[0], MEMBER);
        assert_eq!(
            Vec::from_iter(changes[1..].iter().map(|it| text(&it.content["membership"]))),
            ["leave", "leave", "ban"]
        );
    });
}

#[test]
fn an_edit_while_the_bot_is_down_does_not_make_its_entries_the_rooms_own() {
    case(async |stage| {
        stage.scene().model.has_other_habits = true;
        stage.rule(OURS, "evil1.test", Some("abuse"));
        stage.pass(MINUTE).await;
        stage.crash();
        stage.edit_acl(ROOMS[0], |deny| deny.push(format!("{MANUAL}.test")));
        stage.start();
        stage.pass(MINUTE).await;
        stage.rule(OURS, "evil1.test", None);
        stage.pass(MINUTE).await;
        assert_eq!(stage.scene().model.state(ROOMS[0], ACL, "")["deny"], json!(["manual.test"]));
    });
}

#[test]
fn edits_that_cross_the_bots_write_all_survive() {
    case(async |stage| {
        for round in 0..30 {
            stage.set_faults(Faults { loss: if round < 15 { 0 } else { 20 }, ..Faults::default() });
            stage.rule(OURS, &format!("s{round}.example"), Some("abuse"));
            for (pause, name) in [(100 + round % 15 * 8, "first"), (700, "second")] {
                stage.pass(pause).await;
                stage.edit_acl(ROOMS[0], |deny| deny.push(format!("{MANUAL}-{name}{round}.test")));
            }
            stage.pass(MINUTE).await;
        }
    });
}

#[test]
fn commands_in_a_gap_that_cannot_be_filled_are_owned_up_to() {
    case(async |stage| {
        stage.scene().model.max_timeline = Some(1);
        stage.scene().model.has_other_habits = true;
        stage.set_faults(Faults { loss: 50, ..Faults::default() });
        for _ in 0..10 {
            ["rooms", "rules"].into_iter().for_each(|words| stage.command(words));
            stage.pass(MINUTE).await;
        }
        let said = by_bot(stage, MANAGEMENT, MESSAGE);
        assert!(said.iter().any(|it| text(&it.content["body"]).contains("send it again")));
    });
}

/// Synapse's default rate limit, with a sweep of 100 rooms and 30 bans in its way.
#[test]
fn under_a_rate_limit_whatever_is_urgent_takes_the_next_free_turn() {
    const TURN: u64 = 5 * SECOND;
    const LOUD: &str = "@loud:evil2.test";
    case(async |stage| {
        let rooms = stage.add_rooms(98).await;
        let join = |stage: &Stage, user: &str, room: &String| _ = stage.join(user, room);
        rooms[..30].iter().for_each(|room| join(stage, "@quiet:evil2.test", room));
        rooms[40..60].iter().for_each(|room| join(stage, LOUD, room));
        join(stage, "@raider:evil3.test", &rooms[80]);
        (0..3).for_each(|_| _ = stage.say(REGULARS[0], ROOMS[1], "chat"));
        stage.set_faults(Faults { rate_limit: TURN, ..Faults::default() });
        stage.rule(OURS, "evil1.test", Some("abuse"));
        stage.pass(12 * SECOND).await;
        assert_eq!(by_bot(stage, ROOMS[1], ACL).len(), 1, "the busiest room goes first");
        stage.rule(OURS, "@quiet:evil2.test", Some("abuse"));
        // Long enough for the sweep to be overdue, and to be owed a share of the turns.
        stage.pass(80 * SECOND + 2000).await;

        let next_writes = async |stage: &mut Stage, count: usize| {
            let before = stage.scene().model.events.len();
            stage.pass(count as u64 * (TURN + 100)).await;
            let events = stage.scene().model.events[before..].to_vec();
            Vec::from_iter(
                events.into_iter().filter(|it| it.sender == BOT && !it.room.is_empty()).take(count),
            )
        };
        let just_after_a_turn = async |stage: &mut Stage| {
            let wait = {
                let scene = stage.scene();
                scene.next_turn.saturating_sub(scene.model.now)
            };
            stage.pass(wait + SECOND).await;
        };
        just_after_a_turn(stage).await;
        stage.command("status");
        let reply = next_writes(stage, 1).await.remove(0);
        let minutes = text(&reply.content["body"])
            .split_once("writes, about ")
            .map(|it| it.1[..2].to_owned());
        assert!(
            minutes.is_some_and(|it| ["9m", "10", "11", "12"].contains(&&*it)),
            "{}",
            reply.content["body"]
        );

        just_after_a_turn(stage).await;
        stage.say(LOUD, &rooms[55], "hello");
        stage.rule(OURS, LOUD, Some("abuse"));
        let ban = next_writes(stage, 1).await.remove(0);
        assert_eq!((&ban.room, ban.key.as_deref()), (&rooms[55], Some(LOUD)));

        just_after_a_turn(stage).await;
        stage.rule(OURS, "evil3.test", Some("abuse"));
        let exposed = next_writes(stage, 2).await;
        assert_eq!(
            Vec::from_iter(exposed.iter().map(|it| (&it.room, &*it.kind))),
            [(&rooms[80], MEMBER), (&rooms[80], ACL)]
        );

        stage.pass(HOUR).await;
        let events = Vec::from_iter(
            stage.scene().model.events.iter().filter(|it| it.sender == BOT).cloned(),
        );
        let enforcing =
            |it: &Event| [ACL, MEMBER].contains(&&*it.kind) && it.content["membership"] != "join";
        let busy =
            events.iter().position(enforcing).unwrap()..events.iter().rposition(enforcing).unwrap();
        let is_courtesy =
            |it: &&Event| it.kind == "m.reaction" || (it.kind == MESSAGE && it.room != MANAGEMENT);
        assert_eq!(events[busy].iter().filter(is_courtesy).count(), 0);
        assert!(
            rooms.iter().all(|room| !by_bot(stage, room, MESSAGE).is_empty()),
            "a summary starved"
        );
    });
}
