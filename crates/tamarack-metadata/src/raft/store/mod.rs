//! What one copy stores: Raft's log, and the records that the log has made.
//!
//! | Module | Job |
//! |---|---|
//! | `log`, `machine` | the two as openraft uses them, on any [`Disk`] |
//! | `apply` | what an entry does to the records; the records that Raft keeps among them |
//! | `directory`, `volume`, `fuse` | the real disk: a coordinator's data directory; one redb file in it; their first fault |
//! | `upgrade`, `export` | records from the sled of an earlier format; records for PostgreSQL |

pub(super) mod apply;
mod directory;
mod export;
mod fuse;
mod log;
mod machine;
#[cfg(test)]
mod tests;
mod upgrade;
mod volume;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::Change;
use tokio::sync::oneshot;

pub use directory::RedbDisk;
pub use export::copy_metadata;
pub(super) use log::Log;
pub(super) use machine::{Machine, Progress, SnapshotData};

use crate::{Records, Result};

/// An ordered map on a disk, with one writer at a time.
#[async_trait]
pub trait Volume: Send + Sync {
    /// Its records as they are now. Later writes do not change them.
    fn view(&self) -> Arc<dyn Records>;

    /// Makes the changes in order, all or none. A crash may undo the latest writes, back to the last with `sync`.
    async fn write(&self, changes: Vec<Change>, sync: bool) -> Result<()>;
}

/// Records that are not in use yet, and are thrown away unless they are adopted.
#[async_trait]
pub trait Draft: Volume {
    /// Makes them the disk's records, durably and in one step.
    async fn adopt(self: Box<Self>) -> Result<()>;
}

/// The coordinator's own disk.
#[async_trait]
pub trait Disk: Send + Sync {
    /// Raft's log, and who this copy is. Every write to it is synced.
    fn log(&self) -> &dyn Volume;

    /// The records. They are synced only now and then, since the log can make them again.
    fn records(&self) -> &dyn Volume;

    /// Empty records.
    async fn draft(&self) -> Result<Box<dyn Draft>>;

    /// Keeps the records where an operator can find them, and goes on with none.
    async fn set_aside(&self) -> Result<()>;

    /// Whether the log is a copy of the file that was written, as after a restore from a backup, and so may be old.
    fn is_copy(&self) -> bool;

    /// Makes the log count as the original from now on, durably.
    async fn accept_copy(&self) -> Result<()>;

    /// Runs a long read where it holds up no other task.
    async fn unblock(&self, read: Box<dyn FnOnce() + Send>);

    /// The length of all the keys and values among the records.
    fn record_bytes(&self) -> u64;

    /// Whether the space that is left should be kept for deletes.
    fn is_full(&self) -> bool;

    /// Gives back the space of what has been deleted, if that is most of it.
    async fn reclaim(&self) -> Result<()>;

    /// Looks after the disk. It returns once a read, a write or a sync has failed, since nothing after that can be trusted.
    async fn tend(&self) -> Failure;
}

impl dyn Disk + '_ {
    /// As [`unblock`](Disk::unblock), with a result.
    pub(super) async fn read<T: Send + 'static>(&self, read: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (sender, result) = oneshot::channel();
        self.unblock(Box::new(move || drop(sender.send(read())))).await;
        result.await.map_err(|_| ErrorKind::Internal.because("a read of the metadata panicked"))?
    }

    /// A draft that has the records of `source`.
    pub(super) async fn draft_from(&self, source: Arc<dyn Records>) -> Result<Box<dyn Draft>> {
        let (draft, mut runs) = (self.draft().await?, Runs::new(source, 1 << 20));
        while let Some(run) = runs.next(self).await? {
            draft.write(run, false).await?;
        }
        Ok(draft)
    }

    /// A draft of the records with the whole log applied. Its last entries may not have been committed, but nobody has
    /// been told that they failed, and some may have been acknowledged.
    pub(super) async fn draft_of_everything(&self) -> Result<Box<dyn Draft>> {
        let (draft, log) = (self.draft_from(self.records().view()).await?, self.log().view());
        let mut index = Progress::of(&*draft.view())?.index();
        while let Some(entry) = Log::entry_on(&*log, index + 1)? {
            let changes = apply::apply_entry(&*draft.view(), &entry)?;
            draft.write(changes, false).await?;
            index += 1;
        }
        Ok(draft)
    }
}

/// Goes through all of some records, a run at a time.
pub(super) struct Runs {
    records: Arc<dyn Records>,
    run_bytes: usize,
    start: Bytes,
}

impl Runs {
    pub(super) fn new(records: Arc<dyn Records>, run_bytes: usize) -> Self {
        Self { records, run_bytes, start: Bytes::new() }
    }

    pub(super) async fn next(&mut self, disk: &dyn Disk) -> Result<Option<Vec<Change>>> {
        let (records, start, run_bytes) = (Arc::clone(&self.records), self.start.clone(), self.run_bytes);
        let run = disk.read(move || records.run_from(start, run_bytes)).await?;
        let Some(last) = run.last() else { return Ok(None) };
        self.start = tamarack_rpc::ids::successor(&last.key).into();
        Ok(Some(run))
    }
}
