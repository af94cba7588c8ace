//! Links to domains that a room does not want.

use linkify::{LinkFinder, LinkKind};

use crate::policy::glob;
use crate::protection::options::Shape;
use crate::protection::{Declaration, Options, Protection, Regulars, Seen, Setting, Verdict, text};
use crate::values::event::Object;

const fn domains(name: &'static str, about: &'static str) -> Setting {
    Setting { shape: Shape::Servers, ..Setting::words(name, &[], "", about) }
}

pub static DECLARATION: Declaration = Declaration {
    name: "links",
    about: "Links to `denied` domains, or to any that are not `allowed`. With only `denied` set, all others pass. A domain includes its subdomains.",
    stored: &[],
    settings: &[
        domains("allowed", "domains or globs"),
        domains("denied", "domains or globs"),
        Setting::number(
            "newcomer_minutes",
            "1440",
            "how long after joining this applies; 0 for everyone",
        ),
        Setting::action("redact"),
    ],
    counts: false,
    regulars: Regulars::Warned("that link is not allowed here"),
    make: || Box::new(Links),
};

pub(super) struct Link {
    host: String,
    /// It starts with `http` or `www.`. Any other may be a file's name, such as `main.rs`.
    pub is_marked: bool,
}

/// A pill names a user or a room, whose server may be called anything, and is no link.
pub(super) fn found_in(content: &Object) -> Vec<Link> {
    let html = text::html(content);
    let targets = html.split(['"', '\'', '<', '>']).filter(|part| part.contains("://"));
    let targets: Vec<String> = targets.map(text::shown).collect();
    let written = text::normalise(&format!(
        "{} {} {}",
        text::body(content),
        text::shown(&html),
        targets.join(" ")
    ));
    let is_name = |word: &str| {
        word.starts_with(['@', '#', '!']) && word.contains([':', '%']) && !word.contains("://")
    };
    let written = written.replace("https://matrix.to/#/", " #");
    let words = written.split([' ', '"', '\'', '(', ')', '[', ']']).filter(|word| !is_name(word));
    let mut finder = LinkFinder::new();
    finder.kinds(&[LinkKind::Url]).url_must_have_scheme(false);
    let link = |found: linkify::Link| {
        let (scheme, rest) = found.as_str().split_once("://").unwrap_or(("", found.as_str()));
        let host =
            rest.split(['/', '\\', '?', '#']).next()?.rsplit('@').next()?.split(':').next()?;
        let host =
            idna::domain_to_ascii(host.trim_end_matches('.')).unwrap_or_else(|_| host.to_owned());
        let is_marked = scheme.contains("http") || (scheme.is_empty() && host.starts_with("www."));
        (scheme != "mxc").then_some(Link { host, is_marked })
    };
    words.flat_map(|word| finder.links(word)).filter_map(link).collect()
}

struct Links;

impl Protection for Links {
    fn judge(&mut self, seen: &Seen, options: &Options) -> Option<Verdict> {
        if !seen.is_newcomer(options.number("newcomer_minutes")) {
            return None;
        }
        let (allowed, denied) = (options.list("allowed"), options.list("denied"));
        let is_among = |domains: &[String], host: &str| {
            domains
                .iter()
                .any(|it| glob::matches(it, host) || glob::matches(&format!("*.{it}"), host))
        };
        let denies_the_rest = !allowed.is_empty() || denied.is_empty();
        let is_unwanted = |Link { host, is_marked }: &Link| {
            is_among(&denied, host) || (*is_marked && denies_the_rest && !is_among(&allowed, host))
        };
        let link = seen.contents().iter().flat_map(found_in).find(is_unwanted)?;
        Some(Verdict { sample: text::sample(&link.host, 0), ..seen.verdict(options.action()) })
    }
}
