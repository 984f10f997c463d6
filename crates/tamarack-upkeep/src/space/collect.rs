//! Gives back the space of deleted, replaced and abandoned objects.
//!
//! A stripe's record goes before its shards, so that repair cannot bring it back, and the garbage
//! record goes last, so that a crash loses track of nothing. Each step is safe to repeat.
//! Shards go only once the metadata's backup has lost their records too.
//!
//! If the nodes that miss a delete could make up a stripe by themselves, its garbage record stays until they have done it.
//! Without the record, an audit would take that stripe for somebody's lost data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use tamarack_cluster::{BEAT_INTERVAL, Cluster, DeletePermit, Racks, Reason, Sessions, ShardDeleter, Usage, stripes};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::GARBAGE;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::{Foundation, Multiparts};
use tamarack_rpc::extents;
use tamarack_rpc::ids::{BlobId, StripeId, parse_slot_prefix};

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};

/// Garbage is left at least this long, so that a read that had only just begun has pinned it.
const DELAY: Duration = BEAT_INTERVAL.saturating_mul(3);
const RECORDS_PER_DELAY: usize = 50_000;
const RECORDS_PER_COMMIT: usize = 256;
/// So many commits share one wait for the backup.
const COMMITS_PER_STEP: usize = 16;

/// What is in use, once every read that had begun before this call has had the time to say so.
pub(crate) async fn settled_usage(sessions: &Sessions) -> Result<Usage> {
    join(sessions.await_beats(), tokio::time::sleep(DELAY)).await.0?;
    sessions.usage().await
}

/// A garbage record, as it was before the delay.
struct Found {
    id: BlobId,
    unfinished: bool,
}

/// It needs no lease, so `compact` can run it on any coordinator. Clones share one lock.
#[derive(Clone)]
pub(crate) struct Collector {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    sessions: Arc<Sessions>,
    host: Host,
    multiparts: Arc<Multiparts>,
    upload_expiry: Duration,
    /// Held from removing stripes' records to removing their shards.
    step: Arc<tokio::sync::Mutex<()>>,
}

impl Collector {
    pub(crate) fn new(below: &Foundation, multiparts: Arc<Multiparts>, upload_expiry: Duration) -> Self {
        let Foundation { metadata, cluster, racks, sessions, host, .. } = below.clone();
        Self { metadata, cluster, racks, sessions, host, multiparts, upload_expiry, step: Default::default() }
    }

    /// Returns once no stripe is between losing its record and losing its shards.
    pub(crate) async fn finish_step(&self) {
        drop(self.step.lock().await);
    }

    /// Collects all garbage that nobody is using. It tells `report` how many records it has just done, and how many are left.
    pub(crate) async fn collect(&self, report: impl Fn(usize, usize)) -> Result<()> {
        let Some(permit) = DeletePermit::ask(&self.metadata).await? else { return Ok(()) };
        self.multiparts.abort_abandoned(self.upload_expiry).await?;
        let mut scan = GARBAGE.scan();
        loop {
            let mut found = Vec::new();
            while found.len() < RECORDS_PER_DELAY {
                let page = self.metadata.page(&mut scan, RECORDS_PER_COMMIT).await?;
                if page.is_empty() {
                    break;
                }
                found.extend(page.into_iter().map(|(id, it)| Found { id, unfinished: it.record.unfinished }));
            }
            let mut left = found.len();
            let more = found.len() >= RECORDS_PER_DELAY;
            report(0, left);
            if found.is_empty() {
                return Ok(());
            }
            let usage = settled_usage(&self.sessions).await?;
            found.retain(|it| usage.is_idle(it.id));
            for batch in found.chunks(COMMITS_PER_STEP * RECORDS_PER_COMMIT) {
                self.collect_records(permit, batch).await?;
                left -= batch.len();
                report(batch.len(), left);
            }
            if !more {
                return Ok(());
            }
        }
    }

    /// Reads the records again, since an upload that has now finished has removed its own. If its object has
    /// even been deleted since, there is a new record under the same key, and that has not had its delay.
    async fn collect_records(&self, permit: DeletePermit, found: &[Found]) -> Result<()> {
        let mut records = Vec::new();
        let mut ids = Vec::new();
        let mut still_whole = BTreeSet::new();
        for found in found.chunks(RECORDS_PER_COMMIT) {
            let places: Vec<_> = found.iter().map(|it| GARBAGE.at(&it.id)).collect();
            let mut garbage = Vec::new();
            for (found, stored) in found.iter().zip(self.metadata.get_many(&places).await?) {
                if let Some(stored) = stored.filter(|now| now.record.unfinished == found.unfinished) {
                    garbage.extend(&stored.record.extents);
                    records.push((GARBAGE.at(&found.id), stored));
                }
            }
            for id in extents::stripes(&garbage) {
                ids.push(id);
                if ids.len() == COMMITS_PER_STEP * self.host.sizes().collect_commit_stripes {
                    still_whole.extend(self.collect_stripes(permit, &std::mem::take(&mut ids)).await?);
                }
            }
        }
        still_whole.extend(self.collect_stripes(permit, &ids).await?);
        records.retain(|(_, stored)| stored.record.extents.iter().all(|it| !still_whole.contains(&it.blob())));
        let mut removals = Vec::new();
        for records in records.chunks(RECORDS_PER_COMMIT) {
            let mut removal = Transaction::new();
            for (place, stored) in records {
                removal.check(place, Some(stored)).delete(place);
            }
            removals.push(removal);
        }
        // A record that has changed meanwhile is collected in the next round.
        self.metadata.commit_each(removals).await.map(drop)
    }

    /// Returns the blobs that may still have a whole stripe, on nodes that have missed the delete.
    async fn collect_stripes(&self, permit: DeletePermit, ids: &[StripeId]) -> Result<BTreeSet<BlobId>> {
        let mut still_whole = BTreeSet::new();
        if ids.is_empty() {
            return Ok(still_whole);
        }
        let _step = self.step.lock().await;
        let commits = || ids.chunks(self.host.sizes().collect_commit_stripes);
        for ids in commits() {
            stripes::forget(&self.metadata, ids).await?;
        }
        let deleter = permit.await_backup(&self.metadata, &self.racks).await?;
        for ids in commits() {
            still_whole.extend(self.remove_shards(deleter, ids).await?);
        }
        Ok(still_whole)
    }

    async fn remove_shards(&self, deleter: ShardDeleter<'_>, ids: &[StripeId]) -> Result<BTreeSet<BlobId>> {
        let topology = &self.cluster.refresh_map().await?;
        let mut by_node = BTreeMap::<&str, Vec<Bytes>>::new();
        // The shards of a retired pool's groups are cleared as strays.
        for id in ids.iter().filter(|id| !topology.map.is_retired(id.group)) {
            for (slot, node) in topology.map.group(id.group)?.nodes.iter().enumerate() {
                by_node.entry(node).or_default().push(id.shard_key(slot));
            }
        }
        let deletes = by_node.iter().map(|(node, keys)| async move {
            deleter.delete_keys(topology, node, keys.clone()).await.err().map(|_| keys)
        });
        let mut missed: BTreeMap<u32, SlotSet> = BTreeMap::new();
        for (group, slot) in
            join_all(deletes).await.into_iter().flatten().flatten().filter_map(|key| parse_slot_prefix(key))
        {
            missed.entry(group).or_default().insert(slot);
        }
        let mut transaction = Transaction::new();
        let mut still_whole = BTreeSet::new();
        for (group, slots) in missed {
            // Without their records the shards are orphans, so a sweep will find those that a node has missed.
            Reason::Sweep.mark(&mut transaction, &self.host, group, slots);
            if topology.map.group(group)?.code.decodable(slots) {
                still_whole.extend(ids.iter().filter(|id| id.group == group).map(|id| id.blob));
            }
        }
        self.metadata.require(transaction).await?;
        Ok(still_whole)
    }
}

impl Worker for Collector {
    const NAME: &str = "collecting garbage";
    const UNIT: &str = "version";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let report = |done: usize, left: usize| {
            progress.add_done(done as u64);
            progress.set_left(left as u64);
        };
        self.collect(report).await.map(|()| 2 * REST)
    }
}
