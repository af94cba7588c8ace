use proptest::collection::vec;
use proptest::prelude::*;
use ruma::events::room::server_acl::RoomServerAclEventContent;
use serde_json::json;

use super::*;
use crate::dev::testing::{acl, host, seeded};

#[test]
fn a_missing_allow_shuts_out_everyone() {
    assert_eq!(acl(json!({"deny": []})).verdict(&host("a.example")), Verdict::NotAllowed);
    assert_eq!(acl(json!({"allow": "*"})).verdict(&host("a.example")), Verdict::NotAllowed);
}

#[test]
fn deny_beats_allow_whatever_the_case_or_port() {
    let acl = acl(json!({"allow": ["a.example", "*"], "deny": ["A.Example", 7, "[::1]"]}));
    assert!(!acl.allows(&host("a.EXAMPLE:8448")));
    assert!(!acl.allows(&host("[::1]:80")));
    assert!(acl.allows(&host("1")));
}

#[test]
fn only_false_shuts_out_ip_literals() {
    for (value, allowed) in [(json!(false), false), (json!("false"), true), (json!(0), true)] {
        let acl = acl(json!({"allow": ["*"], "allow_ip_literals": value}));
        assert_eq!(acl.allows(&host("192.0.2.1:8448")), allowed);
        assert_eq!(acl.allows(&host("[2001:db8::1]")), allowed);
    }
}

#[test]
fn meaning_ignores_order_case_and_covered_entries() {
    let plain = acl(json!({"allow": ["*"], "deny": ["*.b.example", "a.example"]}));
    let noisy = json!({"allow": ["x.example", "*"], "allow_ip_literals": true, "note": 1,
        "deny": ["A.example", "x.b.example", "**.B.example", "a.example"]});
    assert!(plain.means_the_same(&acl(noisy)));
    assert!(!plain.means_the_same(&plain.with_ip_literals(false)));
}

#[test]
fn a_merge_keeps_all_that_is_the_rooms_own() {
    let base = acl(
        json!({"allow": ["*.example", 1], "deny": ["Own.example:80", null, "old.example"], "x": [1]}),
    );
    let wanted = [Arc::<str>::from("new.example").into()];
    let merged = merge(&base, &vec!["old.example".into()].into(), &wanted, MAX_CONTENT_BYTES);
    let expected = json!({"allow": ["*.example", 1], "deny": ["Own.example:80", "new.example", null], "x": [1]});
    assert_eq!(serde_json::to_value(&merged.acl).unwrap(), expected);
    assert!(merged.claimed.contains("old.example") && !merged.owned.contains("old.example"));
}

#[test]
fn an_edit_that_was_overwritten_can_be_made_again() {
    let before = acl(json!({"allow": ["*"], "deny": ["gone", "lifted"]}));
    let theirs = acl(json!({"allow": ["*.example"], "deny": ["lifted", "theirs"]}));
    let ours = acl(json!({"allow": ["*"], "deny": ["gone", "ours"]}));
    let both = serde_json::to_value(ours.with_edit(&before, &theirs)).unwrap();
    assert_eq!(both, json!({"allow": ["*.example"], "deny": ["ours", "theirs"]}));
}

#[test]
fn giving_way_to_a_wider_glob_is_no_unblocking() {
    let before = acl(json!({"allow": ["*"], "deny": ["a.b.example", "c.example"]}));
    let diff = Diff::between(Some(&before), Some(&before.with_deny(["*.b.example".into()])));
    assert_eq!(
        (diff.blocked, diff.unblocked),
        (vec!["*.b.example".into()], vec!["c.example".into()])
    );
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn acls_that_mean_the_same_treat_every_name_alike(
        shared in vec("[aAb.*?]{1,3}|\\*\\.[ab]", 0..4),
        extra in vec(vec("[aAb.*?]{1,3}|\\*\\.[ab]", 0..2), 2),
        names in vec("[ab.]{1,4}", 40),
    ) {
        let [one, other] = [0, 1].map(|n| acl(json!({"allow": ["*"], "deny": ([&shared[..], &extra[n]].concat())})));
        let same = one.means_the_same(&other);
        prop_assert_eq!(same, Diff::between(Some(&one), Some(&other)).is_empty());
        for name in names.iter().filter(|_| same) {
            prop_assert_eq!(one.allows(&host(name)), other.allows(&host(name)), "{}", name);
        }
    }

    #[test]
    fn sorted_sets_are_compared_as_sets_are(these in vec("[a-e]", 0..6), those in vec("[a-e]", 0..6)) {
        let set = |names: &[String]| names.iter().map(|name| Arc::from(&**name)).collect::<Entries>();
        let (one, other) = (set(&these), set(&those));
        prop_assert_eq!(one.within(other.as_slice()), one.filter(|entry| other.contains(entry)));
        prop_assert_eq!(one.union(&other), set(&[these, those].concat()));
    }

    #[test]
    fn verdicts_agree_with_ruma(
        allow in vec("[aAb1.*?]{1,4}|\\*|\\[::.\\]", 0..4),
        deny in vec("[aAb1.*?]{1,4}|\\*\\.[ab.]{0,2}|1\\.1\\.\\*|\\[::[1?]\\]", 0..4),
        ip_literals: bool,
        names in vec("([aAb1.]{1,4}|1\\.1\\.1\\.1|\\[::1\\])(:80)?", 12),
    ) {
        let ours = acl(json!({"allow": allow, "deny": deny, "allow_ip_literals": ip_literals}));
        let theirs = RoomServerAclEventContent::new(ip_literals, allow, deny);
        for name in names {
            let expected = theirs.is_allowed(name.as_str().try_into().unwrap());
            prop_assert_eq!(ours.allows(&host(&name)), expected, "{}", name);
        }
    }
}
