//! The traffic report, and the log of repairs in it.

use std::collections::BTreeSet;

use tamarack_rpc::api::{Flow, RackPair, RepairEpisode, RepairTraffic, TrafficReport};
use tamarack_rpc::internal::{Counter, Purpose};
use tamarack_rpc::store::RepairLog;

use crate::metadata::{Stored, Transaction, keys};
use crate::{Coordinator, Result, unix_ms};

const EPISODES: usize = 20;

fn flow(counters: &[Counter], purpose: Purpose) -> Flow {
    let mut flow = Flow::default();
    for counter in counters.iter().filter(|counter| counter.purpose() == purpose) {
        if counter.from == counter.to {
            flow.in_rack_bytes += counter.payload_bytes;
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
    });
}

fn running(log: &mut RepairLog) -> Option<&mut RepairEpisode> {
    log.episodes.first_mut().filter(|episode| episode.finished_unix_ms == 0)
}

impl Coordinator {
    /// As of each daemon's last report. A survey first makes that now.
    pub(crate) async fn traffic(&self) -> Result<TrafficReport> {
        let (counters, (_, mut log)) = (self.metered().await?, self.repair_log().await?);
        let totals = self.repair_totals(&counters).await?;
        running(&mut log).into_iter().for_each(|episode| subtract_start(episode, totals));
        let pair = |it: &Counter| RackPair {
            from: it.from.clone(),
            to: it.to.clone(),
            purpose: it.purpose().word(),
            bytes: it.payload_bytes,
            wire_bytes: it.wire_bytes,
        };
        let [put, get, rebalance, metadata, control] =
            [Purpose::Put, Purpose::Get, Purpose::Rebalance, Purpose::Metadata, Purpose::Control]
                .map(|it| Some(flow(&counters, it)));
        let rack_pairs = counters.iter().map(pair).collect();
        Ok(TrafficReport {
            repair: Some(totals.1),
            put,
            get,
            rebalance,
            metadata,
            control,
            rack_pairs,
            repairs: log.episodes,
        })
    }

    async fn repair_totals(&self, counters: &[Counter]) -> Result<(u64, RepairTraffic)> {
        let Flow { cross_rack_bytes, cross_rack_wire_bytes, in_rack_bytes } = flow(counters, Purpose::Repair);
        let computed = [keys::REPAIRED_STRIPES, keys::REBUILT_BYTES, keys::BOUND_BYTES, keys::CONVENTIONAL_BYTES];
        let [stripes, rebuilt_bytes, bound_bytes, conventional_bytes] = self.metadata.numbers(computed).await?;
        Ok((
            stripes,
            RepairTraffic {
                cross_rack_bytes,
                cross_rack_wire_bytes,
                in_rack_bytes,
                rebuilt_bytes,
                bound_bytes,
                conventional_bytes,
            },
        ))
    }

    async fn repair_log(&self) -> Result<(Option<Stored<RepairLog>>, RepairLog)> {
        let stored = self.metadata.get::<RepairLog>(keys::REPAIR_LOG).await?;
        let log = stored.as_ref().map(|stored| stored.record.clone()).unwrap_or_default();
        Ok((stored, log))
    }

    /// Whether a repair has begun whose figures are not final.
    pub(crate) async fn is_repairing(&self) -> Result<bool> {
        Ok(running(&mut self.repair_log().await?.1).is_some())
    }

    /// Notes that `nodes` are about to be rebuilt, in a new episode unless one is running.
    pub(crate) async fn extend_episode(&self, mut nodes: BTreeSet<String>) -> Result<()> {
        let (stored, mut log) = self.repair_log().await?;
        if running(&mut log).is_none() {
            let (stripes, traffic) = self.repair_totals(&self.metered().await?).await?;
            log.episodes.insert(
                0,
                RepairEpisode {
                    started_unix_ms: unix_ms(),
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

    pub(crate) async fn end_episode(&self) -> Result<()> {
        let (stored, mut log) = self.repair_log().await?;
        let Some(episode) = running(&mut log) else { return Ok(()) };
        episode.finished_unix_ms = unix_ms();
        self.survey().await;
        self.save_traffic().await?;
        subtract_start(episode, self.repair_totals(&self.metered().await?).await?);
        if episode.traffic.is_none_or(|traffic| traffic.rebuilt_bytes + traffic.cross_rack_bytes == 0) {
            log.episodes.remove(0);
        }
        self.save_log(stored, &log).await
    }

    async fn save_log(&self, stored: Option<Stored<RepairLog>>, log: &RepairLog) -> Result<()> {
        let mut transaction = Transaction::local();
        if stored.as_ref().is_none_or(|stored| stored.record != *log) {
            transaction.check(keys::REPAIR_LOG, stored.as_ref()).put(keys::REPAIR_LOG, log);
            self.metadata.require(transaction).await?;
        }
        Ok(())
    }
}
