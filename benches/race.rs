//! `cargo bench --bench race`: the real binary on a real Synapse, with 100 rooms, one of them
//! encrypted, and 10,000 rules. Times come from Synapse's request log, so watching adds no load.

#[allow(dead_code, unused_imports, reason = "the tests use the rest of it")]
#[path = "../tests/synapse/lab/mod.rs"]
mod lab;
#[allow(dead_code, reason = "the other benchmarks use the rest of it")]
#[path = "synthetic/bot.rs"]
mod process;

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use lab::{Lab, Server, User, wait_for, wait_until};
use process::Bot;
use serde_json::{Value, json};

const ACL: &str = "m.room.server_acl";
const ROOMS: usize = 100;

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

fn median(mut times: [f64; 3]) -> f64 {
    times.sort_by(f64::total_cmp);
    times[1]
}

fn ban(entity: &str) -> Value {
    let kind = if entity.starts_with('@') { "user" } else { "server" };
    let content = json!({"entity": entity, "recommendation": "m.ban", "reason": "abuse"});
    json!({"type": format!("m.policy.rule.{kind}"), "state_key": format!("rule:{entity}"), "content": content})
}

struct Race<'a> {
    home: &'a Server,
    curator: User,
    account: User,
    rooms: Vec<String>,
    list: String,
}

impl Race<'_> {
    /// When each of the bot's successful requests ended, and its method and path.
    fn requests(&self, since: f64) -> Vec<(f64, String)> {
        let parse = |line: &str| {
            let (ended, rest) = line.split_once(' ')?;
            let (_, rest) = rest.split_once(&format!("{{{}}} Processed", self.account.id))?;
            let request = rest.split_once(" 200 \"")?.1.split(" HTTP/").next()?;
            Some((ended.parse().ok().filter(|ended| *ended >= since)?, request.to_owned()))
        };
        self.home.log_tail().lines().filter_map(parse).collect()
    }

    /// Seconds until `count` rooms had had a write with `marker` in its path.
    fn spread(&self, since: f64, marker: &str, count: usize) -> f64 {
        wait_for(marker, || {
            sleep(Duration::from_millis(500));
            let mut first = BTreeMap::new();
            for (ended, request) in self.requests(since) {
                if !request.starts_with("GET") && request.contains(marker) {
                    first.entry(request.split('/').nth(5)?.to_owned()).or_insert(ended);
                }
            }
            (first.len() >= count).then(|| first.into_values().fold(0.0, f64::max) - since)
        })
    }

    fn settle(&self, quiet: f64) {
        let began = now();
        wait_until("the bot to fall quiet", || {
            now() > began + 1.0
                && self.requests(now() - quiet).iter().all(|it| it.1.contains("/sync"))
        });
    }

    /// Returns when the homeserver had taken it.
    fn rule(&self, entity: &str) -> f64 {
        let rule = ban(entity);
        let [kind, key] = ["type", "state_key"].map(|it| rule[it].as_str().unwrap());
        self.curator.put_state(&self.list, kind, key, rule["content"].clone());
        now()
    }

    fn server_rule(&self) -> f64 {
        self.rule(&format!("race{}.example", fastrand::u32(..)))
    }

    fn spammer(&self) -> User {
        let user = self.home.user("spammer");
        self.rooms[..10].iter().for_each(|room| user.join(room));
        user
    }

    /// Seconds for one bare ACL write to each room, so many at once.
    fn floor(&self, deny: &[String], width: usize) -> f64 {
        let deny = [deny, &[format!("floor{}.example", fastrand::u32(..))]].concat();
        let content = json!({"allow": ["*"], "deny": deny, "allow_ip_literals": false});
        let (rooms, began) = (std::sync::Mutex::new(self.rooms.iter()), Instant::now());
        let next = || rooms.lock().unwrap().next();
        std::thread::scope(|scope| {
            for _ in 0..width {
                scope.spawn(|| {
                    std::iter::from_fn(next)
                        .for_each(|it| drop(self.account.put_state(it, ACL, "", content.clone())))
                });
            }
        });
        began.elapsed().as_secs_f64()
    }
}

fn main() {
    let lab = Lab::start(&["race.test", "evil.test"], None);
    let home = &lab["race.test"];
    let [moderator, curator, account] = ["mod", "curator", "bot"].map(|name| home.user(name));
    let management =
        moderator.create_room(json!({"preset": "private_chat", "invite": [account.id]}));
    let levels = json!({"power_level_content_override": {"users": {&account.id: 100}}});
    let rooms: Vec<String> = (0..ROOMS).map(|_| moderator.create_room(levels.clone())).collect();
    moderator.put_state(
        &rooms[ROOMS - 1],
        "m.room.encryption",
        "",
        json!({"algorithm": "m.megolm.v1.aes-sha2"}),
    );
    let (mut deny, mut lists) = (Vec::new(), Vec::new());
    for n in 0..40 {
        let servers: Vec<_> = (0..25).map(|i| format!("spam{n}x{i}.example")).collect();
        let globs = (0..5).map(|i| format!("@*bot{n}x{i}*:*"));
        let users = globs.chain((0..220).map(|i| format!("@user{n}x{i}:host{i}.example")));
        let rules: Vec<_> = servers.iter().cloned().chain(users).map(|it| ban(&it)).collect();
        lists.push(curator.create_room(json!({"initial_state": rules})));
        deny.extend(servers);
    }
    rooms.iter().chain(&lists).for_each(|room| account.join(room));
    account.put_account_data("org.matrix.mjolnir.protected_rooms", json!({"rooms": rooms}));
    account.put_account_data("org.matrix.mjolnir.watched_lists", json!({"references": lists}));
    let race = Race { home, curator, account, rooms, list: lists.remove(0) };
    let floors = [4, 16, 64].map(|width| median([(); 3].map(|()| race.floor(&deny, width))));
    let floor = floors.into_iter().fold(f64::MAX, f64::min);
    let show = |name: &str, seconds: f64| {
        println!("{name:48} {seconds:6.2} s  {:.3} of the floor", seconds / floor)
    };
    show("the floor: a bare ACL write to each room", floor);

    let start = || {
        let bot = Bot::start(
            &home.url,
            &[("ACCESS_TOKEN", &race.account.token), ("MANAGEMENT_ROOM", &management)],
        );
        wait_until("the bot to be ready", || bot.get("/readyz").is_some());
        race.settle(5.0);
        bot
    };
    let bot = start();
    let sweep = || race.spread(race.server_rule(), ACL, ROOMS);
    show(
        "a server rule, to every room",
        median([(); 3].map(|()| {
            race.settle(17.0);
            sweep()
        })),
    );
    show("another straight after", sweep());
    show(
        "a user rule, to a ban in 10 rooms",
        median([(); 3].map(|()| {
            let spammer = race.spammer();
            race.settle(3.0);
            race.spread(race.rule(&spammer.id), "/ban", 10)
        })),
    );
    show(
        "the same, sent 2 s into a sweep",
        median([(); 3].map(|()| {
            let spammer = race.spammer();
            race.settle(17.0);
            race.server_rule();
            sleep(Duration::from_secs(2));
            let began = now();
            race.rule(&spammer.id);
            race.spread(began, "/ban", 10)
        })),
    );
    let exposed = &race.rooms[ROOMS * 3 / 4];
    lab["evil.test"].user("raider").try_join(exposed, "race.test").unwrap();
    race.settle(17.0);
    let marker = format!("{}/state/{ACL}", &exposed[1..]);
    show(
        "a server rule, to the room that it has a user in",
        race.spread(race.rule("evil.test"), &marker, 1),
    );
    race.settle(5.0);
    show("the bot's CPU time for all that", bot.cpu().as_secs_f64());
    println!("its peak memory: {} MiB", bot.mib("VmHWM"));
}
