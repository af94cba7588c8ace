//! `svalinn init` and `svalinn login`, answered as a person would, and a `manager` who changes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::encryption::signed_devices;
use crate::oauth_service::{Service, serve};
use crate::proxy::{Treat, intercept};
use crate::world::*;

const CONFIG: &str = "made.toml";

struct Dialogue<'a>(&'a World, Child);

impl<'a> Dialogue<'a> {
    fn begin(w: &'a World, command: &str, answers: &[&str]) -> Self {
        let screen = File::create(w.path("screen")).unwrap();
        let mut asking = svalinn();
        asking.args([command, "--config"]).arg(w.path(CONFIG)).stdin(Stdio::piped());
        let child = asking.stdout(screen.try_clone().unwrap()).stderr(screen).spawn().unwrap();
        answers.iter().fold(Self(w, child), |dialogue, answer| dialogue.answer(answer))
    }

    fn answer(mut self, line: &str) -> Self {
        let _ = writeln!(self.1.stdin.as_mut().unwrap(), "{line}");
        self
    }

    fn screen(&self) -> String {
        fs::read_to_string(self.0.path("screen")).unwrap()
    }

    /// Opens the page that it names, and pastes the address that this ends at, if any.
    fn browse(mut self, service: &Mutex<Service>) -> Self {
        let page = wait_for("a page to open", || {
            assert!(self.1.try_wait().unwrap().is_none(), "{}", self.screen());
            Some(self.screen().split_once("Open ")?.1.split_once(' ')?.0.to_owned())
        });
        let end = service.lock().unwrap().visit(&page);
        if end.is_empty() { self } else { self.answer(&end) }
    }

    #[track_caller]
    fn end(mut self, is_success: bool, words: &str) -> String {
        let (status, screen) = (self.1.wait().unwrap(), self.screen());
        assert!(status.success() == is_success && screen.contains(words), "{screen}");
        screen
    }
}

fn run(w: &mut World) {
    w.spawn(svalinn().args(["run", "--config"]).arg(w.path(CONFIG)));
    w.await_log("running");
}

fn devices(w: &World) -> usize {
    w.bot.call("GET", &["devices"], Value::Null)["devices"].as_array().unwrap().len()
}

#[test]
fn init_checks_each_answer_and_writes_a_private_config_that_runs() {
    let mut w = World::new();
    let init = |password: &str, manager: &str| {
        Dialogue::begin(&w, "init", &[&w.bot.url, &w.bot.id, password, manager])
    };
    init("wrong", &w.management).end(false, "check user and password");
    init(PASSWORD, "@nobody").end(false, "there is no user @nobody:home.test");
    init(PASSWORD, &w.bot.id).end(false, "the bot's own account");
    assert!(!w.path(CONFIG).exists() && devices(&w) == 1);

    let link = format!("https://chat.example/#/room/{}", w.management);
    let screen = init(PASSWORD, &link).end(true, "recovery key is shown only this once");
    init(PASSWORD, &link).end(false, "exists already");
    assert_eq!(fs::metadata(w.path(CONFIG)).unwrap().permissions().mode() & 0o777, 0o600);
    let key = screen.lines().find(|line| line.starts_with("    ")).unwrap().trim();
    run(&mut w);
    w.command("status").has("Protecting 0 rooms");
    assert!((devices(&w), signed_devices(&w)) == (2, 1) && !w.log().contains(key));

    // The key that was shown is all that a new data folder needs.
    w.stop();
    fs::remove_dir_all(w.path("data")).unwrap();
    writeln!(File::options().append(true).open(w.path(CONFIG)).unwrap(), "recovery_key = {key:?}")
        .unwrap();
    run(&mut w);
    wait_until("the new device to be signed", || signed_devices(&w) == 2);
}

#[test]
fn init_follows_a_redirect_takes_a_short_name_and_warns_of_a_copied_token() {
    let mut w = World::new();
    let real = w.bot.url.clone();
    intercept(&mut w, move |request| Treat::Redirect(format!("{real}{}", request.path)));
    let client = format!("{}/element/#/home", text(&w.config["homeserver"]));
    let name = w.moderator.id.split(':').next().unwrap();
    Dialogue::begin(&w, "init", &[&client, "", &w.bot.token, name])
        .end(true, "copied from a client expires");
    let config = fs::read_to_string(w.path(CONFIG)).unwrap();
    assert!(config.contains(&w.bot.url) && config.contains(&w.moderator.id), "{config}");
}

fn an_oauth_login_lasts(has_device_flow: bool) {
    let mut w = World::new();
    let (room, list) = (w.room(), w.list());
    w.seed();
    let service = serve(&mut w, has_device_flow);
    let init = Dialogue::begin(&w, "init", &[&text(&w.config["homeserver"]), "y"]);
    init.browse(&service).answer(&w.management).end(true, "recovery key");
    run(&mut w);
    service.lock().unwrap().access = None;
    w.rule(&list, "a.example");
    w.await_denied(&room, &["a.example"]);
    w.stop();
    service.lock().unwrap().access = None;
    run(&mut w);
    w.command("status").has("Nothing needs attention");
    assert_eq!((devices(&w), signed_devices(&w)), (2, 1));

    Dialogue::begin(&w, "login", &[]).end(false, "stop it first");
    {
        let service = &mut *service.lock().unwrap();
        (service.access, service.refresh) = (None, None);
    }
    w.rule(&list, "b.example");
    w.await_log("svalinn login");
    assert!(
        !w.log().contains("secret-")
            && !fs::read_to_string(w.path(CONFIG)).unwrap().contains("secret-")
    );
    assert!(!w.await_exit().success());
    Dialogue::begin(&w, "login", &[]).browse(&service).end(true, "Logged in as");
    run(&mut w);
    w.await_denied(&room, &["a.example", "b.example"]);
    assert_eq!(signed_devices(&w), 2);
}

#[test]
fn an_oauth_login_by_device_code_lasts() {
    an_oauth_login_lasts(true);
}

#[test]
fn an_oauth_login_in_a_browser_lasts() {
    an_oauth_login_lasts(false);
}

#[test]
fn a_changed_manager_is_invited_and_told_who_else_is_there() {
    let mut w = World::new();
    w.bot.call("POST", &["rooms", &w.management, "leave"], json!({}));
    (w.config["management_room"], w.config["manager"]) = (Value::Null, json!(w.moderator.id));
    w.start();
    w.management = text(&w.bot.call("GET", &["joined_rooms"], Value::Null)["joined_rooms"][0]);
    w.moderator.join(&w.management);
    w.settle();

    let successor = LAB["home.test"].user("successor");
    w.config["manager"] = json!(successor.id);
    w.restart();
    w.told("whom the config names").has(&successor.id).has(&w.moderator.id).lacks("could not");
    successor.join(&w.management);
    w.reply_to(&successor.say(&w.management, "!svalinn status")).has("Protecting");
    // Somebody who leaves is not invited again at every start.
    successor.call("POST", &["rooms", &w.management, "leave"], json!({}));
    w.restart();
    w.settle();
    // Nor after an upgrade from the first release, which noted no manager.
    w.stop();
    (0..32)
        .for_each(|shard| w.bot.put_account_data(&format!("svalinn.settings.{shard}"), json!({})));
    w.start();
    let is_noted = |shard| {
        w.bot.account_data(&format!("svalinn.settings.{shard}")).to_string().contains(&successor.id)
    };
    wait_until("the manager to be noted", || (0..32).any(is_noted));
    assert_eq!(w.membership(&w.management, &successor), "leave");
}
