//! Kicks, bans and mutes that no rule calls for.

use futures_util::{StreamExt, stream};
use ruma::{RoomId, UserId};

use super::state::Act;
use super::turns::Purpose;
use crate::engine::view::Change;
use crate::matrix::Error;
use crate::news::outcome::{Failure, Tally, WhyNot};
use crate::plan::act::Act as Planned;
use crate::plan::sanction::{Request, Sanction, Target};
use crate::values::event::{Object, kind};

impl From<Error> for WhyNot {
    fn from(error: Error) -> Self {
        Self::Server(error.to_string())
    }
}

impl Act {
    /// `Ok(false)` if there was nothing to do.
    pub async fn sanction(&self, target: &Target, request: &Request) -> Result<bool, WhyNot> {
        let is_due = || request.is_due(&self.view.world(), target);
        if !is_due().map_err(WhyNot::Power)? {
            return Ok(false);
        }
        if request.changes_levels() {
            let decide = |levels| request.act(&self.view.world(), target, Some(levels));
            let silenced = (request.sanction == Sanction::Mute).then_some(&*target.1);
            let changed = self.change_levels(&target.0, silenced, decide).await?;
            if changed && request.sanction == Sanction::Unmute {
                self.view.announce(Change::Unmuted(&target.1));
            }
            return Ok(changed);
        }
        let (mut tried, (room, user)) = (false, target);
        let ticket = match request.sanction {
            Sanction::Unban => self.ticket(Purpose::Unban, room, None),
            _ => self.ticket(Purpose::Removal, room, Some(user)),
        };
        let decide =
            async || request.act(&self.view.world(), target, None).inspect(|_| tried = true);
        match self.perform(&ticket, decide).await {
            Err(cause) if is_due() != Ok(false) => Err(cause.into()),
            // A try whose answer was lost leaves nothing to do for the next one.
            _ => Ok(tried),
        }
    }

    /// Calls `progress` with the number dealt with. One failure stops nothing.
    pub async fn sanction_all(
        &self,
        targets: impl IntoIterator<Item = Target>,
        request: &Request,
        progress: impl Fn(usize),
    ) -> Tally {
        let attempts = stream::iter(targets)
            .map(async |target| (self.sanction(&target, request).await, target));
        let mut attempts = std::pin::pin!(
            attempts.buffer_unordered(self.view.config.writes_in_flight).enumerate()
        );
        let mut tally = Tally::default();
        while let Some((index, (result, (room, user)))) = attempts.next().await {
            match result {
                Ok(true) => tally.done.push((room, user)),
                Ok(false) => {}
                Err(cause) => tally.failures.push(Failure {
                    room,
                    member: Some((request.sanction, user)),
                    cause,
                }),
            }
            progress(index + 1);
        }
        tally
    }

    /// Does what `decide` makes of a room's power levels. Returns whether it made anything of them.
    pub async fn change_levels(
        &self,
        room: &RoomId,
        silenced: Option<&UserId>,
        decide: impl Fn(Object) -> Option<Planned>,
    ) -> Result<bool, WhyNot> {
        let _turn = self.state.levels.lock(room).await;
        let (ticket, mut unread, mut tried) =
            (self.ticket(Purpose::Level, room, silenced), None, false);
        // Read only when the write's turn has come, or it would undo what an admin did meanwhile.
        let written = self.perform(&ticket, async || {
            let levels = match self.view.api().state_content(room, kind::POWER_LEVELS, "").await {
                Ok(levels) => {
                    levels.ok_or_else(|| WhyNot::Server("the room has no power levels".into()))
                }
                Err(cause) => Err(cause.into()),
            };
            decide(levels.map_err(|why| unread = Some(why)).ok()?).inspect(|_| tried = true)
        });
        let Some(done) = written.await? else { return unread.map_or(Ok(tried), Err) };
        self.await_state(room, kind::POWER_LEVELS, &done.event_id()?).await;
        Ok(true)
    }

    /// Waits briefly for sync to bring back a state event, so that the next step sees it.
    pub async fn await_state(&self, room: &RoomId, kind: &str, event: &ruma::OwnedEventId) {
        let arrived = || {
            self.view.world().rooms.get(room).is_none_or(|state| state.source(kind) == Some(event))
        };
        self.view.wait_for(std::time::Duration::from_secs(3), arrived).await;
    }
}
