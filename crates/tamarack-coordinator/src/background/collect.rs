//! Gives back the space of deleted, replaced and abandoned objects.
//!
//! A stripe's record goes before its shards, so that repair cannot bring it back, and the garbage
//! record goes last, so that a crash loses track of nothing. Each step is safe to repeat.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tamarack_rpc::api::CompactResponse;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{BlobId, StripeId, parse_slot_prefix};
use tamarack_rpc::internal::{CompactRequest, KeyRange, Purpose};
use tamarack_rpc::store::{BucketRecord, GarbageRecord};

use super::REST;
use super::audit::mark;
use crate::cluster::racks::NodeLink;
use crate::metadata::keys::{self, Reason};
use crate::metadata::{PAGE, Transaction};
use crate::objects::stripes::stripe_ids;
use crate::session::BEAT_INTERVAL;
use crate::{Coordinator, Result, Retries, unix_ms};

/// Garbage is left this long, so that a read that had only just begun has pinned it and said so.
const DELAY: Duration = BEAT_INTERVAL.saturating_mul(3);
const RECORDS_PER_DELAY: usize = 50_000;
const RECORDS_PER_COMMIT: usize = 256;
const STRIPES_PER_COMMIT: usize = 512;
/// How long a compaction waits for a sweep that finishes nothing.
const SWEEP_PATIENCE: Duration = Duration::from_secs(600);
const COMPACT_DEADLINE: Duration = Duration::from_secs(100);

impl Coordinator {
    pub(super) async fn collect_in_background(&self) -> Result<Duration> {
        if !self.is_frozen().await? {
            self.expire_uploads().await?;
            self.collect().await?;
        }
        Ok(2 * REST)
    }

    /// Collects now, removes orphans, and has each node rewrite its files.
    pub(crate) async fn compact(&self) -> Result<CompactResponse> {
        self.racks.serving()?;
        self.collect_in_background().await?;
        self.audit_everything(Reason::Sweep).await?;
        self.wait_for_sweeps().await?;
        let topology = &self.survey().await;
        let compactions = topology.map.nodes.keys().map(|node| async move {
            let compact = |mut client: NodeLink, target| async move {
                client.compact(CompactRequest { target: Some(target) }).await
            };
            loop {
                match self.racks.call_node(topology, node, Purpose::Control, COMPACT_DEADLINE, compact).await {
                    Ok(response) if response.more => {}
                    outcome => return outcome.is_err().then(|| node.clone()),
                }
            }
        });
        Ok(CompactResponse {
            skipped_nodes: futures::future::join_all(compactions).await.into_iter().flatten().collect(),
        })
    }

    async fn wait_for_sweeps(&self) -> Result<()> {
        let (mut fewest, mut since) = (usize::MAX, Instant::now());
        loop {
            match self.auditable(&self.racks.serving()?, &self.marks(Reason::Sweep).await?).len() {
                0 if self.weigh_orphans().await? => fewest = usize::MAX,
                // The leader may have weighed them first, and asked for another sweep.
                0 if self.auditable(&self.racks.serving()?, &self.marks(Reason::Sweep).await?).is_empty() => {
                    return Ok(());
                }
                left if left < fewest => (fewest, since) = (left, Instant::now()),
                _ if since.elapsed() > SWEEP_PATIENCE => {
                    let message = "the search for orphaned shards has stalled; the coordinator's log says why";
                    return Err(ErrorKind::Internal.because(message));
                }
                _ => {}
            }
            tokio::time::sleep(REST / 5).await;
        }
    }

    async fn expire_uploads(&self) -> Result<()> {
        let mut range = KeyRange::of_prefix(keys::UPLOADS);
        loop {
            let uploads = self.multipart_page(&mut range, PAGE).await?;
            if uploads.is_empty() {
                return Ok(());
            }
            let buckets = self.metadata.all::<BucketRecord>(keys::BUCKETS).await?;
            let buckets: Vec<Bytes> = buckets.into_iter().map(|(_, bucket)| bucket.record.id).collect();
            for upload in uploads.iter().filter(|upload| self.is_abandoned(upload, &buckets, unix_ms())) {
                match self.abort_multipart(upload).await {
                    Err(failure) if failure.kind != ErrorKind::NotFound => return Err(failure),
                    _ => {}
                }
            }
        }
    }

    async fn collect(&self) -> Result<()> {
        let mut range = KeyRange::of_prefix(keys::GARBAGE);
        loop {
            let mut found = Vec::new();
            while found.len() < RECORDS_PER_DELAY {
                let page = self.metadata.page::<GarbageRecord>(&mut range, RECORDS_PER_COMMIT).await?;
                if page.is_empty() {
                    break;
                }
                found.extend(page.into_iter().map(|(key, _)| key));
            }
            if found.is_empty() {
                return Ok(());
            }
            let more = found.len() >= RECORDS_PER_DELAY;
            tokio::time::sleep(DELAY).await;
            let usage = self.usage().await?;
            found.retain(|key| BlobId::from_bytes(&key[keys::GARBAGE.len()..]).is_some_and(|id| usage.is_idle(id)));
            for keys in found.chunks(RECORDS_PER_COMMIT) {
                self.collect_records(keys).await?;
            }
            if !more {
                return Ok(());
            }
        }
    }

    /// Reads the records again, since an upload that has now finished has removed its own.
    async fn collect_records(&self, keys: &[Bytes]) -> Result<()> {
        let (mut done, mut blobs) = (Transaction::journalled(), Vec::new());
        for (key, stored) in keys.iter().zip(self.metadata.get_many::<GarbageRecord>(keys.to_vec()).await?) {
            if let Some(stored) = stored {
                done.check(key, Some(&stored)).delete(key);
                blobs.extend(stored.record.blobs);
            }
        }
        let mut ids = Vec::new();
        for blob in &blobs {
            for id in stripe_ids(blob) {
                ids.push(id);
                if ids.len() == STRIPES_PER_COMMIT {
                    self.collect_stripes(&std::mem::take(&mut ids)).await?;
                }
            }
        }
        self.collect_stripes(&ids).await?;
        // A record that has changed meanwhile is collected in the next round.
        self.metadata.attempt(done).await
    }

    async fn collect_stripes(&self, ids: &[StripeId]) -> Result<()> {
        let (_step, mut retries) = (self.collecting.lock().await, Retries::new());
        loop {
            let mut transaction = Transaction::journalled();
            self.stripes(ids).await?.iter().for_each(|stripe| stripe.remove(&mut transaction));
            if transaction.changes_nothing() || self.metadata.commit(transaction).await?.applied() {
                break;
            }
            retries.again()?;
        }
        let (topology, mut by_node) = (&self.refresh_map().await?, BTreeMap::<&str, Vec<Bytes>>::new());
        for id in ids {
            for (slot, node) in topology.map.group(id.group)?.nodes.iter().enumerate() {
                by_node.entry(node).or_default().push(id.shard_key(slot));
            }
        }
        let deletes = by_node.iter().map(|(node, keys)| async move {
            self.racks.delete_keys(topology, node, keys.clone()).await.err().map(|_| keys)
        });
        let missed = futures::future::join_all(deletes).await;
        let missed: std::collections::BTreeSet<_> =
            missed.into_iter().flatten().flatten().filter_map(|key| parse_slot_prefix(key)).collect();
        let mut transaction = Transaction::local();
        missed.into_iter().for_each(|(group, slot)| mark(&mut transaction, Reason::Sweep, group, slot));
        self.metadata.require(transaction).await
    }
}
