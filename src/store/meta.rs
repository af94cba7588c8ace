//! The keys in `Table::Meta` that more than one file uses. They are part of the format.

pub const ASKED: &str = "asked";
pub const BUDGETS: &str = "budgets";
pub const DIRECT_CHATS: &str = "direct_rooms";
pub const FIRST_START: &str = "first_start";
pub const FORMER_TAKEDOWNS: &str = "former_takedowns";
pub const HOLDS: &str = "holds";
pub const INHERITED: &str = "inherited";
pub const POSITION: &str = "position";
