//! How prevention is doing, for `status` and `doctor`.

use crate::engine::view::View;
use crate::news::problem::Advice;
use crate::render::prevention::Prevention;
use crate::values::time::{MINUTE, Timestamp};
use crate::verdict::post::{Holder, holder_of};

/// The command that asks for this has itself just passed the module, if that works.
fn is_recent(time: Option<Timestamp>) -> bool {
    time.is_some_and(|time| Timestamp::now().since(time) < 2 * MINUTE)
}

pub fn overview(view: &View) -> Prevention {
    let (world, listener) = (view.world(), view.config.listener.as_ref());
    let rooms = view.outpost.key.get().map(|key| {
        let own =
            world.protected_rooms().filter(|it| holder_of(it, &view.me, Some(key)) == Holder::Bot);
        own.map(|room| room.id.clone()).collect()
    });
    let asks = is_recent(view.outpost.traffic().module_called);
    Prevention {
        rooms,
        module: listener.and_then(|it| it.antispam_secret.as_ref()).map(|_| asks),
        refused: view.outpost.judge(|judge| judge.refusals.total).unwrap_or_default(),
    }
}

pub fn advice(view: &View) -> Vec<Advice> {
    let (Prevention { rooms, module, .. }, world) = (overview(view), view.world());
    let wanted =
        world.protected.iter().filter(|id| world.settings.room(id).policy_server.is_some());
    let off = Some(wanted.count()).filter(|count| *count > 0 && rooms.is_none());
    let (traffic, is_on) = (view.outpost.traffic(), rooms.is_some_and(|rooms| !rooms.is_empty()));
    let silent = (!module.unwrap_or(!is_on)).then(|| Advice::SilentModule {
        is_set_up: module.is_some(),
        has_wrong_secret: is_recent(traffic.wrong_secret),
    });
    let key_server = traffic.key_fault.clone().map(Advice::KeyServer);
    [silent, key_server, off.map(Advice::PolicyServerOff)].into_iter().flatten().collect()
}
