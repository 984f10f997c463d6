//! The small workers, which give the lower layers their turns.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, Coordinators, Lease, Ledger, Pulse, Registry};
use tamarack_keyring::{Keeper, Keyring};
use tamarack_metadata::audit_log;
use tamarack_objects::Foundation;

use crate::Result;
use crate::frame::worker::{Board, Progress, REST, Worker};

/// Apart from [`Follower`], so that silence is noticed even while the metadata does not answer.
pub(crate) struct Timekeeper(pub(crate) Arc<Cluster>);

impl Worker for Timekeeper {
    const NAME: &str = "keeping time";
    const UNIT: &str = "tick";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        self.0.tick();
        progress.add_done(1);
        Ok(REST / 2)
    }
}

pub(crate) struct Follower(pub(crate) Arc<Cluster>);

impl Worker for Follower {
    const NAME: &str = "reading the metadata";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        self.0.follow_metadata().await?;
        progress.add_done(1);
        Ok(REST)
    }
}

/// Has the keys in memory before a request needs them, and notices if their holder goes out of reach.
pub(crate) struct Unlocker(pub(crate) Arc<Keyring>);

impl Worker for Unlocker {
    const NAME: &str = "opening the keyring";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        match self.0.check().await {
            Ok(()) => progress.add_done(1),
            Err(failure) if self.0.complaint().is_some() => return Err(failure),
            // The other workers report a coordinator that does not serve, and metadata that does not answer.
            Err(_) => return Ok(REST),
        }
        Ok(5 * REST)
    }
}

impl Worker for Keeper {
    const NAME: &str = "keeping the keys";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let has_more = self.tend().await?;
        progress.add_done(1);
        Ok(if has_more { REST / 10 } else { REST })
    }
}

pub(crate) struct SessionKeeper {
    pub(crate) pulse: Pulse,
    pub(crate) board: Arc<Board>,
}

impl Worker for SessionKeeper {
    const NAME: &str = "keeping the session";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        self.pulse.beat(self.board.report()).await.inspect(|_| progress.add_done(1))
    }
}

pub(crate) struct Accountant {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) ledger: Arc<Ledger>,
}

impl Worker for Accountant {
    const NAME: &str = "saving the traffic totals";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        if self.cluster.serving().is_ok() {
            self.ledger.save().await?;
            progress.add_done(1);
        }
        Ok(2 * REST)
    }
}

pub(crate) struct Enroller {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) coordinators: Arc<Coordinators>,
}

impl Worker for Enroller {
    const NAME: &str = "recording this coordinator";
    const UNIT: &str = "round";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        if self.cluster.serving().is_ok() {
            self.coordinators.enrol().await?;
            progress.add_done(1);
        }
        Ok(2 * REST)
    }
}

pub(crate) struct Registrar(pub(crate) Arc<Registry>);

impl Worker for Registrar {
    const NAME: &str = "recording nodes";
    const UNIT: &str = "change";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        progress.add_done(self.0.register_nodes().await? as u64);
        self.0.weigh_nodes().await?;
        Ok(REST)
    }
}

pub(crate) struct LogTrimmer {
    pub(crate) below: Foundation,
    pub(crate) lease: Lease,
    pub(crate) retention: Duration,
}

impl Worker for LogTrimmer {
    const NAME: &str = "trimming the audit log";
    const UNIT: &str = "record";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let Foundation { metadata, host, .. } = &self.below;
        let mut transaction = self.lease.transaction();
        let count = audit_log::trim(
            metadata,
            &mut transaction,
            host.date().earliest.saturating_sub(self.retention.as_millis() as u64),
        )
        .await?;
        if count == 0 || !metadata.commit(transaction).await?.applied() {
            return Ok(self.retention.clamp(REST, 600 * REST));
        }
        progress.add_done(count as u64);
        Ok(REST / 10)
    }
}
