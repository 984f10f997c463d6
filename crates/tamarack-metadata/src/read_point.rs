//! Lets the reads of one request share a read point, which may cost a round trip to another coordinator.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

use crate::Result;

/// A request that takes longer takes a new point, so that a coordinator which is cut off meanwhile finds that out.
const SHARED_FOR: Duration = Duration::from_secs(1);

tokio::task_local! {
    /// When the request's read point was taken, if it has one.
    static TAKEN: Cell<Option<Instant>>;
}

/// Runs a request whose reads need only show what was acknowledged before it began, and its own commits.
pub fn with_one_read_point<F: Future>(request: F) -> impl Future<Output = F::Output> {
    TAKEN.scope(Cell::new(None), request)
}

/// Runs work on behalf of requests that have each taken a read point, and so needs none of its own.
pub fn with_earlier_read_points<F: Future>(work: F) -> impl Future<Output = F::Output> {
    TAKEN.scope(Cell::new(Some(Instant::now())), work)
}

/// Awaits `catch_up`, unless the request has a read point already.
pub(crate) async fn take(catch_up: impl Future<Output = Result<()>>) -> Result<()> {
    if TAKEN.try_with(Cell::get).ok().flatten().is_some_and(|taken| taken.elapsed() < SHARED_FOR) {
        return Ok(());
    }
    catch_up.await?;
    let _outside_a_request = TAKEN.try_with(|taken| taken.set(Some(Instant::now())));
    Ok(())
}
