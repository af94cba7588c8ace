//! How often the moderators are pinged: a few times an hour at most.

use std::collections::BTreeMap;

use crate::values::recent::Window;
use crate::values::time::{HOUR, Timestamp};

const PER_HOUR: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Matter {
    Decision,
    Raid,
    Report,
    Loss,
}

#[derive(Default)]
pub struct Pings {
    all: Window,
    each: BTreeMap<Matter, Window>,
}

impl Pings {
    /// The hour's first of each kind always goes, so that a list's held rules cannot hush a raid.
    pub fn allows(&mut self, matter: Matter, now: Timestamp) -> bool {
        self.each.entry(matter).or_default().allows(now, HOUR, 1)
            | self.all.allows(now, HOUR, PER_HOUR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::testing::NOW;

    #[test]
    fn one_kind_cannot_use_up_anothers_ping() {
        let mut state = Pings::default();
        assert_eq!((0..50).filter(|_| state.allows(Matter::Decision, NOW)).count(), PER_HOUR);
        assert!(state.allows(Matter::Raid, NOW) && !state.allows(Matter::Raid, NOW));
        assert!(state.allows(Matter::Decision, NOW + HOUR));
    }
}
