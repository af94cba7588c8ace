//! `cargo bench --bench scale`: the real binary against a synthetic homeserver on loopback. It
//! reads its figures from `/proc`, so it needs Linux.

mod homeserver;
#[path = "../shape/mod.rs"]
mod shape;

use std::net::TcpListener;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use homeserver::{Homeserver, MANAGEMENT, MODERATOR, event, member};
use serde_json::json;
use shape::Shape;

const WAVE: usize = 35_000;
const IDLE: Duration = Duration::from_secs(20);

struct Bot {
    process: Child,
    monitor: String,
    _data: tempfile::TempDir,
}

impl Bot {
    fn start(homeserver: &str) -> Self {
        let monitor = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let data = tempfile::tempdir().unwrap();
        let config = [
            ("HOMESERVER", homeserver),
            ("ACCESS_TOKEN", "t"),
            ("MANAGEMENT_ROOM", MANAGEMENT),
            ("HEALTH_LISTEN", &monitor),
            ("LOG_LEVEL", "error"),
        ];
        let mut command = Command::new(env!("CARGO_BIN_EXE_svalinn"));
        command
            .arg("run")
            .current_dir(data.path())
            .env_clear()
            .envs(config.map(|(key, value)| (format!("SVALINN_{key}"), value)));
        Self { process: command.spawn().unwrap(), monitor, _data: data }
    }

    fn get(&self, path: &str) -> Option<String> {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        agent
            .get(format!("http://{}{path}", self.monitor))
            .call()
            .ok()?
            .body_mut()
            .read_to_string()
            .ok()
    }

    fn queue_depth(&self) -> usize {
        let metrics = self.get("/metrics").unwrap();
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("svalinn_queue_depth ")?.parse().ok())
            .unwrap()
    }

    fn mib(&self, field: &str) -> usize {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<usize>().ok()
            })
            .unwrap()
            / 1024
    }

    fn cpu(&self) -> Duration {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process.id())).unwrap();
        let ticks = stat
            .rsplit(')')
            .next()
            .unwrap()
            .split_whitespace()
            .skip(11)
            .take(2)
            .map(|field| field.parse::<u64>().unwrap());
        Duration::from_millis(10 * ticks.sum::<u64>())
    }
}

impl Drop for Bot {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn wait_until(mut condition: impl FnMut() -> bool) -> Duration {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(300), "the bot is stuck");
        sleep(Duration::from_millis(10));
    }
    began.elapsed()
}

/// Types a command, and returns how long its reply took.
fn command(server: &Homeserver) -> Duration {
    let typed = event(
        MODERATOR,
        "m.room.message",
        None,
        json!({"msgtype": "m.text", "body": "!svalinn status"}),
    );
    server.push(MANAGEMENT, typed.clone());
    wait_until(|| server.answered.lock().unwrap().iter().any(|id| typed["event_id"] == **id))
}

/// New accounts join the largest room as fast as sync takes them, and leave again.
fn wave(server: &Homeserver, bot: &Bot, number: usize) {
    let (began, mut replies, mut deepest) = (Instant::now(), Vec::new(), 0);
    for membership in ["join", "leave"] {
        for n in 0..WAVE {
            server.push(
                "!room0",
                member(&format!("@wave{number}x{n}:raid{}.example", n % 50), membership),
            );
        }
        while !server.undelivered.lock().unwrap().is_empty() {
            replies.push(command(server));
            deepest = deepest.max(bot.queue_depth());
        }
    }
    let (took, slowest) = (began.elapsed(), replies.iter().max().unwrap());
    sleep(Duration::from_secs(2));
    println!(
        "  wave {number}: {took:.1?}; {} replies, the slowest {slowest:.0?}; deepest queue {deepest}; then {} MiB",
        replies.len(),
        bot.mib("VmRSS")
    );
}

fn measure(tenths: usize) {
    let shape = Shape::new(tenths);
    let members: usize = shape.rooms.iter().map(Vec::len).sum();
    println!(
        "{} rooms, {members} memberships (one room of {}), {} rules",
        shape.rooms.len(),
        shape.rooms[0].len(),
        shape.rules.len()
    );
    let (server, runtime) = (Homeserver::new(shape), tokio::runtime::Runtime::new().unwrap());
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let bot = Bot::start(&format!("http://{}", listener.local_addr().unwrap()));
    runtime.spawn(
        axum::serve(
            listener,
            axum::Router::new().fallback(homeserver::answer).with_state(server.clone()),
        )
        .into_future(),
    );

    let ready = wait_until(|| bot.get("/readyz").is_some());
    println!(
        "  ready, every ACL written: {ready:.1?}, of which the bot computed for {:.1?}",
        bot.cpu()
    );
    sleep(Duration::from_secs(2));
    wait_until(|| bot.queue_depth() == 0 && server.undelivered.lock().unwrap().is_empty());
    command(&server);
    sleep(Duration::from_secs(2));
    let before = bot.cpu();
    sleep(IDLE);
    println!(
        "  idle: {:.2}% of a core, {} MiB",
        100.0 * (bot.cpu() - before).div_duration_f64(IDLE),
        bot.mib("VmRSS")
    );
    println!("  peak memory, start-up included: {} MiB", bot.mib("VmHWM"));
    if tenths == 10 {
        (1..=5).for_each(|number| wave(&server, &bot, number));
        println!("  peak memory, waves included: {} MiB", bot.mib("VmHWM"));
    }
}

fn main() {
    measure(1);
    measure(10);
}
