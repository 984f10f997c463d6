//! The coordinator's records, and its work as a decision now and an effect later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand::seq::IteratorRandom;
use tamarack_code::SlotSet;
use tamarack_rpc::api::Health;
use tamarack_rpc::store::NodeRecord;

use super::world::{Node, World};
use crate::admin::status::Assessment;
use crate::background::audit::{Marks, marked_slots};
use crate::background::moves::Transfer;
use crate::background::schedule::{Job, Outcome, Scheduler, Verdict};
use crate::background::strays::incomplete_slots;
use crate::cluster::admission::Phase;
use crate::cluster::balance::{Move, moves};
use crate::cluster::map::{ClusterMap, Group, Pool};
use crate::cluster::membership::{Grace, Membership};
use crate::cluster::placement::{Standing, place};
use crate::cluster::topology::Topology;
use crate::objects::is_safe;
use crate::objects::stripes::Class;

const GROUPS: u32 = 8;
const GRACE: Grace = Grace { node: Duration::from_secs(8), rack: Duration::from_secs(20) };

enum Work {
    /// A stripe whose shards these slots have taken.
    Commit(usize, SlotSet),
    Audit(u32, BTreeMap<usize, u64>),
    Repair(Job),
    Move(Move),
    Clear(String, u32, usize),
}

/// What a crash forgets.
struct Process {
    started: Duration,
    membership: Membership,
    scheduler: Scheduler,
    /// When each takes effect, and the topology under which it was decided.
    pending: Vec<(Duration, Topology, Work)>,
}

pub(super) struct Driver {
    map: Arc<ClusterMap>,
    doubts: Marks,
    /// What each acknowledged stripe is owed.
    owed: BTreeMap<usize, SlotSet>,
    next_stripe: usize,
    process: Process,
    repairs: usize,
    moves: usize,
}

fn group_of(stripe: usize) -> u32 {
    1 + stripe as u32 % GROUPS
}

impl Process {
    fn new(map: &ClusterMap, started: Duration) -> Self {
        let mut membership = Membership::new(GRACE);
        map.nodes.iter().for_each(|(name, node)| _ = membership.expect(name, &node.rack, Duration::ZERO));
        Self { started, membership, scheduler: Scheduler::default(), pending: Vec::new() }
    }
}

impl Driver {
    pub(super) fn new(world: &World) -> Self {
        let record = |&Node { ref rack, disk, generation, .. }: &Node| NodeRecord {
            rack: rack.clone(),
            disk,
            generation,
            capacity_bytes: 1,
            draining: false,
        };
        let nodes = world.nodes.iter().map(|(name, node)| (name.clone(), record(node))).collect();
        let pools = [(1, Pool { code: Arc::clone(&world.code), group_count: GROUPS })].into();
        let map = Arc::new(ClusterMap { cluster: 1, epoch: 1, format: 1, nodes, pools, groups: BTreeMap::new() });
        let (process, (doubts, owed, next_stripe, repairs, moves)) =
            (Process::new(&map, world.now), Default::default());
        let mut driver = Self { map, doubts, owed, next_stripe, process, repairs, moves };
        let sites = driver.topology().sites();
        for (id, slots) in (1..=GROUPS).zip(place(world.code.profile(), &sites).unwrap()) {
            let nodes = slots.into_iter().map(|site| sites[site].name.clone()).collect();
            driver.change_map().groups.insert(id, Group { id, code: Arc::clone(&world.code), epoch: 1, nodes });
        }
        driver
    }

    fn change_map(&mut self) -> &mut ClusterMap {
        let map = Arc::make_mut(&mut self.map);
        map.epoch += 1;
        map
    }

    fn topology(&self) -> Topology {
        let view = Arc::new(self.process.membership.view().clone());
        Topology { map: Arc::clone(&self.map), view, phase: Phase::Serving, position: 0 }
    }

    fn census(&self) -> Vec<Class> {
        let mut counts: BTreeMap<_, u64> = BTreeMap::new();
        self.owed.iter().for_each(|(stripe, owed)| *counts.entry((group_of(*stripe), *owed)).or_default() += 1);
        counts.into_iter().map(|((group, owed), stripes)| Class { group, owed, stripes }).collect()
    }

    fn nodes_of(&self, stripe: usize) -> (usize, &[String]) {
        (stripe, &self.map.groups[&group_of(stripe)].nodes)
    }

    pub(super) fn acknowledged(&self) -> impl Iterator<Item = (usize, &[String])> {
        self.owed.keys().map(|stripe| self.nodes_of(*stripe))
    }

    /// The acknowledged stripes, and those that are about to be.
    pub(super) fn needed_shards(&self) -> Vec<(usize, &[String])> {
        let pending = self.process.pending.iter().filter_map(|(.., work)| match work {
            Work::Commit(stripe, _) => Some(self.nodes_of(*stripe)),
            _ => None,
        });
        self.acknowledged().chain(pending).collect()
    }

    pub(super) fn health(&self) -> Health {
        Assessment::new(&self.topology(), &self.doubts, &self.census()).health()
    }

    pub(super) fn knows_every_generation(&self, world: &World) -> bool {
        world
            .nodes
            .iter()
            .all(|(name, node)| self.process.membership.view().nodes[name].report.generation == node.generation)
    }

    pub(super) fn is_at_rest(&self, world: &World) -> bool {
        self.process.pending.is_empty() && moves(&self.topology()).is_empty() && self.strays(world).is_empty()
    }

    pub(super) fn unfinished(&self, world: &World) -> String {
        let (debts, moves) =
            (self.census().into_iter().filter(|class| !class.owed.is_empty()), moves(&self.topology()));
        format!("debts {:?}, moves {moves:?}, strays {:?}", debts.collect::<Vec<_>>(), self.strays(world))
    }

    pub(super) fn work_done(&self) -> (usize, usize) {
        (self.repairs, self.moves)
    }

    pub(super) fn crash(&mut self, now: Duration) {
        self.process = Process::new(&self.map, now);
    }

    pub(super) fn drain(&mut self, world: &mut World) {
        let mut sites = self.topology().sites();
        let site = sites.iter_mut().choose(&mut world.random).unwrap();
        site.standing = Standing::Draining;
        let name = site.name.clone();
        if place(world.code.profile(), &sites).is_ok() {
            self.change_map().nodes.get_mut(&name).unwrap().draining = true;
        }
    }

    pub(super) fn put(&mut self, world: &mut World) {
        let (topology, stripe) = (self.topology(), self.next_stripe);
        let nodes = &topology.map.groups[&group_of(stripe)].nodes;
        let store = |&slot: &usize| {
            world.call(&nodes[slot], topology.disk(&nodes[slot])).is_some_and(|it| it.shards.insert((stripe, slot)))
        };
        let stored = (0..nodes.len()).filter(store).collect();
        self.next_stripe += 1;
        self.process.pending.push((world.soon(), topology, Work::Commit(stripe, stored)));
    }

    fn doubt(&mut self, group: u32, slot: usize, world: &mut World) {
        self.doubts.entry(group).or_default().insert(slot, world.random.random());
    }

    fn strays(&self, world: &World) -> std::collections::BTreeSet<(String, u32, usize)> {
        let held = world
            .nodes
            .iter()
            .flat_map(|(name, node)| node.shards.iter().map(move |&(stripe, slot)| (name, stripe, slot)));
        let strays = held.filter(|(name, stripe, slot)| self.nodes_of(*stripe).1[*slot] != **name);
        strays.map(|(name, stripe, slot)| (name.clone(), group_of(stripe), slot)).collect()
    }

    pub(super) fn step(&mut self, world: &mut World) {
        let now = world.now - self.process.started;
        world.heartbeats().iter().for_each(|report| self.process.membership.hear(report, now));
        self.process.membership.tick(now);
        let topology = self.topology();
        for (name, node) in topology.view.up().filter(|(name, _)| topology.is_unrecorded(name)) {
            let record = self.change_map().nodes.get_mut(name).unwrap();
            (record.disk, record.generation) = (node.report.disk, node.report.generation);
            topology.map.slots().filter(|it| it.2 == name).for_each(|(group, slot, _)| self.doubt(group, slot, world));
        }
        let due: Vec<_> = self.process.pending.extract_if(.., |(time, ..)| *time <= world.now).collect();
        due.into_iter().for_each(|(_, decided, work)| self.perform(&decided, work, world));
        self.decide(world);
    }

    /// Each kind of worker starts a round when its last one is over.
    fn decide(&mut self, world: &mut World) {
        let (topology, census, now) = (self.topology(), self.census(), world.now - self.process.started);
        for class in self.process.scheduler.recounts(&topology, &census) {
            class.owed.iter().for_each(|slot| self.doubt(class.group, slot, world));
        }
        let (pending, mut decided) = (&self.process.pending, Vec::new());
        if !pending.iter().any(|it| matches!(it.2, Work::Audit(..))) {
            let auditable =
                |id: &u32| !(marked_slots(&self.doubts, *id) & topology.reachable(&self.map.groups[id])).is_empty();
            decided.extend(
                self.doubts.iter().filter(|it| auditable(it.0)).map(|(id, marks)| Work::Audit(*id, marks.clone())),
            );
        }
        if !pending.iter().any(|it| matches!(it.2, Work::Repair(_)))
            && let Verdict::Run(jobs) = self.process.scheduler.next(&topology, &self.doubts, &census, now)
        {
            decided.extend(jobs.into_iter().map(Work::Repair));
        }
        if !pending.iter().any(|it| matches!(it.2, Work::Move(_) | Work::Clear(..))) {
            let mut allowed = moves(&topology);
            allowed.retain(|it| Transfer::new(&topology, it).is_allowed(&self.doubts, &census, now));
            let mut strays = if allowed.is_empty() { self.strays(world) } else { Default::default() };
            strays
                .retain(|(_, group, slot)| !incomplete_slots(&topology, &self.doubts, &census, *group).contains(*slot));
            decided.extend(
                allowed
                    .into_iter()
                    .map(Work::Move)
                    .chain(strays.into_iter().map(|(node, group, slot)| Work::Clear(node, group, slot))),
            );
        }
        self.process.pending.extend(decided.into_iter().map(|work| (world.soon(), topology.clone(), work)));
    }

    fn stripes_of(&self, group: u32) -> Vec<(usize, SlotSet)> {
        self.owed
            .iter()
            .filter(|(stripe, _)| group_of(**stripe) == group)
            .map(|(stripe, owed)| (*stripe, *owed))
            .collect()
    }

    fn perform(&mut self, decided: &Topology, work: Work, world: &mut World) {
        // The slots of a stripe whose shards can really be read now.
        let readable = |world: &mut World, stripe: usize| -> SlotSet {
            let nodes = &decided.map.groups[&group_of(stripe)].nodes;
            world
                .held(stripe, nodes)
                .iter()
                .filter(|&slot| world.call(&nodes[slot], decided.disk(&nodes[slot])).is_some())
                .collect()
        };
        match work {
            Work::Commit(stripe, stored) => {
                let (id, map) = (group_of(stripe), Arc::clone(&self.map));
                let (then, group) = (&decided.map.groups[&id], &map.groups[&id]);
                let stored: SlotSet = stored.iter().filter(|&slot| then.nodes[slot] == group.nodes[slot]).collect();
                let records = |slot: usize| [&decided.map, &map].map(|map| map.nodes[&group.nodes[slot]].clone());
                let stored: SlotSet =
                    stored.iter().filter(|&slot| records(slot)[0].disk == records(slot)[1].disk).collect();
                stored
                    .iter()
                    .filter(|&slot| records(slot)[0] != records(slot)[1])
                    .for_each(|slot| self.doubt(id, slot, world));
                self.owed.extend(is_safe(group, stored).then(|| (stripe, group.profile().all_slots() - stored)));
            }
            Work::Audit(id, marks) if self.map.agrees_on(&decided.map, id) => {
                let (nodes, stripes) = (&decided.map.groups[&id].nodes, self.stripes_of(id));
                for (slot, token) in marks {
                    let Some(node) = world.call(&nodes[slot], decided.disk(&nodes[slot])) else { continue };
                    for (stripe, _) in &stripes {
                        let (owed, only) = (self.owed[stripe], SlotSet::from_iter([slot]));
                        self.owed.insert(
                            *stripe,
                            if node.shards.contains(&(*stripe, slot)) { owed - only } else { owed | only },
                        );
                    }
                    self.doubts.entry(id).or_default().retain(|other, mark| (*other, *mark) != (slot, token));
                }
            }
            Work::Repair(job) => {
                let (group, mut failed) = (&decided.map.groups[&job.class.group], false);
                assert!(group.code.plan(&job.damage).is_ok(), "the scheduler chose a repair that has no plan");
                for (stripe, owed) in self.stripes_of(group.id).into_iter().filter(|it| it.1 == job.class.owed) {
                    let damage =
                        tamarack_code::Damage { present: readable(world, stripe) & job.damage.present, ..job.damage };
                    let wanted = if group.code.plan(&damage).is_ok() { damage.wanted } else { SlotSet::EMPTY };
                    let store = |&slot: &usize| {
                        world
                            .call(&group.nodes[slot], decided.disk(&group.nodes[slot]))
                            .map(|it| it.shards.insert((stripe, slot)))
                            .is_some()
                    };
                    let stored: SlotSet = wanted.iter().filter(store).collect();
                    failed |= stored != damage.wanted;
                    self.owed.extend(self.map.agrees_on(&decided.map, group.id).then_some((stripe, owed - stored)));
                }
                self.repairs += 1;
                self.process.scheduler.finished(&job, Outcome { last: None, failed }, world.now - self.process.started);
            }
            Work::Move(planned) => {
                let (transfer, profile) = (Transfer::new(decided, &planned), world.code.profile());
                let destination = |slot: usize| &planned.nodes[slot % profile.width()];
                for (stripe, _) in self.stripes_of(planned.group).into_iter().filter(|it| transfer.can_copy(it.1)) {
                    let sources = readable(world, stripe) & profile.rack_slots(planned.rack);
                    for slot in transfer.slots.iter() {
                        let node = world.call(destination(slot), decided.disk(destination(slot)));
                        let Some(node) = node.filter(|_| sources.contains(slot) || sources.len() >= profile.locality())
                        else {
                            return;
                        };
                        node.shards.insert((stripe, slot));
                    }
                }
                if transfer.still_holds(&self.topology()) {
                    for slot in transfer.slots.iter() {
                        self.change_map().groups.get_mut(&planned.group).unwrap().nodes[slot] =
                            destination(slot).clone();
                        self.doubt(planned.group, slot, world);
                    }
                    self.moves += 1;
                }
            }
            Work::Clear(name, group, slot) => {
                if let Some(node) = world.call(&name, decided.disk(&name)) {
                    node.shards.retain(|shard| (group_of(shard.0), shard.1) != (group, slot));
                }
            }
            Work::Audit(..) => {}
        }
    }
}
