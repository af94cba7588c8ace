//! Carries a ban or unban that a person made in one room over to a list and the other rooms.

use std::cell::RefCell;

use ruma::OwnedUserId;
use tokio::task::spawn_local;

use crate::engine::desk::{Choice, Letter, Prompt};
use crate::engine::feature::{Feature, Role};
use crate::engine::view::{Change, MemberNews};
use crate::policy::{Kind, ListId};
use crate::render::notice;
use crate::room::Room;
use crate::settings::HandBans as Preference;
use crate::values::recent::{Recent, Window};
use crate::values::time::{HOUR, MINUTE, Timestamp};

type HandBans = Feature<State>;

#[derive(Default)]
pub struct State {
    /// A ban in several rooms is one decision.
    offered: RefCell<Recent<(OwnedUserId, bool), Window>>,
    turns: RefCell<Window>,
}

impl Role for State {
    fn hear(bot: &HandBans, change: &Change) {
        if let Change::Member(news) = change {
            offer(bot, news);
        }
    }
}

fn offer(bot: &HandBans, &MemberNews { room, event, user, before, .. }: &MemberNews) {
    let banned = event.membership().as_deref() == Some("ban");
    let was_banned = before.is_some_and(|member| !member.is_present());
    if event.sender == bot.me || banned == was_banned || !bot.is_ready() {
        return;
    }
    let world = bot.world();
    let (writable, listed) =
        (bot.writable(Kind::User), world.banning(Kind::User, user.as_str(), room).is_some());
    let reason = event.content.text("reason").unwrap_or_default();
    let ban_in = |list: &ListId| {
        ["ban", user.as_str(), "--exact", "--list", list.as_str(), "--reason", &reason]
            .map(str::to_owned)
    };
    let mut question = notice::by_hand(&world, room, &event.sender, user, banned);
    let (state, now) = (&bot.state, Timestamp::now());
    let is_news =
        || state.offered.borrow_mut().entry((user.to_owned(), banned)).allows(now, HOUR, 1);
    let mut choices: Vec<Choice> = match (banned, listed, &world.settings.preferences.hand_bans) {
        (true, true, _) | (true, _, Some(Preference::Off)) => return,
        // A room's own moderator has no say in the other rooms.
        (true, _, Some(Preference::List(list))) if world.is_moderator(&event.sender) => {
            if is_news() {
                let told = bot.desk.post(Letter::new(
                    &notice::listing_hand_ban(&world, room, &event.sender, user).into(),
                ));
                let (bot, by, command) = (bot.clone(), event.sender.clone(), ban_in(list));
                spawn_local(async move {
                    told.await.map(|message| {
                        bot.announce(Change::Order {
                            by: &by,
                            message: &message,
                            command: &command,
                        })
                    })
                });
            }
            return;
        }
        (true, ..) => {
            let choice = |(index, list)| {
                Choice::numbered(
                    index,
                    &format!("ban in {}", crate::render::list(&world, list).plain()),
                    ban_in(list),
                )
            };
            writable.iter().take(8).enumerate().map(choice).collect()
        }
        (false, true, _) => {
            vec![Choice::new("✅", "yes", "remove the rule", ["unban", user.as_str(), "--exact"])]
        }
        (false, false, _) => {
            let is_banned =
                |room: &&Room| room.members.get(user).is_some_and(|it| !it.is_present());
            let others: Vec<_> =
                world.protected_rooms().filter(is_banned).map(|room| room.id.clone()).collect();
            question = notice::unbanned_in_one_room(&world, room, &event.sender, user, &others);
            let yes = Choice::new(
                "✅",
                "yes",
                "unban them everywhere",
                ["unban", user.as_str(), "--exact", "--everywhere"],
            );
            Vec::from_iter((!others.is_empty()).then_some(yes))
        }
    };
    if !choices.is_empty() && is_news() && state.turns.borrow_mut().allows(now, MINUTE, 10) {
        choices.push(Choice::no("leave it"));
        drop(bot.desk.ask(question, Prompt::new(choices)));
    }
}
