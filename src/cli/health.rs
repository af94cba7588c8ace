//! `svalinn health`, for a container's health check.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use clap::Parser;

use super::{Action, Cli, Failure, Source, print};

/// A health check gets none of the bot's arguments. In a container the bot is process 1, and its
/// own say which config it has.
fn source_of_first_process() -> Option<Source> {
    let line = std::fs::read_to_string("/proc/1/cmdline").ok()?;
    let arguments =
        line.split_terminator('\0').skip_while(|argument| !argument.ends_with("svalinn"));
    match Cli::try_parse_from(arguments).ok()?.action {
        Action::Run(source) => Some(source),
        _ => None,
    }
}

pub async fn ask(source: Source) -> Result<(), Failure> {
    let source =
        if source.is_given() { source } else { source_of_first_process().unwrap_or(source) };
    let mut health =
        source.load()?.health.ok_or("health checks are off; set health_listen in the config")?;
    if health.listen.ip().is_unspecified() {
        health.listen.set_ip(if health.listen.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let client = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(5)).build()?;
    let reply = client.get(format!("http://{}/healthz", health.listen)).send().await;
    let reply = reply.map_err(|_| format!("unhealthy: no bot answers on {}", health.listen))?;
    match (reply.status().as_u16() == health.healthy_status, reply.text().await?) {
        (true, _) => print("healthy"),
        (false, why) => Err(format!("unhealthy: {}", why.trim()).into()),
    }
}
