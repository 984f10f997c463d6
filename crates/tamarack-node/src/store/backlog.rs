//! The latest appends, which sled has not been told of yet.
//!
//! Each batch that sled is given costs it two writes to the disk, synced or not, which is more than a small append
//! costs. So appends wait here, where reads find them, until any other job or the next sync. A crash loses nothing by
//! that, since they lie past the seal that sled has, where the next start looks.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;
use tamarack_rpc::store::ShardRecord;

use super::index::Edit;
use super::writer::Writer;
use super::{Shard, StoreError};

pub(super) const BACKLOG_SHARDS: usize = 128;

/// Clones share it, and only the writer changes it.
#[derive(Clone, Default)]
pub(super) struct Backlog(Arc<RwLock<BTreeMap<Bytes, ShardRecord>>>);

impl Backlog {
    pub(super) fn record(&self, key: &[u8]) -> Option<ShardRecord> {
        self.0.read().get(key).copied()
    }
}

impl Writer {
    /// Puts a write in the backlog, if there is room and all its shards are appended and new. Returns whether it did.
    pub(super) fn defer(&mut self, shards: &[Shard], records: &[ShardRecord]) -> Result<bool, StoreError> {
        if self.reader.backlog.0.read().len() + shards.len() > BACKLOG_SHARDS {
            return Ok(false);
        }
        let new: BTreeMap<&[u8], &ShardRecord> = shards.iter().map(|shard| &shard.key[..]).zip(records).collect();
        for (key, record) in &new {
            if record.segment == 0 || self.reader.record(key)?.is_some() {
                return Ok(false);
            }
        }
        for (key, &record) in new {
            self.adopt(key, record);
            // Copied, so that a key does not keep its whole request in memory.
            self.reader.backlog.0.write().insert(Bytes::copy_from_slice(key), record);
            self.condition.unsynced = true;
        }
        Ok(true)
    }

    /// Gives sled the backlog. It must come before any other change to the index, whose totals and seal count these shards.
    pub(super) fn catch_up(&mut self) -> Result<(), StoreError> {
        let (backlog, mut edit) = (self.reader.backlog.clone(), Edit::default());
        if !backlog.0.read().is_empty() {
            backlog.0.read().iter().for_each(|(key, record)| edit.link(key, *record));
            self.apply(edit)?;
            // Only now, or a read could find a shard in neither.
            backlog.0.write().clear();
        }
        Ok(())
    }
}
