//! Shards on nodes that no longer hold their slot, such as those of a rack that was given up and
//! has returned. They count for as long as they exist: each read of one is checked against the put.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use tamarack_code::SlotSet;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::KeyRange;

use crate::map::Group;
use crate::racks::{LIST_PATIENCE, Racks};
use crate::topology::Topology;

/// A slot, and a node other than its own that holds shards for it.
pub type Stray = (usize, String);

/// Where one stripe can be read.
pub struct Sources {
    /// The stripe's group, with other nodes in some slots.
    pub group: Group,
    /// The slots whose node there holds the shard.
    pub present: SlotSet,
}

/// The strays among the keys in `range`, by group, on the nodes that answer.
pub async fn strays(racks: &Racks, topology: &Topology, range: &KeyRange) -> BTreeMap<u32, Vec<Stray>> {
    let lists = topology.map.nodes.keys().filter(|node| topology.disk(node).is_some()).map(|node| async move {
        let slots = tokio::time::timeout(LIST_PATIENCE, racks.slots(topology, node, range.clone())).await;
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

/// The best places to read a stripe of which its own nodes have the `present` slots.
pub async fn sources(
    racks: &Racks,
    topology: &Topology,
    (group, id): (&Group, StripeId),
    present: SlotSet,
    strays: &[Stray],
) -> Sources {
    let held =
        strays.iter().map(|stray| async move { racks.holds(topology, &stray.1, id, stray.0).await.then_some(stray) });
    let held: Vec<&Stray> = join_all(held).await.into_iter().flatten().collect();
    let mut sources = Sources { group: group.clone(), present };
    for rack in 0..group.profile().racks() {
        let slots = group.profile().rack_slots(rack);
        let candidates = by_rack(topology, held.iter().copied(), slots).into_iter().map(|(name, strays)| {
            // One relayer serves all these slots, so their own nodes count only beside strays of the same rack.
            let own = if name == topology.map.rack_name(group, rack) { present & slots } else { SlotSet::EMPTY };
            Sources::with(&sources.group, rack, &strays, own | (sources.present - slots))
        });
        let best = candidates.max_by_key(|it| it.present.len());
        sources = best.filter(|best| best.present.len() > sources.present.len()).unwrap_or(sources);
    }
    sources
}

impl Sources {
    /// `group`, with `strays` of one physical rack standing in for what is not `present` of one of
    /// its racks. One relayer serves a rack's share, so the slots that stay empty name such a node too.
    pub fn with(group: &Group, rack: usize, strays: &[&Stray], present: SlotSet) -> Self {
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
pub fn by_rack<'a>(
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
