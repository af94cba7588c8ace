//! `cargo bench --bench matcher`: the matcher beside a naive scan, and the cost of one change.

mod shape;

use std::hint::black_box;
use std::time::{Duration, Instant};

use shape::Shape;
use svalinn::probe::Planner;
use wildmatch::WildMatch;

fn median_of_five(mut work: impl FnMut(usize)) -> Duration {
    let mut times = [0, 1, 2, 3, 4].map(|round| {
        let began = Instant::now();
        work(round);
        began.elapsed()
    });
    times.sort();
    times[2]
}

/// Every rule in turn: literals by comparison, and globs compiled beforehand.
fn naive(rules: &[String]) -> impl Fn(&str) -> usize {
    let rules: Vec<_> = rules
        .iter()
        .map(|rule| (rule.clone(), rule.contains('*').then(|| WildMatch::new(rule))))
        .collect();
    move |user| {
        let host = user.split_once(':').map_or("", |(_, host)| host);
        let matches = |(rule, glob): &&(String, Option<WildMatch>)| {
            let name = if rule.starts_with('@') { user } else { host };
            glob.as_ref().map_or(rule == name, |glob| glob.matches(name))
        };
        rules.iter().filter(matches).count()
    }
}

fn measure(tenths: usize) -> Duration {
    let Shape { rules, rooms } = Shape::new(tenths);
    let (mut planner, scan) = (Planner::new(&rules, &rooms), naive(&rules));
    let members: Vec<&String> = rooms.iter().flatten().collect();
    let all = median_of_five(|_| {
        black_box(members.iter().map(|member| planner.matches(member)).sum::<usize>());
    });
    let sample = &members[..500];
    assert!(
        sample.iter().all(|member| scan(member) == planner.matches(member)) && scan(sample[0]) == 1
    );
    let scanned = median_of_five(|_| {
        black_box(sample.iter().map(|member| scan(member)).sum::<usize>());
    });
    let (each, each_scanned) = (all / members.len() as u32, scanned / sample.len() as u32);
    println!("{} members in {} rooms, {} rules", members.len(), rooms.len(), rules.len());
    println!("  matching all members    {all:.0?}, {each:.0?} each");
    println!(
        "  a naive scan            {each_scanned:.0?} each, {:.0} times as long",
        each_scanned.div_duration_f64(each)
    );

    let joins = median_of_five(|round| {
        (0..1000)
            .for_each(|n| assert_eq!(planner.join(0, &format!("@new{round}x{n}:big.example")), 0))
    });
    println!("  one join, largest room  {:.0?}", joins / 1000);
    let added = median_of_five(|round| {
        (0..100)
            .for_each(|n| assert_eq!(planner.add_rule(&format!("@new{round}x{n}:big.example")), 1))
    });
    println!(
        "  one new literal rule    {:.0?}, {:.0?} a room",
        added / 100,
        added / 100 / rooms.len() as u32
    );
    all
}

fn main() {
    let (tenth, full) = (measure(1), measure(10));
    println!(
        "Ten times the members and rules cost {:.1} times as much to match.",
        full.div_duration_f64(tenth)
    );
}
