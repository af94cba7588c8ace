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
