//! The bot as a policy server. Which events get which verdict is in the unit tests of `verdict`.

use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::gate::*;
use crate::lab::signing::{SIGN, Signer};
use crate::proxy::{Treat, intercept};
use crate::world::*;

#[test]
fn spam_is_refused_to_its_sender_and_the_rest_passes_in_every_room_version() {
    let mut w = Gate::new(false);
    let room = w.room_without_remedies();
    let old = ["2", "10"].map(|version| w.room_with(json!({"room_version": version})));
    let talker = w.guest("good.test", &[&room, &old[0], &old[1]]);
    let [listed, gambler] = [(); 2].map(|()| w.guest("good.test", &[&room]));
    let list = w.list();
    w.config["words"] = json!(["casino"]);
    w.start();
    w.command("protections enable words");
    w.command("policy-server on all").has("Other servers reach it").has("If the bot crashes");
    for room in old.iter().chain([&room]) {
        w.await_policy(room, &talker, true);
        w.heard(&talker, room, "grüße 🙂", &[]);
        w.heard(&w.moderator, room, "from the bot's own server", &[&talker]);
        w.set_level_seen_by(room, &talker);
    }
    let before = listed.say(&room, "before the rule");
    w.rule(&list, &listed.id);
    w.settle();
    assert_refused(listed.try_say(&room, "after the rule"), "banned here");
    listed.redact(&room, &before);
    assert_refused(gambler.try_say(&room, "visit my casino"), "spam filter");
    w.told("1 event refused").has("casino").has(&gambler.id).lacks("redacted");
    w.command("status")
        .has("Policy server: on in 3 of 3 rooms")
        .has("Refused since the bot started: 2");
    w.command("history").has("refused 1 time").has(&listed.id).has("words");
    w.command("doctor").has("antispam module is silent");
}

impl Gate {
    /// What a signature covers of the power levels depends on the room version.
    fn set_level_seen_by(&self, room: &str, user: &User) {
        self.moderator.set_level(room, user, 1);
        wait_until("the new level", || {
            user.state(room, "m.room.power_levels", "")["users"][&user.id] == 1
        });
    }
}

#[test]
fn nobody_is_punished_for_an_event_that_another_server_made_up() {
    let mut w = Gate::new(false);
    let room = w.room_with(json!({"room_version": "12"}));
    let [victim, troll] = ["good.test", "evil.test"].map(|server| w.guest(server, &[&room]));
    w.config["words"] = json!(["casino"]);
    w.start();
    w.command("protections enable words");
    let (good, evil) = (Signer::of("good.test"), Signer::of("evil.test"));
    let ask = |by: &Signer, event: &Value| w.post(SIGN, &by.authorize(GATE, event), event).0;
    let message =
        |by: &Signer, sender: &User, body| by.message(&room, &sender.id, body, Duration::ZERO);

    let real = message(&good, &victim, "hello");
    let mut swapped = real.clone();
    swapped["content"]["body"] = json!("casino");
    let impostor = Signer { name: good.name.clone(), key: Signer::of("evil.test").key };
    let mut unknown_key = message(&impostor, &victim, "casino");
    unknown_key["signatures"]["good.test"] =
        json!({"ed25519:gone": real["signatures"]["good.test"]["ed25519:a"]});
    assert_eq!(ask(&evil, &swapped), 400);
    assert_eq!(ask(&evil, &message(&evil, &victim, "casino")), 403);
    assert_eq!(ask(&evil, &message(&impostor, &victim, "casino")), 403);
    assert_eq!(ask(&impostor, &message(&impostor, &victim, "casino")), 401);
    assert_eq!(ask(&evil, &unknown_key), 200, "only the rules judge what cannot be proven");
    assert_eq!(w.post(SIGN, "", &real).0, 401);
    assert_eq!(w.post(SIGN, &good.authorize("evil.test", &real), &real).0, 401);
    assert_eq!(w.post(SIGN, &good.authorize(GATE, &swapped), &real).0, 401);
    assert_eq!(ask(&evil, &real), 200, "a swapped copy spoils nothing");

    // A server can answer for its own users.
    assert_eq!(ask(&evil, &message(&evil, &troll, "casino")), 400);
    w.await_membership(&room, &troll, "ban");
    w.settle();
    assert_eq!(w.membership(&room, &victim), "join");
    assert!(
        w.by_bot(&room, "m.room.redaction").iter().all(|it| w
            .moderator
            .find(&["rooms", &room, "event", &text(&it["redacts"])])
            .is_some())
    );

    let idle: Vec<_> =
        (0..600).map(|_| TcpStream::connect(text(&w.config["listen"])).unwrap()).collect();
    assert_eq!(ask(&good, &real), 200, "{} idle connections shut nobody out", idle.len());
    let huge = json!({"padding": "x".repeat(257 << 10)});
    assert_eq!(ask(&good, &huge), 413);
}

#[test]
fn a_room_is_never_left_mute_by_a_stop_a_crash_or_a_lost_key() {
    let mut w = Gate::new(false);
    let room = w.room();
    let talker = w.guest("good.test", &[&room]);
    w.start();
    w.command(&format!("policy-server on {room}")).has("Other servers reach it");
    let key = |user: &User| user.state(&room, POLICY, "")["public_keys"]["ed25519"].clone();
    let first = key(&w.moderator);

    w.stop();
    w.await_policy(&room, &talker, false);
    w.heard(&talker, &room, "while it is away", &[]);
    w.start();
    w.await_policy(&room, &talker, true);

    w.kill();
    assert!(talker.try_say(&room, "after a crash").is_err());
    std::fs::remove_dir_all(w.path("data/svalinn/db")).unwrap();
    std::fs::write(w.path("data/svalinn/policy.key"), "damaged").unwrap();
    w.start();
    wait_until("the new key", || key(&talker).is_string() && key(&talker) != first);
    w.heard(&talker, &room, "under the new key", &[]);

    w.kill();
    assert!(printed(&w.cli(&["policy-server", "off"])).contains("out of 1 room"));
    w.await_policy(&room, &talker, false);
    w.start();
    w.await_policy(&room, &talker, true);

    // The way out by hand lasts.
    w.moderator.put_state(&room, POLICY, "", json!({}));
    w.told("Someone has changed the policy server");
    w.restart();
    w.settle();
    assert_eq!(w.moderator.state(&room, POLICY, ""), json!({}));

    let by_hand = format!("http://{}/.well-known/matrix/policy_server", text(&w.config["listen"]));
    let by_hand = crate::lab::http("GET", &by_hand, None, &Value::Null).unwrap();
    w.moderator.put_state(
        &room,
        POLICY,
        "",
        json!({"via": GATE, "public_keys": by_hand["public_keys"]}),
    );
    w.told("Someone has made the bot the policy server");
    w.command(&format!("rooms leave {room}")).has("Left");
    assert_eq!(w.moderator.state(&room, POLICY, ""), json!({}));
}

#[test]
fn it_steps_back_if_nobody_reaches_it_and_replaces_no_other_unasked() {
    // No proxy sends `home.test`'s policy requests to the bot.
    let mut w = World::new();
    let (room, quiet) = (w.room(), w.room());
    w.member("good.test", &[&room]);
    let theirs = json!({"via": "other.test", "public_keys": {"ed25519": "theirs"}});
    w.moderator.put_state(&room, POLICY, "", theirs.clone());
    w.start();
    w.command("policy-server on all").has("off in the config");
    w.config["listen"] = json!(crate::lab::free_port());
    w.config["policy_server"] = json!(true);
    w.restart();

    let question =
        w.command(&format!("policy-server on {room}")).has("other.test is its policy server");
    assert_eq!(w.moderator.state(&room, POLICY, ""), theirs);
    w.command(&format!("policy-server on {quiet}")).has("when one joins");
    // Joining is not asked about, so the newcomer gets in.
    w.member("good.test", &[&quiet]);
    w.await_choices(&question);
    w.choose(&question, "✅").has("stepped back").has("/_matrix/policy/");
    assert_eq!(w.moderator.state(&room, POLICY, ""), theirs);
    wait_until("it to step back there too", || w.times_told("stepped back") == 2);
    assert_eq!(w.moderator.state(&quiet, POLICY, ""), json!({}));

    w.command(&format!("policy-server on {quiet} --unchecked"));
    w.restart();
    w.told("no other server has reached it");
}

#[test]
fn a_stop_steps_out_of_every_room_under_a_rate_limit() {
    let mut w = World::new();
    let rooms = [(); 4].map(|()| w.room());
    w.config["listen"] = json!(crate::lab::free_port());
    w.config["policy_server"] = json!(true);
    let tries = AtomicUsize::new(0);
    intercept(&mut w, move |request| {
        match request.is("PUT", POLICY) && tries.fetch_add(1, Ordering::Relaxed) % 3 < 2 {
            true => Treat::Json(429, json!({"errcode": "M_LIMIT_EXCEEDED", "retry_after_ms": 300})),
            false => Treat::Pass,
        }
    });
    let named = |w: &World| {
        rooms.iter().filter(|it| w.moderator.state(it, POLICY, "")["via"].is_string()).count()
    };
    w.start();
    w.command("policy-server on all --unchecked").has("has not checked");
    assert_eq!(named(&w), 4);
    w.stop();
    assert_eq!(named(&w), 0);
    w.start();
    wait_until("it to step back in", || named(&w) == 4);
    w.command("policy-server off all").has("no longer");
    assert_eq!(named(&w), 0);
}
