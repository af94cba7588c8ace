//! Offers to put a moderator's ban or unban in a list.

use std::cell::RefCell;

use ruma::OwnedUserId;

use crate::engine::desk::{Choice, Prompt};
use crate::engine::feature::{Feature, Role};
use crate::engine::view::{Change, MemberNews};
use crate::policy::Kind;
use crate::render::notice;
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
    let mut choices: Vec<Choice> = match (banned, listed) {
        (true, false) => {
            let choice = |(index, list)| {
                let label = format!("ban in {}", crate::render::list(&world, list).plain());
                Choice::numbered(
                    index,
                    &label,
                    ["ban", user.as_str(), "--exact", "--list", list.as_str(), "--reason", &reason],
                )
            };
            writable.iter().take(8).enumerate().map(choice).collect()
        }
        (false, true) => {
            vec![Choice::new("✅", "yes", "remove the rule", ["unban", user.as_str(), "--exact"])]
        }
        _ => Vec::new(),
    };
    let (state, now) = (&bot.state, Timestamp::now());
    if !choices.is_empty()
        && state.offered.borrow_mut().entry((user.to_owned(), banned)).allows(now, HOUR, 1)
        && state.turns.borrow_mut().allows(now, MINUTE, 10)
    {
        choices.push(Choice::no("leave it"));
        drop(
            bot.desk.ask(
                notice::by_hand(&world, room, &event.sender, user, banned),
                Prompt::new(choices),
            ),
        );
    }
}
