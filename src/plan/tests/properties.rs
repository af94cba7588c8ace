//! What holds for every plan, tried on generated rooms and lists.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::dev::testing::*;
use crate::plan::{Ledger, Step};
use crate::values::event::kind;
use crate::values::host::Host;

const HOST: &str = "(a|b|c|a\\.b|b\\.b|home|friends)\\.example|192\\.0\\.2\\.1";
const PATTERN: &str =
    "(\\*\\.|\\*|\\?\\.|A\\.)?(a|b|c|home|h\\?me|friends|\\*)\\.(example|\\*)(:80)?";

#[derive(Clone, Debug)]
struct Case {
    acl: Option<Value>,
    hosts: Vec<String>,
    rules: Vec<String>,
    /// Small, so that overflow happens.
    max_bytes: usize,
}

fn cases() -> impl Strategy<Value = Case> {
    let allow = prop_oneof![4 => Just(vec!["*".to_owned()]), 1 => vec(PATTERN, 0..3)];
    let acl = (allow, vec(PATTERN, 0..3), any::<bool>())
        .prop_map(|(allow, deny, ip)| json!({"allow": allow, "deny": deny, "allow_ip_literals": ip, "note": [1]}));
    let rule = prop_oneof![4 => PATTERN, 1 => "@(u[0-3]|u\\*):(a|b|\\*)\\.example"];
    (option::of(acl), vec(HOST, 0..6), vec(rule, 0..8), prop_oneof![90..140usize, Just(62_000)])
        .prop_map(|(acl, hosts, rules, max_bytes)| Case { acl, hosts, rules, max_bytes })
}

/// The room before any list is watched. Its first member is beyond the bot's reach.
fn scene(case: &Case) -> Scene {
    let mut scene = Scene::new();
    for (n, host) in case.hosts.iter().enumerate() {
        scene.join(&format!("@u{n}:{host}"));
    }
    if let Some(host) = case.hosts.first() {
        scene.put(
            MODERATOR,
            kind::POWER_LEVELS,
            json!({"users": {BOT: 100, format!("@u0:{host}"): 100}}),
        );
    }
    if let Some(acl) = &case.acl {
        scene.put(MODERATOR, kind::ACL, acl.clone());
    }
    let ledger = Ledger { max_bytes: Some(case.max_bytes), ..Ledger::default() };
    scene.world.ledgers.insert(scene.room.clone(), ledger);
    scene
}

fn content(scene: &Scene) -> Option<Value> {
    scene.room().current_acl().map(|acl| serde_json::to_value(acl).unwrap())
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_write_allows_the_bot_fits_and_keeps_the_rooms_own(case in cases()) {
        let mut scene = scene(&case);
        scene.ban(&case.rules);
        if let Some(write) = scene.run().servers.unwrap().write {
            prop_assert!(write.acl.allows(&host("home.example")));
            prop_assert!(write.acl.bytes() <= case.max_bytes);
            if let (Some(before), Some(after)) = (&case.acl, content(&scene)) {
                for key in ["allow", "allow_ip_literals", "note"] {
                    prop_assert_eq!(&after[key], &before[key]);
                }
                for entry in before["deny"].as_array().unwrap() {
                    prop_assert!(write.acl.lists(entry.as_str().unwrap()));
                }
            }
        }
    }

    #[test]
    fn planning_again_changes_nothing(case in cases()) {
        let mut scene = scene(&case);
        scene.ban(&case.rules);
        scene.run();
        let remembered = scene.run();
        scene.world.forget_cache();
        let [remembered, afresh] = [remembered, scene.run()].map(|plan| {
            let (removes, servers) = (plan.removes_anyone(), plan.servers.unwrap());
            (removes || servers.write.is_some(), servers.bytes, servers.left_out, servers.ledger)
        });
        prop_assert!(!afresh.0);
        prop_assert_eq!(remembered, afresh);
    }

    #[test]
    fn the_order_of_rules_and_lists_does_not_matter(case in cases(), cut in 0..8usize) {
        let (mut one, mut other) = (scene(&case), scene(&case));
        // Foreign lists each have a share of a full ACL, so only the community's own can be cut up.
        for id in ["a", "b", "z"].map(list_id) {
            for scene in [&mut one, &mut other] {
                scene.world.settings.list_mut(&id).trusted = true;
            }
        }
        one.ban(&case.rules);
        let (front, back) = case.rules.split_at(cut.min(case.rules.len()));
        for (id, rules) in [(list_id("z"), back), (list_id("b"), front)] {
            other.set_list(&id, rules.iter().rev().map(|entity| rule(&id, entity)));
        }
        prop_assert_eq!(one.run().changes(), other.run().changes());
        prop_assert_eq!(content(&one), content(&other));
    }

    #[test]
    fn adding_then_removing_a_rule_restores_the_meaning(case in cases(), extra in PATTERN) {
        let mut scene = scene(&case);
        scene.ban(&case.rules);
        scene.run();
        let before = scene.room().current_acl().cloned();
        scene.ban(&[case.rules.clone(), vec![extra]].concat());
        scene.run();
        scene.ban(&case.rules);
        scene.run();
        match before {
            Some(acl) => prop_assert!(scene.room().current_acl().unwrap().means_the_same(&acl)),
            None => prop_assert!(scene.denied().is_empty()),
        }
    }

    #[test]
    fn every_denied_member_is_removed_or_reported(case in cases()) {
        let mut scene = scene(&case);
        scene.ban(&case.rules);
        let plan = scene.run();
        let findings = plan.servers.unwrap().findings;
        let acl = scene.room().current_acl();
        for user in scene.room().members.joined().filter(|u| acl.is_some_and(|acl| !acl.allows(&Host::of(u)))) {
            let stuck = plan.members.iter().any(|(who, step)| who == user && matches!(step, Step::Cannot(..)));
            let rules = scene.world.policy.matching(crate::policy::Kind::Server, Host::of(user).as_str());
            let asked = rules.into_iter().any(|rule| scene.world.standing(&rule.entity).is_held());
            let alerted = findings.iter().any(|finding| match finding {
                crate::plan::Finding::Broken(_) => true,
                crate::plan::Finding::ModeratorShutOut(moderator) => Host::of(moderator) == Host::of(user),
                _ => false,
            });
            prop_assert!(stuck || asked || alerted, "{user} stays unreported");
        }
    }

    #[test]
    fn nobody_is_kicked_whom_neither_acl_nor_rule_denies(case in cases()) {
        let mut scene = scene(&case);
        scene.ban(&case.rules);
        for (user, _) in scene.run().members.into_iter().filter(|(_, step)| step.change() == Some(crate::plan::act::Change::Kick)) {
            let host = Host::of(&user);
            let listed = scene.world.policy.matching(crate::policy::Kind::Server, host.as_str()).next().is_some();
            prop_assert!(listed || !scene.room().current_acl().unwrap().allows(&host));
            prop_assert!(!["home.example", "friends.example"].contains(&host.as_str()));
        }
    }
}
