//! The policy server's signing key: `policy.key` beside the login, as PKCS#8.

use std::io;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ruma_signatures::Ed25519KeyPair;
use tracing::warn;

use crate::store::{set_aside, write_private};

const FILE: &str = "policy.key";

fn parse(document: &[u8]) -> io::Result<Ed25519KeyPair> {
    Ed25519KeyPair::from_der(document, "policy_server".to_owned())
        .map_err(|_| io::ErrorKind::InvalidData.into())
}

pub fn load(folder: &Path) -> io::Result<Ed25519KeyPair> {
    parse(&std::fs::read(folder.join(FILE))?)
}

/// A key that is lost is replaced, and the rooms then get the new one.
pub fn load_or_make(folder: &Path) -> io::Result<Ed25519KeyPair> {
    match load(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::InvalidData => {
            let moved_to = set_aside(&folder.join(FILE))?;
            warn!(?moved_to, "the policy server's key is damaged");
        }
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
        found => return found,
    }
    let document = Ed25519KeyPair::generate();
    write_private(&folder.join(FILE), &document)?;
    parse(&document)
}

pub fn public_key(key: &Ed25519KeyPair) -> String {
    STANDARD_NO_PAD.encode(key.public_key())
}
