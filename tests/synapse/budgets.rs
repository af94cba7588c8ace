//! What a foreign list may do unasked, and what a rule that does not apply may not.

use serde_json::json;

use crate::world::*;

#[test]
fn a_foreign_list_waits_behind_one_question_once_its_budget_is_spent() {
    let mut w = World::new();
    w.config["max_removals"] = json!(2);
    let (room, list) = (w.room(), w.foreign_list());
    let regulars = [(); 5].map(|()| w.regular(&room));
    w.member("good.test", &[&room]);
    let remote = LAB["good.test"].old_member(&[&room]);
    w.await_membership(&room, &remote, "join");
    w.start();
    for (user, [_, today]) in &regulars[..2] {
        w.rule_with(&list, &user.id, spam(&user.id));
        wait_until("today's message to go", || w.is_redacted(&room, today));
    }
    w.told("Older messages stay");
    w.kill();
    w.start();

    w.rule_with(&list, &regulars[2].0.id, spam(&regulars[2].0.id));
    let question = w.told("is past that").has("remove 1 established member");
    w.rule(&list, &regulars[3].0.id);
    w.rule(&list, "good.test");
    let raider = w.member("home.test", &[&room]);
    w.rule(&list, &raider.id);
    w.await_membership(&room, &raider, "ban");
    w.told("remove 3 established members, and redact the last 24h of 1");
    w.settle();
    assert!(w.times_told("is past that") == 1 && w.denied(&room).is_empty());
    assert_eq!(
        [&regulars[2].0, &regulars[3].0, &remote].map(|it| w.membership(&room, it)),
        ["join"; 3]
    );
    w.command(&format!("why {}", regulars[2].0.id)).has("past the list's budget");

    w.choose(&question, "✅").has("Approved").has("remove 3 established members");
    w.await_denied(&room, &["good.test"]);
    w.await_membership(&room, &regulars[3].0, "ban");
    wait_until("today's message to go", || w.is_redacted(&room, &regulars[2].1[1]));
    assert!(!regulars.iter().any(|(_, [old, _])| w.is_redacted(&room, old)));
    w.command(&format!("history {}", remote.id)).has("kicked").has("for the rule good.test in");

    let (last, [old, _]) = &regulars[4];
    w.rule_with(&list, &last.id, spam(&last.id));
    w.told("remove 1 established member, and");
    w.choose(&w.command(&format!("set {list} trusted on")).has("holds it back from 1"), "✅")
        .has("trusted");
    wait_until("the old message to go", || w.is_redacted(&room, old));
}

#[test]
fn a_rule_that_does_not_apply_redacts_nothing_of_someone_who_is_banned_anyway() {
    let mut w = World::new();
    let (room, list, reporting) = (w.room(), w.foreign_list(), w.foreign_list());
    w.own_list("ours");
    let ((user, said), (marker, [_, last])) = (w.regular(&room), w.regular(&room));
    w.start();
    w.command(&format!("set {reporting} report-only on"));
    w.command(&format!("ban {} ours cool off", user.id));
    w.await_membership(&room, &user, "ban");
    let takedown = |entity: &str| json!({"entity": entity, "recommendation": "m.takedown"});
    w.rule_with(&list, "@*:*", takedown("@*:*"));
    w.rule_with(&reporting, &user.id, takedown(&user.id));
    w.told("refused");
    // Sweeps go in order, so a later one shows that there was none before it.
    w.rule_with(&list, &marker.id, spam(&marker.id));
    wait_until("the later sweep", || w.is_redacted(&room, &last));
    assert!(!said.iter().any(|event| w.is_redacted(&room, event)));
    w.command(&format!("whois {}", user.id)).has(&format!("for the rule {} in ours", user.id));
}

#[test]
fn watch_asks_before_it_redacts_and_its_confirmation_covers_what_it_showed() {
    let mut w = World::new();
    w.config["max_removals"] = json!(1);
    let (room, list) = (w.room(), w.strangers_list());
    let [(gone, said), (second, _), (third, _)] = [(); 3].map(|()| w.regular(&room));
    w.start();
    gone.call("POST", &["rooms", &room, "leave"], json!({}));
    w.rule_with(&list, &gone.id, spam(&gone.id));
    let question = w.command(&format!("watch {list}")).has("redact the last 24h of 1 member");
    for user in [&second, &third] {
        w.rule(&list, &user.id);
    }
    let again = w.choose(&question, "✅").has("changed since you were asked").has("ban 2 members");
    assert!(!w.is_redacted(&room, &said[1]));
    w.choose(&again, "✅").has("Watching");
    [&second, &third].into_iter().for_each(|user| w.await_membership(&room, user, "ban"));
    wait_until("today's message to go", || w.is_redacted(&room, &said[1]));
    assert!(!w.is_redacted(&room, &said[0]));
}

#[test]
fn a_dry_run_counts_redactions_and_spends_no_budget() {
    let mut w = World::new();
    (w.config["dry_run"], w.config["max_removals"]) = (json!(true), json!(1));
    let (room, list) = (w.room(), w.foreign_list());
    let [(first, _), (second, _)] = [(); 2].map(|()| w.regular(&room));
    w.rule_with(&list, &first.id, spam(&first.id));
    w.start();
    w.told("Dry run").has(&format!("redact the last 24h of 1 member: {}", first.id));
    w.stop();
    w.lift(&list, &first.id);
    w.rule(&list, &second.id);
    w.config["dry_run"] = json!(false);
    w.start();
    w.await_membership(&room, &second, "ban");
}
