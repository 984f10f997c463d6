//! Changes the stored map: nodes as they report, and operators' drains.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, NODES};
use tamarack_metadata::{Author, Metadata, Plan, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::parse_slot_prefix;
use tamarack_rpc::internal::NodeReport;
use tamarack_rpc::store::NodeRecord;

use crate::Result;
use crate::cluster::Cluster;
use crate::marks::Reason;
use crate::placement::{Site, Standing, place_sized};
use crate::topology::Topology;

/// With less room than this a node refuses large shards, though it may not call itself full.
const LEAST_ROOM_BYTES: u64 = 1 << 20;

/// Changes the map. Each change is safe whoever makes it, so none needs the lease.
pub struct Registry {
    cluster: Arc<Cluster>,
    metadata: Metadata,
    host: Host,
}

impl Registry {
    /// For the map that `cluster` follows.
    pub fn new(cluster: Arc<Cluster>, metadata: Metadata, host: Host) -> Self {
        Self { cluster, metadata, host }
    }

    /// Records the nodes that are new, or have a new disk or generation, and returns how many. Those may
    /// have lost shards, so the same commit puts the slots concerned in doubt.
    pub async fn register_nodes(&self) -> Result<usize> {
        let topology = self.cluster.serving()?;
        let (map, mut transaction, mut changed) = (&topology.map, Transaction::new(), BTreeMap::new());
        let mut with_new_disks = Vec::new();
        for (name, node) in
            topology.view.up().filter(|(name, node)| topology.is_ours(node) && topology.is_unrecorded(name))
        {
            let record = NodeRecord {
                rack: node.rack.clone(),
                disk: node.report.disk,
                generation: node.report.generation,
                capacity_bytes: capacity_bytes(&node.report),
                full_at_bytes: map
                    .nodes
                    .get(name)
                    .filter(|old| old.disk == node.report.disk)
                    .and_then(|old| old.full_at_bytes),
                draining: topology.is_draining(name),
            };
            if map.nodes.get(name).is_some_and(|old| old.disk != record.disk) {
                with_new_disks.push(name);
            }
            transaction.put(&NODES.at(name), &record);
            changed.insert(name, map.nodes.get(name).and_then(|old| changed_slots(old, &node.report)));
        }
        if changed.is_empty() {
            return Ok(0);
        }
        for (group, slot, node) in map.slots() {
            let may_have_lost = match changed.get(node) {
                None => false,
                Some(Some(named)) => named.contains(&(group, slot)),
                // The node cannot say which of its shards have changed.
                Some(None) => true,
            };
            if may_have_lost {
                Reason::Doubt.mark(&mut transaction, &self.host, group, SlotSet::from_iter([slot]));
            }
        }
        map.advance(&mut transaction);
        // If another change came first, the nodes are still unrecorded, and are recorded next time.
        if self.metadata.commit(transaction).await?.applied() {
            for node in with_new_disks {
                tracing::warn!(node, "a node has a new disk; its shards will be rebuilt");
            }
        }
        self.cluster.refresh_map().await.map(|_| changed.len())
    }

    /// Lowers the weight of nodes that have filled up early, so that their slots move to those with room, and restores it
    /// once they have room again.
    pub async fn weigh_nodes(&self) -> Result<()> {
        let (topology, mut transaction) = (self.cluster.serving()?, Transaction::new());
        for (name, node) in topology.map.nodes.iter().filter(|(name, _)| topology.disk(name).is_some()) {
            let full_at_bytes = topology.view.report(name).and_then(|report| full_at_bytes(node, report));
            if full_at_bytes != node.full_at_bytes {
                transaction.put(&NODES.at(name), &NodeRecord { full_at_bytes, ..node.clone() });
            }
        }
        if transaction.changes_nothing() {
            return Ok(());
        }
        topology.map.advance(&mut transaction);
        self.metadata.attempt(transaction).await?;
        self.cluster.refresh_map().await.map(drop)
    }

    /// Starts or cancels emptying a node or a rack, and returns the nodes concerned.
    pub async fn drain(&self, name: &str, draining: bool, by: &Author) -> Result<Vec<String>> {
        let nodes = self.metadata.transact(|_| self.plan_drain(name, draining, by)).await?;
        self.cluster.refresh_map().await.map(|_| nodes)
    }

    async fn plan_drain(&self, name: &str, draining: bool, by: &Author) -> Result<Plan<Vec<String>>> {
        self.register_nodes().await?;
        let (topology, mut transaction) = (self.cluster.refresh_map().await?, Transaction::new());
        let chosen: BTreeMap<_, _> =
            topology.map.nodes.iter().filter(|(node, it)| *node == name || it.rack == name).collect();
        if chosen.is_empty() {
            return Err(ErrorKind::NotFound
                .because(format!("there is no node, rack or coordinator {name:?}; `tamarack status` lists them")));
        }
        if draining {
            let mut sites = topology.sites();
            sites
                .iter_mut()
                .filter(|site| chosen.contains_key(&site.name))
                .for_each(|site| site.standing = Standing::Draining);
            self.check_enough_is_left(&topology, &sites, name).await?;
        }
        for (node, record) in &chosen {
            transaction.put(&NODES.at(node), &NodeRecord { draining, ..(*record).clone() });
        }
        if chosen.values().any(|it| it.draining != draining) {
            let action = if draining { "placement.drain" } else { "placement.cancel-drain" };
            by.note(&mut transaction, action, name, &Vec::from_iter(chosen.keys().map(|it| &***it)).join(", "));
        }
        topology.map.advance(&mut transaction);
        Ok(Plan::new(transaction, chosen.into_keys().cloned().collect()))
    }

    /// Buckets that follow the cluster will take a smaller profile. Any other needs the racks and nodes for its own.
    async fn check_enough_is_left(&self, topology: &Topology, sites: &[Site], drained: &str) -> Result<()> {
        let refusal =
            |reason: String| ErrorKind::Invalid.because(format!("cannot drain {drained}: without it, {reason}"));
        if !sites.iter().any(Site::stays) {
            return Err(refusal("no node is left; add nodes first".into()));
        }
        let fits = |profile| place_sized(profile, sites, self.host.sizes()).map(drop);
        if let Some(profile) = topology.chosen.filter(|profile| topology.map.pool_of(*profile).is_some()) {
            fits(profile).map_err(|short| refusal(format!("{short}; add nodes first")))?;
        }
        let buckets = self.metadata.all(BUCKETS.scan()).await?;
        let with_own_profile = buckets.iter().filter(|(_, it)| !it.record.follows_cluster);
        for (pool, bucket) in BTreeMap::from_iter(with_own_profile.map(|(name, it)| (it.record.pool, name))) {
            let profile = topology.map.pool(pool)?.code.profile();
            fits(profile)
                .map_err(|short| refusal(format!("{short}; add nodes first, or recode the bucket {bucket:?}")))?;
        }
        Ok(())
    }
}

/// A capacity that the operator has set is taken as it is.
fn capacity_bytes(report: &NodeReport) -> u64 {
    let is_its_disks = report.capacity_bytes == report.file_system_bytes;
    report.capacity_bytes.saturating_sub(if is_its_disks { report.reserve_bytes } else { 0 })
}

/// A node that sheds slots gains room, and must not get them back for that. So it takes more room than it ever held.
fn full_at_bytes(recorded: &NodeRecord, report: &NodeReport) -> Option<u64> {
    let room_bytes = report.room_bytes();
    let weight = recorded.full_at_bytes.unwrap_or(recorded.capacity_bytes);
    if room_bytes < LEAST_ROOM_BYTES && report.shard_bytes < weight / 8 * 7 {
        return Some(report.shard_bytes);
    }
    recorded.full_at_bytes.filter(|held| room_bytes <= 2 * (held + LEAST_ROOM_BYTES))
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
