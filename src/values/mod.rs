//! Plain values that every part uses. They know nothing of the bot.

pub mod decode;
pub mod digest;
pub mod event;
pub mod host;
pub mod map;
pub mod recent;
pub mod reference;
pub mod suggest;
pub mod time;
