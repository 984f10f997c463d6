//! Keeps each node's record in step with its heartbeats.

use std::collections::{BTreeMap, BTreeSet};

use tamarack_rpc::ids::parse_slot_prefix;
use tamarack_rpc::internal::NodeReport;
use tamarack_rpc::store::NodeRecord;

use super::audit::mark;
use crate::metadata::Transaction;
use crate::metadata::keys::{self, Reason};
use crate::{Coordinator, Result};

impl Coordinator {
    /// A node with a new disk or generation may have lost shards, so the commit that records it
    /// also puts the slots concerned in doubt. That is safe whoever does it, so it needs no lease.
    pub(crate) async fn register_nodes(&self) -> Result<()> {
        let topology = self.racks.serving()?;
        let (map, mut transaction, mut changed) = (&topology.map, Transaction::journalled(), BTreeMap::new());
        for (name, node) in
            topology.view.up().filter(|(name, node)| topology.is_ours(node) && topology.is_unrecorded(name))
        {
            let record = NodeRecord {
                rack: node.rack.clone(),
                disk: node.report.disk,
                generation: node.report.generation,
                capacity_bytes: node.report.capacity_bytes,
                draining: topology.is_draining(name),
            };
            if map.nodes.get(name).is_some_and(|old| old.disk != record.disk) {
                tracing::warn!(node = name, "a node has a new disk; its shards will be rebuilt");
            }
            transaction.put(&keys::of(keys::NODES, name), &record);
            changed.insert(name, map.nodes.get(name).and_then(|old| changed_slots(old, &node.report)));
        }
        if changed.is_empty() {
            return Ok(());
        }
        for (group, slot, node) in map.slots() {
            if changed.get(node).is_some_and(|slots| slots.as_ref().is_none_or(|it| it.contains(&(group, slot)))) {
                mark(&mut transaction, Reason::Doubt, group, slot);
            }
        }
        map.advance(&mut transaction);
        // If another change came first, the nodes are still unrecorded, and are recorded next time.
        self.metadata.attempt(transaction).await?;
        self.refresh_map().await.map(drop)
    }
}

/// The groups and slots of the shards that have changed since `recorded`, if the node names them all.
fn changed_slots(recorded: &NodeRecord, report: &NodeReport) -> Option<BTreeSet<(u32, usize)>> {
    let steps = usize::try_from(report.generation.wrapping_sub(recorded.generation)).ok()?;
    let first = report.changed.len().checked_sub(steps).filter(|_| recorded.disk == report.disk)?;
    report.changed[first..].iter().map(|key| parse_slot_prefix(key)).collect()
}

#[cfg(test)]
mod tests {
    use tamarack_rpc::ids::slot_prefix;

    use super::*;

    #[test]
    fn only_the_slots_that_a_node_names_are_counted_again_unless_some_change_is_unnamed() {
        let changed = vec![slot_prefix(7, 1).into(), slot_prefix(9, 2).into()];
        let report = NodeReport { disk: 1, generation: 0, changed, ..NodeReport::default() };
        let since =
            |disk, generation| changed_slots(&NodeRecord { disk, generation, ..NodeRecord::default() }, &report);
        assert_eq!(since(1, u64::MAX), Some([(9, 2)].into()));
        assert_eq!(since(1, u64::MAX - 1), Some([(7, 1), (9, 2)].into()));
        assert_eq!([since(1, u64::MAX - 2), since(1, 1), since(2, u64::MAX)], [None, None, None]);
    }
}
