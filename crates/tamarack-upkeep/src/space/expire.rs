//! The worker that applies [lifecycle rules](tamarack_objects::catalog::expiry).

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, DeletePermit, Lease};
use tamarack_metadata::Metadata;
use tamarack_objects::catalog::expiry::Expiry;
use tokio::time::Instant;

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};

/// A round that finds nothing still looks at each bucket that has rules. It then rests this many times as long.
const IDLE_REST_FACTOR: u32 = 20;

pub(crate) struct Expirer {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) expiry: Arc<Expiry>,
    pub(crate) metadata: Metadata,
    pub(crate) lease: Lease,
}

impl Worker for Expirer {
    const NAME: &str = "expiring";
    const UNIT: &str = "version";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        self.cluster.serving()?;
        let Some(permit) = DeletePermit::ask(&self.metadata).await? else { return Ok(REST) };
        let report = |outcome: Result<bool>| match outcome {
            Ok(expired) => progress.add_done(expired.into()),
            Err(failure) => progress.note_failure(&failure),
        };
        let started = Instant::now();
        let busy = self.expiry.survey(self.lease).await? | self.expiry.expire(self.lease, permit, report).await?;
        // Resting as long as it has worked leaves most of the commits to clients.
        Ok(if busy {
            started.elapsed().min(REST)
        } else {
            (IDLE_REST_FACTOR * started.elapsed()).clamp(REST, 60 * REST)
        })
    }
}
