//! What rooms and moderators are told, and who is pinged.

use serde_json::{Value, json};

use crate::world::*;

fn pings(w: &World) -> Vec<Value> {
    let mut said = w.by_bot(&w.management, MESSAGE);
    said.retain(|it| it["content"]["msgtype"] == "m.text");
    said.iter().map(|it| it["content"]["m.mentions"]["user_ids"].clone()).collect()
}

#[test]
fn a_room_hears_no_name_or_reason_that_a_stranger_chose() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.foreign_list());
    w.member("evil.test", &[&room]);
    w.own_list("ours");
    let advert = |entity: &str| json!({"entity": entity, "recommendation": "m.ban", "reason": "https://vile.example/x"});
    for entity in (0..12).map(|n| format!("vile{n}.example")).chain(["evil.test".to_owned()]) {
        w.rule_with(&list, &entity, advert(&entity));
    }
    w.start();
    let said = w.await_said(&room, "13 servers blocked").has("By a ban list").lacks("vile");
    assert!(said.content.to_string().contains("evil.test</code></span> and 12 more"));
    w.command("ban mine.example");
    assert!(w.await_said(&room, "By the list ours").content.to_string().contains("mine.example"));
    w.command("unban mine.example");
    w.await_said(&room, "1 server unblocked. By the list ours");

    w.command(&format!("set {room} summary details"));
    w.rule_with(&list, "last.example", advert("last.example"));
    let html = |said: &Said| text(&said.content["formatted_body"]);
    let said = wait_for("the details", || {
        w.said_in(&room).into_iter().find(|it| html(it).contains("last.example"))
    });
    assert!(html(&said).contains("https[:]//vile[.]example"));
    assert_eq!(w.times_told("vile0.example ("), 0, "old rules were announced as new");
}

#[test]
fn what_waits_pings_once_and_routine_work_and_restarts_say_nothing() {
    let mut w = World::new();
    let (room, list) = (w.room_with(json!({"name": "Knitting Club"})), w.list());
    w.start();
    w.rule(&list, "a.example");
    w.told("ACL updated");
    assert_eq!(pings(&w).len(), 0);
    w.rule(&list, "*.com");
    w.await_choices(&w.told("*.com is held"));
    w.settle();
    assert_eq!((pings(&w), w.times_told("*.com")), (vec![json!([w.moderator.id])], 1));

    w.moderator.act("kick", &room, &w.bot);
    w.told("is not protected")
        .has("Knitting Club")
        .has(&format!("{} removed the bot", w.moderator.id));
    assert_eq!(pings(&w).len(), 2);
    w.command("notify off").has("Nobody");
    w.restart();
    w.command("why a.example").has("The bot is not in Knitting Club");
    w.rule(&list, "*.org");
    w.told("*.org is held");
    assert_eq!(
        (pings(&w).len(), w.times_told("started"), w.times_told("Needs attention")),
        (2, 1, 1)
    );
}

#[test]
fn a_catch_shows_its_sample_and_its_redactions_come_to_an_end() {
    let mut w = World::new();
    let room = w.room();
    w.config["words"] = json!(["casino"]);
    w.start();
    w.command("protections enable words");
    let user = w.member("home.test", &[&room]);
    let first = user.say(&room, "hello");
    user.say(&room, "seen casino royale at films.example?");
    w.told("1 event redacted").has("casino royale at films[.]example").has("!svalinn unban");
    wait_until("the sweep", || w.is_redacted(&room, &first));
    w.await_membership(&room, &user, "ban");
    assert!(w.command(&format!("unban {}", user.id)).body.starts_with("Unbanned"));
}

#[test]
fn direct_chats_get_directions_and_a_banned_inviter_gets_nothing() {
    let mut w = World::new();
    let room = w.room();
    let (member, banned) = (w.member("home.test", &[&room]), LAB["home.test"].user("user"));
    w.list_of(&[&banned.id]);
    w.start();
    banned.create_room(json!({"invite": [w.bot.id]}));
    for (user, words) in [(&w.moderator, "management room"), (&member, w.moderator.id.as_str())] {
        let chat = user.create_room(
            json!({"preset": "private_chat", "is_direct": true, "invite": [w.bot.id]}),
        );
        user.say(&chat, "help, please");
        wait_until(words, || {
            user.timeline(&chat, 20).iter().any(|it| text(&it["content"]["body"]).contains(words))
        });
    }
    w.command("rooms").has("Protecting 1 room");
    assert_eq!(w.times_told("invited the bot"), 0);
}

#[test]
fn an_upgraded_management_room_is_obeyed_with_the_same_moderators() {
    let mut w = World::new();
    let second = LAB["home.test"].user("mod");
    w.moderator.act("invite", &w.management, &second);
    second.join(&w.management);
    w.room();
    w.start();
    let upgrade = w.moderator.call(
        "POST",
        &["rooms", &w.management, "upgrade"],
        json!({"new_version": "12"}),
    );
    w.management = text(&upgrade["replacement_room"]);
    let _ = w.moderator.request(
        "POST",
        &["rooms", &w.management, "invite"],
        "",
        json!({"user_id": w.bot.id}),
    );
    w.told("started");
    second.join(&w.management);
    w.reply_to(&second.say(&w.management, "!svalinn rooms")).has("Protecting 1 room");
    w.restart();
    w.command("help").has("To start with").has("raids");
    w.command("help raids").has("raid undo");
}

#[test]
fn an_open_report_needs_attention_and_its_ban_takes_the_message() {
    let mut w = World::on(&LAB["home.test"], "admin");
    w.config["report_poll_interval"] = json!("300ms");
    let room = w.room();
    w.own_list("ours");
    let [author, trusted] = [(); 2].map(|()| w.member("home.test", &[&room]));
    let [first, second] = ["one", "two"].map(|body| author.say(&room, body));
    let report = |event: &str, reason: &str| {
        drop(trusted.call("POST", &["rooms", &room, "report", event], json!({"reason": reason})))
    };
    w.start();
    report(&first, "open for now");
    let card = w.told("open for now");
    w.await_choices(&card);
    w.command("status").has("open, starting with").lacks("Nothing needs attention");
    w.choose(&card, "🔨").has("Added").has("Redacted that event");
    assert!(w.is_redacted(&room, &first) && !w.is_redacted(&room, &second));

    w.command(&format!("protections config trusted-reporters reporters {}", trusted.id));
    w.command("protections config trusted-reporters redact_at 1");
    w.command("protections enable trusted-reporters");
    report(&second, "trusted");
    wait_until("the redaction", || w.is_redacted(&room, &second));
}
