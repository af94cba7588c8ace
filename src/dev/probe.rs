//! Entry points for this repository's benchmarks and fuzz targets. Nothing here is a promise.

use std::sync::Arc;

use ruma::{OwnedRoomId, OwnedUserId};

use crate::acl::{Acl, Diff, Entries, MAX_CONTENT_BYTES, Pool, merge};
use crate::command::find::find;
use crate::command::parse::words;
use crate::plan::{Focus, Limits, World, plan};
use crate::policy::file::{self, Format};
use crate::policy::{Entity, Entry, Kind, List, ListId, Rule};
use crate::render::Message;
use crate::room::{FirstJoin, Member, Membership, Room};
use crate::values::event::{Event, Object};
use crate::values::host::Host;
use crate::values::reference::Reference;
use crate::values::time::Timestamp;

use crate::protection::{ALL, Declaration, Mode, Options, Sources};
use crate::verdict::pdu::{Pdu, is_signed};
use crate::verdict::{Judge, Witness};

/// The planner, with one foreign list and any number of rooms.
pub struct Planner {
    world: World,
    list: ListId,
    pool: Pool,
}

const JOINED: Member = Member {
    membership: Membership::Joined,
    since: Timestamp(0),
    first_join: FirstJoin::UNKNOWN,
    was_invited: false,
};

fn user(id: &str) -> OwnedUserId {
    id.try_into().expect("a user ID")
}

fn room_id(number: usize) -> OwnedRoomId {
    format!("!room{number}").try_into().expect("a room ID")
}

impl Planner {
    pub fn new(rules: &[String], rooms: &[Vec<String>]) -> Self {
        let mut planner = Self {
            world: World::new(user("@bot:home.example"), Limits::default()),
            list: ListId::from(&room_id(usize::MAX)),
            pool: Pool::default(),
        };
        planner.world.policy.add_list(planner.list.clone(), List::default());
        let entries = rules.iter().map(|rule| planner.entry(rule)).collect();
        planner
            .world
            .policy
            .replace(&planner.list, entries, Timestamp::now())
            .expect("a list within the limits");
        for (number, members) in rooms.iter().enumerate() {
            let mut room = Room::new(room_id(number));
            let levels = serde_json::json!({"event_id": "$e", "sender": planner.world.me, "state_key": "",
                "type": "m.room.power_levels", "content": {"users": {planner.world.me.as_str(): 100}}});
            let levels = Event::parse(&levels.to_string()).expect("an event");
            room.apply(&levels, &planner.world.me, None, &mut planner.pool);
            members
                .iter()
                .for_each(|member| room.members.set(user(member), Some(JOINED), &mut planner.pool));
            planner.world.protected.insert(room.id.clone());
            planner.world.rooms.insert(room.id.clone(), room);
        }
        planner.world.review(Timestamp::now());
        planner
    }

    fn entry(&self, entity: &str) -> (crate::policy::Slot, Entry) {
        let rule = Rule::new(self.list.clone(), Entity::guess(entity).expect("an entity"), "");
        (rule.slot(), Entry::Rule(rule.into()))
    }

    /// Runs the guards and budgets afresh, and plans every room in full. Returns the number of steps.
    pub fn plan_afresh(&mut self) -> usize {
        self.world.holds.clear();
        self.world.review(Timestamp::now());
        let (world, all) = (&self.world, Focus::everything());
        world.protected_rooms().map(|room| plan(world, room, &all).members.len()).sum()
    }

    /// How many rules the list had room for.
    pub fn rules(&self) -> usize {
        self.world.policy.list(&self.list).map_or(0, List::len)
    }

    /// How many rules match a user or their server.
    pub fn matches(&self, user: &str) -> usize {
        let host = user.split_once(':').map_or("", |(_, host)| host);
        self.world.policy.matching(Kind::User, user).count()
            + self.world.policy.matching(Kind::Server, host).count()
    }

    /// Adds a member, and returns how many steps that calls for.
    pub fn join(&mut self, room: usize, id: &str) -> usize {
        let room = room_id(room);
        self.world.rooms.get_mut(&room).expect("a room").members.set(
            user(id),
            Some(JOINED),
            &mut self.pool,
        );
        plan(&self.world, &self.world.rooms[&room], &Focus::user(user(id))).members.len()
    }

    /// Adds a rule, runs the guards on it, and returns how many steps it calls for in all rooms.
    pub fn add_rule(&mut self, entity: &str) -> usize {
        let changes = self
            .world
            .policy
            .update(&self.list, self.entry(entity), None)
            .expect("a list within the limits");
        let entities: Vec<Entity> =
            changes.iter().map(|change| change.rule.entity.clone()).collect();
        self.world.review_rules(&entities, &[]);
        let focus = Focus::on(&entities);
        self.world.protected_rooms().map(|room| plan(&self.world, room, &focus).members.len()).sum()
    }
}

/// Any text, as a message's body and as its HTML, is a command or an error, and never a panic.
pub fn command(text: &str) {
    let prefixes = words::Prefixes {
        marked: vec!["!s".into()],
        names: vec!["İ bot".into()],
        user: "@b:h".into(),
        allow_none: true,
    };
    for format in ["", "org.matrix.custom.html"] {
        let content = serde_json::json!({"msgtype": "m.text", "body": text, "format": format, "formatted_body": text});
        let lines = words::lines(&Object::from(&content));
        for typed in prefixes.commands(&lines, |typed| find(typed).is_ok()).unwrap_or_default() {
            if let Err(wrong) =
                find(&typed).and_then(|(command, rest)| command.syntax().arguments(rest))
            {
                assert!(Message::from(wrong).content().to_string().len() < 30_000);
            }
            for word in &typed {
                let _ = (
                    Reference::parse(word),
                    Entity::guess(word),
                    crate::values::time::parse_span(word),
                );
            }
        }
    }
}

/// A mended entity needs no more mending, and survives storage.
pub fn rule(text: &str) {
    let event = Event::parse(text).and_then(|event| Entry::from_event(&ListId::default(), &event));
    let from_event = event.and_then(|(_, entry)| Some(entry.rule()?.entity.clone()));
    for entity in
        Kind::ALL.into_iter().filter_map(|kind| Entity::parse(kind, text).ok()).chain(from_event)
    {
        assert_eq!(Entity::try_from(String::from(entity.clone())).as_ref(), Ok(&entity));
        assert!(
            entity.is_hashed()
                || Entity::parse(entity.kind(), entity.text()).as_ref() == Ok(&entity),
            "{entity:?}"
        );
        assert!(entity.is_hashed() || entity.matches(entity.text()));
        entity.is_wide();
    }
}

/// Whatever loads, in any format, exports to a file that loads to as many rules.
pub fn list_file(bytes: &[u8]) {
    let list = ListId::default();
    for entries in [Format::Text, Format::Toml, Format::Csv, Format::Json]
        .into_iter()
        .flat_map(|format| file::parse(&list, format, bytes))
    {
        let rules = || {
            entries
                .values()
                .filter_map(Entry::rule)
                .map(|rule| &**rule)
                .filter(|rule| !rule.takedown)
        };
        let distinct: std::collections::BTreeSet<_> = rules().map(|rule| &rule.entity).collect();
        for (as_csv, format) in [(true, Format::Csv), (false, Format::Json)] {
            let (text, _) = file::export(rules(), |_| false, as_csv);
            assert_eq!(
                file::parse(&list, format, text.as_bytes()).map(|again| again.len()),
                Ok(distinct.len()),
                "{text}"
            );
        }
    }
}

/// Any ACL keeps its meaning when written back, and a merge only adds what was wanted.
pub fn acl(text: &str) {
    let Ok(content) = serde_json::from_str::<Object>(text) else { return };
    let acl = Acl::parse(&content);
    assert!(Acl::parse(&acl.content()).means_the_same(&acl));
    let merged = merge(
        &acl,
        &Entries::default(),
        &[Arc::<str>::from("a.example").into()],
        MAX_CONTENT_BYTES,
    );
    assert!(Diff::between(Some(&acl), Some(&merged.acl)).unblocked.is_empty());
    for host in ["b.example", "192.0.2.1", "[::1]"].into_iter().filter_map(Host::parse) {
        assert_eq!(merged.acl.allows(&host), acl.allows(&host));
    }
}

/// With one room, and every protection on.
fn judge() -> Judge {
    let (planner, room) = (Planner::new(&[], &[Vec::new()]), room_id(0));
    let world = &planner.world;
    let on = |one: &&Declaration| {
        let mut options =
            Options::resolve(one, None, &Sources { world, enabled: &[], configured: &[] });
        options.mode = Mode::On;
        options
    };
    let mut judge = Judge::new(world.me.clone(), Limits::default());
    let options = [(room.clone(), ALL.iter().map(on).collect())].into_iter().collect();
    judge.set_terms(world.terms(), options, world);
    judge.set_room(&room, world.rooms.get(&room).cloned());
    judge.refuses_since = Some(Timestamp(0));
    judge
}

/// Whatever reaches the listener gets an answer, and never a panic. The first line is taken for an
/// `Authorization` header, and the rest for a body or a key server's reply.
pub fn request(text: &str) {
    thread_local!(static JUDGE: std::cell::RefCell<Judge> = judge().into());
    JUDGE.with_borrow_mut(|judge| ask(judge, text));
}

fn ask(judge: &mut Judge, text: &str) {
    let (header, body) = text.split_once('\n').unwrap_or(("", text));
    let _ = ruma_federation_api::authentication::XMatrix::parse(header);
    let (room, server, now) = (room_id(0), ruma::server_name!("a.example"), Timestamp::now());
    if let Ok(body) = serde_json::from_str::<Object>(body) {
        crate::listener::keys_in(&body, "a.example");
        for callback in [
            "check_event_for_spam",
            "federated_user_may_invite",
            "user_may_invite",
            "user_may_join_room",
        ] {
            crate::listener::consult(judge, callback, &body, now);
        }
    }
    // No fuzzer guesses a hash, so each event is also tried with its true one.
    let hashed = serde_json::from_str(body).ok().and_then(|mut event| {
        ruma_signatures::add_content_hash_to_event(&mut event).ok()?;
        serde_json::to_string(&event).ok()
    });
    for (body, version) in
        [body].into_iter().chain(hashed.as_deref()).flat_map(|it| [(it, "1"), (it, "12")])
    {
        let Ok(pdu) = Pdu::parse(body.as_bytes()) else { continue };
        let _ = (pdu.room(), pdu.request(server, server, header));
        let Ok(intact) = pdu.open(version) else { continue };
        for (_, signature) in intact.senders_signatures() {
            assert!(!is_signed(&[7; 32], &signature, &intact.signed));
        }
        let verdict = judge.event(&room, &intact.event, Witness::Author, now);
        assert_eq!(judge.event(&room, &intact.event, Witness::Relay, now), verdict);
    }
}
