//! Writes rules to lists and takes them out again.

use std::time::Duration;

use super::state::Act;
use super::turns::Purpose;
use crate::matrix::{Error, Write};
use crate::policy::{Entry, List, ListId, Rule, Slot};
use crate::values::event::Object;

const ECHO_WITHIN: Duration = Duration::from_secs(10);

impl Act {
    pub async fn write_rule(
        &self,
        list: &ListId,
        slot: &Slot,
        content: Object,
    ) -> Result<(), Error> {
        let room =
            list.room().ok_or_else(|| Error::Unavailable("a file is not written to".to_owned()))?;
        self.writer
            .write(Purpose::Rule, Write::Rule { room, slot: slot.clone(), content })
            .await
            .map(drop)
    }

    /// Waits until sync has brought a write back, so that the next command sees it.
    async fn await_echo(&self, list: &ListId, arrived: impl Fn(&List) -> bool) {
        let arrived = || self.view.world().policy.list(list).is_none_or(&arrived);
        if !self.view.wait_for(ECHO_WITHIN, arrived).await
            && let Some(room) = list.room()
        {
            self.read(&room, Duration::ZERO);
            self.view.wait_for(ECHO_WITHIN, arrived).await;
        }
    }

    /// Writes rules to their list, calling `progress` with the number written.
    pub async fn publish(
        &self,
        rules: &[Rule],
        progress: impl Fn(usize),
    ) -> Result<(), (usize, Error)> {
        for (done, rule) in rules.iter().enumerate() {
            self.write_rule(&rule.list, &rule.slot(), rule.content())
                .await
                .map_err(|cause| (done, cause))?;
            progress(done + 1);
        }
        if let Some(last) = rules.last() {
            let is_last = |entry: &Entry| {
                entry
                    .rule()
                    .is_some_and(|found| found.entity == last.entity && found.reason == last.reason)
            };
            self.await_echo(&last.list, |list| list.slots().get(&last.slot()).is_some_and(is_last))
                .await;
        }
        Ok(())
    }

    /// Blanks every rule in a list that `pick` picks, in all families, and returns how many.
    pub async fn withdraw(
        &self,
        id: &ListId,
        pick: impl Fn(&Rule) -> bool,
    ) -> Result<usize, Error> {
        let is_picked = |entry: &Entry| entry.rule().is_some_and(|rule| pick(rule));
        let slots: Vec<Slot> = {
            let world = self.view.world();
            let slots = world.policy.list(id).into_iter().flat_map(List::slots);
            slots.filter(|(_, entry)| is_picked(entry)).map(|(slot, _)| slot.clone()).collect()
        };
        for slot in &slots {
            self.write_rule(id, slot, Object::default()).await?;
        }
        self.await_echo(id, |list| {
            slots.iter().all(|slot| !list.slots().get(slot).is_some_and(is_picked))
        })
        .await;
        Ok(slots.len())
    }
}
