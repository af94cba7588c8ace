//! Verdicts on events and invitations before anyone sees them. Pure.
//!
//! A `Judge` has a copy of the world, so that it can answer while the engine is busy. It decides
//! with the planner's rules and the protections' own code.

mod judge;
mod memory;
mod mirror;
pub mod pdu;
pub mod post;
mod presumed;

pub use judge::{Catch, Judge, Refused, Witness};

#[cfg(test)]
mod tests;
