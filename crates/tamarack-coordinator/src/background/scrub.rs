//! Has every node check every byte that it holds. Only counts cross the network.
//!
//! A node drops a shard that fails and changes its generation, and the audit that follows queues
//! the repair.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tamarack_rpc::api::ScrubStatus;
use tamarack_rpc::internal::{Purpose, ScrubRequest};
use tamarack_rpc::store::ScrubRecord;

use super::REST;
use crate::cluster::racks::{CALL_DEADLINE, NodeLink};
use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result, unix_ms};

const STEP_BYTES: std::ops::RangeInclusive<u64> = (64 << 10)..=(16 << 20);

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
        self.metadata.commit(transaction).await.map(drop)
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
    pub(super) async fn scrub(&self) -> Result<Duration> {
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
                self.start_scrub().await?;
            }
            return Ok(REST);
        }
        let (topology, rate, started) =
            (&self.racks.serving()?, self.settings().await?.scrub_bytes_per_s, Instant::now());
        let max_bytes =
            if rate == 0 { *STEP_BYTES.end() } else { (rate / 4).clamp(*STEP_BYTES.start(), *STEP_BYTES.end()) };
        let steps = std::mem::take(&mut record.cursors).into_iter().map(|(node, start)| async move {
            let start = &start;
            let scrub = |mut client: NodeLink, target| async move {
                client.scrub(ScrubRequest { target: Some(target), start: start.clone(), max_bytes }).await
            };
            let step = self.racks.call_node(topology, &node, Purpose::Control, CALL_DEADLINE, scrub).await;
            (node, step)
        });
        let mut most_bytes = 0;
        for (node, step) in futures::future::join_all(steps).await {
            let Ok(step) = step else {
                status.skipped_nodes.push(node);
                continue;
            };
            status.checked_shards += step.shards;
            status.checked_bytes += step.bytes;
            status.damaged_shards += step.damaged;
            most_bytes = most_bytes.max(step.bytes);
            record.cursors.extend(step.next.map(|next| (node, next)));
        }
        if record.cursors.is_empty() {
            (status.running, status.finished_unix_ms) = (false, unix_ms());
        }
        let mut transaction = self.fenced(Transaction::local());
        transaction.check(keys::SCRUB, stored.as_ref()).put(keys::SCRUB, &record);
        self.metadata.commit(transaction).await?;
        Ok(if rate == 0 {
            Duration::ZERO
        } else {
            Duration::from_secs_f64(most_bytes as f64 / rate as f64).saturating_sub(started.elapsed())
        })
    }
}
