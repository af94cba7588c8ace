//! The real binary, against a homeserver that answers at once.
#![allow(dead_code, reason = "each benchmark uses a part of it")]

pub mod bot;
pub mod homeserver;
