//! Svalinn's main job, on four real homeservers that federate over loopback.
//!
//! `cargo run --example demo` runs it once. With `-- --stay` it keeps running, to be tried with
//! any Matrix client.

#[allow(dead_code, unused_imports, reason = "the tests use the rest of it")]
#[path = "../tests/synapse/lab/mod.rs"]
mod lab;

use std::io::Read;
use std::process::{Child, Command, ExitCode, Stdio};

use lab::{ANTISPAM_SECRET, Lab, PASSWORD, User, text, wait_for, wait_until};
use serde_json::{Value, json};

/// The demo starts itself again with this argument, to be the bot.
const AS_BOT: &str = "--be-the-bot";

fn main() -> ExitCode {
    match std::env::args().nth(1).as_deref() {
        None => demo(false),
        Some("--stay") => demo(true),
        Some(AS_BOT) => {
            std::thread::spawn(|| {
                // Its input closes when the demo ends, however that happens.
                let _ = std::io::stdin().read(&mut [0]);
                std::process::exit(0);
            });
            return svalinn::run(std::env::args_os().skip(1));
        }
        Some(other) => {
            eprintln!("{other} is not an option. The only one is --stay.");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

struct Bot(Child);

impl Bot {
    fn start(lab: &Lab, account: &User, management: &str) -> Self {
        let config = lab.folder.path().join("svalinn.toml");
        let settings = format!(
            "homeserver = {:?}\naccess_token = {:?}\nmanagement_room = {management:?}\nlog_level = \"error\"\n\
             listen = {}\npolicy_server = true\nantispam_secret = {ANTISPAM_SECRET:?}\nwords = [\"casino\"]\n",
            account.url, account.token, lab["home.test"].bot_port
        );
        std::fs::write(&config, settings).expect("a config file");
        let mut command = Command::new(std::env::current_exe().expect("the demo's own path"));
        command.args([AS_BOT, "run", "--config"]).arg(config).stdin(Stdio::piped()).env_clear();
        Self(command.spawn().expect("the bot to start"))
    }
}

impl Drop for Bot {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn demo(stay: bool) {
    println!("Starting four Synapse servers: home.test, good.test, evil.test and leaky.test.");
    let lab = Lab::start(&["home.test", "good.test", "evil.test", "leaky.test"], Some("home.test"));
    let [alice, account, curator] =
        ["alice", "svalinn", "curator"].map(|name| lab["home.test"].register(name, false));
    let spammer = lab["evil.test"].register("spammer", false);
    let management = alice.create_room(
        json!({"name": "Moderators", "preset": "private_chat", "invite": [account.id]}),
    );
    let lobby = alice.create_room(json!({"name": "Lobby", "room_alias_name": "lobby"}));
    let list = curator.create_room(json!({"name": "Shared bans", "room_alias_name": "bans"}));
    let has_said = |room: &str, words: &str| {
        alice.timeline(room, 50).iter().any(|event| text(&event["content"]["body"]).contains(words))
    };
    let await_words = |room: &str, words: &str| wait_until(words, || has_said(room, words));

    println!(
        "Starting Svalinn. Alice invites it to #lobby:home.test, and has it watch #bans:home.test."
    );
    let _bot = Bot::start(&lab, &account, &management);
    await_words(&management, "started");
    alice.set_level(&lobby, &account, 100);
    alice.act("invite", &lobby, &account);
    await_words(&management, "Now protecting");
    alice.say(&management, "!svalinn watch #bans:home.test");
    await_words(&management, "Watching");

    println!("A spammer joins from evil.test, and the list's curator bans that server.");
    spammer.join(&lobby);
    spammer.say(&lobby, "Cheap followers!");
    await_words(&lobby, "Cheap followers!");
    let rule = json!({"entity": "evil.test", "recommendation": "m.ban", "reason": "spam waves"});
    curator.put_state(&list, "m.policy.rule.server", "1", rule.clone());
    await_words(&lobby, "1 server blocked");
    await_words(&management, "Kicked 1 member");
    wait_until("the kick to reach evil.test", || {
        spammer.call("GET", &["joined_rooms"], Value::Null)["joined_rooms"] == json!([])
    });
    let refusal = spammer.try_join(&lobby, "home.test").expect_err("the rejoin to be refused");
    println!("The spammer tries to come back, and is refused: {} {}", refusal.status, refusal.body);

    println!("The curator lifts the rule. Svalinn leaves five seconds between two ACLs in a room.");
    curator.put_state(&list, "m.policy.rule.server", "1", json!({}));
    await_words(&lobby, "1 server unblocked");
    await_words(&management, "no longer bans");
    let visitor = lab["evil.test"].register("visitor", false);
    wait_for("evil.test to be let in", || visitor.try_join(&lobby, "home.test").ok());

    for (title, room) in [("The lobby", &lobby), ("The management room", &management)] {
        println!("\n{title}, as read back from home.test:");
        for line in alice.timeline(room, 100).iter().filter_map(describe) {
            // Clients show a room's name as a link. Only plain text needs its ID.
            let line =
                [&lobby, &list].iter().fold(line, |line, id| line.replace(&format!(" ({id})"), ""));
            println!("  {}", line.replace('\n', "\n      "));
        }
    }
    prevent(&lab, &alice, &management, &lobby, || {
        drop(curator.put_state(&list, "m.policy.rule.server", "1", rule))
    });

    if stay {
        println!(
            "\nStill running. Sign in with any Matrix client, and say `!svalinn help` in Moderators."
        );
        for user in [&alice, &spammer] {
            println!("  homeserver {}   user {}   password {PASSWORD:?}", user.url, user.id);
        }
        let spare = lab["home.test"].register("mybot", false);
        println!("To rehearse `svalinn init`, give it {} and the same password.", spare.id);
        println!("Ctrl-C stops everything.");
        loop {
            std::thread::park();
        }
    }
}

/// The bot as the lobby's policy server, and behind home.test's antispam module.
fn prevent(lab: &Lab, alice: &User, management: &str, lobby: &str, ban_evil: impl FnOnce()) {
    let sees = |user: &User, room: &str, words: &str| {
        user.timeline(room, 50).iter().any(|event| text(&event["content"]["body"]).contains(words))
    };
    let [bob, gambler] = ["bob", "gambler"].map(|name| lab["good.test"].register(name, false));
    let carol = lab["leaky.test"].register("carol", false);
    [&bob, &gambler, &carol].iter().for_each(|user| user.join(lobby));
    println!("\nAlice turns on the word filter, and makes Svalinn the lobby's policy server.");
    for (command, reply) in [
        ("protections enable words", "words is on"),
        ("policy-server on #lobby:home.test", "Other servers reach it"),
    ] {
        alice.say(management, &format!("!svalinn {command}"));
        wait_until(reply, || sees(alice, management, reply));
    }
    let refusal =
        gambler.try_say(lobby, "Visit my casino!").expect_err("the message to be refused");
    println!("A newcomer on good.test advertises a casino, and is told: {}", refusal.body);

    println!("The curator bans evil.test again, but leaky.test ignores the ACL and lets it in.");
    ban_evil();
    // A kick would get the intruder out before there is anything to hide.
    alice.say(management, "!svalinn set #lobby:home.test kicks off");
    wait_until("the setting", || sees(alice, management, "kicks off"));
    wait_until("the ACL", || {
        bob.state(lobby, "m.room.server_acl", "")["deny"] == json!(["evil.test"])
    });
    let intruder = lab["evil.test"].register("intruder", false);
    wait_for("the side door", || intruder.try_join(lobby, "leaky.test").ok());
    intruder.say(lobby, "Through the side door!");
    wait_until("the leak", || sees(&carol, lobby, "side door"));
    carol.say(lobby, "Hello, everyone.");
    for user in [alice, &bob] {
        wait_until("the greeting after it", || sees(user, lobby, "Hello, everyone."));
        assert!(!sees(user, lobby, "side door"), "{} sees the leak", user.id);
    }
    println!(
        "The intruder's message never shows on home.test or good.test. The greeting after it does."
    );
}

fn describe(event: &Value) -> Option<String> {
    let (sender, target, content) =
        (text(&event["sender"]), text(&event["state_key"]), &event["content"]);
    Some(match (event["type"].as_str()?, content["membership"].as_str()) {
        ("m.room.message", _) => format!("{sender}: {}", text(&content["body"])),
        ("m.room.server_acl", _) => format!("{sender} set the ACL: {content}"),
        ("m.room.member", Some("join")) => format!("{sender} joined"),
        ("m.room.member", Some("invite")) => format!("{sender} invited {target}"),
        ("m.room.member", Some("leave")) => {
            format!("{sender} kicked {target}: {}", text(&content["reason"]))
        }
        _ => return None,
    })
}
