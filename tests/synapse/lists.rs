//! Lists that are too long, hashed, unreadable, wiped, scoped or local.

use std::fs;

use base64::Engine;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::lab::http;
use crate::proxy::{Treat, intercept};
use crate::world::*;

fn hashed(name: &str, recommendation: &str) -> Value {
    let hash = base64::engine::general_purpose::STANDARD.encode(Sha256::digest(name));
    json!({"recommendation": recommendation, "org.matrix.msc4205.hashes": {"sha256": hash}})
}

fn local_list(w: &mut World, name: &str, text: &str) {
    fs::write(w.path(name), text).unwrap();
    w.config["policy_files"] = json!([name]);
}

#[test]
fn what_does_not_fit_in_the_event_is_enforced_on_sight() {
    let mut w = World::new();
    let room = w.room();
    local_list(
        &mut w,
        "many.txt",
        &(0..6000).map(|n| format!("s{n:04}.test\n")).collect::<String>(),
    );
    let foreign = w.foreign_list();
    ["evil.test", "good.test"].iter().for_each(|server| drop(w.rule(&foreign, server)));
    // A homeserver with a larger envelope than Synapse's.
    let too_large = Treat::Answer(413, "", r#"{"errcode":"M_TOO_LARGE"}"#);
    let too_large = std::sync::Mutex::new(Some(too_large));
    intercept(&mut w, move |request| {
        too_large.lock().unwrap().take_if(|_| request.is("PUT", ACL)).unwrap_or(Treat::Pass)
    });
    w.start();
    w.await_said(&room, "servers blocked");
    let denied = w.denied(&room);
    assert!(
        (4000..4500).contains(&denied.len()) && denied.contains("s0000.test"),
        "{}",
        denied.len()
    );
    w.command("status").has("% full").has("more enforced on sight");

    let server =
        ["evil.test", "good.test"].into_iter().find(|server| !denied.contains(*server)).unwrap();
    let visitor = LAB[server].user("user");
    visitor.join(&room);
    wait_until("the visitor's server to take a place", || w.denied(&room).contains(server));
    assert_eq!(w.membership(&room, &visitor), "leave");
}

#[test]
fn a_room_whose_own_entries_fill_the_event_is_reported_and_still_enforced() {
    let mut w = World::new();
    let room = w.room();
    let own: Vec<String> = (0..255).map(|n| format!("{n:03}{}.example", "a".repeat(233))).collect();
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": own}));
    w.list_of(&["evil.test"]);
    w.start();
    w.told("Its own entries fill its ACL");
    let visitor = LAB["evil.test"].user("user");
    visitor.join(&room);
    w.await_membership(&room, &visitor, "leave");
    w.command(&format!("acl undeny {} {room}", own[0])).has("1 server unblocked");
}

#[test]
fn hashed_rules_act_on_sight_and_a_takedown_is_never_shown() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list());
    let (user, visitor) = (LAB["home.test"].user("secret"), LAB["evil.test"].user("user"));
    w.rule_with(&list, "hash", hashed("evil.test", "m.takedown"));
    w.rule_with(&list, "@hash", hashed(&user.id, "m.takedown"));
    w.rule_with(&list, "clear", json!({"entity": "secret.example", "recommendation": "org.matrix.msc4204.takedown", "reason": "secret"}));
    w.start();
    visitor.join(&room);
    user.join(&room);
    w.await_denied(&room, &["evil.test", "secret.example"]);
    w.await_membership(&room, &user, "ban");
    w.told("Banned 1 member");
    for command in [
        format!("rules {list}"),
        format!("acl {room}"),
        format!("acl history {room}"),
        "history".into(),
        "why evil.test".into(),
    ] {
        w.command(&command);
    }
    w.lift(&list, "clear");
    w.await_said(&room, "1 server unblocked");
    w.told("no longer bans");
    for said in [w.said_in(&room), w.said_in(&w.management)].concat() {
        said.lacks("secret").lacks("evil.test");
    }
}

#[test]
fn an_unreadable_list_keeps_its_rules_until_it_is_unwatched() {
    let mut w = World::new();
    let room = w.room();
    let user = w.member("home.test", &[&room]);
    let (lost, other) = (w.list_of(&["a.example", &user.id]), w.list());
    w.start();
    w.await_denied(&room, &["a.example"]);
    w.await_membership(&room, &user, "ban");
    w.moderator.act("ban", &lost, &w.bot);
    w.told("cannot be read").has("last known rules (2)");
    w.restart();
    let later = w.room();
    w.command(&format!("rooms add {later}"));
    w.await_denied(&later, &["a.example"]);

    w.kill();
    fs::remove_dir_all(w.path("data")).unwrap();
    w.start();
    w.rule(&other, "b.example");
    w.await_denied(&room, &["a.example", "b.example"]);
    w.settle().has("no ban is lifted meanwhile");
    assert_eq!(w.membership(&room, &user), "ban");
    w.command(&format!("unwatch {lost}"));
    w.await_membership(&room, &user, "leave");
}

#[test]
fn a_wiped_list_lifts_nothing_until_that_is_approved() {
    let mut w = World::new();
    let names: Vec<String> = (0..12).map(|n| format!("s{n}.example")).collect();
    let (room, list) = (w.room(), w.list_of(&names));
    w.start();
    w.await_said(&room, "12 servers blocked");
    names[1..].iter().for_each(|name| w.lift(&list, name));
    let question = w.told("lost most of its rules");
    w.await_choices(&question);
    w.restart();
    w.settle();
    assert_eq!(w.denied(&room).len(), 12);
    w.choose(&question, "✅");
    w.await_denied(&room, &["s0.example"]);
}

#[test]
fn a_list_can_be_limited_to_rooms_kinds_or_reports() {
    let mut w = World::new();
    let (inside, outside, list) = (w.room(), w.room(), w.own_list("ours"));
    let user = w.member("home.test", &[&inside, &outside]);
    w.start();
    w.command("set ours report-only on");
    w.rule(&list, "a.example");
    w.rule(&list, &user.id);
    w.told("Report only: ours names").has(&user.id);
    w.command(&format!("set ours rooms {inside}"));
    w.command("set ours rules server");
    w.command("set ours report-only off").has("report-only off, rules server");
    w.settle();
    assert_eq!(
        (w.denied(&inside).len(), w.denied(&outside).len(), w.membership(&inside, &user).as_str()),
        (1, 0, "join")
    );
    w.command("set ours rules all");
    w.settle();
    assert_eq!([w.membership(&inside, &user), w.membership(&outside, &user)], ["ban", "join"]);
}

#[test]
fn a_local_list_is_reloaded_kept_when_broken_and_exported() {
    let mut w = World::new();
    let room = w.room();
    local_list(&mut w, "bans.csv", "entity,reason\na.example,=1+1\n");
    w.start();
    w.await_denied(&room, &["a.example"]);
    fs::write(w.path("bans.csv"), "entity,reason\nb.example,\nhttps://c.example,\n").unwrap();
    w.told("cannot be read").has("bans.csv").has("line 3");
    w.restart();
    w.settle();
    w.await_denied(&room, &["a.example"]);
    fs::write(w.path("bans.csv"), "entity;reason\r\nb.example;x\r\n@u:c.example;y\r\n").unwrap();
    w.await_denied(&room, &["b.example"]);

    w.command("export bans.csv").has("Attached");
    let file = w
        .said_in(&w.management)
        .into_iter()
        .find(|said| said.content["msgtype"] == "m.file")
        .unwrap();
    let url = format!(
        "{}/_matrix/client/v1/media/download/{}",
        w.bot.url,
        text(&file.content["url"]).trim_start_matches("mxc://")
    );
    local_list(&mut w, "again.json", "");
    fs::write(
        w.path("again.json"),
        http("GET", &url, Some(&w.moderator.token), &Value::Null).unwrap().to_string(),
    )
    .unwrap();
    w.restart();
    w.command("rules again.json").has("2 rules").has("b.example (x)").has("@u:c.example (y)");
}

#[test]
fn temporary_bans_end_on_time_also_while_the_bot_is_down() {
    let mut w = World::new();
    let room = w.room();
    w.own_list("ours");
    w.start();
    w.command("ban long.example --for 7d").has("until");
    w.command("ban short.example abuse —for 1ms");
    wait_until("the ban to end", || w.command("history short.example").body.contains("unlisted"));
    w.command("ban renewed.example --for 4s");
    w.command("ban renewed.example");
    w.command("ban down.example --for 15s");
    let ends = std::time::Instant::now() + std::time::Duration::from_secs(15);
    w.kill();
    wait_until("the ban's time to pass", || std::time::Instant::now() > ends);
    w.start();
    w.await_denied(&room, &["long.example", "renewed.example"]);
    w.told("no longer bans down.example");
    w.settle();
    w.await_denied(&room, &["long.example", "renewed.example"]);
}
