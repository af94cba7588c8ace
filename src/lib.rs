//! Svalinn is a Matrix moderation bot. It follows shared ban lists, merges them into the server ACL
//! of every protected room, and removes a server's members before it shuts the door.
//!
//! The library offers one thing: [`run`], which is the `svalinn` program.

mod acl;
mod cli;
mod command;
mod config;
mod decode;
mod digest;
mod engine;
mod event;
mod host;
mod matrix;
mod monitor;
mod outcome;
mod plan;
mod policy;
#[cfg(feature = "probe")]
#[doc(hidden)]
pub mod probe;
mod problem;
mod protection;
mod recent;
mod reference;
mod render;
mod room;
mod settings;
mod store;
mod suggest;
#[cfg(test)]
mod testing;
mod time;

pub use cli::run;
