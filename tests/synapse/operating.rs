//! Monitoring, `init`, backups, and the commands that need no network.

use std::fs;

use serde_json::{Value, json};

use crate::lab::{free_port, http};
use crate::world::*;

#[test]
fn health_readiness_metrics_and_json_logs_tell_the_truth() {
    let (mut w, port) = (World::new(), free_port());
    (w.config["health_listen"], w.config["log_format"]) = (json!(port), json!("json"));
    let (room, weak, list) = (w.room(), w.room(), w.list());
    w.moderator.set_level(&weak, &w.bot, 0);
    assert!(!w.cli(&["health"]).status.success());
    w.start();
    let get = |path: &str| {
        http("GET", &format!("http://127.0.0.1:{port}{path}"), None, &Value::Null)
            .map(|body| text(&body))
    };
    wait_until("readiness", || get("/readyz").is_ok());
    assert!(w.cli(&["health"]).status.success());
    w.rule(&list, "a.example");
    w.await_said(&room, "1 server blocked");
    let figures = [
        "svalinn_protected_rooms 2",
        "svalinn_rooms_out_of_line 1",
        "svalinn_queue_depth 0",
        "svalinn_rule_to_acl_seconds_count 1",
        "svalinn_writes_total{result=\"ok\"}",
        "svalinn_sync_age_seconds",
    ];
    wait_until("the figures", || {
        get("/metrics").is_ok_and(|metrics| figures.iter().all(|figure| metrics.contains(figure)))
    });
    assert!(
        w.log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string())
    );
}

#[test]
fn a_backup_moves_settings_and_history_to_another_account() {
    let mut old = World::new();
    let room = old.room();
    let list = old.list_of(&["a.example", "b.example"]);
    old.start();
    old.command("exempt b.example a friend");
    old.await_denied(&room, &["a.example"]);
    old.settle();
    old.stop();
    assert!(printed(&old.cli(&["backup", "svalinn.toml"])).contains("is no backup to replace"));
    old.config["data_dir"] = json!("elsewhere");
    assert!(printed(&old.cli(&["backup", "backup.json"])).contains("no data folder at"));
    old.config["data_dir"] = json!(null);
    assert!(old.cli(&["backup", "backup.json"]).status.success());
    let backup = fs::read_to_string(old.path("backup.json")).unwrap();
    assert!(!backup.contains(&old.bot.token));

    let mut new = World::new();
    fs::write(
        new.path("newer.json"),
        backup.replace("\"svalinn_backup\": 1", "\"svalinn_backup\": 2"),
    )
    .unwrap();
    fs::write(new.path("backup.json"), backup).unwrap();
    new.seed();
    assert!(printed(&new.cli(&["restore", "newer.json"])).contains("from a newer Svalinn"));
    assert!(printed(&new.cli(&["restore", "backup.json"])).contains("--force"));
    assert!(new.cli(&["restore", "backup.json", "--force"]).status.success());
    new.bot.join(&room);
    new.bot.join(&list);
    old.moderator.set_level(&room, &new.bot, 100);
    new.start();
    new.command("exemptions").has("a friend");
    new.command("history b.example").has("exempted");
    old.lift(&list, "a.example");
    old.await_denied(&room, &[]);
}

#[test]
fn check_and_plan_need_no_network() {
    let folder = tempfile::tempdir().unwrap();
    let run =
        |arguments: &[&str]| svalinn().args(arguments).current_dir(folder.path()).output().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    write(
        "svalinn.toml",
        "homeserver = 'matrix.invalid'\naccess_token = 't'\nmanager = '@a:b.example'\npolicy_files = ['bans.txt']",
    );
    write("bans.txt", "bad.example\nhttps://worse.example\n");
    let broken = run(&["check"]);
    assert!(!broken.status.success() && printed(&broken).contains("bans.txt: line 2"));
    write("bans.txt", "spam.example\n@troll:example.org\n*.com\n");
    assert_eq!(printed(&run(&["check"])), "bans.txt: 3 rules\nThe config is valid.\n");

    let state = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/room-state.json");
    let plan = ["plan", "--state", state, "--bot", "@svalinn:example.org", "bans.txt"];
    let said = printed(&run(&plan));
    assert!(
        said.contains("kick 1 member: @ads:spam.example") && said.contains("*.com is held"),
        "{said}"
    );
    let planned: Value =
        serde_json::from_slice(&run(&[&plan[..], &["--json"]].concat()).stdout).unwrap();
    assert_eq!(
        (&planned["acl"]["deny"], &planned["ban"]),
        (&json!(["old.example", "spam.example"]), &json!(["@troll:example.org"]))
    );
    assert!(printed(&run(&["completions", "bash"])).contains("--draupnir-config"));
}

/// The fixture is what a real run left behind. Never remake it: add a folder for each new format.
#[test]
fn what_format_1_stored_opens_whole() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");
    let mut w = World::new();
    w.bot = LAB["home.test"].register("fixture", false);
    w.config["access_token"] = json!(w.bot.token);
    w.moderator.act("invite", &w.management, &w.bot);
    w.seed();
    let stored: Value =
        serde_json::from_slice(&fs::read(format!("{fixture}/account-data.json")).unwrap()).unwrap();
    stored
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(kind, content)| w.bot.put_account_data(kind, content.clone()));
    w.copy_data_from(fixture);
    w.start();

    // Its rooms and lists are on a server that is long gone, so these come from the store alone.
    let room = w.bare_room(json!({}));
    w.command(&format!("rooms add {room}"));
    w.await_denied(&room, &["*.com", "spam.example", "temporary.example"]);
    w.command("held").has("*.org is held");
    w.command("exemptions").has("a friend");
    w.command("why temporary.example").has("until 2");
    w.command("history").has("approved").has("banned");
    w.command("protections show flood").has("flood is on").has("max_per_minute is 2");
    w.command("raid servers").has("The bot can write to no list");
    w.settle();
    assert!(!w.log().contains("damaged"), "{}", w.log());
}
