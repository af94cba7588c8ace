//! Keeps the device's keys published, and the device verified.

use tokio::task::spawn_local;
use tracing::{info, warn};

use crate::engine::act::backoff;
use crate::engine::feature::{Feature, Handles, Role};
use crate::matrix::{SigningError, Trust};
use crate::news::problem::{Advice, Problem};
use crate::render;

/// Cross-signing is tried this often before the moderators hear that it fails.
const QUIET_FAILURES: u32 = 6;

struct Keys;

pub(super) fn start(handles: &Handles) {
    let bot = handles.add(Keys);
    if bot.crypto().is_none() {
        bot.desk.set_problems("keys", vec![Problem::NoKeys]);
    }
    spawn_local(async move {
        if let Some(crypto) = bot.crypto() {
            crypto.keep_up().await;
        }
    });
}

impl Role for Keys {
    async fn wake(bot: &Feature<Self>) {
        let Some(crypto) = bot.crypto() else {
            let warning = render::problem::problem(&bot.world(), &Problem::NoKeys);
            warn!("{}", warning.plain());
            if bot.is_encrypted(&bot.management) == Some(true) {
                bot.desk.tell_unencrypted(warning).await;
            }
            return;
        };
        for failures in 1.. {
            let verified = Box::pin(crypto.verify(&bot.config.account)).await;
            match verified {
                Ok(Trust::Verified(Some(_))) => info!(
                    "made a recovery key; it is in session.json in the data folder, and worth a copy"
                ),
                Ok(Trust::Unverified { has_recovery }) => {
                    bot.desk.set_advice("keys", vec![Advice::Unverified { has_recovery }])
                }
                _ => {}
            }
            let may_pass =
                matches!(&verified, Err(SigningError::Request(cause)) if cause.is_transient());
            if !may_pass || failures >= QUIET_FAILURES {
                let problem = verified.err().map(|cause| Problem::CrossSigning(cause.to_string()));
                bot.desk.set_problems("keys", Vec::from_iter(problem));
            }
            if !may_pass {
                return;
            }
            tokio::time::sleep_until(backoff(failures.min(QUIET_FAILURES))).await;
        }
    }
}
