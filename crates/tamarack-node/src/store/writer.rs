//! The one thread that changes the store.
//!
//! For each batch of jobs, in this order: append large shards to a segment, sync it, update the
//! index, sync that, answer, and only then give back the space of what was deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tamarack_disk::{Ballast, Database};
use tamarack_rpc::ids::{JOURNAL_GROUP, StripeId};
use tamarack_rpc::internal::{KeyRange, Stamp};
use tamarack_rpc::store::{NodeTotals, ShardRecord};
use tokio::sync::{mpsc, oneshot};

use super::index::Edit;
use super::reader::{Lookup, Reader};
use super::segment::Segments;
use super::{QUEUED_JOBS, Shard, Shared, StoreError, StoreOptions};

/// Even writes that may use the reserve leave this much, for sled to record deletes in.
pub(super) const LAST_RESERVE_BYTES: u64 = 1 << 20;

pub(super) enum Change {
    Write {
        shards: Vec<Shard>,
        use_reserve: bool,
    },
    Delete {
        keys: Vec<Bytes>,
        range: Option<KeyRange>,
    },
    DropIfDamaged {
        key: Bytes,
    },
    Compact {
        dead_share: f64,
    },
    /// Only records the stamp, and waits for the jobs before it.
    Nothing,
}

pub(super) struct Job {
    pub(super) stamp: Option<Stamp>,
    pub(super) change: Change,
    pub(super) done: oneshot::Sender<Result<bool, StoreError>>,
}

pub(super) struct Writer {
    database: Database,
    pub(super) reader: Reader,
    pub(super) segments: Segments,
    ballast: Ballast,
    options: StoreOptions,
    totals: NodeTotals,
    pub(super) free_bytes: u64,
    dirty: bool,
    dropped_shards: u64,
    shared: Arc<Shared>,
}

pub(super) fn check_cluster(totals: &NodeTotals, stamp: Stamp) -> Result<(), StoreError> {
    let own = totals.stamp.unwrap_or_default().cluster;
    if own == 0 || own == stamp.cluster { Ok(()) } else { Err(StoreError::OtherCluster) }
}

impl Writer {
    pub(super) fn new(
        database: Database,
        reader: Reader,
        ballast: Ballast,
        options: StoreOptions,
        shared: Arc<Shared>,
    ) -> Result<Self, StoreError> {
        let mut segments = Segments::open(Arc::clone(&reader.segments))?;
        let totals = reader.index.totals()?;
        if totals.is_none() && !segments.usage.is_empty() {
            // sled opens a log that it cannot read at all as an empty database.
            return Err(StoreError::Failed("it is empty, though there are segment files".into()));
        }
        for entry in reader.index.spilled(None) {
            let (key, record) = entry?;
            segments.retain(&key, record);
        }
        let mut writer = Self {
            database,
            reader,
            segments,
            ballast,
            options,
            totals: totals.unwrap_or_default(),
            free_bytes: 0,
            dirty: false,
            dropped_shards: 0,
            shared,
        };
        writer.apply(Edit::default())?;
        writer.commit()?;
        Ok(writer)
    }

    pub(super) fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let mut jobs = Vec::new();
        while queue.blocking_recv_many(&mut jobs, QUEUED_JOBS) > 0 {
            // Compaction comes last, or it would take the batch's new shards for dead space.
            jobs.sort_by_key(|job| matches!(job.change, Change::Compact { .. }));
            match self.process(&jobs) {
                Ok(outcomes) => {
                    // A send fails only if that caller has stopped waiting.
                    jobs.drain(..).zip(outcomes).for_each(|(job, outcome)| drop(job.done.send(outcome)));
                    self.segments.reclaim();
                }
                Err(error) => {
                    self.shared.failure.send_replace(Some(error.to_string()));
                    return;
                }
            }
        }
    }

    fn process(&mut self, jobs: &[Job]) -> Result<Vec<Result<bool, StoreError>>, StoreError> {
        self.free_bytes = self.ballast.adjust().map_or(0, |space| space.free_bytes);
        let placed: Vec<_> = jobs.iter().map(|job| self.place(&job.change)).collect();
        self.segments.sync()?;
        let mut outcomes = Vec::new();
        for (job, records) in jobs.iter().zip(placed) {
            match records.and_then(|records| self.perform(job, records)) {
                Err(failure @ StoreError::Failed(_)) => return Err(failure),
                outcome => outcomes.push(outcome),
            }
        }
        self.commit()?;
        Ok(outcomes)
    }

    /// Finds room for a write's shards, and appends the large ones.
    fn place(&mut self, change: &Change) -> Result<Vec<ShardRecord>, StoreError> {
        let Change::Write { shards, use_reserve } = change else { return Ok(Vec::new()) };
        let bytes: u64 = shards.iter().map(|shard| shard.bytes.len() as u64).sum();
        let reserve = if *use_reserve { 0 } else { self.options.reserve_bytes };
        if self.free_bytes < bytes + reserve.max(LAST_RESERVE_BYTES) {
            return Err(StoreError::Full);
        }
        self.free_bytes -= bytes;
        let place = |shard: &Shard| match self.options.spill_above_bytes {
            Some(limit) if shard.bytes.len() as u64 > limit => Ok(self.segments.append(shard)?),
            _ => Ok(ShardRecord { length: shard.bytes.len() as u32, checksum: shard.checksum, segment: 0, offset: 0 }),
        };
        shards.iter().map(place).collect()
    }

    fn perform(&mut self, job: &Job, records: Vec<ShardRecord>) -> Result<bool, StoreError> {
        let known = self.totals.stamp.unwrap_or_default();
        if let Some(stamp) = job.stamp {
            check_cluster(&self.totals, stamp)?;
            // A node joins a cluster with its first shard, and not before.
            if known.cluster != 0 || matches!(job.change, Change::Write { .. }) {
                self.totals.stamp = Some(known.merge(stamp));
            }
        }
        match &job.change {
            Change::Write { shards, .. } => self.insert(shards.iter().zip(records)).map(|()| true),
            Change::Delete { keys, range: None } => self.remove(keys).map(|()| false),
            Change::Delete { keys, range: Some(range) } => {
                if job.stamp.unwrap_or_default().epoch < known.epoch {
                    return Err(StoreError::StaleEpoch);
                }
                let (listed, more) = self.reader.index.keys_to_delete(range)?;
                self.remove(&[&keys[..], &listed].concat()).map(|()| more)
            }
            Change::DropIfDamaged { key } => self.drop_if_damaged(key),
            Change::Compact { dead_share } => self.compact(*dead_share),
            Change::Nothing if self.totals.stamp.unwrap_or_default() == known => Ok(false),
            Change::Nothing => self.apply(Edit::default()).map(|()| false),
        }
    }

    pub(super) fn insert<'a>(
        &mut self,
        shards: impl Iterator<Item = (&'a Shard, ShardRecord)>,
    ) -> Result<(), StoreError> {
        let by_key: BTreeMap<_, _> = shards.map(|(shard, record)| (&shard.key, (shard, record))).collect();
        let mut edit = Edit::default();
        for (key, (shard, record)) in by_key {
            self.unlink(&mut edit, key)?;
            edit.insert(shard, record);
            self.segments.retain(key, record);
            if is_counted(key) {
                self.totals.shards += 1;
                self.totals.shard_bytes += u64::from(record.length);
            }
        }
        self.apply(edit)
    }

    fn remove(&mut self, keys: &[Bytes]) -> Result<(), StoreError> {
        let (mut edit, mut changed) = (Edit::default(), false);
        for key in keys.iter().collect::<BTreeSet<_>>() {
            changed |= self.unlink(&mut edit, key)?;
        }
        if changed { self.apply(edit) } else { Ok(()) }
    }

    fn unlink(&mut self, edit: &mut Edit, key: &[u8]) -> Result<bool, StoreError> {
        let Some(record) = self.reader.index.record(key)? else { return Ok(false) };
        edit.remove(key, record);
        self.segments.release(key, record);
        if is_counted(key) {
            self.totals.shards = self.totals.shards.saturating_sub(1);
            self.totals.shard_bytes = self.totals.shard_bytes.saturating_sub(u64::from(record.length));
        }
        Ok(true)
    }

    pub(super) fn drop_if_damaged(&mut self, key: &Bytes) -> Result<bool, StoreError> {
        let Lookup::Damaged(record) = self.reader.lookup(key, true)? else { return Ok(false) };
        let stripe = StripeId::from_shard_key(key).unwrap_or_default();
        tracing::warn!(%stripe, record.segment, record.offset, "dropping a damaged shard");
        self.dropped_shards += 1;
        self.remove(std::slice::from_ref(key)).map(|()| true)
    }

    fn apply(&mut self, edit: Edit) -> Result<(), StoreError> {
        self.dirty = true;
        self.reader.index.apply(edit, &self.totals)
    }

    pub(super) fn commit(&mut self) -> Result<(), StoreError> {
        if std::mem::take(&mut self.dirty) {
            self.database.sync().map_err(|error| StoreError::Failed(format!("cannot sync sled: {error}")))?;
        }
        *self.shared.totals.lock() = self.totals;
        self.shared.dropped_shards.store(self.dropped_shards, Relaxed);
        Ok(())
    }
}

fn is_counted(key: &[u8]) -> bool {
    !key.starts_with(&JOURNAL_GROUP.to_be_bytes())
}
