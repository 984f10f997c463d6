//! Bounds a loop that reads, commits on condition, and starts again if someone else came first.

use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tokio::time::Instant;

use crate::Result;

const DEADLINE: Duration = Duration::from_secs(20);

/// When the first try began.
pub struct Retries(Instant);

impl Retries {
    /// For the first try.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Fails once it is too late for another.
    pub fn again(&self) -> Result<()> {
        if self.0.elapsed() < DEADLINE {
            return Ok(());
        }
        Err(ErrorKind::Overloaded.because("other changes to the same records kept coming first; try again"))
    }
}
