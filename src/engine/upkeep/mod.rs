//! Looks after the bot itself: its management room, its keys, its account and its data folder.

mod housekeeping;
mod keys;
mod management;
mod meowlnir;
mod succession;

use super::feature::Handles;

pub use management::{enter_management_room, greet};
pub use meowlnir::import_meowlnir;

pub fn start(handles: &Handles) {
    keys::start(handles);
    handles.add(management::Manager);
    handles.add(succession::State::default());
    handles.add(housekeeping::Restrictions);
    handles.add(housekeeping::Flushing);
    handles.add(housekeeping::Tidying);
}
