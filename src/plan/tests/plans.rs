use serde_json::json;

use crate::acl::MAX_CONTENT_BYTES;
use crate::dev::testing::*;
use crate::plan::*;
use crate::policy::{List, MAX_SLOW_GLOBS, Rule};
use crate::settings::{Note, Subject};
use crate::values::event::kind;
use crate::values::time::Timestamp;

fn standing(scene: &Scene, entity: &str) -> Standing {
    scene.world.standing(&Entity::guess(entity).unwrap())
}

fn decide(scene: &mut Scene, entity: &str, approved: bool) {
    let subject = Subject::Rule(Entity::guess(entity).unwrap());
    scene.world.settings.decide(subject, approved, user(MODERATOR), NOW);
}

fn exempt(scene: &mut Scene, entity: &str) {
    let note = Note { reason: String::new(), by: user(MODERATOR), at: NOW };
    scene.world.settings.exemptions.insert(Entity::guess(entity).unwrap(), note);
}

fn long_names(tag: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{tag}{n:03}.{}.example", "a".repeat(230))).collect()
}

#[test]
fn nothing_to_deny_and_no_acl_writes_nothing() {
    assert!(Scene::new().plan().servers.unwrap().write.is_none());
}

#[test]
fn a_new_acl_shuts_out_ip_literals_unless_a_member_uses_one() {
    for (member, allowed) in [("@a:b.example", false), ("@a:192.0.2.1:8448", true)] {
        let mut scene = Scene::new();
        scene.join(member);
        scene.ban(&["bad.example"]);
        scene.run();
        assert_eq!(scene.room().current_acl().unwrap().allows_ip_literals(), allowed);
        assert!(scene.is_in(member));
    }
}

#[test]
fn entries_under_a_wider_glob_are_dropped_and_come_back() {
    let mut scene = Scene::new();
    scene.ban(&["a.bad.example", "*.x.bad.example", "*.bad.example"]);
    scene.run();
    assert_eq!(scene.denied(), ["*.bad.example"]);
    scene.ban(&["a.bad.example"]);
    scene.run();
    assert_eq!(scene.denied(), ["a.bad.example"]);
}

#[test]
fn with_no_ledger_only_named_entries_of_the_bots_own_acl_are_its_own() {
    for (sender, left) in
        [(BOT, vec!["manual.example"]), (MODERATOR, vec!["bad.example", "manual.example"])]
    {
        let mut scene = Scene::new();
        scene.put(
            sender,
            kind::ACL,
            json!({"allow": ["*"], "deny": ["bad.example", "manual.example"]}),
        );
        scene.ban(&["bad.example"]);
        scene.run();
        scene.ban::<&str>(&[]);
        scene.run();
        assert_eq!(scene.denied(), left);
    }
}

#[test]
fn without_power_over_the_acl_nobody_is_kicked_for_it() {
    let mut scene = Scene::new();
    scene.put(
        MODERATOR,
        kind::POWER_LEVELS,
        json!({"users": {BOT: 50}, "events": {kind::ACL: 100}}),
    );
    scene.join("@a:bad.example");
    scene.ban(&["bad.example"]);
    let plan = scene.plan();
    assert!(plan.members.is_empty() && plan.servers.unwrap().write.is_none());
}

#[test]
fn a_broken_acl_is_reported_and_kicks_nobody() {
    for (content, breakage) in [
        (json!({}), Breakage::Redacted),
        (json!({"deny": []}), Breakage::NoAllow),
        (json!({"allow": ["*"], "deny": ["*"]}), Breakage::ShutsOutBot),
    ] {
        let mut scene = Scene::new();
        scene.join("@a:b.example");
        scene.put(MODERATOR, kind::ACL, content);
        scene.ban(&["bad.example"]);
        let Plan { servers: Some(servers), members, .. } = scene.plan() else { panic!() };
        assert!(members.is_empty() && servers.write.is_none());
        assert_eq!(servers.findings, [Finding::Broken(breakage)]);
    }
}

#[test]
fn guards_refuse_and_hold_and_delay_no_other_rule() {
    let mut scene = Scene::new();
    scene.ban(&["h?me.example", "@*:*", "friends.example", "@mod*:*", "*.com", "bad.example"]);
    scene.run();
    assert_eq!(scene.denied(), ["bad.example"]);
    let moderator = Standing::Held(Concern::Moderator(user(MODERATOR)));
    assert_eq!(
        [standing(&scene, "h?me.example"), standing(&scene, "@*:*")],
        [Standing::Refused, Standing::Refused]
    );
    assert_eq!(
        [standing(&scene, "friends.example"), standing(&scene, "@mod*:*")],
        [moderator.clone(), moderator]
    );
    assert_eq!(standing(&scene, "*.com"), Standing::Held(Concern::Wide));
}

#[test]
fn an_approval_covers_one_entity_and_never_the_bots_server() {
    let mut scene = Scene::new();
    scene.ban(&["*.com", "*.org", "home.example"]);
    decide(&mut scene, "*.com", true);
    decide(&mut scene, "home.example", true);
    scene.run();
    assert_eq!(scene.denied(), ["*.com"]);
}

#[test]
fn many_established_members_hold_a_rule_and_a_raid_does_not() {
    for entity in ["big.example", "big.*", "@*:big.example"] {
        for (established, held) in [(50, false), (51, true)] {
            let mut scene = Scene::new();
            (0..established).for_each(|n| scene.join_long_ago(&format!("@old{n}:big.example")));
            (0..200).for_each(|n| scene.join(&format!("@new{n}:big.example")));
            scene.ban(&[entity]);
            assert_eq!(
                scene.world.head_count(&Entity::guess(entity).unwrap(), NOW),
                (established + 200, established)
            );
            scene.run();
            assert_eq!(scene.is_in("@new0:big.example"), held, "{entity} {established}");
        }
    }
}

#[test]
fn a_hold_lifts_nothing_in_force_and_a_rejection_does() {
    let mut scene = Scene::new();
    scene.ban(&["later.example"]);
    scene.run();
    let protected = std::mem::replace(&mut scene.room, room_id("control"));
    scene.membership(MODERATOR, "@new:later.example", json!({"membership": "invite"}));
    scene.room = protected;
    scene.run();
    assert!(standing(&scene, "later.example").is_held());
    assert_eq!(scene.denied(), ["later.example"]);
    decide(&mut scene, "later.example", false);
    scene.run();
    assert!(scene.denied().is_empty());
}

#[test]
fn many_stranded_members_wait_for_approval() {
    let mut scene = Scene::new();
    (0..51).for_each(|n| scene.join(&format!("@u{n}:old.example")));
    scene.put(MODERATOR, kind::ACL, json!({"allow": ["*"], "deny": ["old.example"]}));
    let plan = scene.run();
    assert!(plan.members.is_empty() && plan.servers.unwrap().stranded_held);
    scene.world.settings.decide(Subject::Stranded(scene.room.clone()), true, user(MODERATOR), NOW);
    assert_eq!(scene.run().members.len(), 51);
}

#[test]
fn kicks_left_over_after_the_write_are_not_stranded() {
    let mut scene = Scene::new();
    let raid = |scene: &mut Scene| (0..60).for_each(|n| scene.join(&format!("@u{n}:raid.example")));
    raid(&mut scene);
    scene.ban(&["raid.example"]);
    scene.run();
    raid(&mut scene);
    assert_eq!(scene.plan().members.len(), 60);
}

#[test]
fn overflow_keeps_seen_servers_then_own_lists_then_the_newest() {
    let mut scene = Scene::new();
    let (theirs, ours) = (list_id("a"), crate::policy::ListId::file("ours.txt"));
    let names = long_names("s", 400);
    let aged = (0..)
        .zip(&names)
        .map(|(n, name)| Rule { written: Timestamp(n + 1), ..rule(&theirs, name) });
    scene.set_list(&theirs, aged.collect::<Vec<_>>());
    scene.set_list(&ours, long_names("own", 1).iter().map(|name| rule(&ours, name)));
    assert!(scene.run().servers.unwrap().left_out > 100);
    let denied = scene.denied();
    assert!(
        denied.contains(&long_names("own", 1)[0])
            && denied.contains(&names[399])
            && !denied.contains(&names[0])
    );

    let visitor = format!("@a:{}", names[0]);
    scene.join(&visitor);
    scene.run();
    assert!(!scene.is_in(&visitor));
    assert!(scene.run().servers.unwrap().write.is_none());
    assert!(scene.denied().contains(&names[0]));
    assert!(scene.room().current_acl().unwrap().bytes() <= MAX_CONTENT_BYTES);
}

#[test]
fn a_room_full_of_its_own_entries_is_reported_and_still_enforced() {
    let mut scene = Scene::new();
    scene.put(MODERATOR, kind::ACL, json!({"allow": ["*"], "deny": long_names("own", 255)}));
    scene.join("@a:bad.example");
    scene.ban(&["bad.example"]);
    let servers = scene.run().servers.unwrap();
    assert!(servers.write.is_none() && !scene.is_in("@a:bad.example"));
    assert_eq!(servers.findings, [Finding::Full]);
}

#[test]
fn a_glob_around_an_exempt_server_is_enforced_on_sight() {
    for exemption in ["good.host.example", "good*"] {
        let mut scene = Scene::new();
        scene.join("@a:good.host.example");
        scene.join("@b:bad.host.example");
        exempt(&mut scene, exemption);
        scene.ban(&["*.host.example", "good.host.example", "other.example"]);
        scene.run();
        assert_eq!(scene.denied(), ["bad.host.example", "other.example"]);
        assert!(scene.is_in("@a:good.host.example") && !scene.is_in("@b:bad.host.example"));
    }
}

#[test]
fn an_exempt_user_is_spared_a_user_rule_but_not_a_server_ban() {
    let mut scene = Scene::new();
    scene.join("@a:b.example");
    exempt(&mut scene, "@a:b.example");
    scene.ban(&["@*:b.example"]);
    assert!(scene.run().members.is_empty());
    scene.ban(&["b.example"]);
    assert_eq!(scene.run().changes(), ["Kick @a:b.example"]);
}

#[test]
fn a_list_that_was_never_read_lifts_nothing() {
    let mut scene = Scene::new();
    scene.join("@a:b.example");
    scene.ban(&["bad.example", "@a:b.example"]);
    scene.run();
    scene.world.policy.add_list(list_id("unread"), List::default());
    scene.ban(&["new.example"]);
    assert!(scene.run().members.is_empty());
    assert_eq!(scene.denied(), ["bad.example", "new.example"]);
    scene.world.policy.remove_list(&list_id("unread"));
    assert_eq!(scene.run().changes(), ["Unban @a:b.example"]);
    assert_eq!(scene.denied(), ["new.example"]);
}

#[test]
fn a_literal_rule_finds_its_user_in_any_case() {
    let mut scene = Scene::new();
    scene.join("@Spam:B.example");
    scene.ban(&["@SPAM:b.example"]);
    let focus = Focus::on([&Entity::guess("@spam:b.example").unwrap()]);
    assert!(plan(&scene.world, scene.room(), &focus).removes_anyone());
}

#[test]
fn a_rival_is_named_in_the_third_round_and_not_fought_after() {
    let mut scene = Scene::new();
    scene.ban(&["bad.example"]);
    scene.run();
    for round in 1..=4 {
        let before = scene.room().current_acl().cloned();
        scene.put(MODERATOR, kind::ACL, json!({"allow": ["*"]}));
        let after = scene.room().current_acl().cloned().unwrap();
        let ledger = scene.world.ledgers.get_mut(&scene.room).unwrap();
        ledger.note_edit(before.as_deref(), &after, &user(MODERATOR), &user(BOT), NOW);
        let servers = scene.run().servers.unwrap();
        assert_eq!(
            (servers.write.is_some(), servers.findings.len()),
            (round <= 3, usize::from(round >= 3))
        );
    }
}

#[test]
fn a_preview_says_what_then_happens_and_changes_nothing() {
    let mut scene = Scene::new();
    scene.join("@a:bad.example");
    scene.join("@spam:b.example");
    let names = ["bad.example", "@spam*:*", "*.com"];
    scene.world.review(NOW);
    let rules = entries(names.map(|name| rule(&list_id("a"), name)));
    let preview = preview::rules(
        &mut scene.world,
        &list_id("a"),
        rules,
        preview::Source::Order { approved: false },
    )
    .unwrap();
    assert!(scene.plan().members.is_empty() && scene.world.holds.is_empty());
    assert_eq!(preview.stopped_count, 1);
    scene.ban(&names);
    let plan = scene.plan();
    assert_eq!(preview.rooms[&scene.room], preview::Effect::of(&scene.world, scene.room(), &plan));
    assert_eq!(preview.removed().len(), 2);
}

#[test]
fn a_preview_warns_before_the_last_vouching_server_goes() {
    let mut scene = Scene::new();
    let allow = json!([{"type": "m.room_membership", "room_id": "!space"}]);
    scene.put(MODERATOR, kind::JOIN_RULES, json!({"join_rule": "restricted", "allow": allow}));
    scene.put(
        MODERATOR,
        kind::POWER_LEVELS,
        json!({"users": {BOT: 60, "@door:bad.example": 70}, "invite": 70}),
    );
    scene.join("@door:bad.example");
    for (entity, warned) in [("bad.example", true), ("other.example", false)] {
        let rules = entries([rule(&list_id("a"), entity)]);
        let preview = preview::rules(
            &mut scene.world,
            &list_id("a"),
            rules,
            preview::Source::Order { approved: false },
        )
        .unwrap();
        assert_eq!(preview.rooms[&scene.room].loses_voucher, warned);
    }
}

#[test]
fn someone_who_keeps_coming_back_is_banned_until_the_server_is_let_in() {
    let (mut scene, intruder) = (Scene::new(), user("@a:bad.example"));
    scene.ban(&["bad.example"]);
    scene.join(intruder.as_str());
    scene.world.kicks.insert((scene.room.clone(), intruder.clone()), 2);
    assert_eq!(scene.run().changes(), ["Ban @a:bad.example"]);
    assert!(scene.run().members.is_empty());
    scene.ban::<&str>(&[]);
    scene.run();
    assert_eq!(scene.run().changes(), ["Unban @a:bad.example"]);
}

#[test]
fn slow_globs_are_enforced_up_to_their_limit_and_the_rest_are_named() {
    let mut scene = Scene::new();
    let starred = |n: usize| format!("{n:014b}").replace('0', "*a?").replace('1', "*b?") + "*";
    let mut globs: Vec<String> = (0..MAX_SLOW_GLOBS).map(starred).collect();
    globs.extend(["*.bad.example".to_owned(), "a.bad.example".to_owned()]);
    let member = format!("@u:{}.example", "a".repeat(200));
    scene.join(&member);
    scene.join("@u:a.bad.example");
    scene.ban(&globs);
    globs.extend((MAX_SLOW_GLOBS..10_000).map(starred).chain(["*.later.example".to_owned()]));
    let rules = entries(globs.iter().map(|glob| rule(&list_id("a"), glob)));
    scene.world.policy.replace(&list_id("a"), rules, NOW).unwrap();
    scene.run();
    assert_eq!(
        scene.world.policy.list(&list_id("a")).unwrap().excess().count(),
        10_000 - MAX_SLOW_GLOBS
    );
    assert!(!scene.is_in(&member) && !scene.is_in("@u:a.bad.example"));
    assert!(scene.denied().contains(&"*.later.example".to_owned()));
    assert!(!scene.denied().contains(&"a.bad.example".to_owned()));
}
