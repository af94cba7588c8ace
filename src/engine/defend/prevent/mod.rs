//! Stops events before anyone sees them: briefs the judge that the listener asks, and is the policy
//! server of the rooms that want one.

mod briefing;
mod overview;
mod posts;
mod trial;

use super::screening::Screening;
use crate::engine::feature::Handles;

pub use briefing::record_refusals;
pub use overview::{advice, overview};
pub use posts::{PostError, Posts, forget, rooms, turn_off, turn_on};
pub use trial::Proof;

pub(super) fn start(handles: &Handles, screening: &Screening) -> Posts {
    if handles.config.listener.is_some() {
        briefing::start(handles, screening.clone());
    }
    // Even with no listener, a room may still name the bot from an earlier run.
    posts::start(handles)
}
