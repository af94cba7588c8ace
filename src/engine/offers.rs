//! Offers to put a moderator's ban or unban in a list.

use ruma::{OwnedUserId, RoomId, UserId};

use super::authoring;
use super::prompts::{Choice, Prompt};
use super::{Bot, outbox};
use crate::event::Event;
use crate::policy::Kind;
use crate::recent::{Recent, Window};
use crate::render::notice;
use crate::room::Member;
use crate::time::{HOUR, MINUTE, Timestamp};

#[derive(Default)]
pub struct State {
    /// A ban in several rooms is one decision.
    offered: Recent<(OwnedUserId, bool), Window>,
    turns: Window,
}

pub fn membership_changed(
    bot: &Bot,
    room: &RoomId,
    event: &Event,
    user: &UserId,
    before: Option<Member>,
) {
    let banned = event.membership().as_deref() == Some("ban");
    let was_banned = before.is_some_and(|member| !member.is_present());
    if event.sender == bot.me || banned == was_banned || !bot.ready.get() {
        return;
    }
    let world = bot.world();
    let (writable, listed) = (
        authoring::writable(bot, Kind::User),
        world.banning(Kind::User, user.as_str(), room).is_some(),
    );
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
    let (state, now) = (&mut *bot.offers.borrow_mut(), Timestamp::now());
    if !choices.is_empty()
        && state.offered.entry((user.to_owned(), banned)).allows(now, HOUR, 1)
        && state.turns.allows(now, MINUTE, 10)
    {
        choices.push(Choice::no("leave it"));
        drop(outbox::ask(
            bot,
            notice::by_hand(&world, room, &event.sender, user, banned),
            Prompt::new(choices),
        ));
    }
}
