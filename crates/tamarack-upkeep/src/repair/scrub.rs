//! Has every node check every byte that it holds. Only counts cross the network.
//!
//! A node reports each shard that fails, and the audit that follows queues the repair. A pass does not
//! wait for a node that is down, which goes on from where it stopped when it is back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tamarack_cluster::{Cluster, Lease, Racks};
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, SCRUB};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::api::ScrubStatus;
use tamarack_rpc::store::ScrubRecord;
use tokio::time::Instant;

use crate::Result;
use crate::frame::pace::Arrears;
use crate::frame::rates;
use crate::frame::worker::{Progress, REST, Worker};

const STEP_BYTES: std::ops::RangeInclusive<u64> = (64 << 10)..=(16 << 20);
/// How long a pass waits for a node that is up and whose calls fail.
const PATIENCE: Duration = Duration::from_secs(10);

/// The passes of the scrub. Any coordinator may start one, and the leader carries it out.
#[derive(Clone)]
pub struct Scrubs {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    interval: Duration,
}

impl Scrubs {
    pub(crate) fn new(below: &Foundation, interval: Duration) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, interval }
    }

    /// Starts a pass from the beginning, so that it covers everything as of now.
    pub async fn start(&self) -> Result<()> {
        let topology = self.cluster.serving()?;
        let holders = topology
            .map
            .nodes
            .keys()
            .filter(|node| topology.disk(node).is_some() || topology.map.slots().any(|it| it.2 == *node));
        let cursors = holders.map(|node| (node.clone(), Bytes::new())).collect();
        let record = ScrubRecord {
            status: Some(ScrubStatus { running: true, ..ScrubStatus::default() }),
            cursors,
            pass: self.host.token(),
            resting_since_ms: 0,
        };
        let mut transaction = Transaction::new();
        transaction.put(&SCRUB, &record);
        self.metadata.require(transaction).await
    }

    /// The latest pass.
    pub async fn status(&self) -> Result<ScrubStatus> {
        Ok(self.metadata.get(&SCRUB).await?.and_then(|stored| stored.record.status).unwrap_or_default())
    }

    /// Whether it is time for the pass after `last`. With no pass yet, the wait runs from the first bucket.
    async fn is_due(&self, last: &ScrubRecord) -> Result<bool> {
        // Format 2 has only the date that is shown.
        let shown = last.status.as_ref().map_or(0, |it| it.finished_unix_ms);
        let since = match if last.resting_since_ms == 0 { shown } else { last.resting_since_ms } {
            0 => self.metadata.all(BUCKETS.scan()).await?.iter().map(|(_, it)| it.record.created_unix_ms).min(),
            finished => Some(finished),
        };
        Ok(since.is_some_and(|since| self.host.date().is_due(since, self.interval)))
    }
}

pub(crate) struct Scrubber {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    host: Host,
    lease: Lease,
    scrubs: Scrubs,
    /// Kept here and not paid by a rest, which any change in the cluster would cut short.
    arrears: Arrears,
    failing_since: BTreeMap<String, Instant>,
}

impl Scrubber {
    pub(crate) fn new(below: &Foundation, lease: Lease, scrubs: Scrubs) -> Self {
        let Foundation { metadata, cluster, racks, host, .. } = below.clone();
        Self {
            metadata,
            cluster,
            racks,
            host,
            lease,
            scrubs,
            arrears: Default::default(),
            failing_since: Default::default(),
        }
    }
}

impl Worker for Scrubber {
    const NAME: &str = "scrubbing";
    const UNIT: &str = "shard";

    /// Takes each node one step further.
    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let stored = self.metadata.get(&SCRUB).await?;
        let mut record = stored.as_ref().map(|stored| stored.record.clone()).unwrap_or_default();
        if record.status.as_ref().is_none_or(|it| !it.running) {
            if self.scrubs.is_due(&record).await? {
                return self.scrubs.start().await.map(|()| REST);
            }
            if record.cursors.is_empty() {
                return Ok(REST);
            }
        }
        let topology = &self.cluster.serving()?;
        let rate = rates::current(&self.metadata).await?.scrub_bytes_per_s;
        if let wait = self.arrears.wait(rate)
            && !wait.is_zero()
        {
            return Ok(wait.min(REST));
        }
        let max_bytes =
            if rate == 0 { *STEP_BYTES.end() } else { (rate / 4).clamp(*STEP_BYTES.start(), *STEP_BYTES.end()) };
        let racks = &self.racks;
        let steps = std::mem::take(&mut record.cursors).into_iter().map(|(node, start)| async move {
            let step = racks.scrub(topology, &node, &start, max_bytes).await;
            (node, start, step)
        });
        let status = record.status.get_or_insert_default();
        let mut most_bytes = None;
        status.skipped_nodes.clear();
        for (node, start, step) in join_all(steps).await {
            let Ok(step) = step else {
                let since = self.failing_since.entry(node.clone()).or_insert_with(Instant::now);
                if topology.view.report(&node).is_none() || since.elapsed() > PATIENCE {
                    status.skipped_nodes.push(node.clone());
                }
                record.cursors.insert(node, start);
                continue;
            };
            self.failing_since.remove(&node);
            progress.add_done(step.shards);
            status.checked_shards += step.shards;
            status.checked_bytes += step.bytes;
            status.damaged_shards += step.damaged;
            most_bytes = most_bytes.max(Some(step.bytes));
            record.cursors.extend(step.next.map(|next| (node, next)));
        }
        self.arrears.add(most_bytes.unwrap_or(0));
        if status.running && record.cursors.len() == status.skipped_nodes.len() {
            let now = self.host.date();
            (status.running, status.finished_unix_ms, record.resting_since_ms) = (false, now.latest, now.steady);
        }
        if stored.as_ref().is_none_or(|stored| stored.record != record) {
            let mut transaction = self.lease.transaction();
            transaction.check(&SCRUB, stored.as_ref()).put(&SCRUB, &record);
            // This fails if a new pass has begun, which then takes over.
            self.metadata.attempt(transaction).await?;
        }
        Ok(if most_bytes.is_some() { Duration::ZERO } else { REST })
    }
}
