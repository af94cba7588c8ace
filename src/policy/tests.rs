use std::time::Duration;

use super::*;
use crate::dev::testing::{NOW, entries, list_id, rule};

fn policy_of(count: usize) -> (Policy, ListId) {
    let (mut policy, id) = (Policy::default(), list_id("a"));
    policy.add_list(id.clone(), List::default());
    policy.replace(&id, entries((0..count).map(|n| numbered(&id, n))), NOW).unwrap();
    (policy, id)
}

fn numbered(id: &ListId, n: usize) -> Rule {
    rule(id, &format!("s{n}.example"))
}

fn blank(policy: &mut Policy, id: &ListId, n: usize, at: Timestamp) -> Vec<Change> {
    policy.update(id, (numbered(id, n).slot(), Entry::Nothing), Some(at)).unwrap()
}

fn in_force(policy: &Policy) -> usize {
    policy.rules(Kind::Server).count()
}

fn later(seconds: u64) -> Timestamp {
    NOW + Duration::from_secs(seconds)
}

#[test]
fn the_newer_family_wins_in_either_order() {
    for order in [
        ["m.room.rule.server", "m.policy.rule.server"],
        ["m.policy.rule.server", "m.room.rule.server"],
    ] {
        let (mut policy, id) = policy_of(0);
        for event_type in order {
            let name = if event_type.contains("policy") { "new.example" } else { "old.example" };
            let slot = Slot::parse(event_type, "key").unwrap();
            policy.update(&id, (slot, Entry::Rule(rule(&id, name).into())), Some(NOW)).unwrap();
        }
        let names: Vec<_> = policy.rules(Kind::Server).map(|r| r.entity.to_string()).collect();
        assert_eq!(names, ["new.example"]);
    }
}

#[test]
fn an_entity_stays_banned_while_any_list_names_it() {
    let (mut policy, first) = policy_of(1);
    let second = list_id("b");
    policy.add_list(second.clone(), List::default());
    policy.replace(&second, entries([numbered(&second, 0)]), NOW).unwrap();
    blank(&mut policy, &first, 0, NOW);
    assert_eq!(policy.matching(Kind::Server, "s0.example").count(), 1);
    policy.remove_list(&second);
    assert_eq!(in_force(&policy), 0);
}

#[test]
fn a_reworded_reason_is_no_change() {
    let (mut policy, id) = policy_of(20);
    let reworded = Rule { reason: "new words".into(), ..numbered(&id, 0) };
    let changes = policy.update(&id, (reworded.slot(), Entry::Rule(reworded.into())), Some(NOW));
    assert_eq!(changes, Ok(vec![]));
    let reasons: Vec<_> = policy.matching(Kind::Server, "s0.example").map(|r| &*r.reason).collect();
    assert_eq!(reasons, ["new words"]);
}

#[test]
fn a_few_removals_are_lifted_after_a_pause() {
    let (mut policy, id) = policy_of(20);
    assert_eq!(blank(&mut policy, &id, 0, NOW), []);
    assert_eq!(policy.settle(later(1)).1, []);
    assert_eq!(policy.settle(later(4)).1.len(), 1);
    assert_eq!(in_force(&policy), 19);
}

#[test]
fn a_slow_wipe_is_held_and_undone() {
    let (mut policy, id) = policy_of(20);
    for n in 0..20 {
        blank(&mut policy, &id, n, later(10 * n as u64));
        policy.settle(later(10 * n as u64 + 5));
    }
    assert_eq!((in_force(&policy), policy.list(&id).unwrap().held()), (20, 20));
}

#[test]
fn a_held_wipe_survives_storage_and_ends_with_the_decision() {
    let (mut policy, id) = policy_of(20);
    policy.replace(&id, BTreeMap::new(), NOW).unwrap();
    policy.settle(NOW);
    let stored = serde_json::to_string(&policy.list(&id).unwrap().snapshot()).unwrap();
    let mut policy = Policy::default();
    policy.add_list(id.clone(), List::restore(&id, serde_json::from_str(&stored).unwrap()));
    assert_eq!(policy.decide_loss(&id, false), []);
    policy.settle(later(1_000_000));
    assert_eq!((in_force(&policy), policy.list(&id).unwrap().held()), (20, 0));
    assert_eq!(policy.decide_loss(&id, true).len(), 20);
    assert_eq!(in_force(&policy), 0);
}

#[test]
fn rules_that_come_back_end_the_hold() {
    let (mut policy, id) = policy_of(20);
    policy.replace(&id, BTreeMap::new(), NOW).unwrap();
    policy.settle(NOW);
    let changes = policy.replace(&id, entries((0..20).map(|n| numbered(&id, n))), NOW);
    assert_eq!(changes, Ok(vec![]));
    assert_eq!((in_force(&policy), policy.list(&id).unwrap().held()), (20, 0));
}

#[test]
fn past_the_glob_limit_the_last_reading_stays() {
    let (mut policy, id) = policy_of(3);
    let globs = (0..=MAX_GLOBS).map(|n| rule(&id, &format!("*.s{n}.example")));
    assert_eq!(policy.replace(&id, entries(globs), NOW), Err(TooMany::Globs));
    assert_eq!(in_force(&policy), 3);
}

#[test]
fn replacing_every_rule_with_another_is_a_wipe_too() {
    let (mut policy, id) = policy_of(20);
    policy.replace(&id, entries((20..40).map(|n| numbered(&id, n))), NOW).unwrap();
    policy.settle(later(10));
    assert_eq!((in_force(&policy), policy.list(&id).unwrap().held()), (40, 20));
}

#[test]
fn a_hash_matches_a_name_as_written_or_in_lower_case() {
    let (mut policy, id) = policy_of(0);
    let hashed = Entity::guess("@Spam:a.example").unwrap().to_hash().unwrap();
    policy.replace(&id, entries([Rule::new(id.clone(), hashed.clone(), "")]), NOW).unwrap();
    assert!(hashed.matches("@Spam:a.example"));
    assert_eq!(policy.matching(Kind::User, "@Spam:a.example").count(), 1);
}

#[test]
fn a_replacement_is_held_when_the_additions_come_first_too() {
    for (additions_at, is_held) in [(later(7000), true), (later(10), false)] {
        let (mut policy, id) = policy_of(20);
        for entry in entries((20..50).map(|n| numbered(&id, n))) {
            policy.update(&id, entry, Some(additions_at)).unwrap();
        }
        let stored = serde_json::to_string(&policy.list(&id).unwrap().snapshot()).unwrap();
        policy.add_list(id.clone(), List::restore(&id, serde_json::from_str(&stored).unwrap()));
        (0..20).for_each(|n| drop(blank(&mut policy, &id, n, later(7200))));
        policy.settle(later(7210));
        assert_eq!(in_force(&policy), if is_held { 50 } else { 30 });
    }
}

#[test]
fn taking_back_some_of_a_burst_of_new_rules_is_no_wipe() {
    let (mut policy, id) = policy_of(0);
    policy.replace(&id, entries((0..100).map(|n| numbered(&id, n))), NOW).unwrap();
    (0..40).for_each(|n| drop(blank(&mut policy, &id, n, later(60))));
    policy.settle(later(70));
    assert_eq!(in_force(&policy), 60);
}

#[test]
fn live_rules_past_a_limit_are_left_out_by_name_and_stop_no_other() {
    let (mut policy, id) = policy_of(0);
    let slow = (0..=MAX_SLOW_GLOBS).map(|n| format!("@*{n}*"));
    let copies = std::iter::repeat_n("a.example".to_owned(), MAX_COPIES + 1);
    for (key, name) in slow.chain(copies).chain(["*.b.example".to_owned()]).enumerate() {
        let rule = rule(&id, &name);
        let slot = Slot { key: key.to_string().into(), ..rule.slot() };
        policy.update(&id, (slot, Entry::Rule(rule.into())), Some(NOW)).unwrap();
    }
    let names: Vec<_> = policy.list(&id).unwrap().excess().map(|(name, _)| name).collect();
    assert_eq!((names, in_force(&policy)), (vec!["a.example", "@*100*"], MAX_COPIES + 1));
}

#[test]
fn blank_slots_count_towards_the_limit() {
    let (mut policy, id) = policy_of(0);
    let blank = |n: usize| {
        (Slot { kind: Kind::User, key: n.to_string().into(), family: 0 }, Entry::Nothing)
    };
    let mut slots: BTreeMap<_, _> = (0..=MAX_RULES).map(blank).collect();
    assert_eq!(check_limits(&slots), Err(TooMany::Rules));
    let last = slots.pop_last().unwrap();
    policy.replace(&id, slots, NOW).unwrap();
    assert_eq!(policy.update(&id, last, None), Err(TooMany::Rules));
}

#[test]
fn a_reason_that_turns_into_one_that_redacts_is_a_change() {
    let (mut policy, id) = policy_of(0);
    for rule in [rule(&id, "@a:a.example"), crate::dev::testing::spam(&id, "@a:a.example")] {
        let changes = policy.update(&id, (rule.slot(), Entry::Rule(rule.into())), None).unwrap();
        assert!(changes.iter().any(|change| change.added));
    }
}
