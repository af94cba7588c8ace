//! Acts, and the decisions on those that no ACL or rule ban covers.

pub mod act;
pub mod admin;
pub mod lockdown;
pub mod redaction;
pub mod sanction;
