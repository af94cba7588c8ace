//! Meowlnir keeps its rooms and lists in the management room's state. They are taken over once.

use ruma::OwnedRoomId;
use tracing::warn;

use crate::engine::feature::Handles;
use crate::policy::{Kind, ListId};
use crate::render::notice;
use crate::room::{MEOWLNIR_LISTS, MEOWLNIR_ROOMS};
use crate::settings::mjolnir::{PROTECTED_ROOMS, WATCHED_LISTS};
use crate::values::event::Object;
use crate::values::reference::RoomRef;
use crate::values::time::Timestamp;

pub async fn import_meowlnir(bot: &Handles) {
    const STEP: &str = "meowlnir_import";
    let content = |kind: &str| {
        let world = bot.world();
        let found = world
            .rooms
            .get(&bot.management)?
            .other_bots
            .get(&(kind.to_owned(), String::new()))
            .cloned();
        found.filter(|_| !world.settings.done.contains_key(STEP))
    };
    let (rooms, lists) = match (content(MEOWLNIR_ROOMS), content(MEOWLNIR_LISTS)) {
        (None, None) => return,
        (rooms, lists) => {
            (rooms.unwrap_or_default(), lists.unwrap_or_default().items::<Object>("lists"))
        }
    };
    let lists: Vec<(OwnedRoomId, Object)> =
        lists.into_iter().filter_map(|list| Some((list.get("room_id")?, list))).collect();
    let protected: Vec<String> = rooms.items("rooms");
    let import = async {
        // Scopes first, so that no list is ever applied more widely than it was.
        bot.settings
            .change(|settings| {
                for room in rooms.items::<OwnedRoomId>("skip_acl") {
                    settings.room_mut(&room).acl = false;
                }
                for (room, theirs) in &lists {
                    let list = settings.list_mut(&ListId::from(room));
                    list.shortcode = theirs.text("shortcode");
                    list.report_only = theirs.get("dont_apply") == Some(true);
                    list.only = (theirs.get("dont_apply_acl") == Some(true)).then_some(Kind::User);
                }
            })
            .await?;
        let links: Vec<String> =
            lists.iter().map(|(room, _)| RoomRef::new(room, []).link()).collect();
        bot.settings.edit(WATCHED_LISTS, |_| false, &links).await?;
        bot.settings.edit(PROTECTED_ROOMS, |_| false, &protected).await?;
        bot.settings
            .change(|settings| {
                settings.done.insert(STEP.to_owned(), Timestamp::now());
            })
            .await
    };
    match import.await {
        Ok(()) => bot.desk.tell(notice::imported(protected.len(), lists.len())),
        Err(cause) => {
            warn!(%cause, "Meowlnir's settings could not be imported; the next start tries again")
        }
    }
}
