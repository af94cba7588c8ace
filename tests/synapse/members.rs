//! Kicking, muting, power levels and redaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::proxy::{Treat, intercept};
use crate::world::*;

#[test]
fn members_can_be_kicked_muted_promoted_and_looked_up() {
    let mut w = World::new();
    let (first, second) = (w.room(), w.room());
    let user = w.member("home.test", &[&first, &second]);
    w.start();
    w.command(&format!("whois {}", user.id)).has("since 2").has(&first).has(&second);
    w.command(&format!("mute {}", user.id)).has("Muted 1 member");
    assert!(user.try_say(&first, "hello").is_err());
    w.command(&format!("unmute {} {first}", user.id)).has("Unmuted");
    assert_eq!([&first, &second].map(|room| user.try_say(room, "hello").is_ok()), [true, false]);
    w.command(&format!("powerlevel {} 30 {second}", user.id)).has("level 30 in 1 of 1 room");
    w.command(&format!("powerlevel {} 101", user.id)).has("in 0 of 2 rooms");
    assert_eq!(w.moderator.state(&second, "m.room.power_levels", "")["users"][&user.id], 30);

    w.command(&format!("kick {} #typo be nice", user.id)).has("not a room");
    w.command(&format!("kick @user*:home.test {first} be nice")).has("Kicked 1 member");
    assert_eq!(w.moderator.state(&first, "m.room.member", &user.id)["reason"], "be nice");
    assert_eq!(w.membership(&second, &user), "join");
    w.choose(&w.command(&format!("kick {}", w.moderator.id)).has("second look"), "✅")
        .has("Could not kick");
}

#[test]
fn a_spam_ban_redacts_messages_reactions_and_profile_once_and_never_state() {
    let mut w = World::new();
    let room = w.room_with(
        json!({"power_level_content_override": {"events": {ACL: 10, "m.room.topic": 10}}}),
    );
    w.own_list("ours");
    let (spammer, rude, left) = (
        w.member("home.test", &[&room]),
        w.member("home.test", &[&room]),
        w.member("home.test", &[&room]),
    );
    w.moderator.set_level(&room, &spammer, 10);
    let state = [
        spammer.put_state(&room, ACL, "", json!({"allow": ["*"]})),
        spammer.put_state(&room, "m.room.topic", "", json!({"topic": "x"})),
    ];
    let (kept, parting) = (rude.say(&room, "rude"), left.say(&room, "spam and run"));
    spammer.say(&room, "spam");
    spammer.react(&room, &kept, "spam");
    // A server that ignores the filter, and gives short pages.
    let token = w.bot.clone();
    intercept(&mut w, move |request| match request.path.split_once("/messages?") {
        Some((start, query)) => {
            let from = query.split('&').find(|part| part.starts_with("from=")).unwrap_or_default();
            let page = crate::lab::http(
                "GET",
                &format!("{}{start}/messages?dir=b&limit=4&{from}", token.url),
                Some(&token.token),
                &json!(null),
            );
            Treat::Rewrite(Box::new(move |reply| *reply = page.unwrap()))
        }
        None => Treat::Pass,
    });
    w.start();
    w.settle();
    left.call("POST", &["rooms", &room, "leave"], json!({}));
    w.command(&format!("ban {} rudeness", rude.id));
    w.command(&format!("ban {} Spam", spammer.id));
    w.command(&format!("ban {} spam", left.id));
    let is_clean = |event: &serde_json::Value| {
        event["sender"] != spammer.id
            || event["unsigned"].get("redacted_because").is_some()
            || state.contains(&text(&event["event_id"]))
    };
    wait_until("the redactions", || {
        w.moderator.timeline(&room, 100).iter().all(is_clean)
            && w.by_bot(&room, "m.room.redaction").len() == 5
    });
    assert!(w.is_redacted(&room, &parting));
    w.command(&format!("redact {}", spammer.id)).has("Redacted 0 events");
    w.command(&format!("redact https://matrix.to/#/{room}/{}", state[0])).has("never does");
    assert!(!state.iter().chain([&kept]).any(|event| w.is_redacted(&room, event)));
    w.command(&format!("redact https://matrix.to/#/{room}/{kept}")).has("Redacted that event");
    assert_eq!(w.by_bot(&room, "m.room.redaction").len(), 6);
}

#[test]
fn what_arrives_after_a_ban_is_redacted_until_the_unban() {
    let mut w = World::new();
    let room = w.room();
    let (spammer, courier) = (w.member("home.test", &[&room]), w.member("home.test", &[&room]));
    // Synapse hides such events from clients, so the courier's are passed off as the spammer's.
    let (from, to, swapping) =
        (courier.id.clone(), spammer.id.clone(), Arc::new(AtomicBool::new(false)));
    let is_swapping = swapping.clone();
    intercept(&mut w, move |request| {
        let (from, to, is_swapping) = (from.clone(), to.clone(), is_swapping.clone());
        let swap = move |reply: &mut serde_json::Value| {
            if is_swapping.load(Ordering::SeqCst) {
                *reply =
                    serde_json::from_str(&reply.to_string().replace(
                        &format!("\"sender\":\"{from}\""),
                        &format!("\"sender\":\"{to}\""),
                    ))
                    .unwrap();
            }
        };
        if request.is("GET", "/sync") { Treat::Rewrite(Box::new(swap)) } else { Treat::Pass }
    });
    w.start();
    w.settle();
    w.moderator.call(
        "POST",
        &["rooms", &room, "ban"],
        json!({"user_id": spammer.id, "reason": "advertising"}),
    );
    wait_until("the profile to go", || !w.by_bot(&room, "m.room.redaction").is_empty());
    w.restart();
    swapping.store(true, Ordering::SeqCst);
    let late = courier.say(&room, "late spam");
    wait_until("the late event to go", || w.is_redacted(&room, &late));
    w.moderator.act("unban", &room, &spammer);
    let forgiven = courier.say(&room, "sorry");
    w.settle();
    assert!(!w.is_redacted(&room, &forgiven));
}

#[test]
fn redactions_that_failed_are_tried_again_by_sync() {
    let mut w = World::new();
    let room = w.room();
    let user = w.member("home.test", &[&room]);
    let spam = user.say(&room, "spam");
    let refusing = Arc::new(AtomicBool::new(true));
    let is_refusing = refusing.clone();
    intercept(&mut w, move |request| {
        match request.is("PUT", "/redact/") && is_refusing.load(Ordering::SeqCst) {
            true => Treat::Answer(403, "", r#"{"errcode":"M_FORBIDDEN","error":"not today"}"#),
            false => Treat::Pass,
        }
    });
    w.start();
    w.moderator.call(
        "POST",
        &["rooms", &room, "ban"],
        json!({"user_id": user.id, "reason": "spam"}),
    );
    w.told("not today");
    refusing.store(false, Ordering::SeqCst);
    w.settle();
    wait_until("the redaction", || w.is_redacted(&room, &spam));
}

#[test]
fn long_work_edits_one_message_and_other_commands_are_answered_meanwhile() {
    let mut w = World::new();
    let room = w.room();
    let user = w.member("home.test", &[&room]);
    let said: Vec<String> = (0..25).map(|n| user.say(&room, &format!("spam {n}"))).collect();
    let limited = Arc::new(AtomicBool::new(true));
    let is_limited = limited.clone();
    intercept(&mut w, move |request| {
        match request.is("PUT", "/redact/") && is_limited.load(Ordering::SeqCst) {
            true => {
                Treat::Answer(429, "", r#"{"errcode":"M_LIMIT_EXCEEDED","retry_after_ms":200}"#)
            }
            false => Treat::Pass,
        }
    });
    w.start();
    let long = w.type_in(&format!("redact {}. {room} 20", user.id));
    wait_until("the rate limit", || w.command("doctor").body.contains("rate-limited the bot"));
    assert!(w.replies_to(&long)[0].body.starts_with('⏳'));
    limited.store(false, Ordering::SeqCst);
    assert!(
        w.reply_to(&long).has("Redacted 20 events").edits > 0 && w.replies_to(&long).len() == 1
    );
    assert_eq!([&said[4], &said[5]].map(|event| w.is_redacted(&room, event)), [false, true]);
}
