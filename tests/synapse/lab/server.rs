//! One Synapse process.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, OnceLock};

use base64::Engine;
use hmac::{Hmac, Mac};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{PASSWORD, User, free_port, http, wait_until};

const SECRET: &str = "lab secret";
const BRIDGE_TOKEN: &str = "lab-bridge";

pub struct Server {
    pub name: &'static str,
    pub url: String,
    /// Where a gate expects the bot to listen.
    pub bot_port: u16,
    folder: PathBuf,
    command: Mutex<Command>,
    process: Mutex<Option<Child>>,
    admin: OnceLock<User>,
}

fn settings(name: &str, client_port: u16, ports: &BTreeMap<&str, u16>) -> Value {
    let free = json!({"per_second": 10_000, "burst_count": 100_000});
    let listener = |port: u16, resource: &str| json!({"type": "http", "bind_addresses": ["127.0.0.1"], "port": port, "tls": resource == "federation", "resources": [{"names": [resource]}]});
    let signing_key = base64::engine::general_purpose::STANDARD_NO_PAD.encode(Sha256::digest(name));
    let mut settings = json!({
        "server_name": name,
        "listeners": [listener(client_port, "client"), listener(ports[name], "federation")],
        "tls_certificate_path": "tls.pem",
        "tls_private_key_path": "tls.pem",
        "signing_key": format!("ed25519 a {signing_key}"),
        "database": {"name": "sqlite3", "args": {"database": "synapse.db"}},
        "media_store_path": "media",
        "log_config": "logging.yaml",
        "app_service_config_files": ["bridge.yaml"],
        "registration_shared_secret": SECRET,
        "macaroon_secret_key": SECRET,
        "report_stats": false,
        "bcrypt_rounds": 4,
        "presence": {"enabled": false},
        "push": {"enabled": false},
        "trusted_key_servers": [],
        "federation_verify_certificates": false,
        "federation_domain_whitelist": ports.keys().collect::<Vec<_>>(),
        "ip_range_whitelist": ["127.0.0.1"],
        "federation": {"destination_min_retry_interval": "1s", "destination_max_retry_interval": "2s"},
        "rc_federation": {"sleep_limit": 10_000, "reject_limit": 10_000, "concurrent": 100},
        "rc_joins": {"local": free, "remote": free},
        "rc_login": {"address": free, "account": free, "failed_attempts": free},
        "rc_invites": {"per_room": free, "per_user": free, "per_issuer": free},
    });
    // One server's speed sets the time of a whole run, and no test needs these to be frugal or on.
    settings["caches"] = json!({"global_factor": 10});
    settings["gc_thresholds"] = json!([100_000, 100, 100]);
    settings["update_user_directory_from_worker"] = json!("nobody");
    let limits = ["rc_registration", "rc_room_creation", "rc_joins_per_room", "rc_reports"];
    for limit in limits.into_iter().chain((name != "slow.test").then_some("rc_message")) {
        settings[limit] = free.clone();
    }
    settings
}

fn add_gate(settings: &mut Value, bot_port: u16) {
    let callbacks = [
        "check_event_for_spam",
        "user_may_invite",
        "federated_user_may_invite",
        "user_may_join_room",
    ];
    let antispam = json!({
        "base_url": format!("http://127.0.0.1:{bot_port}/api/1/spam_check"),
        "authorization": super::ANTISPAM_SECRET,
        "enabled_callbacks": callbacks,
        "fail_open": Value::from_iter(callbacks.map(|name| (name, true))),
    });
    settings["modules"] = json!([
        {"module": "synapse_http_antispam.HTTPAntispam", "config": antispam},
        {"module": "__main__.Front", "config": {"port": bot_port}},
    ]);
    settings["listeners"][0]["resources"][0]["names"] = json!(["client", "keys"]);
}

impl Server {
    pub(super) fn start(
        name: &'static str,
        python: &Path,
        lab: &Path,
        ports: &BTreeMap<&str, u16>,
        is_gate: bool,
    ) -> Self {
        let (folder, client_port, bot_port) = (lab.join(name), free_port(), free_port());
        let mut settings = settings(name, client_port, ports);
        if is_gate {
            add_gate(&mut settings, bot_port);
        }
        fs::create_dir(&folder).unwrap();
        let logging = json!({
            "version": 1,
            "formatters": {"timed": {"format": "%(created)f %(message)s"}},
            "handlers": {"all": {"class": "logging.StreamHandler", "formatter": "timed"}},
            "loggers": {"synapse.access": {"level": if name == "race.test" { "INFO" } else { "ERROR" }}},
            "root": {"level": "ERROR", "handlers": ["all"]},
            "disable_existing_loggers": false,
        });
        let bridge = json!({
            "id": "lab", "url": null, "as_token": BRIDGE_TOKEN, "hs_token": "unused", "sender_localpart": "bridge", "rate_limited": false,
            "namespaces": {"users": [{"regex": "@old.*", "exclusive": false}]},
        });
        for (file, content) in
            [("homeserver.yaml", settings), ("logging.yaml", logging), ("bridge.yaml", bridge)]
        {
            fs::write(folder.join(file), content.to_string()).unwrap();
        }
        let log = File::create(folder.join("log")).unwrap();
        let mut command = Command::new(python);
        command
            .args(["-c", include_str!("synapse.py"), name, &json!(ports).to_string()])
            .current_dir(&folder);
        command
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .env("no_proxy", "*")
            .env("NO_PROXY", "*");
        // Ctrl-C then ends only the parent, and the server tidies up when its input closes.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let process = Mutex::new(Some(command.spawn().expect("Python to start")));
        Self {
            name,
            url: format!("http://127.0.0.1:{client_port}"),
            bot_port,
            folder,
            command: Mutex::new(command),
            process,
            admin: OnceLock::new(),
        }
    }

    pub fn wait(&self) {
        wait_until("Synapse to answer", || {
            let ended = self.process.lock().unwrap().as_mut().unwrap().try_wait().unwrap();
            assert!(
                ended.is_none(),
                "{} stopped:\n{}",
                self.name,
                fs::read_to_string(self.folder.join("log")).unwrap_or_default()
            );
            http("GET", &format!("{}/_matrix/client/versions", self.url), None, &Value::Null)
                .is_ok()
        });
    }

    /// The last few megabytes of its log.
    #[allow(dead_code, reason = "a benchmark uses it")]
    pub fn log_tail(&self) -> String {
        let (mut log, mut tail) = (File::open(self.folder.join("log")).unwrap(), Vec::new());
        let _ = log.seek(SeekFrom::End(-2_000_000));
        log.read_to_end(&mut tail).unwrap();
        String::from_utf8_lossy(&tail).into_owned()
    }

    pub fn stop(&self) {
        if let Some(mut process) =
            self.process.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take()
        {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    pub fn restart(&self) {
        self.stop();
        *self.process.lock().unwrap() = Some(self.command.lock().unwrap().spawn().unwrap());
        self.wait();
    }

    /// A new account, named `name` and a serial number.
    pub fn user(&self, name: &str) -> User {
        static SERIAL: AtomicU32 = AtomicU32::new(100);
        self.register(
            &format!("{name}{}x", SERIAL.fetch_add(1, Ordering::Relaxed)),
            name == "admin",
        )
    }

    pub fn register(&self, name: &str, admin: bool) -> User {
        let url = format!("{}/_synapse/admin/v1/register", self.url);
        let nonce =
            http("GET", &url, None, &Value::Null).unwrap()["nonce"].as_str().unwrap().to_owned();
        let mut mac = Hmac::<sha1::Sha1>::new_from_slice(SECRET.as_bytes()).unwrap();
        mac.update(
            [nonce.as_str(), name, PASSWORD, if admin { "admin" } else { "notadmin" }]
                .join("\0")
                .as_bytes(),
        );
        let mac = format!("{:x}", mac.finalize().into_bytes());
        let body = json!({"nonce": nonce, "username": name, "password": PASSWORD, "admin": admin, "mac": mac});
        User::from_login(&self.url, &http("POST", &url, None, &body).unwrap())
    }

    /// A call to Synapse's admin API.
    pub fn admin(&self, method: &str, path: &str, body: Value) -> Value {
        let admin = self.admin.get_or_init(|| self.user("admin"));
        http(method, &format!("{}/_synapse/admin/{path}", self.url), Some(&admin.token), &body)
            .unwrap()
    }

    /// A new member whose join is dated years back, which only a bridge may do. This server must
    /// be in the room already.
    pub fn old_member(&self, rooms: &[&str]) -> User {
        let user = self.user("old");
        for room in rooms {
            let url = format!(
                "{}/_matrix/client/v3/rooms/{room}/state/m.room.member/{1}?user_id={1}&ts=1600000000000",
                self.url, user.id
            );
            // A server that has only just joined is still fetching the room's members.
            wait_until("the old join", || {
                http("PUT", &url, Some(BRIDGE_TOKEN), &json!({"membership": "join"})).is_ok()
            });
        }
        user
    }

    /// A message by an `old_member`, dated years back too.
    pub fn old_message(&self, user: &User, room: &str) -> String {
        let url = format!(
            "{}/_matrix/client/v3/rooms/{room}/send/m.room.message/{}?user_id={}&ts=1600000001000",
            self.url,
            fastrand::u64(..),
            user.id
        );
        let content = json!({"msgtype": "m.text", "body": "long ago"});
        super::text(&http("PUT", &url, Some(BRIDGE_TOKEN), &content).unwrap()["event_id"])
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
