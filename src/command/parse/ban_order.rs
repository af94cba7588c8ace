//! Which word of a `ban` is which. The other bots disagree on the order. Pure.
//!
//! Mjolnir: `[list] [kind] <entity> [reason]`. Draupnir: `<entity> <list> [reason]`.
//! Meowlnir: `<list> <entity> [reason]`.

use super::usage::bare;
use crate::policy::{Entity, Kind, ListId};
use crate::values::reference::{Reference, RoomRef};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reading {
    pub entities: Vec<String>,
    pub kind: Option<Kind>,
    pub list: Option<ListId>,
    pub reason: String,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Unreadable {
    MissingEntity,
    /// This word stands where a list does.
    NoSuchList(String),
    NoSuchEntity(String),
}

/// What a word could be.
#[derive(Clone, Debug, Default)]
pub struct Word {
    pub text: String,
    pub list: Option<ListId>,
    /// A list whose shortcode it nearly is.
    pub near_list: Option<ListId>,
}

/// A bare word such as `spam` is a valid server name, but nobody means it as one.
pub fn is_entity(word: &str) -> bool {
    let text = bare(word).replace(['–', '—'], "--");
    Reference::parse(&text).is_some()
        || text.starts_with("sha256:")
        || (text.contains(['.', '*', '[', '@']) && Entity::guess(&text).is_ok())
}

/// A link to a message stands for its sender.
fn is_link(word: &str) -> bool {
    matches!(Reference::parse(bare(word)), Some(Reference::Event(..)))
}

fn is_room(word: &str) -> bool {
    !is_link(word) && RoomRef::parse(word).is_some()
}

/// How many of the words, from the first, could each be banned.
fn run(words: &[Word]) -> usize {
    words.iter().take_while(|word| is_entity(&word.text) && word.list.is_none()).count()
}

/// The readings of an entity and all that follows it, if the list is known already.
fn with_reason(
    words: &[Word],
    kind: Option<Kind>,
    list: Option<&ListId>,
    sure: usize,
) -> Vec<Reading> {
    let reading = |count: usize| Reading {
        entities: words[..count].iter().map(|word| word.text.clone()).collect(),
        kind,
        list: list.cloned(),
        reason: words[count..].iter().map(|word| word.text.as_str()).collect::<Vec<_>>().join(" "),
    };
    let sort = |word: &Word| match Reference::parse(bare(&word.text)) {
        Some(Reference::Event(..)) => None,
        Some(Reference::User(_)) => Some(Kind::User),
        Some(Reference::Room(_)) => Some(Kind::Room),
        None => Some(Kind::of(&word.text)),
    };
    let count = sure + run(&words[sure..]);
    // A reason may start with a name too: the site that was advertised, or a link as evidence.
    let is_alike = words[..count].iter().all(|word| sort(word) == sort(&words[0]));
    [reading(count)].into_iter().chain((count > sure && !is_alike).then(|| reading(sure))).collect()
}

/// Every way to read the words. More than one means that the moderator must be asked.
pub fn readings(words: &[Word], kind: Option<Kind>) -> Result<Vec<Reading>, Unreadable> {
    // The entity at the start of `words`, with the kind that may stand before it.
    let entity_in = |words: &'_ [Word]| match words {
        [first, _, ..] if Kind::parse(&first.text).is_some() => Some((1, Kind::parse(&first.text))),
        [first, ..] if is_entity(&first.text) || (kind.is_some() && first.list.is_none()) => {
            Some((0, kind))
        }
        _ => None,
    };
    let first = words.first().ok_or(Unreadable::MissingEntity)?;
    let mut found = Vec::new();
    if let (Some(list), Some((at, kind))) = (&first.list, entity_in(&words[1..])) {
        found.extend(with_reason(&words[1 + at..], kind, Some(list), 1));
    }
    // Nobody bans the room of a list that they watch, unless they name another list to do it in.
    let is_list_room = first.list.is_some() && RoomRef::parse(&first.text).is_some();
    let names_two_lists = words.get(1).is_some_and(|second| second.list.is_some());
    if let Some((at, kind)) = entity_in(words).filter(|_| !is_list_room || names_two_lists) {
        let words = &words[at..];
        let count = 1 + run(&words[1..]);
        let without_list = [&words[..count], words.get(count + 1..).unwrap_or_default()].concat();
        match (words.get(count), words.get(1).filter(|_| count > 1)) {
            (Some(Word { list: Some(list), .. }), _) => {
                found.extend(with_reason(&without_list, kind, Some(list), count))
            }
            // A list that is not watched, after the entity or before it.
            (_, Some(second)) if is_room(&second.text) => {
                return Err(Unreadable::NoSuchList(second.text.clone()));
            }
            (_, Some(_)) if is_room(&words[0].text) => {
                return Err(Unreadable::NoSuchList(words[0].text.clone()));
            }
            (next, _) => {
                found.extend(with_reason(words, kind, None, 1));
                if let Some(list) = next.and_then(|next| next.near_list.as_ref()) {
                    found.extend(with_reason(&without_list, kind, Some(list), count));
                }
            }
        }
    }
    match (found.is_empty(), &first.list, words.get(1)) {
        (false, ..) => Ok(found),
        (_, Some(_), None) => Err(Unreadable::MissingEntity),
        (_, Some(_), Some(second)) => Err(Unreadable::NoSuchEntity(second.text.clone())),
        (_, None, Some(_)) if entity_in(&words[1..]).is_some() && !names_two_lists => {
            Err(Unreadable::NoSuchList(first.text.clone()))
        }
        (_, None, _) => Err(Unreadable::NoSuchEntity(first.text.clone())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::testing::list_id;

    fn read(line: &str) -> Result<Vec<String>, Unreadable> {
        let word = |text: &str| Word {
            text: text.to_owned(),
            list: ["ours", "#ours:a.example", "odd.name"].contains(&text).then(|| list_id("ours")),
            near_list: (text == "ousr").then(|| list_id("ours")),
        };
        let show = |r: Reading| {
            format!(
                "{} {} [{}]",
                r.entities.join("+"),
                if r.list.is_some() { "ours" } else { "-" },
                r.reason
            )
        };
        readings(&line.split(' ').map(word).collect::<Vec<_>>(), None)
            .map(|all| all.into_iter().map(show).collect())
    }

    #[test]
    fn every_bots_order_reads_the_same() {
        for line in [
            "x.example ours bad spam",
            "ours x.example bad spam",
            "ours SERVER x.example bad spam",
            "#ours:a.example x.example bad spam",
            "server x.example ours bad spam",
        ] {
            assert_eq!(read(line), Ok(vec!["x.example ours [bad spam]".to_owned()]), "{line}");
        }
        assert_eq!(read("@a:b.example spam."), Ok(vec!["@a:b.example - [spam.]".to_owned()]));
        assert_eq!(read("server localhost"), Ok(vec!["localhost - []".to_owned()]));
    }

    #[test]
    fn where_two_readings_remain_both_are_given() {
        let evidence = "@a:b.example https://matrix.to/#/!r:b.example/$e";
        for line in [
            "odd.name x.example",
            "x.example ousr spam",
            "@a:b.example pills.example ads",
            evidence,
        ] {
            assert_eq!(read(line).unwrap().len(), 2, "{line}");
        }
    }

    #[test]
    fn several_entities_are_never_a_reason() {
        for (line, read_as) in [
            ("@a:x.example @b:x.example ours spam", "@a:x.example+@b:x.example ours [spam]"),
            ("ours a.example, b.example spam", "a.example,+b.example ours [spam]"),
            ("@a:x.example b.example ours", "@a:x.example+b.example ours []"),
            ("@a:x.example ours @b:x.example", "@a:x.example+@b:x.example ours []"),
            ("@a:x.example told @b:x.example off", "@a:x.example - [told @b:x.example off]"),
        ] {
            assert_eq!(read(line), Ok(vec![read_as.to_owned()]), "{line}");
        }
    }

    #[test]
    fn nothing_is_guessed() {
        assert_eq!(read("theirs x.example"), Err(Unreadable::NoSuchList("theirs".into())));
        assert_eq!(
            read("#theirs:a.example x.example"),
            Err(Unreadable::NoSuchList("#theirs:a.example".into()))
        );
        assert_eq!(
            read("x.example #theirs:a.example"),
            Err(Unreadable::NoSuchList("#theirs:a.example".into()))
        );
        assert_eq!(read("spammer ours"), Err(Unreadable::NoSuchEntity("spammer".into())));
        assert_eq!(read("ours server"), Err(Unreadable::NoSuchEntity("server".into())));
        assert_eq!(read("#ours:a.example"), Err(Unreadable::MissingEntity));
    }
}
