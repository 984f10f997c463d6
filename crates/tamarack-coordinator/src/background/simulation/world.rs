//! What is really so: disks, processes and the network.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use tamarack_code::{Code, Profile, SlotSet};
use tamarack_rpc::internal::{NodeReport, RackReport};

static CODE: LazyLock<Arc<Code>> = LazyLock::new(|| Arc::new(Code::new(Profile::LAPTOP)));

pub(super) struct Node {
    pub(super) rack: String,
    pub(super) disk: u64,
    pub(super) generation: u64,
    running: bool,
    /// Stripe and slot.
    pub(super) shards: BTreeSet<(usize, usize)>,
}

pub(super) struct World {
    pub(super) now: Duration,
    pub(super) random: StdRng,
    pub(super) code: Arc<Code>,
    pub(super) nodes: BTreeMap<String, Node>,
    /// Whether each rack's relayer is running and on the spine.
    racks: BTreeMap<String, bool>,
    in_flight: Vec<(Duration, RackReport)>,
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let (mut random, mut nodes, mut racks) = (StdRng::seed_from_u64(seed), BTreeMap::new(), BTreeMap::new());
        for rack in (1..=random.random_range(5..=7)).map(|number| format!("r{number}")) {
            for number in 1..=random.random_range(3..=4) {
                // Real disk ids are random, so no two are alike.
                let disk = (nodes.len() as u64) << 32;
                let node = Node { rack: rack.clone(), disk, generation: 1, running: true, shards: BTreeSet::new() };
                nodes.insert(format!("{rack}n{number}"), node);
            }
            racks.insert(rack, true);
        }
        Self { now: Duration::ZERO, random, code: Arc::clone(&CODE), nodes, racks, in_flight: Vec::new() }
    }

    /// A time up to two seconds from now.
    pub(super) fn soon(&mut self) -> Duration {
        self.now + Duration::from_millis(self.random.random_range(0..2000))
    }

    /// The node, if a call meant for that disk gets through.
    pub(super) fn call(&mut self, name: &str, disk: Option<u64>) -> Option<&mut Node> {
        self.nodes.get_mut(name).filter(|node| node.running && self.racks[&node.rack] && Some(node.disk) == disk)
    }

    pub(super) fn held(&self, stripe: usize, slots: &[String]) -> SlotSet {
        (0..slots.len()).filter(|&slot| self.nodes[&slots[slot]].shards.contains(&(stripe, slot))).collect()
    }

    /// Sends this tick's heartbeats, and returns those that arrive, in any order.
    pub(super) fn heartbeats(&mut self) -> Vec<RackReport> {
        for (rack, _) in self.racks.clone().into_iter().filter(|(_, up)| *up) {
            let up = self.nodes.iter().filter(|(_, node)| node.rack == rack && node.running);
            let nodes = up.map(|(name, &Node { disk, generation, .. })| NodeReport {
                name: name.clone(),
                disk,
                generation,
                ..Default::default()
            });
            let (nodes, sequence) = (nodes.collect(), self.now.as_millis() as u64);
            let (arrival, report) =
                (self.soon(), RackReport { relayer: rack.clone(), rack, sequence, nodes, ..Default::default() });
            self.in_flight.push((arrival, report));
        }
        self.in_flight.extract_if(.., |(arrival, _)| *arrival <= self.now).map(|(_, report)| report).collect()
    }

    /// Crashes and partitions come at will. Data is destroyed only if every stripe in `needed` can
    /// still be decoded, so a stripe that is lost was lost by the coordinator.
    pub(super) fn inject_fault(&mut self, needed: &[(usize, &[String])]) {
        let name = self.nodes.keys().choose(&mut self.random).unwrap().clone();
        let (rack, whole_rack) = (self.nodes[&name].rack.clone(), self.random.random_bool(0.3));
        let struck = |other: &String, node: &Node| *other == name || (whole_rack && node.rack == rack);
        let survives = |&(stripe, slots): &(usize, &[String])| {
            let left = self.held(stripe, slots).iter().filter(|&slot| !struck(&slots[slot], &self.nodes[&slots[slot]]));
            self.code.decodable(left.collect())
        };
        let (may_destroy, fault) = (needed.iter().all(survives), self.random.random_range(0..10));
        match fault {
            0 => _ = self.racks.insert(rack.clone(), false),
            1 | 2 => self.mend(),
            _ => {}
        }
        for (_, node) in self.nodes.iter_mut().filter(|(name, node)| struck(name, node)) {
            match fault {
                3..6 => node.running = false,
                6..9 if may_destroy => (node.disk, node.shards, node.running) = (node.disk + 1, BTreeSet::new(), true),
                9 if may_destroy => node.shards.retain(|_| self.random.random_bool(0.7)),
                _ => continue,
            }
            node.generation += 1;
        }
    }

    pub(super) fn mend(&mut self) {
        self.racks.values_mut().for_each(|up| *up = true);
        self.nodes.values_mut().for_each(|node| node.running = true);
    }
}
