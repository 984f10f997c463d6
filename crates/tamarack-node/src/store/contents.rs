//! What the store holds, and the single changes to it. Each change keeps three things in step: the index, the account of
//! what is live in each segment file, and the totals that heartbeats report.
//!
//! A change is durable only after the next [commit](Contents::commit). The caller must sync the segment files before it
//! puts an appended shard on record, or a crash could leave a record without its bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use tamarack_disk::Database;
use tamarack_rpc::internal::Stamp;
use tamarack_rpc::store::{IndexSeal, NodeTotals, ShardRecord};

use super::condition::Condition;
use super::error::StoreError;
use super::index::{self, Edit};
use super::options::{LAST_RESERVE_BYTES, Reserve, StoreOptions};
use super::reader::{Finding, Reader};
use super::renewal::SledFiles;
use super::segment::{Position, Segments};
use super::shard::{Shard, is_counted};
use super::shared::Shared;
use super::{blocks, entry};

/// sled copies a page for each key that a batch removes, and frees none of the copies until the batch is over.
const KEYS_PER_REMOVAL: usize = 32;

/// Only the writer's thread has it. The fields are dropped in this order, so the directory's lock outlasts the files.
pub(super) struct Contents {
    sled: SledFiles,
    reader: Reader,
    pub(super) segments: Segments,
    options: StoreOptions,
    condition: Condition,
    /// What the disk had free when the batch began, less what the batch has claimed.
    pub(super) free_bytes: u64,
    /// The batch must end with a sync of the index.
    dirty: bool,
    /// About what sled holds.
    sled_bytes: u64,
    shared: Arc<Shared>,
}

impl Contents {
    /// The counts in `totals` start again from zero. Each shard of the index must be given to [`recount`](Self::recount).
    pub(super) fn new(
        database: Database,
        segments: Segments,
        totals: NodeTotals,
        options: StoreOptions,
        shared: Arc<Shared>,
    ) -> Self {
        let reader = shared.reader.read().clone();
        let mut condition = Condition::default();
        condition.totals = NodeTotals { shards: 0, shard_bytes: 0, ..totals };
        condition.generation = rand::random();
        let sled = SledFiles::new(database, options);
        Self { sled, reader, segments, options, condition, free_bytes: 0, dirty: false, sled_bytes: 0, shared }
    }

    pub(super) fn reader(&self) -> &Reader {
        &self.reader
    }

    pub(super) fn condition(&self) -> &Condition {
        &self.condition
    }

    pub(super) fn totals(&self) -> &NodeTotals {
        &self.condition.totals
    }

    /// The index gets the stamp with its next change.
    pub(super) fn set_stamp(&mut self, stamp: Stamp) {
        self.condition.totals.stamp = Some(stamp);
    }

    /// The index gets the seal with its next change.
    pub(super) fn set_seal(&mut self, seal: IndexSeal) {
        self.condition.totals.seal = Some(seal);
    }

    /// Notes that the index has seen the segment files up to `seen`.
    pub(super) fn advance_seal(&mut self, seen: Position) {
        let seal = self.condition.totals.seal.get_or_insert_default();
        Position { segment: seal.segment, offset: seal.offset } = seen.max(Position::of_seal(seal));
    }

    /// Counts a shard that is in the index already.
    pub(super) fn recount(&mut self, key: &[u8], record: ShardRecord) {
        self.segments.retain(key, record);
        self.count(key, record, 1);
    }

    /// Finds room for a write's shards, and appends the large ones. None of them is on record yet.
    pub(super) fn place(&mut self, shards: &[Shard], reserve: Reserve) -> Result<Vec<ShardRecord>, StoreError> {
        let bytes: u64 = shards.iter().map(|shard| shard.bytes.len() as u64).sum();
        let reserve = match reserve {
            Reserve::Keep => self.options.reserve_bytes,
            Reserve::UseHalf => self.options.reserve_bytes / 2,
            Reserve::Use => 0,
        };
        if self.free_bytes < bytes + reserve.max(LAST_RESERVE_BYTES) {
            return Err(StoreError::Full);
        }
        self.free_bytes -= bytes;
        let place = |shard: &Shard| match self.options.spill.applies(shard.bytes.len() as u64, self.sled_bytes) {
            true => self.append(shard),
            false => Ok(record_of(shard)),
        };
        shards.iter().map(place).collect()
    }

    /// Appends a shard to a segment file, without syncing it or putting it on record.
    pub(super) fn append(&mut self, shard: &Shard) -> Result<ShardRecord, StoreError> {
        let appended = self.segments.append(shard, record_of(shard)).map_err(StoreError::from);
        if let Err(StoreError::Io(cause)) = &appended {
            self.condition.unwritable = Some(format!("cannot write in {}: {cause}", self.reader.segments.display()));
        }
        appended
    }

    /// Takes back the complaint of a failed append, if a file can be written again.
    pub(super) fn recheck_writing(&mut self) {
        self.condition.unwritable.take_if(|_| self.segments.try_writing().is_ok());
    }

    /// Puts a write in the backlog, if there is room and all its shards are appended and new. Returns whether it did.
    pub(super) fn defer(&mut self, shards: &[Shard], records: &[ShardRecord]) -> Result<bool, StoreError> {
        if !self.reader.backlog.has_room_for(shards.len()) {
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
            self.reader.backlog.insert(key, record);
            self.condition.unsynced = true;
        }
        Ok(true)
    }

    /// Gives sled the backlog. This must come before any other change to the index, since each change stores the totals
    /// and the seal, and those count the backlog's shards already.
    pub(super) fn catch_up(&mut self) -> Result<(), StoreError> {
        if let Some(edit) = self.reader.backlog.to_edit() {
            self.apply(edit)?;
            // If the backlog were cleared first, a read could find a shard neither there nor in sled.
            self.reader.backlog.clear();
        }
        Ok(())
    }

    /// Puts shards on record, in place of any that have their keys.
    pub(super) fn insert<'a>(
        &mut self,
        shards: impl Iterator<Item = (&'a Shard, ShardRecord)>,
    ) -> Result<(), StoreError> {
        let by_key: BTreeMap<_, _> = shards.map(|(shard, record)| (&shard.key, (shard, record))).collect();
        let mut edit = Edit::default();
        for (key, (shard, record)) in by_key {
            self.unlink(&mut edit, key)?;
            edit.link(key, record);
            edit.insert_values(key, record, &shard.bytes);
            self.adopt(key, record);
        }
        self.apply(edit)
    }

    pub(super) fn remove(&mut self, keys: &[Bytes]) -> Result<(), StoreError> {
        for keys in Vec::from_iter(BTreeSet::from_iter(keys)).chunks(KEYS_PER_REMOVAL) {
            let mut edit = Edit::default();
            let mut changed = false;
            for key in keys {
                changed |= self.unlink(&mut edit, key)?;
            }
            if changed {
                self.apply(edit)?;
            }
        }
        Ok(())
    }

    /// Puts a shard in doubt if the finding has a flaw, and takes it out of doubt otherwise. The index must still have
    /// the finding's record.
    pub(super) fn record_finding(&mut self, Finding { key, record, flaw }: &Finding) -> Result<(), StoreError> {
        let new = ShardRecord { doubted: flaw.is_some(), ..*record };
        let mut edit = Edit::default();
        edit.unlink(key, *record);
        edit.link(key, new);
        self.count(key, *record, -1);
        self.count(key, new, 1);
        self.apply(edit)?;
        self.condition.note_change(key);
        self.segments.note_doubt(record.segment, new.doubted);
        if let Some(flaw) = flaw {
            self.condition.failed_shards += 1;
            self.condition.last_flaw = Some(flaw.to_string());
        }
        Ok(())
    }

    /// Gives the index the totals, with their stamp and seal, when no other change would.
    pub(super) fn store_totals(&mut self) -> Result<(), StoreError> {
        self.apply(Edit::default())
    }

    /// Copies some more of the index to fresh files, and returns whether there is more still. With `begin` it starts
    /// afresh, if something has been deleted since the last copy began.
    pub(super) fn renew(&mut self, begin: bool) -> Result<bool, StoreError> {
        if begin && self.sled.has_deleted() {
            return self.sled.begin_renewal(self.sled_bytes, self.free_bytes).map(|()| true);
        }
        self.sled.continue_renewal(&mut self.reader.index, &self.shared.reader, self.free_bytes)
    }

    /// Closes the copy of the index, if one is under way.
    pub(super) fn close_renewal(&mut self) {
        self.sled.close_renewal();
    }

    /// Makes this batch end with a commit, even if it only appends.
    pub(super) fn require_commit(&mut self) {
        self.dirty = true;
    }

    pub(super) fn needs_commit(&self) -> bool {
        self.dirty
    }

    /// Makes every change so far durable, the backlog included, and publishes the outcome.
    pub(super) fn commit(&mut self) -> Result<(), StoreError> {
        self.catch_up()?;
        self.dirty = false;
        if std::mem::take(&mut self.condition.unsynced) {
            self.sled.sync()?;
        }
        self.publish();
        Ok(())
    }

    /// Shows the store's condition to the other threads.
    pub(super) fn publish(&mut self) {
        self.condition.forget_old_changes();
        self.shared.condition.lock().clone_from(&self.condition);
    }

    /// Counts a shard that is about to be on record.
    fn adopt(&mut self, key: &[u8], record: ShardRecord) {
        self.recount(key, record);
        if record.segment != 0 {
            self.advance_seal(Position { segment: record.segment, offset: record.offset + entry::length(key, record) });
        }
    }

    /// Adds the removal of a shard to `edit`, and returns whether there was such a shard.
    fn unlink(&mut self, edit: &mut Edit, key: &[u8]) -> Result<bool, StoreError> {
        let Some(record) = self.reader.index.record(key)? else { return Ok(false) };
        edit.unlink(key, record);
        edit.remove_values(key, record);
        self.segments.release(key, record);
        self.count(key, record, -1);
        self.sled.note_delete();
        Ok(true)
    }

    /// Adds a shard to the totals, or with a `sign` of -1 takes it out of them.
    fn count(&mut self, key: &[u8], record: ShardRecord, sign: i64) {
        self.sled_bytes = self.sled_bytes.saturating_add_signed(sign * index::sled_bytes(record) as i64);
        let Condition { totals, doubted_shards, .. } = &mut self.condition;
        if record.doubted {
            *doubted_shards = doubted_shards.saturating_add_signed(sign);
        } else if is_counted(key) {
            totals.shards = totals.shards.saturating_add_signed(sign);
            totals.shard_bytes = totals.shard_bytes.saturating_add_signed(sign * i64::from(record.length));
        }
    }

    /// Changes the index. The next commit makes that durable.
    fn apply(&mut self, mut edit: Edit) -> Result<(), StoreError> {
        self.dirty = true;
        self.condition.unsynced = true;
        edit.seal(&mut self.condition.totals);
        self.sled.mirror(&edit, self.free_bytes);
        self.reader.index.apply(edit)
    }
}

/// The record of a shard that sled is to hold. An append adds the segment and offset.
fn record_of(shard: &Shard) -> ShardRecord {
    let blocks = shard.bytes.len() > blocks::UNDIVIDED_BYTES;
    ShardRecord { length: shard.bytes.len() as u32, checksum: shard.checksum, blocks, ..ShardRecord::default() }
}
