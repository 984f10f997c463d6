//! `tamarack recover`: goes on from the best metadata that is left, and waits until the coordinator serves from it.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Cluster;
use tamarack_metadata::Metadata;
use tamarack_objects::Foundation;
use tamarack_rpc::api::{Recovery, RecoverySource};

use crate::Result;
use crate::frame::worker::REST;

/// The recovery stands whether or not this coordinator has caught up with it by then.
const SERVING_PATIENCE: Duration = Duration::from_secs(60);

/// Runs one recovery at a time.
pub struct Recoverer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    turn: tokio::sync::Mutex<()>,
}

impl Recoverer {
    pub(crate) fn new(below: &Foundation) -> Self {
        let Foundation { metadata, cluster, .. } = below.clone();
        Self { metadata, cluster, turn: Default::default() }
    }

    /// With `force`, it goes on even if newer changes may yet turn up. Unless there was nothing to do, all deletion is
    /// then on hold.
    pub async fn recover(&self, force: bool) -> Result<Recovery> {
        let _turn = self.turn.lock().await;
        self.cluster.survey().await;
        let recovery = self.metadata.custody().recover(force).await?;
        if recovery.source() != RecoverySource::Unspecified {
            tracing::warn!(recovery.buckets, recovery.objects, "recovered the metadata");
            drop(tokio::time::timeout(SERVING_PATIENCE, self.await_serving()).await);
        }
        Ok(recovery)
    }

    async fn await_serving(&self) {
        while self.cluster.follow_metadata().await.and(self.cluster.serving()).is_err() {
            tokio::time::sleep(REST / 10).await;
        }
    }
}
