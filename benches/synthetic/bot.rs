//! The real binary, and its figures from `/proc`.

use std::net::TcpListener;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// What `homeserver.rs` calls the management room.
pub const MANAGEMENT: &str = "!management";

pub struct Bot {
    process: Child,
    monitor: String,
    _data: tempfile::TempDir,
}

impl Bot {
    /// `more` are further keys of its config.
    pub fn start(homeserver: &str, more: &[(&str, &str)]) -> Self {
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
            .envs(config.iter().chain(more).map(|(key, value)| (format!("SVALINN_{key}"), value)));
        Self { process: command.spawn().unwrap(), monitor, _data: data }
    }

    pub fn get(&self, path: &str) -> Option<String> {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        agent
            .get(format!("http://{}{path}", self.monitor))
            .call()
            .ok()?
            .body_mut()
            .read_to_string()
            .ok()
    }

    pub fn queue_depth(&self) -> usize {
        let metrics = self.get("/metrics").unwrap();
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("svalinn_queue_depth ")?.parse().ok())
            .unwrap()
    }

    pub fn mib(&self, field: &str) -> usize {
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

    pub fn cpu(&self) -> Duration {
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

pub fn wait_until(mut condition: impl FnMut() -> bool) -> Duration {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(300), "the bot is stuck");
        sleep(Duration::from_millis(10));
    }
    began.elapsed()
}
