//! Reading, committing on condition, and starting again if someone else came first.

use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tokio::time::Instant;

use crate::Result;
use crate::transaction::Transaction;

const DEADLINE: Duration = Duration::from_secs(20);

/// Which try of a change is being planned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Try {
    /// What the caller read beforehand is worth using.
    First,
    /// Another change came first.
    Again,
}

/// One try of a change.
#[must_use = "nothing happens until it is committed"]
pub struct Plan<T> {
    /// If it changes nothing, it is not committed.
    pub transaction: Transaction,
    /// What the caller gets if the transaction applies.
    pub outcome: T,
}

impl<T> Plan<T> {
    /// One that commits `transaction`.
    pub fn new(transaction: Transaction, outcome: T) -> Self {
        Self { transaction, outcome }
    }

    /// One that finds nothing to do.
    pub fn no_change(outcome: T) -> Self {
        Self::new(Transaction::new(), outcome)
    }
}

/// Bounds a loop that is more than one change, and so cannot be a [`transact`](crate::Metadata::transact).
pub struct Retries(Instant);

impl Retries {
    /// For the first try.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Fails once it is too late for another.
    pub fn again(&self) -> Result<Try> {
        if self.0.elapsed() < DEADLINE {
            return Ok(Try::Again);
        }
        Err(ErrorKind::Overloaded.because("other changes to the same records kept coming first; try again"))
    }
}
