//! Too many messages in a minute.

use std::time::Duration;

use ruma::{OwnedUserId, UserId};

use crate::protection::{
    Declaration, Offence, Options, Protection, Regulars, Seen, Setting, Verdict, is_edit,
};
use crate::values::recent::{Recent, Window};
use crate::values::time::{MINUTE, Timestamp};

pub static DECLARATION: Declaration = Declaration {
    name: "flood",
    about: "Too many messages in a minute from one user, counted across rooms. An album is one message.",
    stored: &[("BasicFloodingProtection", "")],
    settings: &[
        Setting::number("max_per_minute", "10", "the most messages that are allowed")
            .stored_as("maxPerMinute"),
        Setting::action("ban"),
    ],
    counts: true,
    regulars: Regulars::Warned("please slow down"),
    make: || Box::<Flood>::default(),
};

/// Clients send an album as one event for each picture.
const MAX_ALBUM: usize = 30;
const ALBUM_GAP: Duration = Duration::from_secs(20);

struct Post {
    events: Vec<Offence>,
    /// When its last picture came, if it is an album.
    album: Option<Timestamp>,
    /// How many more pictures it can take.
    space: usize,
}

#[derive(Default)]
struct Flood(Recent<OwnedUserId, Window<Post>>);

impl Protection for Flood {
    fn forgive(&mut self, user: &UserId) {
        self.0.remove(&user.to_owned());
    }

    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        let (sender, most) = (&seen.event.sender, options.number("max_per_minute").max(1));
        // Whoever comes back after a kick has paid for that flood.
        if seen.event.is_join() && self.0.get(sender).is_some_and(|it| it.items().count() > most) {
            self.forgive(sender);
        }
        // Reactions and corrections come in bursts from ordinary people.
        if !seen.event.is_speech() || is_edit(seen.event) {
            return None;
        }
        let msgtype = seen.event.content.text("msgtype").unwrap_or_default();
        let album = ["m.image", "m.video", "m.file"].contains(&&*msgtype).then_some(seen.now);
        let sent = self.0.entry(sender.clone());
        let goes_on = |post: &&mut Post| {
            post.album.zip(album).is_some_and(|(last, now)| now.since(last) < ALBUM_GAP)
                && post.events[0].0 == seen.room
        };
        let is_flooding = sent.items().count() > most;
        let post = match sent.last_mut().filter(goes_on).filter(|_| !is_flooding) {
            Some(post) if post.space > 0 => {
                post.space -= 1;
                post.events.push(seen.offence());
                post.album = album;
                return None;
            }
            // Pictures that run on past an album count one by one.
            Some(_) => Post { events: vec![seen.offence()], album, space: 0 },
            None => Post { events: vec![seen.offence()], album, space: MAX_ALBUM - 1 },
        };
        sent.exceeds(post, seen.now, MINUTE, most).then(|| {
            let offences = sent.items().flat_map(|post| post.events.clone()).collect();
            Verdict { offences, ..seen.verdict(options.action()) }
        })
    }
}
