//! What holds for every act, tried on generated lists, scopes, exemptions, members and protections.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;
use ruma::{OwnedRoomId, OwnedUserId, UserId};
use serde_json::json;

use crate::dev::testing::*;
use crate::plan::act::{Cause, Change};
use crate::plan::preview::{self, Source};
use crate::plan::redaction::{Reach, Sweep};
use crate::plan::{Standing, Step};
use crate::policy::{Entity, Kind, ListId, Rule};
use crate::protection::{ALL, Options, Protections, Response, Sighting, Sources};
use crate::settings::{Note, Subject};
use crate::values::event::kind;
use crate::values::host::Host;
use crate::values::time::{DAY, HOUR};

const ROOMS: [&str; 2] = ["room", "second"];
const BUDGET: usize = 2;
const USER: &str = "@u[0-2]:[abc]\\.example";
const ENTITY: &str = "@u[0-2]:[abc]\\.example|@u[0-2]:[abc]\\.example|@u[0-2]:\\*|@\\*:[abc]\\.example|[abc]\\.example|[ab]\\.ex\\*|@\\*:\\*|friends\\.example";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scope {
    Everywhere,
    FirstRoom,
    Users,
    ReportOnly,
}

#[derive(Clone, Debug)]
struct Listing {
    is_own: bool,
    scope: Scope,
    /// Each entity with 0 for a plain ban, 1 for spam and 2 for a takedown.
    rules: BTreeMap<String, u8>,
}

#[derive(Clone, Debug)]
struct Case {
    /// For a room and a user: whether they are established, and 0 for left, 1 for banned by hand.
    members: BTreeMap<(usize, String), (bool, u8)>,
    lists: Vec<Listing>,
    exempt: Vec<String>,
    rejected: Vec<String>,
}

fn listings() -> impl Strategy<Value = Listing> {
    let others = prop::sample::select(&[Scope::FirstRoom, Scope::Users, Scope::ReportOnly][..]);
    let scope = prop_oneof![2 => Just(Scope::Everywhere), 1 => others];
    let rules = prop::collection::btree_map(ENTITY, 0..3u8, 0..7);
    (prop::bool::weighted(0.25), scope, rules).prop_map(|(is_own, scope, rules)| Listing {
        is_own,
        scope,
        rules,
    })
}

fn cases() -> impl Strategy<Value = Case> {
    let members =
        prop::collection::btree_map((0..2usize, USER), (prop::bool::weighted(0.7), 0..7u8), 0..14);
    (
        members,
        vec(listings(), 1..4),
        vec("@u0:[abc]\\.example|c\\.example", 0..2),
        vec(ENTITY, 0..2),
    )
        .prop_map(|(members, lists, exempt, rejected)| Case {
            members,
            lists,
            exempt,
            rejected,
        })
}

impl Listing {
    fn rules(&self, id: &ListId) -> Vec<Rule> {
        self.rules
            .iter()
            .map(|(entity, how)| [rule, spam, takedown][*how as usize](id, entity))
            .collect()
    }

    fn set_up(&self, scene: &mut Scene, id: &ListId) {
        let settings = scene.world.settings.list_mut(id);
        settings.trusted = self.is_own;
        settings.report_only = self.scope == Scope::ReportOnly;
        settings.only = (self.scope == Scope::Users).then_some(Kind::User);
        settings.rooms = (self.scope == Scope::FirstRoom).then(|| [room_id(ROOMS[0])].into());
    }
}

fn nth_list(number: usize) -> ListId {
    list_id(&format!("list{number}"))
}

impl Case {
    /// The rooms before any list is watched.
    fn scene(&self) -> Scene {
        let mut scene = Scene::new();
        scene.world.limits.max_removals = BUDGET;
        let second = scene.add_room(ROOMS[1]);
        scene.world.protected.insert(second);
        for ((room, name), (is_old, fate)) in &self.members {
            scene.room = room_id(ROOMS[*room]);
            if *is_old {
                scene.join_long_ago(name)
            } else {
                scene.join(name)
            }
            match fate {
                0 => scene.leave(name),
                1 => scene.membership(MODERATOR, name, json!({"membership": "ban"})),
                _ => {}
            }
        }
        let entities =
            |names: &[String]| Vec::from_iter(names.iter().map(|it| Entity::guess(it).unwrap()));
        for entity in entities(&self.exempt) {
            let note = Note { reason: String::new(), by: user(MODERATOR), at: NOW };
            scene.world.settings.exemptions.insert(entity, note);
        }
        for entity in entities(&self.rejected) {
            scene.world.settings.decide(Subject::Rule(entity), false, user(MODERATOR), NOW);
        }
        for (number, list) in self.lists.iter().enumerate() {
            list.set_up(&mut scene, &nth_list(number));
        }
        scene.world.review(NOW);
        scene
    }

    fn was_established(&self, room: &OwnedRoomId, who: &UserId) -> bool {
        let room = ROOMS.iter().position(|name| room_id(name) == *room).unwrap();
        self.members[&(room, who.to_string())].0
    }

    /// Whether this list has a rule that bears out a cause, by the case's own terms.
    fn bears_out(
        &self,
        scene: &Scene,
        room: &OwnedRoomId,
        who: &UserId,
        cause: &Cause,
        redacts: bool,
    ) -> bool {
        let Cause::Rule { list: id, entity: named } = cause else { return false };
        let list = (0..).zip(&self.lists).find(|(number, _)| nth_list(*number) == *id).unwrap().1;
        list.rules.iter().any(|(text, how)| {
            let (entity, is_user) = (Entity::guess(text).unwrap(), text.starts_with('@'));
            let name = if is_user { who.to_string() } else { Host::of(who).to_string() };
            let reaches = match list.scope {
                Scope::Everywhere => true,
                Scope::FirstRoom => *room == room_id(ROOMS[0]),
                Scope::Users => is_user,
                Scope::ReportOnly => false,
            };
            reaches
                && *named == (*how < 2).then(|| entity.clone())
                && crate::policy::glob::matches(text, &name)
                && (!redacts || *how == 2 || (*how == 1 && is_user))
                && !self.exempt.contains(&name)
                && !self.rejected.contains(text)
                && scene.world.standing(&entity) == Standing::Applies
        })
    }
}

#[derive(Debug, Default, PartialEq)]
struct Done {
    changes: BTreeMap<(OwnedRoomId, OwnedUserId), (Change, Cause)>,
    sweeps: BTreeSet<Sweep>,
    denied: BTreeMap<OwnedRoomId, Vec<String>>,
}

impl Done {
    /// Carries out every room's plan.
    fn after(scene: &mut Scene, sweeps: Vec<Sweep>) -> Self {
        let mut done = Self { sweeps: sweeps.into_iter().collect(), ..Self::default() };
        for room in ROOMS.map(room_id) {
            scene.room = room.clone();
            let plan = scene.run();
            assert!(plan.uncharged.is_empty());
            for (who, step) in plan.members {
                if let Step::Do(act, sweep) = step {
                    // The engine decides on it again once the member has gone.
                    assert_eq!(
                        Sweep::due(&scene.world, scene.room(), &who).filter(|_| step_removes(&act)),
                        sweep
                    );
                    done.changes
                        .insert((room.clone(), who), (act.change().unwrap(), act.cause().clone()));
                    done.sweeps.extend(sweep);
                }
            }
            done.denied.insert(room, scene.denied());
        }
        done
    }

    fn effects(&self) -> impl PartialEq + std::fmt::Debug {
        let changes = self.changes.iter().map(|(target, (change, _))| (target.clone(), *change));
        let sweeps = self.sweeps.iter().map(|it| (it.room.clone(), it.user.clone(), it.reach));
        (Vec::from_iter(changes), Vec::from_iter(sweeps), self.denied.clone())
    }

    /// Each person acted on, where and why.
    fn harms(&self) -> impl Iterator<Item = (&OwnedRoomId, &OwnedUserId, &Cause)> {
        let removals = self.changes.iter().filter(|(_, (change, _))| *change != Change::Unban);
        let removals = removals.map(|((room, who), (_, cause))| (room, who, cause));
        removals.chain(self.sweeps.iter().map(|it| (&it.room, &it.user, &it.cause)))
    }
}

fn step_removes(act: &crate::plan::act::Act) -> bool {
    act.change() != Some(Change::Unban)
}

fn publish_all(case: &Case, scene: &mut Scene) -> Done {
    let lists = (0..).zip(&case.lists);
    let sweeps = lists.flat_map(|(n, list)| scene.publish(&nth_list(n), list.rules(&nth_list(n))));
    let sweeps = sweeps.collect();
    Done::after(scene, sweeps)
}

proptest! {
    #![proptest_config(seeded(120))]

    #[test]
    fn no_act_lacks_a_cause_that_applies(case in cases()) {
        let mut scene = case.scene();
        let done = publish_all(&case, &mut scene);
        for ((room, who), (_, cause)) in &done.changes {
            prop_assert!(case.bears_out(&scene, room, who, cause, false), "{who} {cause:?}");
        }
        for Sweep { room, user, cause, reach } in &done.sweeps {
            prop_assert!(case.bears_out(&scene, room, user, cause, true), "{user} {cause:?}");
            let is_persons_word = matches!(cause, Cause::Rule { list, entity } if entity.is_none() || scene.world.is_own(list));
            prop_assert_eq!(*reach == Reach::All, is_persons_word);
        }
    }

    #[test]
    fn a_rule_that_does_not_apply_changes_nothing(case in cases(), idle in listings(), way in 0..3u8) {
        let (mut plain, mut with, id) = (case.scene(), case.scene(), list_id("idle"));
        let stopped = ["@*:*", "@*u*:*", "*.example", "*a*.*"].iter().copied();
        let stopped = stopped.chain(case.rejected.iter().chain(&case.exempt).map(String::as_str));
        let rules = match way {
            0 => stopped.map(|entity| takedown(&id, entity)).collect(),
            _ => idle.rules(&id),
        };
        with.world.settings.list_mut(&id).report_only = way == 1;
        with.world.settings.list_mut(&id).rooms = (way == 2).then(|| [room_id("elsewhere")].into());
        prop_assert_eq!(with.publish(&id, rules), []);
        prop_assert_eq!(publish_all(&case, &mut plain), publish_all(&case, &mut with));
        for (_, name) in case.members.keys() {
            prop_assert_eq!(plain.world.hides(name), with.world.hides(name));
        }
    }

    #[test]
    fn the_order_of_rules_and_lists_changes_nothing(case in cases()) {
        let reversed = Case { lists: case.lists.iter().rev().cloned().collect(), ..case.clone() };
        let [one, other] = [(&case, false), (&reversed, true)].map(|(case, backwards)| {
            let mut scene = case.scene();
            for (number, list) in case.lists.iter().enumerate() {
                let (id, mut rules) = (nth_list(number), list.rules(&nth_list(number)));
                rules.sort_by(|a, b| if backwards { b.entity.cmp(&a.entity) } else { a.entity.cmp(&b.entity) });
                scene.world.policy.add_list(id.clone(), Default::default());
                scene.world.policy.replace(&id, Default::default(), NOW).unwrap();
                for entry in rules.into_iter().flat_map(|rule| entries([rule])) {
                    scene.world.policy.update(&id, entry, None).unwrap();
                }
            }
            Done::after(&mut scene, Vec::new())
        });
        prop_assert_eq!(one.effects(), other.effects());
    }

    #[test]
    fn a_foreign_list_never_passes_its_budget(case in cases(), pauses in vec(0..14u32, 20)) {
        let (mut scene, mut pauses) = (case.scene(), pauses.into_iter().cycle());
        let mut harmed = Vec::new();
        for (number, list) in case.lists.iter().enumerate() {
            for rule in list.rules(&nth_list(number)) {
                scene.now = scene.now + HOUR * pauses.next().unwrap();
                let sweeps = scene.publish(&nth_list(number), [rule]);
                let sweeps = sweeps.into_iter().collect();
                for (room, who, cause) in Done::after(&mut scene, sweeps).harms() {
                    let Cause::Rule { list, .. } = cause else { panic!("{who} went for {cause:?}") };
                    if case.was_established(room, who) && !scene.world.is_own(list) {
                        harmed.push((scene.now, list.clone(), who.clone()));
                    }
                }
            }
        }
        for (at, list, _) in &harmed {
            let day = harmed.iter().filter(|(then, other, _)| other == list && (*at..*at + DAY).contains(then));
            prop_assert!(day.map(|(.., who)| who).collect::<BTreeSet<_>>().len() <= BUDGET, "{harmed:?}");
        }
    }

    #[test]
    fn a_preview_of_watching_is_what_is_then_done(case in cases(), new in listings()) {
        let (mut scene, id) = (case.scene(), list_id("new"));
        publish_all(&case, &mut scene);
        Listing { scope: if new.scope == Scope::ReportOnly { Scope::Users } else { new.scope }, ..new.clone() }.set_up(&mut scene, &id);
        let source = Source::Watch { is_own: false };
        let preview = preview::rules(&mut scene.world, &id, entries(new.rules(&id)), source).unwrap();
        scene.world.budgets.approve(&id, &preview.needs_passes, NOW);
        let before = Done::after(&mut scene, Vec::new());
        prop_assert_eq!(before.harms().count(), 0);
        let sweeps = scene.publish(&id, new.rules(&id));
        let done = Done::after(&mut scene, sweeps);
        for room in ROOMS.map(room_id) {
            let effect = preview.rooms.get(&room).cloned().unwrap_or_default();
            let with = |wanted: Change| {
                let changes = done.changes.iter().filter(|((there, _), (change, _))| *there == room && *change == wanted);
                Vec::from_iter(changes.map(|((_, who), _)| who.clone()))
            };
            let redacted = done.sweeps.iter().filter(|it| it.room == room).map(|it| (it.user.clone(), it.reach));
            let blocked = done.denied[&room].iter().filter(|entry| !before.denied[&room].contains(entry));
            prop_assert_eq!((effect.kicked, effect.banned), (with(Change::Kick), with(Change::Ban)));
            prop_assert_eq!(effect.redacted, redacted.collect());
            prop_assert!(effect.acl.blocked.iter().map(|entry| &**entry).eq(blocked));
        }
    }

    #[test]
    fn protections_touch_only_offenders_and_no_regular_for_a_first_offence(
        case in cases(),
        said in vec((0..2usize, USER, 0..4usize), 0..80),
    ) {
        let mut scene = case.scene();
        publish_all(&case, &mut scene);
        let enabled = ["BasicFloodingProtection", "WordList", "MentionLimitProtection"].map(String::from);
        let configured = [("words", "words", json!(["casino"])), ("words", "newcomer_minutes", json!(0)), ("flood", "max_per_minute", json!(3))];
        let sources = Sources { world: &scene.world, enabled: &enabled, configured: &configured };
        let options = ALL.map(|one| Options::resolve(one, None, &sources));
        let (mut protections, mut raid, mut sent) = (Protections::default(), None, BTreeMap::new());
        for (room, name, text) in said {
            let (room, body) = (room_id(ROOMS[room]), ["hello", "hi", "casino", "@a:x @b:x @c:x @d:x"][text]);
            let event = event(&name, kind::MESSAGE, json!({"body": body}));
            sent.insert(event.id.clone(), room.clone());
            let sighting = Sighting { room: &room, event: &event, arrived: NOW, is_backlog: false, circle: "" };
            for verdict in protections.judge(&scene.world, &sighting, &options) {
                prop_assert!(!case.exempt.contains(&name));
                for response in protections.respond(&scene.world, &mut raid, &verdict, &event, |_| true) {
                    match response {
                        Response::Redact(room, offence, cause) => {
                            prop_assert_eq!(&sent[offence.id()], &room);
                            prop_assert!(offence.act(&scene.world, &room, &cause).unwrap().is_some());
                        }
                        Response::Sanction((_, who), request) => {
                            let mut stays = case.members.iter().filter(|((_, other), _)| *other == name);
                            prop_assert!(who == name && stays.all(|(_, (is_old, _))| !is_old));
                            prop_assert_eq!(request.cause, Cause::Protection(verdict.0.name.into()));
                        }
                        _ => {}
                    }
                }
            }
        }
        prop_assert!(raid.is_none_or(|raid| raid.touched.len() <= BUDGET));
    }
}
