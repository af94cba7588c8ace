//! The bot behind the real `synapse-http-antispam`.

use serde_json::json;

use crate::gate::*;
use crate::lab::ANTISPAM_SECRET;
use crate::world::*;

fn invite(by: &User, room: &str, user: &User) -> Result<serde_json::Value, crate::lab::Refusal> {
    by.request("POST", &["rooms", room, "invite"], "", json!({"user_id": user.id}))
}

#[test]
fn banned_users_and_rooms_are_refused_across_the_server() {
    let mut w = Gate::new(true);
    let (room, ours) = (w.room_without_remedies(), w.list());
    let [local, listed] = [(); 2].map(|()| w.guest(GATE, &[&room]));
    let [friend, pest] = [(); 2].map(|()| LAB["good.test"].user("user"));
    let [den, disputed, party] = [(); 3].map(|()| friend.create_room(json!({})));
    let (stranger, elsewhere) = (LAB[GATE].user("stranger"), listed.create_room(json!({})));
    let theirs = stranger.create_room(json!({}));
    w.lists.push(theirs.clone());
    for (by, list, banned) in
        [(&w.moderator, &ours, &den), (&stranger, &theirs, &disputed), (&w.moderator, &ours, &room)]
    {
        by.put_state(list, "m.policy.rule.room", banned, ban(banned));
    }
    [&listed, &pest].iter().for_each(|user| drop(w.rule(&ours, &user.id)));
    let earlier = listed.say(&room, "before the bot");
    w.start();

    assert_refused(listed.try_say(&room, "in a protected room"), "banned here");
    listed.redact(&room, &earlier);
    listed.say(&elsewhere, "in a room that is not protected");
    assert!(invite(&listed, &elsewhere, &local).is_err());
    assert!(invite(&pest, &pest.create_room(json!({})), &local).is_err());
    assert!(invite(&friend, &den, &local).is_err() && invite(&friend, &disputed, &local).is_err());
    assert_refused(local.try_join(&den, "good.test"), "");
    local.try_join(&disputed, "good.test").expect("a stranger's list to stop no join");
    invite(&friend, &party, &local).unwrap();
    w.guest(GATE, &[&room]);
    w.command("status").has("Antispam module: connected");

    let ping = |secret: &str| {
        w.post("/api/1/spam_check/ping", &format!("Bearer {secret}"), &json!({"id": "x"}))
    };
    assert_eq!(ping(ANTISPAM_SECRET), (200, json!({"id": "x", "status": "ok"}).to_string()));
    let unknown =
        w.post("/api/1/spam_check/other", &format!("Bearer {ANTISPAM_SECRET}"), &json!({}));
    assert!(
        [ping("wrong"), unknown]
            .iter()
            .all(|(status, body)| *status >= 400 && !body.starts_with('{'))
    );

    w.config["dry_run"] = json!(true);
    w.restart();
    listed.say(&room, "in a dry run");
    w.config["antispam_secret"] = json!("mistyped");
    w.restart();
    w.command("doctor").has("another secret");
}

#[test]
fn a_flood_counts_once_and_a_leak_stays_unseen() {
    let mut w = Gate::new(true);
    let (room, list) = (w.room_without_remedies(), w.list_of(&["evil.test"]));
    let [flooder, relay] = [(); 2].map(|()| w.guest("leaky.test", &[&room]));
    let reader = w.guest("good.test", &[&room]);
    w.start();
    w.command("protections enable flood");
    w.command("protections config flood max_per_minute 3").has("is 3");
    w.command(&format!("policy-server on {room}")).has("Other servers reach it");
    // Each comes by the module, by another server and by sync.
    (0..3).for_each(|n| w.heard(&flooder, &room, &format!("message {n}"), &[&reader]));
    (3..9).for_each(|n| drop(flooder.say(&room, &format!("message {n}"))));

    wait_until("the ACL", || reader.state(&room, ACL, "")["deny"] == json!(["evil.test"]));
    let intruder = LAB["evil.test"].user("intruder");
    intruder.try_join(&room, "leaky.test").unwrap();
    intruder.say(&room, "through the side door");
    wait_until("the leak", || sees(&relay, &room, "through the side door"));
    w.heard(&relay, &room, "an innocent message", &[&reader]);
    for user in [&reader, &w.moderator] {
        assert!(!sees(user, &room, "through the side door") && !sees(user, &room, "message 8"));
    }
    w.command("doctor").lacks("silent");
    w.command(&format!("history {room}")).has("flood").has(&intruder.id).has(&list);
}
