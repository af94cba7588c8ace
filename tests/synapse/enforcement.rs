//! The main job: rules in; kicks, ACLs, bans and summaries out.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::proxy::{Treat, intercept};
use crate::world::*;

fn knock(w: &World, user: &User, room: &str) {
    user.request("POST", &["knock", room], "?via=home.test", json!({})).unwrap();
    wait_until("the knock", || !w.membership(room, user).is_empty());
}

#[test]
fn members_are_kicked_first_then_the_server_is_shut_out_until_the_rule_goes() {
    let mut w = World::new();
    let (room, list) = (w.room_with(json!({"name": "Lobby"})), w.list());
    let [joined, banned] = [(); 2].map(|()| w.member("evil.test", &[&room]));
    let (bystander, [invited, knocking]) =
        (w.member("good.test", &[&room]), [(); 2].map(|()| LAB["evil.test"].user("user")));
    w.moderator.act("ban", &room, &banned);
    w.moderator.act("invite", &room, &invited);
    w.moderator.put_state(&room, "m.room.join_rules", "", json!({"join_rule": "knock"}));
    wait_until("the join rule to federate", || {
        joined.state(&room, "m.room.join_rules", "")["join_rule"] == "knock"
    });
    knock(&w, &knocking, &room);
    w.moderator.put_state(&room, "m.room.join_rules", "", json!({"join_rule": "public"}));
    w.start();

    w.rule_with(
        &list,
        "evil.test",
        json!({"entity": "EVIL.test:8448", "recommendation": "m.ban", "reason": "<b>x</b> @room"}),
    );
    let summary = w.await_said(&room, "Server access changed");
    assert_eq!(
        w.acl(&room),
        json!({"allow": ["*"], "deny": ["evil.test"], "allow_ip_literals": false})
    );
    for user in [&joined, &invited, &knocking] {
        assert_eq!(w.membership(&room, user), "leave");
        assert!(w.position(&room, "m.room.member", &user.id) < w.position(&room, ACL, ""));
    }
    assert_eq!([w.membership(&room, &banned), w.membership(&room, &bystander)], ["ban", "join"]);
    assert_eq!(
        summary.body,
        "Server access changed: 1 server blocked. By a ban list. 3 members were removed first."
    );
    assert_eq!(
        (&summary.content["msgtype"], &summary.content["m.mentions"]),
        (&json!("m.notice"), &json!({}))
    );
    assert!(
        text(&summary.content["formatted_body"])
            .split_once("<details>")
            .unwrap()
            .1
            .contains("evil.test")
    );
    summary.lacks("<b>");
    w.told("Kicked 3 members").has("evil.test").has("1 of 1 room: Lobby").has(&joined.id);
    wait_until("the kick to federate", || {
        joined.call("GET", &["joined_rooms"], Value::Null)["joined_rooms"] == json!([])
    });
    assert!(is_shut_out("evil.test", &room));

    w.lift(&list, "evil.test");
    w.await_said(&room, "1 server unblocked");
    assert!(!is_shut_out("evil.test", &room));
}

#[test]
fn every_room_version_is_protected_and_a_creator_who_cannot_be_kicked_stops_nothing() {
    let mut w = World::new();
    let capabilities = w.moderator.call("GET", &["capabilities"], Value::Null);
    let versions =
        capabilities["capabilities"]["m.room_versions"]["available"].as_object().unwrap().clone();
    assert!(versions.len() >= 12);
    let rooms: Vec<String> =
        versions.keys().map(|version| w.room_with(json!({"room_version": version}))).collect();
    let (member, creator) = (
        w.member("home.test", &rooms.iter().map(String::as_str).collect::<Vec<_>>()),
        LAB["evil.test"].user("creator"),
    );
    let shared = w.room_with(
        json!({"room_version": "12", "creation_content": {"additional_creators": [creator.id]}}),
    );
    creator.join(&shared);
    let ordinary = w.member("evil.test", &[&shared]);
    w.list_of(&["evil.test", &member.id]);
    w.start();
    for room in &rooms {
        w.await_denied(room, &["evil.test"]);
        w.await_membership(room, &member, "ban");
    }
    w.await_denied(&shared, &["evil.test"]);
    w.told("Could not kick").has(&creator.id).has("(creator)");
    assert_eq!(
        [w.membership(&shared, &creator), w.membership(&shared, &ordinary)],
        ["join", "leave"]
    );
}

#[test]
fn the_rooms_own_acl_survives_and_a_restart_writes_nothing() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list_of(&["evil.test", "manual.example"]));
    let own = json!({"allow": ["*.test"], "deny": ["manual.example", 7], "allow_ip_literals": true, "note": {"a": 1}});
    w.moderator.put_state(&room, ACL, "", own.clone());
    w.start();
    w.await_said(&room, "1 server blocked");
    w.restart();
    w.settle();
    assert_eq!((w.by_bot(&room, ACL).len(), w.said_in(&room).len()), (1, 1));
    w.lift(&list, "manual.example");
    w.lift(&list, "evil.test");
    wait_until("the ACL to be as it was", || w.acl(&room) == own);
}

#[test]
fn a_persons_edit_is_merged_summarised_and_clears_whom_it_strands() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list_of(&["a.example"]));
    let member = w.member("evil.test", &[&room]);
    w.start();
    w.await_said(&room, "1 server blocked");
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": ["a.example", "evil.test", "b.example"], "allow_ip_literals": false}));
    w.await_said(&room, "2 servers blocked");
    w.told("changed the ACL").has(&w.moderator.id).has("b.example");
    w.await_membership(&room, &member, "leave");
    w.lift(&list, "a.example");
    w.await_denied(&room, &["b.example", "evil.test"]);
}

#[test]
fn an_edit_that_lands_just_before_the_bots_write_is_not_lost() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list());
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"]}));
    let (moderator, target, edited) = (w.moderator.clone(), room.clone(), AtomicBool::new(false));
    intercept(&mut w, move |request| {
        if request.is("PUT", ACL) && !edited.swap(true, Ordering::SeqCst) {
            moderator.put_state(
                &target,
                ACL,
                "",
                json!({"allow": ["*"], "deny": ["manual.example"]}),
            );
        }
        Treat::Pass
    });
    w.start();
    w.rule(&list, "a.example");
    w.await_denied(&room, &["a.example", "manual.example"]);
    w.lift(&list, "a.example");
    w.await_denied(&room, &["manual.example"]);
}

#[test]
fn rules_are_followed_in_every_family_as_they_change() {
    let mut w = World::new();
    let (room, list, other) = (
        w.room(),
        w.list_of(&["twice.example", "https://a.example", "@a:b"]),
        w.list_of(&["twice.example"]),
    );
    w.start();
    let put =
        |kind: &str, key: &str, content: Value| w.moderator.put_state(&list, kind, key, content);
    put("m.policy.rule.server", "odd", json!({"entity": 7, "recommendation": "m.ban"}));
    put("m.policy.rule.server", "user", ban("@user:a.example"));
    put(
        "m.policy.rule.server",
        "advice",
        json!({"entity": "advice.example", "recommendation": "org.example.other"}),
    );
    put("m.room.rule.server", "old", ban("old.example"));
    put(
        "org.matrix.mjolnir.rule.server",
        "older",
        json!({"entity": " older.example ", "recommendation": "org.matrix.mjolnir.ban"}),
    );
    let bare = put(
        "m.policy.rule.server",
        "bare",
        json!({"entity": "bare.example", "recommendation": "m.ban"}),
    );
    w.await_denied(&room, &["bare.example", "old.example", "older.example", "twice.example"]);
    w.command("status")
        .has("Left out of the lists")
        .has("https://a.example")
        .has("@user:a.example")
        .has("an entity is empty");

    w.moderator.redact(&list, &bare);
    w.lift(&other, "twice.example");
    put("m.policy.rule.server", "old", ban("newer.example"));
    put("org.matrix.mjolnir.rule.server", "older", ban("replaced.example"));
    w.await_denied(&room, &["newer.example", "replaced.example", "twice.example"]);
}

#[test]
fn user_rules_ban_whoever_turns_up_and_lifting_undoes_only_the_bots_bans() {
    let mut w = World::new();
    let (room, other, list) = (w.room(), w.room(), w.list());
    w.moderator.put_state(&other, "m.room.join_rules", "", json!({"join_rule": "knock"}));
    let [present, joiner, invitee, knocker, absent] =
        [(); 5].map(|()| LAB["home.test"].user("troll"));
    present.join(&room);
    w.moderator.act("ban", &other, &present);
    w.start();
    w.rule(&list, "@troll*:home.test");
    w.rule(&list, &joiner.id);
    w.await_membership(&room, &present, "ban");
    joiner.join(&room);
    w.moderator.act("invite", &room, &invitee);
    knock(&w, &knocker, &other);
    for (room, user) in [(&room, &joiner), (&room, &invitee), (&other, &knocker)] {
        w.await_membership(room, user, "ban");
    }
    assert_eq!(w.membership(&room, &absent), "");

    w.lift(&list, "@troll*:home.test");
    w.await_membership(&room, &present, "leave");
    w.settle();
    assert_eq!(
        [
            w.membership(&room, &joiner),
            w.membership(&other, &present),
            w.membership(&other, &knocker)
        ],
        ["ban", "ban", "leave"]
    );
}

#[test]
fn a_lost_room_and_a_missing_power_are_named_once_and_stop_nothing() {
    let mut w = World::new();
    let (lost, weak, fine) = (w.room(), w.room(), w.room());
    let member = w.member("evil.test", &[&weak]);
    w.moderator.act("kick", &lost, &w.bot);
    w.moderator.set_level(&weak, &w.bot, 50);
    w.list_of(&["evil.test"]);
    w.start();
    w.await_denied(&fine, &["evil.test"]);
    w.told("Needs attention").has(&lost).has("was removed").has(&weak).has("from level 50 to 100");
    w.settle().has("2 of 3 rooms not in line");
    assert_eq!(
        (w.membership(&weak, &member).as_str(), w.times_told("Needs attention")),
        ("join", 1)
    );

    w.moderator.set_level(&weak, &w.bot, 100);
    w.moderator.act("invite", &lost, &w.bot);
    w.await_membership(&weak, &member, "leave");
    w.await_denied(&weak, &["evil.test"]);
    w.await_denied(&lost, &["evil.test"]);
}

#[test]
fn a_rival_writer_is_named_and_not_fought_for_ever() {
    let mut w = World::new();
    let room = w.room();
    w.list_of(&["a.example"]);
    w.start();
    for _ in 0..4 {
        w.await_denied(&room, &["a.example"]);
        w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": []}));
    }
    w.told("keeps removing").has(&w.moderator.id);
    wait_until("the last edit to be summarised", || {
        w.said_in(&room).last().is_some_and(|said| said.body.contains("1 server unblocked"))
    });
    w.command(&format!("acl {room}")).lacks("on its way");
    assert_eq!(w.by_bot(&room, ACL).len(), 4);
    w.settle();
    w.await_denied(&room, &["a.example"]);
}

#[test]
fn rate_limited_kicks_do_not_hold_the_acl_back() {
    let mut w = World::new();
    w.config["kick_deadline"] = json!("4s");
    let (room, list) = (w.room(), w.list());
    let raiders = [(); 10].map(|()| w.member("evil.test", &[&room]));
    LAB["home.test"].admin(
        "POST",
        &format!("v1/users/{}/override_ratelimit", w.bot.id),
        json!({"messages_per_second": 1, "burst_count": 2}),
    );
    w.start();
    w.rule(&list, "evil.test");
    raiders.iter().for_each(|raider| w.await_membership(&room, raider, "leave"));
    let kicks = raiders.map(|raider| w.position(&room, "m.room.member", &raider.id));
    let acl = w.position(&room, ACL, "");
    assert!(
        kicks.iter().any(|kick| *kick < acl) && kicks.iter().any(|kick| *kick > acl),
        "{kicks:?} {acl}"
    );
}

#[test]
fn rooms_choose_their_acl_kicks_and_summary() {
    let mut w = World::new();
    let ([no_acl, counts, silent, daily], list) = ([(); 4].map(|()| w.room()), w.list());
    let member = w.member("evil.test", &[&no_acl, &counts]);
    w.start();
    for setting in [
        format!("{no_acl} acl off"),
        format!("{counts} kicks off"),
        format!("{counts} summary counts"),
        format!("{silent} summary off"),
        format!("{daily} summary daily"),
    ] {
        w.command(&format!("set {setting}")).has("Saved");
    }
    w.restart();
    w.rule(&list, "evil.test");
    w.await_said(&counts, "1 server blocked").lacks("evil.test");
    w.settle();
    w.command(&format!("settings {counts}")).has("acl on, kicks off, summary counts");
    assert_eq!([w.membership(&no_acl, &member), w.membership(&counts, &member)], ["join", "join"]);
    assert_eq!(
        [&no_acl, &silent, &daily].map(|room| (w.denied(room).len(), w.said_in(room).len())),
        [(0, 0), (1, 0), (1, 0)]
    );
}
