//! Which globs are wide, judged by the made-up names that they match.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::{Entity, Kind, Matcher};
use crate::values::map::HashMap;

/// A glob is wide if it matches one in this many ordinary names.
const ONE_IN: usize = 50;

const PEOPLE: &str = "alice bob carol dave erin frank grace heidi ivan judy kenji lucia mohammed nora \
    oscar priya quentin rosa stefan tomasz ulrike victor wei ximena yusuf zoe anna ben chloe dmitri \
    elif femi gustav hana igor jo kim leon marta niels olga pedro ravi sam tess uma vlad will yuki \
    max lynx nightowl pixel tux kuro frog b0b mr_j skyblue the-cat";
const PLACES: &str = "acorn birch cobalt dune ember fjord gecko harbour iris juniper kestrel lumen \
    meadow nimbus orchard pebble quartz river saffron tundra umber violet willow xenon yarrow zephyr \
    anvil bytes cosy dorf elk foxglove grove hive inkwell jetty kiln lichen moss nook otter prism \
    quill reef sloth thistle uplink vortex wren yonder zinc hackspace uni-west blue-sky studio9 k7 \
    tinkerers open-garden freifeld campus42";
const COMMON_ENDINGS: &str = "org com net de io eu fr chat co.uk im nl xyz me dev social ch";
const OTHER_ENDINGS: &str = "app art biz blog cafe cat city cloud club community edu email family fun \
    games gay gov group host info int life link live lol media mil moe name network news ninja one \
    online org party pro rocks shop site space store systems tech top town website wiki work world \
    wtf zone";
/// What countries put before their own ending, as in `co.uk`.
const REGISTRIES: &str = "ac co com ed edu go gob gouv gov gr id in me ne net nom or org sch";
/// Unlike in length and letters, so that a glob which matches both asks nothing of the name.
const STRANGERS: [(&str, &str); 2] = [("maple", "fjord"), ("quickfox7", "substance")];

/// A name of this kind on a server.
fn name(kind: Kind, local: &str, server: &str, as_id: bool) -> String {
    match kind {
        Kind::Server => server.to_owned(),
        Kind::User => format!("@{local}:{server}"),
        Kind::Room => format!("{}{local}:{server}", if as_id { '!' } else { '#' }),
    }
}

fn ordinary(kind: Kind) -> Vec<String> {
    let [people, places, endings] =
        [PEOPLE, PLACES, COMMON_ENDINGS].map(|words| Vec::from_iter(words.split_whitespace()));
    let one = |n: usize| {
        let (round, pick) = (n / people.len(), |words: &[&'static str], n| words[n % words.len()]);
        let local = match (pick(&people, n), round) {
            (person, 1) => format!("{person}{}", n * 7 % 100),
            (person, 3) => format!("{person}.{}", pick(&places, n * 7)),
            (person, _) => person.to_owned(),
        };
        let front = ["", "matrix.", "", "chat.", "", ""][n % 6];
        let server = format!("{front}{}.{}", pick(&places, n + round), pick(&endings, n));
        match (kind, round) {
            // From room version 12 on, an ID is a hash with no server.
            (Kind::Room, 4) => format!("!{}", super::entity::sha256(&server).trim_end_matches('=')),
            _ => name(kind, &local, &server, round % 2 == 0),
        }
    };
    (0..6 * people.len()).map(one).collect()
}

/// Whether anyone can register a name under this ending, by the ICANN part of the public suffix
/// list. Its private part holds dynamic DNS providers and the like, which lists do mean to ban.
fn is_public(ending: &str) -> bool {
    psl::suffix(format!("example-name.{ending}").as_bytes()).is_some_and(|found| {
        found.as_bytes() == ending.as_bytes() && found.typ() == Some(psl::Type::Icann)
    })
}

/// The list cannot be walked, so its usual forms are tried.
static ENDINGS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let pairs = ('a'..='z').flat_map(|a| ('a'..='z').map(move |b| format!("{a}{b}")));
    let countries: Vec<String> = pairs.filter(|pair| is_public(pair) || pair == "za").collect();
    let under = REGISTRIES
        .split_whitespace()
        .flat_map(|second| countries.iter().map(move |country| format!("{second}.{country}")));
    let generic = [COMMON_ENDINGS, OTHER_ENDINGS].into_iter().flat_map(str::split_whitespace);
    let all = countries.iter().cloned().chain(under).chain(generic.map(str::to_owned));
    all.filter(|ending| is_public(ending)).collect()
});

/// The endings that a glob itself spells out. A last label counts even if it is not public.
fn spelled_endings(entity: &Entity) -> Vec<String> {
    let server = entity.text().split_once(':').map_or(&**entity.text(), |(_, server)| server);
    let fixed = server.replace(['*', '?'], "");
    let tails = fixed.rmatch_indices('.').take(4).map(|(dot, _)| &fixed[dot + 1..]);
    let public = tails.chain([fixed.trim_start_matches(['@', '!', '#'])]).filter(|e| is_public(e));
    let last = server.rsplit_once('.').map(|(_, last)| last).filter(|last| !last.contains('*'));
    public.chain(last).map(str::to_owned).collect()
}

/// Two unrelated names under an ending, for each way to write a name of this kind.
fn under(kind: Kind, ending: &str) -> impl Iterator<Item = [String; 2]> {
    let forms = [false].into_iter().chain((kind == Kind::Room).then_some(true));
    forms.map(move |as_id| {
        STRANGERS.map(|(local, site)| name(kind, local, &format!("{site}.{ending}"), as_id))
    })
}

/// For each kind, the ordinary names and the pairs under the usual endings.
static SAMPLES: [LazyLock<Sample>; 3] = [
    LazyLock::new(|| sample(Kind::Server)),
    LazyLock::new(|| sample(Kind::User)),
    LazyLock::new(|| sample(Kind::Room)),
];
type Sample = (Vec<String>, Vec<[String; 2]>);

fn sample(kind: Kind) -> Sample {
    (ordinary(kind), ENDINGS.iter().flat_map(|ending| under(kind, ending)).collect())
}

/// Those that match every name under a public suffix, or many ordinary names.
pub fn among<'a>(entities: impl IntoIterator<Item = &'a Entity>) -> BTreeSet<Entity> {
    let globs: Matcher<Entity> = entities.into_iter().filter(|entity| entity.is_glob()).collect();
    let mut wide = BTreeSet::new();
    for kind in Kind::ALL.into_iter().filter(|kind| globs.has_globs(*kind)) {
        let ((sample, pairs), mut hits) =
            (&*SAMPLES[kind as usize], HashMap::<&Entity, usize>::default());
        for glob in sample.iter().flat_map(|name| globs.matching(kind, name)) {
            *hits.entry(glob).or_default() += 1;
        }
        hits.retain(|_, hits| *hits * ONE_IN >= sample.len());
        wide.extend(hits.into_keys().cloned());
        for [one, other] in pairs {
            for glob in globs.matching(kind, one) {
                if !wide.contains(glob) && glob.matches(other) {
                    wide.insert(glob.clone());
                }
            }
        }
        let covers_its_ending = |glob: &&Entity| {
            spelled_endings(glob).iter().any(|ending| {
                under(kind, ending).any(|names| names.iter().all(|name| glob.matches(name)))
            })
        };
        wide.extend(globs.values(kind).filter(covers_its_ending).cloned());
    }
    wide
}

impl Entity {
    pub fn is_wide(&self) -> bool {
        !among([self]).is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_is_wide_by_what_it_matches() {
        for wide in "* *.com *com ?*.org *.* *.co.uk *.co.uk* *.com.* *.ne.jp *.n?.jp *.x?z *.museum* \
            *.onion *.k12.ca.us *o* *a*.* *i*.* matrix.* *-* ?????.* *.*.* @*:*.com @* *:* @*a*:* @a*:* \
            @*:*.ne.jp @*:matrix.* @*1*:* !* #* !*:* #*:*.co.uk"
            .split_whitespace()
        {
            assert!(Entity::guess(wide).unwrap().is_wide(), "{wide}");
        }
        assert!(Entity::parse(Kind::Room, "*").unwrap().is_wide());
    }

    #[test]
    fn what_lists_really_ban_is_not() {
        for narrow in "*.bad.com *bad*.com *.spam.example spam-??.example *casinobonus* *.duckdns.org \
            *.ddns.net *.github.io *.bad.co.uk bad.* 192.0.2.* @*:bad.com @*:*.bad.com @spam*:* @spam* \
            @*spam*:*.org @alice*:* !*:bad.com #spam*:* com"
            .split_whitespace()
        {
            assert!(!Entity::guess(narrow).unwrap().is_wide(), "{narrow}");
        }
    }
}
