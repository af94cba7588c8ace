//! The homeserver: login, sync, reads, and the one writer.
//!
//! matrix-sdk does discovery, login, refresh and encryption, and sends each sync. Replies are read as
//! raw JSON, because the typed ones drop malformed events and hold a large room's state twice.

mod api;
mod batch;
mod crypto;
mod error;
mod gate;
mod identity;
mod keys;
mod login;
mod oauth;
mod pace;
mod read;
mod saved;
mod server;
mod sync;
mod write;
mod writer;

pub use api::Api;
pub use batch::{Batch, Invite, RoomUpdate};
pub use crypto::Crypto;
pub use error::{Error, Restriction};
pub use gate::{Priority, Rush, Ticket};
pub use identity::{SigningError, Trust};
pub use login::{Grant, LoginError, Session, adopt, connect};
pub use oauth::{Errand, OAuth};
pub use read::{EventReport, events_in};
pub use server::{Server, address};
pub use sync::POLL;
pub use write::{Speech, Write};
pub use writer::{Done, Writer};
