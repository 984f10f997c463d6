//! The cluster's reports, as text for people.

use tamarack_client::admin::{
    ClusterStatus, CompactResponse, DaemonStatus, Flow, Location, NodeStatus, RackStatus, Recovery, RecoverySource,
    ScrubStatus, ShardLocation, TrafficReport, WorkerStatus,
};
use tamarack_terminal::output::{printable, table};
use tamarack_terminal::units::{counted, rate, size, time};
use tamarack_terminal::waiting::describe_recode;

use super::encryption;

const REPAIRS_SHOWN: usize = 5;

pub(super) fn summary(status: &ClusterStatus) -> String {
    let stripes = status.stripes.unwrap_or_default();
    let mut lines = vec![format!(
        "{}: {}, {} degraded, {} at risk",
        status.health().word(),
        counted(stripes.total, "stripe"),
        stripes.degraded,
        stripes.at_risk
    )];
    lines.extend(status.problems.iter().map(|problem| format!("  ! {}", printable(problem))));
    lines.extend(status.unrecoverable_objects.iter().map(|name| format!("  ! unrecoverable: {}", printable(name))));
    lines.join("\n")
}

pub(super) fn status(status: &ClusterStatus) -> String {
    let row = |rack: &RackStatus, index: usize, node: &NodeStatus| {
        let up = rack.relayers.iter().filter(|relayer| relayer.up).count();
        let first = |text: String| if index == 0 { text } else { String::new() };
        [
            first(rack.name.clone()),
            first(format!("{up} of {} up", rack.relayers.len().max(1))),
            node.name.clone(),
            format!("{}{}", node.state().word(), if node.draining { ", draining" } else { "" }),
            node.slots.to_string(),
            node.shards.to_string(),
            node.owed_shards.to_string(),
            size(node.shard_bytes),
            size(node.free_bytes),
        ]
    };
    let rows = status
        .racks
        .iter()
        .flat_map(|rack| rack.nodes.iter().enumerate().map(move |(index, node)| row(rack, index, node)));
    let nodes = table(["RACK", "RELAYERS", "NODE", "STATE", ">SLOTS", ">SHARDS", ">OWED", ">STORED", ">FREE"], rows);
    let repair = status.repair.unwrap_or_default();
    let work = [
        ("profile", format!("{}, for {} of objects", status.default_profile, size(status.usable_bytes))),
        ("safety", status.protection.clone()),
        (
            "repair",
            format!(
                "{} waiting, {} repaired so far, limit {}",
                counted(repair.pending_stripes, "stripe"),
                repair.repaired_stripes,
                rate(repair.rate_bytes_per_s)
            ),
        ),
        ("moves", format!("{} slots waiting", repair.moving_slots)),
        ("scrub", scrub(&status.scrub.clone().unwrap_or_default())),
        ("keys", encryption::describe(&status.encryption.unwrap_or_default())),
        ("format", status.format.to_string()),
        ("leader", if status.leader.is_empty() { "none".into() } else { status.leader.clone() }),
    ];
    let work =
        work.into_iter().chain(status.recodes.iter().filter(|it| it.running).map(|it| ("recode", describe_recode(it))));
    let work = work.chain(cautions(status));
    let work = table(["", ""], work.map(|(name, text)| [name.into(), text]));
    let parts = [Some(summary(status)), Some(nodes), Some(coordinators(status)), workers(&status.workers), Some(work)];
    Vec::from_iter(parts.into_iter().flatten()).join("\n\n")
}

/// Reminders of the operator's own choices. They are not problems, but are easily forgotten.
fn cautions(status: &ClusterStatus) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    let nodes = Vec::from_iter(status.racks.iter().flat_map(|it| &it.nodes));
    if nodes.iter().any(|it| it.nodes_on_file_system > 1) {
        let free = size(nodes.iter().map(|it| it.free_bytes).sum());
        rows.push(("space", format!("{free} free in all; nodes that share a file system each show their part of it")));
    }
    if status.daemons.iter().any(|it| it.plain_http_chosen) {
        rows.push(("s3", "plain HTTP, as --plain-http asks".into()));
    }
    rows
}

fn coordinators(status: &ClusterStatus) -> String {
    let copies = status.metadata.iter().flat_map(|it| &it.copies);
    let row = |daemon: &DaemonStatus| {
        let copy = copies.clone().find(|it| it.name == daemon.name);
        let state = match daemon.up {
            true if copy.is_some_and(|it| it.full) => "up, full",
            true => "up",
            false => "down",
        };
        let (role, lag) = copy.map(|it| (it.role.clone(), it.lag.to_string())).unwrap_or_default();
        [daemon.name.clone(), state.into(), role, lag]
    };
    table(
        ["COORDINATOR", "STATE", "METADATA", ">LAG"],
        status.daemons.iter().filter(|it| it.role == "coordinator").map(row),
    )
}

/// Those that are failing, or have work left. `--json` has them all.
fn workers(workers: &[WorkerStatus]) -> Option<String> {
    let row = |it: &WorkerStatus| {
        let error = if it.failing { format!("failing: {}", it.last_error) } else { String::new() };
        let done = if it.unit == "byte" { size(it.done) } else { counted(it.done, &it.unit) };
        [it.name.clone(), it.coordinator.clone(), done, it.left.to_string(), error]
    };
    let rows = Vec::from_iter(workers.iter().filter(|it| it.failing || it.left > 0).map(row));
    (!rows.is_empty()).then(|| table(["BACKGROUND WORK", "ON", "DONE", ">LEFT", ""], rows))
}

pub(super) fn scrub(scrub: &ScrubStatus) -> String {
    let figures = format!(
        "{} shards ({}) checked, {} damaged",
        scrub.checked_shards,
        size(scrub.checked_bytes),
        scrub.damaged_shards
    );
    match (scrub.running, scrub.finished_unix_ms) {
        (true, _) => format!("running: {figures}"),
        (false, 0) => "not run yet".into(),
        (false, finished) => format!("finished {}: {figures}", time(finished)),
    }
}

pub(super) fn compaction(CompactResponse { skipped_nodes, unmerged }: &CompactResponse) -> String {
    let nodes = match &skipped_nodes[..] {
        [] => "compacted every node".into(),
        nodes => format!("compacted all but {}, which will give their space back when they return", nodes.join(", ")),
    };
    if unmerged.is_empty() { nodes } else { format!("{nodes}\nsome packs keep their dead bytes for now: {unmerged}") }
}

pub(super) fn recovery(recovery: &Recovery) -> String {
    let found = format!("{} and {}", counted(recovery.buckets, "bucket"), counted(recovery.objects, "object"));
    let done = match recovery.source() {
        RecoverySource::Unspecified => {
            return "the metadata agrees with the nodes, so there is nothing to recover".into();
        }
        RecoverySource::Copy => format!("recovered {found} from the furthest copy that a coordinator had"),
        RecoverySource::Backup => format!("recovered {found} from the backup on the nodes"),
        RecoverySource::Database => "accepted the database as it is".into(),
        _ => format!("recovered {found}"),
    };
    format!("{done}\nnothing is deleted until you have checked your data and run `tamarack purge`")
}

pub(super) fn traffic(report: &TrafficReport) -> String {
    let repair = report.repair.unwrap_or_default();
    let flow = Flow {
        cross_rack_bytes: repair.cross_rack_bytes,
        cross_rack_wire_bytes: repair.cross_rack_wire_bytes,
        in_rack_bytes: repair.in_rack_bytes,
        read_bytes: repair.read_bytes,
    };
    let flows = [
        ("repair", Some(flow)),
        ("put", report.put),
        ("get", report.get),
        ("rebalance", report.rebalance),
        ("repack", report.repack),
        ("recode", report.recode),
        ("metadata", report.metadata),
        ("control", report.control),
    ];
    let flows = flows.map(|(name, flow)| (name, flow.unwrap_or_default())).map(|(name, it)| {
        [
            name.into(),
            size(it.cross_rack_bytes),
            size(it.cross_rack_wire_bytes),
            size(it.in_rack_bytes),
            size(it.read_bytes),
        ]
    });
    let episodes = report.repairs.iter().take(REPAIRS_SHOWN).map(|it| {
        let nodes = if it.nodes.len() > 6 { format!("{} nodes", it.nodes.len()) } else { it.nodes.join(" ") };
        (
            if it.finished_unix_ms == 0 { "running".into() } else { time(it.started_unix_ms) },
            nodes,
            it.traffic.unwrap_or_default(),
        )
    });
    let repairs = episodes.chain([("in all".into(), String::new(), repair)]).map(|(when, nodes, it)| {
        [
            when,
            nodes,
            size(it.rebuilt_bytes),
            size(it.cross_rack_bytes),
            size(it.bound_bytes),
            size(it.conventional_bytes),
            size(it.read_bytes),
            size(it.conventional_read_bytes),
        ]
    });
    format!(
        "{}\n\n{}\n\nThe bound and conventional repair are computed from the damage. All else is measured.",
        table(["PURPOSE", ">CROSS-RACK", ">WITH FRAMING", ">IN-RACK", ">DISK READS"], flows),
        table(
            ["REPAIR", "NODES", ">REBUILT", ">CROSS-RACK", ">BOUND", ">CONVENTIONAL", ">DISK READS", ">CONVENTIONAL"],
            repairs
        )
    )
}

pub(super) fn location(location: &Location) -> String {
    let shard = |it: &ShardLocation| {
        format!(
            "{}{}",
            it.node,
            if it.owed {
                "!"
            } else if it.reachable {
                ""
            } else {
                "?"
            }
        )
    };
    let rows = location.stripes.iter().enumerate().map(|(index, stripe)| {
        let nodes =
            |data: bool| stripe.shards.iter().filter(|it| it.data == data).map(shard).collect::<Vec<_>>().join(" ");
        [index.to_string(), stripe.group.to_string(), size(stripe.shard_bytes), nodes(true), nodes(false)]
    });
    let stripes = match &location.stripes[..] {
        [pack] if location.packed => {
            let holders: Vec<String> = pack.shards.iter().filter(|it| it.object_bytes > 0).map(shard).collect();
            format!("a pack, on {}, of", holders.join(" and "))
        }
        _ => counted(location.stripe_count, "stripe") + " of",
    };
    format!(
        "{} in {stripes} profile {}; ! marks a shard that is owed, and ? one that is out of reach\n\n{}",
        size(location.size),
        location.profile,
        table([">STRIPE", ">GROUP", ">SHARD", "DATA", "PARITY"], rows)
    )
}
