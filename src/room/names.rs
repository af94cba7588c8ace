//! The display names in a room, as four bytes each.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::values::event::Event;
use crate::values::map::HashSet;

const MAX_NAMES: usize = 200_000;
const MAX_WORDS: usize = 3;

/// Each reading of the room starts it afresh, which drops any name that was missed on its way out.
#[derive(Clone, Debug, Default)]
pub struct Names(HashSet<u32>);

fn words(text: &str) -> Vec<String> {
    let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_lowercase).collect()
}

fn mark(words: &[String]) -> u32 {
    let mut hasher = DefaultHasher::new();
    words.hash(&mut hasher);
    hasher.finish() as u32
}

impl Names {
    pub(super) fn note(&mut self, event: &Event, is_joined: bool) {
        if let Some(old) = event.unsigned.object("prev_content").text("displayname") {
            self.0.remove(&mark(&words(&old)));
        }
        let name = event.content.text("displayname").filter(|name| is_joined && name.len() > 2);
        self.0.extend(name.filter(|_| self.0.len() < MAX_NAMES).map(|name| mark(&words(&name))));
    }

    /// How many different names a text holds, if they make up at least half of its words.
    pub fn listed_in(&self, text: &str) -> usize {
        let (words, mut found, mut at, mut taken) = (words(text), HashSet::default(), 0, 0);
        while at < words.len() {
            let runs = (1..=MAX_WORDS).rev().filter_map(|length| words.get(at..at + length));
            let name = runs.into_iter().find(|run| self.0.contains(&mark(run))).unwrap_or_default();
            found.extend((!name.is_empty()).then(|| mark(name)));
            (taken, at) = (taken + name.len(), at + name.len().max(1));
        }
        if 2 * taken >= words.len() { found.len() } else { 0 }
    }
}
