//! Protections and raids. What each protection catches and spares is in its unit tests.

use crate::world::*;

#[test]
fn a_raid_of_fifty_accounts_ends_in_one_server_ban_and_can_be_undone() {
    let mut w = World::new();
    let rooms = [(); 3].map(|()| w.room());
    w.own_list("ours");
    let names = rooms.each_ref().map(String::as_str);
    // The rooms are joined over federation once, and locally from then on.
    let scout = w.member("evil.test", &names);
    w.member("good.test", &names[..1]);
    let regular = LAB["good.test"].old_member(&names[..1]);
    w.await_membership(&rooms[0], &regular, "join");
    w.start();
    w.command("protections enable duplicates").has("duplicates is on");
    w.command("protections enable flood");

    // Whoever sent the text first may be the raid's victim.
    let first = scout.say(&rooms[0], "Join my channel for free coins today");
    wait_until("the first copy", || {
        w.moderator.find(&["rooms", &rooms[0], "event", &first]).is_some()
    });
    let (mut raiders, mut chat) = (Vec::new(), vec![first]);
    for n in 0..50 {
        let (raider, room) = (LAB["evil.test"].user("raider"), &rooms[n % 3]);
        raider.join(room);
        raiders.push((raider.say(room, "Join my channel for free coins today"), raider, room));
        chat.extend(
            (n % 10 == 0).then(|| regular.say(&rooms[0], "Does anyone know what is going on?")),
        );
    }
    let card = w.told("caught 50 accounts").has("evil.test (50)").has("duplicates");
    assert!(card.edits > 0 && w.times_told("Protections caught") == 1);
    for (spam, raider, room) in &raiders {
        w.await_membership(room, raider, "ban");
        wait_until("the spam to go", || w.is_redacted(room, spam));
    }
    let question = w.choose(&card, "🌐").has("block 1 server: evil.test").has(&scout.id);
    w.choose(&question, "✅").has("Added evil.test");
    rooms.iter().for_each(|room| w.await_denied(room, &["evil.test"]));
    chat.push(regular.say(&rooms[0], "Quiet again"));

    w.restart();
    w.choose(&card, "↩️").has("Unbanned 50 members").has("Removed 1 rule");
    rooms.iter().for_each(|room| w.await_denied(room, &[]));
    assert!(raiders.iter().all(|(_, raider, room)| w.membership(room, raider) == "leave"));
    assert!(
        w.membership(&rooms[0], &regular) == "join"
            && !chat.iter().any(|event| w.is_redacted(&rooms[0], event))
    );
    w.told("This was undone").lacks("lift this raid");
    w.command("raid undo").has("nothing to undo");
}

#[test]
fn a_flood_is_banned_but_not_a_backlog_a_moderator_or_an_exempt_user() {
    let mut w = World::new();
    let (room, lenient) = (w.room(), w.room());
    let [flooder, talker, exempt] = [(); 3].map(|()| w.member("home.test", &[&room, &lenient]));
    let chatter = |user: &User, room: &str| {
        (0..4).filter_map(|n| user.try_say(room, &format!("line {n}")).ok()).collect::<Vec<_>>()
    };
    w.start();
    w.command("protections").has("flood is off");
    w.command("protections config flood max_per_minute 3");
    w.command("protections enable flood");
    w.command(&format!("protections enable flood {lenient} --report-only")).has("report only in");
    w.command(&format!("exempt {}", exempt.id));
    w.stop();
    chatter(&talker, &room);
    w.start();
    chatter(&w.moderator, &room);
    chatter(&exempt, &room);
    let reported = chatter(&talker, &lenient);
    let flood = chatter(&flooder, &room);
    w.await_membership(&room, &flooder, "ban");
    wait_until("the flood to go", || flood.iter().all(|event| w.is_redacted(&room, event)));
    w.told("caught 2 accounts").has("1 account only reported");
    assert!(
        [&talker, &exempt].iter().all(|user| w.membership(&room, user) == "join")
            && !w.is_redacted(&lenient, &reported[3])
    );
    w.command("undo").has("Unbanned 1 member");
}

#[test]
fn a_join_wave_locks_the_room_and_its_accounts_can_be_banned_in_one_go() {
    let mut w = World::new();
    let room = w.room();
    w.start();
    w.command("protections config join-wave max_joins 2");
    w.command("protections enable join-wave");
    let wave = [(); 3].map(|()| w.member("home.test", &[&room]));
    let card = w.told("locked down");
    assert!(is_shut_out("good.test", &room));
    let said = wave[0].say(&room, "spam");
    w.choose(&card, "🔨").has("Banned 3 members");
    w.choose(&card, "🧹").has("Redacted 4 events");
    assert!(w.is_redacted(&room, &said));
    w.choose(&card, "↩️").has("Unlocked 1 room").has("Unbanned 3 members");
    assert!(!is_shut_out("good.test", &room));
}

#[test]
fn newcomers_are_muted_and_recent_joiners_can_be_removed_after_a_confirmation() {
    let mut w = World::new();
    let room = w.room();
    let old = LAB["home.test"].old_member(&[&room]);
    w.start();
    w.command("protections config newcomers servers evil.test");
    w.command("protections config newcomers action mute");
    w.command("protections enable newcomers");
    let (muted, other) = (w.member("evil.test", &[&room]), w.member("good.test", &[&room]));
    wait_until("the mute", || {
        w.moderator.state(&room, "m.room.power_levels", "")["users"][&muted.id] == -1
    });
    w.command("joins 10m").has("2 joins").has("evil.test (1)").has(&other.id);

    let question = w.command(&format!("since 10m ban {room}")).has("ban 2 members");
    let afterwards = w.member("home.test", &[&room]);
    w.choose(&question, "✅").has("Banned 2 members");
    assert_eq!(
        [&muted, &other, &old, &afterwards].map(|user| w.membership(&room, user)),
        ["ban", "ban", "join", "join"]
    );
    w.command("undo").has("Unbanned 2 members");
    w.command("undo").has("Unmuted 1 member");
    w.command("undo").has("nothing to undo");
}
