//! What a store of metadata must do.

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::internal::KeyRange;

use crate::table::Entry;
use crate::{Result, Transaction};

/// Ordered reads, and conditional commits to several keys.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// The value of each key.
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>>;

    /// Up to `limit` entries, in the order of their keys' bytes.
    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>>;

    /// Tries each transaction in order, and returns once those that applied are durable. After any
    /// error but `OutcomeUnknown`, none has applied.
    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>>;

    /// A position that the history has durably reached. Each batch with a journalled write adds one.
    fn position(&self) -> u64;

    /// The highest position that any node can rightly have seen.
    async fn latest_position(&self) -> Result<u64>;

    /// Shuts out the versions of Tamarack that cannot read `format`.
    async fn raise_format(&self, format: u32) -> Result<()>;
}

/// A database that several coordinators use, and that looks after its own copies.
#[async_trait]
pub trait Shared: Backend {
    /// Declares the database current, though nodes have seen a later `position`.
    async fn skip_to(&self, position: u64) -> Result<()>;
}
