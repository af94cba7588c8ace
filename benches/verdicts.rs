//! `cargo bench --bench verdicts`: the real binary as a policy server, with 100 rooms and 100,000
//! rules. Every request is for a new event that a third server passes on, which costs the most: two
//! signatures to check, and one to make.

mod shape;
#[path = "../tests/synapse/lab/signing.rs"]
mod signing;
mod synthetic;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ruma::SigningKeyAlgorithm::Ed25519;
use ruma_signatures::{KeyPair, verify_canonical_json_bytes};
use serde_json::json;
use shape::Shape;
use signing::{SIGN, Signer};
use synthetic::bot::{Bot, MANAGEMENT, wait_until};
use synthetic::homeserver::{Homeserver, MODERATOR, event, member};

const ROOMS: usize = 100;
const STEADY: u32 = 500;

struct Client(BufReader<TcpStream>);

impl Client {
    fn new(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// Whether the event was signed. Anything but a verdict panics.
    fn ask(&mut self, request: &str) -> bool {
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
        let lines = self.0.by_ref().lines().map(Result::unwrap);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let length =
            head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap()];
        self.0.read_exact(&mut body).unwrap();
        let body = String::from_utf8(body).unwrap();
        assert!(body.contains("ed25519:policy_server") || body.contains("banned"), "{body}");
        head[0].contains(" 200 ")
    }
}

struct Bench {
    address: String,
    author: Signer,
    relay: Signer,
    /// Members on the author's server, each with their room.
    talkers: Vec<(usize, String)>,
    next: usize,
}

impl Bench {
    /// Old events are judged by the rules alone, so any number of them is no flood.
    fn backfill(&self, room: usize, sender: &str) -> String {
        self.request(room, sender, Duration::from_secs(3600))
    }

    fn request(&self, room: usize, sender: &str, age: Duration) -> String {
        let text =
            format!("An ordinary remark of an ordinary length, number {}.", fastrand::u32(..));
        let event = self.author.message(&format!("!room{room}"), sender, &text, age);
        let (authorization, body) =
            (self.relay.authorize("home.example", &event), event.to_string());
        format!(
            "POST {SIGN} HTTP/1.1\r\nHost: bot\r\nAuthorization: {authorization}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    /// Each from the next member, so that nobody floods.
    fn requests(&mut self, count: usize) -> Vec<String> {
        self.next += count;
        let talkers = self.talkers.iter().cycle().skip(self.next - count).take(count);
        talkers.map(|(room, user)| self.request(*room, user, Duration::ZERO)).collect()
    }

    /// Verdicts a second with eight requests always in flight.
    fn sustained(&mut self) -> f64 {
        let (requests, began) = (self.requests(40_000), Instant::now());
        std::thread::scope(|scope| {
            for share in requests.chunks(requests.len() / 8) {
                let mut client = Client::new(&self.address);
                scope.spawn(move || share.iter().for_each(|request| assert!(client.ask(request))));
            }
        });
        requests.len() as f64 / began.elapsed().as_secs_f64()
    }

    /// Each is timed from when it was due, so one stall counts against all that it holds up.
    fn steady(&mut self, name: &str, meanwhile: impl FnOnce() + Send) {
        let (requests, mut client) =
            (self.requests(10 * STEADY as usize), Client::new(&self.address));
        let mut times: Vec<Duration> = std::thread::scope(|scope| {
            let (work, began) = (scope.spawn(meanwhile), Instant::now());
            let due = (0..).map(|place| began + Duration::from_secs(1) * place / STEADY);
            // Only the time in which that work goes on is measured.
            let timed = due.zip(&requests).take_while(|_| !work.is_finished());
            timed
                .map(|(due, request)| {
                    sleep(due.saturating_duration_since(Instant::now()));
                    assert!(client.ask(request));
                    due.elapsed()
                })
                .collect()
        });
        times.sort();
        let at = |percent: usize| times[(times.len() - 1) * percent / 100];
        println!(
            "{STEADY} a second, {name}: median {:.2?}, 99th percentile {:.2?}, slowest {:.2?}, of {}",
            at(50),
            at(99),
            at(100),
            times.len()
        );
    }
}

/// The same signature work on texts of the same lengths, and nothing else.
fn bare_rate(signer: &Signer) -> f64 {
    let texts = [vec![b'r'; 800], vec![b'e'; 450]];
    let signatures = texts.each_ref().map(|text| signer.key.sign(text));
    let (key, began) = (signer.key.public_key(), Instant::now());
    for _ in 0..20_000 {
        for (text, signature) in texts.iter().zip(&signatures) {
            verify_canonical_json_bytes(&Ed25519, &key, signature.as_bytes(), text).unwrap();
        }
        std::hint::black_box(signer.key.sign(&texts[1]));
    }
    20_000.0 / began.elapsed().as_secs_f64()
}

fn add_rule(server: &Homeserver, kind: &str, entity: &str) {
    let content = json!({"entity": entity, "recommendation": "m.ban", "reason": "abuse"});
    server
        .push("!list0", event(MODERATOR, &format!("m.policy.rule.{kind}"), Some(entity), content));
}

fn main() {
    let shape = Shape { rules: Shape::new(10).rules, rooms: Shape::new(1).rooms };
    let members = shape
        .rooms
        .iter()
        .enumerate()
        .flat_map(|(n, all)| all.iter().map(move |it| (n, it.clone())));
    let listed: std::collections::BTreeSet<_> = shape.rules.iter().collect();
    let mut talkers: Vec<_> =
        members.filter(|(_, it)| it.ends_with(":big.example") && !listed.contains(it)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut talkers);
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let [author, relay] = ["big.example", "relay.example"].map(Signer::of);
    let keys = [&author, &relay].map(|it| json!({"server_name": it.name, "valid_until_ts": 1u64 << 50, "verify_keys": {"ed25519:a": {"key": it.public_key()}}}));
    let (server, _runtime, url) = Homeserver::start(shape);
    *server.keys.lock().unwrap() = json!({"server_keys": keys});
    let bot = Bot::start(
        &url,
        &[("LISTEN", &address), ("POLICY_SERVER", "true"), ("ACL_INTERVAL", "100ms")],
    );
    let settle = || {
        sleep(Duration::from_secs(2));
        wait_until(|| bot.queue_depth() == 0 && server.undelivered.lock().unwrap().is_empty());
    };
    wait_until(|| bot.get("/readyz").is_some());
    settle();
    let mut bench = Bench { address, author, relay, talkers, next: 0 };

    let (before, rate, after) =
        (bare_rate(&bench.author), bench.sustained(), bare_rate(&bench.author));
    let bare = before.midpoint(after);
    println!("sustained: {rate:.0} a second, or {:.2} of the bare {bare:.0}", rate / bare);

    bench.steady("idle", || sleep(Duration::from_secs(10)));
    bench.steady("during sweeps of ACLs", || {
        for round in 0..5 {
            let before = server.acls_written.load(Ordering::Relaxed);
            add_rule(&server, "server", &format!("sweep{round}.invalid"));
            wait_until(|| server.acls_written.load(Ordering::Relaxed) >= before + ROOMS);
        }
    });
    settle();
    bench.steady("while every list and room is read", || {
        let typed = event(
            MODERATOR,
            "m.room.message",
            None,
            json!({"msgtype": "m.text", "body": "!svalinn sync"}),
        );
        server.push(MANAGEMENT, typed);
        sleep(Duration::from_secs(5));
    });
    settle();

    let mut client = Client::new(&bench.address);
    let mut times = [0, 1, 2, 3, 4].map(|round| {
        let user = format!("@late{round}:big.example");
        (0..ROOMS).for_each(|room| server.push(&format!("!room{room}"), member(&user, "join")));
        settle();

        let polls: Vec<_> = (0..2000).map(|_| bench.backfill(ROOMS - 1, &user)).collect();
        let others: Vec<_> = (0..ROOMS).map(|room| bench.backfill(room, &user)).collect();
        assert!(client.ask(&polls[0]));
        add_rule(&server, "user", &user);
        assert!(polls[1..].iter().any(|poll| !client.ask(poll)), "the rule never took effect");
        let took = server.delivered.lock().unwrap().elapsed();
        assert!(others.iter().all(|request| !client.ask(request)), "some room lagged behind");
        took
    });
    times.sort();
    println!(
        "from a rule's sync to its first refusal, in every room: median {:.2?}, slowest {:.2?}",
        times[2], times[4]
    );
    println!("peak memory: {} MiB", bot.mib("VmHWM"));
}
