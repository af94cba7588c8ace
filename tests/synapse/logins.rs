//! Logins that expire, accounts that are locked or suspended, and staying verified.

use std::collections::BTreeSet;
use std::fs;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::encryption::{Device, encrypt, signed_devices};
use crate::oauth_service::log_in_as;
use crate::proxy::{Treat, intercept};
use crate::world::*;

fn use_password(w: &mut World) {
    (w.config["user"], w.config["password"]) = (json!(w.bot.id), json!(PASSWORD));
    w.config["access_token"] = Value::Null;
}

fn saved(w: &World) -> Value {
    serde_json::from_slice(&fs::read(w.path("data/svalinn/session.json")).unwrap()).unwrap()
}

fn published(w: &World) -> Value {
    w.bot.call("POST", &["keys", "query"], json!({"device_keys": {&w.bot.id: []}}))
}

fn await_recovery(w: &World) {
    wait_until("a recovery key", || saved(w)["recovery_key"].is_string());
}

#[test]
fn an_expired_token_is_refreshed_and_a_soft_logout_keeps_the_device() {
    let mut w = World::new();
    use_password(&mut w);
    encrypt(&w, &w.management);
    let mut moderator = Device::new(&w.moderator);
    let expired = Arc::new(Mutex::new(BTreeSet::new()));
    let dead = expired.clone();
    let seen = intercept(&mut w, move |request| {
        let token = request.body["refresh_token"].as_str().or(request.token.as_deref());
        match token.is_some_and(|token| dead.lock().unwrap().contains(token)) {
            true => Treat::Json(
                401,
                json!({"errcode": "M_UNKNOWN_TOKEN", "error": "expired", "soft_logout": true}),
            ),
            false => Treat::Pass,
        }
    });
    let logins = || seen.lock().unwrap().iter().filter(|it| it.is("POST", "/login")).count();
    w.start();
    moderator.hear("started");
    await_recovery(&w);
    let first = saved(&w);

    expired.lock().unwrap().insert(text(&first["login"][1]));
    moderator.say(&w.management, "!svalinn status");
    moderator.hear("Protecting");
    w.stop();
    expired.lock().unwrap().insert(text(&saved(&w)["login"][1]));
    w.start();
    assert!(logins() == 1 && saved(&w)["refresh_token"] != first["refresh_token"]);

    let last = saved(&w);
    expired.lock().unwrap().extend([&last["login"][1], &last["refresh_token"]].map(text));
    moderator.say(&w.management, "!svalinn rooms");
    wait_until("a new login", || logins() == 2);
    moderator.say(&w.management, "!svalinn help ban");
    moderator.hear("--for");
    assert!(saved(&w)["device"] == first["device"] && signed_devices(&w) == 1);
}

#[test]
fn a_new_device_is_signed_again_under_the_same_identity() {
    let mut w = World::new();
    use_password(&mut w);
    w.start();
    await_recovery(&w);
    let (identity, mut device) =
        (published(&w)["master_keys"][&w.bot.id]["keys"].clone(), saved(&w)["device"].clone());
    for keeps_old_keys in [true, false] {
        w.stop();
        User { token: text(&saved(&w)["login"][1]), ..w.bot.clone() }.call(
            "POST",
            &["logout"],
            json!({}),
        );
        for entry in fs::read_dir(w.path("data/svalinn")).unwrap().flatten() {
            if !keeps_old_keys && entry.file_name().to_string_lossy().starts_with("keys-") {
                fs::remove_dir_all(entry.path()).unwrap();
            }
        }
        w.start();
        wait_until("the new device to be signed", || signed_devices(&w) == 1);
        assert_ne!(std::mem::replace(&mut device, saved(&w)["device"].clone()), device);
    }
    assert_eq!(published(&w)["master_keys"][&w.bot.id]["keys"], identity);
}

#[test]
fn it_advises_no_recovery_key_where_there_is_none() {
    let mut w = World::new();
    Device::new(&w.bot).make_identity();
    w.start();
    let advice = wait_for("the advice", || {
        Some(w.command("doctor")).filter(|it| it.body.contains("not verified"))
    });
    advice.has("no recovery set up");
}

#[test]
fn a_lock_or_suspension_is_named_waited_out_and_caught_up_with() {
    let (mut w, port) = (World::new(), crate::lab::free_port());
    use_password(&mut w);
    w.config["health_listen"] = json!(port);
    let (room, list) = (w.room(), w.list());
    w.start();
    for (how, path, key) in
        [("locked", "v2/users", "locked"), ("suspended", "v1/suspend", "suspend")]
    {
        let (user, device) = (w.member("home.test", &[&room]), saved(&w)["device"].clone());
        let path = format!("{path}/{}", w.bot.id);
        LAB["home.test"].admin("PUT", &path, json!({key: true}));
        w.rule(&list, &user.id);
        w.await_log(&format!("account is {how}"));
        let asked = w.cli(&["health"]);
        assert!(!asked.status.success() && printed(&asked).contains(how), "{}", printed(&asked));
        LAB["home.test"].admin("PUT", &path, json!({key: false}));
        w.await_membership(&room, &user, "ban");
        w.told(&format!("account was {how}"));
        assert_eq!(saved(&w)["device"], device);
    }
}

#[test]
fn a_bot_that_starts_while_locked_waits() {
    let mut w = World::new();
    let (room, path) = (w.room(), format!("v2/users/{}", w.bot.id));
    w.list_of(&["a.example"]);
    w.seed();
    LAB["home.test"].admin("PUT", &path, json!({"locked": true}));
    w.launch();
    w.await_log("account is locked");
    LAB["home.test"].admin("PUT", &path, json!({"locked": false}));
    w.await_denied(&room, &["a.example"]);
}

/// The fixture is a data folder of the first release, and what its homeserver had of its keys.
/// Never remake it.
#[test]
fn a_format_1_login_keeps_its_device_and_identity_and_gains_recovery() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1-keys");
    let keys: Value =
        serde_json::from_slice(&fs::read(format!("{fixture}/published-keys.json")).unwrap())
            .unwrap();
    let account = LAB["home.test"].register("keyed", false);
    let (device, device_keys) =
        keys["device_keys"][&account.id].as_object().unwrap().iter().next().unwrap();
    let bot = log_in_as(&account, device);
    bot.call("POST", &["keys", "upload"], json!({"device_keys": device_keys}));
    let identity = ["master", "self_signing", "user_signing"]
        .map(|it| (format!("{it}_key"), keys[format!("{it}_keys")][&bot.id].clone()));
    bot.call("POST", &["keys", "device_signing", "upload"], identity.into_iter().collect());

    for has_password in [true, false] {
        let mut w = World::new();
        w.bot = bot.clone();
        w.config["access_token"] = json!(bot.token);
        w.moderator.act("invite", &w.management, &bot);
        encrypt(&w, &w.management);
        w.copy_data_from(fixture);
        let seen = intercept(&mut w, |_| Treat::Pass);
        let mut session = saved(&w);
        [session["homeserver"], session["url"]] = [(); 2].map(|()| w.config["homeserver"].clone());
        session["login"] = if has_password { json!([bot.id, bot.token]) } else { Value::Null };
        fs::write(w.path("data/svalinn/session.json"), session.to_string()).unwrap();
        if has_password {
            use_password(&mut w);
        }
        bot.put_account_data("m.secret_storage.default_key", json!({}));
        let mut moderator = Device::new(&w.moderator);
        w.start();
        moderator.hear("started");
        await_recovery(&w);
        assert!(
            !seen
                .lock()
                .unwrap()
                .iter()
                .any(|it| it.is("POST", "/login") || it.is("POST", "/device_signing"))
        );
        assert!(saved(&w)["device"] == *device && signed_devices(&w) == 1);
        assert_eq!(
            published(&w)["master_keys"][&bot.id]["keys"],
            keys["master_keys"][&bot.id]["keys"]
        );
    }
}
