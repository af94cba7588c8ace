//! Fetches the events that a sync left out.
//!
//! It pages forwards from the last sync's token, and stops at the first event that this sync has.
//! Paging backwards would need a server to stop at that token, and some run on into old history.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use tracing::warn;

use super::state::Intake;
use crate::matrix::{Error, RoomUpdate};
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
        update.timeline.splice(..0, missed);
    };
    stream::iter(updates).for_each_concurrent(AT_ONCE, fill).await;
}

async fn fetch(
    bot: &Intake,
    update: &RoomUpdate,
    since: &str,
    missed: &mut Vec<Event>,
) -> Result<(), Error> {
    let (Some(to), mut from) = (&update.gap, since.to_owned()) else { return Ok(()) };
    for _ in 0..MAX_PAGES {
        let page = bot.api().events_after(&update.id, &from, to).await?;
        for event in page.events {
            if update.timeline.iter().any(|known| known.id == event.id) {
                return Ok(());
            }
            missed.push(event);
        }
        let Some(next) = page.next else { return Ok(()) };
        from = if missed.len() < MAX_EVENTS { next } else { break };
    }
    Err(Error::Unavailable("there are too many".into()))
}
