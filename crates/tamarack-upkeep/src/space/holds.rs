//! Weighs the whole stripes that audits have found to belong to no object, and holds back a mass deletion.
//!
//! Each group's count is first *surveyed*, by a search of every other group, and then *condemned*, which
//! lets that group's next audit delete that many.

use std::sync::Arc;

use tamarack_cluster::{Cluster, DeletePermit, Group, Reason, Topology, stripes};
use tamarack_host::Host;
use tamarack_metadata::tables::{HOLD, ORPHANS};
use tamarack_metadata::{Author, Metadata, Stored, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::store::OrphanRecord;

use crate::Result;

/// A deletion is held back above this many stripes, or above this many uploads if those are also
/// over a tenth of the stripes on record.
const MANY_STRIPES: u64 = 1000;
const MANY_UPLOADS: u64 = 8;

/// A group, and its whole stripes that are not condemned.
type Counted = (u32, Stored<OrphanRecord>);

/// A deletion that waits for an operator.
#[derive(Debug, Clone, Copy)]
pub struct Hold {
    /// The readable stripes that it would delete.
    pub stripes: u64,
    /// It waits because of a recovery, whatever its size.
    pub after_recovery: bool,
}

/// Decides whether orphans may go.
#[derive(Clone)]
pub struct Holds {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
}

impl Holds {
    pub(crate) fn new(below: &Foundation) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host }
    }

    pub(crate) async fn counted(&self) -> Result<Vec<Counted>> {
        let mut records = self.metadata.all(ORPHANS.scan()).await?;
        records.retain(|(_, it)| !it.record.condemned);
        Ok(records)
    }

    /// The deletion that is being held back, if any.
    pub async fn current(&self) -> Result<Option<Hold>> {
        self.hold_on(&self.counted().await?).await
    }

    async fn hold_on(&self, counted: &[Counted]) -> Result<Option<Hold>> {
        let (stripes, uploads) =
            counted.iter().fold((0, 0), |all, (_, it)| (all.0 + it.record.stripes, all.1 + it.record.uploads));
        let after_recovery = DeletePermit::ask(&self.metadata).await?.is_none();
        let held = after_recovery
            || stripes > MANY_STRIPES
            || (uploads > MANY_UPLOADS
                && uploads * 10 > stripes::census(&self.metadata).await?.iter().map(|it| it.stripes).sum());
        Ok(held.then_some(Hold { stripes, after_recovery }))
    }

    /// For when no audit is due. Returns whether it has asked for more.
    pub(crate) async fn weigh(&self) -> Result<bool> {
        let counted = self.counted().await?;
        let topology = self.cluster.serving()?;
        let mut transaction = Transaction::new();
        if counted.iter().any(|(_, it)| !it.record.surveyed) {
            // A few in one group may be the first sign of many in all.
            topology.map.groups.values().for_each(|group| self.sweep(&mut transaction, group));
            for (group, it) in &counted {
                let place = ORPHANS.at(group);
                transaction.check(&place, Some(it)).put(&place, &OrphanRecord { surveyed: true, ..it.record });
            }
        } else if !counted.is_empty() && self.hold_on(&counted).await?.is_none() {
            self.condemn(&mut transaction, &topology, &counted)?;
        } else {
            return Ok(false);
        }
        self.metadata.attempt(transaction).await.map(|()| true)
    }

    /// Lets the deletion that is held back go ahead, and returns the number of stripes in it.
    pub(crate) async fn purge(&self, by: &Author) -> Result<u64> {
        let topology = self.cluster.serving()?;
        let counted = self.counted().await?;
        let Some(hold) = self.hold_on(&counted).await? else { return Ok(0) };
        let mut transaction = Transaction::new();
        self.condemn(transaction.delete(&HOLD), &topology, &counted)?;
        topology.map.groups.values().for_each(|group| self.sweep(&mut transaction, group));
        by.note(&mut transaction, "cluster.purge", "", &format!("{} stripes", hold.stripes));
        self.metadata.require(transaction).await?;
        tracing::warn!(hold.stripes, "an operator has confirmed the deletion of stripes that belong to no object");
        Ok(hold.stripes)
    }

    fn condemn(&self, transaction: &mut Transaction, topology: &Topology, counted: &[Counted]) -> Result<()> {
        for (group, it) in counted {
            let place = ORPHANS.at(group);
            if topology.map.is_retired(*group) {
                transaction.delete(&place);
                continue;
            }
            transaction.check(&place, Some(it)).put(&place, &OrphanRecord { condemned: true, ..it.record });
            self.sweep(transaction, topology.map.group(*group)?);
        }
        Ok(())
    }

    fn sweep(&self, transaction: &mut Transaction, group: &Group) {
        Reason::Sweep.mark(transaction, &self.host, group.id, group.profile().all_slots());
    }
}
