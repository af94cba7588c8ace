use std::time::Duration;

use proptest::prelude::*;
use ruma::room_version_rules::RoomVersionRules;
use ruma::{CanonicalJsonObject, OwnedRoomId};
use serde_json::{Value, json};

use super::memory::MAX_VERDICTS;
use super::pdu::{Flaw, Pdu};
use super::post::{self, Step};
use super::{Judge, Refused, Witness};
use crate::dev::testing::*;
use crate::plan::admin::{Measure, Order, Shielded};
use crate::policy::{Entity, Kind, ListId, Rule};
use crate::protection::{ALL, ALL_ROOMS, Options, Sources};
use crate::settings::PolicyServer;
use crate::values::event::{Event, kind};
use crate::values::time::{HOUR, MINUTE};

const NEW: &str = "@new:far.example";
const REGULAR: &str = "@old:far.example";

struct Court {
    scene: Scene,
    judge: Judge,
}

impl Court {
    /// With a newcomer, a regular and these protections, and whatever `prepare` adds.
    fn new(protections: &[(&str, &str)], prepare: impl FnOnce(&mut Scene)) -> Self {
        let mut scene = Scene::new();
        scene.world.limits.prevents = true;
        scene.join(NEW);
        scene.join_long_ago(REGULAR);
        for (name, mode) in protections {
            let values = [("mode".to_owned(), json!(mode))].into();
            scene
                .world
                .settings
                .protections
                .insert(name.to_string(), [(ALL_ROOMS.into(), values)].into());
        }
        prepare(&mut scene);
        scene.world.review(NOW);
        let mut judge = Judge::new(user(BOT), scene.world.limits.clone());
        judge.refuses_since = Some(NOW.minus(MINUTE));
        let mut court = Self { scene, judge };
        court.brief();
        court
    }

    fn brief(&mut self) {
        let world = &self.scene.world;
        let configured = [("words", "words", json!(["casino"]))];
        let sources = Sources { world, enabled: &[], configured: &configured };
        let options = ALL.iter().map(|one| Options::resolve(one, None, &sources)).collect();
        self.judge.set_terms(
            world.terms(),
            [(self.scene.room.clone(), options)].into_iter().collect(),
            world,
        );
        for rule in Kind::ALL.into_iter().flat_map(|kind| world.policy.rules(kind)) {
            self.judge.set_rules(&rule.entity, world.policy.naming(&rule.entity).to_vec());
        }
        self.judge.set_room(&self.scene.room, Some(self.scene.room().clone()));
    }

    fn ask(&mut self, event: &Event, witness: Witness) -> Result<(), Refused> {
        self.judge.event(&self.scene.room, event, witness, self.scene.now)
    }

    fn say(&mut self, sender: &str, body: &str) -> Result<(), Refused> {
        self.ask(&message(sender, body), Witness::Author)
    }
}

fn message(sender: &str, body: &str) -> Event {
    event(sender, kind::MESSAGE, json!({"msgtype": "m.text", "body": body}))
}

fn own() -> ListId {
    ListId::file("own.txt")
}

#[test]
fn a_banned_sender_may_still_change_state_and_redact() {
    let hashed = Rule::new(own(), Entity::hash_of(Kind::Server, "far.example"), "");
    let mut court = Court::new(&[], |scene| scene.set_list(&own(), [hashed]));
    assert_eq!(court.say(NEW, "hello"), Err(Refused::Sender));
    assert_eq!(court.say("@unknown:far.example", "hello"), Err(Refused::Sender));
    for allowed in [
        state(NEW, kind::MEMBER, NEW, json!({"membership": "leave"})),
        event(NEW, kind::REDACTION, json!({"redacts": "$a"})),
        message("@other:near.example", "hello"),
    ] {
        assert_eq!(court.ask(&allowed, Witness::Author), Ok(()));
    }
    assert_eq!(
        court.judge.event(&room_id("other"), &message(NEW, "hello"), Witness::Author, NOW),
        Ok(())
    );
    court.judge.refuses_since = None;
    assert_eq!(court.say(NEW, "in a dry run"), Ok(()));
}

#[test]
fn an_acl_refuses_its_servers_unless_it_is_broken() {
    for (acl, expected) in [
        (json!({"allow": ["*"], "deny": ["far.example", "friends.example"]}), Err(Refused::Sender)),
        (json!({}), Ok(())),
    ] {
        let mut court = Court::new(&[], |scene| scene.put(MODERATOR, kind::ACL, acl));
        assert_eq!(
            (court.say(REGULAR, "hello"), court.say(MODERATOR, "hello")),
            (expected, Ok(()))
        );
    }
}

#[test]
fn a_foreign_list_silences_no_more_regulars_than_its_budget_even_where_the_bot_cannot_ban() {
    let users: Vec<String> = (0..60).map(|n| format!("@regular{n}:far.example")).collect();
    let mut court = Court::new(&[], |scene| {
        scene.put(MODERATOR, kind::POWER_LEVELS, json!({"users": {BOT: 10}}));
        users.iter().for_each(|user| scene.join_long_ago(user));
        scene.ban(&users);
    });
    assert_eq!(users.iter().filter(|user| court.say(user, "hello").is_err()).count(), 50);
}

#[test]
fn a_held_rule_does_not_apply_as_it_goes() {
    let mut court = Court::new(&[], |scene| scene.set_list(&own(), [rule(&own(), "@*:*")]));
    assert!(!court.scene.world.holds.is_empty());
    court.scene.world.policy.remove_list(&own());
    court.scene.world.review(NOW);
    let world = &court.scene.world;
    court.judge.set_terms(world.terms(), Default::default(), world);
    assert_eq!(court.say(NEW, "hello"), Ok(()));
}

#[test]
fn an_event_has_one_verdict_and_counts_once() {
    let mut court = Court::new(&[("flood", "on")], |_| {});
    let events: Vec<Event> = (0..12).map(|_| message(NEW, "hello")).collect();
    for _ in 0..3 {
        let verdicts = events
            .iter()
            .map(|it| [Witness::Relay, Witness::Author].map(|by| court.ask(it, by).is_ok()));
        assert!(verdicts.enumerate().all(|(n, both)| both == [n < 10; 2]));
    }
    assert_eq!((court.judge.catches.len(), court.judge.refusals.total), (2, 2));
    court.judge.forgive(&user(NEW));
    assert_eq!(court.say(NEW, "sorry"), Ok(()));
}

#[test]
fn backfill_hearsay_and_ciphertext_are_judged_by_rules_alone() {
    let mut court = Court::new(&[("flood", "on"), ("words", "on")], |_| {});
    for _ in 0..20 {
        let old = Event { sent: NOW.minus(Duration::from_secs(40)), ..message(NEW, "casino") };
        let own_old = Event { sent: NOW.minus(HOUR), ..message(REGULAR, "hello") };
        let secret = event(NEW, kind::ENCRYPTED, json!({}));
        for (event, by) in [
            (old, Witness::Relay),
            (own_old, Witness::Author),
            (secret, Witness::Author),
            (message(NEW, "casino"), Witness::Hearsay),
        ] {
            assert_eq!(court.ask(&event, by), Ok(()));
        }
    }
    let backdated = Event { sent: NOW.minus(HOUR), ..message(NEW, "casino") };
    assert_eq!(court.ask(&backdated, Witness::Author), Err(Refused::Message));
}

#[test]
fn replaying_an_event_after_flushing_the_memory_is_no_flood() {
    let mut court = Court::new(&[("flood", "on")], |_| {});
    let said: Vec<Event> = (0..8).map(|_| message(NEW, "hello")).collect();
    said.iter().for_each(|it| assert_eq!(court.ask(it, Witness::Author), Ok(())));
    let mut filler = event("@troll:evil.example", kind::ENCRYPTED, json!({}));
    for n in 0..2 * MAX_VERDICTS {
        filler.id = format!("$f{n}").try_into().unwrap();
        court.ask(&filler, Witness::Author).unwrap();
    }
    said.iter().for_each(|it| assert_eq!(court.ask(it, Witness::Relay), Ok(())));
}

#[test]
fn copies_that_one_server_asks_about_do_not_count_against_anothers_user() {
    let mut court = Court::new(&[("duplicates", "on")], |_| {});
    const TEXT: &str = "How do I set up a homeserver?";
    let trolls = (0..5).map(|n| court.say(&format!("@troll{n}:evil.example"), TEXT).is_ok());
    assert_eq!(Vec::from_iter(trolls), [true, true, true, false, false]);
    assert_eq!(court.say(NEW, TEXT), Ok(()));
}

#[test]
fn a_first_message_is_judged_before_its_join_has_come_and_only_once() {
    const LINK: &str = "see https://spam.example";
    let mut court = Court::new(&[("first-message", "on")], |_| {});
    assert_eq!(court.say("@quick:far.example", LINK), Err(Refused::Message));
    let join = |court: &mut Court, who: &str| {
        let join = state(who, kind::MEMBER, who, json!({"membership": "join"}));
        court.scene.apply(&join, NOW);
        court.judge.apply(&court.scene.world, &court.scene.room, &join);
    };
    assert_eq!(court.say("@polite:far.example", "hello"), Ok(()));
    join(&mut court, "@polite:far.example");
    join(&mut court, "@unasked:far.example");
    court.judge.note_spoke(&court.scene.room, &user("@unasked:far.example"));
    assert_eq!(
        [court.say("@polite:far.example", LINK), court.say("@unasked:far.example", LINK)],
        [Ok(()); 2]
    );
}

#[test]
fn sending_a_refused_message_again_is_no_second_offence() {
    let mut court = Court::new(&[("mentions", "on")], |_| {});
    let roll_call = (0..11).map(|n| format!("@u{n}:a.example ")).collect::<String>();
    assert!((0..3).all(|_| court.say(NEW, &roll_call).is_err()));
    assert!(court.say(NEW, &format!("{roll_call} once more")).is_err());
    let actions = court.judge.catches.iter().map(|catch| catch.verdicts[0].1.action);
    assert_eq!(format!("{:?}", Vec::from_iter(actions)), "[Redact, Punish(Ban)]");
}

#[test]
fn one_server_s_made_up_senders_do_not_shield_another_s_raiders_and_are_dropped() {
    let mut court = Court::new(&[("first-message", "on")], |_| {});
    (0..1100).for_each(|n| court.say(&format!("@ghost{n}:evil.example"), "boo").unwrap());
    assert_eq!(court.say("@quick:far.example", "https://spam.example"), Err(Refused::Message));
    court.scene.now = NOW + 2 * MINUTE;
    court.say(REGULAR, "hello").unwrap();
    assert!(!court.judge.knows(&host("evil.example")));
}

#[test]
fn a_protection_that_only_reports_refuses_nothing() {
    let mut court = Court::new(&[("words", "report"), ("flood", "on")], |_| {});
    assert_eq!(court.say(NEW, "casino"), Ok(()));
}

#[test]
fn only_an_own_list_stops_a_join_and_none_shuts_the_bots_rooms() {
    let (foreign, room) = (list_id("theirs"), |name: &str| room_id(name).to_string());
    let mut court = Court::new(&[], |scene| {
        scene.set_list(
            &own(),
            ["den", "room", "control", "theirs"].map(|name| rule(&own(), &room(name))),
        );
        scene.set_list(&foreign, [rule(&foreign, &room("disputed"))]);
    });
    let local = user("@local:home.example");
    for (name, may_join, may_invite) in [
        ("den", false, false),
        ("disputed", true, false),
        ("room", true, true),
        ("control", true, true),
        ("theirs", true, true),
    ] {
        assert_eq!(court.judge.join(&room_id(name), &local).is_ok(), may_join, "{name}");
        assert_eq!(
            court.judge.invitation(&room_id(name), &local, NOW).is_ok(),
            may_invite,
            "{name}"
        );
        assert_eq!(court.judge.join(&room_id(name), &user(BOT)), Ok(()));
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    /// In a room where the bot has every power.
    #[test]
    fn exactly_those_are_refused_whom_the_plan_removes(
        rules in proptest::collection::vec((0..2usize, 0..9usize), 0..6),
        report_only in any::<bool>(),
        exempt in 0..8usize,
        budget in 1..4usize,
    ) {
        let users: Vec<String> = (0..6).map(|n| format!("@u{n}:s{}.example", n % 2)).collect();
        let others = ["@*:s0.example", "@*:*", "friends.example"].map(str::to_owned);
        let entities = [&users[..], &others].concat();
        let mut court = Court::new(&[], |scene| {
            scene.world.limits.max_removals = budget;
            users.iter().enumerate().for_each(|(n, it)| if n < 4 { scene.join_long_ago(it) } else { scene.join(it) });
            scene.world.settings.list_mut(&own()).report_only = report_only;
            let note = crate::settings::Note { reason: String::new(), by: user(MODERATOR), at: NOW };
            scene.world.settings.exemptions.extend(users.get(exempt).map(|it| (Entity::user(&user(it)), note)));
            for (index, list) in [own(), list_id("theirs")].iter().enumerate() {
                scene.set_list(list, rules.iter().filter(|it| it.0 == index).map(|it| rule(list, &entities[it.1])));
            }
        });
        let removed = court.scene.plan().changes();
        for user in users.iter().map(String::as_str).chain([MODERATOR, BOT]) {
            prop_assert_eq!(court.say(user, "hello").is_err(), removed.contains(&format!("Ban {user}")), "{}", user);
        }
    }
}

fn pdu(event: Value) -> Value {
    let mut object: CanonicalJsonObject = serde_json::from_value(event).unwrap();
    ruma_signatures::add_content_hash_to_event(&mut object).unwrap();
    json!(object)
}

fn parse(event: &Value) -> Pdu {
    Pdu::parse(event.to_string().as_bytes()).unwrap()
}

#[test]
fn an_event_must_match_its_hash_and_may_not_borrow_another_servers_id() {
    let with_id = |id: &str| {
        pdu(
            json!({"type": kind::MESSAGE, "room_id": "!r:a.example", "sender": NEW, "event_id": id, "origin_server_ts": 1, "content": {"body": "hello"}}),
        )
    };
    let open =
        |event: &Value, version| parse(event).open(version).map(|it| it.event.id.to_string());
    let mut event = with_id("$1:far.example");
    assert_eq!(open(&event, "1").as_deref(), Ok("$1:far.example"));
    assert!(open(&event, "10").is_ok_and(|id| !id.contains(':')));
    assert_eq!(open(&with_id("$1:other.example"), "1"), Err(Flaw::Malformed));
    assert_eq!(open(&event, "future"), Err(Flaw::UnknownVersion));
    event["content"]["body"] = json!("swapped");
    assert_eq!(open(&event, "10"), Err(Flaw::Swapped));
}

#[test]
fn a_version_12_create_event_names_its_room_by_its_hash() {
    let create = pdu(
        json!({"type": kind::CREATE, "state_key": "", "sender": NEW, "origin_server_ts": 1, "content": {"room_version": "12"}}),
    );
    let hash = ruma_signatures::reference_hash(
        &serde_json::from_value(create.clone()).unwrap(),
        &RoomVersionRules::V12,
    );
    assert_eq!(
        parse(&create).room(),
        Ok(OwnedRoomId::try_from(format!("!{}", hash.unwrap())).unwrap())
    );
}

#[test]
fn the_bot_steps_in_and_out_and_a_person_has_the_last_word() {
    let (ours, stale) =
        (json!(post::content(&user(BOT), "key")), json!(post::content(&user(BOT), "lost")));
    let theirs = json!({"via": "other.example"});
    for (is_on, by, content, expected) in [
        (true, BOT, &ours, None),
        (true, BOT, &stale, Some(Step::Put)),
        (true, BOT, &json!({}), Some(Step::Put)),
        (true, MODERATOR, &json!({}), Some(Step::GiveWay)),
        (true, MODERATOR, &theirs, Some(Step::GiveWay)),
        (true, MODERATOR, &stale, Some(Step::GiveWay)),
        (false, BOT, &stale, Some(Step::TakeOut)),
        (false, MODERATOR, &ours, Some(Step::Adopt)),
        (false, MODERATOR, &theirs, None),
    ] {
        let mut scene = Scene::new();
        scene.world.settings.room_mut(&scene.room).policy_server =
            is_on.then_some(PolicyServer::On);
        scene.put(by, kind::POLICY, content.clone());
        assert_eq!(
            post::step(&scene.world, &scene.room, Some("key"), false),
            expected,
            "{by} {content}"
        );
    }
}

#[test]
fn an_admin_measure_needs_a_moderator_and_spares_the_community() {
    let scene = Scene::new();
    let order = |by: &str, measure| Order::new(&scene.world, &user(by), measure).err();
    let troll = || user("@troll:home.example");
    assert_eq!(order(MODERATOR, Measure::Suspend(troll(), true)), None);
    assert_eq!(order(NEW, Measure::Suspend(troll(), true)), Some(Shielded::NoOrder));
    assert_eq!(order(MODERATOR, Measure::RedactAll(user(BOT))), Some(Shielded::Bot));
    assert_eq!(order(MODERATOR, Measure::Block(room_id("control"), true)), Some(Shielded::Room));
    assert_eq!(order(MODERATOR, Measure::Block(room_id("control"), false)), None);
}
