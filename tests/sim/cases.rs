//! Stories written out: timings that a real server cannot hold still for, and what seeds have found.

use serde_json::json;

use super::checks::*;
use super::model::*;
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
