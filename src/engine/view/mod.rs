//! What every wing may read: the world, the config and the store. It also carries the changes.

mod change;
mod incoming;
mod monitor;
mod outpost;
mod wake;
mod world;

pub use change::{Change, Echo, MemberNews, Watched};
pub use incoming::{Arrival, Incoming};
pub use monitor::Monitor;
pub use outpost::Outpost;
pub use wake::{Alarm, Pulse, RoomLocks};
pub use world::{Books, SettingsPen, Sight, View, WorldPen};
