//! Abuse reports.

use serde_json::json;

use crate::world::*;

fn direct_chat(w: &World, user: &User) -> String {
    let chat = user
        .create_room(json!({"preset": "private_chat", "is_direct": true, "invite": [w.bot.id]}));
    wait_until("the bot to join", || user.membership(&chat, &w.bot) == "join");
    chat
}

#[track_caller]
fn hear(user: &User, chat: &str, words: &str) {
    wait_until(words, || {
        user.timeline(chat, 20).iter().any(|event| text(&event["content"]["body"]).contains(words))
    });
}

#[test]
fn direct_reports_of_one_event_make_one_card_and_the_reporter_stays_unnamed() {
    let mut w = World::new();
    w.config["direct_reports"] = json!(true);
    let room = w.room();
    let [author, first, second] = [(); 3].map(|()| w.member("home.test", &[&room]));
    let outsider = LAB["home.test"].user("outsider");
    let abuse = author.say(&room, "<b>nasty</b>");
    let link = format!("https://matrix.to/#/{room}/{abuse}?via=home.test");
    w.start();
    for (user, answer) in [
        (&first, "Thank you"),
        (&second, "Thank you"),
        (&outsider, "not in a room that you are in"),
    ] {
        let chat = direct_chat(&w, user);
        user.say(&chat, &format!("{link} this is rude"));
        hear(user, &chat, answer);
    }
    let card = w
        .told("2 reports")
        .has(&first.id)
        .has("this is rude")
        .has(&author.id)
        .lacks("<b>nasty")
        .lacks(&outsider.id);
    assert!(
        !card.body.contains("nasty")
            && text(&card.content["formatted_body"])
                .contains("data-mx-spoiler=\"\"><code>&lt;b&gt;nasty")
    );
    assert_eq!(w.times_told("🚩"), 1);
    w.choose(&card, "🧹");
    w.choose(&card, "👢");
    assert!(w.is_redacted(&room, &abuse) && w.membership(&room, &author) == "leave");
    let in_room = json!(
        w.moderator
            .timeline(&room, 100)
            .iter()
            .filter(|event| event["sender"] == w.bot.id)
            .map(|event| &event["content"])
            .collect::<Vec<_>>()
    );
    assert!(!in_room.to_string().contains(&first.id));

    let chat = direct_chat(&w, &first);
    (0..5).for_each(|_| drop(first.say(&chat, "hello?")));
    hear(&first, &chat, "too many reports");
}

#[test]
fn an_admin_account_pages_through_the_servers_reports_and_remembers_its_place() {
    let mut w = World::on(&LAB["home.test"], "admin");
    w.config["report_poll_interval"] = json!("300ms");
    let room = w.room();
    w.own_list("ours");
    let (author, reporter) = (w.member("home.test", &[&room]), w.member("home.test", &[&room]));
    let [ancient, first, buried, noise] =
        ["ancient", "first", "buried", "noise"].map(|body| author.say(&room, body));
    let report = |event: &str, reason: &str| {
        drop(reporter.call("POST", &["rooms", &room, "report", event], json!({"reason": reason})))
    };
    report(&ancient, "from before the bot");
    w.start();
    report(&first, "while it ran");
    let card = w.told("while it ran");
    w.command("rooms");
    w.stop();
    report(&buried, "on the second page");
    (0..55).for_each(|_| report(&noise, "again and again"));
    w.start();
    w.told("again and again").has("1 report");
    assert_eq!(
        ["from before the bot", "while it ran", "on the second page"]
            .map(|words| w.times_told(words)),
        [0, 1, 1]
    );
    w.choose(&card, "🔨").has("Added");
    w.await_membership(&room, &author, "ban");
}
