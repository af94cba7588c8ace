//! Logging in, the management room, stopping, and mistakes in the config.

use serde_json::{Value, json};

use crate::world::*;

#[test]
fn each_mistake_is_one_line_with_the_fix() {
    let mut w = World::new();
    let (good, closed) =
        (w.config.clone(), w.moderator.create_room(json!({"preset": "private_chat"})));
    for (changes, fix) in [
        (json!({"dry_runn": true}), "did you mean dry_run?"),
        (json!({"access_token": "wrong-secret"}), "put a current one in access_token"),
        (
            json!({"access_token": null, "user": w.bot.id, "password": "wrong-secret"}),
            "check user and password",
        ),
        (json!({"homeserver": format!("{}/elsewhere", w.bot.url)}), "check homeserver"),
        (json!({"management_room": "#absent:home.test"}), "check management_room"),
        (json!({"management_room": closed}), "invite @bot"),
    ] {
        w.config = good.clone();
        w.config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let ended = w.cli(&["run"]);
        let said = printed(&ended);
        assert!(ended.status.code() == Some(1) && said.lines().count() == 1, "{said}");
        assert!(
            said.contains(fix) && !said.contains("wrong-secret") && !said.contains(&w.bot.token),
            "{said}"
        );
    }
}

#[test]
fn an_address_that_never_answers_is_given_up_on() {
    let folder = tempfile::tempdir().unwrap();
    let address = format!("127.0.0.1:{}", crate::lab::free_port());
    let variables = [
        ("SVALINN_HOMESERVER", &*address),
        ("SVALINN_ACCESS_TOKEN", "t"),
        ("SVALINN_MANAGER", "@a:b.example"),
    ];
    let ended = svalinn().arg("run").envs(variables).current_dir(folder.path()).output().unwrap();
    assert!(
        !ended.status.success()
            && printed(&ended).contains("no Matrix homeserver answers")
            && printed(&ended).lines().count() == 1
    );
}

#[test]
fn with_variables_and_a_password_it_makes_one_room_and_keeps_one_device() {
    let mut w = World::new();
    w.bot.call("POST", &["rooms", &w.management, "leave"], json!({}));
    let variables = [
        ("SVALINN_HOMESERVER", format!("{}/", w.bot.url.trim_start_matches("http://"))),
        ("SVALINN_USER", w.bot.id.clone()),
        ("SVALINN_PASSWORD", PASSWORD.to_owned()),
        ("SVALINN_MANAGER", w.moderator.id.clone()),
        ("SVALINN_DATA_DIR", w.path("data").display().to_string()),
    ];
    for signal in ["INT", "TERM"] {
        w.spawn(svalinn().arg("run").envs(variables.clone()).env("RUST_LOG", "svalinn=trace"));
        w.await_log("running");
        let rooms = w.bot.call("GET", &["joined_rooms"], Value::Null)["joined_rooms"]
            .as_array()
            .unwrap()
            .clone();
        assert_eq!(rooms.len(), 1);
        w.management = text(&rooms[0]);
        w.moderator.join(&w.management);
        w.command("status").has("Nothing needs attention").has("list create");
        w.signal(signal);
        assert!(
            w.await_exit().success() && !w.log().contains(PASSWORD) && !w.log().contains("syt_")
        );
    }
    let devices = w.bot.call("GET", &["devices"], Value::Null);
    assert_eq!(
        devices["devices"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|device| device["display_name"] == "Svalinn")
            .count(),
        1
    );
}

#[test]
fn a_command_runs_once_and_never_from_before_the_first_start() {
    let mut w = World::new();
    w.bot.join(&w.management);
    let early = w.type_in("rooms");
    w.start();
    let live = w.type_in("rooms");
    w.reply_to(&live);
    w.command("rules");
    w.kill();
    let while_down = w.type_in("rooms");
    (0..12).for_each(|n| drop(w.moderator.say(&w.management, &format!("chat {n}"))));
    w.start();
    w.command("rules");
    assert_eq!([&early, &live, &while_down].map(|command| w.replies_to(command).len()), [0, 1, 1]);

    w.kill();
    std::fs::remove_dir_all(w.path("data")).unwrap();
    w.start();
    w.command("rules");
    assert_eq!([&early, &live, &while_down].map(|command| w.replies_to(command).len()), [0, 1, 1]);
}

#[test]
fn only_moderators_in_the_management_room_are_obeyed() {
    let mut w = World::new();
    let room = w.room();
    w.own_list("ours");
    w.moderator.put_state(&w.management, "m.room.join_rules", "", json!({"join_rule": "public"}));
    let stranger = w.member("home.test", &[&w.management]);
    w.start();
    stranger.say(&w.management, "!svalinn ban stranger.example");
    w.moderator.say(&room, "!svalinn ban elsewhere.example");
    stranger.react(&w.management, &w.command("ban *.com").has("Are you sure?").id, "✅");
    w.command("doctor").has("Strangers can join the management room");
    w.moderator.set_level(&w.management, &stranger, 50);
    w.reply_to(&stranger.say(&w.management, "!svalinn ban promoted.example")).has("Added");
    w.await_denied(&room, &["promoted.example"]);
}
