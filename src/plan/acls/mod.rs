//! What each ACL should hold, which of its entries are the bot's, and who got past it.

pub mod blocklist;
pub mod leak;
pub mod ledger;
pub mod servers;
