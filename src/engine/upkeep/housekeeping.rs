//! Keeps the data folder on disk and bounded, and notices the end of a lock or suspension.

use std::time::Duration;

use tokio::time::sleep;
use tracing::info;

use crate::engine::desk::Letter;
use crate::engine::feature::{Feature, Role};
use crate::engine::view::Change;
use crate::render::notice;
use crate::store::Table;
use crate::values::time::{DAY, HOUR, Timestamp};

pub struct Flushing;

impl Role for Flushing {
    /// sled's own flushes are not sure to reach the disk.
    async fn wake(bot: &Feature<Self>) {
        while bot.store.fault().is_none() {
            bot.store.changed.notified().await;
            sleep(Duration::from_secs(1)).await;
            bot.store.flush().await;
        }
        bot.announce(Change::Settled);
    }
}

pub struct Tidying;

impl Role for Tidying {
    async fn wake(bot: &Feature<Self>) {
        let now = Timestamp::now();
        bot.store.drop_unused_blobs();
        bot.store.retain(Table::Handled, |_, at| now.since(*at) < 7 * DAY);
        bot.announce(Change::Tidy(now));
        bot.alarm.after(HOUR);
    }
}

pub struct Restrictions;

impl Role for Restrictions {
    /// The report can only be sent once the restriction has ended, so it also tells when that is.
    async fn wake(bot: &Feature<Self>) {
        loop {
            let restriction = bot.monitor.vitals().restriction;
            if let Some((restriction, since)) = restriction {
                let report = notice::was_restricted(&restriction.to_string(), since);
                let _ = bot.desk.post(Letter::new(&report.into())).await;
                bot.monitor.vitals().restriction = None;
                info!("the account is no longer {restriction}");
                bot.act.queue.retry_now();
                bot.announce(Change::Resumed);
            }
            bot.monitor.restricted.notified().await;
        }
    }
}
