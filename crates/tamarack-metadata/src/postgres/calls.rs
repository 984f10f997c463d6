//! What every call to the database shares: its deadline, and the words for its failure.

use std::time::Duration;

use tamarack_rpc::error::{ErrorKind, Failure};

use crate::Result;

/// Just above the `statement_timeout` that each connection sets.
const DEADLINE: Duration = Duration::from_secs(12);

pub(super) fn unavailable(error: tokio_postgres::Error) -> Failure {
    let cause = std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string);
    ErrorKind::Unavailable.because(format!("cannot use the metadata database: {cause}"))
}

pub(super) async fn in_time<T>(work: impl Future<Output = T>) -> Result<T> {
    let late = |_| ErrorKind::Unavailable.because("the metadata database does not answer");
    tokio::time::timeout(DEADLINE, work).await.map_err(late)
}
