//! Senders who are taken to have just joined, before sync tells of it. A server can make up any
//! number of them, so they are few and soon dropped.

use std::collections::VecDeque;

use crate::plan::sanction::Target;
use crate::room::Room;
use crate::values::host::Host;
use crate::values::map::{HashMap, HashSet};
use crate::values::time::{MINUTE, Timestamp};

const MAX_ALL: usize = 20_000;
const MAX_A_SERVER: usize = 1000;

#[derive(Default)]
pub(super) struct Presumed {
    of_late: VecDeque<(Timestamp, Target)>,
    by_server: HashMap<Host, usize>,
    unconfirmed: HashSet<Target>,
}

impl Presumed {
    /// `None` if there are too many, or else whether they are new.
    pub fn add(&mut self, who: Target, now: Timestamp) -> Option<bool> {
        let host = Host::of(&who.1);
        if self.of_late.len() >= MAX_ALL || self.by_server.get(&host) >= Some(&MAX_A_SERVER) {
            return None;
        }
        *self.by_server.entry(host).or_default() += 1;
        self.of_late.push_back((now, who.clone()));
        Some(self.unconfirmed.insert(who))
    }

    /// Returns whether this join had been presumed.
    pub fn confirm(&mut self, who: &Target) -> bool {
        self.unconfirmed.remove(who)
    }

    pub fn confirm_members(&mut self, room: &Room) {
        self.unconfirmed.retain(|(id, user)| *id != room.id || room.members.tenure(user).is_none());
    }

    /// Takes out those whose join never came.
    pub fn expire(&mut self, now: Timestamp) -> Vec<Target> {
        let mut made_up = Vec::new();
        while let Some((_, who)) = self.of_late.pop_front_if(|(at, _)| now.since(*at) > MINUTE) {
            let host = Host::of(&who.1);
            let left = self.by_server.remove(&host).unwrap_or(1) - 1;
            self.by_server.extend((left > 0).then_some((host, left)));
            made_up.extend(self.unconfirmed.take(&who));
        }
        made_up
    }
}
