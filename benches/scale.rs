//! `cargo bench --bench scale`: the real binary against a synthetic homeserver on loopback. It
//! reads its figures from `/proc`, so it needs Linux.

mod shape;
mod synthetic;

use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;
use shape::Shape;
use synthetic::bot::{Bot, MANAGEMENT, wait_until};
use synthetic::homeserver::{Homeserver, MODERATOR, event, member};

const WAVE: usize = 35_000;
const IDLE: Duration = Duration::from_secs(20);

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
    let (server, _runtime, url) = Homeserver::start(shape);
    let bot = Bot::start(&url, &[]);
    let ready = wait_until(|| bot.get("/readyz").is_some());
    println!(
        "  ready, every ACL written: {ready:.1?}, of which the bot computed for {:.1?}",
        bot.cpu()
    );
    sleep(Duration::from_secs(2));
    wait_until(|| bot.queue_depth() == 0 && server.undelivered.lock().unwrap().is_empty());
    command(&server);
    sleep(Duration::from_secs(2));
    // Each encrypted room gets its summary.
    wait_until(|| server.encrypted_sent.load(Ordering::Relaxed) >= 10 * tenths);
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
