//! The traffic report.

use std::sync::Arc;

use tamarack_cluster::Ledger;
use tamarack_rpc::api::{RackPair, TrafficReport};
use tamarack_rpc::internal::{Counter, Purpose};
use tamarack_upkeep::{Episodes, flow};

use crate::Result;

/// Adds up the traffic.
pub struct Tallier {
    ledger: Arc<Ledger>,
    episodes: Episodes,
}

impl Tallier {
    pub(crate) fn new(ledger: Arc<Ledger>, episodes: Episodes) -> Self {
        Self { ledger, episodes }
    }

    /// As of each daemon's last report. A survey first makes that now.
    pub async fn report(&self) -> Result<TrafficReport> {
        let counters = self.ledger.metered().await?;
        let (repair, repairs) = self.episodes.report(&counters).await?;
        let pair = |it: &Counter| RackPair {
            from: it.from.clone(),
            to: it.to.clone(),
            purpose: it.purpose().word(),
            bytes: it.payload_bytes,
            wire_bytes: it.wire_bytes,
        };
        let flow = |purpose| Some(flow(&counters, purpose));
        Ok(TrafficReport {
            repair: Some(repair),
            put: flow(Purpose::Put),
            get: flow(Purpose::Get),
            rebalance: flow(Purpose::Rebalance),
            repack: flow(Purpose::Repack),
            recode: flow(Purpose::Recode),
            metadata: flow(Purpose::Metadata),
            control: flow(Purpose::Control),
            rack_pairs: counters.iter().map(pair).collect(),
            repairs,
        })
    }
}
