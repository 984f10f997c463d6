//! The limit on cross-rack traffic that repairs, moves of objects and moves of slots share.

use std::time::Duration;

use tamarack_metadata::Metadata;
use tamarack_objects::Activity;
use tamarack_rpc::error::{ErrorKind, Failure};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::Result;
use crate::frame::deference::{Deference, LONGEST_REST, Priority};
use crate::frame::rates;

const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A changed limit takes effect within this time.
const RECHECK: Duration = Duration::from_millis(200);

/// Bytes that have been moved and not yet paid for with time.
#[derive(Debug, Default)]
pub(crate) struct Arrears {
    bytes: f64,
    paid: Option<Instant>,
}

impl Arrears {
    /// Pays for the time that has passed, and returns how much longer the rest takes at `bytes_per_s`.
    pub(crate) fn wait(&mut self, bytes_per_s: u64) -> Duration {
        let rate = bytes_per_s as f64;
        let elapsed = self.paid.replace(Instant::now()).map_or(0.0, |paid| paid.elapsed().as_secs_f64());
        // A little credit makes up for sleeps that run long.
        self.bytes = if bytes_per_s == 0 { 0.0 } else { (self.bytes - elapsed * rate).max(-rate / 50.0) };
        if self.bytes > 0.0 { Duration::from_secs_f64(self.bytes / rate) } else { Duration::ZERO }
    }

    pub(crate) fn add(&mut self, bytes: u64) {
        self.bytes += bytes as f64;
    }
}

/// Why some work stopped early.
#[derive(Debug)]
pub(crate) enum Setback {
    /// Nothing is wrong, but it must be planned again.
    Postponed,
    Failed(Failure),
}

impl From<Failure> for Setback {
    /// A busy store is no reason to back off from a repair, or to give up on a node that has returned.
    fn from(failure: Failure) -> Self {
        if failure.kind == ErrorKind::Overloaded { Self::Postponed } else { Self::Failed(failure) }
    }
}

impl Setback {
    pub(crate) fn failure(self) -> Option<Failure> {
        match self {
            Self::Postponed => None,
            Self::Failed(failure) => Some(failure),
        }
    }
}

pub(crate) struct Pacer {
    metadata: Metadata,
    activity: Activity,
    arrears: Mutex<Arrears>,
    deference: Deference,
}

impl Pacer {
    pub(crate) fn new(metadata: Metadata, activity: Activity) -> Self {
        Self { metadata, activity, arrears: Mutex::default(), deference: Deference::new() }
    }

    /// Runs one batch of background work when its turn comes. Under a low limit that can take hours, in
    /// which other work may become possible or more urgent, so it is then postponed, after a rest.
    pub(crate) async fn run<T>(
        &self,
        priority: Priority,
        cross_rack_bytes: usize,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T, Setback> {
        if cross_rack_bytes > 0 {
            let mut arrears = self.arrears.lock().await;
            while let wait = arrears.wait(rates::current(&self.metadata).await?.repair_bytes_per_s)
                && !wait.is_zero()
            {
                if wait > LONGEST_WAIT {
                    drop(arrears);
                    tokio::time::sleep(LONGEST_REST).await;
                    return Err(Setback::Postponed);
                }
                tokio::time::sleep(RECHECK.min(wait)).await;
            }
            arrears.add(cross_rack_bytes as u64);
        }
        Ok(self.deference.run(priority, self.activity.stripes(), work).await?)
    }
}
