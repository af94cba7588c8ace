//! The planner: lists, a room, settings and the ledger in; a plan out. Pure.
//!
//! Start-up, a new rule, a join, a preview and a dry run all call `plan`. An event only says
//! where to look.

mod acls;
mod acts;
pub mod admission;
pub mod budget;
pub mod explain;
pub mod gate;
mod guard;
mod members;
pub mod preview;
mod ruling;

mod sieve;
mod world;

pub use acls::leak;
use acls::{blocklist, ledger, servers};
pub use acts::{act, admin, lockdown, redaction, sanction};
use std::collections::BTreeSet;

pub use guard::{Concern, Hold, Standing};
pub use ledger::{Ledger, ROUNDS};
pub use members::{Step, is_planned, step};
pub use ruling::Force;
use ruma::OwnedUserId;
pub use servers::{Breakage, Draft, Finding, ServerPlan, first_acl};
pub use sieve::{Sieve, matching};
pub use world::{Limits, MODERATOR_LEVEL, Terms, World};

use crate::policy::{Entity, Kind};
use crate::room::Room;
use crate::values::host::Host;

/// Which part of a room to look at.
#[derive(Clone, Debug, Default)]
pub struct Focus {
    pub everyone: bool,
    pub servers: bool,
    pub users: BTreeSet<OwnedUserId>,
    /// Whoever matches these.
    pub entities: Vec<Entity>,
}

impl Focus {
    /// Past this many users or entities, looking at everyone is as quick and takes no memory.
    const MAX_NAMED: usize = 5000;

    pub fn everything() -> Self {
        Self { everyone: true, servers: true, ..Self::default() }
    }

    pub fn servers() -> Self {
        Self { servers: true, ..Self::default() }
    }

    pub fn user(user: OwnedUserId) -> Self {
        Self { users: [user].into(), ..Self::default() }
    }

    /// What a change to rules for these entities can affect.
    pub fn on<'a>(entities: impl IntoIterator<Item = &'a Entity>) -> Self {
        let mut focus = Self::default();
        for entity in entities.into_iter().filter(|entity| entity.kind() != Kind::Room) {
            focus.servers |= entity.kind() == Kind::Server;
            focus.entities.push(entity.clone());
        }
        focus.bound();
        focus
    }

    pub fn add(&mut self, other: &Self) {
        self.everyone |= other.everyone;
        self.servers |= other.servers;
        self.users.extend(other.users.iter().cloned());
        self.entities.extend(other.entities.iter().cloned());
        self.bound();
    }

    fn bound(&mut self) {
        // Many names times many rooms would be many copies, so entities give way sooner.
        if self.everyone || self.users.len() > Self::MAX_NAMED || self.entities.len() > 200 {
            *self = Self::everything();
        }
    }
}

#[derive(Debug, Default)]
pub struct Plan {
    /// `None` if the ACL was not looked at, or the room has turned it off.
    pub servers: Option<ServerPlan>,
    /// Sorted by user.
    pub members: Vec<(OwnedUserId, Step)>,
    /// Whom a list wants to act on, with its budget not asked yet. Charge them and plan again.
    pub uncharged: BTreeSet<OwnedUserId>,
}

#[cfg(test)]
impl Plan {
    /// Each change of membership, as "Kick @user".
    pub fn changes(&self) -> Vec<String> {
        let named =
            |(user, step): &(OwnedUserId, Step)| Some(format!("{:?} {user}", step.change()?));
        self.members.iter().filter_map(named).collect()
    }

    pub fn sweeps(&self) -> impl Iterator<Item = &redaction::Sweep> {
        self.members.iter().filter_map(|(_, step)| match step {
            Step::Do(_, sweep) => sweep.as_ref(),
            _ => None,
        })
    }

    pub fn removes_anyone(&self) -> bool {
        self.members.iter().any(|(_, step)| step.removes())
    }
}

pub fn plan(world: &World, room: &Room, focus: &Focus) -> Plan {
    let look_at_servers = focus.servers
        || focus.users.iter().any(|user| {
            room.members.is_present(user) && servers::is_news(world, room, &Host::of(user))
        });
    // A draft for a room that has turned ACLs off takes the bot's entries out.
    let managed = world.manages_acl(&room.id) || world.drafts.contains_key(&room.id);
    let servers = (look_at_servers && managed).then(|| servers::plan(world, room));
    let ledger = servers.as_ref().map(|plan| &plan.ledger).or(world.ledgers.get(&room.id));

    let mut users: Vec<&OwnedUserId> = focus.users.iter().collect();
    if focus.everyone {
        users.extend(room.members.iter().map(|(user, _)| user));
    } else {
        users.extend(matching(room, &focus.entities));
        let clearing = servers.iter().flat_map(|plan| &plan.ledger.clearing);
        users.extend(clearing.flat_map(|host| room.members.present_on(host)));
    }
    let mut uncharged = servers.as_ref().map(|plan| plan.uncharged.clone()).unwrap_or_default();
    let judge = |user: &OwnedUserId| {
        let (step, is_uncharged) = members::judge(world, room, ledger, user);
        uncharged.extend(is_uncharged.then(|| user.clone()));
        step.map(|step| (user.clone(), step))
    };
    let mut members: Vec<_> = users.into_iter().filter_map(judge).collect();
    members.sort_by(|a, b| a.0.cmp(&b.0));
    members.dedup_by(|a, b| a.0 == b.0);
    Plan { servers, members, uncharged }
}

#[cfg(test)]
mod tests;
