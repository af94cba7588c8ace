//! How many writes go at once.
//!
//! A homeserver gets through ACL writes fastest when it has many, and then answers everything else
//! as slowly as it answers them. So a sweep is wide while nothing else is going on, and after urgent
//! work only as wide as the homeserver stays quick with.

use std::time::Duration;

use tokio::time::Instant;

/// How long a write may take after urgent work, as more is likely to follow.
const QUICK: Duration = Duration::from_secs(1);
const ALERT_FOR: Duration = Duration::from_secs(30);
const NARROWEST: usize = 4;

#[derive(Debug)]
pub struct Pace {
    widest: usize,
    width: usize,
    /// How long a write may take at any time.
    patience: Duration,
    alert: Option<Alert>,
}

#[derive(Clone, Copy, Debug)]
struct Alert {
    until: Instant,
    width: usize,
    /// A homeserver that is slow however little it is asked gains nothing from a narrow sweep.
    quickest: Duration,
}

impl Pace {
    pub fn new(widest: usize, request_timeout: Duration) -> Self {
        Self { widest, width: widest, patience: request_timeout / 2, alert: None }
    }

    /// For writes of all kinds together.
    pub fn width(&self) -> usize {
        self.width
    }

    /// For a sweep, if it has a limit of its own now.
    pub fn sweep_width(&self) -> Option<usize> {
        self.alert().map(|alert| alert.width)
    }

    fn alert(&self) -> Option<Alert> {
        self.alert.filter(|alert| Instant::now() < alert.until)
    }

    pub fn note_urgent_work(&mut self) {
        let until = Instant::now() + ALERT_FOR;
        let fresh = Alert { until, width: NARROWEST, quickest: self.patience };
        self.alert = Some(self.alert().map_or(fresh, |alert| Alert { until, ..alert }));
    }

    /// A slow write gives up its place, and one that could take twice as long earns another.
    pub fn note_acl(&mut self, took: Duration, succeeded: bool, in_sweep: bool) {
        let next = |width: usize, limit: Duration| {
            let earned = usize::from(succeeded && 2 * took <= limit);
            (width + earned - usize::from(took > limit)).max(NARROWEST).min(self.widest)
        };
        self.width = next(self.width, self.patience);
        if let Some(alert) = self.alert.as_mut().filter(|_| succeeded && in_sweep) {
            alert.quickest = alert.quickest.min(took);
            alert.width = next(alert.width, QUICK.max(alert.quickest * 5 / 2));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pace(widest: usize) -> Pace {
        Pace::new(widest, Duration::from_secs(20))
    }

    /// The widths of a sweep's rounds, on a homeserver that takes `millis(width)` for a round.
    fn rounds(pace: &mut Pace, succeeds: bool, millis: impl Fn(u64) -> u64) -> [usize; 6] {
        std::array::from_fn(|_| {
            let width = pace.sweep_width().unwrap_or(usize::MAX).min(pace.width());
            let took = Duration::from_millis(millis(width as u64));
            (0..width).for_each(|_| pace.note_acl(took, succeeds, true));
            width
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_busy_homeserver_gets_a_narrow_sweep_only_after_urgent_work() {
        let (mut pace, one_by_one) = (pace(36), |width| 150 * width);
        assert_eq!(rounds(&mut pace, true, one_by_one), [36; 6]);
        pace.note_urgent_work();
        assert_eq!(rounds(&mut pace, true, one_by_one), [4, 8, 8, 8, 8, 8]);
        tokio::time::advance(ALERT_FOR).await;
        assert_eq!(rounds(&mut pace, true, one_by_one), [36; 6]);
    }

    #[test]
    fn a_homeserver_that_is_no_slower_for_more_gets_the_whole_width_back() {
        for millis in [100, 3000] {
            let mut pace = pace(36);
            pace.note_urgent_work();
            assert_eq!(rounds(&mut pace, true, |_| millis), [4, 8, 16, 32, 36, 36]);
        }
    }

    #[test]
    fn a_slow_homeserver_gets_as_many_as_it_answers_in_time() {
        assert_eq!(rounds(&mut pace(36), true, |width| 600 * width), [36, 4, 8, 16, 16, 16]);
    }

    #[test]
    fn timeouts_leave_a_few_places_and_quick_failures_earn_none_back() {
        for (widest, narrowest) in [(36, NARROWEST), (1, 1)] {
            let mut pace = pace(widest);
            assert_eq!(rounds(&mut pace, false, |_| 20_000)[1..], [narrowest; 5]);
            assert_eq!(rounds(&mut pace, false, |_| 1), [narrowest; 6]);
        }
    }
}
