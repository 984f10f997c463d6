//! What holds up a recode. It is kept in the metadata, so that `status` shows it on any coordinator.

use std::sync::Arc;

use tamarack_cluster::{Cluster, DeletePermit, Signposts};
use tamarack_metadata::tables::OBSTACLES;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tamarack_objects::moving::Route;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::ObstacleRecord;

use crate::Result;
use crate::repair::episodes::Episodes;

/// Why a recode has not moved all that it tried to.
#[derive(Debug)]
pub(crate) enum Obstacle {
    /// The cluster is not ready for any move. The recode goes on by itself once it is.
    Wait(Failure),
    /// Some object has failed to move.
    Failed(Failure),
}

impl From<Failure> for Obstacle {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Obstacle {
    pub(crate) fn failure(&self) -> &Failure {
        let (Self::Wait(failure) | Self::Failed(failure)) = self;
        failure
    }
}

#[derive(Clone)]
pub(crate) struct Obstacles {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    signposts: Arc<Signposts>,
    episodes: Episodes,
}

impl Obstacles {
    pub(crate) fn new(below: &Foundation, episodes: Episodes) -> Self {
        let Foundation { metadata, cluster, signposts, .. } = below.clone();
        Self { metadata, cluster, signposts, episodes }
    }

    /// Shows what holds up a bucket's recode, or that nothing does.
    pub(crate) async fn show(&self, bucket: &str, obstacle: Option<&Obstacle>) -> Result<()> {
        let place = OBSTACLES.at(&bucket.to_owned());
        let record = obstacle.map(|it| ObstacleRecord {
            message: it.failure().message.clone(),
            is_wait: matches!(it, Obstacle::Wait(_)),
        });
        if self.metadata.get(&place).await?.map(|it| it.record) == record {
            return Ok(());
        }
        let mut transaction = Transaction::new();
        match &record {
            Some(record) => transaction.put(&place, record),
            None => transaction.delete(&place),
        };
        self.metadata.require(transaction).await
    }

    /// Fails unless objects may be moved into `pool` now. Either way the status of the bucket's recode says so.
    pub(crate) async fn check_ready(&self, bucket: &str, route: Route<'_>) -> Result<(), Obstacle> {
        if let Some(reason) = self.reason_to_wait(route).await? {
            let wait = Obstacle::Wait(ErrorKind::Unavailable.because(format!("waiting for {reason}")));
            self.show(bucket, Some(&wait)).await?;
            return Err(wait);
        }
        if self.metadata.get(&OBSTACLES.at(&bucket.to_owned())).await?.is_some_and(|it| it.record.is_wait) {
            self.show(bucket, None).await?;
        }
        Ok(())
    }

    async fn reason_to_wait(&self, route: Route<'_>) -> Result<Option<String>> {
        let topology = self.cluster.topology_with(route.pool).await?;
        let Some(permit) = DeletePermit::ask(&self.metadata).await? else {
            return Ok(Some("`tamarack purge`, since no space comes back after a recovery".into()));
        };
        if self.episodes.is_running().await? {
            return Ok(Some("a repair, which comes first".into()));
        }
        // Each rack must be able to hold its share of the new stripes, or their commit would be refused.
        for group in topology.map.groups_of_pool(route.pool)? {
            if let Some(slot) = route.shortfall(&topology, group, topology.writable(group)).iter().next() {
                let rack = topology.map.rack_name(group, group.profile().rack_of(slot));
                return Ok(Some(format!("rack {rack}, where too many nodes are down or full; see `tamarack status`")));
            }
        }
        // Without the signposts, a restored backup could not find what is about to move.
        Ok(self
            .signposts
            .post(permit, &topology)
            .await
            .err()
            .map(|failure| format!("a node to note the new pool: {failure}")))
    }
}
