//! A community with the real bot in it, and the means to pass time there.

use std::cell::{Cell, RefCell, RefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::{Arc, Once};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};

use super::checks::*;
use super::disk::Memory;
use super::model::*;
use super::network::{Connection, Faults, Network, Scene};
use crate::config::{Config, Origin};
use crate::engine::{self, Monitor};
use crate::matrix::{Api, Session};
use crate::store::Store;
use crate::values::time::{EPOCH, Timestamp};

/// The bot reads each room this often, which is how it finds a state reset.
pub const RECHECK: u64 = 8 * HOUR;
const BEGINNING: u64 = 1_800_000_000_000;

thread_local! {
    /// tokio would swallow the panic of a task.
    static PANIC: Cell<Option<String>> = const { Cell::new(None) };
    static CONFIG: Rc<Config> = config();
}

fn config() -> Rc<Config> {
    let folder = tempfile::tempdir().unwrap();
    let (file, recheck) = (folder.path().join("svalinn.toml"), RECHECK / HOUR);
    let keys = format!(
        "homeserver = '{HOME}'\naccess_token = 't'\nmanagement_room = '{MANAGEMENT}'\nmax_removals = {MAX_REMOVALS}\n\
         recheck_interval = '{recheck}h'\npoll_reports = false\nwords = ['{BAD_WORD}']"
    );
    std::fs::write(&file, keys).unwrap();
    Rc::new(Config::load(&Origin { file: Some(file), ..Origin::default() }).unwrap())
}

pub struct Stage {
    network: Rc<Network>,
    disk: Memory,
    bot: Option<LocalBoxFuture<'static, ()>>,
}

/// Plays on a fresh stage, and gives the trace. A failure is its message, and then the trace.
pub fn play(
    seed: u64,
    script: impl AsyncFnOnce(&mut Stage),
) -> Result<impl Fn() -> String, (String, String)> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| match EPOCH.get() {
            Some(_) => PANIC.set(PANIC.take().or(Some(panic.to_string()))),
            None => usual(panic),
        }));
    });
    CONFIG.with(|_| fastrand::seed(seed));
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let _inside = runtime.enter();
    EPOCH.set(Some((Timestamp(BEGINNING), Instant::now())));
    let (model, facts, faults) = Default::default();
    let scene = Scene {
        model,
        facts,
        faults,
        random: fastrand::Rng::with_seed(!seed),
        requests: 0,
        next_turn: 0,
    };
    let network = Rc::new(Network {
        scene: RefCell::new(scene),
        changed: Default::default(),
        crashed: Default::default(),
    });
    let mut stage = Stage { network: network.clone(), disk: Memory::default(), bot: None };
    let _ = catch_unwind(AssertUnwindSafe(|| runtime.block_on(script(&mut stage))));
    drop(stage);
    EPOCH.set(None);
    let trace = move || trace(&network.scene.borrow());
    match PANIC.take() {
        Some(panic) => Err((panic, trace())),
        None => Ok(trace),
    }
}

fn trace(Scene { model, facts, .. }: &Scene) -> String {
    let events =
        model.events.iter().filter(|it| it.at >= BEGINNING && !it.room.is_empty()).map(|it| {
            let what = match &it.content["body"] {
                Value::String(body) => format!("{body:?} {}", it.content["m.relates_to"]),
                _ => {
                    format!("{} {} {}", it.kind, it.key.as_deref().unwrap_or_default(), it.content)
                }
            };
            (
                it.at,
                format!("$e{} {} {}: {what}", it.n, it.room, it.sender)
                    .replace(":home.test", "")
                    .replace(" null", ""),
            )
        });
    let mut lines: Vec<_> = events.chain(facts.notes.iter().cloned()).collect();
    lines.sort_by_key(|(at, _)| *at);
    let clock = |at: u64| {
        format!("{:02}:{:02}:{:02}.{:03}", at / HOUR, at / MINUTE % 60, at / 1000 % 60, at % 1000)
    };
    lines.iter().map(|(at, line)| format!("{} {line}\n", clock(at - BEGINNING))).collect()
}

impl Stage {
    pub fn scene(&self) -> RefMut<'_, Scene> {
        self.network.changed.notify_waiters();
        self.network.scene()
    }

    pub fn note(&self, what: &str) {
        let Scene { model, facts, .. } = &mut *self.scene();
        facts.notes.push((model.now, format!("*** {what}")));
    }

    /// Makes the rooms, the lists and the regulars, a month ago, and starts the bot.
    pub async fn open(&mut self, is_management_public: bool) {
        {
            let model = &mut self.scene().model;
            model.now -= 30 * DAY;
            let mut call = |user: &str, method, path: &[&str], body| {
                model.handle(user, method, path, &[], body).unwrap()
            };
            for room in ROOMS.into_iter().chain([MANAGEMENT, OURS, THEIRS]) {
                let (founder, name) = (
                    if room == THEIRS { CURATOR } else { MODERATORS[0] },
                    &room[1..room.find(':').unwrap()],
                );
                let users =
                    if room == THEIRS { json!({}) } else { json!({BOT: 100, MODERATORS[1]: 50}) };
                let preset = if room == MANAGEMENT && !is_management_public {
                    "private_chat"
                } else {
                    "public_chat"
                };
                call(
                    founder,
                    "POST",
                    &["createRoom"],
                    json!({"name": name, "preset": preset, "power_level_content_override": {"users": users}}),
                );
                for user in [BOT, MODERATORS[1]] {
                    call(founder, "POST", &["rooms", room, "invite"], json!({"user_id": user}));
                    call(user, "POST", &["join", room], json!({}));
                }
            }
            call(
                MODERATORS[0],
                "PUT",
                &["rooms", OURS, "state", "org.matrix.mjolnir.shortcode", ""],
                json!({"shortcode": "ours"}),
            );
            let links = [OURS, THEIRS].map(|list| format!("https://matrix.to/#/{list}"));
            call(
                BOT,
                "PUT",
                &["user", BOT, "account_data", "org.matrix.mjolnir.watched_lists"],
                json!({"references": links}),
            );
            call(
                BOT,
                "PUT",
                &["user", BOT, "account_data", "org.matrix.mjolnir.protected_rooms"],
                json!({"rooms": ROOMS}),
            );
            for (room, user) in ROOMS.into_iter().flat_map(|room| REGULARS.map(|user| (room, user)))
            {
                call(user, "POST", &["join", room], json!({}));
                call(
                    user,
                    "PUT",
                    &["rooms", room, "send", MESSAGE, room],
                    json!({"msgtype": "m.text", "body": "long ago"}),
                );
            }
        }
        self.start();
        self.pass(10 * SECOND).await;
    }

    /// Protects more rooms, which have only the bot and a moderator in them.
    pub async fn add_rooms(&mut self, count: usize) -> Vec<String> {
        let rooms: Vec<String> = (0..count).map(|n| format!("!more{n}:{HOME}")).collect();
        for (n, room) in rooms.iter().enumerate() {
            let options = json!({"name": format!("more{n}"), "preset": "public_chat", "power_level_content_override": {"users": {BOT: 100}}});
            self.act(MODERATORS[0], "POST", &["createRoom"], options);
            self.join(BOT, room);
        }
        let all = Vec::from_iter(rooms.iter().map(String::as_str).chain(ROOMS));
        let path = ["user", BOT, "account_data", "org.matrix.mjolnir.protected_rooms"];
        self.act(BOT, "PUT", &path, json!({"rooms": all}));
        self.pass(MINUTE).await;
        rooms
    }

    pub fn is_running(&self) -> bool {
        self.bot.is_some()
    }

    pub fn start(&mut self) {
        let store = Rc::new(Store::on(Box::new(self.disk.clone()), "".as_ref()));
        let (config, link) = (CONFIG.with(Rc::clone), Rc::new(Connection(self.network.clone())));
        self.bot = Some(Box::pin(async move {
            let monitor = Arc::new(Monitor::new(config.account.request_timeout));
            loop {
                let api = Api::new(link.clone(), config.account.request_timeout);
                let session =
                    Session::new(api, BOT.try_into().unwrap(), Duration::from_millis(2 * HOUR));
                let run = engine::run(
                    config.clone(),
                    store.clone(),
                    session,
                    monitor.clone(),
                    Arc::default(),
                    crate::command::serve,
                );
                let Err(stop) = tokio::task::LocalSet::new().run_until(Box::pin(run)).await;
                assert!(stop.to_string().contains("no usable answer"), "the bot gave up: {stop}");
                sleep(Duration::from_secs(5)).await;
            }
        }));
        self.note("the bot starts");
        self.note_weather();
    }

    pub fn crash(&mut self) {
        self.disk = self.disk.after_crash(&mut self.network.scene().random);
        self.bot = None;
        self.note("the bot crashes");
        let now = self.scene().model.now;
        self.scene().facts.crashes.push(now);
        self.note_weather();
    }

    pub fn set_faults(&self, faults: Faults) {
        self.scene().faults = faults;
        self.note(&format!("{faults:?}"));
        self.note_weather();
    }

    fn note_weather(&self) {
        let Scene { model, facts, faults, .. } = &mut *self.scene();
        let is_calm =
            self.is_running() && Faults { crash_in: None, ..*faults } == Faults::default();
        facts.set_calm(is_calm, model.now);
    }

    /// A bot that crashes meanwhile is started again at once.
    pub async fn pass(&mut self, millis: u64) {
        let end = Instant::now() + Duration::from_millis(millis);
        while let Some(bot) = &mut self.bot {
            tokio::select! {
                biased;
                () = self.network.crashed.notified() => {}
                () = bot => unreachable!(),
                () = sleep_until(end) => break,
            }
            self.crash();
            self.start();
        }
        sleep_until(end).await;
        if let Some(panic) = PANIC.take() {
            PANIC.set(Some(panic));
            panic!("a task of the bot's has panicked");
        }
    }

    /// Returns the event, if it made one.
    pub fn act(&self, user: &str, method: &str, path: &[&str], body: Value) -> Option<usize> {
        let model = &mut self.scene().model;
        let before = model.events.len();
        model.handle(user, method, path, &[], body).ok()?;
        (model.events.len() > before).then_some(before)
    }

    pub fn join(&self, user: &str, room: &str) -> Option<usize> {
        self.act(user, "POST", &["join", room], json!({}))
    }

    pub fn send(&self, user: &str, room: &str, kind: &str, content: Value) -> Option<usize> {
        let txn = self.scene().model.events.len().to_string();
        self.act(user, "PUT", &["rooms", room, "send", kind, &txn], content)
    }

    pub fn say(&self, user: &str, room: &str, body: &str) -> Option<usize> {
        self.send(user, room, MESSAGE, json!({"msgtype": "m.text", "body": body}))
    }

    pub fn command(&self, words: &str) {
        self.say(MODERATORS[0], MANAGEMENT, &format!("!svalinn {words}"));
    }

    pub fn set_state(&self, user: &str, room: &str, kind: &str, key: &str, content: Value) {
        self.act(user, "PUT", &["rooms", room, "state", kind, key], content);
    }

    /// The list's founder writes a rule, or with no reason lifts it.
    pub fn rule(&self, list: &str, entity: &str, reason: Option<&str>) {
        let kind =
            if entity.starts_with('@') { "m.policy.rule.user" } else { "m.policy.rule.server" };
        let content = match reason {
            Some("takedown") => json!({"entity": entity, "recommendation": "m.takedown"}),
            Some(reason) => json!({"entity": entity, "recommendation": "m.ban", "reason": reason}),
            None => json!({}),
        };
        self.set_state(
            if list == THEIRS { CURATOR } else { MODERATORS[0] },
            list,
            kind,
            &format!("rule:{entity}"),
            content,
        );
    }

    /// An admin edits a room's ACL as it is now.
    pub fn edit_acl(&self, room: &str, edit: impl FnOnce(&mut Vec<String>)) {
        let mut deny: Vec<String> =
            entries(self.scene().model.state(room, ACL, ""), "deny").map(Into::into).collect();
        edit(&mut deny);
        self.set_state(
            MODERATORS[0],
            room,
            ACL,
            "",
            json!({"allow": ["*"], "deny": deny, "allow_ip_literals": false}),
        );
    }

    /// Ends all faults, and checks that the bot gets every room in line and then falls silent.
    pub async fn close(&mut self) {
        self.set_faults(Faults::default());
        if !self.is_running() {
            self.start();
        }
        self.pass(RECHECK + HOUR).await;
        let settled = {
            let Scene { model, facts, .. } = &*self.scene();
            in_line(model, facts).unwrap_or_else(|fault| panic!("it never got in line: {fault}"));
            nothing_is_lost(model, facts);
            model.events.len()
        };
        self.pass(RECHECK + HOUR).await;
        assert_eq!(self.scene().model.events.len(), settled, "the bot does not fall silent");
    }
}
