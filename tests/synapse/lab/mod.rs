//! Real Synapse servers that federate over loopback, and a small client for them. The demo uses
//! this too.

mod client;
mod install;
mod server;
pub mod signing;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub use client::{Refusal, User, http, text};
pub use server::Server;

/// Far more than any wait needs, even on a machine that is busy with other tests.
pub const PATIENCE: Duration = Duration::from_secs(240);
pub const PASSWORD: &str = "lab password";
pub const ANTISPAM_SECRET: &str = "lab antispam secret";

/// `leaky.test` ignores ACLs, and both it and `evil.test` ignore policy servers. `slow.test` keeps
/// Synapse's default rate limit on messages, and `race.test` logs its requests.
pub struct Lab {
    servers: BTreeMap<&'static str, Server>,
    #[allow(dead_code, reason = "it is removed when dropped, and the demo puts its files there")]
    pub folder: tempfile::TempDir,
}

impl Lab {
    /// The `gate` runs the antispam module, and passes policy requests on, both to its `bot_port`.
    pub fn start(names: &[&'static str], gate: Option<&str>) -> Self {
        let python = install::python();
        let folder =
            tempfile::Builder::new().prefix("svalinn-lab-").tempdir().expect("a temporary folder");
        let ports: BTreeMap<_, _> = names.iter().map(|name| (*name, free_port())).collect();
        let start = |name: &&'static str| {
            (*name, Server::start(name, &python, folder.path(), &ports, gate == Some(name)))
        };
        let servers: BTreeMap<_, _> = names.iter().map(start).collect();
        servers.values().for_each(Server::wait);
        Self { servers, folder }
    }
}

impl std::ops::Index<&str> for Lab {
    type Output = Server;

    fn index(&self, name: &str) -> &Server {
        &self.servers[name]
    }
}

/// A port below the range that the system hands to outgoing connections, so that none of those
/// takes it before its server does.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..29_000).into());
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("a free port")
}

/// Waits until `check` gives something, and panics with `what` if it never does.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(
            (began.elapsed() / 3).clamp(Duration::from_millis(60), Duration::from_millis(700)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}
