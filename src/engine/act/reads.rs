//! Bounds how many large reads go at once, without letting one that hangs keep its place.

use std::time::Duration;

use tokio::sync::Semaphore;

const AT_ONCE: usize = 4;
/// A homeserver holds a room's state back until it has finished joining, which can take minutes.
const SLOW: Duration = Duration::from_secs(2);
const MAX_SLOW: usize = 100;

pub struct Reads {
    places: Semaphore,
    slow: Semaphore,
}

impl Default for Reads {
    fn default() -> Self {
        Self { places: Semaphore::new(AT_ONCE), slow: Semaphore::new(MAX_SLOW) }
    }
}

impl Reads {
    pub async fn run<T>(&self, read: impl Future<Output = T>) -> T {
        let (place, mut read) = (self.places.acquire().await, std::pin::pin!(read));
        let step_aside = async {
            tokio::time::sleep(SLOW).await;
            self.slow.acquire().await
        };
        let _slow = tokio::select! {
            result = &mut read => return result,
            slow = step_aside => slow,
        };
        drop(place);
        read.await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::{join_all, pending};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn reads_that_hang_give_up_their_places_a_few_at_a_time() {
        let (reads, began) = (Reads::default(), tokio::time::Instant::now());
        let hanging = join_all((0..2 * AT_ONCE).map(|_| reads.run(pending::<()>())));
        tokio::select! {
            biased;
            _ = hanging => unreachable!(),
            waited = reads.run(async { began.elapsed() }) => assert_eq!(waited, 2 * SLOW),
        }
    }
}
