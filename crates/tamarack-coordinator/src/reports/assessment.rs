//! Health. It is worked out from counts, so it costs the same however many objects there are.

use std::collections::{BTreeMap, BTreeSet};

use tamarack_cluster::Inventory;
use tamarack_cluster::stripes::Class;
use tamarack_rpc::api::{Health, StripeCounts};
use tamarack_rpc::internal::Ailment;

/// What the census and the topology say together.
#[derive(Debug, Default)]
pub(crate) struct Assessment {
    pub(crate) stripes: StripeCounts,
    pub(crate) pending_stripes: u64,
    pub(crate) unchecked_slots: u64,
    /// Nodes that hold slots, and cannot be called or cannot write.
    pub(crate) absent_nodes: BTreeSet<String>,
    /// By node.
    pub(crate) owed_shards: BTreeMap<String, u64>,
    pub(crate) unrecoverable: Vec<Class>,
}

impl Assessment {
    pub(crate) fn new(inventory: &Inventory) -> Self {
        let Inventory { topology, census, .. } = inventory;
        let mut it = Self::default();
        let mut presence = BTreeMap::new();
        for group in topology.map.groups.values() {
            let (reachable, unchecked) = (topology.reachable(group), inventory.uncounted(group));
            it.unchecked_slots += unchecked.len() as u64;
            let is_absent =
                |node: &&String| topology.view.report(node).is_none_or(|it| it.ailment() == Ailment::Unwritable);
            it.absent_nodes.extend(group.nodes.iter().filter(is_absent).cloned());
            presence.insert(group.id, (group, reachable, unchecked));
        }
        for class in census {
            let Some(&(group, reachable, unchecked)) = presence.get(&class.group) else { continue };
            let (all, present) = (group.profile().all_slots(), reachable - class.owed);
            let (readable, recoverable) = (group.code.decodable(present), group.code.decodable(all - class.owed));
            let count = |holds: bool| class.stripes * u64::from(holds);
            it.stripes.total += class.stripes;
            it.stripes.degraded += count(present - unchecked != all);
            it.stripes.at_risk += count(!group.is_safe(present));
            it.stripes.exposed += count(recoverable && !group.is_safe(all - class.owed));
            it.stripes.unavailable += count(!readable);
            it.stripes.unrecoverable += count(!recoverable);
            it.pending_stripes += count(!class.owed.is_empty() && recoverable);
            class
                .owed
                .iter()
                .for_each(|slot| *it.owed_shards.entry(group.nodes[slot].clone()).or_default() += class.stripes);
            it.unrecoverable.extend((!recoverable).then_some(class));
        }
        it
    }

    pub(crate) fn health(&self) -> Health {
        if self.stripes.unavailable > 0 {
            Health::Unavailable
        } else if self.stripes.degraded + self.unchecked_slots > 0 || !self.absent_nodes.is_empty() {
            Health::Degraded
        } else {
            Health::Healthy
        }
    }
}
