//! Deletes the shards that a node holds for slots that are no longer its own.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{DeletePermit, Group, Inventory, Lease, Racks, Topology};
use tamarack_code::SlotSet;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::CLEARED_EPOCH;
use tamarack_objects::Foundation;
use tamarack_rpc::ids::slot_prefix;
use tamarack_rpc::internal::KeyRange;

use crate::Result;
use crate::shards::freshness::Freshness;
use crate::space::holds::Holds;

/// A write that was planned before a move can land after the old node was cleared.
const RECHECK: Duration = Duration::from_secs(300);

/// The slots of a group whose own node may not have every shard. Other copies of those are kept.
fn incomplete_slots(inventory: &Inventory, group: &Group) -> SlotSet {
    let absent = group.profile().all_slots() - inventory.topology.reachable(group);
    inventory.classes(group).fold(absent | inventory.uncounted(group), |all, class| all | class.owed)
}

pub(crate) struct Clearer {
    metadata: Metadata,
    racks: Arc<Racks>,
    lease: Lease,
    holds: Holds,
    /// There was nothing to move or clear at the last look.
    at_rest: Option<Freshness>,
}

impl Clearer {
    pub(crate) fn new(below: &Foundation, lease: Lease, holds: Holds) -> Self {
        let Foundation { metadata, racks, .. } = below.clone();
        Self { metadata, racks, lease, holds, at_rest: Default::default() }
    }

    pub(crate) fn is_at_rest(&self, topology: &Topology) -> bool {
        let emptying = topology.view.up().any(|(name, node)| topology.is_draining(name) && node.report.shards > 0);
        !emptying && self.at_rest.is_some_and(|it| it.holds(topology))
    }

    /// `balanced` says that no move is planned.
    pub(crate) async fn clear(&mut self, topology: Topology, balanced: bool) -> Result<()> {
        if self.is_at_rest(&topology) {
            return Ok(());
        }
        let Some(permit) = DeletePermit::ask(&self.metadata).await? else { return Ok(()) };
        let inventory = Inventory::take(&self.metadata, topology).await?;
        let orphans = self.holds.counted().await?;
        let topology = &inventory.topology;
        let mut clear = true;
        let mut failure = None;
        let mut deleter = None;
        // A move leaves a group's orphans on its old nodes, and they may be waiting for an operator.
        let is_needed = |group: &Group, slot: usize| {
            orphans.iter().any(|(id, _)| *id == group.id) || incomplete_slots(&inventory, group).contains(slot)
        };
        for (node, _) in topology.view.up().filter(|(name, _)| topology.disk(name).is_some()) {
            let slots = self.racks.slots(topology, node, KeyRange::default()).await;
            for (id, slot) in slots.map_err(|error| failure = Some(error)).into_iter().flatten() {
                match topology.map.groups.get(&id) {
                    Some(group) if group.nodes.get(slot) == Some(node) => continue,
                    Some(group) if is_needed(group, slot) => {
                        clear = false;
                        continue;
                    }
                    Some(_) => {}
                    None if topology.map.is_retired(id) => {}
                    None => continue,
                }
                let deleter = match deleter {
                    Some(deleter) => deleter,
                    None => *deleter.insert(permit.await_backup(&self.metadata, &self.racks).await?),
                };
                deleter.delete_range(topology, node, KeyRange::of_prefix(&slot_prefix(id, slot))).await?;
            }
        }
        failure.map_or(Ok(()), Err)?;
        if clear && self.metadata.number(&CLEARED_EPOCH).await? != topology.map.epoch {
            let mut transaction = self.lease.transaction();
            transaction.put_number(&CLEARED_EPOCH, topology.map.epoch);
            self.metadata.require(transaction).await?;
        }
        self.at_rest = (clear && balanced).then(|| Freshness::new(topology, RECHECK));
        Ok(())
    }
}
