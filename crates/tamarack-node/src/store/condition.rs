//! How the store is doing, as its heartbeats tell it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_rpc::internal::{Ailment, NodeReport};
use tamarack_rpc::store::NodeTotals;

/// A coordinator that has missed more changes than these counts all the node's shards instead.
const REPORTED_CHANGES: usize = 256;
const REPORTED_FOR: Duration = Duration::from_secs(30);
const STALL: Duration = Duration::from_secs(10);

/// What the writer publishes after each batch.
#[derive(Debug, Clone, Default)]
pub(super) struct Condition {
    pub(super) totals: NodeTotals,
    /// There is a backlog, or the index has changes that sled has not synced.
    pub(super) unsynced: bool,
    pub(super) generation: u64,
    changes: VecDeque<(Instant, Bytes)>,
    pub(super) doubted_shards: u64,
    /// The shards that have gone into doubt since the store opened, and what was wrong with the last.
    pub(super) failed_shards: u64,
    pub(super) last_flaw: Option<String>,
    /// Why the last append failed, until a file can be written again.
    pub(super) unwritable: Option<String>,
}

impl Condition {
    /// Notes that a shard has gone into doubt or come out of it.
    pub(super) fn note_change(&mut self, key: &Bytes) {
        self.generation = self.generation.wrapping_add(1);
        self.changes.push_back((Instant::now(), key.clone()));
        self.changes.drain(..self.changes.len().saturating_sub(REPORTED_CHANGES));
    }

    pub(super) fn forget_old_changes(&mut self) {
        self.changes.retain(|(when, _)| when.elapsed() < REPORTED_FOR);
    }

    /// The part of a heartbeat that the writer knows.
    pub(super) fn report(&self) -> NodeReport {
        let doubt = || {
            let cause = self.last_flaw.as_ref().map_or(String::new(), |flaw| format!("; the last because {flaw}"));
            format!("keeps shards that failed a check, until they are rebuilt: {}{cause}", self.doubted_shards)
        };
        let (ailment, complaint) = match &self.unwritable {
            Some(cause) => (Ailment::Unwritable, cause.clone()),
            None => (Ailment::Unspecified, (self.doubted_shards > 0).then(doubt).unwrap_or_default()),
        };
        let recent = self.changes.iter().filter(|(when, _)| when.elapsed() < REPORTED_FOR);
        NodeReport {
            generation: self.generation,
            stamp: self.totals.stamp,
            shards: self.totals.shards,
            shard_bytes: self.totals.shard_bytes,
            changed: recent.map(|(_, key)| key.clone()).collect(),
            ailment: ailment.into(),
            complaint,
            doubted_shards: self.doubted_shards,
            ..NodeReport::default()
        }
    }
}

/// Notices work on the disk that has stopped getting anywhere.
#[derive(Debug, Default)]
pub(super) struct Watchdog(Mutex<(usize, Option<Instant>)>);

impl Watchdog {
    pub(super) fn watch<T>(&self, work: impl FnOnce() -> T) -> T {
        {
            let (running, progress) = &mut *self.0.lock();
            *running += 1;
            progress.get_or_insert_with(Instant::now);
        }
        let outcome = work();
        let (running, progress) = &mut *self.0.lock();
        *running -= 1;
        *progress = (*running > 0).then(Instant::now);
        outcome
    }

    /// For long work, to show that it is moving.
    pub(super) fn note_progress(&self) {
        self.0.lock().1.iter_mut().for_each(|progress| *progress = Instant::now());
    }

    /// What to say if nothing has moved for too long.
    pub(super) fn complaint(&self) -> Option<String> {
        let stalled = self.0.lock().1.is_some_and(|progress| progress.elapsed() > STALL);
        stalled.then(|| format!("has had no answer from its disk for over {STALL:?}"))
    }
}
