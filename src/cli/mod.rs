//! The command line.

mod backup;
mod daemon;
mod health;
mod init;
mod login;
mod offline;
mod policy_server;
mod terminal;

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::{Config, Origin};

/// Where the container images of Svalinn, Mjolnir and Draupnir keep their config.
const IMAGE_CONFIGS: [&str; 2] = ["/data/config/svalinn.toml", "/data/config/production.yaml"];

/// One line for the user.
type Failure = Box<dyn std::error::Error>;

/// A Matrix moderation bot: ban lists in; kicks, ACLs and summaries out.
#[derive(Parser)]
#[command(name = "svalinn", version)]
struct Cli {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Run the bot
    #[command(visible_alias = "bot")]
    Run(Source),
    /// Ask for a homeserver and login, check them, and write a config
    Init {
        /// The file to write
        #[arg(long, value_name = "FILE", default_value = "svalinn.toml")]
        config: PathBuf,
    },
    /// Log in again by OAuth, for a config with oauth = true; stop the bot first
    Login(Source),
    /// Check the config and its local lists, with no network
    Check(Source),
    /// Show what list files would do to a room's saved state, with no network
    Plan(offline::PlanArgs),
    /// Ask a running bot whether it is healthy
    Health(Source),
    /// Save the settings and history as JSON; stop the bot first
    Backup {
        #[command(flatten)]
        source: Source,
        /// The file to write; without it, standard output
        file: Option<PathBuf>,
    },
    /// Load a backup into this config's account and data folder; stop the bot first
    Restore {
        #[command(flatten)]
        source: Source,
        file: PathBuf,
        /// Replace settings that the account already has
        #[arg(long)]
        force: bool,
    },
    /// Take the policy server out of every room, for a bot that will not start
    PolicyServer {
        #[arg(value_parser = ["off"], value_name = "off")]
        state: String,
        #[command(flatten)]
        source: Source,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct Source {
    /// A TOML or YAML config; SVALINN_* variables override it, or stand in for it
    #[arg(long, short, value_name = "FILE", group = "given")]
    config: Option<PathBuf>,
    /// Draupnir's YAML config
    #[arg(long, value_name = "FILE", group = "given")]
    draupnir_config: Option<PathBuf>,
    /// Mjolnir's YAML config
    #[arg(long, value_name = "FILE", group = "given")]
    mjolnir_config: Option<PathBuf>,
    /// A file that holds the access token
    #[arg(long, value_name = "FILE")]
    access_token_path: Option<PathBuf>,
    /// A file that holds the password
    #[arg(long, value_name = "FILE")]
    pantalaimon_password_path: Option<PathBuf>,
    /// A file that holds the antispam module's secret
    #[arg(long, value_name = "FILE")]
    http_antispam_authorization_path: Option<PathBuf>,
}

impl Source {
    fn is_given(&self) -> bool {
        [&self.config, &self.draupnir_config, &self.mjolnir_config]
            .iter()
            .any(|file| file.is_some())
    }

    fn origin(self) -> Origin {
        let bot = self
            .draupnir_config
            .as_ref()
            .map(|_| "draupnir")
            .or(self.mjolnir_config.as_ref().map(|_| "mjolnir"));
        let usual = || {
            ["svalinn.toml"]
                .iter()
                .chain(&IMAGE_CONFIGS)
                .map(Path::new)
                .find(|path| path.exists())
                .map(Path::to_owned)
        };
        let file = self.config.or(self.draupnir_config).or(self.mjolnir_config).or_else(usual);
        let secrets = [
            ("access_token", "--access-token-path", self.access_token_path),
            ("password", "--pantalaimon-password-path", self.pantalaimon_password_path),
            (
                "antispam_secret",
                "--http-antispam-authorization-path",
                self.http_antispam_authorization_path,
            ),
        ];
        let secret_files =
            secrets.into_iter().filter_map(|(key, flag, path)| Some((key, flag, path?))).collect();
        Origin { file, bot, secret_files }
    }

    fn load(self) -> Result<Config, Failure> {
        Ok(Config::load(&self.origin())?)
    }
}

/// Runs the `svalinn` program with these arguments, the first of which is its name.
///
/// `run` installs a log subscriber, signal handlers and a panic hook that ends the process, so call
/// this from a process of its own.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let cli = match Cli::try_parse_from(arguments) {
        Ok(cli) => cli,
        Err(usage) => {
            let _ = usage.print();
            return ExitCode::from(if usage.use_stderr() { 2 } else { 0 });
        }
    };
    match perform(cli.action) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            let _ = writeln!(std::io::stderr(), "svalinn: {failure}");
            ExitCode::FAILURE
        }
    }
}

fn perform(action: Action) -> Result<(), Failure> {
    match action {
        Action::Run(source) => block_on(daemon::run(source.origin())),
        Action::Init { config } => block_on(init::init(&config)),
        Action::Login(source) => block_on(login::again(&source.load()?)),
        Action::Check(source) => offline::check(&source.load()?),
        Action::Plan(arguments) => offline::plan(&arguments),
        Action::Health(source) => block_on(health::ask(source)),
        Action::Backup { source, file } => {
            block_on(backup::backup(&source.load()?, file.as_deref()))
        }
        Action::Restore { source, file, force } => {
            block_on(backup::restore(&source.load()?, &file, force))
        }
        Action::PolicyServer { source, .. } => block_on(policy_server::off(&source.load()?)),
        Action::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "svalinn", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
    }
}

fn block_on(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(4)
        .build()?;
    let result = runtime.block_on(Box::pin(work));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_timeout(std::time::Duration::from_secs(2));
    result
}

/// Unlike `println!`, this does not panic when the reader has gone.
fn print(text: &str) -> Result<(), Failure> {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => Err(cause.into()),
        _ => Ok(()),
    }
}
