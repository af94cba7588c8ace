//! Which rooms the bot joins and protects: by command, invitation, config, space or upgrade.

mod invites;
mod rooms;

use super::feature::{Handles, Role};
use super::view::Change;

pub use rooms::{CoverError, Coverage, add, join_list, release};

pub fn start(handles: &Handles) -> Coverage {
    handles.add(rooms::State::default())
}

impl Role for rooms::State {
    fn hear(bot: &Coverage, change: &Change) {
        match *change {
            Change::Invite(invite) => invites::invited(bot, invite),
            Change::State(_) | Change::Settings { .. } => bot.alarm.soon(),
            Change::Resumed => {
                bot.state.borrow_mut().failed.clear();
                bot.alarm.soon();
            }
            _ => {}
        }
    }

    async fn wake(bot: &Coverage) {
        rooms::take_on_candidates(bot);
    }
}
