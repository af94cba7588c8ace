//! The forms that moderators type, their own and the other bots'.

use serde_json::json;

use crate::proxy::{Treat, intercept};
use crate::world::*;

#[test]
fn a_time_in_a_ban_is_asked_about_wherever_it_stands() {
    let mut w = World::new();
    w.own_list("ours");
    w.start();
    for words in ["7d spam", "7 days ours spam", "ours spam 7d", "for 7d spam"] {
        let question = w.command(&format!("ban a.example {words}")).has("How long");
        w.choose(&question, "1️⃣").has("a.example (spam) to ours until");
    }
    w.command("rules search SPA").has("1 rule").has("a.example");
    w.command("ban *.a.example");
    w.command("policy remove ours b.a.example").has("No rule");
    w.command("remove-policy ours a.example").has("Removed a.example").lacks("*.a.example");
    w.command("ignore @a:b.example");
    w.command("ignored").has("@a:b.example");
}

#[test]
fn a_ban_that_redacts_everything_says_so_and_takes_the_invitations_with_it() {
    let mut w = World::new();
    let room = w.room_with(json!({"power_level_content_override": {"invite": 0}}));
    w.own_list("ours");
    let [spammer, rude, friend] = [(); 3].map(|()| w.member("home.test", &[&room]));
    let [lured, welcome] = [(); 2].map(|()| LAB["home.test"].user("user"));
    spammer.act("invite", &room, &lured);
    friend.act("invite", &room, &welcome);
    let (spam, insult, other) =
        (spammer.say(&room, "pills"), rude.say(&room, "oaf"), rude.say(&room, "hi"));
    let requests = intercept(&mut w, |_| Treat::Pass);
    w.start();
    w.command(&format!("preview ban {} --redact", spammer.id))
        .has(&format!("invitations of 1 user: {}", lured.id));
    w.command(&format!("ban {} ads --redact", spammer.id));
    w.command(&format!("ban https://matrix.to/#/{room}/{insult} rude")).has(&rude.id);
    wait_until("the sweep", || w.is_redacted(&room, &spam));
    w.await_membership(&room, &rude, "ban");
    assert_eq!([&lured, &welcome].map(|user| w.membership(&room, user)), ["leave", "invite"]);
    assert!(w.is_redacted(&room, &insult) && !w.is_redacted(&room, &other));
    let requests = requests.lock().unwrap();
    let hiding = requests.iter().filter(|it| it.body["org.matrix.msc4293.redact_events"] == true);
    assert_eq!(Vec::from_iter(hiding.map(|it| text(&it.body["user_id"]))), [spammer.id]);
}

#[test]
fn redact_takes_edits_a_glob_or_a_room_and_a_time() {
    let mut w = World::new();
    let room = w.room_with(json!({"name": "Knitting Club"}));
    let (spammer, other) = (LAB["home.test"].user("spam"), w.member("home.test", &[&room]));
    spammer.join(&room);
    let (spam, edited, kept) =
        (spammer.say(&room, "pills"), other.say(&room, "a"), other.say(&room, "b"));
    let edit = json!({"msgtype": "m.text", "body": "* c", "m.new_content": {"msgtype": "m.text", "body": "c"}, "m.relates_to": {"rel_type": "m.replace", "event_id": edited}});
    let (edit, own) =
        (other.try_send(&room, MESSAGE, edit).unwrap(), w.moderator.say(&room, "calm"));
    w.start();
    w.command(&format!("redact https://matrix.to/#/{room}/{edited}")).has("and 1 edit");
    w.command("redact @nobody*:home.test").has("matches nobody");
    w.choose(&w.command("redact @spam*:home.test").has("2 events of 1 member"), "✅");
    assert!(
        w.is_redacted(&room, &spam) && w.is_redacted(&room, &edit) && !w.is_redacted(&room, &kept)
    );

    let question = w.command("redact-recent knitting club 10 minutes").has("1 event of 1 member");
    let later = other.say(&room, "after the question");
    w.choose(&question, "✅").has("Redacted 1 event");
    assert_eq!(
        [&kept, &later, &own].map(|event| w.is_redacted(&room, event)),
        [true, false, false]
    );
}

#[test]
fn a_mute_ends_by_itself_even_across_a_restart() {
    let mut w = World::new();
    let [lobby, other] = ["Lobby", "Other"].map(|name| w.bare_room(json!({"name": name})));
    let user = w.member("home.test", &[&lobby, &other]);
    w.start();
    w.command(&format!("rooms add {lobby} {other}"))
        .has("protecting Lobby")
        .has("protecting Other");
    w.command(&format!("kick {} lobby --dry-run", user.id)).has("would kick 1 member in 1 room");
    w.command(&format!("mute {} Lobby cool down --for 1h", user.id)).has("In Lobby").has("ends at");
    assert!(user.try_say(&lobby, "hi").is_err() && user.try_say(&other, "hi").is_ok());
    w.command(&format!("mute {} Lobby 3s", user.id)).has("muted already");
    w.restart();
    wait_until("the mute to end", || user.try_say(&lobby, "hi").is_ok());
    w.command(&format!("history {}", user.id)).has("(cool down)");
    w.command(&format!("pl Other {} 5", user.id)).has("level 5 in 1 of 1 room");
    w.command("status joins 1 day").has("2 joins");
    w.command("since 1d kick 1 *").has("kick 1 member in 1 room").has("leaves out 1");
    w.command("displayname The Guard");
    assert_eq!(w.bot.call("GET", &["profile", &w.bot.id], json!(null))["displayname"], "The Guard");
}

#[test]
fn watch_knocks_and_goes_on_when_the_bot_is_let_in() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.unwatched_list(&["a.example"]));
    w.moderator.put_state(&list, "m.room.join_rules", "", json!({"join_rule": "knock"}));
    w.start();
    w.command(&format!("watch {list}")).has("has knocked");
    assert_eq!(w.membership(&list, &w.bot), "knock");
    w.restart();
    w.moderator.act("invite", &list, &w.bot);
    w.told("Watching");
    w.await_denied(&room, &["a.example"]);
    w.command("rooms list").has("Protecting 1 room");
}

#[test]
fn bans_by_hand_are_listed_at_once_or_left_alone_and_can_be_lifted_everywhere() {
    let mut w = World::new();
    let rooms = [w.room(), w.room(), w.room()];
    w.own_list("ours");
    let [listed, quiet] = [(); 2].map(|()| w.member("home.test", &[&rooms[0], &rooms[1]]));
    w.start();
    w.command("hand-bans ours");
    w.moderator.act("ban", &rooms[0], &listed);
    w.await_membership(&rooms[1], &listed, "ban");
    w.command("hand-bans off");
    rooms.iter().for_each(|room| w.moderator.act("ban", room, &quiet));
    w.moderator.act("unban", &rooms[0], &quiet);
    w.choose(&w.told("still banned in"), "✅").has("Unbanned 1 member");
    assert_eq!(
        (w.membership(&rooms[2], &quiet).as_str(), w.times_told("Put that in a list")),
        ("leave", 0)
    );

    let offer = w
        .command(&format!("unban {} --invite", listed.id))
        .has(&format!("(by {})", w.moderator.id));
    w.choose(&offer, "✅").has("Sent 1 invitation");
    assert_eq!([0, 1].map(|n| w.membership(&rooms[n], &listed)), ["invite", "invite"]);
}

#[test]
fn an_unban_rule_exempts_only_from_a_list_of_our_own() {
    let mut w = World::new();
    let (room, ours, theirs) = (w.room(), w.list(), w.foreign_list());
    let [spared, listed] = [(); 2].map(|()| w.member("home.test", &[&room]));
    for (list, user) in [(&ours, &spared), (&theirs, &listed)] {
        let unban = json!({"entity": user.id, "recommendation": "fi.mau.meowlnir.unban"});
        w.moderator.put_state(list, "m.policy.rule.user", "unban", unban);
        w.rule(&theirs, &user.id);
    }
    w.start();
    w.await_membership(&room, &listed, "ban");
    w.settle();
    w.command("status").has("Not applied: 1 other recommendation");
    w.command("rules matching members").has(&spared.id).has("overruled by the exemption");
    assert_eq!(w.membership(&room, &spared), "join");
    w.moderator.put_state(&ours, "m.policy.rule.user", "unban", json!({}));
    w.await_membership(&room, &spared, "ban");
}
