//! `svalinn run`: logging, signals, and logging in again when the token dies.

use std::io::IsTerminal;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;
use tracing::{error, info, warn};
use tracing_subscriber::EnvFilter;

use super::Failure;
use crate::config::{Config, Origin};
use crate::engine::{self, Monitor, Outpost, Stop};
use crate::matrix::{Error, LoginError, connect};

use crate::store::Store;

const PANIC_EXIT_CODE: i32 = 70;
/// A stop gives up on the rooms that it has not stepped out of after this long without progress.
const STEP_OUT_PATIENCE: Duration = Duration::from_secs(20);
/// Other servers go on asking until they have heard that the bot has stepped out.
const LINGER: Duration = Duration::from_secs(2);

pub async fn run(origin: Origin) -> Result<(), Failure> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let config = Rc::new(Config::load(&origin)?);
    start_logging(&config);
    let store = Rc::new(Store::open(&config.own_dir())?);
    // Only now: opening a damaged database may panic, and that is survived.
    exit_on_panic();
    let monitor = Arc::new(Monitor::new(config.account.request_timeout));
    if let Some(health) = config.health.clone() {
        let address = health.listen;
        let served = monitor.clone().serve(health).await;
        served.map_err(|cause| {
            format!("cannot listen on {address} ({cause}); choose another health_listen")
        })?;
    }
    let outpost = Arc::new(Outpost::default());
    if let Some(listener) = &config.listener {
        crate::listener::start(listener, store.folder(), &outpost)?;
    }
    let stop = async {
        let mut signalled =
            async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        signalled().await;
        tokio::select! { () = step_out(&outpost) => {}, () = signalled() => {} }
    };
    let result = tokio::select! {
        failure = supervise(&origin, config, &store, &monitor, &outpost) => Err(failure),
        () = stop => Ok(()),
    };
    store.flush().await;
    result.inspect(|()| info!("stopped"))
}

/// Lets the engine take the policy server out of its rooms, which would otherwise fall silent.
async fn step_out(outpost: &Outpost) {
    let mut posts = outpost.posts.subscribe();
    let at_first = *posts.borrow_and_update();
    outpost.is_stopping.send_replace(true);
    if at_first == 0 {
        // Time enough to note the last refusals.
        return tokio::time::sleep(Duration::from_millis(10)).await;
    }
    info!(
        rooms = at_first,
        "taking the policy server out of its rooms; another signal cuts that short"
    );
    while *posts.borrow_and_update() > 0 {
        if tokio::time::timeout(STEP_OUT_PATIENCE, posts.changed()).await.is_err() {
            let rooms = *posts.borrow();
            return error!(
                rooms,
                "the policy server is still in some rooms; start the bot again, or run `svalinn policy-server off`"
            );
        }
    }
    tokio::time::sleep(LINGER).await;
}

fn start_logging(config: &Config) {
    // The SDK logs every failed request as an error, and the bot says what matters of those.
    let usual = format!("off,svalinn={},matrix_sdk_crypto=error", config.log_level);
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(usual));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    let _ = if config.json_logs {
        logs.json().try_init()
    } else {
        logs.with_ansi(std::io::stderr().is_terminal()).try_init()
    };
}

/// A bot with one task dead would look alive and protect nothing. Its supervisor restarts it.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(PANIC_EXIT_CODE);
    }));
}

/// Returns only with a failure that trying again cannot mend.
async fn supervise(
    origin: &Origin,
    config: Rc<Config>,
    store: &Rc<Store>,
    monitor: &Arc<Monitor>,
    outpost: &Arc<Outpost>,
) -> Failure {
    let (mut account, mut has_run, mut pause) = (config.account.clone(), false, Duration::ZERO);
    loop {
        let began = std::time::Instant::now();
        let (cause, is_lasting): (Failure, bool) =
            match connect(&account, store.folder()).await {
                Ok(session) => {
                    (has_run, monitor.vitals().failure) = (true, None);
                    if let Some(url) = &session.url {
                        outpost
                            .home
                            .get_or_init(|| (session.user.server_name().to_owned(), url.clone()));
                    }
                    let engine = engine::run(
                        config.clone(),
                        store.clone(),
                        session,
                        monitor.clone(),
                        outpost.clone(),
                        crate::command::serve,
                    );
                    let Err(stop) = LocalSet::new().run_until(Box::pin(engine)).await;
                    let may_pass = match &stop {
                        Stop::Settings(_) => false,
                        Stop::Moved => true,
                        Stop::Homeserver(cause)
                        | Stop::Management(_, cause, _)
                        | Stop::Manager(_, cause) => match cause {
                            Error::Restricted(restriction) => {
                                monitor.note_restriction(*restriction);
                                true
                            }
                            Error::Unauthorized { .. } => true,
                            _ => {
                                cause.is_transient()
                                    && (store.has_run() || matches!(stop, Stop::Homeserver(_)))
                            }
                        },
                    };
                    if !may_pass {
                        return stop.into();
                    }
                    (stop.into(), false)
                }
                Err(LoginError::Request(cause)) if cause.is_transient() => {
                    if let Error::Restricted(restriction) = cause {
                        monitor.note_restriction(restriction);
                    }
                    (cause.into(), false)
                }
                // With no health check to fail, exiting is the only way to be noticed.
                Err(
                    cause @ (LoginError::Token | LoginError::Password(..) | LoginError::NoGrant),
                ) if has_run && config.health.is_some() => (cause.into(), true),
                Err(cause) => return cause.into(),
            };
        if monitor.vitals().failure.replace(cause.to_string()) != Some(cause.to_string()) {
            if is_lasting { error!("{cause}") } else { warn!("{cause}; starting again") }
        }
        if began.elapsed() > Duration::from_secs(60) {
            pause = Duration::ZERO;
        }
        tokio::time::sleep(pause).await;
        pause = (2 * pause).clamp(Duration::from_millis(500), Duration::from_secs(20));
        // A new token may have been put in place meanwhile.
        account = Config::load(origin).map_or(account, |config| config.account);
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// Runs itself in a second process, in which a task panics while another carries on.
    #[test]
    fn a_panic_in_one_task_ends_the_process() {
        if std::env::var_os("PANIC_IN_A_TASK").is_some() {
            exit_on_panic();
            let _ = super::super::block_on(async {
                tokio::spawn(async { panic!("on purpose") }).await.map_err(Into::into)
            });
            return;
        }
        let mut again = Command::new(std::env::current_exe().unwrap());
        let ended = again.arg("a_panic_in_one_task").env("PANIC_IN_A_TASK", "1").output().unwrap();
        assert_eq!(ended.status.code(), Some(PANIC_EXIT_CODE));
    }
}
