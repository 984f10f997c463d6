//! One scheme through a list of failures, on the real placement.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};

use serde::Serialize;
use tamarack_code::{Code, Damage, SlotSet};

use super::schemes::{Cost, Scheme};

/// Nodes that lose their disks together.
pub(super) struct Failure {
    pub(super) hour: f64,
    pub(super) nodes: Vec<usize>,
}

/// One slot of one group.
#[derive(Clone, Copy)]
pub(super) struct Holding {
    pub(super) group: usize,
    pub(super) slot: usize,
}

pub(super) struct World {
    /// For each node, the groups and slots that it holds.
    pub(super) holdings: Vec<Vec<Holding>>,
    pub(super) groups: usize,
    pub(super) nodes_per_rack: usize,
    /// What each slot of each group holds.
    pub(super) slot_bytes: f64,
    pub(super) replace_hours: f64,
    pub(super) uplink_bytes_per_hour: f64,
    pub(super) disk_bytes_per_hour: f64,
}

#[derive(Debug, Default, Serialize)]
pub(super) struct Totals {
    pub(super) cross_rack_bytes: u64,
    pub(super) read_bytes: u64,
    pub(super) rebuilt_bytes: u64,
    /// The mean over stripes of the time with a shard missing.
    pub(super) degraded_hours: f64,
    /// The mean over stripes of the time when one more lost rack could have lost them.
    pub(super) at_risk_hours: f64,
    /// The time when that was true of any stripe.
    pub(super) any_at_risk_hours: f64,
    pub(super) lost_groups: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Rebuilt,
    Fails,
    Replaced,
}

struct Timeline<'a> {
    world: &'a World,
    scheme: Scheme,
    code: &'a Code,
    /// The missing slots of each group that has some.
    missing: HashMap<usize, SlotSet>,
    at_risk: BTreeSet<usize>,
    lost: BTreeSet<usize>,
    down: BTreeSet<usize>,
    costs: HashMap<Damage, Option<Cost>>,
    /// Bytes across racks, read and rebuilt.
    moved: [f64; 3],
}

impl World {
    pub(super) fn run(&self, scheme: Scheme, code: &Code, failures: &[Failure]) -> Totals {
        let (missing, at_risk, lost, down, costs, moved) = Default::default();
        let mut line = Timeline { world: self, scheme, code, missing, at_risk, lost, down, costs, moved };
        // The bits of a float that is not negative sort as it does.
        let at = |hour: f64, event: Event, failure: usize| Reverse((hour.to_bits(), event, failure));
        let mut events: BinaryHeap<_> =
            failures.iter().enumerate().map(|(index, it)| at(it.hour, Event::Fails, index)).collect();
        let mut totals = Totals::default();
        let mut last = 0.0;
        let mut struck = HashMap::<usize, Vec<usize>>::new();
        while let Some(Reverse((hour, event, failure))) = events.pop() {
            let hour = f64::from_bits(hour);
            let hours = hour - std::mem::replace(&mut last, hour);
            totals.degraded_hours += hours * line.missing.len() as f64 / self.groups as f64;
            totals.at_risk_hours += hours * line.at_risk.len() as f64 / self.groups as f64;
            totals.any_at_risk_hours += hours * f64::from(!line.at_risk.is_empty());
            match event {
                Event::Fails => {
                    let nodes: Vec<usize> =
                        failures[failure].nodes.iter().copied().filter(|node| line.down.insert(*node)).collect();
                    line.change(&nodes, |missing, slots| missing | slots);
                    struck.insert(failure, nodes);
                    events.push(at(hour + self.replace_hours, Event::Replaced, failure));
                }
                Event::Replaced => events.push(at(hour + line.repair(&struck[&failure]), Event::Rebuilt, failure)),
                Event::Rebuilt => {
                    let nodes = struck.remove(&failure).unwrap_or_default();
                    line.change(&nodes, |missing, slots| missing - slots);
                    nodes.iter().for_each(|node| _ = line.down.remove(node));
                }
            }
        }
        let [cross_rack_bytes, read_bytes, rebuilt_bytes] = line.moved.map(|bytes| bytes.round() as u64);
        Totals { cross_rack_bytes, read_bytes, rebuilt_bytes, lost_groups: line.lost.len(), ..totals }
    }
}

impl Timeline<'_> {
    fn held(&self, group: usize) -> SlotSet {
        self.scheme.slots(self.code.profile(), group)
    }

    /// The slots of each group that are on these nodes.
    fn slots_on(&self, nodes: &[usize]) -> BTreeMap<usize, SlotSet> {
        let mut slots: BTreeMap<usize, SlotSet> = BTreeMap::new();
        for &Holding { group, slot } in
            nodes.iter().flat_map(|&node| &self.world.holdings[node]).filter(|it| self.held(it.group).contains(it.slot))
        {
            slots.entry(group).or_default().insert(slot);
        }
        slots
    }

    fn change(&mut self, nodes: &[usize], update: fn(SlotSet, SlotSet) -> SlotSet) {
        for (group, slots) in self.slots_on(nodes) {
            let missing = update(self.missing.remove(&group).unwrap_or_default(), slots);
            let present = self.held(group) - missing;
            self.missing.extend((!missing.is_empty()).then_some((group, missing)));
            self.at_risk.remove(&group);
            if !self.scheme.is_safe(self.code.profile(), present) {
                self.at_risk.insert(group);
                self.lost.extend((!self.scheme.is_readable(self.code, present)).then_some(group));
            }
        }
    }

    /// Counts the repair of `nodes`, and returns its hours: those of the racks' uplinks or of the new
    /// disks, whichever are longer.
    fn repair(&mut self, nodes: &[usize]) -> f64 {
        let world = self.world;
        let scheme = self.scheme;
        let mut moved = [0.0; 3];
        for (group, wanted) in self.slots_on(nodes) {
            let damage = Damage { present: self.held(group) - self.missing[&group], wanted };
            let cost = self.costs.entry(damage).or_insert_with(|| scheme.cost(self.code, damage)).unwrap_or_default();
            let shards = [cost.cross_rack_shards, cost.read_shards, cost.rebuilt_shards];
            moved.iter_mut().zip(shards).for_each(|(bytes, shards)| *bytes += shards * world.slot_bytes);
        }
        self.moved.iter_mut().zip(moved).for_each(|(total, bytes)| *total += bytes);
        let racks = nodes.iter().map(|node| node / world.nodes_per_rack).collect::<BTreeSet<_>>().len().max(1);
        (moved[0] / racks as f64 / world.uplink_bytes_per_hour)
            .max(moved[2] / nodes.len().max(1) as f64 / world.disk_bytes_per_hour)
    }
}
