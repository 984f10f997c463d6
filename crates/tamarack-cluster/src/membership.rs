//! Failure detection. It takes reports and the time, and does no I/O.
//!
//! A node's silence counts against it only while its rack has a relayer that would have heard it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use tamarack_rpc::api::{DaemonStatus, NodeState};
use tamarack_rpc::internal::{Ailment, Contact, NodeReport, RackReport};
use tamarack_rpc::peers::HEARTBEAT_TIMEOUT;

/// How long `status` goes on naming a daemon that was turned away.
const REFUSAL_MEMORY: Duration = Duration::from_secs(600);

/// Time since the coordinator started, less any for which it was frozen.
pub type Moment = Duration;

/// How long to wait before giving up on what is silent.
#[derive(Debug, Clone, Copy)]
pub struct Grace {
    /// For a node whose relayer is up.
    pub node: Duration,
    /// For a rack with no relayer.
    pub rack: Duration,
}

/// What is known of one relayer.
#[derive(Debug, Clone)]
pub struct RelayerView {
    /// Its rack.
    pub rack: String,
    /// Where it is called.
    pub address: String,
    /// Whether it is heard from.
    pub up: bool,
    /// A call has failed since its last report, so another relayer of the rack is tried first.
    pub(crate) suspect: bool,
    /// The coordinators that it reports to.
    contacts: Vec<Contact>,
    /// The second nodes that it has turned away, by name.
    pub clashes: BTreeMap<String, String>,
    /// What it last said of its ports and its secrets.
    pub daemon: Option<DaemonStatus>,
    /// What to seal tickets with; empty if it takes none.
    pub(crate) ticket_key: Bytes,
    pub(crate) heard: Moment,
    /// The run that this one replaced, and when.
    predecessor: Option<(u64, Moment)>,
    /// The boot and sequence number of its last report.
    version: (u64, u64),
    warming: bool,
    nodes: BTreeSet<String>,
}

/// What is known of one node.
#[derive(Debug, Clone)]
pub struct NodeView {
    /// Its rack.
    pub rack: String,
    /// Whether it is up, and if not, whether it is still waited for.
    pub state: NodeState,
    /// The last one. Empty if the node has not been heard since this coordinator started.
    pub report: NodeReport,
    /// When it entered its state, or the state that led to `Gone`.
    pub since: Moment,
    /// What it is if it is not yet `Gone`.
    cause: NodeState,
    /// Since when its writes have been failing.
    unwritable_since: Option<Moment>,
    /// They have failed for as long as a silent node is waited for.
    pub(crate) useless: bool,
}

/// What is known of every relayer and node, by name.
#[derive(Debug, Clone, Default)]
pub struct View {
    /// Those that have ever reported.
    pub relayers: BTreeMap<String, RelayerView>,
    /// Those that have ever reported, or are on record.
    pub nodes: BTreeMap<String, NodeView>,
    /// The daemons that were lately turned away, by name: when, and why.
    refused: BTreeMap<String, (Moment, String)>,
    /// Grows whenever a daemon comes or goes, or a node may have lost shards.
    pub version: u64,
    /// When that last happened.
    pub changed: Moment,
}

impl View {
    /// The nodes that are up.
    pub fn up(&self) -> impl Iterator<Item = (&String, &NodeView)> {
        self.nodes.iter().filter(|(_, node)| node.state == NodeState::Up)
    }

    /// The report of a node that is up.
    pub fn report(&self, name: &str) -> Option<&NodeReport> {
        self.nodes.get(name).filter(|node| node.state == NodeState::Up).map(|node| &node.report)
    }

    /// The nodes that are up and keep their data on the same file system as the one that made `report`.
    pub fn sharing_file_system(&self, report: &NodeReport) -> Vec<&String> {
        let shares = |other: &NodeReport| match report.file_system {
            0 => other.name == report.name,
            id => other.file_system == id,
        };
        self.up().filter(|(_, node)| shares(&node.report)).map(|(name, _)| name).collect()
    }

    /// That node's part of the room that they share.
    pub fn share_of_room(&self, report: &NodeReport) -> u64 {
        report.room_bytes() / self.sharing_file_system(report).len().max(1) as u64
    }

    /// The state of a node. One that is not known is out of reach.
    pub fn state(&self, name: &str) -> NodeState {
        self.nodes.get(name).map_or(NodeState::Unreachable, |node| node.state)
    }

    /// The coordinators, once for each relayer that is up and reports to them.
    pub(crate) fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.relayers.values().filter(|relayer| relayer.up).flat_map(|relayer| &relayer.contacts)
    }

    /// Whether some relayer is still hearing from its nodes, or a coordinator runs in a rack that has yet to report.
    pub(crate) fn awaits_a_rack(&self) -> bool {
        let is_unheard = |rack: &str| !rack.is_empty() && self.doors(rack).is_empty();
        self.relayers.values().any(|it| it.up && it.warming) || self.contacts().any(|it| is_unheard(&it.rack))
    }

    /// Why daemons were lately turned away.
    pub fn refusals(&self) -> impl Iterator<Item = &String> {
        self.refused.values().map(|(_, reason)| reason)
    }

    /// The relayers of a rack that are up, in the order in which to try them.
    pub fn doors(&self, rack: &str) -> Vec<(&String, &RelayerView)> {
        let mut doors: Vec<_> = self.relayers.iter().filter(|(_, it)| it.up && it.rack == rack).collect();
        doors.sort_by_key(|(_, relayer)| relayer.suspect);
        doors
    }
}

#[derive(Debug)]
pub(crate) struct Membership {
    grace: Grace,
    view: View,
}

impl Membership {
    pub(crate) fn new(grace: Grace) -> Self {
        Self { grace, view: View::default() }
    }

    pub(crate) fn view(&self) -> &View {
        &self.view
    }

    /// Starts to wait for a node that the metadata knows of.
    pub(crate) fn expect(&mut self, name: &str, rack: &str, now: Moment) -> &mut NodeView {
        let (state, report) = (NodeState::Unreachable, NodeReport::default());
        let unheard = || NodeView {
            rack: rack.to_owned(),
            state,
            report,
            since: now,
            cause: state,
            unwritable_since: None,
            useless: false,
        };
        self.view.nodes.entry(name.to_owned()).or_insert_with(unheard)
    }

    pub(crate) fn hear(&mut self, report: &RackReport, now: Moment) {
        let old = self.view.relayers.get(&report.relayer);
        if old.is_some_and(|old| old.version.0 == report.boot && old.version.1 >= report.sequence) {
            return;
        }
        let predecessor = old.and_then(|old| match old.version.0 {
            boot if boot == report.boot => old.predecessor,
            boot => Some((boot, now)),
        });
        if let Some((old, (boot, replaced))) = old.filter(|old| old.up).and_then(|old| Some((old, old.predecessor?)))
            && boot == report.boot
        {
            // Just after a restart, this is only a report that came late.
            if now > replaced + HEARTBEAT_TIMEOUT {
                let (name, used, unused) = (&report.relayer, &old.address, &report.address);
                let clash = format!(
                    "two relayers have the name {name}: the one at {used} is used, and the one at {unused} is not; rename one"
                );
                self.refuse(name, clash, now);
            }
            return;
        }
        let mut news = old.is_none_or(|old| !old.up || old.address != report.address);
        for heard in &report.nodes {
            let node = self.expect(&heard.name, &report.rack, now);
            let state = |it: &NodeReport| (it.disk, it.generation, it.ailment);
            news |= state(&node.report) != state(heard);
            node.unwritable_since =
                (heard.ailment() == Ailment::Unwritable).then(|| node.unwritable_since.unwrap_or(now));
            // A node that is not running reports no disk. Its last stamp must still expose metadata that is old.
            let stamp = if heard.disk == 0 { node.report.stamp } else { heard.stamp };
            (node.rack, node.report) = (report.rack.clone(), NodeReport { stamp, ..heard.clone() });
        }
        let relayer = RelayerView {
            rack: report.rack.clone(),
            address: report.address.clone(),
            up: true,
            suspect: false,
            contacts: report.coordinators.clone(),
            clashes: report.clashes.clone(),
            daemon: report.daemon.clone(),
            ticket_key: report.ticket_key.clone(),
            heard: now,
            predecessor,
            version: (report.boot, report.sequence),
            warming: report.warming,
            // A node whose disk hangs is as good as silent, whatever heartbeats it sends.
            nodes: report
                .nodes
                .iter()
                .filter(|it| it.ailment() != Ailment::Stalled)
                .map(|it| it.name.clone())
                .collect(),
        };
        self.view.relayers.insert(report.relayer.clone(), relayer);
        self.advance(now, news);
    }

    pub(crate) fn refuse(&mut self, daemon: &str, reason: String, now: Moment) {
        if self.view.refused.insert(daemon.to_owned(), (now, reason.clone())).is_none_or(|old| old.1 != reason) {
            tracing::warn!("{reason}");
        }
    }

    pub(crate) fn suspect(&mut self, relayer: &str) {
        self.view.relayers.entry(relayer.to_owned()).and_modify(|it| it.suspect = true);
    }

    /// A relayer refused a connection that was tried at `asked`.
    pub(crate) fn lose(&mut self, relayer: &str, asked: Moment, now: Moment) {
        let relayer = self.view.relayers.get_mut(relayer).filter(|it| it.up && it.heard <= asked);
        let news = relayer.map(|it| it.up = false).is_some();
        self.advance(now, news);
    }

    pub(crate) fn tick(&mut self, now: Moment) {
        self.view.refused.retain(|_, (when, _)| now < *when + REFUSAL_MEMORY);
        self.advance(now, false);
    }

    fn advance(&mut self, now: Moment, mut news: bool) {
        let (mut heard, mut listening) = (BTreeSet::new(), BTreeSet::new());
        for relayer in self.view.relayers.values_mut() {
            if relayer.up && now.saturating_sub(relayer.heard) >= HEARTBEAT_TIMEOUT {
                (relayer.up, news) = (false, true);
            }
            if relayer.up {
                heard.extend(&relayer.nodes);
                listening.extend((!relayer.warming).then_some(&relayer.rack));
            }
        }
        for (name, node) in &mut self.view.nodes {
            let (cause, grace) = match (heard.contains(name), listening.contains(&node.rack)) {
                (true, _) => (NodeState::Up, Duration::MAX),
                (false, true) => (NodeState::Away, self.grace.node),
                (false, false) => (NodeState::Unreachable, self.grace.rack),
            };
            if cause != node.cause {
                (node.cause, node.since) = (cause, now);
            }
            let state = if now.saturating_sub(node.since) >= grace { NodeState::Gone } else { cause };
            news |= std::mem::replace(&mut node.state, state) != state;
            let useless = node.unwritable_since.is_some_and(|since| now.saturating_sub(since) >= self.grace.node);
            news |= std::mem::replace(&mut node.useless, useless) != useless;
        }
        if news {
            self.view.version += 1;
            self.view.changed = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(seconds: u64, nodes: Option<&[&str]>, membership: &mut Membership) -> NodeState {
        let now = Duration::from_secs(seconds);
        if let Some(nodes) = nodes {
            let nodes =
                nodes.iter().map(|name| NodeReport { name: name.to_string(), ..NodeReport::default() }).collect();
            let (rack, relayer) = ("r1".into(), "r1-relayer".into());
            membership.hear(&RackReport { rack, relayer, sequence: seconds, nodes, ..RackReport::default() }, now);
        }
        membership.tick(now);
        membership.view().state("r1n1")
    }

    fn membership() -> Membership {
        Membership::new(Grace { node: Duration::from_secs(10), rack: Duration::from_secs(100) })
    }

    #[test]
    fn a_silent_node_is_away_and_then_gone_until_it_speaks() {
        let it = &mut membership();
        assert_eq!(after(1, Some(&["r1n1"]), it), NodeState::Up);
        assert_eq!(after(2, Some(&[]), it), NodeState::Away);
        assert_eq!(after(11, Some(&[]), it), NodeState::Away);
        assert_eq!(after(12, Some(&[]), it), NodeState::Gone);
        assert_eq!(after(13, Some(&["r1n1"]), it), NodeState::Up);
    }

    #[test]
    fn the_excuse_of_a_node_that_is_not_running_leaves_its_stamp() {
        let (mut it, stamp) = (membership(), Some(tamarack_rpc::internal::Stamp { position: 9, ..Default::default() }));
        for (sequence, node) in
            [(1, NodeReport { disk: 1, stamp, ..NodeReport::default() }), (2, NodeReport::default())]
        {
            it.hear(&RackReport { sequence, nodes: vec![node], ..RackReport::default() }, Moment::ZERO);
        }
        assert_eq!(it.view().nodes[""].report.stamp, stamp);
    }

    #[test]
    fn a_dead_relayer_does_not_use_up_its_nodes_grace() {
        let it = &mut membership();
        assert_eq!(after(1, Some(&["r1n1"]), it), NodeState::Up);
        assert_eq!(after(6, None, it), NodeState::Unreachable);
        assert_eq!(after(105, None, it), NodeState::Unreachable);
        assert_eq!(after(106, None, it), NodeState::Gone);
        assert_eq!(after(107, Some(&[]), it), NodeState::Away);
    }
}
