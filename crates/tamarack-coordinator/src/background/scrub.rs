//! Has every node check every byte that it holds. Only counts cross the network.
//!
//! A node reports each shard that fails, and the audit that follows queues the repair. A pass does not
//! wait for a node that is down, which goes on from where it stopped when it is back.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tamarack_rpc::api::ScrubStatus;
use tamarack_rpc::internal::{Purpose, ScrubRequest};
use tamarack_rpc::store::ScrubRecord;

use super::REST;
use super::pace::Debt;
use crate::cluster::racks::{CALL_DEADLINE, NodeLink};
use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result, unix_ms};

const STEP_BYTES: std::ops::RangeInclusive<u64> = (64 << 10)..=(16 << 20);
/// How long a pass waits for a node that is up and whose calls fail.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Scrubbing {
    /// Kept here and not paid by a rest, which any change in the cluster would cut short.
    debt: Debt,
    failing_since: BTreeMap<String, Instant>,
}

impl Coordinator {
    /// Starts a pass from the beginning, so that it covers everything as of now.
    pub(crate) async fn start_scrub(&self) -> Result<()> {
        let topology = self.racks.serving()?;
        let holders = topology
            .map
            .nodes
            .keys()
            .filter(|node| topology.disk(node).is_some() || topology.map.slots().any(|it| it.2 == *node));
        let cursors = holders.map(|node| (node.clone(), Bytes::new())).collect();
        let record = ScrubRecord {
            status: Some(ScrubStatus { running: true, ..ScrubStatus::default() }),
            cursors,
            pass: rand::random(),
        };
        let mut transaction = Transaction::local();
        transaction.put(keys::SCRUB, &record);
        self.metadata.require(transaction).await
    }

    pub(crate) async fn scrub_status(&self) -> Result<ScrubStatus> {
        Ok(self
            .metadata
            .get::<ScrubRecord>(keys::SCRUB)
            .await?
            .and_then(|stored| stored.record.status)
            .unwrap_or_default())
    }

    /// Takes each node one step further.
    pub(super) async fn scrub(&self, state: &mut Scrubbing) -> Result<Duration> {
        let stored = self.metadata.get::<ScrubRecord>(keys::SCRUB).await?;
        let mut record = stored.as_ref().map(|stored| stored.record.clone()).unwrap_or_default();
        let status = record.status.get_or_insert_default();
        if !status.running {
            // With no pass yet, the wait runs from the first bucket.
            let first_bucket =
                async { Ok::<_, crate::Failure>(self.buckets().await?.iter().map(|it| it.created_unix_ms).min()) };
            let since = if status.finished_unix_ms == 0 { first_bucket.await? } else { Some(status.finished_unix_ms) };
            if since.is_some_and(|since| {
                Duration::from_millis(unix_ms().saturating_sub(since)) > self.config.scrub_interval
            }) {
                return self.start_scrub().await.map(|()| REST);
            }
            if record.cursors.is_empty() {
                return Ok(REST);
            }
        }
        let (topology, rate) = (&self.racks.serving()?, self.settings().await?.scrub_bytes_per_s);
        if let wait = state.debt.wait(rate)
            && !wait.is_zero()
        {
            return Ok(wait.min(REST));
        }
        let max_bytes =
            if rate == 0 { *STEP_BYTES.end() } else { (rate / 4).clamp(*STEP_BYTES.start(), *STEP_BYTES.end()) };
        let steps = std::mem::take(&mut record.cursors).into_iter().map(|(node, start)| async move {
            let request = &ScrubRequest { target: None, start, max_bytes };
            let scrub = |mut client: NodeLink, target| async move {
                client.scrub(ScrubRequest { target: Some(target), ..request.clone() }).await
            };
            let step = self.racks.call_node(topology, &node, Purpose::Control, CALL_DEADLINE, scrub).await;
            (node, request.start.clone(), step)
        });
        let mut most_bytes = None;
        status.skipped_nodes.clear();
        for (node, start, step) in futures::future::join_all(steps).await {
            let Ok(step) = step else {
                let since = state.failing_since.entry(node.clone()).or_insert_with(Instant::now);
                if topology.view.report(&node).is_none() || since.elapsed() > PATIENCE {
                    status.skipped_nodes.push(node.clone());
                }
                record.cursors.insert(node, start);
                continue;
            };
            state.failing_since.remove(&node);
            status.checked_shards += step.shards;
            status.checked_bytes += step.bytes;
            status.damaged_shards += step.damaged;
            most_bytes = most_bytes.max(Some(step.bytes));
            record.cursors.extend(step.next.map(|next| (node, next)));
        }
        state.debt.add(most_bytes.unwrap_or(0));
        if status.running && record.cursors.len() == status.skipped_nodes.len() {
            (status.running, status.finished_unix_ms) = (false, unix_ms());
        }
        if stored.as_ref().is_none_or(|stored| stored.record != record) {
            let mut transaction = self.fenced(Transaction::local());
            transaction.check(keys::SCRUB, stored.as_ref()).put(keys::SCRUB, &record);
            // This fails if a new pass has begun, which then takes over.
            self.metadata.attempt(transaction).await?;
        }
        Ok(if most_bytes.is_some() { Duration::ZERO } else { REST })
    }
}
