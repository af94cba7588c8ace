//! Homeservers that are not Synapse, as far as `habits` imitates them.

use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::encryption::{Device, encrypt};
use crate::habits::imitate;
use crate::proxy::{Treat, intercept};
use crate::world::*;

#[test]
fn the_main_job_works_with_a_small_first_sync_and_the_first_acl_alone() {
    let mut w = World::new();
    // A sync names some members of a room that has no name.
    let (rooms, list) = ([(); 4].map(|()| w.room_with(json!({"name": "Chat"}))), w.list());
    let (quiet, member) =
        (w.member("home.test", &[&rooms[0]]), w.member("evil.test", &[&rooms[1]]));
    let spammer = w.member("home.test", &[&rooms[0]]);
    let spam = spammer.say(&rooms[0], "spam");
    (0..8).for_each(|n| drop(w.moderator.say(&rooms[0], &format!("chat {n}"))));
    let habits = imitate(&mut w);
    w.start();
    w.rule(&list, "evil.test");
    rooms.iter().for_each(|room| w.await_denied(room, &["evil.test"]));
    assert!(w.position(&rooms[1], "m.room.member", &member.id) < w.position(&rooms[1], ACL, ""));
    w.rule_with(&list, &spammer.id, crate::world::spam(&spammer.id));
    wait_until("the redaction", || w.is_redacted(&rooms[0], &spam));
    w.restart();
    w.lift(&list, "evil.test");
    rooms.iter().for_each(|room| w.await_denied(room, &[]));
    w.settle().has("every protected room is in line");
    let synced = habits.synced_members.lock().unwrap().clone();
    assert!(!synced.is_empty() && !synced.contains(&json!(quiet.id)), "{synced:?}");
    assert_eq!(habits.racing_acls.load(SeqCst), 0);
}

#[test]
fn values_that_the_server_refuses_are_left_out_and_the_rest_is_kept() {
    let mut w = World::new();
    let room = w.room();
    w.moderator.put_state(
        &room,
        ACL,
        "",
        json!({"allow": ["*", null], "deny": [7, "manual.example"]}),
    );
    w.list_of(&["a.example"]);
    imitate(&mut w);
    w.start();
    w.await_denied(&room, &["a.example", "manual.example"]);
    assert_eq!(w.acl(&room)["allow"], json!(["*"]));
    w.told("values of the wrong type");
}

#[test]
fn a_gap_is_filled_and_nothing_before_it_is_judged_again() {
    let mut w = World::new();
    let room = w.room();
    let [talker, spammer] = [(); 2].map(|()| w.member("home.test", &[&room]));
    let old = (0..11).map(|n| talker.say(&room, &format!("casino {n}"))).collect::<Vec<_>>();
    imitate(&mut w);
    w.start();
    w.command("protections config words words casino");
    w.command("protections enable words");
    w.command("protections enable flood");
    w.signal("STOP");
    w.moderator.say(&room, "this ends the sync that is open");
    let chat = |count| (0..count).for_each(|n| drop(w.moderator.say(&room, &format!("chat {n}"))));
    chat(105);
    let spam = spammer.say(&room, "casino");
    chat(101);
    w.signal("CONT");
    wait_until("the redaction", || w.is_redacted(&room, &spam));
    w.settle();
    assert!(
        w.membership(&room, &talker) == "join" && !old.iter().any(|it| w.is_redacted(&room, it))
    );
}

#[test]
fn after_a_restart_quiet_rooms_are_still_known() {
    let mut w = World::new();
    w.config["gate_grace"] = json!("100ms");
    let (room, locked) = (w.room(), w.room());
    let space = w.room_with(json!({"creation_content": {"type": "m.space"}}));
    let rule = json!({"join_rule": "restricted", "allow": [{"type": "m.room_membership", "room_id": space}]});
    let gated =
        w.room_with(json!({"initial_state": [{"type": "m.room.join_rules", "content": rule}]}));
    let spammer = w.member("home.test", &[&room]);
    imitate(&mut w);
    w.start();
    w.command("protections config words words casino");
    w.command("protections enable words");
    w.command(&format!("gate {gated} kick"));
    let leaver = w.member("home.test", &[&space, &gated]);
    w.command(&format!("lockdown {locked} --for 8s"));
    encrypt(&w, &w.management);
    let mut moderator = Device::new(&w.moderator);
    moderator.say(&w.management, "!svalinn exemptions");
    moderator.hear("exempt");
    w.restart();

    let first = spammer.say(&room, "casino");
    wait_until("the first message to be judged", || w.is_redacted(&room, &first));
    wait_until("the lockdown's end", || {
        w.moderator.state(&locked, "m.room.join_rules", "")["join_rule"] == "public"
    });
    leaver.call("POST", &["rooms", &space, "leave"], json!({}));
    w.await_membership(&gated, &leaver, "leave");
    moderator.say(&w.management, "!svalinn status");
    moderator.hear("Protecting 4 rooms");
}

#[test]
fn a_leak_that_cannot_be_traced_is_reported_as_such() {
    let mut w = World::new();
    let room = w.room();
    let relay = w.member("leaky.test", &[&room]);
    w.list_of(&["evil.test"]);
    imitate(&mut w);
    w.start();
    w.await_denied(&room, &["evil.test"]);
    wait_until("the ACL to spread", || relay.state(&room, ACL, "").is_object());
    // What comes just after an ACL may have been in flight, so the leak has to go on.
    wait_until("the report", || {
        let _ = LAB["evil.test"].user("intruder").try_join(&room, "leaky.test");
        relay.say(&room, "carrying it in");
        w.times_told("got past the ACL") > 0
    });
    w.told("got past the ACL").has("cannot tell who let them in").lacks("No other server");
}

#[test]
fn rooms_whose_reading_hangs_hold_up_no_list_and_no_other_room() {
    let mut w = World::new();
    w.config["request_timeout"] = json!("10m");
    let stuck = [(); 6].map(|()| w.room());
    let (room, list) = (w.room(), w.list_of(&["a.example"]));
    intercept(&mut w, move |request| {
        match stuck.iter().any(|it| request.is("GET", &format!("{it}/state"))) {
            true => Treat::Hang,
            false => Treat::Pass,
        }
    });
    w.launch();
    w.await_denied(&room, &["a.example"]);
    w.rule(&list, "b.example");
    w.await_denied(&room, &["a.example", "b.example"]);
}
