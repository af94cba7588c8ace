//! Ordinary behaviour that looks like an offence, with all protections between event and response.

use serde_json::{Value, json};

use crate::dev::testing::{NOW, Scene, event, state, user};
use crate::protection::*;
use crate::values::time::HOUR;

const REGULAR: &str = "@regular:far.example";
const NEWCOMER: &str = "@new:far.example";
const SECOND: Duration = Duration::from_secs(1);

struct Room {
    scene: Scene,
    protections: Protections,
    options: [Options; 12],
    raid: Option<Raid>,
}

impl Room {
    fn with(name: &str) -> Self {
        let mut scene = Scene::new();
        scene.join_long_ago(REGULAR);
        let values = [("mode".to_owned(), json!("on"))].into();
        scene.world.settings.protections.insert(name.into(), [(ALL_ROOMS.into(), values)].into());
        let sources = Sources { world: &scene.world, enabled: &[], configured: &[] };
        let options = ALL.map(|one| Options::resolve(one, None, &sources));
        let mut room = Self { scene, protections: Protections::default(), options, raid: None };
        room.change(NEWCOMER, "join");
        room
    }

    /// What is done, such as "Ban @user", each once. Redactions are "redact".
    fn see(&mut self, event: &Event) -> Vec<String> {
        let Scene { world, room, now } = &self.scene;
        world.set_clock(*now);
        let sighting = Sighting { room, event, arrived: *now, is_backlog: false, circle: "" };
        let verdicts = self.protections.judge(world, &sighting, &self.options);
        let responses = verdicts
            .iter()
            .flat_map(|it| self.protections.respond(world, &mut self.raid, it, event, |_| true));
        let named = responses.map(|response| match response {
            Response::Redact(..) => "redact".to_owned(),
            Response::Warn(..) => "warn".to_owned(),
            Response::Lockdown(..) => "lockdown".to_owned(),
            Response::Sanction((_, who), request) => format!("{:?} {who}", request.sanction),
        });
        std::collections::BTreeSet::from_iter(named).into_iter().collect()
    }

    fn change(&mut self, who: &str, membership: &str) -> Vec<String> {
        let event = state(who, kind::MEMBER, who, json!({"membership": membership}));
        self.scene.apply(&event, self.scene.now);
        self.see(&Event { sent: self.scene.now, ..event })
    }

    fn send(&mut self, who: &str, content: Value) -> Vec<String> {
        self.see(&Event { sent: self.scene.now, ..event(who, kind::MESSAGE, content) })
    }

    fn say(&mut self, who: &str, text: &str) -> Vec<String> {
        self.send(who, json!({"body": text}))
    }

    /// Sends messages that arrive at once, and returns what the last one leads to.
    fn burst(&mut self, who: &str, dates: impl IntoIterator<Item = Timestamp>) -> Vec<String> {
        let events =
            dates.into_iter().map(|sent| Event { sent, ..event(who, kind::MESSAGE, json!({})) });
        events.fold(Vec::new(), |_, event| self.see(&event))
    }

    fn flood(&mut self, who: &str) -> Vec<String> {
        self.burst(who, [self.scene.now; 11])
    }

    fn wait(&mut self, span: Duration) {
        self.scene.now = self.scene.now + span;
    }
}

const BANNED: [&str; 2] = ["Ban @new:far.example", "redact"];

#[test]
fn a_regular_is_warned_first_and_punished_only_for_going_on() {
    let mut room = Room::with("flood");
    assert_eq!(room.flood(NEWCOMER), BANNED);
    assert_eq!(room.flood(REGULAR), ["redact", "warn"]);
    room.wait(20 * SECOND);
    assert_eq!(room.flood(REGULAR), ["redact"]);
    room.wait(HOUR);
    assert_eq!(room.flood(REGULAR), ["Ban @regular:far.example", "redact"]);
}

#[test]
fn an_unban_forgives_the_count_and_the_warning() {
    let mut room = Room::with("flood");
    room.flood(REGULAR);
    room.protections.forgive(&user(REGULAR));
    assert!(room.say(REGULAR, "sorry").is_empty());
    room.wait(HOUR);
    assert_eq!(room.flood(REGULAR), ["redact", "warn"]);
}

#[test]
fn a_kicked_flooder_starts_afresh_but_rejoining_hides_no_flood() {
    let mut room = Room::with("flood");
    room.burst(NEWCOMER, [NOW; 10]);
    room.change(NEWCOMER, "join");
    assert_eq!(room.say(NEWCOMER, "again"), BANNED);
    room.change(NEWCOMER, "join");
    assert!(room.say(NEWCOMER, "sorry").is_empty());
}

#[test]
fn someone_who_has_just_left_keeps_the_standing_that_they_had() {
    let mut room = Room::with("flood");
    room.change(REGULAR, "leave");
    room.change(NEWCOMER, "leave");
    assert_eq!(room.flood(REGULAR), ["redact", "warn"]);
    assert_eq!(room.flood(NEWCOMER), BANNED);
}

#[test]
fn an_album_is_one_message_and_an_endless_one_is_a_flood() {
    let mut room = Room::with("flood");
    let caught = (1..100).find(|_| !room.send(NEWCOMER, json!({"msgtype": "m.image"})).is_empty());
    assert_eq!(caught, Some(40));
}

#[test]
fn a_late_delivery_is_no_flood_and_made_up_dates_hide_none() {
    let every =
        |step: Duration, from: Timestamp, count: u32| (0..count).map(move |n| from + step * n);
    let mut room = Room::with("flood");
    assert_eq!(
        room.burst(NEWCOMER, every(MINUTE, NOW.minus(HOUR), 11)),
        BANNED,
        "before their join"
    );

    let mut room = Room::with("flood");
    room.wait(HOUR);
    assert!(room.burst(NEWCOMER, every(MINUTE, NOW, 40)).is_empty());
    room.wait(2 * MINUTE);
    assert_eq!(
        room.burst(NEWCOMER, every(MINUTE, NOW + 41 * MINUTE, 11)),
        BANNED,
        "before the last delivery"
    );

    for (dates, why) in
        [(every(SECOND, NOW, 11), "a flood then"), (every(10 * SECOND, NOW, 61), "too many")]
    {
        let mut room = Room::with("flood");
        room.wait(HOUR);
        assert_eq!(room.burst(REGULAR, dates), ["redact", "warn"], "{why}");
    }
}

#[test]
fn the_first_sender_of_a_copied_text_is_spared_even_when_they_ask_again() {
    let (mut room, text) = (Room::with("duplicates"), "How do I set up the bridge on my server?");
    room.say(NEWCOMER, text);
    let done = ["@t1:a.example", "@t2:a.example", "@t3:a.example"].map(|troll| {
        room.change(troll, "join");
        room.say(troll, text)
    });
    assert_eq!(done[2], ["Ban @t1:a.example", "Ban @t2:a.example", "Ban @t3:a.example", "redact"]);
    assert!(room.say(NEWCOMER, text).is_empty());
}

#[test]
fn pills_and_custom_emoji_are_neither_links_nor_images() {
    let emoji =
        |size| format!("<img data-mx-emoticon src=\"mxc://a.example/x\" height=\"{size}\">");
    for (html, is_caught) in [
        (
            "<a href=\"https://matrix.to/#/#help:www.example\">#help:www.example</a>".to_owned(),
            false,
        ),
        (
            "<a href='https://matrix.to/#/!r:a.example/$e?via=www.example'>there</a>".to_owned(),
            false,
        ),
        (emoji(32), false),
        (emoji(900), true),
        (emoji(32) + "<IMG src=\"mxc://a.example/y\">", true),
        ("https://matrix.to/#/@a:a.example,https://pills.example".to_owned(), true),
        ("#1 offer: www.pills.example".to_owned(), true),
    ] {
        let done = Room::with("first-message")
            .send(NEWCOMER, json!({"body": "hi", "formatted_body": html}));
        assert_eq!(!done.is_empty(), is_caught, "{html}");
    }
}

#[test]
fn a_regular_who_rejoins_is_no_newcomer() {
    let mut room = Room::with("first-message");
    room.change(REGULAR, "leave");
    room.change(REGULAR, "join");
    assert!(
        room.say(REGULAR, "Back again: https://example.org/notes").is_empty()
            && room.raid.is_none()
    );
}

#[test]
fn an_edit_is_no_second_offence() {
    let mut room = Room::with("mentions");
    let body = Vec::from_iter((0..11).map(|n| format!("@u{n}:a.example"))).join(" ");
    let first = event(NEWCOMER, kind::MESSAGE, json!({"body": body}));
    let relation = json!({"rel_type": "m.replace", "event_id": first.id});
    assert_eq!(room.see(&first), ["redact"]);
    assert_eq!(room.send(NEWCOMER, json!({"body": body, "m.relates_to": relation})), ["redact"]);
    assert_eq!(room.say(NEWCOMER, &body), BANNED);
}
