//! Decisions that wait for the moderators, each asked about once.

use std::collections::BTreeSet;

use ruma::OwnedRoomId;
use tokio::task::spawn_local;

use super::prompts::Prompt;
use super::state::Desk;
use super::{Letter, Matter};
use crate::plan::Standing;
use crate::render::{guard, notice, say};
use crate::settings::Subject;
use crate::store::{Table, meta};
use crate::values::digest::Digest;
use crate::values::time::{MINUTE, Timestamp};

/// A list cannot flood the management room with questions.
const MAX_QUESTIONS: usize = 10;

impl Desk {
    /// Everything that waits for a decision, each with its head count if that is at hand.
    pub fn held(&self) -> Vec<(Subject, usize)> {
        let (world, handed) = (self.view.world(), self.state.handed.borrow());
        let rules = world.holds.keys().filter(|entity| world.standing(entity).is_held());
        let budgets =
            world.budgets.waiting().map(|(list, who)| (Subject::Budget(list.clone()), who.len()));
        let mut held: Vec<_> =
            budgets.chain(rules.map(|entity| (Subject::Rule(entity.clone()), 0))).collect();
        let stranded = |id: &OwnedRoomId| {
            Some((Subject::Stranded(id.clone()), handed.rooms.get(id)?.stranded?))
        };
        held.extend(world.protected.iter().filter_map(stranded));
        held.extend(handed.held.values().flatten().cloned());
        for (id, list) in world.policy.lists() {
            held.extend(
                Some(list.held())
                    .filter(|count| *count > 0)
                    .map(|count| (Subject::Loss(id.clone()), count)),
            );
            let successor = id.room().and_then(|room| world.rooms.get(&room)?.successor.clone());
            let unwatched = successor
                .map(|(room, _)| room)
                .filter(|room| world.policy.list(&room.into()).is_none());
            held.extend(unwatched.map(|room| (Subject::Successor(room), 0)));
        }
        held.retain(|(subject, _)| {
            !matches!(subject, Subject::Successor(_)) || world.settings.decided(subject).is_none()
        });
        held
    }

    /// Whether the moderators have had a question of its own about this.
    pub fn was_asked(&self, subject: &Subject) -> bool {
        let state = self.state.questions.borrow();
        state.asked.as_ref().and_then(|asked| asked.get(subject)).is_some_and(Option::is_some)
    }

    pub(super) fn ask_about_held(&self) {
        let now = Timestamp::now();
        let mut open = self.held();
        // Those questions grow, and `budgets` looks after them.
        open.retain(|(subject, _)| !matches!(subject, Subject::Budget(_)));
        open.extend(
            self.view
                .world()
                .holds
                .keys()
                .filter(|entity| self.view.world().standing(entity) == Standing::Refused)
                .map(|entity| (Subject::Rule(entity.clone()), 0)),
        );
        let state = &mut *self.state.questions.borrow_mut();
        let asked = state.asked.get_or_insert_with(|| {
            self.view.store.get(Table::Meta, meta::ASKED).unwrap_or_default()
        });
        // Some holds show only once their room has been looked at.
        if self.act.queue.is_idle() {
            let still: BTreeSet<&Subject> = open.iter().map(|(subject, _)| subject).collect();
            for (_, prompt) in asked.extract_if(.., |subject, _| !still.contains(subject)) {
                if let Some(prompt) = prompt {
                    self.close_prompt(&prompt);
                }
            }
        }
        open.retain(|(subject, _)| !asked.contains_key(subject));
        let mut unasked = open.into_iter().peekable();
        while let Some((subject, count)) =
            unasked.next_if(|_| state.questions.allows(now, 5 * MINUTE, MAX_QUESTIONS))
        {
            asked.insert(subject.clone(), None);
            self.put_question(subject, count, now);
        }
        if unasked.peek().is_some() {
            self.state.review.after(MINUTE);
        }
        if unasked.peek().is_some() && state.overflow.allows(now, MINUTE, 1) {
            self.tell(notice::more_held(unasked.len()));
            asked.extend(unasked.map(|(subject, _)| (subject, None)));
        }
        let stored = (&self.view.world().holds, &*asked, &self.view.world().inherited);
        let digest = Digest::of(serde_json::to_vec(&stored).unwrap_or_default());
        if state.saved.replace(digest) != Some(digest) {
            self.view.store.put(Table::Meta, meta::HOLDS, stored.0);
            self.view.store.put(Table::Meta, meta::ASKED, stored.1);
            self.view.store.put(Table::Meta, meta::INHERITED, stored.2);
        }
    }

    fn put_question(&self, subject: Subject, count: usize, now: Timestamp) {
        let line = guard::subject(&self.view.world(), &subject, count, now);
        if matches!(&subject, Subject::Rule(entity) if self.view.world().standing(entity) == Standing::Refused)
        {
            return self.tell(say!("⛔ {}", line));
        }
        let sent = self.alert(
            Matter::Decision,
            Letter::asking(say!("⏸️ {}", line).into(), Prompt::deciding(&subject)),
        );
        let desk = self.clone();
        spawn_local(async move {
            let prompt = sent.await.ok();
            if let Some(slot) = desk
                .state
                .questions
                .borrow_mut()
                .asked
                .as_mut()
                .and_then(|asked| asked.get_mut(&subject))
            {
                *slot = prompt;
                desk.state.review.soon();
            }
        });
    }
}
