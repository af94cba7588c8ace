//! A server as ACLs see it.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;

use ruma::{ServerName, UserId};
use serde::{Deserialize, Serialize};

/// A server name in lower case, without its port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Host(Arc<str>);

impl Host {
    pub fn of(user: &UserId) -> Self {
        Self::from(user.server_name())
    }

    /// The same as text, which is rarely a copy.
    pub fn name_of(user: &UserId) -> Cow<'_, str> {
        match user.server_name().host() {
            name if name.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                name.to_ascii_lowercase().into()
            }
            name => name.into(),
        }
    }

    /// Like `of`, with the text from a pool.
    pub fn shared(user: &UserId, share: impl FnOnce(&str) -> Arc<str>) -> Self {
        Self(share(&Self::name_of(user)))
    }

    pub fn parse(name: &str) -> Option<Self> {
        <&ServerName>::try_from(name).ok().map(Self::from)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn text(&self) -> Arc<str> {
        self.0.clone()
    }

    pub fn is_ip_literal(&self) -> bool {
        self.0.starts_with('[') || self.0.parse::<Ipv4Addr>().is_ok()
    }
}

impl From<&ServerName> for Host {
    fn from(name: &ServerName) -> Self {
        Self(name.host().to_ascii_lowercase().into())
    }
}

impl Borrow<str> for Host {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
