//! Each daemon's ports and secrets, and what is wrong with those in words.

use std::collections::BTreeMap;

use tamarack_cluster::Topology;
use tamarack_rpc::api::{DaemonStatus, NodeState, RackStatus};
use tamarack_rpc::certificate::date;
use tamarack_rpc::identity::{COORDINATOR, Role};

const NAMES_SHOWN: usize = 5;

/// The `coordinators`, and then the daemons of `racks`.
pub(super) fn list(
    coordinators: BTreeMap<String, DaemonStatus>,
    racks: &[RackStatus],
    topology: &Topology,
) -> Vec<DaemonStatus> {
    let mut daemons = Vec::new();
    let mut add = |role: Role, rack: &str, (name, up): (&String, bool), said: Option<DaemonStatus>| {
        daemons.push(DaemonStatus {
            name: name.clone(),
            role: role.word().into(),
            rack: rack.into(),
            up,
            ..said.unwrap_or_default()
        });
    };
    coordinators.into_iter().for_each(|(name, said)| add(Role::Coordinator, COORDINATOR, (&name, said.up), Some(said)));
    for rack in racks {
        for relayer in &rack.relayers {
            let said = topology.view.relayers.get(&relayer.name).and_then(|it| it.daemon.clone());
            add(Role::Relayer, &rack.name, (&relayer.name, relayer.up), said);
        }
        for node in &rack.nodes {
            let said = topology.view.nodes.get(&node.name).and_then(|it| it.report.daemon.clone());
            add(Role::Node, &rack.name, (&node.name, node.state() == NodeState::Up), said);
        }
    }
    daemons
}

fn names(daemons: &[&DaemonStatus]) -> String {
    let shown = Vec::from_iter(daemons.iter().take(NAMES_SHOWN).map(|it| &*it.name)).join(", ");
    if daemons.len() > NAMES_SHOWN { format!("{shown} and {} more", daemons.len() - NAMES_SHOWN) } else { shown }
}

/// As the coordinator `own` sees them at `now`.
pub(super) fn problems(daemons: &[DaemonStatus], own: &str, now: u64) -> Vec<String> {
    let (mut problems, up) = (Vec::new(), || daemons.iter().filter(|it| it.up));
    for down in daemons.iter().filter(|it| !it.up && it.role == Role::Coordinator.word()).map(|it| &it.name) {
        problems
            .push(format!("coordinator {down} is down. If it is gone for good, `tamarack drain {down}` forgets it"));
    }
    let end =
        |it: &DaemonStatus| it.certificate.as_ref().filter(|it| it.renew_unix_ms <= now).map(|it| it.expires_unix_ms);
    // One that is down counts too, since that may be why.
    let due = Vec::from_iter(daemons.iter().filter(|it| end(it).is_some()));
    if let Some(first) = due.iter().filter_map(|it| end(it)).min().map(date) {
        problems.push(format!(
            "certificates are due for renewal, and the first ends at {first}: {}. Run `tamarack certs DIR --renew`, and copy the files to the daemons. Those of a new authority renew themselves",
            names(&due)
        ));
    }
    for DaemonStatus { name, https_certificate, complaints, .. } in up() {
        let due = https_certificate.iter().filter(|it| it.renew_unix_ms <= now);
        problems.extend(due.map(|it| {
            format!("the HTTPS certificate of {name} ends at {}; replace its files", date(it.expires_unix_ms))
        }));
        problems.extend(complaints.iter().map(|complaint| format!("{name} {complaint}")));
    }
    let exposed = Vec::from_iter(up().filter(|it| it.plain_http && !it.plain_http_chosen));
    if !exposed.is_empty() {
        problems.push(format!(
            "S3 and the dashboard speak plain HTTP, so the network can read objects and keys: {}. Give --https to `tamarack \
             setup` or to the coordinators, or --plain-http if a proxy or the network protects them",
            names(&exposed)
        ));
    }
    let Some(own) = daemons.iter().find(|it| it.name == own) else { return problems };
    let trust = Vec::from_iter(up().filter(|it| !it.trust_digest.is_empty() && it.trust_digest != own.trust_digest));
    let keys = Vec::from_iter(up().filter(|it| !it.root_key_ids.is_empty() && it.root_key_ids != own.root_key_ids));
    for (file, others) in [("ca.crt", trust), ("root.key", keys)].iter().filter(|(_, others)| !others.is_empty()) {
        problems.push(format!(
            "these have another {file} than {}: {}. Give all of them the newest",
            own.name,
            names(others)
        ));
    }
    problems
}
