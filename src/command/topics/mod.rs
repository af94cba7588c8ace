//! The commands, by topic. To add one, declare it in its topic's `COMMANDS`.

mod access;
mod acl;
mod admin;
mod decisions;
mod exemptions;
mod explain;
pub mod general;
mod members;
mod policy_server;
mod protections;
mod raids;
mod redact;
mod rooms;
mod rules;
mod settings;

use rules::{ban, lists};

use super::declare::Command;

pub const TOPICS: [(&str, &[Command]); 15] = [
    ("General", general::COMMANDS),
    ("Rooms", rooms::COMMANDS),
    ("Lists", lists::COMMANDS),
    ("Bans", ban::COMMANDS),
    ("Decisions", decisions::COMMANDS),
    ("Exemptions", exemptions::COMMANDS),
    ("Explanations", explain::COMMANDS),
    ("Settings", settings::COMMANDS),
    ("Members", members::COMMANDS),
    ("ACLs", acl::COMMANDS),
    ("Access", access::COMMANDS),
    ("Protections", protections::COMMANDS),
    ("Raids", raids::COMMANDS),
    ("Prevention", policy_server::COMMANDS),
    ("Admin", admin::COMMANDS),
];

pub fn all() -> impl Iterator<Item = &'static Command> {
    TOPICS.into_iter().flat_map(|(_, commands)| commands)
}
