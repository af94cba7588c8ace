//! What is wrong, told once each, and the figures that say how the bot is doing.

use std::collections::BTreeSet;
use std::time::Duration;

use ruma::OwnedRoomId;
use tokio::task::spawn_local;
use tracing::warn;

use super::state::Desk;
use super::{Letter, Matter};
use crate::news::problem::{Advice, Problem, advise, missing_powers};
use crate::render::prevention::Prevention;
use crate::render::status::Status;
use crate::render::{Message, notice, problem, say};
use crate::room::Ability;
use crate::store::Table;
use crate::values::digest::Digest;
use crate::values::time::{MINUTE, Timestamp};

const TOLD: &str = "told";

fn mark(problem: &Problem) -> Digest {
    Digest::of(format!("{:?}", problem.identity()))
}

impl Desk {
    pub(super) fn recall_told(&self) {
        let told = self.view.store.get(Table::Meta, TOLD).unwrap_or_default();
        self.state.told_before.replace((told, Timestamp::now() + 5 * MINUTE));
    }

    /// Says what is new, and a restart makes nothing new.
    fn tell_problems(&self, problems: &[Problem], told: &BTreeSet<Problem>) {
        let (before, until) = &mut *self.state.told_before.borrow_mut();
        before.retain(|_| Timestamp::now() < *until);
        let (mut lines, mut is_loss) = (Vec::new(), false);
        for one in problems.iter().filter(|one| !told.contains(&one.identity())) {
            let line = problem::problem(&self.view.world(), one);
            warn!("{}", line.plain());
            if !before.remove(&mark(one)) {
                is_loss |= matches!(one, Problem::NotInRoom(_) | Problem::ListUnreadable(..));
                lines.push(line);
            }
        }
        let known: BTreeSet<Digest> =
            problems.iter().map(mark).chain(before.iter().copied()).collect();
        let message = Message::default().section(say!("⚠️ Needs attention:").strong(), lines);
        if message.is_empty() {
            return self.view.store.put(Table::Meta, TOLD, &known);
        }
        let letter = Letter::new(&message);
        let sent = if is_loss { self.alert(Matter::Loss, letter) } else { self.post(letter) };
        // A crash before it is out must not count as having told.
        let store = self.view.store.clone();
        spawn_local(async move { sent.await.map(|_| store.put(Table::Meta, TOLD, &known)) });
    }

    pub fn problems(&self) -> Vec<Problem> {
        let (world, sight, handed) =
            (self.view.world(), self.view.sight(), self.state.handed.borrow());
        let mut found: Vec<Problem> = handed.problems.values().flatten().cloned().collect();
        found.extend(self.view.store.fault().map(Problem::DataFolder));
        found.extend(
            Some(world.bystanders()).filter(|all| !all.is_empty()).map(Problem::Bystanders),
        );
        found.extend(
            sight.absent.contains(&self.view.management).then_some(Problem::ManagementLost),
        );
        for (id, list) in world.policy.lists() {
            let is_absent = id.room().is_some_and(|room| sight.absent.contains(&room));
            let cause = sight
                .faults
                .get(id)
                .cloned()
                .or(is_absent.then(|| "the bot is not in it".to_owned()));
            let in_force = || list.known.then(|| list.in_force().count());
            found.extend(cause.map(|cause| Problem::ListUnreadable(id.clone(), cause, in_force())));
        }
        for id in &world.protected {
            found.extend(sight.absent.contains(id).then(|| Problem::NotInRoom(id.clone())));
            found.extend(
                sight.failures.get(id).map(|cause| Problem::RoomFailing(id.clone(), cause.clone())),
            );
            let Some(room) = world.rooms.get(id) else { continue };
            let missing = missing_powers(&world, room);
            found.extend((!missing.is_empty()).then(|| Problem::Power(id.clone(), missing)));
            found.extend(handed.rooms.get(id).into_iter().flat_map(|room| &room.problems).cloned());
        }
        found.sort();
        found
    }

    pub fn advice(&self) -> Vec<Advice> {
        let mut advice = advise(&self.view.world());
        advice.extend(
            self.act.writer.rate_limited().map(|(times, last)| Advice::RateLimited(times, last)),
        );
        advice.extend(self.state.handed.borrow().advice.values().flatten().cloned());
        advice.sort();
        advice
    }

    pub fn status(&self, protections: Vec<String>, prevention: Prevention) -> Status {
        let (world, handed) = (self.view.world(), self.state.handed.borrow());
        let fills =
            world.protected.iter().filter_map(|id| handed.rooms.get(id)).map(|room| room.fill);
        let limited = self.act.writer.rate_limited();
        Status {
            fullest: fills.fold((0, 0), |most, fill| (most.0.max(fill.0), most.1.max(fill.1))),
            rate_limited: limited.is_some_and(|(_, last)| Timestamp::now().since(last) < MINUTE),
            dry_run: self.view.config.dry_run,
            problems: self.problems(),
            held: self.held().len(),
            reports: self.open_reports(),
            backlog: self.backlog(),
            backlog_takes: self.act.writer.turns.time_for(self.backlog()),
            protections,
            prevention,
        }
    }

    pub(super) fn review(&self) {
        let problems = self.problems();
        let told = self.state.told.replace(problems.iter().map(Problem::identity).collect());
        self.tell_problems(&problems, &told);
        for before in &told {
            let world = self.view.world();
            if let Problem::Power(id, _) = before
                && world
                    .protected_room(id)
                    .is_some_and(|room| missing_powers(&world, room).is_empty())
            {
                self.tell(notice::promoted(&world, id));
            }
        }
        self.ask_about_held();
        self.measure();
    }

    /// How many protected rooms do not yet, or cannot, follow the lists.
    pub fn out_of_line(&self) -> usize {
        let (world, handed) = (self.view.world(), self.state.handed.borrow());
        let in_line = world.protected_rooms().filter(|room| {
            let powerless =
                missing_powers(&world, room).iter().any(|lack| lack.ability != Ability::Speak);
            let behind = handed.rooms.get(&room.id).is_some_and(|room| room.is_behind);
            !powerless && !behind && !self.act.queue.is_failing(&room.id)
        });
        world.protected.len() - in_line.count()
    }

    fn measure(&self) {
        let (world, backlog) = (self.view.world(), self.backlog());
        let gauge = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        self.view.monitor.rooms_out_of_line.set(gauge(self.out_of_line()));
        self.view.monitor.protected_rooms.set(gauge(world.protected.len()));
        self.view.monitor.queue_depth.set(gauge(backlog));
        if backlog > 0 {
            self.state.review.after(Duration::from_secs(2));
        }
        let checked =
            |id: &OwnedRoomId| self.view.sight().tried.contains(id) && !self.act.queue.is_busy(id);
        let vitals = &mut *self.view.monitor.vitals();
        vitals.ready = vitals.ready || world.protected.iter().all(checked);
    }
}
