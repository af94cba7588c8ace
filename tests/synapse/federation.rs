//! Leaks, broken ACLs, restricted rooms, lost state and lockdowns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::proxy::{Treat, intercept};
use crate::world::*;

const JOIN_RULES: &str = "m.room.join_rules";

fn has_event(user: &User, room: &str, id: &str) -> bool {
    user.timeline(room, 30).iter().any(|event| event["event_id"] == id)
}

fn restricted(allowed: &[&str]) -> Value {
    json!({"join_rule": "restricted", "allow": allowed.iter().map(|room| json!({"type": "m.room_membership", "room_id": room})).collect::<Vec<_>>()})
}

#[test]
fn a_leak_while_the_bot_was_down_is_traced_past_an_honest_server() {
    let mut w = World::new();
    w.config["redact_leaks"] = json!(true);
    let room = w.room();
    let (relay, honest) = (w.member("leaky.test", &[&room]), w.member("good.test", &[&room]));
    w.list_of(&["evil.test"]);
    w.start();
    let summary = w.await_said(&room, "1 server blocked");
    wait_until("the ACL to federate", || has_event(&relay, &room, &summary.id));
    w.stop();

    let intruder = LAB["evil.test"].user("intruder");
    intruder.try_join(&room, "leaky.test").unwrap();
    let leaked = intruder.say(&room, "through the side door");
    wait_until("the leak", || has_event(&relay, &room, &leaked));
    let carrier = relay.say(&room, "an innocent message");
    wait_until("the carrier", || has_event(&w.moderator, &room, &carrier));
    wait_until("the leak to spread", || has_event(&honest, &room, &leaked));
    let [.., last] = [1, 2, 3, 4, 5, 6].map(|n| honest.say(&room, &format!("chat {n}")));
    wait_until("the chat", || has_event(&w.moderator, &room, &last));
    w.start();

    w.await_membership(&room, &intruder, "leave");
    let report = w.told("got past the ACL").has("1: deny leaky.test");
    assert!(
        report
            .body
            .lines()
            .find(|line| line.starts_with('•'))
            .unwrap()
            .starts_with("• leaky.test (1 member)"),
        "{}",
        report.body
    );
    wait_until("the redaction", || w.is_redacted(&room, &leaked));
    w.command("leaks").has("leaky.test");
    assert_eq!(Vec::from_iter(w.denied(&room)), ["evil.test"]);
    w.choose(&report, "1️⃣");
    w.await_denied(&room, &["evil.test", "leaky.test"]);
}

#[test]
fn someone_who_keeps_coming_back_through_a_leak_is_banned() {
    let mut w = World::new();
    let room = w.room();
    let relay = w.member("leaky.test", &[&room]);
    let list = w.list_of(&["evil.test"]);
    w.start();
    w.await_denied(&room, &["evil.test"]);
    let intruder = LAB["evil.test"].user("intruder");
    wait_until("a ban", || {
        let _ = intruder.try_join(&room, "leaky.test");
        relay.say(&room, "carrying it in");
        w.membership(&room, &intruder) == "ban"
    });
    w.lift(&list, "evil.test");
    w.await_membership(&room, &intruder, "leave");
}

#[test]
fn rejoining_each_time_a_server_is_let_back_in_earns_no_ban() {
    let mut w = World::new();
    let (room, list, member) = (w.room(), w.list(), LAB["evil.test"].user("user"));
    w.start();
    for _ in 0..3 {
        wait_until("the rejoin", || {
            member.try_join(&room, "home.test").is_ok() && w.membership(&room, &member) == "join"
        });
        w.settle();
        w.rule(&list, "evil.test");
        w.await_denied(&room, &["evil.test"]);
        assert_eq!(w.membership(&room, &member), "leave");
        w.lift(&list, "evil.test");
        w.await_denied(&room, &[]);
    }
}

/// Synapse will not redact an ACL, so the proxy turns a message into that redaction, and shows the
/// state as a server of `version` would. Returns the ACL writes that follow.
fn after_redacting_the_acl(
    w: &mut World,
    version: &'static str,
    check: impl FnOnce(&World),
) -> Vec<Value> {
    let room = w.room_with(json!({"room_version": "11"}));
    let member = w.member("good.test", &[&room]);
    let acl = w.moderator.put_state(
        &room,
        ACL,
        "",
        json!({"allow": ["*.test"], "deny": ["manual.example"]}),
    );
    let (redacted, target) = (Arc::new(AtomicBool::new(false)), room.clone());
    let seen = intercept(w, move |request| {
        let (redacted, acl, target, is_state) =
            (redacted.clone(), acl.clone(), target.clone(), request.path.ends_with("/state"));
        redacted.fetch_and(!request.is("PUT", ACL), Ordering::SeqCst);
        Treat::Rewrite(Box::new(move |reply| {
            let pointer = if is_state {
                String::new()
            } else {
                format!("/rooms/join/{target}/timeline/events")
            };
            for event in
                reply.pointer_mut(&pointer).and_then(Value::as_array_mut).into_iter().flatten()
            {
                if event["content"]["body"] == "redact the ACL" {
                    (event["type"], event["content"]) =
                        (json!("m.room.redaction"), json!({"redacts": acl}));
                    redacted.store(true, Ordering::SeqCst);
                } else if event["type"] == "m.room.create" && event["room_id"] == target {
                    event["content"]["room_version"] = json!(version);
                } else if event["event_id"] == acl && redacted.load(Ordering::SeqCst) {
                    event["unsigned"]["redacted_because"] = json!({});
                    event["content"] =
                        if version == "11" { json!({}) } else { event["content"].take() };
                }
            }
        }))
    });
    w.start();
    w.settle();
    w.moderator.say(&room, "redact the ACL");
    check(w);
    w.settle().has("every protected room is in line");
    assert_eq!(w.membership(&room, &member), "join");
    seen.lock()
        .unwrap()
        .iter()
        .filter(|request| request.is("PUT", ACL))
        .map(|request| request.body.clone())
        .collect()
}

#[test]
fn a_redacted_acl_is_restored() {
    let writes = after_redacting_the_acl(&mut World::new(), "11", |w| {
        w.told("was redacted").has("may refuse the repair");
        // An admin could as well rewrite it.
        w.command("doctor").lacks("ACL can be redacted");
        let helper = w.member("home.test", &[&w.rooms[0]]);
        w.moderator.set_level(&w.rooms[0], &helper, 50);
        w.settle();
        w.command("doctor").has("ACL can be redacted").has(&helper.id);
    });
    assert_eq!(writes, [json!({"allow": ["*.test"], "deny": ["manual.example"]})]);
}

#[test]
fn under_msc2870_a_redacted_acl_needs_no_repair() {
    let writes = after_redacting_the_acl(&mut World::new(), "org.matrix.msc2870", |w| {
        drop(w.command("doctor").lacks("redacted"))
    });
    assert!(writes.is_empty());
}

#[test]
fn state_that_vanishes_with_no_event_is_put_back() {
    let mut w = World::new();
    let (room, list, banned) = (w.room(), w.own_list("ours"), LAB["home.test"].user("user"));
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": ["manual.example"]}));
    w.moderator.act("ban", &room, &banned);
    w.rule(&list, "a.example");
    let (reset, id) = (Arc::new(AtomicBool::new(false)), banned.id.clone());
    let is_reset = reset.clone();
    let seen = intercept(&mut w, move |request| {
        let id = id.clone();
        let is_lost = move |event: &Value| {
            event["type"] == ACL
                || event["type"] == "m.policy.rule.server"
                || event["state_key"] == id
        };
        match request.path.ends_with("/state") && is_reset.load(Ordering::SeqCst) {
            true => Treat::Rewrite(Box::new(move |state| {
                state.as_array_mut().unwrap().retain(|event| !is_lost(event))
            })),
            false => Treat::Pass,
        }
    });
    w.start();
    w.await_denied(&room, &["a.example", "manual.example"]);
    w.settle();
    seen.lock().unwrap().clear();
    reset.store(true, Ordering::SeqCst);
    w.settle();
    w.told("its ACL, which the bot is putting back").has(&banned.id);
    w.told("the rules for a.example");
    let written = |method: &str, part: &str| {
        wait_for(part, || {
            seen.lock()
                .unwrap()
                .iter()
                .find(|request| request.is(method, part))
                .map(|request| request.body.clone())
        })
    };
    assert_eq!(written("PUT", ACL)["deny"], json!(["a.example", "manual.example"]));
    assert_eq!(
        (&written("POST", "/ban")["user_id"], &written("PUT", "m.policy.rule.server")["entity"]),
        (&json!(banned.id), &json!("a.example"))
    );
}

#[test]
fn a_gate_removes_who_left_the_space_and_spares_the_rest() {
    let mut w = World::new();
    (w.config["gate_grace"], w.config["max_removals"]) = (json!("1s"), json!(1));
    let [space, other] =
        [(); 2].map(|()| w.bare_room(json!({"creation_content": {"type": "m.space"}})));
    let room = w.room();
    let earlier = w.member("home.test", &[&room]);
    w.moderator.put_state(&room, JOIN_RULES, "", restricted(&[&space]));
    w.start();
    w.command(&format!("gate {room} kick")).has("Nothing happens until the bot is in");
    let [leaver, stayers @ ..] =
        ["good.test", "home.test", "home.test"].map(|server| w.member(server, &[&space, &room]));
    let invited = LAB["home.test"].user("user");
    w.moderator.act("invite", &room, &invited);
    invited.join(&room);
    leaver.call("POST", &["rooms", &space, "leave"], json!({}));
    w.told("does nothing until the bot is in");
    assert_eq!(w.membership(&room, &leaver), "join");

    w.command(&format!("rooms join {space}"));
    w.await_membership(&room, &leaver, "leave");
    w.command("doctor").has("open to anyone and unprotected");
    w.command(&format!("rooms join {other}"));
    w.moderator.put_state(&room, JOIN_RULES, "", restricted(&[&other]));
    let question = w.told("would have its gate remove 2");
    assert!(stayers.iter().all(|user| w.membership(&room, user) == "join"));
    w.command(&format!("gate {room} kick")).has("would kick").has("2 members");
    w.choose(&question, "✅");
    stayers.iter().for_each(|user| w.await_membership(&room, user, "leave"));
    assert_eq!([&earlier, &invited].map(|user| w.membership(&room, user)), ["join", "join"]);
    w.moderator.put_state(
        &room,
        JOIN_RULES,
        "",
        json!({"join_rule": "restricted", "allow": [{"type": "other"}]}),
    );
    w.command("doctor").has("names no valid room");
}

#[test]
fn a_lockdown_is_restored_exactly_unless_a_person_changed_it() {
    let mut w = World::new();
    let [timed, manual, changed] = [(); 3].map(|()| w.room());
    let mut rule = restricted(&[&manual]);
    rule["note"] = json!("kept");
    w.moderator.put_state(&timed, JOIN_RULES, "", rule.clone());
    let join_rule = |w: &World, room: &str| w.moderator.state(room, JOIN_RULES, "");
    w.start();
    w.command("lockdown all").has("Locked down until");
    assert!(is_shut_out("good.test", &manual));
    w.command("status").has("Locked down");
    w.moderator.put_state(&changed, JOIN_RULES, "", json!({"join_rule": "knock"}));
    w.command(&format!("lockdown {timed} --for 15s"));
    w.kill();
    w.start();
    w.told("is over, and its join rule is as it was");
    assert_eq!(
        (join_rule(&w, &timed), &join_rule(&w, &manual)["join_rule"]),
        (rule, &json!("invite"))
    );
    w.command(&format!("rooms remove {manual}"));
    w.command("unlock").has("Left alone").has(&changed);
    assert_eq!(
        [&manual, &changed].map(|room| join_rule(&w, room)),
        [json!({"join_rule": "public"}), json!({"join_rule": "knock"})]
    );
}
