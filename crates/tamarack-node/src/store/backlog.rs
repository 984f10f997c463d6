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

pub(super) const BACKLOG_SHARDS: usize = 128;

/// Clones share it, and only the writer changes it.
#[derive(Clone, Default)]
pub(super) struct Backlog(Arc<RwLock<BTreeMap<Bytes, ShardRecord>>>);

impl Backlog {
    pub(super) fn record(&self, key: &[u8]) -> Option<ShardRecord> {
        self.0.read().get(key).copied()
    }

    pub(super) fn has_room_for(&self, shards: usize) -> bool {
        self.0.read().len() + shards <= BACKLOG_SHARDS
    }

    pub(super) fn insert(&self, key: &[u8], record: ShardRecord) {
        // Copied, so that a key does not keep its whole request in memory.
        self.0.write().insert(Bytes::copy_from_slice(key), record);
    }

    /// The edit that gives sled all of the backlog, unless that is empty.
    pub(super) fn to_edit(&self) -> Option<Edit> {
        let records = self.0.read();
        if records.is_empty() {
            return None;
        }
        let mut edit = Edit::default();
        records.iter().for_each(|(key, record)| edit.link(key, *record));
        Some(edit)
    }

    pub(super) fn clear(&self) {
        self.0.write().clear();
    }
}
