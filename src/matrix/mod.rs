//! The homeserver: login, sync, reads and writes.
//!
//! matrix-sdk does discovery, login, refresh and encryption, and sends each sync. Replies are read as
//! raw JSON, because the typed ones drop malformed events and hold a large room's state twice.

mod admin;
mod api;
mod batch;
mod crypto;
mod error;
mod http;
mod identity;
mod keys;
mod login;
mod oauth;

mod read;
mod saved;
mod server;
mod sync;
mod write;

pub use admin::{EventReport, Job, UserReport};
pub use api::{Api, SyncCall};
#[cfg(test)]
pub use api::{Call, Link};
pub use batch::{Batch, Invite, RoomUpdate};
pub use crypto::Crypto;
pub use error::{Error, Restriction};

pub use identity::{SigningError, Trust};
pub use login::{Grant, LoginError, adopt, connect};
pub use oauth::{Errand, OAuth};
pub use read::{Page, events_in};
pub use server::{Server, address};
pub use sync::{POLL, Session};
pub use write::{Speech, Write};
