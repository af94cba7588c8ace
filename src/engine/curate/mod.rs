//! Looks after the community's own lists: ends temporary bans, and offers to list bans made by hand.

mod expiry;
mod hand_bans;

use super::feature::Handles;

pub use expiry::Expiries;

pub fn start(handles: &Handles) -> Expiries {
    handles.add(hand_bans::State::default());
    handles.add(expiry::State::default())
}
