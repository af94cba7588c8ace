//! Svalinn is a Matrix moderation bot. It follows shared ban lists, merges them into the server ACL
//! of every protected room, and removes a server's members before it shuts the door.
//!
//! The library offers one thing: [`run`], which is the `svalinn` program.

mod acl;
mod cli;
mod command;
mod config;
mod dev;
mod engine;
mod listener;
mod matrix;
mod news;
mod plan;
mod policy;
mod protection;
mod render;
mod room;
mod settings;
mod store;
mod values;
mod verdict;

pub use cli::run;
#[cfg(feature = "probe")]
#[doc(hidden)]
pub use dev::probe;
