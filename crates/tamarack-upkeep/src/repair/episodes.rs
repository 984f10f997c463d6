//! The log of repairs. An *episode* runs from the first job after a rest until there is nothing left to repair.

use std::collections::BTreeSet;
use std::sync::Arc;

use tamarack_cluster::{Cluster, Ledger};
use tamarack_host::Host;
use tamarack_metadata::tables::{
    BOUND_BYTES, CONVENTIONAL_BYTES, CONVENTIONAL_READ_BYTES, REBUILT_BYTES, REPAIR_LOG, REPAIRED_STRIPES,
};
use tamarack_metadata::{Address, Metadata, Number, Stored, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::api::{Flow, RepairEpisode, RepairTraffic};
use tamarack_rpc::identity::COORDINATOR;
use tamarack_rpc::internal::{Counter, Purpose};
use tamarack_rpc::store::RepairLog;

use crate::Result;

const EPISODES: usize = 20;

/// What was moved for one purpose.
pub fn flow(counters: &[Counter], purpose: Purpose) -> Flow {
    let mut flow = Flow::default();
    for counter in counters.iter().filter(|counter| counter.purpose() == purpose) {
        // Coordinators that have processes of their own all go by one name, wherever they are.
        if counter.from == counter.to && counter.from != COORDINATOR {
            flow.in_rack_bytes += counter.payload_bytes;
            flow.read_bytes += counter.read_bytes;
        } else {
            flow.cross_rack_bytes += counter.payload_bytes;
            flow.cross_rack_wire_bytes += counter.wire_bytes;
        }
    }
    flow
}

/// Turns the totals at an episode's start into its own figures.
fn subtract_start(episode: &mut RepairEpisode, (stripes, now): (u64, RepairTraffic)) {
    let start = episode.traffic.unwrap_or_default();
    episode.stripes = stripes.saturating_sub(episode.stripes);
    episode.traffic = Some(RepairTraffic {
        cross_rack_bytes: now.cross_rack_bytes.saturating_sub(start.cross_rack_bytes),
        cross_rack_wire_bytes: now.cross_rack_wire_bytes.saturating_sub(start.cross_rack_wire_bytes),
        in_rack_bytes: now.in_rack_bytes.saturating_sub(start.in_rack_bytes),
        rebuilt_bytes: now.rebuilt_bytes.saturating_sub(start.rebuilt_bytes),
        bound_bytes: now.bound_bytes.saturating_sub(start.bound_bytes),
        conventional_bytes: now.conventional_bytes.saturating_sub(start.conventional_bytes),
        read_bytes: now.read_bytes.saturating_sub(start.read_bytes),
        conventional_read_bytes: now.conventional_read_bytes.saturating_sub(start.conventional_read_bytes),
    });
}

fn running(log: &mut RepairLog) -> Option<&mut RepairEpisode> {
    log.episodes.first_mut().filter(|episode| episode.finished_unix_ms == 0)
}

/// The latest episodes.
#[derive(Clone)]
pub struct Episodes {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    ledger: Arc<Ledger>,
}

impl Episodes {
    pub(crate) fn new(below: &Foundation, ledger: Arc<Ledger>) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, ledger }
    }

    /// The totals of all repair, given what has been metered, and the episodes, newest first.
    pub async fn report(&self, counters: &[Counter]) -> Result<(RepairTraffic, Vec<RepairEpisode>)> {
        let (_, mut log) = self.repair_log().await?;
        let totals = self.repair_totals(counters).await?;
        running(&mut log).into_iter().for_each(|episode| subtract_start(episode, totals));
        Ok((totals.1, log.episodes))
    }

    async fn repair_totals(&self, counters: &[Counter]) -> Result<(u64, RepairTraffic)> {
        let Flow { cross_rack_bytes, cross_rack_wire_bytes, in_rack_bytes, read_bytes } =
            flow(counters, Purpose::Repair);
        let computed: [&Address<Number>; 5] =
            [&REPAIRED_STRIPES, &REBUILT_BYTES, &BOUND_BYTES, &CONVENTIONAL_BYTES, &CONVENTIONAL_READ_BYTES];
        let [stripes, rebuilt_bytes, bound_bytes, conventional_bytes, conventional_read_bytes] =
            self.metadata.numbers(computed).await?;
        Ok((
            stripes,
            RepairTraffic {
                cross_rack_bytes,
                cross_rack_wire_bytes,
                in_rack_bytes,
                rebuilt_bytes,
                bound_bytes,
                conventional_bytes,
                read_bytes,
                conventional_read_bytes,
            },
        ))
    }

    async fn repair_log(&self) -> Result<(Option<Stored<RepairLog>>, RepairLog)> {
        let stored = self.metadata.get(&REPAIR_LOG).await?;
        let log = stored.as_ref().map(|stored| stored.record.clone()).unwrap_or_default();
        Ok((stored, log))
    }

    /// Whether a repair has begun whose figures are not final.
    pub async fn is_running(&self) -> Result<bool> {
        Ok(running(&mut self.repair_log().await?.1).is_some())
    }

    /// Notes that `nodes` are about to be rebuilt, in a new episode unless one is running.
    pub(crate) async fn extend(&self, mut nodes: BTreeSet<String>) -> Result<()> {
        let (stored, mut log) = self.repair_log().await?;
        if running(&mut log).is_none() {
            let (stripes, traffic) = self.repair_totals(&self.ledger.metered().await?).await?;
            log.episodes.insert(
                0,
                RepairEpisode {
                    started_unix_ms: self.host.date().latest,
                    stripes,
                    traffic: Some(traffic),
                    ..RepairEpisode::default()
                },
            );
            log.episodes.truncate(EPISODES);
        }
        nodes.extend(std::mem::take(&mut log.episodes[0].nodes));
        log.episodes[0].nodes = nodes.into_iter().collect();
        self.save_log(stored, &log).await
    }

    pub(crate) async fn end(&self) -> Result<()> {
        let (stored, mut log) = self.repair_log().await?;
        let Some(episode) = running(&mut log) else { return Ok(()) };
        episode.finished_unix_ms = self.host.date().latest;
        self.cluster.survey().await;
        self.cluster.serving()?;
        self.ledger.save().await?;
        subtract_start(episode, self.repair_totals(&self.ledger.metered().await?).await?);
        if episode.traffic.is_none_or(|traffic| traffic.rebuilt_bytes + traffic.cross_rack_bytes == 0) {
            log.episodes.remove(0);
        }
        self.save_log(stored, &log).await
    }

    async fn save_log(&self, stored: Option<Stored<RepairLog>>, log: &RepairLog) -> Result<()> {
        let mut transaction = Transaction::new();
        if stored.as_ref().is_none_or(|stored| stored.record != *log) {
            transaction.check(&REPAIR_LOG, stored.as_ref()).put(&REPAIR_LOG, log);
            self.metadata.require(transaction).await?;
        }
        Ok(())
    }
}
