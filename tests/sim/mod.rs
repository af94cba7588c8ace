//! The simulator: the real engine, commands and store, on a paused clock, against a model homeserver.
//!
//! It is part of the library's tests, as it needs the engine from inside. One seed gives one run.

mod cases;
mod checks;
mod disk;
mod model;
mod network;
mod stage;
mod story;

/// About as many as a debug build plays in 30 seconds.
const USUAL_SEEDS: &str = "0..45";

fn play(seed: u64) -> Result<impl Fn() -> String, (String, String)> {
    stage::play(seed, async move |stage| story::tell(stage, seed).await)
}

/// `SEEDS` is a range such as `0..10000`, or one seed, whose trace is then printed.
#[test]
fn stories() {
    let seeds = std::env::var("SEEDS").unwrap_or(USUAL_SEEDS.to_owned());
    let Some((first, end)) = seeds.split_once("..") else {
        return match play(seeds.parse().unwrap()) {
            Ok(trace) => println!("{}", trace()),
            Err((fault, trace)) => panic!("{trace}\n{fault}"),
        };
    };
    let mut failures = 0;
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        if let Err((fault, _)) = play(seed) {
            failures += 1;
            println!("SEEDS={seed} cargo test --lib sim::stories  # {}", fault.replace('\n', " "));
        }
    }
    assert_eq!(failures, 0, "each command above replays a failure, with its trace");
}

#[test]
fn one_seed_gives_one_run() {
    let trace = |seed| play(seed).map_or_else(|(_, trace)| trace, |trace| trace());
    for seed in [1, 2, 3] {
        assert!(trace(seed) == trace(seed) && trace(seed).lines().count() > 50, "seed {seed}");
    }
}
