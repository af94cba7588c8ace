//! Reports from Synapse's admin API, which has to be asked for them.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use tracing::warn;

use super::cards::{self, Cards};
use crate::engine::feature::{Feature, Handles, Role};
use crate::matrix::{Error, EventReport, UserReport};
use crate::store::Table;
use crate::values::time::{DAY, HOUR, Timestamp};

const MAX_PAGES: usize = 200;

/// One of the two kinds of report.
trait Report: DeserializeOwned + 'static {
    const KIND: &str;
    /// The key under which the last one that was filed is stored.
    const LAST: &str;

    fn number(&self) -> (u64, Timestamp);

    /// Returns whether the moderators have it.
    async fn file(&self, cards: &Cards) -> bool;
}

impl Report for EventReport {
    const KIND: &str = "event_reports";
    const LAST: &str = "last_report";

    fn number(&self) -> (u64, Timestamp) {
        (self.id, self.received_ts)
    }

    async fn file(&self, cards: &Cards) -> bool {
        let reason = self.reason.as_deref().unwrap_or_default();
        cards::file(cards, &self.room_id, &self.event_id, &self.sender, &self.user_id, reason).await
    }
}

impl Report for UserReport {
    const KIND: &str = "user_reports";
    const LAST: &str = "last_user_report";

    fn number(&self) -> (u64, Timestamp) {
        (self.id, self.received_ts)
    }

    async fn file(&self, cards: &Cards) -> bool {
        let reason = self.reason.as_deref().unwrap_or_default();
        cards::file_user(cards, &self.target_user_id, &self.user_id, reason).await
    }
}

struct Polling<R>(Cards, std::marker::PhantomData<R>);

pub(super) fn start(handles: &Handles, cards: Cards) {
    if handles.config.poll_reports {
        handles.add(Polling::<EventReport>(cards.clone(), Default::default()));
        handles.add(Polling::<UserReport>(cards, Default::default()));
    }
}

impl<R: Report> Role for Polling<R> {
    async fn wake(bot: &Feature<Self>) {
        let mut pause = bot.config.timing.report_poll_interval;
        match fetch_new::<R>(&bot.state.0).await {
            Ok(()) => {}
            // The account is no admin, or a proxy in front of the homeserver hides that API.
            Err(cause) if cause.is_not_offered() => pause = pause.max(HOUR),
            Err(cause) => warn!(%cause, "could not fetch the homeserver's reports"),
        }
        bot.alarm.after(pause);
    }
}

async fn fetch_new<R: Report>(bot: &Cards) -> Result<(), Error> {
    let last: Option<u64> = bot.store.get(Table::Meta, R::LAST);
    // An account that is made an admin after months must not bring up all of them.
    let oldest = bot.first_start.max(Timestamp::now().minus(7 * DAY));
    let is_fresh =
        |report: &R| last.map_or(report.number().1 >= oldest, |it| report.number().0 > it);
    // Reports that come in while paging push others onto the next page, so some are seen twice.
    let (mut fresh, mut from) = (BTreeMap::new(), Some(0));
    for _ in 0..MAX_PAGES {
        let Some(offset) = from else { break };
        let (page, next) = bot.api().reports::<R>(R::KIND, offset).await?;
        from = next.filter(|_| page.iter().all(is_fresh));
        fresh.extend(page.into_iter().filter(is_fresh).map(|report| (report.number().0, report)));
    }
    for (id, report) in fresh {
        if !report.file(bot).await {
            break;
        }
        bot.store.put(Table::Meta, R::LAST, &id);
    }
    Ok(())
}
