//! Feeds the topology: heartbeats, surveys, the clock, and changes that other coordinators make.

use std::collections::BTreeMap;
use std::sync::Arc;

use tamarack_host::Host;
use tamarack_metadata::tables::{CLUSTER_ID, EPOCH};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{NodeReport, RackReply, RackReport};

use crate::Result;
use crate::admission::{Phase, cluster_of};
use crate::ledger::Ledger;
use crate::racks::Racks;
use crate::roster::Roster;
use crate::topology::Topology;

/// The [`Roster`], kept in step with the racks and with the metadata.
pub struct Cluster {
    roster: Arc<Roster>,
    racks: Arc<Racks>,
    metadata: Metadata,
    ledger: Arc<Ledger>,
    host: Host,
    /// Held while the map is read, so that an older one never replaces a newer.
    reading_map: tokio::sync::Mutex<()>,
}

impl Cluster {
    /// `ledger` is given the meters that heartbeats carry.
    pub fn new(roster: Arc<Roster>, racks: Arc<Racks>, metadata: Metadata, ledger: Arc<Ledger>, host: Host) -> Self {
        Self { roster, racks, metadata, ledger, host, reading_map: Default::default() }
    }

    /// The topology as it was last heard of, which costs nothing to read.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// That topology, unless the coordinator may not serve.
    pub fn serving(&self) -> Result<Topology> {
        self.roster.serving()
    }

    /// Takes a relayer's heartbeat.
    pub async fn hear(&self, mut report: RackReport) -> Result<RackReply> {
        let mut topology = self.roster.topology();
        if topology.map.cluster == 0 {
            topology = self.refresh_map().await?;
        }
        if topology.map.format > report.format.max(1) {
            let (name, format) = (&report.relayer, topology.map.format);
            let reason =
                format!("relayer {name} is too old for this cluster, which writes format {format}; upgrade it");
            self.roster.update(|inputs, now| inputs.membership.refuse(name, reason.clone(), now));
            return Err(ErrorKind::Invalid.because(reason));
        }
        let refusals: BTreeMap<String, String> = report
            .nodes
            .iter()
            .filter_map(|node| Some((node.name.clone(), refusal(&topology, &report.rack, node)?)))
            .collect();
        report.nodes.retain(|node| !refusals.contains_key(&node.name));

        // A node that is ahead must halt the coordinator before it counts as up.
        let ours =
            report.nodes.iter().filter_map(|node| node.stamp).filter(|stamp| stamp.cluster == topology.map.cluster);
        let (seen, reached) = (ours.map(|stamp| stamp.position).max().unwrap_or(0), self.metadata.position());
        let latest = if seen > reached { self.metadata.latest_position().await? } else { reached };
        self.roster.update(|inputs, now| {
            inputs.admission.compare(seen, latest);
            inputs.membership.hear(&report, now);
            refusals.iter().for_each(|(node, reason)| inputs.membership.refuse(node, reason.clone(), now));
        });
        self.ledger.note(&report.relayer, report.boot, report.sequence, report.counters);
        Ok(RackReply { stamp: self.serving().ok().map(|topology| topology.stamp()), refusals })
    }

    /// Asks every relayer how its rack is now, rather than waiting for heartbeats to be missed.
    pub async fn survey(&self) -> Topology {
        let (topology, asked) = (self.roster.topology(), self.roster.now());
        let surveys =
            topology.view.relayers.iter().filter(|(_, relayer)| relayer.up).map(|(name, relayer)| async move {
                match self.racks.survey(relayer).await {
                    Ok(report) if report.rack == relayer.rack => drop(self.hear(report).await),
                    // A busy relayer is not a dead one. If it is frozen, its heartbeats will tell.
                    Err(status) if status.code() == tonic::Code::DeadlineExceeded => {}
                    _ => self.roster.update(|inputs, now| inputs.membership.lose(name, asked, now)),
                }
            });
        futures::future::join_all(surveys).await;
        self.roster.topology()
    }

    /// The topology, with the map as it is in the metadata now.
    pub async fn refresh_map(&self) -> Result<Topology> {
        let _turn = self.reading_map.lock().await;
        let map = self.roster.topology().map;
        if self.metadata.numbers([&CLUSTER_ID, &EPOCH]).await? != [map.cluster, map.epoch] {
            self.roster.set_map(map.reload(&self.metadata).await?);
        }
        Ok(self.roster.topology())
    }

    /// Fails unless the cluster writes format 2, which `what` needs.
    pub async fn require_format_2(&self, what: &str) -> Result<()> {
        if self.serving()?.map.format >= 2 || self.refresh_map().await?.map.format >= 2 {
            return Ok(());
        }
        let message =
            format!("the cluster must write format 2 to keep {what}; upgrade every daemon, and see `tamarack status`");
        Err(ErrorKind::Invalid.because(message))
    }

    /// Lets time pass for the daemons that are silent. It never waits, so it works while the metadata does not answer.
    pub fn tick(&self) {
        self.roster.update(|inputs, now| {
            inputs.position = self.metadata.position();
            inputs.membership.tick(now);
        });
    }

    /// As [`refresh_map`](Self::refresh_map), if the map lacks a `pool` that another coordinator has only just made.
    pub async fn topology_with(&self, pool: u32) -> Result<Topology> {
        let topology = self.serving()?;
        if topology.map.pools.contains_key(&pool) { Ok(topology) } else { self.refresh_map().await }
    }

    /// Reads the map again, forms the cluster if there is none, and checks that no node is ahead of the metadata.
    pub async fn follow_metadata(&self) -> Result<()> {
        let mut topology = self.refresh_map().await?;
        if topology.phase == Phase::Forming {
            let mut forming = Transaction::new();
            forming.check_number(&CLUSTER_ID, 0).put_number(&CLUSTER_ID, self.host.token());
            // Either way there is a cluster now, for the map to be read from.
            self.metadata.attempt(forming).await?;
            topology = self.refresh_map().await?;
        }
        let (seen, latest) =
            (topology.highest_stamp(topology.map.cluster).position, self.metadata.latest_position().await?);
        self.roster.update(|inputs, _| inputs.admission.compare(seen, latest));
        Ok(())
    }
}

/// Why a node may not join, once the coordinator is sure that the fault is not its own.
fn refusal(topology: &Topology, rack: &str, node: &NodeReport) -> Option<String> {
    let name = &node.name;
    match topology.map.nodes.get(name) {
        _ if topology.phase != Phase::Serving => None,
        _ if ![0, topology.map.cluster].contains(&cluster_of(node)) => Some(format!(
            "the data directory of {name} belongs to another cluster; nothing in it was changed. Give the node its own directory, or an empty one"
        )),
        Some(known) if known.rack != rack => {
            Some(format!("the name {name} belongs to a node of rack {}; choose another", known.rack))
        }
        _ if topology.map.format > node.format.max(1) => Some(format!(
            "node {name} is too old for this cluster, which writes format {}; upgrade it",
            topology.map.format
        )),
        _ => None,
    }
}
