//! Kinds of media that a room does not want.

use super::{Declaration, Options, Protection, Seen, Setting, Verdict, text};
use crate::event::kind;

const TYPES: [&str; 7] = ["image", "video", "audio", "voice", "file", "location", "sticker"];

pub static DECLARATION: Declaration = Declaration {
    name: "media",
    about: "Messages of chosen types, and stickers.",
    stored: &[
        ("MessageIsMediaProtection", "types=image video sticker"),
        ("MessageIsVideoProtection", "types=video"),
        ("MessageIsVoiceProtection", "types=voice"),
    ],
    settings: &[
        Setting::words(
            "types",
            &TYPES,
            "image video sticker",
            "any of image, video, audio, voice, file, location and sticker",
        ),
        Setting::action("redact"),
    ],
    counts: false,
    make: || Box::new(Media),
};

struct Media;

pub(super) fn types(seen: &Seen) -> Vec<&'static str> {
    let mut found = Vec::from_iter((seen.event.kind == kind::STICKER).then_some("sticker"));
    for content in seen.contents() {
        let msgtype = content.text("msgtype").unwrap_or_default();
        found.extend(TYPES.iter().find(|name| msgtype.strip_prefix("m.") == Some(name)));
        found.extend(content.has("org.matrix.msc3245.voice").then_some("voice"));
        found.extend(text::html(&content).to_lowercase().contains("<img").then_some("image"));
    }
    found
}

impl Protection for Media {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        let unwanted = options.list("types");
        types(seen)
            .iter()
            .any(|found| unwanted.iter().any(|name| name == found))
            .then(|| seen.verdict(options.action()))
    }
}
