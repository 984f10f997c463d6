//! Shards on nodes that no longer hold their slot, such as those of a rack that was given up and
//! has returned. They count for as long as they exist: each read of one is checked against the put.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;
use tamarack_code::SlotSet;
use tamarack_rpc::ids::{StripeId, successor};
use tamarack_rpc::internal::KeyRange;

use super::map::Group;
use super::racks::Racks;
use super::topology::Topology;

/// A node that takes longer to list some keys is left out, so that it cannot hold up the others.
const LIST_PATIENCE: Duration = Duration::from_secs(5);

/// A slot, and a node other than its own that holds shards for it.
pub(crate) type Stray = (usize, String);

/// Where one stripe can be read.
pub(crate) struct Sources {
    /// The stripe's group, with other nodes in some slots.
    pub(crate) group: Group,
    pub(crate) present: SlotSet,
}

impl Racks {
    /// The strays among the keys in `range`, by group, on the nodes that answer.
    pub(crate) async fn strays(&self, topology: &Topology, range: &KeyRange) -> BTreeMap<u32, Vec<Stray>> {
        let lists = topology.map.nodes.keys().filter(|node| topology.disk(node).is_some()).map(|node| async move {
            let slots = tokio::time::timeout(LIST_PATIENCE, self.slots(topology, node, range.clone())).await;
            slots.ok().and_then(Result::ok).into_iter().flatten().map(move |(group, slot)| (group, slot, node))
        });
        let mut strays: BTreeMap<u32, Vec<Stray>> = BTreeMap::new();
        for (group, slot, node) in join_all(lists).await.into_iter().flatten() {
            if topology.map.groups.get(&group).and_then(|it| it.nodes.get(slot)).is_some_and(|own| own != node) {
                strays.entry(group).or_default().push((slot, node.clone()));
            }
        }
        strays
    }

    /// Whether a node says that it holds a shard. One that does not answer does not.
    pub(crate) async fn holds(&self, topology: &Topology, node: &str, id: StripeId, slot: usize) -> bool {
        let key = id.shard_key(slot);
        let keys = self.keys(topology, node, KeyRange { end: successor(&key).into(), start: key });
        matches!(tokio::time::timeout(LIST_PATIENCE, keys).await, Ok(Ok(keys)) if !keys.is_empty())
    }

    /// The best places to read a stripe of which its own nodes have the `present` slots.
    pub(crate) async fn sources(
        &self,
        topology: &Topology,
        (group, id): (&Group, StripeId),
        present: SlotSet,
        strays: &[Stray],
    ) -> Sources {
        let held = strays
            .iter()
            .map(|stray| async move { self.holds(topology, &stray.1, id, stray.0).await.then_some(stray) });
        let held: Vec<&Stray> = join_all(held).await.into_iter().flatten().collect();
        let mut sources = Sources { group: group.clone(), present };
        for rack in 0..group.profile().racks() {
            let slots = group.profile().rack_slots(rack);
            let candidates = by_rack(topology, held.iter().copied(), slots).into_iter().map(|(name, strays)| {
                let beside = if name == topology.map.rack_name(group, rack) { present } else { present - slots };
                Sources::with(&sources.group, rack, &strays, beside & slots | (sources.present - slots))
            });
            let best = candidates.max_by_key(|it| it.present.len());
            sources = best.filter(|best| best.present.len() > sources.present.len()).unwrap_or(sources);
        }
        sources
    }
}

impl Sources {
    /// `group`, with `strays` of one physical rack standing in for what is not `present` of one of
    /// its racks. One relayer serves a rack's share, so the slots that stay empty name such a node too.
    pub(crate) fn with(group: &Group, rack: usize, strays: &[&Stray], present: SlotSet) -> Self {
        let mut it = Self { group: group.clone(), present };
        for slot in (group.profile().rack_slots(rack) - present).iter() {
            let stray = strays.iter().find(|stray| stray.0 == slot);
            if let Some((_, node)) = stray.or(strays.first()) {
                it.group.nodes[slot].clone_from(node);
            }
            it.present = it.present | stray.map(|_| slot).into_iter().collect();
        }
        it
    }
}

/// The `strays` for some `slots`, by their physical rack.
pub(crate) fn by_rack<'a>(
    topology: &'a Topology,
    strays: impl Iterator<Item = &'a Stray>,
    slots: SlotSet,
) -> BTreeMap<&'a str, Vec<&'a Stray>> {
    let mut racks: BTreeMap<&str, Vec<&Stray>> = BTreeMap::new();
    for stray in strays.filter(|stray| slots.contains(stray.0)).collect::<BTreeSet<_>>() {
        racks.entry(&topology.map.nodes[&stray.1].rack).or_default().push(stray);
    }
    racks
}
