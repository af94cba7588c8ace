//! The built bot, tested from outside against real Synapse servers.

mod gate;
mod habits;
mod lab;
#[allow(dead_code, reason = "the simulator uses more of it")]
#[path = "../sim/model.rs"]
mod model;
mod oauth_service;
mod proxy;
mod world;

mod acl_commands;
mod admin;
mod antispam;
mod authority;
mod budgets;
mod commands;
mod coverage;
mod encryption;
mod enforcement;
mod faults;
mod federation;
mod guards;
mod homeservers;
mod init;
mod innocents;
mod lists;
mod logins;
mod members;
mod model_agrees;
mod moving_over;
mod operating;
mod policy_server;
mod protections;
mod reports;
mod startup;
mod telling;
mod typing;
