//! Kinds of media that a room does not want.

use crate::protection::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, text};
use crate::values::event::kind;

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
    regulars: Regulars::Warned("that kind of media is not allowed here"),
    make: || Box::new(Media),
};

struct Media;

/// Clients show a custom emoji about as high as a line.
const MAX_EMOJI_PIXELS: u32 = 64;

/// Whether lower-case HTML holds an image that is no custom emoji.
fn has_picture(html: &str) -> bool {
    let is_emoji = |tag: &str| {
        let sizes = ["height=", "width="].into_iter().flat_map(|name| tag.split(name).skip(1));
        let mut sizes = sizes.filter_map(|rest| {
            rest.trim_start_matches(['"', '\'']).split(|c: char| !c.is_ascii_digit()).next()
        });
        tag.contains("data-mx-emoticon")
            && sizes.all(|size| size.parse().is_ok_and(|pixels: u32| pixels <= MAX_EMOJI_PIXELS))
    };
    html.split("<img").skip(1).any(|rest| !is_emoji(rest.split('>').next().unwrap_or(rest)))
}

pub(super) fn types(seen: &Seen) -> Vec<&'static str> {
    let mut found = Vec::from_iter((seen.event.kind == kind::STICKER).then_some("sticker"));
    for content in seen.contents() {
        let msgtype = content.text("msgtype").unwrap_or_default();
        found.extend(TYPES.iter().find(|name| msgtype.strip_prefix("m.") == Some(name)));
        found.extend(content.has("org.matrix.msc3245.voice").then_some("voice"));
        found.extend(has_picture(&text::html(&content).to_lowercase()).then_some("image"));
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
