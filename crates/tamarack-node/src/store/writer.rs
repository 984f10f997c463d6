//! The one thread that changes the store.
//!
//! For each batch of jobs, in this order: append large shards to a segment, sync it, update the
//! index, sync that, answer, and only then give back the space of what was deleted.
//!
//! A batch that only appends is answered after the first sync, and left in the [backlog](super::backlog) for a second or two.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use tamarack_disk::{Ballast, Database};
use tamarack_rpc::internal::{KeyRange, Stamp};
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::store::{NodeTotals, ShardRecord};
use tokio::sync::{mpsc, oneshot};

use super::contents::Contents;
use super::error::StoreError;
use super::options::{Reserve, StoreOptions};
use super::reader::Finding;
use super::shard::Shard;
use super::shared::Shared;
use super::{compaction, doubt, stocktake};

/// The length of the queue, and so the most jobs in one batch.
pub(super) const QUEUED_JOBS: usize = 256;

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

/// The fields are dropped in this order, so the directory's lock outlasts the files in it.
pub(super) struct Writer {
    contents: Contents,
    ballast: Ballast,
    /// Go on however many shards are damaged.
    accept_loss: bool,
    shared: Arc<Shared>,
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
        let contents = stocktake::open(database, options, &shared)?;
        Ok(Self { contents, ballast, accept_loss: options.accept_loss, shared })
    }

    /// The thread stays until the store is dropped, even after a failure, to be the one that closes it.
    pub(super) fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let outcome = catch_unwind(AssertUnwindSafe(|| self.take_jobs(&mut queue)));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(StoreError::Failed("the writer panicked".into()))) {
            self.shared.failure.send_replace(Some(error.to_string()));
            while queue.blocking_recv().is_some() {}
        }
        // sled panics if its last sync fails, and a second panic while the first unwinds would end the whole process. So
        // the copy of the index is closed on its own, before the index is.
        drop(catch_unwind(AssertUnwindSafe(|| self.contents.close_renewal())));
    }

    fn take_jobs(&mut self, queue: &mut mpsc::Receiver<Job>) -> Result<(), StoreError> {
        let mut jobs = Vec::new();
        while queue.blocking_recv_many(&mut jobs, QUEUED_JOBS) > 0 {
            // Compaction comes last, or it would take the batch's new shards for dead space.
            jobs.sort_by_key(|job| matches!(job.change, Change::Compact { .. }));
            let outcomes = Arc::clone(&self.shared).writing.watch(|| self.process(&jobs))?;
            // A send fails only if that caller has stopped waiting.
            jobs.drain(..).zip(outcomes).for_each(|(job, outcome)| drop(job.done.send(outcome)));
            self.contents.segments.reclaim();
        }
        Ok(())
    }

    fn process(&mut self, jobs: &[Job]) -> Result<Vec<Result<bool, StoreError>>, StoreError> {
        self.shared.check_in_place()?;
        self.contents.free_bytes = self.ballast.adjust().map_or(0, |space| space.free_bytes);
        self.follow_format(jobs);
        let before = *self.contents.totals();
        let placed: Vec<_> = jobs.iter().map(|job| self.place(&job.change)).collect();
        self.contents.segments.sync()?;
        let mut outcomes = Vec::new();
        for (job, records) in jobs.iter().zip(placed) {
            match records.and_then(|records| self.perform(job, records)) {
                Err(failure @ StoreError::Failed(_)) => return Err(failure),
                outcome => outcomes.push(outcome),
            }
        }
        if self.only_appended(before) {
            self.contents.publish();
        } else {
            self.contents.commit()?;
        }
        if !self.accept_loss {
            doubt::check_for_mass_damage(self.contents.condition())?;
        }
        // The disk may have been replaced while a sync hung. `reclaim` finds files by their paths, and would then remove
        // the new disk's.
        self.shared.check_in_place()?;
        Ok(outcomes)
    }

    /// Whether the index need not be synced, because after a crash the next start could bring it from `before` to where
    /// it is now by searching the segment files. A new file must be synced into the seal, or that start could not notice
    /// that the file is missing. Of the stamp, only the position within its era and the lineage may be forgotten: they
    /// change with every commit, and the next heartbeat brings them again.
    fn only_appended(&self, before: NodeTotals) -> bool {
        let lasting = |totals: NodeTotals| {
            let stamp = totals.stamp.map(|stamp| (stamp.era(), Stamp { position: 0, lineage: 0, ..stamp }));
            (stamp, totals.seal.map(|seal| seal.segment))
        };
        let now = *self.contents.totals();
        !self.contents.needs_commit() && now != before && lasting(now) == lasting(before)
    }

    /// Raises the directory's format to the cluster's. Both formats store shards alike, so after a failure it is enough
    /// to try again with the next stamp.
    fn follow_format(&self, jobs: &[Job]) {
        let ours =
            jobs.iter().filter_map(|job| job.stamp).filter(|it| check_cluster(self.contents.totals(), *it).is_ok());
        if let Err(error) = self.shared.directory.raise_format(ours.map(|it| it.format).max().unwrap_or(0).min(FORMAT))
        {
            tracing::debug!(%error, "cannot raise the format yet");
        }
    }

    /// The first half of a job, which comes before the sync of the segment files. Only a write has one.
    fn place(&mut self, change: &Change) -> Result<Vec<ShardRecord>, StoreError> {
        match change {
            Change::Write { shards, reserve } => self.contents.place(shards, *reserve),
            _ => Ok(Vec::new()),
        }
    }

    /// The second half of a job, which changes the index. `records` are what [`place`](Self::place) returned for it.
    fn perform(&mut self, job: &Job, records: Vec<ShardRecord>) -> Result<bool, StoreError> {
        let contents = &mut self.contents;
        let known = contents.totals().stamp.unwrap_or_default();
        if let Some(stamp) = job.stamp {
            check_cluster(contents.totals(), stamp)?;
            // A node joins a cluster with its first shard, which it may have salvaged, and not before.
            if known.cluster != 0 || contents.totals().shards > 0 || matches!(job.change, Change::Write { .. }) {
                contents.set_stamp(known.merge(stamp));
            }
        }
        if let Change::Write { shards, .. } = &job.change
            && contents.defer(shards, &records)?
        {
            return Ok(true);
        }
        contents.catch_up()?;
        match &job.change {
            Change::Write { shards, .. } => contents.insert(shards.iter().zip(records)).map(|()| true),
            Change::Delete { .. } if job.stamp.unwrap_or_default().era() < known.era() => Err(StoreError::StaleEra),
            Change::Delete { keys, range: None } => contents.remove(keys).map(|()| false),
            Change::Delete { keys, range: Some(range) } => {
                if job.stamp.unwrap_or_default().epoch < known.epoch {
                    return Err(StoreError::StaleEpoch);
                }
                let (listed, more) = contents.reader().index.keys_to_delete(range)?;
                contents.remove(&[&keys[..], &listed].concat()).map(|()| more)
            }
            Change::Judge(findings) => doubt::judge(contents, findings).map(|()| false),
            Change::Recheck => {
                contents.require_commit();
                contents.recheck_writing();
                doubt::recheck(contents, &self.shared.writing)
            }
            Change::Compact { dead_share } => compaction::compact(contents, *dead_share, &self.shared.writing),
            Change::Renew { begin } => contents.renew(*begin),
            Change::Nothing if contents.totals().stamp.unwrap_or_default() == known => Ok(false),
            Change::Nothing => contents.store_totals().map(|()| false),
        }
    }
}
