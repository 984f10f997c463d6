//! The rules of one move: when it is safe, and the commit that makes it.

use std::time::Duration;

use tamarack_cluster::{Group, Inventory, Lease, Moment, Move, Reason, Topology};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::Transaction;

use crate::shards::freshness::SETTLE;

/// Rebalancing waits this long after a node comes or goes, since nodes are added in batches.
const BALANCE_SETTLE: Duration = Duration::from_secs(5);

/// A move, with what follows from it under one topology.
pub(crate) struct Transfer<'a> {
    pub(crate) topology: &'a Topology,
    pub(crate) group: &'a Group,
    pub(crate) planned: &'a Move,
    /// The slots that change node.
    pub(crate) slots: SlotSet,
    pub(crate) to_rack: &'a str,
}

impl<'a> Transfer<'a> {
    pub(crate) fn new(topology: &'a Topology, planned: &'a Move) -> Self {
        let group = &topology.map.groups[&planned.group];
        let changed = group
            .profile()
            .rack_slots(planned.rack)
            .iter()
            .zip(&planned.nodes)
            .filter(|(slot, node)| group.nodes[*slot] != **node);
        let to_rack = &topology.map.nodes[&planned.nodes[0]].rack;
        Self { topology, group, planned, slots: changed.map(|(slot, _)| slot).collect(), to_rack }
    }

    fn crosses_racks(&self) -> bool {
        self.to_rack != self.topology.map.rack_name(self.group, self.planned.rack)
    }

    /// Whether the old rack can supply a stripe that is `owed` these slots. If not, it is repaired.
    pub(crate) fn can_copy(&self, owed: SlotSet) -> bool {
        let profile = self.group.profile();
        let present = self.topology.reachable(self.group) - owed;
        let determined = (present & profile.rack_slots(self.planned.rack)).len() >= profile.locality();
        let direct = !self.crosses_racks() && (self.slots - present).is_empty();
        direct || (determined && !(self.slots & present).is_empty())
    }

    /// Whether no node that the move concerns has changed under `now`.
    pub(crate) fn still_holds(&self, now: &Topology) -> bool {
        let same = |node: &String| now.map.nodes.get(node) == self.topology.map.nodes.get(node);
        now.map.agrees_on(&self.topology.map, self.group.id) && self.planned.nodes.iter().all(same)
    }

    /// A move never gives up a shard that could turn out to be needed.
    pub(crate) fn is_allowed(&self, inventory: &Inventory, now: Moment) -> bool {
        let topology = self.topology;
        let group = self.group;
        let all = group.profile().all_slots();
        let reachable = topology.reachable(group);
        let counted =
            (inventory.doubts.slots(group.id) & reachable).is_empty() && topology.unrecorded(group).is_empty();
        let mut classes = inventory.classes(group);
        // Whether a stripe can do without the shards that cannot be copied: it is safe without them, or is lost anyway.
        let spared = |owed: SlotSet| {
            // With no rack to spare, what can be repaired first is, in case the gone node's shards are needed.
            let left = reachable - owed - self.slots;
            let repairable = owed & topology.writable(group);
            group.is_safe(left)
                || (group.code.decodable(left) && repairable.is_empty())
                || !group.code.decodable(all - owed)
        };
        if self.planned.urgent {
            counted
                && now >= topology.view.changed + SETTLE
                && classes.all(|class| self.can_copy(class.owed) || spared(class.owed))
        } else {
            // Balancing can wait for repair, except of a shard that is owed to a full node, which only this move can mend.
            let awaits_the_move = |owed: SlotSet| !((owed & self.slots) - topology.writable(group)).is_empty();
            counted
                && now >= topology.view.changed + BALANCE_SETTLE
                && reachable == all
                && classes.all(|class| self.can_copy(class.owed) || (awaits_the_move(class.owed) && spared(class.owed)))
        }
    }

    /// The node that a slot is to have.
    pub(crate) fn destination(&self, slot: usize) -> &'a String {
        &self.planned.nodes[slot % self.planned.nodes.len()]
    }

    /// The change of the group's record under the map of `now`, which also puts the new slots in doubt.
    pub(crate) fn reassignment(&self, now: &Topology, lease: Lease, host: &Host) -> Transaction {
        let mut nodes = self.group.nodes.clone();
        let mut transaction = lease.transaction();
        self.slots.iter().for_each(|slot| nodes[slot].clone_from(self.destination(slot)));
        now.map.put_group(now.map.advance(&mut transaction), self.group.id, nodes);
        Reason::Doubt.mark(&mut transaction, host, self.group.id, self.slots);
        transaction
    }
}
