//! The one thread that changes the store.
//!
//! For each batch of jobs, in this order: append large shards to a segment, sync it, update the
//! index, sync that, answer, and only then give back the space of what was deleted.
//!
//! A batch that only appends is answered after the first sync, and left in the [backlog](super::backlog) for a second or two.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use tamarack_disk::{Ballast, Database, explain};
use tamarack_rpc::ids::BACKUP_GROUP;
use tamarack_rpc::internal::{KeyRange, Stamp};
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::store::{IndexSeal, NodeTotals, ShardRecord};
use tokio::sync::{mpsc, oneshot};

use super::condition::Condition;
use super::index::{self, Edit};
use super::reader::{Finding, Reader};
use super::renewal::Renewal;
use super::segment::Segments;
use super::{QUEUED_JOBS, Reserve, Shard, Shared, StoreError, StoreOptions, blocks, entry};

/// Even writes that may use the reserve leave this much, for sled to record deletes in.
pub(super) const LAST_RESERVE_BYTES: u64 = 1 << 20;
/// sled copies a page for each key that a batch removes, and frees none of the copies until the batch is over.
const KEYS_PER_REMOVAL: usize = 32;

pub(super) enum Change {
    Write {
        shards: Vec<Shard>,
        reserve: Reserve,
    },
    Delete {
        keys: Vec<Bytes>,
        range: Option<KeyRange>,
    },
    Judge(Vec<Finding>),
    /// Tries again what has failed: writing a file, and reading the shards in doubt.
    Recheck,
    Compact {
        dead_share: f64,
    },
    Renew {
        begin: bool,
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
    pub(super) database: Database,
    pub(super) reader: Reader,
    pub(super) segments: Segments,
    ballast: Ballast,
    pub(super) options: StoreOptions,
    pub(super) condition: Condition,
    pub(super) free_bytes: u64,
    /// The batch must end with a sync of the index.
    dirty: bool,
    pub(super) renewal: Option<Renewal>,
    /// Why the last one was given up, if it was.
    pub(super) renewal_failure: Option<StoreError>,
    /// Whether sled's files may hold something that has been deleted.
    pub(super) has_deleted: bool,
    /// About what sled holds.
    pub(super) sled_bytes: u64,
    pub(super) shared: Arc<Shared>,
}

pub(super) fn check_cluster(totals: &NodeTotals, stamp: Stamp) -> Result<(), StoreError> {
    let own = totals.stamp.unwrap_or_default().cluster;
    if own == 0 || own == stamp.cluster { Ok(()) } else { Err(StoreError::OtherCluster) }
}

impl Writer {
    pub(super) fn new(
        database: Database,
        ballast: Ballast,
        options: StoreOptions,
        shared: Arc<Shared>,
    ) -> Result<Self, StoreError> {
        let reader = shared.reader.read().clone();
        reader.index.finish_pending()?;
        let totals = reader.index.totals()?;
        let seal = totals.map_or(options.salvage.then(IndexSeal::default), |totals| totals.seal);
        let segments = Segments::open(Arc::clone(&reader.segments), seal.map_or(0, |seal| seal.segment))?;
        if totals.is_none() && !segments.usage.is_empty() && !options.salvage {
            // sled opens a log that it cannot read at all as an empty database.
            return Err(StoreError::Failed("it is empty, though there are segment files".into()));
        }
        let mut condition = Condition::default();
        (condition.totals, condition.generation) = (totals.unwrap_or_default(), rand::random());
        let mut writer = Self {
            database,
            reader,
            segments,
            ballast,
            options,
            condition,
            free_bytes: 0,
            dirty: false,
            renewal: None,
            renewal_failure: None,
            has_deleted: true,
            sled_bytes: 0,
            shared,
        };
        writer.take_stock(seal)?;
        Ok(writer)
    }

    /// The thread stays until the store is dropped, even after a failure, to be the one that closes it.
    pub(super) fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let outcome = catch_unwind(AssertUnwindSafe(|| self.take_jobs(&mut queue)));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(StoreError::Failed("the writer panicked".into()))) {
            self.shared.failure.send_replace(Some(error.to_string()));
            while queue.blocking_recv().is_some() {}
        }
        // sled panics if its last sync fails. A second panic while the first unwinds would end the whole process.
        let renewal = self.renewal.take();
        drop(catch_unwind(AssertUnwindSafe(|| drop(renewal))));
    }

    fn take_jobs(&mut self, queue: &mut mpsc::Receiver<Job>) -> Result<(), StoreError> {
        let mut jobs = Vec::new();
        while queue.blocking_recv_many(&mut jobs, QUEUED_JOBS) > 0 {
            // Compaction comes last, or it would take the batch's new shards for dead space.
            jobs.sort_by_key(|job| matches!(job.change, Change::Compact { .. }));
            let outcomes = Arc::clone(&self.shared).writing.watch(|| self.process(&jobs))?;
            // A send fails only if that caller has stopped waiting.
            jobs.drain(..).zip(outcomes).for_each(|(job, outcome)| drop(job.done.send(outcome)));
            self.segments.reclaim();
        }
        Ok(())
    }

    fn process(&mut self, jobs: &[Job]) -> Result<Vec<Result<bool, StoreError>>, StoreError> {
        self.shared.check_in_place()?;
        self.free_bytes = self.ballast.adjust().map_or(0, |space| space.free_bytes);
        self.follow_format(jobs);
        let before = self.condition.totals;
        let placed: Vec<_> = jobs.iter().map(|job| self.place(&job.change)).collect();
        self.segments.sync()?;
        let mut outcomes = Vec::new();
        for (job, records) in jobs.iter().zip(placed) {
            match records.and_then(|records| self.perform(job, records)) {
                Err(failure @ StoreError::Failed(_)) => return Err(failure),
                outcome => outcomes.push(outcome),
            }
        }
        if self.only_appended(before) {
            self.publish();
        } else {
            self.commit()?;
        }
        self.check_for_mass_damage()?;
        // Again, since the sync may have hung while the disk was replaced, and `reclaim` goes by paths.
        self.shared.check_in_place()?;
        Ok(outcomes)
    }

    /// Whether the next start could bring the index from `before` to where it is now. It would need to know the last
    /// file, to notice if that is missing. Of the stamp, only the position within its era and the lineage may
    /// be forgotten: they change with every commit, and the next heartbeat brings them again.
    fn only_appended(&self, before: NodeTotals) -> bool {
        let lasting = |totals: NodeTotals| {
            let stamp = totals.stamp.map(|stamp| (stamp.era(), Stamp { position: 0, lineage: 0, ..stamp }));
            (stamp, totals.seal.map(|seal| seal.segment))
        };
        let now = self.condition.totals;
        !self.dirty && now != before && lasting(now) == lasting(before)
    }

    /// Shards are stored alike before and after, so a failure here can wait for the next stamp.
    fn follow_format(&self, jobs: &[Job]) {
        let ours =
            jobs.iter().filter_map(|job| job.stamp).filter(|it| check_cluster(&self.condition.totals, *it).is_ok());
        if let Err(error) = self.shared.directory.raise_format(ours.map(|it| it.format).max().unwrap_or(0).min(FORMAT))
        {
            tracing::debug!(%error, "cannot raise the format yet");
        }
    }

    /// Finds room for a write's shards, and appends the large ones.
    fn place(&mut self, change: &Change) -> Result<Vec<ShardRecord>, StoreError> {
        let Change::Write { shards, reserve } = change else { return Ok(Vec::new()) };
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
            false => Ok(self.record_of(shard)),
        };
        shards.iter().map(place).collect()
    }

    fn record_of(&self, shard: &Shard) -> ShardRecord {
        let blocks = shard.bytes.len() > blocks::UNDIVIDED_BYTES;
        ShardRecord { length: shard.bytes.len() as u32, checksum: shard.checksum, blocks, ..ShardRecord::default() }
    }

    pub(super) fn append(&mut self, shard: &Shard) -> Result<ShardRecord, StoreError> {
        let appended = self.segments.append(shard, self.record_of(shard)).map_err(StoreError::from);
        if let Err(StoreError::Io(cause)) = &appended {
            self.condition.unwritable = Some(format!("cannot write in {}: {cause}", self.reader.segments.display()));
        }
        appended
    }

    fn perform(&mut self, job: &Job, records: Vec<ShardRecord>) -> Result<bool, StoreError> {
        let known = self.condition.totals.stamp.unwrap_or_default();
        if let Some(stamp) = job.stamp {
            check_cluster(&self.condition.totals, stamp)?;
            // A node joins a cluster with its first shard, which it may have salvaged, and not before.
            if known.cluster != 0 || self.condition.totals.shards > 0 || matches!(job.change, Change::Write { .. }) {
                self.condition.totals.stamp = Some(known.merge(stamp));
            }
        }
        if let Change::Write { shards, .. } = &job.change
            && self.defer(shards, &records)?
        {
            return Ok(true);
        }
        self.catch_up()?;
        match &job.change {
            Change::Write { shards, .. } => self.insert(shards.iter().zip(records)).map(|()| true),
            Change::Delete { .. } if job.stamp.unwrap_or_default().era() < known.era() => Err(StoreError::StaleEra),
            Change::Delete { keys, range: None } => self.remove(keys).map(|()| false),
            Change::Delete { keys, range: Some(range) } => {
                if job.stamp.unwrap_or_default().epoch < known.epoch {
                    return Err(StoreError::StaleEpoch);
                }
                let (listed, more) = self.reader.index.keys_to_delete(range)?;
                self.remove(&[&keys[..], &listed].concat()).map(|()| more)
            }
            Change::Judge(findings) => self.judge(findings).map(|()| false),
            Change::Recheck => {
                self.dirty = true;
                self.condition.unwritable.take_if(|_| self.segments.try_writing().is_ok());
                self.recheck()
            }
            Change::Compact { dead_share } => self.compact(*dead_share),
            Change::Renew { begin } => self.renew(*begin),
            Change::Nothing if self.condition.totals.stamp.unwrap_or_default() == known => Ok(false),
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
            edit.link(key, record);
            edit.insert_values(key, record, &shard.bytes);
            self.adopt(key, record);
        }
        self.apply(edit)
    }

    /// Counts a shard that is about to be on record.
    pub(super) fn adopt(&mut self, key: &[u8], record: ShardRecord) {
        self.segments.retain(key, record);
        self.count(key, record, 1);
        if record.segment != 0 {
            self.advance_seal((record.segment, record.offset + entry::length(key, record)));
        }
    }

    /// Notes that the index has seen the segment files up to this segment and offset.
    pub(super) fn advance_seal(&mut self, place: (u64, u64)) {
        let seal = self.condition.totals.seal.get_or_insert_default();
        (seal.segment, seal.offset) = place.max((seal.segment, seal.offset));
    }

    fn remove(&mut self, keys: &[Bytes]) -> Result<(), StoreError> {
        for keys in Vec::from_iter(BTreeSet::from_iter(keys)).chunks(KEYS_PER_REMOVAL) {
            let (mut edit, mut changed) = (Edit::default(), false);
            for key in keys {
                changed |= self.unlink(&mut edit, key)?;
            }
            if changed {
                self.apply(edit)?;
            }
        }
        Ok(())
    }

    fn unlink(&mut self, edit: &mut Edit, key: &[u8]) -> Result<bool, StoreError> {
        let Some(record) = self.reader.index.record(key)? else { return Ok(false) };
        edit.unlink(key, record);
        edit.remove_values(key, record);
        self.segments.release(key, record);
        self.count(key, record, -1);
        self.has_deleted = true;
        Ok(true)
    }

    /// Adds a shard to the totals, or with a `sign` of -1 takes it out of them.
    pub(super) fn count(&mut self, key: &[u8], record: ShardRecord, sign: i64) {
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
    pub(super) fn apply(&mut self, mut edit: Edit) -> Result<(), StoreError> {
        (self.dirty, self.condition.unsynced) = (true, true);
        edit.seal(&mut self.condition.totals);
        self.mirror(&edit);
        self.reader.index.apply(edit)
    }

    pub(super) fn commit(&mut self) -> Result<(), StoreError> {
        self.catch_up()?;
        self.dirty = false;
        if std::mem::take(&mut self.condition.unsynced) {
            let failed = |error| StoreError::Failed(format!("cannot sync sled: {}", explain(&error)));
            self.database.sync().map_err(failed)?;
        }
        self.publish();
        Ok(())
    }

    fn publish(&mut self) {
        self.condition.forget_old_changes();
        self.shared.condition.lock().clone_from(&self.condition);
    }
}

pub(super) fn is_counted(key: &[u8]) -> bool {
    !key.starts_with(&BACKUP_GROUP.to_be_bytes())
}
