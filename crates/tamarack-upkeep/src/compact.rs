//! `tamarack compact`: gives space back now, and returns when it is back. The leader does most of the same on a
//! schedule, which is what bounds the time for which deleted bytes stay on the disks.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tamarack_cluster::{Cluster, DeletePermit, Marks, Racks, Reason, Topology};
use tamarack_host::Host;
use tamarack_metadata::tables::COMPACTED_AT;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::api::CompactResponse;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::Ailment;
use tokio::time::Instant;

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};
use crate::moving::encrypt::Encryptor;
use crate::moving::merge::{Merged, Merger};
use crate::repair::audit::{auditable, sweep_everything};
use crate::shards::catching_up::CatchingUp;
use crate::space::collect::Collector;
use crate::space::holds::Holds;

/// How long a compaction waits for a sweep that finishes nothing.
const SWEEP_PATIENCE: Duration = Duration::from_secs(600);
/// A scheduled compaction that fails is tried again after this share of its interval.
const RETRY_SHARE: u32 = 24;
const ENCRYPTING_PASSES: usize = 4;

/// It runs on any coordinator. The audits that it waits for are the leader's.
#[derive(Clone)]
pub struct Compactor {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    host: Host,
    merger: Merger,
    encryptor: Encryptor,
    collector: Collector,
    holds: Holds,
    catching_up: CatchingUp,
}

impl Compactor {
    pub(crate) fn new(
        below: &Foundation,
        merger: Merger,
        encryptor: Encryptor,
        collector: Collector,
        holds: Holds,
        catching_up: CatchingUp,
    ) -> Self {
        let Foundation { metadata, cluster, racks, host, .. } = below.clone();
        Self { metadata, cluster, racks, host, merger, encryptor, collector, holds, catching_up }
    }

    /// Encrypts old objects, merges packs, collects, removes orphans, and has each node rewrite its files.
    pub async fn compact(&self) -> Result<CompactResponse> {
        self.cluster.serving()?;
        self.cluster.survey().await;
        let unencrypted = self.encrypt().await.err();
        let unmerged =
            self.merge_and_collect().await?.or(unencrypted).map(|failure| failure.message).unwrap_or_default();
        sweep_everything(&self.metadata, &self.host, &self.cluster.serving()?).await?;
        self.wait_for_sweeps().await?;
        Ok(CompactResponse { skipped_nodes: self.compact_nodes(true).await?, unmerged })
    }

    /// An object that a client or a merge has changed meanwhile is left by one pass, so there may be several.
    async fn encrypt(&self) -> Result<()> {
        for _ in 0..ENCRYPTING_PASSES {
            if !self.encryptor.has_work().await? {
                return Ok(());
            }
            self.encryptor.pass(&|_| {}).await?;
        }
        let busy = || {
            ErrorKind::Overloaded.because("some old objects kept changing, and are still in clear; compact again later")
        };
        self.encryptor.has_work().await?.then(busy).map_or(Ok(()), Err)
    }

    /// Full nodes have room for only a few merged packs until the old ones are collected, so there the two take turns.
    /// The inner failure says why some packs were left as they are.
    async fn merge_and_collect(&self) -> Result<Option<Failure>> {
        loop {
            let Merged { freed_stripes, unmerged } = self.merger.merge_everything().await?;
            let is_full = |topology: Topology| topology.view.up().any(|(_, it)| it.report.ailment() == Ailment::Full);
            let again = freed_stripes > 0 && unmerged.is_some() && is_full(self.cluster.survey().await);
            self.collector.collect(|_, _| {}).await?;
            if !again {
                return Ok(unmerged);
            }
        }
    }

    /// Returns the nodes that failed. A deleted shard leaves a hole in its segment file, so only space is at stake
    /// in rewriting `segments`. In the metadata's backup and in sled's files, deleted bytes stay until those are written afresh.
    async fn compact_nodes(&self, segments: bool) -> Result<Vec<String>> {
        let topology: &Topology = &self.cluster.survey().await;
        // The nodes must be compacted even if this fails, since that may give it the room that it needs.
        let renewed = self.metadata.custody().renew_backup().await;
        let compact = async |node: &String| {
            if segments {
                self.racks.compact_segments(topology, node).await?;
            }
            self.racks.compact_sled(topology, node).await
        };
        let outcomes = join_all(topology.map.nodes.keys().map(compact).collect::<Vec<_>>()).await;
        if renewed.is_err() || topology.view.up().any(|(_, node)| node.report.ailment() == Ailment::Full) {
            self.cluster.survey().await;
            self.metadata.custody().renew_backup().await?;
        }
        Ok(topology
            .map
            .nodes
            .keys()
            .zip(outcomes)
            .filter(|(_, it)| it.is_err())
            .map(|(node, _)| node.clone())
            .collect())
    }

    async fn groups_to_sweep(&self) -> Result<usize> {
        Ok(auditable(&self.cluster.serving()?, &Marks::read(&self.metadata, Reason::Sweep).await?, &self.catching_up)
            .len())
    }

    async fn wait_for_sweeps(&self) -> Result<()> {
        let mut fewest = usize::MAX;
        let mut since = Instant::now();
        loop {
            match self.groups_to_sweep().await? {
                0 if self.holds.weigh().await? => fewest = usize::MAX,
                // The leader may have weighed them first, and asked for another sweep.
                0 if self.groups_to_sweep().await? == 0 => return Ok(()),
                left if left < fewest => (fewest, since) = (left, Instant::now()),
                _ if since.elapsed() > SWEEP_PATIENCE => {
                    let message = "the search for orphaned shards has stalled; the coordinator's log says why";
                    return Err(ErrorKind::Internal.because(message));
                }
                _ => {}
            }
            tokio::time::sleep(REST / 5).await;
        }
    }
}

/// Compacts at each interval.
pub(crate) struct Eraser {
    compactor: Compactor,
    interval: Duration,
    not_before: Instant,
}

impl Eraser {
    pub(crate) fn new(compactor: Compactor, interval: Duration) -> Self {
        Self { compactor, interval, not_before: Instant::now() }
    }
}

impl Worker for Eraser {
    const NAME: &str = "compacting";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let it = &self.compactor;
        let began = it.cluster.serving().map(|_| it.host.date())?;
        let last = it.metadata.number(&COMPACTED_AT).await?;
        let is_due = began.is_due(last, self.interval) && Instant::now() >= self.not_before;
        if !is_due || DeletePermit::ask(&it.metadata).await?.is_none() {
            return Ok(REST);
        }
        self.not_before = Instant::now() + self.interval / RETRY_SHARE;
        // A cluster's first round only notes the date, from which the next is timed.
        if last != 0 {
            let unmerged = it.merge_and_collect().await?;
            let skipped = it.compact_nodes(false).await?;
            if !skipped.is_empty() {
                tracing::warn!(?skipped, "these nodes keep their deleted bytes until the next compaction");
            }
            unmerged.map_or(Ok(()), Err)?;
        }
        let mut transaction = Transaction::new();
        transaction.put_number(&COMPACTED_AT, began.steady);
        it.metadata.require(transaction).await?;
        progress.add_done(1);
        Ok(REST)
    }
}
