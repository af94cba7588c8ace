//! How many of a sweep's writes go at once.
//!
//! A homeserver gets through writes fastest when it has many, and then answers everything else as
//! slowly as it answers them. So a sweep is wide while nothing else is going on, and after urgent
//! work only as wide as the homeserver stays quick with.

use std::time::Duration;

use tokio::time::Instant;

/// How long a write may take after urgent work, as more is likely to follow.
const ALERT: Duration = Duration::from_secs(2);
const ALERT_FOR: Duration = Duration::from_secs(30);
/// A homeserver may be slow however little it is asked, so a sweep keeps this many.
const NARROWEST: usize = 4;

#[derive(Debug)]
pub struct Pace {
    widest: usize,
    /// How long a write may take otherwise.
    patience: Duration,
    calm: usize,
    alert: usize,
    alert_until: Option<Instant>,
}

impl Pace {
    pub fn new(widest: usize, request_timeout: Duration) -> Self {
        Self {
            widest,
            patience: request_timeout / 2,
            calm: widest,
            alert: NARROWEST.min(widest),
            alert_until: None,
        }
    }

    pub fn width(&self) -> usize {
        let is_alert = self.alert_until.is_some_and(|until| Instant::now() < until);
        if is_alert { self.alert } else { self.calm }
    }

    pub fn note_urgent_work(&mut self) {
        self.alert_until = Some(Instant::now() + ALERT_FOR);
    }

    /// A slow write gives up its place, and one that could take twice as long earns another.
    pub fn note_write(&mut self, took: Duration) {
        for (width, limit) in [(&mut self.calm, self.patience), (&mut self.alert, ALERT)] {
            let next = if took > limit {
                width.saturating_sub(1)
            } else {
                *width + usize::from(2 * took <= limit)
            };
            *width = next.max(NARROWEST).min(self.widest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(20);

    /// The widths of ten rounds of writes, to a homeserver that takes `time(width)` for a round.
    fn rounds(pace: &mut Pace, time: impl Fn(u64) -> u64) -> Vec<usize> {
        let round = |_| {
            let width = pace.width();
            (0..width).for_each(|_| pace.note_write(Duration::from_millis(time(width as u64))));
            width
        };
        (0..10).map(round).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_busy_homeserver_gets_a_narrow_sweep_only_after_urgent_work() {
        let (mut pace, one_by_one) = (Pace::new(36, TIMEOUT), |width| 150 * width);
        assert_eq!(rounds(&mut pace, one_by_one), [36; 10]);
        pace.note_urgent_work();
        assert_eq!(rounds(&mut pace, one_by_one), [4, 8, 8, 8, 8, 8, 8, 8, 8, 8]);
        tokio::time::advance(ALERT_FOR).await;
        assert_eq!(pace.width(), 36);
    }

    #[test]
    fn a_homeserver_that_stays_quick_gets_the_whole_width_back() {
        let mut pace = Pace::new(36, TIMEOUT);
        pace.note_urgent_work();
        assert_eq!(rounds(&mut pace, |_| 200)[..6], [4, 8, 16, 32, 36, 36]);
    }

    #[test]
    fn a_slow_homeserver_gets_as_many_as_it_answers_in_time() {
        assert_eq!(
            rounds(&mut Pace::new(36, TIMEOUT), |width| 600 * width)[..5],
            [36, 4, 8, 16, 16]
        );
    }

    #[test]
    fn a_struggling_homeserver_still_gets_some() {
        for (widest, narrowest) in [(36, NARROWEST), (1, 1)] {
            assert_eq!(rounds(&mut Pace::new(widest, TIMEOUT), |_| 20_000)[1..], [narrowest; 9]);
        }
    }
}
