//! `tamarack compact`: gives space back now, and returns when it is back.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tamarack_cluster::{Cluster, Marks, Racks, Reason};
use tamarack_host::Host;
use tamarack_metadata::Metadata;
use tamarack_objects::Foundation;
use tamarack_rpc::api::CompactResponse;
use tamarack_rpc::error::ErrorKind;
use tokio::time::Instant;

use crate::Result;
use crate::audit::{auditable, sweep_everything};
use crate::collect::Collector;
use crate::holds::Holds;
use crate::transfer::Moving;
use crate::worker::REST;

/// How long a compaction waits for a sweep that finishes nothing.
const SWEEP_PATIENCE: Duration = Duration::from_secs(600);

/// It runs on any coordinator. The audits that it waits for are the leader's.
pub struct Compactor {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    host: Host,
    collector: Collector,
    holds: Holds,
    moving: Moving,
}

impl Compactor {
    pub(crate) fn new(below: &Foundation, collector: Collector, holds: Holds, moving: Moving) -> Self {
        let Foundation { metadata, cluster, racks, host, .. } = below.clone();
        Self { metadata, cluster, racks, host, collector, holds, moving }
    }

    /// Collects now, removes orphans, and has each node rewrite its files.
    pub async fn compact(&self) -> Result<CompactResponse> {
        self.cluster.serving()?;
        self.collector.collect(|_, _| {}).await?;
        sweep_everything(&self.metadata, &self.host, &self.cluster.serving()?).await?;
        self.wait_for_sweeps().await?;
        let topology = &self.cluster.survey().await;
        let compactions = topology
            .map
            .nodes
            .keys()
            .map(|node| async move { self.racks.compact(topology, node).await.err().map(|_| node.clone()) });
        Ok(CompactResponse { skipped_nodes: join_all(compactions).await.into_iter().flatten().collect() })
    }

    async fn groups_to_sweep(&self) -> Result<usize> {
        Ok(auditable(&self.cluster.serving()?, &Marks::read(&self.metadata, Reason::Sweep).await?, &self.moving).len())
    }

    async fn wait_for_sweeps(&self) -> Result<()> {
        let (mut fewest, mut since) = (usize::MAX, Instant::now());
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
