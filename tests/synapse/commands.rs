//! Commands for rooms, lists and rules, as people type them.

use serde_json::{Value, json};

use crate::proxy::{Treat, intercept};
use crate::world::*;

fn reactions(w: &World, event: &str) -> Vec<String> {
    let relations = w
        .by_bot(&w.management, "m.reaction")
        .into_iter()
        .map(|reaction| reaction["content"]["m.relates_to"].clone());
    relations
        .filter(|relation| relation["event_id"] == event)
        .map(|relation| text(&relation["key"]))
        .collect()
}

#[test]
fn rooms_and_lists_are_taken_in_any_form_and_stored_by_id() {
    let mut w = World::new();
    let alias = format!("room{}", fastrand::u32(..));
    let (room, list) = (
        w.bare_room(json!({"room_alias_name": alias, "name": "Lobby"})),
        w.unwatched_list(&["a.example"]),
    );
    w.start();
    w.command(&format!("rooms add #{alias}:home.test")).has("Now protecting Lobby");
    w.command(&format!("watch https://matrix.to/#/{list}?via=home.test")).has("with 1 rule");
    w.await_denied(&room, &["a.example"]);
    assert_eq!(w.bot.account_data("org.matrix.mjolnir.protected_rooms"), json!({"rooms": [room]}));
    assert_eq!(
        w.bot.account_data("org.matrix.mjolnir.watched_lists"),
        json!({"references": [format!("https://matrix.to/#/{list}?via=home.test")]})
    );
    w.command("rooms").has("Protecting 1 room with 1 rule from 1 list").has("Lobby");
    w.command("ban b.example").has("can write to no list");
    w.command("rooms add #absent:home.test").has("not done");

    w.command(&format!("list create ours {alias}-bans")).has("Made the list");
    w.command("ban b.example spam waves").has("Added b.example (spam waves) to ours");
    w.command(&format!("unwatch matrix:roomid/{}", &list[1..])).has("No longer watching");
    w.await_denied(&room, &["b.example"]);
    w.command(&format!("rules #{alias}-bans:home.test")).has("b.example (spam waves)");
    w.command(&format!("rooms remove {room}")).has("no longer protected");
    w.command("unban b.example").has("Removed b.example");
    w.settle();
    assert_eq!(
        (w.denied(&room).len(), w.bot.account_data("org.matrix.mjolnir.protected_rooms")),
        (1, json!({"rooms": []}))
    );
    w.command(&format!("rooms leave {room}")).has("Left");
    assert_eq!(w.membership(&room, &w.bot), "leave");
}

#[test]
fn messages_are_read_as_phones_send_them_and_answered_with_a_reaction() {
    let mut w = World::new();
    let room = w.room();
    let user = w.member("home.test", &[&room]);
    w.own_list("ours");
    w.start();
    let send = |content: Value| w.moderator.try_send(&w.management, MESSAGE, content).unwrap();
    let html = |body: &str, html: String| {
        send(
            json!({"msgtype": "m.text", "body": body, "format": "org.matrix.custom.html", "formatted_body": html}),
        )
    };
    let ignored = [
        send(json!({"msgtype": "m.notice", "body": "!svalinn ban notice.example"})),
        w.moderator.say(&w.management, "> !svalinn ban quoted.example\n\nshall we?"),
        w.bot.say(&w.management, "!svalinn ban own.example"),
    ];
    let edit = json!({"msgtype": "m.text", "body": "!svalinn ban edited.example"});
    send(
        json!({"msgtype": "m.text", "body": edit["body"], "m.new_content": edit, "m.relates_to": {"rel_type": "m.replace", "event_id": ignored[1]}}),
    );

    let pills = format!(
        "<a href=\"https://matrix.to/#/{}\">Bot</a>: BAN <a href=\"https://matrix.to/#/{}\">Some One</a> ours",
        w.bot.id, user.id
    );
    let good = html("Bot: BAN Some One ours", pills);
    html("!svalinn ban *evil*.example", "!svalinn ban <em>evil</em>.example".to_owned());
    let several = w.moderator.say(&w.management, "!Svalinn\u{a0}ban  Ours server `a.example` “two words”\n!svalinn ban ours b.example\n!svalinn unban b.example");
    let typo = w.type_in("staus");
    w.reply_to(&typo).has("Did you mean !svalinn status?");
    w.command("ban").has("Usage: !svalinn ban <entities…>");
    w.command("help unban").has("Removes every matching rule");
    w.settle();
    assert_eq!(Vec::from_iter(w.denied(&room)), ["*evil*.example", "a.example"]);
    assert_eq!((w.membership(&room, &user).as_str(), w.replies_to(&several).len()), ("ban", 3));
    wait_until("the reactions", || {
        (reactions(&w, &good), reactions(&w, &typo)) == (vec!["✅".into()], vec!["❌".into()])
    });
    assert!(ignored.iter().all(|event| w.replies_to(event).is_empty()));
}

#[test]
fn an_unclear_ban_is_asked_about() {
    let mut w = World::new();
    let (first, second) = (w.own_list("first"), w.own_list("second"));
    w.start();
    let which = w.command("ban a.example spam --for 1d").has("Which list?");
    let choice = if first < second { "2" } else { "1" };
    let answer = json!({"msgtype": "m.text", "body": format!("> <bot> Which list?\n\n{choice}"), "m.relates_to": {"m.in_reply_to": {"event_id": which.id}}});
    w.reply_to(&w.moderator.try_send(&w.management, MESSAGE, answer).unwrap())
        .has("Added a.example (spam) to second until");
    w.command("default first");
    w.command("ban b.example").has("to first");
    w.choose(&w.command("ban c.example secnod spam").has("more than one way"), "2️⃣")
        .has("c.example (spam) to second");
    w.command("ban third d.example").has("third is not a watched list");
}

#[test]
fn unban_removes_what_it_can_and_offers_an_exemption_for_the_rest() {
    let mut w = World::new();
    let (room, ours) = (w.room(), w.own_list("ours"));
    let theirs = w.list_of(&["a.example"]);
    w.moderator.put_state(&ours, "m.room.rule.server", "one", ban("A.example"));
    w.rule(&ours, "a.exampl?");
    w.start();
    w.await_denied(&room, &["a.exampl?"]);
    let offer = w
        .command("unban a.example")
        .has("Removed")
        .has("a.exampl?")
        .has("still apply")
        .has(&theirs);
    w.command("rules ours").has("0 rules");
    w.await_denied(&room, &["a.example"]);
    w.choose(&offer, "✅").has("now exempt");
    w.await_denied(&room, &[]);
    w.command("unban never.example").has("No rule");
}

#[test]
fn previews_say_who_would_go_and_why_says_who_did_it() {
    let mut w = World::new();
    let room = w.room();
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": ["*.manual.example"]}));
    let (member, list) =
        (w.member("evil.test", &[&room]), w.unwatched_list(&["evil.test", "*.com"]));
    w.start();
    w.command("preview ban ev?l.test").has("block 1 server: ev?l.test").has(&member.id);
    w.command(&format!("preview watch {list}")).has("2 rules").has(&member.id).has("*.com is held");
    let question = w.command(&format!("watch {list}")).has("would remove or redact members");
    w.settle();
    assert_eq!(w.membership(&room, &member), "join");
    w.choose(&question, "✅").has("Watching");
    w.await_said(&room, "1 member was removed first");

    w.command(&format!("why {}", member.id))
        .has(&format!("by {} on 2", w.moderator.id))
        .has(&list)
        .has("the bot's ACL entry evil.test");
    w.command(&format!("why x.manual.example {room}"))
        .has("No rule matches")
        .has("the room's own ACL entry *.manual.example");
    w.command("why a.com").has("held").has("Allowed by");
    w.command("rules matching *.test").has("1 rule").has("evil.test");
    w.command("history evil.test")
        .has("listed in")
        .has(&format!("{} kicked", member.id))
        .has("ACL changed")
        .lacks("*.com");
    w.command(&format!("history {room}")).has("kicked").lacks("listed");
}

#[test]
fn bans_by_hand_can_be_imported_or_offered_to_a_list() {
    let mut w = World::new();
    let (room, other) = (w.room(), w.room());
    w.own_list("ours");
    let (earlier, later) = (LAB["home.test"].user("user"), w.member("home.test", &[&room, &other]));
    w.moderator.act("ban", &room, &earlier);
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": ["manual.example"]}));
    w.start();
    w.command(&format!("import {room} ours")).has("Wrote 2 new rules");
    w.await_denied(&other, &["manual.example"]);
    w.command(&format!("import {room} ours")).has("Wrote 0 new rules");

    w.moderator.call(
        "POST",
        &["rooms", &room, "ban"],
        json!({"user_id": later.id, "reason": "--yes rude"}),
    );
    w.choose(&w.told("Put that in a list"), "1️⃣").has("(--yes rude) to ours");
    w.await_membership(&other, &later, "ban");
    w.moderator.act("unban", &room, &later);
    w.choose(&w.told("Remove the rule too?"), "✅").has("Removed");
    w.await_membership(&other, &later, "leave");
}

#[test]
fn a_command_that_did_nothing_leaves_nothing_behind_and_says_so() {
    let mut w = World::new();
    let (room, list, ours) = (w.room(), w.list(), w.own_list("ours"));
    w.lists.push("#gone:home.test".to_owned());
    intercept(&mut w, move |request| match request.is("PUT", &format!("{ours}/state/m.policy")) {
        true => Treat::Answer(403, "", r#"{"errcode":"M_FORBIDDEN","error":"policy"}"#),
        false => Treat::Pass,
    });
    w.start();
    w.command("rooms remove #gone:home.test").has("Removed");
    assert!(!w.bot.account_data("org.matrix.mjolnir.watched_lists").to_string().contains("gone"));
    w.command(&format!("set {list} shortcode ours")).has("already");
    w.command("ban a.example --takedown=no").has("takes no value");
    w.command("protections config newcomers servers a.example, https://b").has("is neither");
    w.command("exempt user * --yes");
    w.command("unexempt user *").has("no longer exempt");

    w.command("ban *.com --yes").has("was not done");
    w.rule(&list, "*.com");
    w.told("whole top-level domain");
    w.settle();
    assert!(w.denied(&room).is_empty());
}

#[test]
fn a_newcomers_slips_are_caught_and_side_effects_are_told() {
    let mut w = World::new();
    let room = w.room();
    let user = w.member("home.test", &[&room]);
    w.own_list("ours");
    w.moderator.set_level(&room, &w.bot, 0);
    w.start();
    w.told("lacks the power to change the server ACL, kick and ban");
    w.moderator.set_level(&room, &w.bot, 100);
    w.told("now has the power");
    w.command(&format!("watch {room}")).has("is for ban lists");
    w.command("ban ours x.example y.example").has("Added x.example").has("Added y.example");
    w.command("unban x.example y.example").has("Removed x.example").has("Removed y.example");
    w.choose(&w.command("ban a.example abuse for 7d").has("How long"), "1️⃣")
        .has("(abuse) to ours until");
    w.command("rules ours").has("a.example (abuse) until");
    w.command("ban a.example abuse").has("now permanent");
    w.command(&format!("preview ban {} spam", user.id)).has("redacted too");
    w.command(&format!("ban {} spam", user.id)).has("redacted too");
    w.told("Redacting the messages of 1 member").has(&user.id);
}
