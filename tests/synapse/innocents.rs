//! Whom the protections and the gate spare. The finer cases are in the protections' unit tests.

use serde_json::{Value, json};

use crate::proxy::{Treat, intercept};
use crate::world::*;

fn flood(user: &User, room: &str) -> Vec<String> {
    (0..4).map(|n| user.say(room, &format!("line {n}"))).collect()
}

fn with_flood_limit(w: &World) {
    w.command("protections config flood max_per_minute 3");
    w.command("protections enable flood");
}

#[test]
fn a_regular_may_post_an_album_and_rejoin_with_a_link_and_is_only_warned_for_a_flood() {
    let mut w = World::new();
    let room = w.room();
    let [(poster, history), (flooder, older)] = [(); 2].map(|()| w.regular(&room));
    w.start();
    with_flood_limit(&w);
    w.command("protections enable first-message");
    poster.call("POST", &["rooms", &room, "leave"], json!({}));
    w.restart();
    poster.join(&room);
    let mut kept = vec![poster.say(&room, "Back again: https://example.org/notes")];
    let photo = json!({"msgtype": "m.image", "body": "a.jpg", "url": "mxc://home.test/a"});
    kept.extend((0..12).map(|_| poster.try_send(&room, MESSAGE, photo.clone()).unwrap()));
    let lines = flood(&flooder, &room);
    w.await_said(&room, "please slow down").has(&flooder.id);
    wait_until("the flood to go", || lines.iter().all(|event| w.is_redacted(&room, event)));
    w.told("caught 1 account").has("1 warning");
    assert_eq!([&poster, &flooder].map(|user| w.membership(&room, user)), ["join"; 2]);
    assert!(!kept.iter().chain(&history).chain(&older).any(|event| w.is_redacted(&room, event)));
    w.command("since 10m ban").has("Nobody new").has(&poster.id);
}

#[test]
fn an_unban_forgives_and_a_second_ban_is_announced() {
    let mut w = World::new();
    let room = w.room();
    w.start();
    with_flood_limit(&w);
    let user = w.member("home.test", &[&room]);
    let lines = flood(&user, &room);
    w.await_membership(&room, &user, "ban");
    wait_until("the flood to go", || lines.iter().all(|event| w.is_redacted(&room, event)));
    w.command(&format!("why {}", user.id)).has("by the flood protection");
    w.command(&format!("unban {}", user.id)).has("Unbanned 1 member");
    user.join(&room);
    let sorry = user.say(&room, "sorry");
    w.settle();
    assert!(w.membership(&room, &user) == "join" && !w.is_redacted(&room, &sorry));
    (0..3).for_each(|_| drop(user.say(&room, "not sorry")));
    w.told("was banned again").has(&user.id);
}

#[test]
fn a_renamed_member_keeps_their_standing_when_the_state_omits_what_it_replaced() {
    let mut w = World::new();
    w.config["gate_grace"] = json!("100ms");
    let (room, door) = (w.room(), w.room());
    let renamed = w.member("home.test", &[&room]);
    let allow = json!([{"type": "m.room_membership", "room_id": door}]);
    w.moderator.put_state(
        &room,
        "m.room.join_rules",
        "",
        json!({"join_rule": "restricted", "allow": allow}),
    );
    intercept(&mut w, |request| {
        match request.method == "GET" && request.path.ends_with("/state") {
            true => Treat::Rewrite(Box::new(|state: &mut Value| {
                for event in state.as_array_mut().unwrap() {
                    event["unsigned"].as_object_mut().map(|it| it.remove("prev_content"));
                }
            })),
            false => Treat::Pass,
        }
    });
    w.start();
    w.command(&format!("gate {room} kick"));
    renamed.put_state(
        &room,
        "m.room.member",
        &renamed.id,
        json!({"membership": "join", "displayname": "New"}),
    );
    w.restart();
    w.command(&format!("whois {}", renamed.id)).has("Established");
    let outsider = w.member("home.test", &[&door, &room]);
    outsider.call("POST", &["rooms", &door, "leave"], json!({}));
    w.await_membership(&room, &outsider, "leave");
    assert_eq!(w.membership(&room, &renamed), "join");
}
