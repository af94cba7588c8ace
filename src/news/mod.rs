//! What the bot has to tell, as data. `render` puts it into words.

pub mod history;
pub mod outcome;
pub mod problem;
