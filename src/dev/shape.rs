//! Holds the source to the shape that `docs/architecture.md` draws.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

/// Lowest first. A wing may name only those of earlier rows, so no feature knows another.
const WINGS: [&[&str]; 8] = [
    &["stop", "view"],
    &["act"],
    &["desk"],
    &["settings"],
    &["feature"],
    &["abuse", "coverage", "curate", "defend", "enforce", "upkeep"],
    &["intake"],
    &["", "root"],
];

/// A module's path below the crate.
type Module = Vec<String>;

fn sources() -> BTreeMap<Module, String> {
    fn read(path: &Path, module: Module, found: &mut BTreeMap<Module, String>) {
        let Ok(folder) = std::fs::read_dir(path) else {
            return drop(found.insert(module, std::fs::read_to_string(path).unwrap()));
        };
        let entries: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
        assert!(
            entries.len() <= 16 || module.is_empty() || path.ends_with("snapshots"),
            "{path:?} is too full"
        );
        for entry in entries.iter().filter(|it| it.extension().is_none_or(|it| it == "rs")) {
            let name = entry.file_stem().unwrap().to_string_lossy().into_owned();
            read(
                entry,
                module.iter().cloned().chain((name != "mod").then_some(name)).collect(),
                found,
            );
        }
    }
    let mut found = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new(), &mut found);
    found
}

/// The other files that each file names, its tests aside. A `mod` line counts too.
fn arrows() -> BTreeMap<Module, BTreeSet<Module>> {
    let sources = sources();
    let named =
        Regex::new(r"\b((?:crate|super|self)(?:::\w+)*)(?:::\{([^;]*)\})?|\bmod (\w+);").unwrap();
    let arrows_of = |(from, text): (&Module, &String)| {
        let mut found = BTreeSet::new();
        for hit in named.captures_iter(text.split("#[cfg(test)]").next().unwrap()) {
            let stem = hit
                .get(1)
                .map_or_else(|| format!("self::{}", &hit[3]), |it| it.as_str().to_owned());
            for leaf in hit
                .get(2)
                .map_or("", |it| it.as_str())
                .split(',')
                .filter(|it| hit.get(2).is_none() || !it.trim().is_empty())
            {
                let mut to = from.clone();
                for part in stem.split("::").chain(leaf.trim().split("::")) {
                    match part {
                        "crate" => to.clear(),
                        "super" => drop(to.pop()),
                        "self" => {}
                        name => to.push(name.to_owned()),
                    }
                }
                while !sources.contains_key(&to) && to.pop().is_some() {}
                // `pub(super)` and the like name nothing.
                found.extend(
                    (stem.contains("::") || hit.get(2).is_some())
                        .then_some(to)
                        .filter(|to| to != from),
                );
            }
        }
        (from.clone(), found)
    };
    sources.iter().map(arrows_of).collect()
}

#[test]
fn the_pure_modules_use_no_io_and_no_clock() {
    let impure =
        ["tokio", "std::fs", "std::env", "std::io", "tracing", "::now()", "fastrand", "matrix_sdk"];
    let layers = ["engine", "matrix", "store", "config", "command", "cli", "listener"]
        .map(|name| format!("crate::{name}"));
    let pure =
        ["acl", "news", "plan", "policy", "protection", "render", "room", "settings", "verdict"];
    for (module, text) in sources().iter().filter(|(module, _)| pure.contains(&&*module[0])) {
        let mut names = impure.into_iter().chain(layers.iter().map(String::as_str));
        assert_eq!(names.find(|name| text.contains(name)), None, "in {module:?}");
    }
}

#[test]
fn the_wings_point_one_way() {
    let wing = |module: &Module| {
        (module.first()? == "engine").then(|| module.get(1).cloned().unwrap_or_default())
    };
    let row = |wing: &str| {
        WINGS
            .iter()
            .position(|row| row.contains(&wing))
            .unwrap_or_else(|| panic!("add {wing} to WINGS"))
    };
    for (from, to) in arrows().iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to))) {
        let is_allowed = match (wing(from), wing(to)) {
            (Some(from), Some(to)) => from == to || from.is_empty() || row(&to) < row(&from),
            (Some(_), None) => !["command", "cli", "listener"].contains(&&*to[0]),
            (None, Some(_)) => ["command", "cli", "listener", "dev", "lib"].contains(&&*from[0]),
            (None, None) => true,
        };
        assert!(is_allowed, "{from:?} names {to:?}");
    }
}

#[test]
fn no_circle_in_the_engine_or_the_commands_has_more_than_four_files() {
    let arrows = arrows();
    let reach = |start: &Module| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![start.clone()]);
        while let Some(next) = open.pop() {
            open.extend(
                arrows
                    .get(&next)
                    .into_iter()
                    .flatten()
                    .filter(|it| seen.insert((*it).clone()))
                    .cloned(),
            );
        }
        seen
    };
    let files = arrows.keys().filter(|module| ["engine", "command"].contains(&&*module[0]));
    let reached: BTreeMap<_, _> = files.map(|file| (file, reach(file))).collect();
    assert!(reached.values().any(|all| all.len() > 100), "the imports were not read");
    for (file, all) in &reached {
        let circle: Vec<_> = all
            .iter()
            .filter(|other| reached.get(other).is_some_and(|it| it.contains(*file)))
            .collect();
        assert!(circle.len() <= 4, "{circle:?}");
    }
}
