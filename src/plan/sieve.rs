//! Finds the people whom some entities match, in one room after another.

use ruma::{OwnedUserId, UserId};

use crate::policy::{Entity, Kind, Matcher};
use crate::room::Room;
use crate::values::host::Host;

/// Up to this many literals are looked up one by one. More are cheaper to match members against.
const MAX_LOOKED_UP: usize = 200;

pub struct Sieve {
    all: Matcher<()>,
    users: Vec<OwnedUserId>,
    servers: Vec<Host>,
    /// The kinds of entity that take a scan.
    scanned: [bool; 3],
}

impl Sieve {
    pub fn new(entities: &[Entity]) -> Self {
        let (users, servers) = Default::default();
        let mut sieve = Self { all: Matcher::default(), users, servers, scanned: [false; 3] };
        for entity in entities {
            sieve.all.insert(entity, ());
            match (entity.kind(), entity.literal().filter(|_| entities.len() <= MAX_LOOKED_UP)) {
                (Kind::User, Some(name)) => sieve.users.extend(OwnedUserId::try_from(name)),
                (Kind::Server, Some(name)) => sieve.servers.extend(Host::parse(name)),
                (kind, _) => sieve.scanned[kind as usize] = true,
            }
        }
        sieve
    }

    fn has(&self, kind: Kind, name: &str) -> bool {
        self.all.any_matches(kind, name)
    }

    pub fn matches(&self, user: &UserId) -> bool {
        self.has(Kind::Server, &Host::name_of(user)) || self.has(Kind::User, user.as_str())
    }

    /// Banned members too. Someone may be found twice.
    pub fn members<'a>(&self, room: &'a Room) -> Vec<&'a OwnedUserId> {
        let members = &room.members;
        let mut found: Vec<_> = self.users.iter().flat_map(|user| members.any_case(user)).collect();
        found.extend(self.servers.iter().flat_map(|host| members.on(host)).map(|(user, _)| user));
        if self.scanned[Kind::User as usize] {
            let everyone = members.iter().map(|(user, _)| user);
            found.extend(everyone.filter(|user| self.has(Kind::User, user.as_str())));
        }
        if self.scanned[Kind::Server as usize] {
            let hosts = members.hosts().filter(|host| self.has(Kind::Server, host.as_str()));
            found.extend(hosts.flat_map(|host| members.on(host)).map(|(user, _)| user));
        }
        found
    }

    pub fn leavers<'a>(&self, room: &'a Room) -> Vec<&'a OwnedUserId> {
        let is_empty =
            self.users.is_empty() && self.servers.is_empty() && self.scanned == [false; 3];
        room.members
            .recently_left()
            .take_while(|_| !is_empty)
            .filter(|user| self.matches(user))
            .collect()
    }
}

/// The members, banned ones too, that these entities match. A literal costs only its own server.
pub fn matching<'a>(room: &'a Room, entities: &[Entity]) -> Vec<&'a OwnedUserId> {
    Sieve::new(entities).members(room)
}
