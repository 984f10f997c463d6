//! What a store of metadata must do.

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::api::{MetadataStatus, Recovery};
use tamarack_rpc::error::Failure;
use tamarack_rpc::internal::{KeyRange, Mark, ReplicaRequest, ReplicaResponse};

use crate::table::Entry;
use crate::{Result, Transaction};

/// Ordered reads, and conditional commits to several keys.
#[async_trait]
pub(crate) trait Backend: Custody + 'static {
    /// Takes a *read point*: later reads show every commit that was acknowledged before this call, by any coordinator.
    async fn catch_up(&self) -> Result<()>;

    /// The value of each key.
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>>;

    /// Up to `limit` entries, in the order of their keys' bytes.
    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>>;

    /// Tries each transaction in order, and returns once those that applied are durable, and can be read here. After
    /// any error but `OutcomeUnknown`, none has applied.
    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>>;
}

/// Why the records cannot be used.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Obstacle {
    /// For people.
    pub reason: String,
    /// Waiting will not help.
    pub needs_recovery: bool,
}

/// How well the records are kept.
#[derive(Debug, Default)]
pub struct Report {
    /// The copies.
    pub status: MetadataStatus,
    /// What is missing, behind or full. The cluster is not healthy with any of these.
    pub faults: Vec<String>,
    /// What the cluster's shape cannot survive.
    pub cautions: Vec<String>,
}

/// Looks after the records as a whole: their history, their copies and their backup.
#[async_trait]
pub trait Custody: Send + Sync {
    /// Does the store's own background work. It returns only when the store can no longer be used.
    async fn run(&self) -> Failure;

    /// Tells the other coordinators that this one is about to close, so that those which are stopping too wait for it.
    fn announce_stop(&self);

    /// Leaves the store as safe as it can be without this coordinator, which can commit nothing afterwards.
    async fn close(&self) -> Result<()>;

    /// Takes another coordinator's call.
    async fn answer(&self, request: ReplicaRequest) -> Result<ReplicaResponse>;

    /// A point that the history has durably reached, for the nodes to remember.
    fn mark(&self) -> Mark;

    /// Whether it is known, without asking anyone, that the history has passed through `mark`.
    fn has_passed(&self, mark: Mark) -> bool;

    /// Those of `marks` that the history has not passed through. A node that has seen one has seen commits that are lost.
    async fn foreign(&self, marks: Vec<Mark>) -> Result<Vec<Mark>>;

    /// What keeps the records from being used, if that is known.
    fn obstacle(&self) -> Option<Obstacle>;

    /// Fails with `NoSpace` if the room that is left must be kept for deletes.
    fn check_room(&self) -> Result<()>;

    /// It answers even while the records cannot be read.
    async fn report(&self) -> Report;

    /// Returns once no recovery can undo what this coordinator has read so far. Shards may be deleted only then, or
    /// the records that a recovery brings back could point at them.
    async fn await_backup(&self) -> Result<()>;

    /// Leaves the nodes with a backup that holds only the records as they are now, if they have room for a new one.
    async fn renew_backup(&self) -> Result<()>;

    /// Goes on from the best records that can be found, and puts all deletion on hold. Without `force` it refuses
    /// if better ones may yet turn up.
    async fn recover(&self, force: bool) -> Result<Recovery>;
}
