//! Who commands the bot, and what counts as an answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::proxy::{Treat, intercept};
use crate::world::*;

fn set_join_rule(w: &World, rule: &str) {
    w.moderator.put_state(&w.management, "m.room.join_rules", "", json!({"join_rule": rule}));
}

/// Commands run in order, so the moderator's reply shows that an earlier one was passed over.
fn is_obeyed(w: &World, user: &User) -> bool {
    let command = user.say(&w.management, "!svalinn status");
    w.command("status");
    !w.replies_to(&command).is_empty()
}

#[test]
fn nothing_makes_a_stranger_in_the_management_room_a_moderator() {
    let mut w = World::new();
    let (room, management) = (w.room(), w.management.clone());
    set_join_rule(&w, "public");
    w.moderator.set_level(&management, &w.bot, 100);
    w.rooms.push(management.clone());
    w.start();
    w.command("protections config join-wave max_joins 1");
    w.command("protections enable join-wave");
    let [stranger, _] = [(); 2].map(|()| w.member("home.test", &[&management]));
    w.told("never locks down its management room");
    w.command("lockdown all").has("management room is left alone");
    w.command(&format!("lockdown {management}")).has("still open");
    w.command(&format!("powerlevel {} 50", stranger.id)).has("1 of 1 room");
    let rule = |room| w.moderator.state(room, "m.room.join_rules", "")["join_rule"].clone();
    assert_eq!([rule(&room), rule(&management)], ["invite", "public"]);
    assert!(!is_obeyed(&w, &stranger));

    // It is closed while the bot is away, and nothing that the bot can read says how they came in.
    w.stop();
    set_join_rule(&w, "invite");
    stranger.call("PUT", &["profile", &stranger.id, "displayname"], json!({"displayname": "new"}));
    std::fs::remove_dir_all(w.path("data")).unwrap();
    w.start();
    w.told("are no moderators").has(&stranger.id);
    let [puppet, colleague] = [&stranger, &w.moderator].map(|host| {
        let guest = LAB["home.test"].user("guest");
        host.act("invite", &management, &guest);
        guest.join(&management);
        guest
    });
    assert_eq!(
        [&stranger, &puppet, &colleague].map(|user| is_obeyed(&w, user)),
        [false, false, true]
    );
}

#[test]
fn the_queued_commands_of_a_removed_moderator_are_dropped() {
    let mut w = World::new();
    let (room, rogue) = (w.room(), LAB["home.test"].user("rogue"));
    w.own_list("ours");
    w.moderator.act("invite", &w.management, &rogue);
    rogue.join(&w.management);
    let stalled = Arc::new(AtomicBool::new(true));
    let is_stalled = stalled.clone();
    let seen = intercept(&mut w, move |request| {
        if request.is("PUT", "m.policy.rule") {
            wait_until("the rogue's removal", || !is_stalled.load(Ordering::SeqCst));
        }
        Treat::Pass
    });
    w.start();
    rogue.say(&w.management, "!svalinn ban a.example\n!svalinn ban b.example");
    rogue.say(&w.management, "!svalinn ban c.example");
    wait_until("the first rule", || {
        seen.lock().unwrap().iter().any(|it| it.is("PUT", "m.policy.rule"))
    });
    w.moderator.act("ban", &w.management, &rogue);
    stalled.store(false, Ordering::SeqCst);
    w.settle();
    w.await_denied(&room, &["a.example"]);
    w.command("rules ours").has("1 rule");
}

#[test]
fn a_shortcode_is_pinned_when_its_list_is_watched() {
    let mut w = World::new();
    let (list, _) = (w.foreign_list(), w.own_list("ours"));
    w.start();
    w.command("default ours");
    w.moderator.set_level(&list, &w.bot, 50);
    w.moderator.put_state(&list, "org.matrix.mjolnir.shortcode", "", json!({"shortcode": "spam"}));
    w.restart();
    w.command("ban @a:a.example spam").has("Added @a:a.example (spam) to ours");
}

#[test]
fn only_the_newest_question_takes_a_bare_word_and_only_its_own_reactions() {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list());
    w.own_list("ours");
    let user = w.member("home.test", &[&room]);
    w.rule(&list, &user.id);
    w.start();
    w.await_membership(&room, &user, "ban");
    w.await_choices(&w.command(&format!("unban {}", user.id)).has("exempt it"));
    w.rule(&list, "*.com");
    let question = w.told("*.com is held");
    w.await_choices(&question);
    w.reply_to(&w.moderator.say(&w.management, "yes"))
        .has("Nothing was done")
        .has("approve, reject");
    w.moderator.react(&w.management, &question.id, "👍");
    w.command("exemptions").has("0 exemptions");
    w.command("held").has("1 decision");
    w.reply_to(&w.moderator.say(&w.management, "Approve.")).has("Approved");
    w.await_denied(&room, &["*.com"]);
}

#[test]
fn powerlevel_asks_before_it_lowers_a_moderator() {
    let mut w = World::new();
    let room = w.room();
    let helper = w.member("home.test", &[&room]);
    w.start();
    w.command(&format!("powerlevel {} 50", helper.id)).has("1 of 1 room");
    w.command(&format!("powerlevel {} 100", helper.id)).has("could not take that back");
    let question = w.command(&format!("powerlevel {} 0", helper.id)).has("lowers a moderator");
    w.choose(&question, "✅").has("level 0 in 1 of 1 room");
    w.command(&format!("whois {}", helper.id))
        .has("given level 0")
        .has(&format!("on the order of {}", w.moderator.id));
}
