//! Work that runs in a task of its own.

use tamarack_rpc::error::ErrorKind;
use tokio::task::JoinError;

use crate::Result;

/// The outcome of a task, in which a panic counts as a failure.
pub fn joined<T>(outcome: Result<Result<T>, JoinError>) -> Result<T> {
    outcome
        .unwrap_or_else(|error| Err(ErrorKind::Internal.because(format!("a task of the coordinator failed: {error}"))))
}
