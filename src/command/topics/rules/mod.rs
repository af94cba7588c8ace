//! Commands that read and write lists.

pub mod ban;
pub mod lists;
pub mod orders;
mod transfer;
mod unban;
