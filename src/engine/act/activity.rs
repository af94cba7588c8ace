//! Where people are talking, which decides the order of equally urgent writes.

use std::time::Duration;

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::turns::Heat;
use crate::values::recent::Recent;
use crate::values::time::Timestamp;

const JUST_NOW: Duration = Duration::from_secs(300);
/// A message counts half as much after this many milliseconds.
const HALF_LIFE: f64 = 600_000.0;

#[derive(Default)]
pub(super) struct Activity {
    spoke: Recent<(OwnedRoomId, OwnedUserId), Timestamp>,
    /// The time at which one message would weigh as much as all of the room's together. Unlike a
    /// count, it can be compared whenever it was worked out.
    busyness: Recent<OwnedRoomId, u64>,
}

impl Activity {
    pub fn note(&mut self, room: &RoomId, sender: &UserId, at: Timestamp) {
        self.spoke.insert((room.to_owned(), sender.to_owned()), at);
        let busyness = self.busyness.entry(room.to_owned());
        let lesser = (-(busyness.abs_diff(at.0) as f64) / HALF_LIFE).exp2();
        *busyness = at.0.max(*busyness) + (HALF_LIFE * (1.0 + lesser).log2()) as u64;
    }

    pub fn heat(&self, room: &RoomId, user: Option<&UserId>, now: Timestamp) -> Heat {
        let spoke = user.and_then(|user| self.spoke.get(&(room.to_owned(), user.to_owned())));
        Heat {
            spoke: spoke.copied().filter(|at| now.since(*at) < JUST_NOW),
            busyness: self.busyness.get(&room.to_owned()).copied().unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::testing::{NOW, room_id, user};
    use crate::values::time::{DAY, MINUTE};

    #[test]
    fn many_recent_messages_outweigh_the_latest_one_and_old_ones_do_not() {
        let (mut activity, who) = (Activity::default(), user("@a:b.example"));
        let [busy, latest, once_busy] = ["busy", "latest", "once"].map(room_id);
        (0..10).for_each(|_| activity.note(&busy, &who, NOW.minus(6 * MINUTE)));
        (0..1000).for_each(|_| activity.note(&once_busy, &who, NOW.minus(DAY)));
        activity.note(&latest, &who, NOW);
        let heat = |room, user| activity.heat(room, user, NOW);
        assert!(
            heat(&busy, None) > heat(&latest, None) && heat(&latest, None) > heat(&once_busy, None)
        );
        assert!(heat(&latest, Some(&who)) > heat(&busy, Some(&who)));
    }
}
