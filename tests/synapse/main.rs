//! The built bot, tested from outside against real Synapse servers.

mod lab;
mod proxy;
mod world;

mod acl_commands;
mod commands;
mod coverage;
mod encryption;
mod enforcement;
mod faults;
mod federation;
mod guards;
mod lists;
mod members;
mod moving_over;
mod operating;
mod protections;
mod reports;
mod startup;
