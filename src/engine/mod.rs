//! Keeps every room in line with the plan. `docs/architecture.md` draws the wings.
//!
//! Everything runs on one thread. No borrow of a cell is held across an `await` or an announcement,
//! so each stretch between two of them sees one consistent world.

mod abuse;
pub mod act;
pub mod coverage;
mod curate;
pub mod defend;
pub mod desk;
pub mod enforce;
mod feature;
pub mod intake;
mod root;
pub mod settings;
mod stop;
mod upkeep;
pub mod view;

pub use root::{Bot, run};
pub use stop::Stop;
pub use view::{Monitor, Outpost};
