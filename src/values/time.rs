//! Wall-clock time as plain data, so that pure code can be handed "now".

use std::fmt;
use std::ops::Add;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// Milliseconds since the Unix epoch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Timestamp(pub u64);

#[cfg(test)]
thread_local! {
    /// Ties the time to tokio's paused clock, for the simulator.
    pub static EPOCH: std::cell::Cell<Option<(Timestamp, tokio::time::Instant)>> = const { std::cell::Cell::new(None) };
}

impl Timestamp {
    pub fn now() -> Self {
        #[cfg(test)]
        if let Some((then, instant)) = EPOCH.get() {
            return then + instant.elapsed();
        }
        Self(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

/// A span above zero, such as `7d` or `1h 30m`. Phones capitalise, so `M` is minutes too.
pub fn parse_span(text: &str) -> Option<Duration> {
    // humantime panics on some sums near the limit of 64 bits.
    let plausible = text.len() <= 40 && text.bytes().filter(u8::is_ascii_digit).count() <= 11;
    plausible
        .then(|| humantime::parse_duration(&text.to_lowercase()).ok())?
        .filter(|span| !span.is_zero())
}

fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Senders choose their own timestamps, and RFC 3339 ends with the year 9999.
        const LAST: u64 = 253_402_300_799_000;
        let time = UNIX_EPOCH + Duration::from_millis(self.0.min(LAST));
        let text = humantime::format_rfc3339_seconds(time).to_string();
        write!(f, "{} {} UTC", &text[..10], &text[11..16])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_that_would_overflow_is_refused() {
        assert_eq!(parse_span("1H 30m"), Some(90 * MINUTE));
        for text in ["18446744073709551615s1000ms", "18 446 744 073 709 551 615s1000ms", "0s"] {
            assert_eq!(parse_span(text), None);
        }
    }

    #[test]
    fn any_timestamp_can_be_shown() {
        assert_eq!(Timestamp(90_000).to_string(), "1970-01-01 00:01 UTC");
        assert_eq!(Timestamp(u64::MAX).to_string(), "9999-12-31 23:59 UTC");
    }
}
