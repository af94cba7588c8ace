//! Matrix globs: `*` is any run of characters, `?` is exactly one, and nothing else is special.
//!
//! Globs come from strangers, so they are never compiled to automata, whose memory a list could
//! inflate. A match costs at most the product of two lengths, both capped at 255.

use std::sync::Arc;

use wildmatch::WildMatch;

use crate::values::map::HashMap;

const GRAM: usize = 4;
/// A piece of a glob's fixed text.
pub(super) type Gram = [u8; GRAM];
/// Among more globs than this, only `*.domain` counts as wider. Comparing each with each would let
/// a hostile list stall the bot.
const MAX_COMPARED: usize = 2000;

pub fn is_glob(pattern: &str) -> bool {
    pattern.contains(['*', '?'])
}

pub fn matches(pattern: &str, name: &str) -> bool {
    if is_glob(pattern) { WildMatch::new(pattern).matches(name) } else { pattern == name }
}

/// Whether some name matches both patterns.
pub fn overlap(a: &str, b: &str) -> bool {
    let (a, b): (Vec<char>, Vec<char>) = (a.chars().collect(), b.chars().collect());
    // `reach[i][j]`: some text matches both `a[..i]` and `b[..j]`.
    let mut reach = vec![vec![false; b.len() + 2]; a.len() + 2];
    reach[0][0] = true;
    for i in 0..=a.len() {
        for j in 0..=b.len() {
            if !reach[i][j] {
                continue;
            }
            match (a.get(i), b.get(j)) {
                (Some('*'), _) | (_, Some('*')) => {
                    reach[i + 1][j] = true;
                    reach[i][j + 1] = true;
                }
                (Some(x), Some(y)) if x == y || *x == '?' || *y == '?' => {
                    reach[i + 1][j + 1] = true;
                }
                _ => {}
            }
        }
    }
    reach[a.len()][b.len()]
}

/// Lower case, with each run of stars as one star.
pub fn canonical(pattern: &str) -> String {
    let mut text = pattern.to_ascii_lowercase();
    while text.contains("**") {
        text = text.replace("**", "*");
    }
    text
}

#[derive(Clone, Debug)]
struct Glob {
    text: Arc<str>,
    matcher: WildMatch,
    /// The bytes that a matching name must hold, as a quick way to say no.
    needs: u128,
}

fn byte_set(bytes: impl Iterator<Item = u8>) -> u128 {
    bytes.fold(0, |set, byte| set | 1 << (byte & 127))
}

pub(super) fn grams(pattern: &str) -> impl Iterator<Item = &Gram> {
    pattern.split(['*', '?']).flat_map(|run| run.as_bytes().array_windows())
}

/// Values by pattern. A lookup costs a few hashes however many patterns there are: a literal is
/// found directly, and a glob is filed under one four-byte piece of its fixed text.
#[derive(Clone, Debug)]
pub struct PatternMap<T> {
    values: HashMap<Arc<str>, T>,
    filed: HashMap<Gram, Vec<Glob>>,
    /// Globs with no fixed piece that long.
    loose: Vec<Glob>,
    globs: usize,
}

pub type PatternSet = PatternMap<()>;

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self { values: HashMap::default(), filed: HashMap::default(), loose: Vec::new(), globs: 0 }
    }
}

impl<T> PatternMap<T> {
    pub fn get(&self, pattern: &str) -> Option<&T> {
        self.values.get(pattern)
    }

    pub fn get_mut(&mut self, pattern: &str) -> Option<&mut T> {
        self.values.get_mut(pattern)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &T)> {
        self.values.iter()
    }

    pub fn has_globs(&self) -> bool {
        self.globs > 0
    }

    pub fn insert(&mut self, pattern: Arc<str>, value: T) {
        if self.values.insert(pattern.clone(), value).is_some() || !is_glob(&pattern) {
            return;
        }
        self.globs += 1;
        let rarest = grams(&pattern).min_by_key(|gram| self.filed.get(*gram).map_or(0, Vec::len));
        let shelf = match rarest {
            Some(gram) => self.filed.entry(*gram).or_default(),
            None => &mut self.loose,
        };
        shelf.push(Glob {
            matcher: WildMatch::new(&pattern),
            needs: byte_set(pattern.bytes().filter(|byte| !b"*?".contains(byte))),
            text: pattern,
        });
    }

    pub fn remove(&mut self, pattern: &str) {
        if self.values.remove(pattern).is_none() || !is_glob(pattern) {
            return;
        }
        self.globs -= 1;
        self.loose.retain(|glob| &*glob.text != pattern);
        for gram in grams(pattern) {
            if let Some(shelf) = self.filed.get_mut(gram) {
                shelf.retain(|glob| &*glob.text != pattern);
                if shelf.is_empty() {
                    self.filed.remove(gram);
                }
            }
        }
    }

    fn matching_globs(&self, name: &str) -> impl Iterator<Item = &Glob> {
        let has = byte_set(name.bytes());
        let filed = name.as_bytes().array_windows::<GRAM>().filter_map(|gram| self.filed.get(gram));
        let candidates = filed.flatten().chain(&self.loose);
        candidates.filter(move |glob| glob.needs & !has == 0 && glob.matcher.matches(name))
    }

    pub fn any_matches(&self, name: &str) -> bool {
        self.values.contains_key(name)
            || (self.has_globs() && self.matching_globs(name).next().is_some())
    }

    /// The patterns that match `name`, each once and in sorted order.
    pub fn matching(&self, name: &str) -> Vec<(&Arc<str>, &T)> {
        let mut found: Vec<_> = self.values.get_key_value(name).into_iter().collect();
        if !self.has_globs() {
            return found;
        }
        found.extend(
            self.matching_globs(name).filter_map(|glob| self.values.get_key_value(&glob.text)),
        );
        found.sort_unstable_by_key(|(pattern, _)| *pattern);
        found.dedup_by_key(|(pattern, _)| *pattern);
        found
    }

    /// Whether another pattern matches all that `pattern` does. It may miss a case, and never
    /// claims a false one.
    pub fn has_wider(&self, pattern: &str) -> bool {
        self.wider(pattern).next().is_some()
    }

    /// The values of the patterns that `has_wider` goes by.
    pub fn wider(&self, pattern: &str) -> impl Iterator<Item = &T> {
        let found = match self.globs {
            0 => Vec::new(),
            1..=MAX_COMPARED => self.matching(pattern),
            _ => pattern
                .match_indices('.')
                .filter_map(|(dot, _)| self.values.get_key_value(&*format!("*{}", &pattern[dot..])))
                .collect(),
        };
        // Read as text, a star could be taken by a `?`, which is narrower.
        let sound =
            move |wider: &str| wider != pattern && !(wider.contains('?') && pattern.contains('*'));
        found.into_iter().filter(move |(wider, _)| sound(wider)).map(|(_, value)| value)
    }
}

/// Globs for the reasons of bans, in any letter case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reasons(Vec<String>);

impl Reasons {
    pub fn new(patterns: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(patterns.into_iter().map(|pattern| canonical(pattern.as_ref())).collect())
    }

    pub fn is_match(&self, reason: &str) -> bool {
        self.0.iter().any(|pattern| match is_glob(pattern) {
            true => matches(pattern, &reason.to_ascii_lowercase()),
            false => pattern.eq_ignore_ascii_case(reason),
        })
    }
}

impl Default for Reasons {
    fn default() -> Self {
        Self::new(["spam", "advertising"])
    }
}

impl FromIterator<Arc<str>> for PatternSet {
    fn from_iter<I: IntoIterator<Item = Arc<str>>>(patterns: I) -> Self {
        let mut set = Self::default();
        for pattern in patterns {
            set.insert(pattern, ());
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::dev::testing::seeded;

    fn naive(pattern: &[char], name: &[char]) -> bool {
        match (pattern, name) {
            ([], _) => name.is_empty(),
            (['*', rest @ ..], _) => (0..=name.len()).any(|skip| naive(rest, &name[skip..])),
            ([p, rest @ ..], [n, tail @ ..]) => (*p == '?' || p == n) && naive(rest, tail),
            _ => false,
        }
    }

    fn reference(pattern: &str, name: &str) -> bool {
        naive(&pattern.chars().collect::<Vec<_>>(), &name.chars().collect::<Vec<_>>())
    }

    /// Every name of `a` and `b` up to seven long.
    fn short_names() -> impl Iterator<Item = String> {
        (1..256u32).map(|n| format!("{n:b}")[1..].replace('0', "a").replace('1', "b"))
    }

    #[test]
    fn only_star_and_question_mark_are_special() {
        assert!(matches("[::?]", "[::1]"));
        assert!(!matches("[ab]*", "a"));
        assert!(!matches("{a,b}*", "a"));
        assert!(matches("a\\*", "a\\b"));
        assert!(matches("a/**/b", "a//b"));
        assert!(!matches("a?", "a") && !matches("a?", "abc") && matches("a?", "aé"));
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn lookups_agree_with_a_naive_scan(
            patterns in vec("(a|b|é|abab|aaaa|\\*|\\?){0,5}", 0..25),
            removed in 0..10usize,
            names in vec("(a|b|é|abab|aaaa|\\*){0,5}", 20),
        ) {
            let mut set: PatternSet = patterns.iter().map(|p| p.as_str().into()).collect();
            let gone = &patterns[..removed.min(patterns.len())];
            for pattern in gone {
                set.remove(pattern);
            }
            for name in names {
                let mut expected: Vec<&str> = patterns.iter()
                    .filter(|p| !gone.contains(p) && reference(p, &name))
                    .map(String::as_str)
                    .collect();
                expected.sort_unstable();
                expected.dedup();
                let found: Vec<&str> = set.matching(&name).iter().map(|(p, _)| &***p).collect();
                prop_assert_eq!(found, expected);
            }
        }

        #[test]
        fn wider_and_overlap_agree_with_trying_every_name(a in "[ab*?]{0,4}", b in "[ab*?]{0,4}") {
            let both = short_names().any(|name| reference(&a, &name) && reference(&b, &name));
            prop_assert_eq!(overlap(&a, &b), both);
            if PatternSet::from_iter([a.as_str().into()]).has_wider(&b) {
                prop_assert!(short_names().all(|n| !reference(&b, &n) || reference(&a, &n)));
            }
        }
    }
}
