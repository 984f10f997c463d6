//! Moves slots to other nodes: copy, change the group's record, and copy what came in between.
//!
//! The commit that changes the record also puts the new slots in doubt, so whatever the copies miss
//! is found and repaired. The old shards stay until then.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tamarack_cluster::survivors::Sources;
use tamarack_cluster::{Cluster, Inventory, Lease, Racks, moves};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::{Metadata, Plan};
use tamarack_objects::Foundation;
use tamarack_rpc::error::ErrorKind;

use crate::Result;
use crate::frame::deference::Priority;
use crate::frame::pace::Setback;
use crate::frame::worker::{Progress, REST, Worker};
use crate::placement::strays::Clearer;
use crate::placement::transfer::Transfer;
use crate::shards::catching_up::CatchingUp;
use crate::shards::copy::{Copier, batches};
use crate::shards::pages::Pages;

const MOVES_AT_ONCE: usize = 4;
/// A stripe that is deleted during a pass fails it, so one pass is not always enough.
const COPY_PASSES: usize = 4;

pub(crate) struct SlotMover {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    host: Host,
    lease: Lease,
    copier: Copier,
    clearer: Clearer,
    catching_up: CatchingUp,
}

impl SlotMover {
    pub(crate) fn new(
        below: &Foundation,
        lease: Lease,
        copier: Copier,
        clearer: Clearer,
        catching_up: CatchingUp,
    ) -> Self {
        let Foundation { metadata, cluster, racks, host, .. } = below.clone();
        Self { metadata, cluster, racks, host, lease, copier, clearer, catching_up }
    }

    async fn transfer(&self, transfer: &Transfer<'_>) -> Result<(), Setback> {
        let group = transfer.group;
        let planned = transfer.planned;
        let mut passes = 1;
        while !self.copy_missing(transfer).await? {
            passes += 1;
            if passes > COPY_PASSES {
                return Err(ErrorKind::Unavailable
                    .because(format!("rack {} did not take every shard; is it full?", transfer.to_rack))
                    .into());
            }
        }
        let _catching_up = self.catching_up.enter(group.id);
        let plan = |_| async {
            let now = self.cluster.refresh_map().await?;
            match transfer.still_holds(&now) {
                true => Ok(Plan::new(transfer.reassignment(&now, self.lease, &self.host), ())),
                false => Err(Setback::Postponed),
            }
        };
        self.metadata.transact(plan).await?;
        tracing::info!(group = group.id, from = ?group.rack_nodes(planned.rack), to = ?planned.nodes, "moved slots");
        self.cluster.refresh_map().await?;
        self.copy_missing(transfer).await.map(drop)
    }

    /// Copies the stripes that the new nodes lack, and returns whether they took them all.
    async fn copy_missing(&self, transfer: &Transfer<'_>) -> Result<bool, Setback> {
        let Transfer { topology, group, slots, .. } = *transfer;
        let mut pages = Pages::of(group.id);
        let mut complete = true;
        let source = Sources { group: group.clone(), present: topology.reachable(group) };
        let destinations = slots.iter().map(|slot| (slot, transfer.destination(slot))).collect();
        while transfer.can_copy(SlotSet::EMPTY)
            && let Some(page) = pages.next(&self.metadata).await?
        {
            let held = try_join_all(
                slots.iter().map(|slot| page.held_by(&self.racks, topology, transfer.destination(slot), slot)),
            )
            .await?;
            let mut stripes = page.stripes;
            stripes.retain(|stripe| {
                transfer.can_copy(stripe.owed()) && held.iter().any(|held| !held.sound.contains(&stripe.id))
            });
            for batch in batches(self.host.sizes(), group, &stripes) {
                complete &= self.copier.copy(topology, &source, &destinations, batch, Priority::Chore).await?;
            }
        }
        Ok(complete)
    }
}

impl Worker for SlotMover {
    const NAME: &str = "moving slots";
    const UNIT: &str = "move";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let topology = self.cluster.serving()?;
        let planned = if self.clearer.is_at_rest(&topology) { Vec::new() } else { moves(&topology) };
        progress.set_left(planned.len() as u64);
        let mut transfers = Vec::new();
        if !planned.is_empty() {
            let inventory = Inventory::take(&self.metadata, topology.clone()).await?;
            let now = self.cluster.roster().now();
            let all = planned.iter().map(|it| Transfer::new(&topology, it));
            transfers.extend(all.filter(|it| it.is_allowed(&inventory, now)).take(MOVES_AT_ONCE));
        }
        if transfers.is_empty() {
            return self.clearer.clear(topology.clone(), planned.is_empty()).await.map(|()| REST);
        }
        let round = join_all(transfers.iter().map(|it| self.transfer(it)));
        let outcomes = self.cluster.roster().unless_daemons_leave(&topology, round).await.unwrap_or_default();
        progress.add_done(outcomes.iter().filter(|it| it.is_ok()).count() as u64);
        if let Some(failure) = outcomes.into_iter().find_map(|it| it.err()?.failure()) {
            self.cluster.survey().await;
            return Err(failure);
        }
        Ok(Duration::ZERO)
    }
}
