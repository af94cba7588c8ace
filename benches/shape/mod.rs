//! Generated rules and members, shaped like a large community's. The same every time.

/// At full size: 1,000 rooms, 1,000,000 memberships and 100,000 rules.
pub struct Shape {
    pub rules: Vec<String>,
    pub rooms: Vec<Vec<String>>,
}

fn word(random: &mut fastrand::Rng, length: std::ops::Range<usize>) -> String {
    (0..random.usize(length)).map(|_| random.lowercase()).collect()
}

impl Shape {
    /// `tenths` of the full size.
    pub fn new(tenths: usize) -> Self {
        let random = &mut fastrand::Rng::with_seed(1);
        let servers: Vec<String> =
            (0..2000 * tenths).map(|_| format!("{}.example", word(random, 6..14))).collect();
        // Half of all users are on one server, and the rest thin out over a long tail.
        let server = |random: &mut fastrand::Rng| match random.bool() {
            true => "big.example",
            false => &servers[(random.f64().powi(3) * servers.len() as f64) as usize],
        };
        let mut sizes = vec![89_000 * tenths / (100 * tenths - 1); 100 * tenths];
        sizes[0] = 0;
        sizes[0] = 100_000 * tenths - sizes.iter().sum::<usize>();
        let mut member = |_| format!("@{}:{}", word(random, 7..14), server(random));
        let rooms: Vec<Vec<String>> =
            sizes.into_iter().map(|size| (0..size).map(&mut member).collect()).collect();
        // One rule in fifty is a glob, one in ten names a server, and one in a thousand a member.
        let rule = |n: usize| match n % 100 {
            0 => format!("@*{}*:*", word(random, 7..10)),
            1 => format!("*.{}.invalid", word(random, 6..14)),
            2..=10 => format!("{}.invalid", word(random, 6..14)),
            11 if n % 1000 == 11 => rooms[0][n / 1000].clone(),
            _ => format!("@{}:{}", word(random, 7..14), server(random)),
        };
        Self { rules: (0..10_000 * tenths).map(rule).collect(), rooms }
    }
}
