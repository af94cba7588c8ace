//! One bot with a moderator and a list's curator, on servers that all tests share.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::LazyLock;

use serde_json::{Value, json};

pub use crate::lab::{Lab, PASSWORD, Server, User, text, wait_for, wait_until};

pub const ACL: &str = "m.room.server_acl";
pub const MESSAGE: &str = "m.room.message";

pub static LAB: LazyLock<Lab> = LazyLock::new(|| {
    Lab::start(
        &["home.test", "evil.test", "good.test", "leaky.test", "gate.test"],
        Some("gate.test"),
    )
});

pub fn svalinn() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_svalinn"));
    command.env_clear().stdin(Stdio::null());
    command
}

pub fn printed(output: &Output) -> String {
    [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes)).concat()
}

/// A message of the bot's, as last edited.
#[derive(Clone, Debug)]
pub struct Said {
    pub id: String,
    pub body: String,
    pub content: Value,
    pub edits: usize,
}

impl Said {
    #[track_caller]
    pub fn has(self, words: &str) -> Self {
        assert!(self.body.contains(words), "{words:?} is not in:\n{}", self.body);
        self
    }

    #[track_caller]
    pub fn lacks(self, words: &str) -> Self {
        assert!(!self.content.to_string().contains(words), "{words:?} is in:\n{}", self.content);
        self
    }
}

pub struct World {
    pub moderator: User,
    pub bot: User,
    pub management: String,
    pub folder: tempfile::TempDir,
    /// The config's keys.
    pub config: Value,
    pub rooms: Vec<String>,
    pub lists: Vec<String>,
    process: Option<Child>,
    seeded: bool,
}

impl World {
    pub fn new() -> Self {
        Self::on(&LAB["home.test"], "bot")
    }

    pub fn on(home: &Server, bot_name: &str) -> Self {
        let (moderator, bot) = (home.user("mod"), home.user(bot_name));
        let management =
            moderator.create_room(json!({"preset": "private_chat", "invite": [bot.id]}));
        let config = json!({"homeserver": home.url, "access_token": bot.token, "management_room": management, "acl_interval": "100ms", "kick_deadline": "2m"});
        let folder = tempfile::tempdir().unwrap();
        Self {
            moderator,
            bot,
            management,
            folder,
            config,
            rooms: Vec::new(),
            lists: Vec::new(),
            process: None,
            seeded: false,
        }
    }

    /// A room in which the bot has level 100, and which it has not joined.
    pub fn bare_room(&self, mut options: Value) -> String {
        let mut users = json!({&self.bot.id: 100});
        // From version 12 on, a creator has no level.
        if options["room_version"]
            .as_str()
            .is_some_and(|version| !["12", "org.matrix.hydra.11"].contains(&version))
        {
            users[&self.moderator.id] = json!(100);
        }
        options["power_level_content_override"]["users"] = users;
        self.moderator.create_room(options)
    }

    /// Protected from the first start.
    pub fn room_with(&mut self, options: Value) -> String {
        let room = self.bare_room(options);
        self.bot.join(&room);
        self.rooms.push(room.clone());
        room
    }

    pub fn room(&mut self) -> String {
        self.room_with(json!({}))
    }

    /// A stranger's list, which is not watched. The moderator may write to it, as its curator.
    pub fn strangers_list(&self) -> String {
        let users = json!({"users": {&self.moderator.id: 100}});
        let list = LAB["home.test"]
            .user("stranger")
            .create_room(json!({"power_level_content_override": users}));
        self.moderator.join(&list);
        list
    }

    /// The same, watched from the first start.
    pub fn foreign_list(&mut self) -> String {
        self.lists.push(self.strangers_list());
        self.lists.last().unwrap().clone()
    }

    /// An established member, with a message from long ago and one from today. The bot must not
    /// be running, or it would go by its own clock.
    pub fn regular(&self, room: &str) -> (User, [String; 2]) {
        let user = LAB["home.test"].old_member(&[room]);
        let said = [LAB["home.test"].old_message(&user, room), user.say(room, "today")];
        (user, said)
    }

    /// A list of the moderator's that the bot cannot write, watched from the first start.
    pub fn list_of<S: AsRef<str>>(&mut self, entities: &[S]) -> String {
        let list = self.unwatched_list(entities);
        self.lists.push(list.clone());
        list
    }

    pub fn list(&mut self) -> String {
        self.list_of::<&str>(&[])
    }

    pub fn unwatched_list<S: AsRef<str>>(&self, entities: &[S]) -> String {
        let event = |entity: &S| json!({"type": rule_type(entity.as_ref()), "state_key": key(entity.as_ref()), "content": ban(entity.as_ref())});
        self.moderator
            .create_room(json!({"initial_state": entities.iter().map(event).collect::<Vec<_>>()}))
    }

    /// A watched list that the bot can write.
    pub fn own_list(&mut self, shortcode: &str) -> String {
        let list = self.bare_room(json!({"initial_state": [{"type": "org.matrix.mjolnir.shortcode", "content": {"shortcode": shortcode}}]}));
        self.lists.push(list.clone());
        list
    }

    pub fn rule(&self, list: &str, entity: &str) -> String {
        self.rule_with(list, entity, ban(entity))
    }

    pub fn rule_with(&self, list: &str, entity: &str, content: Value) -> String {
        self.moderator.put_state(list, rule_type(entity), &key(entity), content)
    }

    pub fn lift(&self, list: &str, entity: &str) {
        self.rule_with(list, entity, json!({}));
    }

    pub fn member(&self, server: &str, rooms: &[&str]) -> User {
        let user = LAB[server].user("user");
        for room in rooms {
            user.join(room);
            self.await_membership(room, &user, "join");
        }
        user
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn copy_data_from(&self, fixture: &str) {
        let copied = Command::new("cp")
            .args(["-R", &format!("{fixture}/data")])
            .arg(self.folder.path())
            .status();
        assert!(copied.unwrap().success());
    }

    pub fn write_config(&self) -> PathBuf {
        let keys = self.config.as_object().unwrap().iter().filter(|(_, value)| !value.is_null());
        fs::write(
            self.path("svalinn.toml"),
            keys.map(|(key, value)| format!("{key} = {value}\n")).collect::<String>(),
        )
        .unwrap();
        self.path("svalinn.toml")
    }

    /// Runs a subcommand with this world's config, to its end.
    pub fn cli(&self, arguments: &[&str]) -> Output {
        svalinn()
            .args(arguments)
            .arg("--config")
            .arg(self.write_config())
            .current_dir(self.folder.path())
            .output()
            .unwrap()
    }

    /// Stores the rooms and lists as Mjolnir would have, the first time.
    pub fn seed(&mut self) {
        if !std::mem::replace(&mut self.seeded, true) {
            let links: Vec<String> =
                self.lists.iter().map(|list| format!("https://matrix.to/#/{list}")).collect();
            self.bot.put_account_data(
                "org.matrix.mjolnir.protected_rooms",
                json!({"rooms": self.rooms}),
            );
            self.bot
                .put_account_data("org.matrix.mjolnir.watched_lists", json!({"references": links}));
        }
    }

    pub fn spawn(&mut self, command: &mut Command) {
        assert!(self.process.is_none(), "the bot is running already");
        let log = File::create(self.path("log")).unwrap();
        self.process = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub fn launch(&mut self) {
        self.seed();
        self.spawn(svalinn().args(["run", "--config"]).arg(self.write_config()));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_log(&mut self, words: &str) {
        wait_until(words, || {
            let ended = self.process.as_mut().unwrap().try_wait().unwrap();
            let found = self.log().contains(words);
            assert!(found || ended.is_none(), "the bot exited");
            found
        });
    }

    #[track_caller]
    pub fn start(&mut self) {
        self.launch();
        self.await_log("running");
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.process.as_ref().unwrap().id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    #[track_caller]
    pub fn await_exit(&mut self) -> ExitStatus {
        let status =
            wait_for("the bot to exit", || self.process.as_mut().unwrap().try_wait().unwrap());
        self.process = None;
        status
    }

    #[track_caller]
    pub fn stop(&mut self) {
        self.signal("TERM");
        assert!(self.await_exit().success());
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    pub fn by_bot(&self, room: &str, kind: &str) -> Vec<Value> {
        let mut events = self.moderator.timeline(room, 1000);
        events.retain(|event| event["sender"] == self.bot.id && event["type"] == kind);
        events
    }

    /// The bot's messages among the last `limit` events, each with the event that it replies to.
    fn messages(&self, room: &str, limit: usize) -> Vec<(String, Said)> {
        let mut messages: Vec<(String, Said)> = Vec::new();
        for event in self
            .moderator
            .timeline(room, limit)
            .iter()
            .filter(|event| event["sender"] == self.bot.id && event["type"] == MESSAGE)
        {
            let (content, relation) = (&event["content"], &event["content"]["m.relates_to"]);
            if relation["rel_type"] != "m.replace" {
                let said = Said {
                    id: text(&event["event_id"]),
                    body: text(&content["body"]),
                    content: content.clone(),
                    edits: 0,
                };
                messages.push((text(&relation["m.in_reply_to"]["event_id"]), said));
            } else if let Some((_, said)) =
                messages.iter_mut().find(|(_, said)| relation["event_id"] == said.id)
            {
                (said.body, said.content, said.edits) = (
                    text(&content["m.new_content"]["body"]),
                    content["m.new_content"].clone(),
                    said.edits + 1,
                );
            }
        }
        messages
    }

    pub fn said_in(&self, room: &str) -> Vec<Said> {
        self.messages(room, 500).into_iter().map(|(_, said)| said).collect()
    }

    #[track_caller]
    pub fn await_said(&self, room: &str, words: &str) -> Said {
        wait_for(words, || self.said_in(room).into_iter().rfind(|said| said.body.contains(words)))
    }

    /// Waits for the bot to say this to the moderators.
    #[track_caller]
    pub fn told(&self, words: &str) -> Said {
        self.await_said(&self.management, words)
    }

    pub fn times_told(&self, words: &str) -> usize {
        self.said_in(&self.management).iter().filter(|said| said.body.contains(words)).count()
    }

    pub fn replies_to(&self, event: &str) -> Vec<Said> {
        self.messages(&self.management, 60)
            .into_iter()
            .filter(|(target, _)| target == event)
            .map(|(_, said)| said)
            .collect()
    }

    #[track_caller]
    pub fn reply_to(&self, event: &str) -> Said {
        wait_for("a reply", || {
            self.replies_to(event).into_iter().rfind(|said| !said.body.starts_with('⏳'))
        })
    }

    pub fn type_in(&self, command: &str) -> String {
        self.moderator.say(&self.management, &format!("!svalinn {command}"))
    }

    #[track_caller]
    pub fn command(&self, command: &str) -> Said {
        self.reply_to(&self.type_in(command))
    }

    /// Waits until the bot has stored a prompt, which it shows by offering the choices.
    #[track_caller]
    pub fn await_choices(&self, prompt: &Said) {
        let is_offer =
            |reaction: &Value| reaction["content"]["m.relates_to"]["event_id"] == prompt.id;
        wait_until("the choices", || {
            self.by_bot(&self.management, "m.reaction").iter().any(is_offer)
        });
    }

    /// Answers a prompt with a reaction, and returns the bot's reply.
    #[track_caller]
    pub fn choose(&self, prompt: &Said, key: &str) -> Said {
        let before = self.replies_to(&prompt.id).len();
        self.moderator.react(&self.management, &prompt.id, key);
        wait_for("an answer", || {
            self.replies_to(&prompt.id)
                .into_iter()
                .skip(before)
                .rfind(|said| !said.body.starts_with('⏳'))
        })
    }

    /// Returns once the bot has read everything afresh and done all that follows from it. What has
    /// not happened by then is not going to.
    #[track_caller]
    pub fn settle(&self) -> Said {
        self.command("sync")
    }

    pub fn acl(&self, room: &str) -> Value {
        self.moderator.state(room, ACL, "")
    }

    pub fn denied(&self, room: &str) -> BTreeSet<String> {
        self.acl(room)["deny"].as_array().into_iter().flatten().map(text).collect()
    }

    /// Waits until the room denies exactly these.
    #[track_caller]
    pub fn await_denied(&self, room: &str, servers: &[&str]) {
        let wanted: BTreeSet<String> = servers.iter().map(|server| server.to_string()).collect();
        wait_until(&format!("the ACL to deny {servers:?}"), || self.denied(room) == wanted);
    }

    pub fn membership(&self, room: &str, user: &User) -> String {
        self.moderator.membership(room, user)
    }

    #[track_caller]
    pub fn await_membership(&self, room: &str, user: &User, wanted: &str) {
        wait_until(&format!("{} to have membership {wanted}", user.id), || {
            self.membership(room, user) == wanted
        });
    }

    pub fn is_redacted(&self, room: &str, event: &str) -> bool {
        self.moderator
            .find(&["rooms", room, "event", event])
            .is_some_and(|event| event["unsigned"].get("redacted_because").is_some())
    }

    /// Where the bot's last such state event stands in the room's timeline.
    #[track_caller]
    pub fn position(&self, room: &str, kind: &str, key: &str) -> usize {
        let is_it = |event: &Value| {
            event["sender"] == self.bot.id && event["type"] == kind && event["state_key"] == key
        };
        self.moderator.timeline(room, 1000).iter().rposition(is_it).unwrap()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            println!("The bot's log:\n{}", self.log());
            let timeline = self.moderator.request(
                "GET",
                &["rooms", &self.management, "messages"],
                "?dir=b&limit=15",
                Value::Null,
            );
            for event in timeline
                .iter()
                .flat_map(|page| page["chunk"].as_array())
                .flatten()
                .rev()
                .filter(|event| event["type"] == MESSAGE)
            {
                println!("{}: {}", text(&event["sender"]), text(&event["content"]["body"]));
            }
        }
    }
}

pub fn ban(entity: &str) -> Value {
    json!({"entity": entity, "recommendation": "m.ban", "reason": "abuse"})
}

pub fn spam(entity: &str) -> Value {
    json!({"entity": entity, "recommendation": "m.ban", "reason": "spam"})
}

fn rule_type(entity: &str) -> &'static str {
    if entity.starts_with('@') { "m.policy.rule.user" } else { "m.policy.rule.server" }
}

fn key(entity: &str) -> String {
    format!("rule:{entity}")
}

/// Whether a new user of this server is turned away from the room.
pub fn is_shut_out(server: &str, room: &str) -> bool {
    LAB[server].user("late").try_join(room, "home.test").is_err_and(|refusal| refusal.status == 403)
}
