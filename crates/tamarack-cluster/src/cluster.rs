//! Feeds the topology: heartbeats, surveys, the clock, and changes that other coordinators make.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tamarack_host::Host;
use tamarack_metadata::tables::{CLUSTER_ID, EPOCH, UNENCRYPTED_FOUND};
use tamarack_metadata::{Metadata, Transaction, with_one_read_point};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{Mark, NodeReport, RackReply, RackReport};
use tamarack_rpc::record::FORMAT;
use tokio::time::timeout;

use crate::admission::{Phase, cluster_of, marks_of};
use crate::ledger::Ledger;
use crate::racks::Racks;
use crate::roster::Roster;
use crate::topology::Topology;
use crate::{Result, dates};

/// How long a heartbeat may wait for the metadata. Heartbeats are how the coordinators find each other, so they must get
/// through while it has no leader.
const METADATA_PATIENCE: Duration = Duration::from_secs(2);

/// The [`Roster`], kept in step with the racks and with the metadata.
pub struct Cluster {
    roster: Arc<Roster>,
    racks: Arc<Racks>,
    metadata: Metadata,
    ledger: Arc<Ledger>,
    host: Host,
    /// Held while the map is read, so that an older one never replaces a newer. It says whether any has been.
    reading_map: tokio::sync::Mutex<bool>,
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

    /// Takes a relayer's heartbeat. The reply says nothing of the coordinators.
    pub async fn hear(&self, mut report: RackReport) -> Result<RackReply> {
        let topology = self.roster.topology();
        if report.format < FORMAT {
            let name = &report.relayer;
            let reason =
                format!("relayer {name} is too old for this cluster, which writes format {FORMAT}; upgrade it");
            self.roster.update(|inputs, now| inputs.membership.refuse(name, reason.clone(), now));
            return Err(ErrorKind::Invalid.because(reason));
        }
        self.host.hear_clock(&report.rack, report.clock_unix_ms);
        let refusals: BTreeMap<String, String> = report
            .nodes
            .iter()
            .filter_map(|node| Some((node.name.clone(), refusal(&topology, &report.rack, node)?)))
            .collect();
        report.nodes.retain(|node| !refusals.contains_key(&node.name));

        // A node that is ahead must halt the coordinator before it counts as up.
        let foreign = self.foreign_marks(&topology, &report).await;
        self.roster.update(|inputs, now| {
            inputs.admission.is_unsure |= foreign.is_none();
            inputs.admission.foreign.extend(foreign.into_iter().flatten());
            inputs.membership.hear(&report, now);
            refusals.iter().for_each(|(node, reason)| inputs.membership.refuse(node, reason.clone(), now));
        });
        self.ledger.note(&report.relayer, report.boot, report.sequence, report.counters);
        let serving = self.serving().ok();
        let roll = serving.as_ref().and_then(|topology| topology.map.roll_after(report.roll_epoch));
        Ok(RackReply { stamp: serving.map(|topology| topology.stamp()), refusals, roll, ..RackReply::default() })
    }

    /// The points that a report's nodes have seen and the metadata has not, or `None` if that cannot be told yet.
    async fn foreign_marks(&self, topology: &Topology, report: &RackReport) -> Option<Vec<Mark>> {
        let mut marks = marks_of(report.nodes.iter(), topology.map.cluster);
        marks.retain(|mark| !self.metadata.custody().has_passed(*mark) && !topology.verdict.foreign.contains(mark));
        match topology.phase {
            Phase::Halted(_) if topology.map.cluster == 0 => Some(Vec::new()),
            _ if topology.map.cluster == 0 => None,
            _ if marks.is_empty() => Some(marks),
            Phase::Serving => timeout(METADATA_PATIENCE, self.metadata.custody().foreign(marks)).await.ok()?.ok(),
            _ => None,
        }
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
        let mut has_read = self.reading_map.lock().await;
        let map = self.roster.topology().map;
        // A read point of its own, since a request asks for this when it has found its first one too old.
        with_one_read_point(async {
            if self.metadata.numbers([&CLUSTER_ID, &EPOCH]).await? != [map.cluster, map.epoch] || !*has_read {
                self.roster.set_map(map.reload(&self.metadata).await?);
                *has_read = true;
            }
            Ok(self.roster.topology())
        })
        .await
    }

    /// Lets time pass for the daemons that are silent. It never waits, so it works while the metadata does not answer.
    pub fn tick(&self) {
        self.roster.update(|inputs, now| {
            inputs.mark = self.metadata.custody().mark();
            inputs.admission.obstacle = self.metadata.custody().obstacle();
            inputs.membership.tick(now);
        });
    }

    /// As [`refresh_map`](Self::refresh_map), if the map lacks a `pool` that another coordinator has only just made.
    pub async fn topology_with(&self, pool: u32) -> Result<Topology> {
        let topology = self.serving()?;
        if topology.map.pools.contains_key(&pool) { Ok(topology) } else { self.refresh_map().await }
    }

    /// Reads the map and the date again, forms the cluster if there is none, and checks that no node is ahead of the metadata.
    pub async fn follow_metadata(&self) -> Result<()> {
        let was_blank = self.roster.topology().commonest_cluster() == 0;
        let mut topology = self.refresh_map().await?;
        if topology.phase == Phase::Forming {
            let mut forming = Transaction::new();
            forming.check_number(&CLUSTER_ID, 0).put_number(&CLUSTER_ID, self.host.token());
            // It has no objects from before there was encryption.
            forming.put_number(&UNENCRYPTED_FOUND, 1);
            dates::begin(&mut forming, &self.host);
            // Either way there is a cluster now, for the map to be read from.
            self.metadata.attempt(forming).await?;
            topology = self.refresh_map().await?;
        }
        // This comes before the coordinator may serve, or it would go by the clocks alone.
        let has_date = dates::follow(&self.metadata, &self.host, topology.verdict.is_readable).await?;
        if !has_date && topology.phase == Phase::Serving {
            // An earlier release made this cluster.
            let mut first = Transaction::new();
            dates::begin(&mut first, &self.host);
            self.metadata.attempt(first).await?;
        }
        let (custody, cluster) = (self.metadata.custody(), topology.map.cluster);
        let asked = [topology.marks_of(cluster), topology.verdict.foreign].concat();
        let foreign = custody.foreign(asked.clone()).await?;
        self.roster.update(|inputs, _| {
            let admission = &mut inputs.admission;
            admission.foreign.retain(|mark| !asked.contains(mark));
            admission.foreign.extend(foreign.iter().map(|it| (it.position, *it)).collect::<BTreeMap<_, _>>().values());
            // Nodes may have reported meanwhile.
            let marks = marks_of(inputs.membership.view().nodes.values().map(|node| &node.report), cluster);
            admission.is_unsure = marks.iter().any(|mark| !asked.contains(mark) && !custody.has_passed(*mark));
            admission.is_unsure |= cluster == 0 && was_blank;
            admission.obstacle = custody.obstacle();
            inputs.mark = custody.mark();
        });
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
        _ if node.disk != 0 && node.format < FORMAT => {
            Some(format!("node {name} is too old for this cluster, which writes format {FORMAT}; upgrade it"))
        }
        _ => None,
    }
}
