//! Health. It is worked out from counts, so it costs the same however many objects there are.

use std::collections::{BTreeMap, BTreeSet};

use tamarack_rpc::api::{
    ClusterStatus, Health, NodeState, NodeStatus, RackStatus, RelayerStatus, RepairStatus, StripeCounts,
};
use tamarack_rpc::internal::{Ailment, KeyRange};

use crate::background::audit::{Marks, marked_slots};
use crate::background::orphans::Hold;
use crate::cluster::admission::Phase;
use crate::cluster::balance::moves;
use crate::cluster::topology::Topology;
use crate::metadata::keys::{self, Reason};
use crate::objects::is_safe;
use crate::objects::stripes::Class;
use crate::{Coordinator, Result};

const NAMED_OBJECTS: usize = 100;

/// What the census and the topology say together.
#[derive(Debug, Default)]
pub(crate) struct Assessment {
    pub(crate) stripes: StripeCounts,
    pub(crate) pending_stripes: u64,
    pub(crate) unchecked_slots: u64,
    /// Nodes that hold slots, and cannot be called or cannot write.
    pub(crate) absent_nodes: BTreeSet<String>,
    owed_shards: BTreeMap<String, u64>,
    unrecoverable: Vec<Class>,
}

impl Assessment {
    pub(crate) fn new(topology: &Topology, doubts: &Marks, census: &[Class]) -> Self {
        let mut it = Self::default();
        let mut presence = BTreeMap::new();
        for group in topology.map.groups.values() {
            let (reachable, unchecked) =
                (topology.reachable(group), marked_slots(doubts, group.id) | topology.unrecorded(group));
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
            it.stripes.at_risk += count(!is_safe(group, present));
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

impl Coordinator {
    /// It answers even when the coordinator does not serve, and then says why.
    pub(crate) async fn status(&self, topology: Topology) -> ClusterStatus {
        let mut status = ClusterStatus {
            health: Health::Unavailable.into(),
            racks: racks(&topology, &BTreeMap::new()),
            stripes: Some(StripeCounts::default()),
            repair: Some(RepairStatus::default()),
            scrub: Some(Default::default()),
            needs_recovery: matches!(topology.phase, Phase::Halted(_)),
            coordinator: self.name().to_owned(),
            format: topology.map.format,
            default_profile: self.config.profile.to_string(),
            ..ClusterStatus::default()
        };
        if let Err(failure) = self.assess(&mut status).await {
            status.problems.insert(0, failure.message);
        }
        let clashes = topology.view.relayers.values().filter(|it| it.up).flat_map(|it| it.clashes.values());
        status.problems.extend(clashes.chain(topology.view.refusals()).cloned().collect::<BTreeSet<_>>());
        status.problems.extend(tamarack_rpc::crowding());
        status
    }

    async fn assess(&self, status: &mut ClusterStatus) -> Result<()> {
        self.racks.serving()?;
        // In this order, so that damage is always in at least one of the three.
        let (topology, doubts, census) =
            (self.refresh_map().await?, self.marks(Reason::Doubt).await?, self.census().await?);
        let mut found = Assessment::new(&topology, &doubts, &census);
        self.count_survivors(&topology, &mut found).await?;
        let [repaired_stripes, cleared_epoch] =
            self.metadata.numbers([keys::REPAIRED_STRIPES, keys::CLEARED_EPOCH]).await?;
        status.racks = racks(&topology, &found.owed_shards);
        status.stripes = Some(found.stripes);
        status.repair = Some(RepairStatus {
            pending_stripes: found.pending_stripes,
            repaired_stripes,
            unchecked_slots: found.unchecked_slots,
            moving_slots: moving_slots(&topology, cleared_epoch),
            rate_bytes_per_s: self.settings().await?.repair_bytes_per_s,
        });
        (status.scrub, status.leader) = (Some(self.scrub_status().await?), self.leader().await?);
        status.unrecoverable_objects = self.name_objects(&found.unrecoverable).await?;
        status.problems = problems(&status.racks, &found);
        if let Some(Hold { stripes, after_recovery }) = self.hold().await? {
            let why = if after_recovery {
                "nothing is being deleted, since the recovery was forced"
            } else {
                "a mass deletion is held back"
            };
            status.held_stripes = stripes;
            status.problems.push(format!(
                "{why}: {stripes} readable stripes belong to no object. If metadata has been lost, restore it and \
                 run `tamarack recover`; if not, confirm with `tamarack purge`"
            ));
        }

        let mut health = found.health();
        let mut degrade = |problem: Option<&str>| {
            health = health.max(Health::Degraded);
            status.problems.extend(problem.map(str::to_owned));
        };
        if topology.map.groups.is_empty()
            && topology.view.nodes.keys().any(|it| topology.disk(it).is_none() && !topology.is_draining(it))
        {
            degrade(None);
        }
        if self.embedded().is_some_and(|embedded| !embedded.is_well_copied()) {
            degrade(Some("the metadata journal is being copied to more racks"));
        }
        if found.stripes.degraded == 0 && self.is_repairing().await? {
            degrade(Some("a repair is finishing"));
        }
        status.health = health.into();
        Ok(())
    }

    /// A class that looks lost is only waiting for repair if nodes that have returned can make up its first stripe.
    async fn count_survivors(&self, topology: &Topology, found: &mut Assessment) -> Result<()> {
        if found.unrecoverable.is_empty() {
            return Ok(());
        }
        let strays = self.racks.strays(topology, &KeyRange::default()).await;
        for class in std::mem::take(&mut found.unrecoverable) {
            let (group, strays) = (topology.map.group(class.group)?, strays.get(&class.group));
            let present = group.profile().all_slots() - class.owed;
            let sources = match (strays, self.debtors(&class, 1).await?.first()) {
                (Some(strays), Some(stripe)) => {
                    self.racks.sources(topology, (group, stripe.id), present, strays).await.present
                }
                // It has been mended since it was counted.
                (_, None) => group.profile().all_slots(),
                (None, _) => present,
            };
            if group.code.decodable(sources) {
                found.stripes.unrecoverable -= class.stripes;
                found.stripes.unavailable -= class.stripes;
                found.pending_stripes += class.stripes;
            } else {
                found.unrecoverable.push(class);
            }
        }
        Ok(())
    }

    async fn name_objects(&self, classes: &[Class]) -> Result<Vec<String>> {
        let mut names = BTreeSet::new();
        for class in classes {
            let stripes = self.debtors(class, NAMED_OBJECTS - names.len()).await?;
            names.extend(stripes.iter().map(|stripe| format!("{}/{}", stripe.record().bucket, stripe.record().key)));
        }
        Ok(names.into_iter().collect())
    }
}

fn moving_slots(topology: &Topology, cleared_epoch: u64) -> u64 {
    let changed = |it: &crate::cluster::balance::Move| {
        topology.map.groups[&it.group].rack_nodes(it.rack).iter().zip(&it.nodes).filter(|(old, new)| old != new).count()
    };
    let emptying =
        topology.view.up().filter(|(name, node)| topology.is_draining(name) && node.report.shards > 0).count();
    let uncleared = topology.map.groups.values().filter(|group| group.epoch > cleared_epoch).count();
    moves(topology).iter().map(changed).sum::<usize>().max(emptying).max(uncleared) as u64
}

fn racks(topology: &Topology, owed_shards: &BTreeMap<String, u64>) -> Vec<RackStatus> {
    let mut slots: BTreeMap<&String, u32> = BTreeMap::new();
    topology.map.slots().for_each(|(_, _, node)| *slots.entry(node).or_default() += 1);
    let mut racks: BTreeMap<_, RackStatus> = BTreeMap::new();
    for (name, relayer) in &topology.view.relayers {
        racks
            .entry(natural(&relayer.rack))
            .or_default()
            .relayers
            .push(RelayerStatus { name: name.clone(), up: relayer.up });
    }
    for (name, node) in &topology.view.nodes {
        racks.entry(natural(&node.rack)).or_default().nodes.push(NodeStatus {
            name: name.clone(),
            state: node.state.into(),
            draining: topology.is_draining(name),
            slots: slots.get(name).copied().unwrap_or(0),
            shards: node.report.shards,
            shard_bytes: node.report.shard_bytes,
            capacity_bytes: node.report.capacity_bytes,
            free_bytes: node.report.free_bytes,
            owed_shards: owed_shards.get(name).copied().unwrap_or(0),
            doubted_shards: node.report.doubted_shards,
            complaint: node.report.complaint.clone(),
        });
    }
    let finish = |((_, name), mut rack): ((usize, String), RackStatus)| {
        rack.nodes.sort_by_key(|node| natural(&node.name));
        // A node that has been drained and switched off has left the cluster.
        rack.nodes.retain(|node| !node.draining || node.slots > 0 || node.state() == NodeState::Up);
        (!rack.nodes.is_empty() || rack.relayers.iter().any(|it| it.up)).then_some(RackStatus { name, ..rack })
    };
    racks.into_iter().filter_map(finish).collect()
}

/// Sorts r2 before r10.
fn natural(name: &str) -> (usize, String) {
    (name.len(), name.to_owned())
}

fn problems(racks: &[RackStatus], found: &Assessment) -> Vec<String> {
    let mut problems = Vec::new();
    let StripeCounts { unavailable, unrecoverable, at_risk, .. } = found.stripes;
    let mut say = |count: u64, what: &str| problems.extend((count > 0).then(|| format!("{what}: {count}")));
    say(
        unrecoverable,
        "stripes that have lost too many shards; bring back any node or file that held them, or put their objects again",
    );
    say(unavailable - unrecoverable, "stripes that cannot be read until nodes come back");
    say(at_risk.saturating_sub(unavailable), "stripes that might not survive the loss of another rack");
    say(found.pending_stripes, "stripes waiting for repair");
    say(found.unchecked_slots, "slots whose shards are still to be counted");
    for rack in racks {
        if rack.relayers.iter().all(|relayer| !relayer.up) {
            problems.push(format!(
                "rack {} has no relayer; its nodes are out of reach, which does not mean lost",
                rack.name
            ));
            continue;
        }
        problems.extend(rack.relayers.iter().filter(|it| !it.up).map(|it| format!("relayer {} is down", it.name)));
        for node in &rack.nodes {
            let NodeStatus { name, complaint, .. } = node;
            let advice = if node.slots > 0 { "; start it, or replace its disk if that is lost" } else { "" };
            problems.extend(match (node.state(), complaint.is_empty()) {
                (NodeState::Up, true) => None,
                (NodeState::Up, false) => Some(format!("node {name} {complaint}")),
                (state, true) => Some(format!("node {name} is {}{advice}", state.word())),
                (state, false) => Some(format!("node {name} is {}, and last said that it {complaint}", state.word())),
            });
        }
    }
    problems
}
