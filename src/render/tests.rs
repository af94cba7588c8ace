//! Snapshots of what the bot says. After a change of wording: `INSTA_UPDATE=always cargo test --lib`.

use ruma::html::{Html, SanitizerConfig};
use serde_json::json;

use super::status::Status;
use super::*;
use crate::acl::Diff;
use crate::dev::testing::{self, BOT, MODERATOR, NOW, Scene, host, list_id, room_id, user};
use crate::news::outcome::{Failure, Outcome, WhyNot};
use crate::news::problem::{Problem, advise};
use crate::plan::leak::{Leak, Suspect};
use crate::plan::preview::Preview;
use crate::plan::sanction::Sanction;
use crate::plan::{Finding, Focus};
use crate::policy::Change;
use crate::protection::Raid;
use crate::room::{Ability, Obstacle, Shortfall};
use crate::settings::{Subject, SummaryStyle};
use crate::values::event::kind;

/// A room whose name, and a list whose reasons, try to be markup.
fn scene() -> Scene {
    let (mut scene, id) = (Scene::new(), list_id("a"));
    scene.put(MODERATOR, kind::NAME, json!({"name": "Lobby <img src=x>"}));
    scene.put(MODERATOR, kind::ACL, json!({"allow": ["*"], "deny": ["old.example"]}));
    ["@a:spam.example", "@b:spam.example", "@troll:b.example"]
        .iter()
        .for_each(|member| scene.join(member));
    let with = |entity, reason: &str| Rule {
        reason: reason.into(),
        author: Some(user(MODERATOR)),
        written: NOW,
        ..testing::rule(&id, entity)
    };
    let takedown = Rule { takedown: true, ..with("secret.example", "secret") };
    scene.world.settings.list_mut(&id).shortcode = Some("coc".into());
    scene.set_list(
        &id,
        [
            with("spam.example", "<b>spam</b> @room"),
            with("@troll:b.example", "trolling"),
            with("*.com", ""),
            takedown,
        ],
    );
    scene
}

fn check(name: &str, message: impl Into<Message>) {
    let content = message.into().content();
    let [body, html] = ["body", "formatted_body"].map(|key| content[key].as_str().unwrap());
    let permitted = Html::parse(html);
    permitted.sanitize_with(&SanitizerConfig::strict());
    assert_eq!(
        permitted.to_string(),
        Html::parse(html).to_string(),
        "{name} uses HTML that the specification does not permit"
    );
    assert!(!content.to_string().contains("secret"), "{name} shows a takedown");
    insta::with_settings!({ omit_expression => true, prepend_module_to_snapshot => false }, {
        insta::assert_snapshot!(name, format!("{body}\n\n{html}"));
    });
}

#[test]
fn a_change_from_preview_to_report() {
    let mut scene = scene();
    let mut preview =
        Preview::of(&scene.world, scene.world.protected_rooms(), &Focus::everything());
    preview.note_stopped(&scene.world, &Vec::from_iter(scene.world.holds.keys().cloned()), NOW);
    check("preview", super::preview(&scene.world, &preview));
    check(
        "held",
        guard::subject(&scene.world, &Subject::Rule(Entity::guess("*.com").unwrap()), 0, NOW),
    );

    let before = scene.room().current_acl().cloned();
    scene.run();
    let (world, room) = (&scene.world, scene.room());
    let diff = Diff {
        unblocked: vec!["forgiven.example".into()],
        ..Diff::between(before.as_deref(), room.current_acl().map(|acl| &**acl))
    };
    let change =
        summary::AclChange { room, diff: &diff, removed: 2, people: [].into(), lifted: [].into() };
    check("summary", summary::summary(world, &change, SummaryStyle::Details));
    check("summary_brief", summary::summary(world, &change, SummaryStyle::Brief));

    let mut report = Outcome {
        rules_added: 4,
        server_rules_changed: true,
        written: [room.id.clone()].into(),
        ..Outcome::default()
    };
    world
        .policy
        .list(&list_id("a"))
        .unwrap()
        .rules()
        .for_each(|rule| report.rules.push(Change { rule: rule.clone(), added: true }));
    report
        .members
        .insert(Sanction::Kick, [user("@a:spam.example"), user("@x:secret.example")].into());
    let member = Some((Sanction::Kick, user("@b:spam.example")));
    report.failures.push(Failure {
        room: room.id.clone(),
        member,
        cause: WhyNot::Power(Obstacle::Outranked(100)),
    });
    check("report", outcome::outcome(world, &report, false));
    check(
        "why",
        explain::why(
            world,
            &crate::plan::explain::explain(
                world,
                &host("spam.example"),
                Some(&user("@a:spam.example")),
                None,
            ),
        ),
    );
    check(
        "acl",
        acl::overview(
            world,
            room,
            crate::plan::plan(world, room, &Focus::servers()).servers.as_ref(),
        ),
    );
}

#[test]
fn status_and_doctor() {
    let mut scene = scene();
    scene.join(MODERATOR);
    scene.put(MODERATOR, kind::POWER_LEVELS, json!({"users": {BOT: 100, MODERATOR: 50}}));
    let (world, id) = (&scene.world, scene.room.clone());
    check(
        "status_well",
        status::status(
            world,
            &Status {
                fullest: (3000, 0),
                protections: vec!["flood".to_owned()],
                ..Status::default()
            },
        ),
    );
    let problems = vec![
        Problem::Power(id.clone(), vec![Shortfall { ability: Ability::Acl, needs: 100, has: 50 }]),
        Problem::ListUnreadable(list_id("a"), "the bot is not in it".into(), Some(4)),
        Problem::NotInRoom(room_id("gone")),
        Problem::Acl(id, Finding::Rival(user("@other-bot:home.example"))),
    ];
    check("doctor", status::doctor(world, &problems, &advise(world)));
    check(
        "status_unwell",
        status::status(
            world,
            &Status {
                problems,
                held: 1,
                fullest: (61_990, 120),
                backlog: 12,
                rate_limited: true,
                backlog_takes: Some(std::time::Duration::from_secs(60)),
                ..Status::default()
            },
        ),
    );
}

#[test]
fn raids_leaks_and_reports() {
    let scene = scene();
    let (world, room, event) = (&scene.world, scene.room(), ruma::owned_event_id!("$event"));
    let mut caught = Raid {
        began: NOW,
        redactions: 40,
        tripped: [("flood".into(), 12)].into(),
        ..Raid::default()
    };
    for raider in (0..12).map(|n| user(&format!("@raider{n}:raid{}.example", n % 2))) {
        caught.admit(&room.id, &raider, false, false, 50);
        caught.deeds.sanctions.insert((Sanction::Ban, room.id.clone(), raider));
    }
    caught.note_sample("words", &user("@raider1:raid1.example"), "win at https://casino.example!");
    check("raid", raid::raid(world, &caught));
    let suspect = Suspect {
        host: host("b.example"),
        first: 3,
        later: 0,
        evidence: (event.clone(), event.clone()),
    };
    let leak = Leak {
        event: event.clone(),
        from: host("spam.example"),
        carriers: Vec::new(),
        untraceable: false,
    };
    check("leaks", acl::leaks(world, room, &vec![leak; 3], &[suspect]));
    let reports = [(user("@member:b.example"), "<i>rude</i>".to_owned())];
    check(
        "report_card",
        notice::report_card(
            world,
            (&room.id, &event),
            &user("@troll:b.example"),
            "<script>",
            &reports,
            1,
        ),
    );
}
