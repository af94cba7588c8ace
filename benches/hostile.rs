//! `cargo bench --bench hostile`: one room of 10,000 established members, planned under the worst
//! foreign lists that the limits let in.

use std::time::Instant;

use svalinn::probe::Planner;

const MEMBERS: usize = 10_000;
const SERVER: &str = "matrix.example";
const MAX_GLOBS: usize = 20_000;
const MAX_RULES: usize = 500_000;

/// Globs made of what every member's name holds, so that no index or quick check rules them out.
/// `end` decides whether they match everyone or nobody.
fn globs(sigil: &str, end: &str) -> Vec<String> {
    // First those that fill the index under each piece of the name, then those with no piece.
    let piece = |n: usize| &SERVER[n % 11..n % 11 + 4];
    let filed = (0..44).map(|n| format!("{sigil}*{}*{}{end}", piece(n), "?*".repeat(n / 11)));
    let spread = |bits: usize| {
        let letters = SERVER.chars().enumerate().map(|(place, letter)| match bits >> place & 1 {
            0 => format!("{letter}"),
            _ => "?".to_owned(),
        });
        let letters: Vec<String> = letters.collect();
        let parts: Vec<String> = letters.chunks(3).map(<[String]>::concat).collect();
        format!("{sigil}*{}*{end}", parts.join("*"))
    };
    filed.chain((0..MAX_GLOBS - 44).map(spread)).collect()
}

fn main() {
    let room: Vec<String> = (0..MEMBERS).map(|n| format!("@member{n}:{SERVER}")).collect();
    let members = || room.iter().cloned();
    let servers = |count: usize| (0..count).map(|n| format!("s{n}.invalid"));
    let nobody = || globs("@", "@");
    let lists: [(&str, Vec<String>); 7] = [
        ("user globs that match nobody", nobody()),
        ("user globs that match everyone", globs("@", "")),
        ("server globs that match everyone", globs("", "")),
        ("the first, and a rule for each member", nobody().into_iter().chain(members()).collect()),
        (
            "the second, and a rule for each member",
            globs("@", "").into_iter().chain(members()).collect(),
        ),
        (
            "the fourth, filled up with servers",
            nobody()
                .into_iter()
                .chain(members())
                .chain(servers(MAX_RULES - MAX_GLOBS - MEMBERS))
                .collect(),
        ),
        (
            "the fifth, filled up with users",
            globs("@", "")
                .into_iter()
                .chain(members())
                .chain((0..MAX_RULES - MAX_GLOBS - MEMBERS).map(|n| format!("@u{n}:{SERVER}")))
                .collect(),
        ),
    ];
    for (name, rules) in lists {
        let mut planner = Planner::new(&rules, std::slice::from_ref(&room));
        let mut times = [(); 3].map(|()| {
            let began = Instant::now();
            std::hint::black_box(planner.plan_afresh());
            began.elapsed()
        });
        times.sort();
        println!(
            "{name:40} {:6} of {:6} rules taken  {:.2?}",
            planner.rules(),
            rules.len(),
            times[1]
        );
    }
}
