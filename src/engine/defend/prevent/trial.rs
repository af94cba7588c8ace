//! Checks that other servers reach the bot, once a room names it as its policy server.

use ruma::RoomId;
use tokio::task::spawn_local;
use tokio::time::timeout;

use crate::engine::desk::{Letter, Matter};
use crate::engine::feature::Feature;
use crate::matrix::Error;
use crate::render::prevention;
use crate::values::time::Timestamp;
use crate::verdict::post::other_servers;

/// The wait after each probe, in twentieths of `request_timeout`. A probe that arrives together
/// with the policy is not asked about.
const WAITS: [u32; 4] = [1, 3, 6, 10];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    Asked,
    /// No other server is in the room.
    NobodyToAsk,
    /// It was not checked.
    Waived,
}

/// The proxy may have changed while the bot was away. One room tells, and the moderators decide,
/// since servers are often slow to ask just after an outage.
pub(super) fn after_return<S: 'static>(bot: &Feature<S>, room: &RoomId) {
    let world = bot.world();
    let wanted =
        world.protected_rooms().filter(|it| world.settings.room(&it.id).policy_server.is_some());
    if wanted.max_by_key(|it| other_servers(&world, it)).is_none_or(|largest| largest.id != room) {
        return;
    }
    let (bot, room) = (bot.clone(), room.to_owned());
    spawn_local(async move {
        let is_unasked = || bot.outpost.traffic().last_asked.is_none();
        if is_unasked() && run(&bot, &room).await == Ok(None) && is_unasked() {
            let fault = bot.outpost.traffic().key_fault.clone();
            let message = prevention::unreached(&bot.world(), fault.as_deref());
            drop(bot.desk.alert(Matter::Loss, Letter::new(&message.into())));
        }
    });
}

/// `None` if no server asked in time.
pub(super) async fn run<S>(bot: &Feature<S>, room: &RoomId) -> Result<Option<Proof>, Error> {
    if bot.world().rooms.get(room).is_none_or(|it| other_servers(&bot.world(), it) == 0) {
        return Ok(Some(Proof::NobodyToAsk));
    }
    let (outpost, began) = (&bot.outpost, Timestamp::now());
    let asked = async {
        loop {
            let next = outpost.asked.notified();
            if outpost.traffic().asked.get(&room.to_owned()).is_some_and(|at| *at >= began) {
                return Ok(Some(Proof::Asked));
            }
            next.await;
        }
    };
    let probe = async {
        let mut is_stopping = outpost.is_stopping.subscribe();
        for share in WAITS {
            bot.desk.probe(room).await?;
            let wait = bot.config.account.request_timeout * share / 20;
            if timeout(wait, is_stopping.wait_for(|it| *it)).await.is_ok() {
                return Ok(Some(Proof::NobodyToAsk));
            }
        }
        Ok(None)
    };
    tokio::select! { biased; proof = asked => proof, silence = probe => silence }
}
