//! Which rooms get protected: invitations, spaces, upgrades and room rules.

use serde_json::json;

use crate::world::*;

fn upgrade(w: &World, room: &str) -> String {
    text(
        &w.moderator.call("POST", &["rooms", room, "upgrade"], json!({"new_version": "12"}))["replacement_room"],
    )
}

#[test]
fn a_moderators_invitation_protects_and_a_strangers_is_reported_at_a_bounded_rate() {
    let mut w = World::new();
    w.list_of(&["a.example"]);
    w.start();
    let stranger = LAB["home.test"].user("stranger");
    let theirs = [(); 7].map(|()| stranger.create_room(json!({"invite": [w.bot.id]})));
    let (room, weak) =
        (w.bare_room(json!({"preset": "private_chat"})), w.moderator.create_room(json!({})));
    w.moderator.act("invite", &room, &w.bot);
    w.moderator.act("invite", &weak, &w.bot);
    w.await_denied(&room, &["a.example"]);
    w.told("not fully protected").has(&weak).has("from level 0 to 100");
    assert_eq!(w.times_told("is no moderator"), 5);
    assert!(theirs.iter().all(|room| stranger.membership(room, &w.bot) == "invite"));
}

#[test]
fn a_space_protects_its_rooms_through_nesting_and_cycles_but_never_a_banned_one() {
    let mut w = World::new();
    w.own_list("ours");
    let [outer, inner] =
        [(); 2].map(|()| w.bare_room(json!({"creation_content": {"type": "m.space"}})));
    let [nested, later, banned] = [(); 3].map(|()| w.bare_room(json!({})));
    let link = |w: &World, space: &str, child: &str| {
        drop(w.moderator.put_state(space, "m.space.child", child, json!({"via": ["home.test"]})))
    };
    for (space, child) in [(&outer, &inner), (&inner, &outer), (&inner, &nested), (&outer, &banned)]
    {
        link(&w, space, child);
    }
    w.start();
    w.command(&format!("ban {banned}")).has("will not join that room");
    w.command("ban a.example");
    w.command(&format!("rooms add {outer}")).has("It is a space");
    w.await_denied(&nested, &["a.example"]);
    w.restart();
    link(&w, &inner, &later);
    w.await_denied(&later, &["a.example"]);

    w.moderator.put_state(&inner, "m.space.child", &nested, json!({}));
    w.command(&format!("rooms remove {later}"));
    w.moderator.act("invite", &banned, &w.bot);
    w.told("a room rule bans it");
    w.command(&format!("rooms join {banned}")).has("a room rule bans it");
    w.command("ban b.example");
    w.settle();
    assert_eq!([&outer, &nested, &later].map(|room| w.denied(room).len()), [2, 2, 1]);
    assert_eq!(w.membership(&banned, &w.bot), "invite");
}

#[test]
fn protection_settings_and_ownership_follow_an_upgrade() {
    let mut w = World::new();
    let (old, list) = (w.room_with(json!({"room_version": "10"})), w.list_of(&["a.example"]));
    w.moderator.put_state(&old, ACL, "", json!({"allow": ["*"], "deny": ["manual.example"]}));
    w.start();
    w.await_denied(&old, &["a.example", "manual.example"]);
    w.command(&format!("set {old} summary counts"));
    let new = upgrade(&w, &old);
    w.told("Now protecting").has(&new);
    w.lift(&list, "a.example");
    w.await_denied(&new, &["manual.example"]);
    w.await_denied(&old, &["manual.example"]);
    w.await_said(&new, "1 server unblocked").lacks("a.example");
}

#[test]
fn a_lists_successor_is_followed_only_once_approved() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list_of(&["old.example"]));
    w.start();
    w.await_denied(&room, &["old.example"]);
    w.rule(&upgrade(&w, &list), "new.example");
    let question = w.told("was replaced by");
    w.settle();
    assert_eq!(Vec::from_iter(w.denied(&room)), ["old.example"]);
    w.choose(&question, "✅").has("Watching");
    w.await_denied(&room, &["new.example", "old.example"]);
}
