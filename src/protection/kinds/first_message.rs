//! A newcomer whose first message is an image or a link.

use ruma::{OwnedRoomId, OwnedUserId, RoomId, UserId};

use super::{links, media};
use crate::protection::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict};
use crate::values::event::kind;
use crate::values::recent::Recent;

pub static DECLARATION: Declaration = Declaration {
    name: "first-message",
    about: "A newcomer's first message is an image or a link.",
    stored: &[
        ("FirstMessageIsImageProtection", "types=image"),
        ("FirstMessageIsLinkProtection", "types=link"),
    ],
    settings: &[
        Setting::words(
            "types",
            &["image", "link"],
            "image link",
            "image (videos too), link, or both",
        ),
        Setting::action("ban"),
    ],
    counts: false,
    regulars: Regulars::Spared,
    make: || Box::<FirstMessage>::default(),
};

/// Those who joined and have not spoken. Whoever is forgotten counts as having spoken.
#[derive(Default)]
struct FirstMessage(Recent<(OwnedRoomId, OwnedUserId), ()>);

impl Protection for FirstMessage {
    fn spoke(&mut self, room: &RoomId, user: &UserId) {
        self.0.remove(&(room.to_owned(), user.to_owned()));
    }

    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        let key = (seen.room.to_owned(), seen.event.sender.clone());
        if seen.event.is_join() {
            self.0.insert(key, ());
            return None;
        }
        let contents = seen.contents();
        // A message that could not be decrypted was the first all the same.
        let spoke = !contents.is_empty() || seen.event.kind == kind::ENCRYPTED;
        spoke.then(|| self.0.remove(&key))??;
        let is = |wanted: &String| match wanted.as_str() {
            "link" => contents.iter().flat_map(links::found_in).any(|link| link.is_marked),
            _ => media::types(seen).iter().any(|found| ["image", "video"].contains(found)),
        };
        options.list("types").iter().any(is).then(|| seen.verdict(options.action()))
    }
}
