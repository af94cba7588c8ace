//! The bot as an admin of its homeserver.

use serde_json::{Value, json};

use crate::lab::http;
use crate::proxy::{Treat, intercept};
use crate::world::*;

fn account(user: &User) -> Value {
    LAB["home.test"].admin("GET", &format!("v2/users/{}", user.id), Value::Null)
}

/// A bot that is an admin, and takes nobody else's reports.
fn admin() -> World {
    let mut w = World::on(&LAB["home.test"], "admin");
    w.config["poll_reports"] = json!(false);
    w
}

#[test]
fn accounts_are_suspended_locked_and_closed_but_not_the_wrong_ones() {
    let mut w = admin();
    let (troll, other_admin) = (LAB["home.test"].user("troll"), LAB["home.test"].user("admin"));
    let den = w.moderator.create_room(json!({}));
    troll.join(&den);
    let said = troll.say(&den, "abuse");
    w.start();
    for (command, key, wanted) in [
        ("suspend", "suspended", true),
        ("unsuspend", "suspended", false),
        ("lock", "locked", true),
        ("unlock", "locked", false),
    ] {
        w.command(&format!("{command} {}", troll.id)).has(key);
        assert_eq!(account(&troll)[key], wanted);
    }
    for (target, why) in [
        (&*w.bot.id, "bot's own"),
        (&w.moderator.id, "moderator"),
        (&other_admin.id, "an admin"),
        ("@mistyped:home.test", "no user"),
        ("@far:good.test", "another homeserver"),
    ] {
        ["lock", "deactivate --yes"]
            .iter()
            .for_each(|it| drop(w.command(&format!("{it} {target}")).has(why)));
    }
    assert!(w.bot.find(&["profile", "@mistyped:home.test"]).is_none());

    let question = w
        .command(&format!("deactivate {} --purge-messages", troll.id))
        .has("1 room")
        .has("cannot be undone");
    assert_eq!(account(&troll)["deactivated"], false);
    w.await_choices(&question);
    w.choose(&question, "✅").has("is deactivated").lacks("⚠️");
    assert!(account(&troll)["deactivated"] == true && w.is_redacted(&den, &said));
    w.command(&format!("history {}", troll.id)).has("deactivated by").has("suspended");
}

#[test]
fn rooms_are_blocked_and_shut_down_and_files_quarantined() {
    let mut w = admin();
    let protected = w.room();
    let [host, guest] = [(); 2].map(|()| LAB["home.test"].user("troll"));
    let den = host.create_room(json!({}));
    let upload = http(
        "POST",
        &format!("{}/_matrix/media/v3/upload", host.url),
        Some(&host.token),
        &json!("bad"),
    );
    let file = text(&upload.unwrap()["content_uri"]);
    let is_quarantined = || {
        let info = LAB["home.test"].admin("GET", &format!("v1/media/{}", &file[6..]), Value::Null);
        info["media_info"]["quarantined_by"].is_string()
    };
    w.start();
    for command in ["shutdown room", "block room", "quarantine"] {
        w.command(&format!("{command} {protected} --yes")).has("protected");
    }
    w.command(&format!("block room {den}")).has("is blocked");
    assert!(guest.try_join(&den, "home.test").is_err());
    w.command(&format!("unblock room {den}"));
    guest.join(&den);

    w.command(&format!("quarantine {file}")).has("is quarantined");
    assert!(is_quarantined());
    w.command(&format!("unquarantine {file}"));
    w.command(&format!("quarantine {}", host.id)).has("1 file").has("cannot be undone");
    assert!(!is_quarantined());
    w.command(&format!("quarantine {} --yes", host.id)).has("Quarantined 1 file");
    assert!(is_quarantined());

    let question = w.command(&format!("shutdown room {den}")).has("2 local members").has(&guest.id);
    w.await_choices(&question);
    assert_eq!(host.membership(&den, &guest), "join");
    w.choose(&question, "✅").has("2 local members removed");
    assert!(guest.try_join(&den, "home.test").is_err());
}

#[test]
fn the_specifications_endpoint_is_used_where_it_is_offered_and_a_partial_failure_is_told() {
    let mut w = admin();
    let troll = LAB["home.test"].user("troll");
    let seen = intercept(&mut w, |request| match () {
        () if request.is("GET", "/capabilities") => {
            Treat::Json(200, json!({"capabilities": {"m.account_moderation": {"suspend": true}}}))
        }
        () if request.path.contains("/client/v1/admin/suspend/") => Treat::Json(200, json!({})),
        () if request.is("GET", "/redact_status/") => {
            Treat::Json(200, json!({"status": "complete", "failed_redactions": {"$a": "no"}}))
        }
        () => Treat::Pass,
    });
    w.start();
    w.command(&format!("suspend {}", troll.id)).has("is suspended");
    let is_standard = |it: &crate::proxy::Request| {
        it.is("PUT", "/v1/admin/suspend/") && it.body == json!({"suspended": true})
    };
    assert!(seen.lock().unwrap().iter().any(is_standard) && account(&troll)["suspended"] == false);
    w.command(&format!("deactivate {} --purge-messages --yes", troll.id))
        .has("1 event could not be redacted");
}

#[test]
fn an_ordinary_account_says_what_it_lacks_and_an_admin_hears_of_reported_users() {
    let mut w = World::new();
    w.config["report_poll_interval"] = json!("300ms");
    let [troll, reporter] = [(); 2].map(|()| LAB["home.test"].user("user"));
    w.start();
    w.command(&format!("suspend {}", troll.id)).has("takes a server admin");
    LAB["home.test"].admin("PUT", &format!("v1/users/{}/admin", w.bot.id), json!({"admin": true}));
    w.restart();
    reporter.call("POST", &["users", &troll.id, "report"], json!({"reason": "threats in private"}));
    let card = w.told("threats in private").has(&troll.id).has(&reporter.id);
    w.await_choices(&card);
    assert_eq!(account(&troll)["suspended"], false);
    w.choose(&card, "⏸️").has("is suspended");
}
