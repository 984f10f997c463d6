//! Metadata on the coordinator's own disk, with a journal on the nodes so that this is not the only copy.
//!
//! | Module | Job |
//! |---|---|
//! | `parts` | the disk and the journal, as traits |
//! | `log` | the order of writes to the two |
//! | `checkpoint`, `replay` | keeping the journal short and well copied; rebuilding the records from it |
//! | `sled_disk`, `digest` | the disk, in sled; noticing records that sled has lost |
//! | `export` | copying it all to PostgreSQL |

mod checkpoint;
mod digest;
mod export;
mod log;
mod parts;
mod replay;
mod sled_disk;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_host::Sizes;
use tamarack_rpc::api::Recovery;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{KeyRange, Stamp};
use tamarack_rpc::record::FORMAT;
use tokio::sync::Mutex;

use crate::table::Entry;
use crate::{Backend, Result, Transaction};
pub use checkpoint::Checkpointer;
pub use export::copy_metadata;
use log::{Log, Positions};
pub use parts::{Copies, Disk, Draft, Journal};
pub use sled_disk::SledDisk;

/// The store of a single coordinator.
pub struct Embedded {
    disk: Arc<dyn Disk>,
    journal: Arc<dyn Journal>,
    log: Mutex<Log>,
    positions: Arc<Positions>,
}

impl Embedded {
    /// Carries on from what `disk` holds.
    pub fn open(disk: Arc<dyn Disk>, journal: Arc<dyn Journal>, sizes: &Sizes) -> Result<Self> {
        let log = Log::open(Arc::clone(&disk), Arc::clone(&journal), sizes)?;
        Ok(Self { disk, journal, positions: log.positions(), log: Mutex::new(log) })
    }

    /// Its disk.
    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// Whether enough nodes hold the whole journal.
    pub fn is_well_copied(&self) -> bool {
        self.journal.is_well_copied(self.positions.base.load(SeqCst))
    }

    /// Whether changes that can wait may be made. Otherwise they would take the space that is kept for deletes.
    pub fn has_room(&self) -> bool {
        self.journal.has_room() && !self.disk.is_full()
    }

    /// Leaves the nodes with a journal that holds only the records as they are now, if they have room for a new copy.
    pub async fn shorten_journal(&self) -> Result<()> {
        let now = self.positions.applied.load(SeqCst);
        // A checkpoint that is under way began before now, so it may take two.
        while self.positions.base.load(SeqCst) <= now && self.journal.check_quorum().is_ok() && self.journal.has_room()
        {
            checkpoint::checkpoint(self).await?;
        }
        drop(self.journal.trim(self.positions.base.load(SeqCst)).await);
        Ok(())
    }

    /// Replaces the metadata with what the journal says. `seen` merges the stamps of the nodes. With
    /// `force` it goes on even if the newest entries may be out of reach, and puts all deletion on hold.
    pub async fn replay(&self, seen: Stamp, force: bool) -> Result<Recovery> {
        let mut log = self.log.lock().await;
        if seen.format > FORMAT {
            return Err(ErrorKind::Invalid.because(format!("the nodes have format {}; upgrade Tamarack", seen.format)));
        }
        let (copies, draft) = (self.journal.copies(seen.cluster).await?, self.disk.draft()?);
        let recovery = replay::fill(draft.records(), &*copies, seen, force).await?;
        log.restart(draft, replay::next_era(&*copies, seen)).await?;
        Ok(recovery)
    }
}

#[async_trait]
impl Backend for Embedded {
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        let records = self.disk.records();
        keys.iter().map(|key| records.get(key)).collect()
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.disk.records().scan(range, limit).await
    }

    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        self.disk.check_working()?;
        self.log.lock().await.commit(batch).await
    }

    fn position(&self) -> u64 {
        self.positions.applied.load(SeqCst)
    }

    async fn latest_position(&self) -> Result<u64> {
        Ok(self.positions.issued.load(SeqCst))
    }

    async fn raise_format(&self, format: u32) -> Result<()> {
        let _no_commits = self.log.lock().await;
        self.disk.raise_format(format)
    }
}
