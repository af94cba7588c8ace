//! The built bot, tested from outside against real Synapse servers.

mod lab;
mod proxy;
mod world;

mod acl_commands;
mod authority;
mod budgets;
mod commands;
mod coverage;
mod encryption;
mod enforcement;
mod faults;
mod federation;
mod guards;
mod innocents;
mod lists;
mod members;
mod moving_over;
mod operating;
mod protections;
mod reports;
mod startup;
