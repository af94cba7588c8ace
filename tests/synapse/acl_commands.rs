//! The `acl` commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::proxy::{Treat, intercept};
use crate::world::*;

#[test]
fn a_local_only_room_refuses_remote_joins_and_lists_apply_on_top() {
    let mut w = World::new();
    let room = w.room();
    w.list_of(&["evil.test"]);
    let member = w.member("good.test", &[&room]);
    w.start();
    w.command(&format!("acl local-only {room} --preview")).has("kick 1 member").has(&member.id);
    assert_eq!(w.membership(&room, &member), "join");
    w.command(&format!("acl local-only {room}")).has("only 1 server allowed");
    assert!(w.position(&room, "m.room.member", &member.id) < w.position(&room, ACL, ""));
    w.await_said(&room, "only 1 server allowed").has("1 member was removed first");
    // While a server has a member in the room, it lets others in without asking.
    wait_until("the kick to federate", || {
        member.call("GET", &["joined_rooms"], json!(null))["joined_rooms"] == json!([])
    });
    wait_until("good.test to be shut out", || is_shut_out("good.test", &room));

    w.command(&format!("acl allow-only {room} good.test, evil.test")).has("changed");
    assert_eq!(w.acl(&room)["allow"], json!(["evil.test", "good.test", "home.test"]));
    assert_eq!(
        ["good.test", "evil.test", "leaky.test"].map(|server| is_shut_out(server, &room)),
        [false, true, true]
    );
    w.command(&format!("acl test leaky.test {room}")).has("not on the ACL's allow list");
    w.command(&format!("acl open {room}"));
    w.command(&format!("acl ip-literals on {room}"));
    assert_eq!(
        w.acl(&room),
        json!({"allow": ["*"], "deny": ["evil.test"], "allow_ip_literals": true})
    );
}

#[test]
fn own_entries_can_be_edited_rolled_back_adopted_and_released() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list_of(&["listed.example"]));
    w.start();
    w.await_denied(&room, &["listed.example"]);
    w.command(&format!("acl deny *.test {room}")).has("bot's own server");
    w.command(&format!("acl deny *.com {room}")).has("second look");
    w.command(&format!("acl undeny listed.example {room}")).has("comes from a list");
    for entry in ["one.example", "two.example", "three.example"] {
        w.command(&format!("acl deny {entry} {room}")).has(&format!("Blocked: {entry}"));
    }
    w.command(&format!("acl undeny one.example {room}")).has("Unblocked: one.example");
    w.command(&format!("acl {room}")).has("room itself (2)").has("from lists (1)").has("1% full");
    w.lift(&list, "listed.example");
    w.rule(&list, "two.example");
    w.rule(&list, "new.example");
    w.await_denied(&room, &["new.example", "three.example", "two.example"]);

    w.command(&format!("acl history {room}")).has("Unblocked: one.example");
    w.command(&format!("acl rollback {room}")).has("Blocked: one.example");
    w.await_denied(&room, &["new.example", "one.example", "three.example", "two.example"]);
    w.choose(&w.command(&format!("acl adopt {room}")).has("unblock 2 servers"), "✅")
        .has("took over 3 entries");
    w.await_denied(&room, &["new.example", "two.example"]);
    w.command(&format!("acl deny own.example {room}"));
    w.command(&format!("acl release {room}")).has("2 servers unblocked");
    w.settle();
    w.await_denied(&room, &["own.example"]);
}

#[test]
fn edits_sent_close_together_all_land() {
    let mut w = World::new();
    w.config["acl_interval"] = json!("3s");
    let room = w.room();
    w.start();
    let servers = ["a.example", "b.example", "c.example"];
    let typed = servers.map(|server| w.type_in(&format!("acl deny {server} {room}")));
    for (command, server) in typed.iter().zip(servers) {
        w.reply_to(command).has(&format!("Blocked: {server}."));
    }
    w.await_denied(&room, &servers);
    assert_eq!(w.acl(&room)["allow_ip_literals"], false);
}

#[test]
fn an_acl_that_shuts_out_a_moderator_is_asked_about_or_reported() {
    let mut w = World::new();
    let room = w.room();
    let friend = w.member("good.test", &[&room]);
    w.moderator.act("invite", &w.management, &friend);
    w.start();
    w.command(&format!("acl local-only {room}")).has("second look").has(&friend.id);
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": ["good.test"]}));
    w.told("shuts out the moderator").has(&friend.id);
    w.settle();
    assert_eq!(w.membership(&room, &friend), "join");
}

#[test]
fn a_broken_acl_is_not_said_to_be_released() {
    let mut w = World::new();
    let room = w.room();
    w.list_of(&["a.example"]);
    // Synapse refuses such an ACL from its own users.
    let broken = Arc::new(AtomicBool::new(false));
    let is_broken = broken.clone();
    intercept(&mut w, move |request| {
        match request.is("GET", "/state") && is_broken.load(Ordering::SeqCst) {
            true => Treat::Rewrite(Box::new(|state| {
                let events = state.as_array_mut().into_iter().flatten();
                events
                    .filter(|event| event["type"] == ACL)
                    .for_each(|event| event["content"]["allow"] = json!([]));
            })),
            false => Treat::Pass,
        }
    });
    w.start();
    w.await_said(&room, "1 server blocked");
    w.settle();
    broken.store(true, Ordering::SeqCst);
    w.settle();
    w.command(&format!("acl release {room}")).has("shuts out the bot's own server");
}
