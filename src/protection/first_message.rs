//! A newcomer whose first message is an image or a link.

use ruma::{OwnedRoomId, OwnedUserId};

use super::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, media, text};
use crate::values::event::{Object, kind};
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

fn has_link(content: &Object) -> bool {
    let written = text::normalise(&format!("{} {}", text::body(content), text::html(content)));
    // A pill names a user or a room, whose server may be called anything.
    let is_link = |word: &str| {
        let word = word.replace("https://matrix.to/#/", "#");
        let is_name = word.starts_with(['@', '#', '!']) && word.contains([':', '%']);
        word.contains("http://")
            || word.contains("https://")
            || (!is_name && text::has_word(&word, "www."))
    };
    written.split([' ', '"', '\'', '<', '>', '(', ')', '[', ']']).any(is_link)
}

impl Protection for FirstMessage {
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
            "link" => contents.iter().any(has_link),
            _ => media::types(seen).iter().any(|found| ["image", "video"].contains(found)),
        };
        options.list("types").iter().any(is).then(|| seen.verdict(options.action()))
    }
}
