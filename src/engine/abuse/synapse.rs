//! Reports from Synapse's admin API, which has to be asked for them.

use tracing::warn;

use super::cards::{self, Cards};
use crate::engine::feature::{Feature, Handles, Role};
use crate::matrix::Error;
use crate::store::Table;
use crate::values::time::HOUR;

const MAX_PAGES: usize = 200;

type Polling = Feature<State>;

struct State(Cards);

pub(super) fn start(handles: &Handles, cards: Cards) {
    if handles.config.poll_reports {
        handles.add(State(cards));
    }
}

impl Role for State {
    async fn wake(bot: &Polling) {
        let mut pause = bot.config.timing.report_poll_interval;
        match fetch_new(bot).await {
            Ok(()) => {}
            // The account is no admin, or a proxy in front of the homeserver hides that API.
            Err(cause) if cause.is_not_offered() => pause = pause.max(HOUR),
            Err(cause) => warn!(%cause, "could not fetch the homeserver's reports"),
        }
        bot.alarm.after(pause);
    }
}

async fn fetch_new(bot: &Polling) -> Result<(), Error> {
    let last: Option<u64> = bot.store.get(Table::Meta, "last_report");
    // Reports that come in while paging push others onto the next page, so some are seen twice.
    let (mut fresh, mut from) = (std::collections::BTreeMap::new(), Some(0));
    for _ in 0..MAX_PAGES {
        let Some(offset) = from else { break };
        let (page, next) = bot.api().event_reports(offset).await?;
        let is_fresh = |report: &crate::matrix::EventReport| {
            last.map_or(report.received_ts >= bot.first_start, |last| report.id > last)
        };
        from = next.filter(|_| page.iter().all(is_fresh));
        fresh.extend(page.into_iter().filter(is_fresh).map(|report| (report.id, report)));
    }
    for (id, report) in fresh {
        let reason = report.reason.unwrap_or_default();
        if !cards::file(
            &bot.state.0,
            &report.room_id,
            &report.event_id,
            &report.sender,
            &report.user_id,
            &reason,
        )
        .await
        {
            break;
        }
        bot.store.put(Table::Meta, "last_report", &id);
    }
    Ok(())
}
