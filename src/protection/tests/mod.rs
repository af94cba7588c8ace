use serde_json::{Value, json};

use super::*;
use crate::dev::testing::{MODERATOR, NOW, Scene, event, room_id, state};
use crate::room::MJOLNIR_SETTING;
use crate::values::time::DAY;

const BAN: Option<Action> = Some(Action::Punish(Sanction::Ban));
const REDACT: Option<Action> = Some(Action::Redact);
const USER: &str = "@u:a.example";

struct Bench {
    scene: Scene,
    protection: Box<dyn Protection>,
    options: Options,
    room: OwnedRoomId,
    now: Timestamp,
    joined: Timestamp,
}

impl Bench {
    fn new(name: &str, settings: Value) -> Self {
        let (declaration, mut scene) = (find(name).unwrap(), Scene::new());
        let scopes = scene.world.settings.protections.entry(declaration.name.into()).or_default();
        scopes.insert(ALL_ROOMS.into(), serde_json::from_value(settings).unwrap());
        let options = Options::resolve(
            declaration,
            None,
            &Sources { world: &scene.world, enabled: &[], configured: &[] },
        );
        Self {
            scene,
            protection: (declaration.make)(),
            options,
            room: room_id("a"),
            now: NOW,
            joined: NOW,
        }
    }

    fn verdict(&mut self, event: &Event) -> Option<Verdict> {
        self.protection.judge(
            &Seen {
                room: &self.room,
                event,
                now: self.now,
                joined: self.joined,
                names: &self.scene.room().names,
                circle: "",
            },
            &self.options,
        )
    }

    fn send(&mut self, content: Value) -> Option<Action> {
        self.verdict(&event(USER, kind::MESSAGE, content)).map(|verdict| verdict.action)
    }

    fn say(&mut self, text: &str) -> Option<Action> {
        self.send(json!({"msgtype": "m.text", "body": text}))
    }

    fn member(&mut self, user: &str, content: Value, before: &str) -> Option<Action> {
        let mut event = state(user, kind::MEMBER, user, content);
        event.unsigned.set("prev_content", &json!({"membership": before}));
        self.verdict(&event).map(|verdict| verdict.action)
    }

    fn join(&mut self, user: &str, before: &str) -> Option<Action> {
        self.member(user, json!({"membership": "join"}), before)
    }
}

fn edit(new_content: Value) -> Value {
    json!({"body": "* x", "m.new_content": new_content, "m.relates_to": {"rel_type": "m.replace"}})
}

#[test]
fn flood_counts_across_rooms_by_arrival() {
    let mut bench = Bench::new("flood", json!({}));
    let verdicts: Vec<_> = (0..11u64)
        .map(|n| {
            bench.room = room_id(&format!("r{}", n % 3));
            bench.verdict(&Event {
                sent: Timestamp(n * 3_600_000),
                ..event(USER, kind::MESSAGE, json!({}))
            })
        })
        .collect();
    assert_eq!(
        verdicts.iter().flatten().map(|verdict| verdict.offences.len()).collect::<Vec<_>>(),
        [11]
    );
}

#[test]
fn flood_leaves_steady_talk_edits_and_reactions_alone() {
    let mut bench = Bench::new("flood", json!({}));
    for _ in 0..100 {
        bench.now = bench.now + Duration::from_secs(6);
        assert_eq!((bench.say("hi"), bench.send(edit(json!({})))), (None, None));
        assert_eq!(bench.verdict(&event(USER, kind::REACTION, json!({}))), None);
    }
}

#[test]
fn mentions_add_up_in_every_form_and_a_repeat_is_punished() {
    let mut bench = Bench::new("mentions", json!({"max_mentions": 3}));
    let content = json!({"body": "@room, @a:x.example!", "m.mentions": {"user_ids": ["@b:x.example"]},
        "formatted_body": "<a href=\"https://matrix.to/#/%40c%3Ax.example\">c</a>"});
    assert_eq!([bench.send(content.clone()), bench.send(edit(content))], [REDACT, BAN]);
}

#[test]
fn mentions_count_a_user_once_and_skip_what_a_reply_quotes() {
    let mut bench = Bench::new("mentions", json!({"max_mentions": 1}));
    let reply = json!({"body": "> @q:x.example @r:x.example\n\n@a:x.example mail me@x.example",
        "formatted_body": "<mx-reply>@q:x.example</mx-reply><a href=\"https://matrix.to/#/@a:x.example\">a</a>",
        "m.mentions": {"user_ids": ["@a:x.example"]}, "m.relates_to": {"m.in_reply_to": {}}});
    assert_eq!(bench.send(reply), None);
}

#[test]
fn words_are_found_through_disguises() {
    let mut bench = Bench::new(
        "words",
        json!({"words": ["Casino", "free money", "賭場"], "patterns": ["t\\.me/\\w+"]}),
    );
    for text in [
        "CASINO!",
        "ｃａｓｉｎｏ",
        "ca\u{200b}si\u{ad}no",
        "𝐜𝐚𝐬𝐢𝐧𝐨",
        "free\n money",
        "see T.me/x",
        "去賭場吧",
    ] {
        assert_eq!(bench.say(text), BAN, "{text}");
    }
    assert_eq!(bench.send(edit(json!({"body": "casino"}))), BAN);
    assert_eq!(bench.send(json!({"body": "hi", "formatted_body": "ca<b>si</b>n&#111;"})), BAN);
    assert_eq!(
        bench.send(json!({"msgtype": "m.image", "body": "my casino", "filename": "a.png"})),
        BAN
    );
    assert_eq!(
        bench.member(USER, json!({"membership": "join", "displayname": "Casino"}), "join"),
        BAN
    );
}

#[test]
fn words_spare_longer_words_and_old_members() {
    let mut bench = Bench::new("words", json!({"words": ["ass", ""]}));
    assert_eq!(bench.say("a classic assignment"), None);
    bench.joined = NOW.minus(DAY);
    assert_eq!(bench.say("ass"), None);
    bench.options = Bench::new("words", json!({"words": ["ass"], "newcomer_minutes": 0})).options;
    assert_eq!(bench.say("ass"), BAN);
}

#[test]
fn only_the_first_message_after_a_seen_join_is_judged() {
    let mut bench = Bench::new("first-message", json!({}));
    assert_eq!(bench.say("https://old-member.example"), None);
    for (first, expected) in [
        (json!({"msgtype": "m.image"}), BAN),
        (json!({"body": "see HTTPS://x.example"}), BAN),
        (
            json!({"body": "hi a", "formatted_body": "hi <a href=\"https://matrix.to/#/@a:x.example\">a</a>"}),
            None,
        ),
    ] {
        bench.join(USER, "leave");
        assert_eq!(
            [bench.send(first), bench.send(json!({"msgtype": "m.image"}))],
            [expected, None]
        );
    }
    bench.join(USER, "join");
    assert_eq!(bench.say("https://after-a-new-avatar.example"), None);
}

#[test]
fn media_catches_the_chosen_types_only() {
    let mut bench = Bench::new("media", json!({"types": ["voice", "sticker", "image"]}));
    assert_eq!(bench.send(json!({"msgtype": "m.audio", "org.matrix.msc3245.voice": {}})), REDACT);
    assert_eq!(bench.send(edit(json!({"msgtype": "m.image"}))), REDACT);
    assert!(bench.verdict(&event(USER, kind::STICKER, json!({}))).is_some());
    assert_eq!([bench.send(json!({"msgtype": "m.audio"})), bench.say("an image")], [None, None]);
}

#[test]
fn duplicates_catch_every_copy_from_many_accounts_or_rooms() {
    let copy = |user: &str| {
        event(user, kind::MESSAGE, json!({"body": "Buy my coin before it is too late"}))
    };
    let mut bench = Bench::new("duplicates", json!({}));
    let caught = |verdict: Option<Verdict>| verdict.map_or(0, |verdict| verdict.offences.len());
    assert_eq!(
        [0, 1, 2, 3].map(|n| caught(bench.verdict(&copy(&format!("@u{n}:a.example"))))),
        [0, 0, 0, 3]
    );
    let mut bench = Bench::new("duplicates", json!({}));
    let in_room = |name| {
        bench.room = room_id(name);
        caught(bench.verdict(&copy(USER)))
    };
    assert_eq!(["a", "a", "b", "c"].map(in_room), [0, 0, 0, 4]);
}

#[test]
fn duplicates_spare_greetings_and_established_members() {
    let mut bench = Bench::new("duplicates", json!({}));
    for (text, joined) in
        [("hello everyone", NOW), ("The meeting starts in ten minutes", NOW.minus(2 * DAY))]
    {
        for n in 0..10 {
            (bench.room, bench.joined) = (room_id(&format!("r{n}")), joined);
            assert_eq!(
                bench.verdict(&event(
                    &format!("@u{n}:a.example"),
                    kind::MESSAGE,
                    json!({"body": text})
                )),
                None
            );
        }
    }
}

#[test]
fn churn_warns_then_bans_and_a_rename_in_many_rooms_is_one_change() {
    let mut bench = Bench::new("membership-churn", json!({"max_changes": 2}));
    assert_eq!([(); 4].map(|()| bench.join(USER, "leave")), [None, None, Some(Action::Warn), BAN]);
    for n in 0..20 {
        bench.room = room_id(&format!("r{n}"));
        assert_eq!(bench.join(USER, "join"), None);
    }
}

#[test]
fn a_join_wave_is_distinct_uninvited_joins() {
    let mut bench = Bench::new("join-wave", json!({"max_joins": 2}));
    for n in 0..10 {
        let user = format!("@old{n}:a.example");
        assert_eq!(
            [bench.join(&user, "join"), bench.join(&user, "invite"), bench.join(USER, "leave")],
            [None; 3]
        );
    }
    let lockdown = Some(Action::Lockdown(span(60)));
    assert_eq!(
        ["@a:b.example", "@b:b.example", "@c:b.example"].map(|user| bench.join(user, "leave")),
        [None, lockdown, None]
    );
}

#[test]
fn newcomers_from_named_servers_go_and_members_stay() {
    let mut bench = Bench::new("newcomers", json!({"servers": ["A.example"], "action": "mute"}));
    assert_eq!(bench.join(USER, "leave"), Some(Action::Punish(Sanction::Mute)));
    assert_eq!(
        [bench.join(USER, "join"), bench.say("hi"), bench.join("@u:b.example", "leave")],
        [None; 3]
    );
}

#[test]
fn other_bots_names_and_settings_carry_over_until_overridden() {
    let mut scene = Scene::new();
    scene.room = room_id("control");
    scene.apply(
        &state(MODERATOR, MJOLNIR_SETTING, "BasicFloodingProtection", json!({"maxPerMinute": 30})),
        NOW,
    );
    let flood = scene.world.settings.protections.entry("flood".into()).or_default();
    flood.insert(
        room_id("quiet").to_string(),
        [("mode".into(), json!("report")), ("max_per_minute".into(), json!(5))].into(),
    );
    let enabled = [
        "BasicFloodingProtection",
        "MessageIsVideoProtection",
        "MessageIsVoiceProtection",
        "MentionLimitProtection",
    ]
    .map(String::from);
    let sources = Sources { world: &scene.world, enabled: &enabled, configured: &[] };
    let resolve =
        |name, room: &str| Options::resolve(find(name).unwrap(), Some(&room_id(room)), &sources);
    let flood =
        |room| (resolve("flood", room).mode, resolve("flood", room).number("max_per_minute"));
    assert_eq!([flood("other"), flood("quiet")], [(Mode::On, 30), (Mode::Report, 5)]);
    assert_eq!(resolve("media", "other").list("types"), ["video", "voice"]);
    assert_eq!(resolve("mentions", "other").number("max_mentions"), 3);
    assert_eq!(resolve("words", "other").mode, Mode::Off);
}

#[test]
fn dangerous_patterns_are_refused() {
    let setting =
        find("words").unwrap().settings.iter().find(|setting| setting.name == "patterns").unwrap();
    for pattern in ["(", "a*", "(a{1000}){1000}", "(a)\\1"] {
        assert!(setting.parse(&[pattern.to_owned()]).is_err(), "{pattern}");
    }
}

mod innocents;

#[test]
fn a_list_of_members_names_counts_as_mentions_and_talk_about_them_does_not() {
    let mut bench = Bench::new("mentions", json!({"max_mentions": 3}));
    for (n, name) in ["Ann Lee", "Bob", "Carol", "Dave", "the", "and"].iter().enumerate() {
        let user = format!("@m{n}:a.example");
        bench.scene.membership(&user, &user, json!({"membership": "join", "displayname": name}));
    }
    assert_eq!(bench.say("ann lee, Bob Carol DAVE buy pills"), REDACT);
    assert_eq!(bench.say("Bob and Carol told Dave that the build is broken again this week"), None);
    assert_eq!(bench.say("Bob Bob Bob Bob Bob"), None);
    assert_eq!(bench.send(json!({"body": "Ann Lee Bob Carol Dave", "m.mentions": {}})), None);
}

#[test]
fn links_go_by_their_real_domain() {
    let mut bench =
        Bench::new("links", json!({"allowed": ["good.example"], "denied": ["bad.good.example"]}));
    for fine in [
        "https://docs.good.example/a",
        "see main.rs",
        "#room:www.evil.example",
        "https://matrix.to/#/@a:b.example",
    ] {
        assert_eq!(bench.say(fine), None, "{fine}");
    }
    for caught in [
        "https://good.example@evil.example",
        "(www.evil.example)",
        "HTTP://good.example.evil.example",
        "bad.good.example/x",
    ] {
        assert_eq!(bench.say(caught), REDACT, "{caught}");
    }
    assert_eq!(bench.send(json!({"body": "x", "formatted_body": "<a href='https://evil.example'>good.example</a>"})), REDACT);
    bench.joined = NOW.minus(2 * DAY);
    assert_eq!(bench.say("https://evil.example"), None);
    let mut bench = Bench::new("links", json!({"denied": ["evil.example"]}));
    assert_eq!([bench.say("https://other.example"), bench.say("evil.example")], [None, REDACT]);
}

#[test]
fn length_counts_characters_and_lines() {
    let mut bench = Bench::new("length", json!({"max_characters": 10, "max_lines": 2}));
    let texts = ["éééééééééé", "a\nb", "12345678901", "a\nb\nc"];
    assert_eq!(texts.map(|text| bench.say(text)), [None, None, REDACT, REDACT]);
}

#[test]
fn only_different_trusted_reporters_count() {
    let trusted = ["@a:a.example", "@b:a.example", "@c:a.example"];
    let mut bench = Bench::new("trusted-reporters", json!({"reporters": trusted, "ban_at": 3}));
    let event = event(USER, kind::MESSAGE, json!({"body": "x"}));
    let seen = Seen {
        room: &bench.room,
        event: &event,
        now: NOW,
        joined: NOW,
        names: &Names::default(),
        circle: "",
    };
    let actions = ["@x:a.example", trusted[0], trusted[0], trusted[1], trusted[2]].map(|by| {
        bench.protection.reported(&seen, by.try_into().unwrap(), &bench.options).map(|it| it.action)
    });
    assert_eq!(actions, [None, None, None, REDACT, BAN]);
}

#[test]
fn words_match_inside_others_only_if_set_to_and_the_sample_shows_the_place() {
    assert_eq!(Bench::new("words", json!({"words": ["casino"]})).say("casinos"), None);
    let mut bench = Bench::new("words", json!({"words": ["casino"], "match": "anywhere"}));
    let body = format!("{} best casinos", "é".repeat(500));
    let sample = bench.verdict(&event(USER, kind::MESSAGE, json!({"body": body}))).unwrap().sample;
    assert!(sample.starts_with('…') && sample.ends_with("best casinos"), "{sample}");
}
