//! Keeps each node's record in step with its heartbeats.

use std::collections::BTreeSet;

use tamarack_rpc::store::NodeRecord;

use super::audit::mark;
use crate::metadata::Transaction;
use crate::metadata::keys::{self, Reason};
use crate::{Coordinator, Result};

impl Coordinator {
    /// A node with a new disk or generation may have lost shards, so the commit that records it
    /// also puts all its slots in doubt. That is safe whoever does it, so it needs no lease.
    pub(crate) async fn register_nodes(&self) -> Result<()> {
        let topology = self.racks.serving()?;
        let (map, mut transaction, mut changed) = (&topology.map, Transaction::journalled(), BTreeSet::new());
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
            changed.insert(name);
        }
        if changed.is_empty() {
            return Ok(());
        }
        for (group, slot, _) in map.slots().filter(|(_, _, node)| changed.contains(node)) {
            mark(&mut transaction, Reason::Doubt, group, slot);
        }
        map.advance(&mut transaction);
        self.metadata.commit(transaction).await?;
        self.refresh_map().await.map(drop)
    }
}
