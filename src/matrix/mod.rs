//! The homeserver: login, sync, reads, and the one writer.
//!
//! matrix-sdk runs encryption, and sync once that is needed. Other requests go through `Api` as raw
//! JSON, because the typed ones drop malformed events and hold a large room's state twice.

mod api;
mod batch;
mod crypto;
mod error;
mod gate;
mod login;
mod pace;
mod read;
mod sync;
mod write;
mod writer;

pub use api::Api;
pub use batch::{Batch, Invite, RoomUpdate};
pub use crypto::{Crypto, SigningError};
pub use error::Error;
pub use gate::{Priority, Rush, Ticket};
pub use login::{LoginError, Session, address, connect, reach};
pub use read::{EventReport, events_in};
pub use sync::POLL;
pub use write::{Speech, Write};
pub use writer::{Done, Writer};
