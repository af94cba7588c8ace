//! Whom a list, a stranger or a cold cache could get harmed, case by case.

use serde_json::json;

use crate::dev::testing::*;
use crate::plan::act::Cause;
use crate::plan::preview::{self, Source};
use crate::plan::redaction::{Reach, Sweep};
use crate::plan::sanction::{LevelRisk, Promotion, Request, Sanction};
use crate::plan::*;
use crate::policy::{ListId, Rule};
use crate::room::JoinRule;
use crate::settings::{Gate, Note, Subject};
use crate::values::event::{Event, kind};
use crate::values::time::{DAY, HOUR, MINUTE, Timestamp};

const REGULAR: &str = "@regular:a.example";
const STRANGER: &str = "@stranger:a.example";

/// A budget of two, and this many established members, each on a server of their own.
fn community(regulars: usize) -> (Scene, ListId, Vec<String>) {
    let mut scene = Scene::new();
    scene.world.limits.max_removals = 2;
    let users: Vec<String> = (0..regulars).map(|n| format!("@u{n}:s{n}.example")).collect();
    users.iter().for_each(|user| scene.join_long_ago(user));
    (scene, list_id("theirs"), users)
}

fn decide(scene: &mut Scene, list: &ListId, approved: bool) -> usize {
    let (now, waiting) = (scene.now, scene.world.budgets.waiting_for(list).cloned());
    scene.world.budgets.show(list, &waiting.unwrap_or_default(), now);
    scene.world.budgets.decide(list, approved, now, now).len()
}

fn reaches(plan: &Plan) -> Vec<Reach> {
    plan.sweeps().map(|sweep| sweep.reach).collect()
}

#[test]
fn a_budget_counts_people_over_user_and_server_rules_and_never_newcomers() {
    let (mut scene, list, users) = community(4);
    scene.join("@raider:s3.example");
    scene.publish(&list, [spam(&list, &users[0]), rule(&list, "s1.example")]);
    scene.publish(&list, [spam(&list, &users[2]), rule(&list, "s3.example")]);
    let plan = scene.run();
    assert_eq!(
        plan.changes(),
        ["Kick @raider:s3.example", "Ban @u0:s0.example", "Kick @u1:s1.example"]
    );
    assert_eq!((plan.sweeps().count(), scene.denied()), (1, vec!["s1.example".to_owned()]));

    // The hold outlasts the day, and a restart.
    let stored = serde_json::to_string(&scene.world.budgets).unwrap();
    (scene.world.budgets, scene.now) = (serde_json::from_str(&stored).unwrap(), NOW + 2 * DAY);
    assert!(!scene.run().removes_anyone());
    assert_eq!(decide(&mut scene, &list, true), 2);
    assert_eq!(scene.run().changes(), ["Ban @u2:s2.example", "Kick @u3:s3.example"]);
    assert_eq!(scene.denied(), ["s1.example", "s3.example"]);
}

#[test]
fn a_budget_comes_back_after_a_day_and_not_by_taking_rules_back() {
    let (mut scene, list, users) = community(4);
    scene.set_list(&list, users[..2].iter().map(|user| rule(&list, user)));
    scene.run();
    scene.set_list(&list, []);
    scene.now = NOW + 23 * HOUR;
    scene.set_list(&list, [rule(&list, &users[2])]);
    assert!(!scene.run().removes_anyone());
    scene.now = NOW + 25 * HOUR;
    scene.publish(&list, [rule(&list, &users[3])]);
    assert_eq!(scene.run().changes(), ["Ban @u3:s3.example"]);
}

#[test]
fn an_approval_covers_only_who_and_what_was_shown() {
    let (mut scene, list, users) = community(5);
    scene.publish(&list, users[..4].iter().map(|user| rule(&list, user)));
    scene.run();
    let shown = scene.world.budgets.waiting_for(&list).cloned().unwrap();
    scene.world.budgets.show(&list, &shown, NOW);
    scene.publish(&list, [takedown(&list, &users[3]), rule(&list, &users[4])]);
    scene.world.budgets.decide(&list, true, NOW, NOW);
    assert_eq!(scene.run().changes(), ["Ban @u2:s2.example"]);
    assert!(scene.publish(&list, [takedown(&list, &users[2])]).is_empty());
    assert_eq!(decide(&mut scene, &list, false), 3);
    scene.now = NOW + 2 * DAY;
    assert!(!scene.run().removes_anyone() && scene.world.budgets.waiting().next().is_none());
}

#[test]
fn an_acl_waits_for_the_budget_where_nobody_is_kicked() {
    let (mut scene, list, _) = community(3);
    scene.world.settings.room_mut(&scene.room.clone()).kicks = false;
    scene.publish(&list, (0..3).map(|n| rule(&list, &format!("s{n}.example"))));
    scene.run();
    assert_eq!(scene.denied(), ["s0.example", "s1.example"]);
}

#[test]
fn a_plan_that_finds_someone_uncharged_does_nothing_to_them() {
    let (mut scene, list, _) = community(0);
    scene.publish(&list, [rule(&list, "a.example")]);
    scene.join_long_ago(REGULAR);
    let first = plan(&scene.world, scene.room(), &Focus::everything());
    assert!(!first.removes_anyone() && first.servers.unwrap().write.is_none());
    scene.world.charge(&first.uncharged);
    assert!(plan(&scene.world, scene.room(), &Focus::everything()).removes_anyone());
}

#[test]
fn a_list_is_own_by_who_made_it_or_by_trust_and_not_by_the_power_that_it_gives() {
    for (founder, trusted, removed) in
        [(STRANGER, false, 2), (STRANGER, true, 4), (MODERATOR, false, 4), (BOT, false, 4)]
    {
        let (mut scene, list, users) = community(4);
        scene.add_room("theirs");
        scene.put(
            founder,
            kind::CREATE,
            json!({"room_version": "12", "additional_creators": [BOT, MODERATOR]}),
        );
        scene.room = room_id("room");
        scene.world.settings.list_mut(&list).trusted = trusted;
        scene.publish(&list, users.iter().map(|user| rule(&list, user)));
        assert_eq!(scene.run().changes().len(), removed, "{founder} {trusted}");
    }
}

#[test]
fn old_history_goes_only_for_a_takedown_or_an_own_rule_and_the_strongest_wins() {
    let (theirs, other, ours) = (list_id("theirs"), list_id("other"), ListId::file("ours"));
    for (rules, reach) in [
        (vec![rule(&theirs, REGULAR)], None),
        (vec![spam(&theirs, REGULAR), rule(&other, REGULAR)], Some(Reach::Since(NOW.minus(DAY)))),
        (vec![rule(&ours, REGULAR), spam(&other, "@regu*")], Some(Reach::Since(NOW.minus(DAY)))),
        (vec![spam(&theirs, REGULAR), spam(&ours, REGULAR)], Some(Reach::All)),
        (vec![spam(&other, REGULAR), takedown(&theirs, "a.example")], Some(Reach::All)),
    ] {
        let mut scene = Scene::new();
        scene.join_long_ago(REGULAR);
        rules.into_iter().for_each(|rule| drop(scene.publish(&rule.list.clone(), [rule])));
        assert_eq!(reaches(&scene.run()), Vec::from_iter(reach));
    }
}

#[test]
fn a_walk_stops_where_its_reach_does() {
    let said = |ago| Event { sent: NOW.minus(ago), ..event(REGULAR, kind::MESSAGE, json!({})) };
    let join = Event {
        sent: NOW.minus(HOUR),
        ..state(REGULAR, kind::MEMBER, REGULAR, json!({"membership": "join"}))
    };
    // The second is forged, to look old.
    let page = [said(MINUTE), said(9 * DAY), join, said(2 * HOUR), said(40 * DAY)];
    for (reach, expected) in [
        (Reach::Late, (0, false)),
        (Reach::Since(NOW.minus(DAY)), (2, false)),
        (Reach::Stay(None), (2, false)),
        (Reach::Stay(Some(NOW.minus(3 * HOUR))), (3, false)),
        (Reach::All, (4, true)),
    ] {
        let sweep =
            Sweep { reach, ..Sweep::ordered(&room_id("a"), &user(REGULAR), &user(MODERATOR)) };
        let (events, goes_on) = sweep.walk().page(&page);
        assert_eq!((events.len(), goes_on), expected, "{reach:?}");
    }
}

#[test]
fn a_takedown_that_does_not_apply_redacts_nothing_and_hides_no_name() {
    let (list, ours) = (list_id("theirs"), ListId::file("ours"));
    let entity = Entity::guess(REGULAR).unwrap();
    for way in 0..6 {
        let mut scene = Scene::new();
        scene.join_long_ago(REGULAR);
        scene.publish(&ours, [rule(&ours, "@regu*")]);
        scene.run();
        let (settings, by) = (&mut scene.world.settings, user(MODERATOR));
        match way {
            0 => settings.list_mut(&list).report_only = true,
            1 => settings.list_mut(&list).rooms = Some([room_id("elsewhere")].into()),
            2 => settings.decide(Subject::Rule(entity.clone()), false, by, NOW),
            3 => drop(
                settings.exemptions.insert(entity.clone(), Note { reason: "".into(), by, at: NOW }),
            ),
            4 => scene.world.limits.max_removals = 0,
            _ => {}
        }
        let sweeps =
            scene.publish(&list, ["@*:*", "@*r*:*", REGULAR].map(|it| takedown(&list, it)));
        assert_eq!(
            (sweeps.len(), scene.world.hides(REGULAR)),
            if way == 5 { (1, true) } else { (0, false) },
            "{way}"
        );
    }
}

#[test]
fn a_preview_counts_the_redaction_of_someone_who_has_left() {
    let (mut scene, list, users) = community(1);
    scene.leave(&users[0]);
    let rules = entries([spam(&list, &users[0])]);
    let preview =
        preview::rules(&mut scene.world, &list, rules, Source::Watch { is_own: false }).unwrap();
    assert!(preview.harms_anyone() && preview.removed().is_empty());
}

#[test]
fn a_ban_by_hand_redacts_only_if_its_sender_could_have() {
    let mut scene = Scene::new();
    scene.put(MODERATOR, kind::POWER_LEVELS, json!({"users": {BOT: 100, STRANGER: 20}, "ban": 20}));
    scene.join_long_ago(REGULAR);
    let redacts = |by| {
        let ban = state(by, kind::MEMBER, REGULAR, json!({"membership": "ban", "reason": "Spam"}));
        Sweep::after_removal(&scene.world, scene.room(), &ban, &user(REGULAR)).is_some()
    };
    assert_eq!([redacts(STRANGER), redacts(MODERATOR)], [false, true]);
}

#[test]
fn a_glob_is_wide_among_the_members_own_names_but_not_for_a_raid() {
    let mut scene = Scene::new();
    (0..40).for_each(|n| {
        scene.join_long_ago(&format!("@{}{n}:a.example", ["staff_", "u", "v", "w"][n % 4]))
    });
    (0..200).for_each(|n| scene.join(&format!("@raid_{n}:a.example")));
    scene.ban(&["@staff_*:*", "@raid_*:*", "@staff_1?:*"]);
    assert_eq!(Vec::from_iter(scene.world.holds.keys().map(Entity::to_string)), ["@staff_*:*"]);
}

#[test]
fn a_wide_room_rule_is_held_and_an_inherited_one_stays_in_force() {
    let (mut scene, list, _) = community(0);
    scene.set_list(&list, [Rule::new(list.clone(), Entity::parse(Kind::Room, "*").unwrap(), "")]);
    assert!(!scene.world.bans_room("!any"));
    scene.world.inherited.insert(Entity::guess("*.ne.jp").unwrap());
    scene.publish(&list_id("theirs"), ["*.ne.jp", "*.or.jp"].map(|glob| rule(&list, glob)));
    scene.run();
    assert_eq!(scene.denied(), ["*.ne.jp"]);
}

#[test]
fn a_full_acl_keeps_an_entry_whose_cover_overflowed_and_is_shared_by_bytes() {
    let mut scene = Scene::new();
    let (big, small, ours) = (list_id("big"), list_id("small"), ListId::file("ours"));
    let dated = |list: &ListId, name: String| Rule { written: NOW, ..rule(list, &name) };
    let filler = (0..400).map(|n| dated(&big, format!("{n:03}{}.example", "x".repeat(230))));
    scene.set_list(
        &big,
        filler
            .chain([rule(&big, "*.dynamic-dns-provider-with-a-long-name.example")])
            .collect::<Vec<_>>(),
    );
    scene.set_list(&small, (0..3000).map(|n| rule(&small, &format!("small{n:04}.example"))));
    scene.set_list(&ours, [rule(&ours, "raider.dynamic-dns-provider-with-a-long-name.example")]);
    scene.run();
    let denied = scene.denied();
    let bytes = |part: &str| {
        denied.iter().filter(|it| it.contains(part)).map(|it| it.len() + 3).sum::<usize>()
    };
    assert!(bytes("xxx").abs_diff(bytes("small")) < 500, "{} {}", bytes("xxx"), bytes("small"));
    assert!(bytes("raider.") > 0 && bytes("*.") == 0);
}

fn is_established(scene: &Scene) -> bool {
    scene.room().members.tenure(&user(REGULAR)).unwrap().is_established(scene.now)
}

#[test]
fn standing_survives_a_ban_and_a_leave_of_a_month_and_no_longer() {
    for (away, kept) in [(30 * DAY, true), (40 * DAY, false)] {
        let mut scene = Scene::new();
        scene.join_long_ago(REGULAR);
        scene.membership(MODERATOR, REGULAR, json!({"membership": "ban"}));
        scene.membership(MODERATOR, REGULAR, json!({"membership": "leave"}));
        (0..6000).map(|n| format!("@raid{n}:a.example")).for_each(|raider| {
            scene.join(&raider);
            scene.leave(&raider);
        });
        scene.now = NOW + away;
        assert!(is_established(&scene));
        scene.join(REGULAR);
        assert_eq!(is_established(&scene), kept);
    }
}

#[test]
fn a_join_that_replaced_something_untold_is_established_and_passes_the_gate() {
    for (unsigned, is_old) in [
        (json!({}), false),
        (json!({"replaces_state": "$earlier"}), true),
        (json!({"replaces_state": "$earlier", "prev_content": {"membership": "join"}}), true),
    ] {
        let mut scene = Scene::new();
        let allowed = [room_id("control")].into();
        let allow = json!([{"type": "m.room_membership", "room_id": room_id("control")}]);
        scene.put(MODERATOR, kind::JOIN_RULES, json!({"join_rule": "restricted", "allow": allow}));
        scene.world.settings.room_mut(&room_id("room")).gate =
            Some(Gate { kick: true, since: Timestamp(1), allowed });
        let join = state(REGULAR, kind::MEMBER, REGULAR, json!({"membership": "join"}));
        scene.read(&Event { unsigned: crate::values::event::Object::from(&unsigned), ..join });
        let kick = Request::new(Sanction::Kick, "", Cause::Gate).act(
            &scene.world,
            &(scene.room.clone(), user(REGULAR)),
            None,
        );
        assert_eq!((is_established(&scene), kick.is_none()), (is_old, is_old), "{unsigned}");
    }
}

/// Changes the management room as the engine would, and returns who then moderates.
fn in_management(
    scene: &mut Scene,
    sender: &str,
    kind: &str,
    key: &str,
    content: serde_json::Value,
) -> Vec<String> {
    scene.room = room_id("control");
    let event = state(sender, kind, key, content);
    scene.apply(&event, NOW);
    if event.membership().as_deref() == Some("invite") {
        scene.world.note_invitation(&user(sender), &user(key));
    }
    scene.world.review_moderators();
    scene.world.moderators().iter().map(ToString::to_string).collect()
}

#[test]
fn closing_the_management_room_makes_no_stranger_or_their_guest_a_moderator() {
    let mut scene = Scene::new();
    let (invite, rule) = (json!({"membership": "invite"}), |name| json!({"join_rule": name}));
    let mut step =
        |sender, kind, key, content| in_management(&mut scene, sender, kind, key, content);
    step(MODERATOR, kind::POWER_LEVELS, "", json!({"users": {BOT: 100, MODERATOR: 50}}));
    step(MODERATOR, kind::JOIN_RULES, "", rule("public"));
    step(STRANGER, kind::MEMBER, STRANGER, json!({"membership": "join"}));
    assert_eq!(step(BOT, kind::JOIN_RULES, "", json!(JoinRule::lockdown().0)), [MODERATOR]);
    assert_eq!(step(MODERATOR, kind::JOIN_RULES, "", rule("invite")), [MODERATOR]);
    assert_eq!(step(STRANGER, kind::MEMBER, "@puppet:a.example", invite.clone()), [MODERATOR]);
    assert_eq!(step(MODERATOR, kind::MEMBER, REGULAR, invite), [MODERATOR, REGULAR]);
    assert_eq!(
        step(MODERATOR, kind::MEMBER, STRANGER, json!({"membership": "leave"})),
        [MODERATOR, REGULAR]
    );
    assert_eq!(scene.world.bystanders(), ["@puppet:a.example"]);
    assert_eq!(
        lockdown::lock(&scene.world, &room_id("control"), &Cause::Order(user(MODERATOR))),
        Err(lockdown::Refusal::Management)
    );
}

#[test]
fn someone_who_came_uninvited_is_no_moderator_though_the_bot_never_saw_the_room_open() {
    let mut scene = Scene::new();
    assert_eq!(
        in_management(&mut scene, STRANGER, kind::MEMBER, STRANGER, json!({"membership": "join"})),
        [MODERATOR]
    );
}

#[test]
fn an_order_makes_no_act_once_its_giver_is_no_moderator() {
    let mut scene = Scene::new();
    scene.join(REGULAR);
    let act = |by| {
        let request = Request::new(Sanction::Ban, "", Cause::Order(user(by)));
        request.act(&scene.world, &(scene.room.clone(), user(REGULAR)), None).is_some()
    };
    assert_eq!([act(MODERATOR), act(STRANGER)], [true, false]);
}

#[test]
fn a_level_is_confirmed_if_it_lowers_a_moderator_or_cannot_be_taken_back() {
    let mut scene = Scene::new();
    scene.put(
        MODERATOR,
        kind::POWER_LEVELS,
        json!({"users": {BOT: 100, MODERATOR: 10, REGULAR: 50}}),
    );
    let risk = |who, level| {
        Promotion { user: &user(who), level, by: &user(MODERATOR) }.risk(&scene.world, scene.room())
    };
    assert_eq!([risk(MODERATOR, 0), risk(REGULAR, 0)], [Some(LevelRisk::LowersModerator); 2]);
    assert_eq!([risk(STRANGER, 100), risk(STRANGER, 99)], [Some(LevelRisk::Irreversible), None]);
}

#[test]
fn a_strangers_list_is_pinned_to_no_shortcode_that_is_taken_or_reads_as_an_entity() {
    let mut scene = Scene::new();
    for (name, founder, code) in [
        ("a", STRANGER, "Ours"),
        ("b", STRANGER, "x.example"),
        ("c", STRANGER, "coc"),
        ("d", MODERATOR, "ours"),
    ] {
        scene.add_room(name);
        scene.put(founder, kind::CREATE, json!({}));
        scene.put(founder, kind::SHORTCODE, json!({"shortcode": code}));
        scene.set_list(&list_id(name), []);
    }
    let pin = |name, code: Option<&str>| (list_id(name), code.map(str::to_owned));
    assert_eq!(
        scene.world.unpinned(),
        [pin("d", Some("ours")), pin("a", None), pin("b", None), pin("c", Some("coc"))]
    );
}
