//! `tamarack recover`: replaces or accepts metadata that the nodes have shown to be lost or old.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, Phase, Reason, Topology};
use tamarack_host::Host;
use tamarack_metadata::tables::{EPOCH, HOLD};
use tamarack_metadata::{Metadata, Retries, Shared, Store, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::api::Recovery;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::Stamp;

use crate::Result;

/// Runs one recovery at a time.
pub struct Recoverer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    turn: tokio::sync::Mutex<()>,
}

impl Recoverer {
    pub(crate) fn new(below: &Foundation) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, turn: Default::default() }
    }

    /// With `force`, it goes on even if the newest changes may be lost. All deletion is then on hold.
    pub async fn recover(&self, force: bool) -> Result<Recovery> {
        let _turn = self.turn.lock().await;
        let topology = self.cluster.survey().await;
        match &topology.phase {
            Phase::Halted(_) => {}
            Phase::Waiting(reason) => return Err(ErrorKind::Unavailable.because(&**reason)),
            _ => {
                return Err(
                    ErrorKind::Invalid.because("the metadata agrees with the nodes, so there is nothing to recover")
                );
            }
        }
        let seen = topology.highest_stamp(topology.commonest_cluster());
        let recovery = match self.metadata.store() {
            Store::Embedded(embedded) => embedded.replay(seen, force).await?,
            Store::Shared(database) if force && seen.cluster == topology.map.cluster => {
                self.accept(&**database, &topology, seen).await.map(|()| Recovery::default())?
            }
            Store::Shared(_) => {
                return Err(ErrorKind::Invalid.because(
                    "metadata in PostgreSQL has no copy on the nodes: restore the database. If it is this cluster's and \
                     the newest that you have, --force accepts it; the shards of later objects are kept until `tamarack purge`",
                ));
            }
        };
        self.cluster.follow_metadata().await?;
        tracing::warn!(recovery.buckets, recovery.objects, "recovered the metadata");
        self.await_journal().await.map(|()| recovery)
    }

    /// Takes an old database as it is. Any slot may have changed since, so all are put in doubt.
    async fn accept(&self, database: &dyn Shared, Topology { map, .. }: &Topology, seen: Stamp) -> Result<()> {
        let mut transaction = Transaction::new();
        transaction
            .check_number(&EPOCH, map.epoch)
            .put_number(&EPOCH, map.epoch.max(seen.epoch) + 1)
            .put_number(&HOLD, 1);
        for group in map.groups.values() {
            Reason::Doubt.mark(&mut transaction, &self.host, group.id, group.profile().all_slots());
        }
        self.metadata.require(transaction).await?;
        // Last, since this is what lets the coordinators serve, and the hold must be there by then.
        database.skip_to(seen.position).await
    }

    /// The metadata is recovered only once the nodes hold its new history too. On a large store that
    /// outlasts many commits' deadlines, so only time without progress counts.
    async fn await_journal(&self) -> Result<()> {
        let (mut retries, mut reached) = (Retries::start(), self.metadata.position());
        while let Err(failure) = self.metadata.flush_journal().await {
            if self.metadata.position() > reached {
                (retries, reached) = (Retries::start(), self.metadata.position());
            }
            retries.again().map_err(|_| failure)?;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }
}
