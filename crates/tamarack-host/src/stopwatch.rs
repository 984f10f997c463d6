//! Time that passes only while this process runs.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A longer time between two readings is a pause of this process, and counts as only this long.
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// Measures how long others have been waited for. A process that was frozen could not have heard them, so by an
/// [`Instant`] it would take them all for dead as it thaws.
///
/// It must be read at least once a second, or it runs slow.
#[derive(Debug)]
pub struct Stopwatch(Mutex<Reading>);

#[derive(Debug)]
struct Reading {
    taken: Instant,
    elapsed: Duration,
}

impl Stopwatch {
    /// One that counts from now.
    pub fn start() -> Self {
        Self(Mutex::new(Reading { taken: Instant::now(), elapsed: Duration::ZERO }))
    }

    /// The time since its start, less any pauses.
    pub fn elapsed(&self) -> Duration {
        let mut last = self.0.lock();
        let now = Instant::now();
        *last = Reading { taken: now, elapsed: last.elapsed + (now - last.taken).min(LONGEST_GAP) };
        last.elapsed
    }

    /// Resolves once it reads `limit`.
    pub async fn reach(&self, limit: Duration) {
        while let Some(left) = limit.checked_sub(self.elapsed()).filter(|left| !left.is_zero()) {
            tokio::time::sleep(left.min(LONGEST_GAP / 2)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_counts_in_full_and_a_pause_as_a_second() {
        let (stopwatch, started) = (Stopwatch::start(), Instant::now());
        stopwatch.reach(Duration::from_secs(4)).await;
        assert_eq!(started.elapsed(), Duration::from_secs(4));
        tokio::time::advance(Duration::from_secs(60)).await;
        assert_eq!(stopwatch.elapsed(), Duration::from_secs(5));
    }
}
