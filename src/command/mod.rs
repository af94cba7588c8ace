//! Commands: the front door for moderators. They translate, and the engine's wings do the work.

mod call;
mod declare;
pub mod find;
pub mod parse;
mod reply;
mod serve;
mod topics;

pub use serve::serve;

#[cfg(test)]
mod tests;
