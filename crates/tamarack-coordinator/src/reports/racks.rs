//! Each rack and node as `status` shows them, and what is wrong with them in words.

use std::collections::{BTreeMap, BTreeSet};

use tamarack_cluster::Topology;
use tamarack_rpc::api::{NodeState, NodeStatus, RackStatus, RelayerStatus, StripeCounts};

use super::assessment::Assessment;

pub(super) fn racks(topology: &Topology, owed_shards: &BTreeMap<String, u64>) -> Vec<RackStatus> {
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
        let sharers = topology.view.sharing_file_system(&node.report).len().max(1) as u64;
        let has_own_capacity = node.report.capacity_bytes != node.report.file_system_bytes;
        racks.entry(natural(&node.rack)).or_default().nodes.push(NodeStatus {
            name: name.clone(),
            state: node.state.into(),
            draining: topology.is_draining(name),
            slots: slots.get(name).copied().unwrap_or(0),
            shards: node.report.shards,
            shard_bytes: node.report.shard_bytes,
            capacity_bytes: node.report.capacity_bytes / if has_own_capacity { 1 } else { sharers },
            free_bytes: node.report.free_bytes / sharers,
            nodes_on_file_system: sharers as u32,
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

/// Names the nodes that one disk's failure would take together. If that is all of them, the cluster is a trial on one
/// computer, and nothing is amiss.
pub(super) fn shared_file_systems(topology: &Topology) -> Vec<String> {
    let groups = BTreeSet::from_iter(topology.view.up().map(|(_, it)| topology.view.sharing_file_system(&it.report)));
    let problem = |nodes: &Vec<&String>| {
        let names = Vec::from_iter(nodes.iter().map(|it| it.as_str())).join(", ");
        format!("nodes {names} are on one file system, and would be lost together; is each one's disk mounted?")
    };
    groups.iter().filter(|it| it.len() > 1 && groups.len() > 1).map(problem).collect()
}

/// Sorts r2 before r10.
fn natural(name: &str) -> (usize, String) {
    (name.len(), name.to_owned())
}

pub(super) fn problems(racks: &[RackStatus], found: &Assessment) -> Vec<String> {
    let mut problems = Vec::new();
    let StripeCounts { unavailable, unrecoverable, at_risk, exposed, .. } = found.stripes;
    let mut say = |count: u64, what: &str| problems.extend((count > 0).then(|| format!("{what}: {count}")));
    say(
        unrecoverable,
        "stripes that have lost too many shards; bring back any node or file that held them, or put their objects again",
    );
    say(unavailable - unrecoverable, "stripes that cannot be read until nodes come back");
    say(at_risk.saturating_sub(unavailable), "stripes that might not survive the loss of another rack");
    say(exposed, "stripes that are exposed until they are repaired, since no rack that holds them can be spared");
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
