//! Gets things done: the room queue, the one writer, and each kind of write up to its echo.

mod activity;
mod acts;
mod queue;
mod reads;
mod rules;
mod sanction;
mod state;
mod turns;
mod writer;

pub use queue::{When, backoff};
pub use reads::Reads;
pub use state::{Act, JoinError};
pub use turns::{Purpose, Ticket, Urgency, UrgentOnly};
pub use writer::Writer;
