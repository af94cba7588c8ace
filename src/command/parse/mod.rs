//! From a message's text to a command's arguments. Pure.

pub mod ban_order;
pub mod usage;
pub mod words;
