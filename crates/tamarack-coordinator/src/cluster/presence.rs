//! Feeds the topology: heartbeats, surveys, the clock, and changes that other coordinators make.

use std::collections::BTreeMap;
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{NodeReport, Purpose, RackReply, RackReport, SurveyRequest};
use tamarack_rpc::peers::{relayer_client, within};

use super::admission::{Phase, cluster_of};
use super::topology::Topology;
use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result};

const TICK: Duration = Duration::from_millis(500);
/// A little more than a relayer waits for its nodes.
const SURVEY_DEADLINE: Duration = Duration::from_millis(1500);

impl Coordinator {
    pub(crate) async fn hear(&self, mut report: RackReport) -> Result<RackReply> {
        let mut topology = self.racks.topology();
        if topology.map.cluster == 0 {
            topology = self.refresh_map().await?;
        }
        if topology.map.format > report.format.max(1) {
            let (name, format) = (&report.relayer, topology.map.format);
            let reason =
                format!("relayer {name} is too old for this cluster, which writes format {format}; upgrade it");
            self.racks.update(|inputs, now| inputs.membership.refuse(name, reason.clone(), now));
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
        let (seen, backend) = (ours.map(|stamp| stamp.position).max().unwrap_or(0), &self.metadata.backend);
        let latest = if seen > backend.position() { backend.latest_position().await? } else { backend.position() };
        self.racks.update(|inputs, now| {
            inputs.admission.compare(seen, latest);
            inputs.membership.hear(&report, now);
            refusals.iter().for_each(|(node, reason)| inputs.membership.refuse(node, reason.clone(), now));
        });
        self.ledger.note(&report.relayer, report.boot, report.sequence, report.counters);
        Ok(RackReply { stamp: self.racks.serving().ok().map(|topology| topology.stamp()), refusals })
    }

    /// Asks every relayer how its rack is now, rather than waiting for heartbeats to be missed.
    pub(crate) async fn survey(&self) -> Topology {
        let (topology, asked) = (self.racks.topology(), self.racks.now());
        let surveys =
            topology.view.relayers.iter().filter(|(_, relayer)| relayer.up).map(|(name, relayer)| async move {
                let survey = async {
                    let mut client =
                        relayer_client(self.racks.link(&relayer.rack, &relayer.address, Purpose::Control)?);
                    within(SURVEY_DEADLINE, client.survey(SurveyRequest {})).await
                };
                match survey.await {
                    Ok(report) if report.rack == relayer.rack => drop(self.hear(report).await),
                    // A busy relayer is not a dead one. If it is frozen, its heartbeats will tell.
                    Err(status) if status.code() == tonic::Code::DeadlineExceeded => {}
                    _ => self.racks.update(|inputs, now| inputs.membership.lose(name, asked, now)),
                }
            });
        futures::future::join_all(surveys).await;
        self.racks.topology()
    }

    /// The topology, with the map as it is in the metadata now.
    pub(crate) async fn refresh_map(&self) -> Result<Topology> {
        let _turn = self.map_turn.lock().await;
        let map = self.racks.topology().map;
        if self.metadata.numbers([keys::CLUSTER_ID, keys::EPOCH]).await? != [map.cluster, map.epoch] {
            self.racks.set_map(map.reload(&self.metadata).await?);
        }
        Ok(self.racks.topology())
    }

    /// Keeps time even while the metadata does not answer.
    pub(crate) async fn keep_time(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            self.racks.update(|inputs, now| {
                inputs.position = self.metadata.backend.position();
                inputs.membership.tick(now);
            });
        }
    }

    pub(crate) async fn follow_metadata(&self) -> Result<Duration> {
        let mut topology = self.refresh_map().await?;
        if topology.phase == Phase::Forming {
            let mut forming = Transaction::local();
            forming.check_number(keys::CLUSTER_ID, 0).put_number(keys::CLUSTER_ID, rand::random_range(1..=u64::MAX));
            // Either way there is a cluster now, for the map to be read from.
            self.metadata.attempt(forming).await?;
            topology = self.refresh_map().await?;
        }
        let (seen, latest) =
            (topology.highest_stamp(topology.map.cluster).position, self.metadata.backend.latest_position().await?);
        self.racks.update(|inputs, _| inputs.admission.compare(seen, latest));
        Ok(2 * TICK)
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
