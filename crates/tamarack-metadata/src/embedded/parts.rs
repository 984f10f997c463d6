//! What the embedded store is made from: a disk, and a journal somewhere else.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use tamarack_rpc::store::{JournalEntry, NodeRecord};
use tokio::task::JoinHandle;

use crate::Result;
use crate::records::Records;

/// The coordinator's own disk. A crash may undo the latest changes to its records, back to the last sync.
#[async_trait]
pub trait Disk: Send + Sync {
    /// The records in use.
    fn records(&self) -> Arc<dyn Records>;

    /// Returns once every change so far is on stable storage.
    async fn sync(&self) -> Result<()>;

    /// Empty records for a recovery to fill, so that one that fails destroys nothing.
    fn draft(&self) -> Result<Box<dyn Draft>>;

    /// Shuts out the versions that cannot read `format`, and starts what it adds. Nothing may write meanwhile.
    fn raise_format(&self, format: u32) -> Result<()>;

    /// Fails if a write or a sync ever has, since nothing after that can be trusted.
    fn check_working(&self) -> Result<()>;

    /// Looks at the free space, for [`is_full`](Self::is_full).
    fn measure_space(&self) -> Result<()>;

    /// Whether the space that is left should be kept for deletes.
    fn is_full(&self) -> bool;
}

/// Records that are not in use yet.
#[async_trait]
pub trait Draft: Send + Sync {
    /// The records.
    fn records(&self) -> &dyn Records;

    /// Makes them the disk's records, durably and in one step.
    async fn adopt(&self) -> Result<()>;
}

/// A numbered list of changes that outlives the disk. Replaying it from its *base* gives every journalled record.
#[async_trait]
pub trait Journal: Send + Sync {
    /// Fails at once if an entry could not be written now.
    fn check_quorum(&self) -> Result<()>;

    /// Returns once enough copies of the entry are on stable storage. After an error, some may be.
    async fn append(&self, entry: &JournalEntry) -> Result<()>;

    /// As [`append`](Self::append), but it tries once, and leaves alone the space that is kept for deletes.
    async fn append_if_room(&self, entry: &JournalEntry) -> Result<()>;

    /// Whether [`append_if_room`](Self::append_if_room) is worth a try.
    fn has_room(&self) -> bool;

    /// Whether there are enough complete copies of the entries from `base` on.
    fn is_well_copied(&self, base: u64) -> bool;

    /// Chooses a keeper for each copy that lacks one, for the entries from `next` on.
    fn appoint_holders(&self, next: u64);

    /// Asks the keepers that were chosen after `base` whether they have the entries before that too.
    async fn credit_old_entries(&self, base: u64);

    /// Deletes the entries before `base`, in a task that need not be awaited. What this misses goes the next time.
    fn trim(&self, base: u64) -> JoinHandle<()>;

    /// Looks for the entries of `cluster`.
    async fn copies(&self, cluster: u64) -> Result<Box<dyn Copies>>;
}

/// The entries that a search has found.
#[async_trait]
pub trait Copies: Send + Sync {
    /// The highest position below `limit` that has an entry.
    fn last_below(&self, limit: u64) -> Option<u64>;

    /// One entry, from any sound copy.
    async fn read(&self, position: u64) -> Result<JournalEntry>;

    /// Those of a cluster's `nodes` that could not be searched, and whether they are enough to hold
    /// every copy of an acknowledged entry.
    fn unsearched(&self, nodes: &BTreeMap<String, NodeRecord>) -> (Vec<String>, bool);
}
