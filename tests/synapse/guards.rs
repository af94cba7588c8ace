//! Rules that are refused or held, exemptions, and a dry run.

use serde_json::json;

use crate::world::*;

fn colleague(w: &World, server: &str, rooms: &[&str]) -> User {
    let user = w.member(server, rooms);
    w.moderator.act("invite", &w.management, &user);
    user.join(&w.management);
    user
}

#[test]
fn dangerous_rules_are_refused_or_held_and_decisions_survive_restarts() {
    let mut w = World::new();
    let room = w.room();
    let friend = colleague(&w, "good.test", &[&room]);
    w.list_of(&["*.test", "@*:*", "good.test", "*.com", "*.org", "evil.test"]);
    w.start();
    w.await_denied(&room, &["evil.test"]);
    w.told("The rule for *.test is refused");
    let question = w.told("good.test is held").has(&friend.id).has("It matches 1 member");
    w.told("*.org is held");
    w.command("approve *.test").has("cannot be approved");
    w.restart();

    w.command("held").has("3 decisions").has("*.com");
    w.choose(&question, "❌").has("Rejected");
    w.command("approve *.com").has("Approved");
    w.await_denied(&room, &["*.com", "evil.test"]);
    w.stop();
    std::fs::remove_dir_all(w.path("data")).unwrap();
    w.start();
    w.settle();
    w.command("held").has("1 decision").has("*.org is held").has("Rejected");
    assert_eq!((w.denied(&room).len(), w.membership(&room, &friend).as_str()), (2, "join"));
}

#[test]
fn established_members_hold_a_rule_and_newcomers_do_not_whatever_they_claim() {
    let mut w = World::new();
    w.config["max_removals"] = json!(2);
    let (room, list) = (w.room(), w.list());
    let [good, evil] = ["good.test", "evil.test"].map(|server| w.member(server, &[&room]));
    let old = [(); 3].map(|()| LAB["good.test"].old_member(&[&room]));
    old.iter().for_each(|user| w.await_membership(&room, user, "join"));
    w.start();
    w.settle();
    let forgers = [(); 3].map(|()| LAB["evil.test"].old_member(&[&room]));
    wait_until("the bot to see the joins", || w.command("joins 1h").body.contains("evil.test (4)"));
    w.restart();

    w.rule(&list, "good.test");
    w.rule(&list, "evil.test");
    w.await_denied(&room, &["evil.test"]);
    let question = w.told("good.test is held").has("4 members, 3 of them established");
    assert_eq!(
        [&good, &evil, &forgers[0]].map(|user| w.membership(&room, user)),
        ["join", "leave", "leave"]
    );
    w.choose(&question, "✅").has("Approved");
    w.await_denied(&room, &["evil.test", "good.test"]);
    old.iter().for_each(|user| w.await_membership(&room, user, "leave"));
}

#[test]
fn many_members_stranded_by_an_earlier_acl_wait_for_approval() {
    let mut w = World::new();
    w.config["max_removals"] = json!(1);
    let room = w.room();
    let stranded = [(); 2].map(|()| w.member("evil.test", &[&room]));
    w.moderator.put_state(&room, ACL, "", json!({"allow": ["*"], "deny": ["evil.test"]}));
    w.start();
    let question = w.told("2 members from servers that its ACL already denies");
    assert_eq!(w.membership(&room, &stranded[0]), "join");
    w.choose(&question, "✅");
    stranded.iter().for_each(|user| w.await_membership(&room, user, "leave"));
}

#[test]
fn a_typed_ban_asks_first_only_where_a_rule_would_be_held() {
    let mut w = World::new();
    let room = w.room();
    w.own_list("ours");
    let friend = colleague(&w, "good.test", &[&room]);
    w.start();
    w.command("ban home.test").has("Nothing was written").has("refused");
    let question = w
        .command("ban good.test")
        .has("Are you sure?")
        .has(&format!("kick 1 member: {}", friend.id));
    w.choose(&question, "❌").has("Nothing was done");
    w.await_choices(&w.command("ban *.com ours").has("whole top-level domain"));
    w.restart();
    w.reply_to(&w.moderator.say(&w.management, "Yes")).has("Added *.com");
    w.command("ban *.org ours --no-confirm").has("Added");
    w.await_denied(&room, &["*.com", "*.org"]);

    w.config["confirm_within"] = json!("1ms");
    w.restart();
    w.choose(&w.command("ban *.net"), "✅").has("expired");
    w.command("rules ours").has("2 rules");
}

#[test]
fn exemptions_overrule_lists_and_say_what_they_cannot_do() {
    let mut w = World::new();
    let room = w.room();
    let user = w.member("home.test", &[&room]);
    w.list_of(&["*l.test", "*o*d.test", "a.example", &user.id]);
    w.start();
    w.await_denied(&room, &["*l.test", "*o*d.test", "a.example"]);
    w.await_membership(&room, &user, "ban");
    w.command("exempt @a:a.example").has("cannot be exempted from a server ban");
    w.command(&format!("exempt {} a regular", user.id));
    w.command("exempt cool.test").has("cannot carve one server out of a glob").has("*l.test");
    w.await_denied(&room, &["*o*d.test", "a.example"]);
    w.await_membership(&room, &user, "leave");

    let visitor = LAB["evil.test"].user("user");
    visitor.join(&room);
    w.await_denied(&room, &["*o*d.test", "a.example", "evil.test"]);
    assert_eq!(w.membership(&room, &visitor), "leave");
    w.command("exemptions").has("3 exemptions").has("a regular");
    w.command("unexempt cool.test").has("no longer exempt");
    w.await_denied(&room, &["*l.test", "*o*d.test", "a.example"]);
}

#[test]
fn a_dry_run_reports_everything_and_turning_it_off_applies_everything() {
    let mut w = World::new();
    w.config["dry_run"] = json!(true);
    let (room, list) = (w.room(), w.own_list("ours"));
    let (kicked, banned) = (w.member("evil.test", &[&room]), w.member("home.test", &[&room]));
    w.rule(&list, "evil.test");
    w.rule(&list, &banned.id);
    w.start();
    w.told("Dry run").has("block 1 server: evil.test").has(&kicked.id).has(&banned.id);
    for command in [
        "ban a.example",
        "unban evil.test",
        &format!("kick {}", kicked.id),
        &format!("acl local-only {room}"),
        "lockdown",
    ] {
        w.command(command).has("dry run");
    }
    w.settle();
    for room in [&room, &list] {
        assert_eq!(
            w.moderator
                .timeline(room, 100)
                .iter()
                .filter(|event| event["sender"] == w.bot.id)
                .count(),
            1,
            "only its join"
        );
    }
    w.config["dry_run"] = json!(false);
    w.restart();
    w.await_said(&room, "1 server blocked");
    w.await_membership(&room, &banned, "ban");
    assert_eq!(w.membership(&room, &kicked), "leave");
}
