//! Starting on what Mjolnir, Draupnir or Meowlnir left behind.

use std::fs;

use serde_json::{Value, json};

use crate::world::*;

#[test]
fn draupnirs_config_and_account_data_work_and_stay_usable() {
    let mut w = World::new();
    let (room, list, configured) = (w.room(), w.own_list("ours"), w.bare_room(json!({})));
    let alias = format!("#list{}:home.test", fastrand::u32(..));
    w.moderator.call("PUT", &["directory", "room", &alias], json!({"room_id": list}));
    w.bot.put_account_data(
        "org.matrix.mjolnir.protected_rooms",
        json!({"rooms": [room, room], "extra": 1}),
    );
    w.bot.put_account_data(
        "org.matrix.mjolnir.watched_lists",
        json!({"references": [format!("https://matrix.to/#/{alias}")]}),
    );
    w.bot.put_account_data(
        "org.matrix.mjolnir.enabled_protections",
        json!({"enabled": ["BasicFloodingProtection", "HomeGrownProtection"], "schema": 3}),
    );
    w.moderator.put_state(
        &w.management,
        "org.matrix.mjolnir.setting",
        "BasicFloodingProtection",
        json!({"maxPerMinute": 33}),
    );
    fs::create_dir(w.path("storage")).unwrap();
    fs::write(w.path("storage/bot.json"), "theirs").unwrap();
    fs::write(w.path("token"), format!("{}\n", w.bot.token)).unwrap();
    let yaml = format!(
        "homeserverUrl: {}\naccessToken: unused\nmanagementRoom: {}\ndataPath: {:?}\nprotectedRooms:\n  - https://matrix.to/#/{configured}\nverifyPermissionsOnStartup: true\n",
        w.bot.url,
        w.management,
        w.path("storage")
    );
    fs::write(w.path("production.yaml"), yaml).unwrap();
    w.spawn(
        svalinn()
            .args(["bot", "--draupnir-config"])
            .arg(w.path("production.yaml"))
            .arg("--access-token-path")
            .arg(w.path("token")),
    );
    w.await_log("running");
    w.told("started").has("verifyPermissionsOnStartup");
    w.told("no counterpart").has("HomeGrownProtection");

    let draupnir = |command: &str| {
        w.reply_to(&w.moderator.say(&w.management, &format!("!draupnir {command}")))
    };
    draupnir("ban a.example ours abuse --no-confirm").has("Added");
    draupnir("protections show BasicFloodingProtection")
        .has("flood is on")
        .has("max_per_minute is 33");
    draupnir("config set BasicFloodingProtection.maxPerMinute 20").has("max_per_minute is 20");
    draupnir("enable JoinWaveShortCircuitProtection").has("join-wave is on");
    draupnir("status").has("HomeGrownProtection");
    draupnir("hijack room !a:b.example @a:b.example").has("no counterpart");
    draupnir("protections config reset BasicFloodingProtection maxPerMinute")
        .has("max_per_minute is");
    draupnir(&format!("resolve {alias}")).has(&list);
    draupnir("avatar mxc://home.test/picture").has("has changed");
    assert_eq!(
        w.bot.call("GET", &["profile", &w.bot.id], Value::Null)["avatar_url"],
        "mxc://home.test/picture"
    );
    w.await_denied(&room, &["a.example"]);
    w.await_denied(&configured, &["a.example"]);

    assert_eq!(
        w.bot.account_data("org.matrix.mjolnir.protected_rooms"),
        json!({"rooms": [room, room, configured], "extra": 1})
    );
    assert_eq!(
        w.bot.account_data("org.matrix.mjolnir.watched_lists")["references"],
        json!([format!("https://matrix.to/#/{list}?via=home.test")])
    );
    let enabled = json!({"enabled": ["BasicFloodingProtection", "HomeGrownProtection", "JoinWaveShortCircuitProtection"], "schema": 3});
    assert_eq!(w.bot.account_data("org.matrix.mjolnir.enabled_protections"), enabled);
    assert_eq!(fs::read_to_string(w.path("storage/bot.json")).unwrap(), "theirs");
}

#[test]
fn the_old_bots_acl_entries_are_taken_over_where_a_rule_names_them() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list_of(&["listed.example"]));
    w.bot.put_state(
        &room,
        ACL,
        "",
        json!({"allow": ["*"], "deny": ["listed.example", "stale.example"]}),
    );
    w.start();
    w.settle();
    assert_eq!(w.by_bot(&room, ACL).len(), 1);
    w.lift(&list, "listed.example");
    w.await_denied(&room, &["stale.example"]);
}

#[test]
fn meowlnirs_state_is_imported_once() {
    let mut w = World::new();
    let [room, skipped] = [(); 2].map(|()| w.room());
    w.rooms.clear();
    let [applied, muted] = [["a.example"], ["b.example"]].map(|rules| w.unwatched_list(&rules));
    let lists = json!({"lists": [{"room_id": applied, "shortcode": "main"}, {"room_id": muted, "dont_apply": true}]});
    w.moderator.put_state(&w.management, "fi.mau.meowlnir.watched_lists", "", lists);
    w.moderator.put_state(
        &w.management,
        "fi.mau.meowlnir.protected_rooms",
        "",
        json!({"rooms": [room, skipped], "skip_acl": [skipped]}),
    );
    w.start();
    w.told("Took over 2 rooms and 2 lists");
    w.settle();
    assert_eq!(
        (Vec::from_iter(w.denied(&room)), w.denied(&skipped).len()),
        (vec!["a.example".to_owned()], 0)
    );
    w.command("unwatch main");
    w.restart();
    w.command("rules").has("from 1 list");
}
