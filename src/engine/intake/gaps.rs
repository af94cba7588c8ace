//! Fetches the events that a sync left out.
//!
//! It finds the gap's first event, and pages back to that. Some servers run on past a token into old
//! history, and paging forwards would too on Synapse, whose pages go by depth.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use ruma::RoomId;
use tracing::warn;

use super::state::Intake;
use crate::matrix::{Error, Page, RoomUpdate};
use crate::render::notice;
use crate::values::event::Event;

const MAX_EVENTS: usize = 2000;
const MAX_PAGES: usize = 100;
const AT_ONCE: usize = 8;
/// Every room waits while gaps are filled. What is not fetched by then is left to the room's reading.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn fill(bot: &Intake, updates: Vec<&mut RoomUpdate>, since: &str) {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    let fill = async |update: &mut RoomUpdate| {
        let mut missed = Vec::new();
        let fetched =
            tokio::time::timeout_at(deadline, fetch(bot, update, since, &mut missed)).await;
        if let Err(cause) = fetched.unwrap_or(Err(Error::Unavailable("it took too long".into()))) {
            warn!(room = %update.id, %cause, "could not fetch all the events in a gap");
            if update.id == bot.management {
                bot.desk.tell(notice::messages_missed());
            }
        }
        update.timeline.splice(..0, missed.into_iter().rev());
    };
    stream::iter(updates).for_each_concurrent(AT_ONCE, fill).await;
}

async fn first_after(
    bot: &Intake,
    room: &RoomId,
    since: &str,
    to: &str,
) -> Result<Option<Event>, Error> {
    let mut from = since.to_owned();
    for _ in 0..MAX_PAGES {
        let Page { events, next } = bot.api().first_after(room, &from, to).await?;
        match (events.into_iter().next(), next) {
            (None, Some(next)) => from = next,
            (first, _) => return Ok(first),
        }
    }
    Err(Error::Unavailable("its pages are all empty".into()))
}

/// Adds to `missed`, newest first.
async fn fetch(
    bot: &Intake,
    update: &RoomUpdate,
    since: &str,
    missed: &mut Vec<Event>,
) -> Result<(), Error> {
    let Some(mut from) = update.gap.clone() else { return Ok(()) };
    let is_new = |event: &Event| update.timeline.iter().all(|known| known.id != event.id);
    let Some(first) = first_after(bot, &update.id, since, &from).await?.filter(is_new) else {
        return Ok(());
    };
    for _ in 0..MAX_PAGES {
        let page = bot.api().back_to(&update.id, &from, since).await?;
        for event in page.events.into_iter().filter(is_new) {
            let is_first = event.id == first.id;
            missed.push(event);
            if is_first {
                return Ok(());
            }
        }
        let Some(next) = page.next else {
            // Nothing says where old history began among these.
            missed.clear();
            return Err(Error::Unavailable("its first event was not found again".into()));
        };
        from = if missed.len() < MAX_EVENTS { next } else { break };
    }
    Err(Error::Unavailable("there are too many".into()))
}
