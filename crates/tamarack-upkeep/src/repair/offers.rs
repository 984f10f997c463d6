//! What the nodes that have returned with old shards could do for a group. It does no I/O.

use std::collections::BTreeSet;

use tamarack_cluster::survivors::{Stray, by_rack};
use tamarack_cluster::{Group, Move, Topology};
use tamarack_code::SlotSet;

/// Strays in one physical rack, for one of a group's racks that is owed shards.
pub(crate) struct Offer<'a> {
    pub(crate) group: &'a Group,
    pub(crate) rack: usize,
    pub(crate) strays: Vec<&'a Stray>,
    /// They are in the physical rack that has those slots now.
    local: bool,
}

pub(crate) fn offers<'a>(
    topology: &'a Topology,
    group: &'a Group,
    strays: &'a [Stray],
    owed: SlotSet,
) -> Vec<Offer<'a>> {
    let mut offers = Vec::new();
    for rack in 0..group.profile().racks() {
        for (name, strays) in by_rack(topology, strays.iter(), group.profile().rack_slots(rack)) {
            if strays.iter().any(|stray| owed.contains(stray.0)) {
                offers.push(Offer { group, rack, strays, local: name == topology.map.rack_name(group, rack) });
            }
        }
    }
    offers
}

impl Offer<'_> {
    /// The placement in which the strays have their slots again, if the rules of placement allow one.
    pub(crate) fn as_move(&self, topology: &Topology) -> Option<Move> {
        let group = self.group;
        let rack_of = |node: &String| &topology.map.nodes[node].rack;
        let site = rack_of(&self.strays.first()?.1);
        if !self.local && group.nodes.iter().any(|node| rack_of(node) == site) {
            return None;
        }
        let mut free: BTreeSet<&String> = topology.map.nodes.keys().filter(|node| rack_of(node) == site).collect();
        free.retain(|node| topology.takes_shards(node) && !topology.is_draining(node) && !group.nodes.contains(node));
        let slots = group.profile().rack_slots(self.rack);
        let returning = |slot| self.strays.iter().filter(|stray| stray.0 == slot).find_map(|stray| free.take(&stray.1));
        let returning: Vec<Option<&String>> = slots.iter().map(returning).collect();
        let nodes = slots.iter().zip(returning).map(|(slot, node)| {
            node.or_else(|| if self.local { Some(&group.nodes[slot]) } else { free.pop_first() }).cloned()
        });
        Some(Move { group: group.id, rack: self.rack, nodes: nodes.collect::<Option<_>>()?, urgent: true })
    }

    /// The slots to fill from strays that have the `held` slots of a stripe.
    pub(crate) fn worth_copying(&self, topology: &Topology, owed: SlotSet, held: SlotSet) -> SlotSet {
        let profile = self.group.profile();
        let slots = self.group.profile().rack_slots(self.rack);
        let wanted = owed & slots & topology.writable(self.group);
        if !self.local && (slots & (topology.reachable(self.group) - owed)).len() >= profile.locality() {
            // The rack can mend itself, and no byte need cross.
            SlotSet::EMPTY
        } else if held.len() >= profile.locality() {
            wanted
        } else {
            wanted & held
        }
    }
}
