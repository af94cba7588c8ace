//! A homeserver, a network and a disk that misbehave.

use std::collections::BTreeSet;
use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::lab::{PATIENCE, free_port, http};
use crate::proxy::{Treat, intercept};
use crate::world::*;

/// `FAULT_SEED` chooses other faults and moments. A failing test prints the one that it used.
fn seeded() -> fastrand::Rng {
    let seed = std::env::var("FAULT_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("FAULT_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

fn fault(kind: usize) -> Treat {
    const PAGE: &str = "<html><h1>Bad gateway</h1></html>";
    match kind % 10 {
        0 => Treat::Answer(429, "Retry-After: 1\r\n", r#"{"errcode":"M_LIMIT_EXCEEDED"}"#),
        1 => Treat::Answer(429, "", r#"{"errcode":"M_LIMIT_EXCEEDED","retry_after_ms":200}"#),
        2 => Treat::Answer(429, "", PAGE),
        3 => Treat::Answer(500, "", PAGE),
        4 => Treat::Answer(502, "", PAGE),
        5 => Treat::Answer(504, "", PAGE),
        6 => Treat::Reset,
        7 => Treat::Hang,
        8 => Treat::Truncate,
        _ => Treat::LoseReply,
    }
}

#[test]
fn through_every_fault_rooms_converge_and_nothing_is_said_twice() {
    let mut w = World::new();
    w.config["request_timeout"] = json!("4s");
    let rooms = [(); 3].map(|()| w.room());
    w.own_list("ours");
    w.moderator.put_state(&rooms[0], ACL, "", json!({"allow": ["*"], "deny": ["manual.example"]}));
    let member = w.member("evil.test", &[&rooms[0], &rooms[1]]);
    let (random, faults) = (Mutex::new(seeded()), Arc::new(AtomicUsize::new(0)));
    let dealt = faults.clone();
    intercept(&mut w, move |request| {
        let odds = if request.method == "GET" { 8 } else { 3 };
        match (random.lock().unwrap().usize(..odds) == 0)
            .then(|| fault(dealt.fetch_add(1, Ordering::SeqCst)))
        {
            // A sync that hangs looks like a quiet one until its long wait is over.
            Some(Treat::Hang) if request.is("GET", "/sync") => Treat::Reset,
            fault => fault.unwrap_or(Treat::Pass),
        }
    });
    w.start();
    let mut commands = Vec::new();
    for (command, summary) in
        [("ban evil.test", "1 server blocked"), ("unban evil.test", "1 server unblocked")]
    {
        commands.push(w.type_in(command));
        rooms.iter().for_each(|room| drop(w.await_said(room, summary)));
    }
    w.settle().has("every protected room is in line");
    assert!(faults.load(Ordering::SeqCst) >= 10, "not every fault was dealt");
    assert_eq!(
        rooms.each_ref().map(|room| (
            w.denied(room).len(),
            w.by_bot(room, ACL).len(),
            w.said_in(room).len()
        )),
        [(1, 2, 2), (0, 2, 2), (0, 2, 2)]
    );
    assert!(commands.iter().all(|command| w.replies_to(command).len() == 1));
    assert_eq!([&rooms[0], &rooms[1]].map(|room| w.membership(room, &member)), ["leave", "leave"]);
}

#[test]
fn a_first_sync_or_a_reading_that_hangs_is_given_up_on_and_a_refused_acl_is_named() {
    let mut w = World::new();
    w.config["request_timeout"] = json!("3s");
    let room = w.room();
    w.list_of(&["a.example"]);
    let (hung, refusing) = (Mutex::new(BTreeSet::new()), Arc::new(AtomicBool::new(true)));
    let is_refusing = refusing.clone();
    intercept(&mut w, move |request| {
        match ["/sync", "/state"].into_iter().find(|part| request.is("GET", part)) {
            Some(part) if hung.lock().unwrap().insert(part) => Treat::Hang,
            _ if request.is("PUT", ACL) && is_refusing.load(Ordering::SeqCst) => {
                Treat::Answer(403, "", r#"{"errcode":"M_FORBIDDEN","error":"policy"}"#)
            }
            _ => Treat::Pass,
        }
    });
    w.start();
    w.told("Could not write the ACL").has("0 of 1 room");
    w.told("is behind").has("policy");
    refusing.store(false, Ordering::SeqCst);
    w.await_denied(&room, &["a.example"]);
}

#[test]
fn a_command_waits_for_a_list_that_is_slow_to_read_and_names_a_room_that_cannot_be_read() {
    let mut w = World::new();
    let (room, broken, list) = (w.room(), w.room(), w.own_list("ours"));
    let (slow, failing) = (Arc::new(AtomicBool::new(true)), broken.clone());
    let is_slow = slow.clone();
    intercept(&mut w, move |request| {
        if request.is("POST", &format!("/join/{list}")) {
            wait_until("the list's turn", || !is_slow.load(Ordering::SeqCst));
        }
        match request.is("GET", &format!("{failing}/state")) {
            true => fault(4),
            false => Treat::Pass,
        }
    });
    w.start();
    let [status, command] = ["status", "ban a.example ours"].map(|command| w.type_in(command));
    w.await_log("commands wait");
    w.reply_to(&status).has("Protecting");
    // A command that is still waiting has not been used up.
    w.stop();
    slow.store(false, Ordering::SeqCst);
    w.start();
    w.reply_to(&command).has("Added a.example").has("could not read yet").has(&broken);
    w.await_denied(&room, &["a.example"]);
}

#[test]
fn entries_of_a_write_that_never_went_out_stay_free_for_the_room() {
    let mut w = World::new();
    w.config["writes_in_flight"] = json!(1);
    let (rooms, list) = ([(); 2].map(|()| w.room()), w.list());
    let held = Arc::new(AtomicBool::new(true));
    let is_held = held.clone();
    let seen = intercept(&mut w, move |request| {
        if request.is("PUT", ACL) {
            wait_until("the write's turn", || !is_held.load(Ordering::SeqCst));
        }
        Treat::Pass
    });
    w.config["request_timeout"] = json!("4m");
    w.start();
    w.rule(&list, "a.example");
    let first = wait_for("a write", || {
        seen.lock().unwrap().iter().find(|request| request.is("PUT", ACL)).cloned()
    });
    let waiting = rooms.iter().find(|room| !first.path.contains(*room)).unwrap();
    w.stop();
    held.store(false, Ordering::SeqCst);
    w.lift(&list, "a.example");
    // Two edits, so that the restarted bot cannot tell from the last who added the entry.
    for deny in [json!(["a.example"]), json!(["a.example", "b.example"])] {
        w.moderator.put_state(waiting, ACL, "", json!({"allow": ["*"], "deny": deny}));
    }
    w.start();
    w.settle();
    assert_eq!((w.denied(waiting).len(), w.by_bot(waiting, ACL).len()), (2, 0));
}

#[test]
fn cross_signing_that_meets_a_fault_is_tried_again() {
    let mut w = World::new();
    let tries = AtomicUsize::new(0);
    intercept(&mut w, move |request| match request.is("POST", "/keys/device_signing/upload") {
        true if tries.fetch_add(1, Ordering::SeqCst) == 0 => fault(4),
        _ => Treat::Pass,
    });
    w.start();
    wait_until("cross-signing", || crate::encryption::signed_devices(&w) == 1);
    w.command("status").has("Nothing needs attention");
}

#[test]
fn every_write_whose_answer_is_lost_counts_once() {
    let mut w = World::new();
    let room = w.room();
    w.own_list("ours");
    let member = w.member("evil.test", &[&room]);
    let tried = Mutex::new(BTreeSet::new());
    intercept(&mut w, move |request| {
        let is_first_try = request.path.contains("/rooms/")
            && request.method != "GET"
            && tried.lock().unwrap().insert(format!("{}{}", request.path, request.body));
        if is_first_try { Treat::LoseReply } else { Treat::Pass }
    });
    w.start();
    let command = w.type_in("ban evil.test");
    w.told("Kicked 1 member").has(&member.id).has("1 of 1 room").lacks("Could not");
    w.await_said(&room, "1 member was removed first");
    w.command("unban evil.test");
    w.await_said(&room, "1 server unblocked");
    w.settle();
    assert_eq!(
        (w.replies_to(&command).len(), w.by_bot(&room, ACL).len(), w.said_in(&room).len()),
        (1, 2, 2)
    );
}

#[test]
fn under_synapses_default_rate_limit_a_ban_goes_before_acls_and_those_before_summaries() {
    let lab = Lab::start(&["slow.test"], None);
    let server = &lab["slow.test"];
    let mut w = World::on(server, "bot");
    server.admin("POST", &format!("v1/users/{}/override_ratelimit", w.moderator.id), json!({}));
    let (rooms, list) = ([(); 10].map(|()| w.room()), w.list());
    let user = server.user("user");
    user.join(&rooms[0]);
    w.start();
    w.rule(&list, "a.example");
    wait_until("the burst to be used up", || {
        rooms.iter().filter(|room| !w.denied(room).is_empty()).count() >= 3
    });
    w.command("status").has("Backlog").has("about").has("rate limit");
    w.rule(&list, &user.id);
    w.await_membership(&rooms[0], &user, "ban");
    rooms.iter().for_each(|room| w.await_denied(room, &["a.example"]));
    let sent = |kind: &str| {
        rooms
            .iter()
            .flat_map(|room| w.by_bot(room, kind))
            .map(|event| event["origin_server_ts"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    let last_acl = sent(ACL).into_iter().max().unwrap();
    assert!(sent("m.room.member").iter().all(|ban| *ban < last_acl));
    assert!(sent(MESSAGE).iter().all(|summary| *summary > last_acl));
}

fn probe(port: u16, path: &str) -> (u16, String) {
    http("GET", &format!("http://127.0.0.1:{port}{path}"), None, &Value::Null)
        .map_or_else(|no| (no.status, no.body), |body| (200, text(&body)))
}

#[test]
fn a_homeserver_that_is_down_is_waited_for_at_start_and_later() {
    let lab = Lab::start(&["home.test"], None);
    let (home, port) = (&lab["home.test"], free_port());
    let mut w = World::on(home, "bot");
    w.config["health_listen"] = json!(port);
    let (room, list) = (w.room(), w.list_of(&["a.example"]));
    w.start();
    w.await_denied(&room, &["a.example"]);
    w.stop();
    home.stop();
    w.launch();
    w.await_log("waiting for the homeserver");
    assert_eq!([probe(port, "/healthz").0, probe(port, "/readyz").0], [503, 503]);
    home.restart();
    w.await_log("running");
    home.restart();
    w.rule(&list, "b.example");
    w.await_denied(&room, &["a.example", "b.example"]);
}

#[test]
fn a_gap_in_sync_and_a_rejected_token_lose_nothing() {
    let mut w = World::new();
    let (room, list, user) = (w.room(), w.list(), LAB["home.test"].user("user"));
    let rejecting = Arc::new(AtomicBool::new(false));
    let is_rejecting = rejecting.clone();
    intercept(&mut w, move |request| {
        match (request.is("GET", "/sync"), request.path.contains("since=")) {
            (true, true) if is_rejecting.load(Ordering::SeqCst) => {
                Treat::Answer(400, "", r#"{"errcode":"M_UNKNOWN","error":"Invalid stream token"}"#)
            }
            (true, false) => {
                is_rejecting.store(false, Ordering::SeqCst);
                Treat::Pass
            }
            _ => Treat::Pass,
        }
    });
    w.start();
    w.rule(&list, &user.id);
    w.settle();
    w.signal("STOP");
    w.moderator.say(&room, "this ends the sync that is open");
    user.join(&room);
    (0..105).for_each(|n| drop(w.moderator.say(&room, &format!("chat {n}"))));
    w.signal("CONT");
    w.await_membership(&room, &user, "ban");

    rejecting.store(true, Ordering::SeqCst);
    let command = w.type_in("rooms");
    w.await_log("Invalid stream token");
    w.rule(&list, "a.example");
    w.await_denied(&room, &["a.example"]);
    w.settle();
    assert_eq!(w.replies_to(&command).len(), 1);
}

#[test]
fn a_revoked_token_means_a_new_login_or_else_ill_health() {
    let (mut w, port) = (World::new(), free_port());
    let (room, list) = (w.room(), w.list());
    w.config["health_listen"] = json!(port);
    w.start();
    w.settle();
    w.bot.call("POST", &["logout", "all"], json!({}));
    w.rule(&list, "a.example");
    wait_until("ill health", || {
        probe(port, "/healthz").1.contains("put a current one in access_token")
    });
    let asked = w.cli(&["health"]);
    assert!(!asked.status.success() && printed(&asked).contains("rejected the access token"));

    (w.config["user"], w.config["password"]) = (json!(w.bot.id), json!(PASSWORD));
    w.write_config();
    w.await_denied(&room, &["a.example"]);
    LAB["home.test"].admin(
        "POST",
        &format!("v1/reset_password/{}", w.bot.id),
        json!({"new_password": PASSWORD, "logout_devices": true}),
    );
    w.rule(&list, "b.example");
    w.await_denied(&room, &["a.example", "b.example"]);
    assert_eq!(probe(port, "/healthz").0, 200);
}

/// `CRASHES=100` makes this the long run.
#[test]
fn killed_at_any_moment_it_loses_and_orphans_nothing() {
    let crashes = std::env::var("CRASHES").map_or(6, |count| count.parse().unwrap());
    let mut w = World::new();
    let (rooms, list) =
        ([(); 3].map(|()| w.room()), w.list_of(&["*.com", "exempt.example", "manual.example"]));
    w.own_list("ours");
    for room in &rooms {
        w.moderator.put_state(room, ACL, "", json!({"allow": ["*"], "deny": ["manual.example"]}));
    }
    // The moment is chosen by counting the bot's writes, so that it falls where it can do harm.
    let (writes, mut random) = (Arc::new(AtomicUsize::new(0)), seeded());
    let counted = writes.clone();
    intercept(&mut w, move |request| {
        counted.fetch_add(usize::from(request.is("PUT", "/rooms/")), Ordering::SeqCst);
        Treat::Pass
    });
    w.start();
    w.command("approve *.com");
    w.command("exempt exempt.example");
    w.command("ban temporary.example --for 7d");
    for crash in 0..crashes {
        let moment = writes.load(Ordering::SeqCst) + random.usize(1..=4);
        w.moderator.put_state(
            &list,
            "m.policy.rule.server",
            "changing",
            ban(&format!("s{crash}.example")),
        );
        let began = std::time::Instant::now();
        while writes.load(Ordering::SeqCst) < moment {
            assert!(began.elapsed() < PATIENCE, "the bot stopped writing");
            std::thread::sleep(std::time::Duration::from_millis(random.u64(1..30)));
        }
        w.kill();
        w.start();
    }
    w.moderator.put_state(&list, "m.policy.rule.server", "changing", json!({}));
    w.lift(&list, "manual.example");
    rooms
        .iter()
        .for_each(|room| w.await_denied(room, &["*.com", "manual.example", "temporary.example"]));
    w.command("why temporary.example").has("until");
}

#[test]
fn a_bad_data_folder_is_set_aside_or_refused_clearly() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list_of(&["a.example"]));
    let refused = |w: &World, words: &str| {
        let ended = w.cli(&["run"]);
        assert!(!ended.status.success() && printed(&ended).contains(words), "{}", printed(&ended));
    };
    w.start();
    w.await_denied(&room, &["a.example"]);
    refused(&w, "another Svalinn is using the data folder");
    w.stop();

    fs::write(w.path("data/svalinn/FORMAT"), "99\n").unwrap();
    refused(&w, "from a newer Svalinn");
    fs::write(w.path("data/svalinn/FORMAT"), "1\n").unwrap();
    // Root may write anywhere, but not below a file.
    w.config["data_dir"] = json!("svalinn.toml");
    refused(&w, "cannot write to the data folder");
    w.config["data_dir"] = Value::Null;

    fs::write(w.path("data/svalinn/db/db"), vec![0x5a; 300_000]).unwrap();
    w.start();
    w.told("The database was damaged");
    assert!(
        fs::read_dir(w.path("data/svalinn")).unwrap().flatten().any(|entry| entry
            .path()
            .join("db")
            .exists()
            && entry.file_name() != "db")
    );
    w.settle();
    w.lift(&list, "a.example");
    w.await_denied(&room, &[]);
}

#[test]
fn a_disk_that_fills_up_is_reported_and_enforcement_goes_on() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list());
    fs::write(w.path("many.txt"), "# nothing yet\n").unwrap();
    w.config["policy_files"] = json!(["many.txt"]);
    w.seed();
    // A limit on the size of files fails writes as a full disk does, and needs no privileges.
    let mut limited = std::process::Command::new("sh");
    limited.args([
        "-c",
        "trap '' XFSZ; ulimit -f 4000; exec \"$0\" run --config \"$1\"",
        env!("CARGO_BIN_EXE_svalinn"),
    ]);
    w.spawn(limited.arg(w.write_config()).env_clear());
    w.await_log("running");
    fs::write(
        w.path("many.txt"),
        (0..30_000).map(|n| format!("@u{n}:a.example\n")).collect::<String>(),
    )
    .unwrap();
    w.told("The data folder cannot be written");
    w.rule(&list, "a.example");
    w.await_denied(&room, &["a.example"]);
    let command = w.type_in("status");
    w.reply_to(&command).has("The data folder cannot be written");
    w.restart();
    w.command("status").has("Nothing needs attention");
    assert_eq!(w.replies_to(&command).len(), 1);
}

#[test]
fn account_data_that_cannot_be_read_is_never_overwritten() {
    let mut w = World::new();
    let (room, other) = (w.room(), w.bare_room(json!({})));
    w.list_of(&["a.example"]);
    w.start();
    w.await_denied(&room, &["a.example"]);
    w.stop();
    let damaged = [
        ("org.matrix.mjolnir.watched_lists", json!({"references": "oops"})),
        ("svalinn.settings.3", json!({"version": 1, "sections": {"exemptions": 7}})),
    ];
    damaged.iter().for_each(|(kind, content)| w.bot.put_account_data(kind, content.clone()));
    w.start();
    w.command(&format!("watch {other}")).has("could not be saved");
    w.command("exempt b.example").has("svalinn.settings.3 is damaged");
    w.settle().has("watched_lists is damaged");
    assert!(
        damaged.iter().all(|(kind, content)| w.bot.account_data(kind) == *content)
            && w.denied(&room).len() == 1
    );
    w.stop();
    w.bot.put_account_data("svalinn.settings.3", json!({"version": 2}));
    assert!(printed(&w.cli(&["run"])).contains("from a newer Svalinn"));
}

#[test]
fn settings_for_a_thousand_rooms_and_ten_thousand_exemptions_load_and_save() {
    let mut w = World::new();
    let note = json!({"reason": "", "by": w.moderator.id, "at": 1});
    let exemptions: serde_json::Map<_, _> =
        (0..10_000).map(|n| (format!("user:@u{n}:a.example"), note.clone())).collect();
    let rooms: serde_json::Map<_, _> =
        (0..1000).map(|n| (format!("!r{n}:a.example"), json!({"kicks": false}))).collect();
    w.bot.put_account_data(
        "svalinn.settings.0",
        json!({"version": 1, "sections": {"exemptions": exemptions, "rooms": rooms}}),
    );
    w.start();
    w.command("unexempt @u7:a.example").has("no longer exempt");
    w.restart();
    w.command("exemptions").has("9999 exemptions").has("more");
}
