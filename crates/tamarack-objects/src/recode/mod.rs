//! A recode moves a bucket into another pool: that of another profile, or a larger one of the same.
//!
//! One commit points the bucket at the new pool. Every write depends on the bucket's record, so from then on each
//! either lands in that pool, or began earlier and notes its object as a *laggard* in its own commit. Upkeep goes once
//! through the bucket's versions, and then through the laggards. An object moves by compare-and-swap of its record, in
//! which only the place of its bytes changes, so a put or a delete that races with it always wins.
//!
//! | Module | Job |
//! |---|---|
//! | this one | the records; beginning a recode, and reporting on it |
//! | `workload` | what there is to move, and whether the nodes have room for it |
//! | `rewrite` | moving one object that has stripes of its own; members move as in a [merge](crate::packs) |

mod rewrite;
mod workload;

use std::sync::Arc;

use tamarack_cluster::{Cluster, ClusterMap, Pools};
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, LAGGARDS, OBSTACLES, RECODED_BYTES, RECODED_OBJECTS, RECODES};
use tamarack_metadata::{Author, Metadata, Name, Retries, Transaction, VersionKey};
use tamarack_rpc::api::RecodeStatus;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{BucketRecord, Cursor, ObjectRecord, RecodeRecord};

use crate::Result;
use crate::buckets::Buckets;
use crate::foundation::Foundation;
pub use rewrite::{Rewrite, Rewriter};
use workload::Workload;

/// The objects with stripes of their own that a recode moves at a time.
pub const OBJECTS_AT_ONCE: usize = 4;

/// Whether some of an object's bytes are in another pool than this.
pub fn is_outside(map: &ClusterMap, pool: u32, record: &ObjectRecord) -> bool {
    has_blob_outside(pool, record) || record.member.is_some_and(|it| map.pool_of_group(it.group) != Some(pool))
}

fn has_blob_outside(pool: u32, record: &ObjectRecord) -> bool {
    record.blobs.iter().any(|blob| blob.size > 0 && blob.pool != pool)
}

/// For a commit that writes or moves a version's `record`, and depends on its bucket having `pool`.
pub(crate) fn note_if_laggard(
    transaction: &mut Transaction,
    name: (&str, &str),
    (map, pool): (&ClusterMap, u32),
    record: &ObjectRecord,
) {
    if is_outside(map, pool, record) {
        transaction.add(&LAGGARDS.at(&VersionKey::new(name, record.order)), 1);
    }
}

/// Whether a bucket has any.
pub async fn has_laggards(metadata: &Metadata, bucket: &str) -> Result<bool> {
    Ok(!metadata.page(&mut LAGGARDS.under(&Name(bucket.to_owned())), 1).await?.is_empty())
}

/// For the commit that moves an object.
pub(crate) fn count_move(transaction: &mut Transaction, bucket: &str, bytes: u64) {
    transaction
        .add(&RECODED_OBJECTS.at(&bucket.to_owned()), 1)
        .add(&RECODED_BYTES.at(&bucket.to_owned()), bytes as i64);
}

/// Removes the figures of a bucket's last recode. Its laggards are left for upkeep to clear.
pub(crate) fn forget(transaction: &mut Transaction, bucket: &str) {
    let name = &bucket.to_owned();
    transaction.delete(&RECODES.at(name)).delete(&RECODED_OBJECTS.at(name)).delete(&RECODED_BYTES.at(name));
    transaction.delete(&OBSTACLES.at(name));
}

/// Begins recodes, and says how they are doing.
pub struct Recodes {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    pools: Arc<Pools>,
    host: Host,
    buckets: Arc<Buckets>,
}

impl Recodes {
    pub(crate) fn new(below: &Foundation, pools: Arc<Pools>, buckets: Arc<Buckets>) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, pools, host, buckets }
    }

    /// Sends a bucket's new writes to a pool of `profile`, or of its own, that suits the cluster's size. It takes the
    /// place of any recode to another profile, and changes nothing while one to the same is running.
    pub async fn start(&self, name: &str, profile: Option<Profile>, by: &Author) -> Result<RecodeStatus> {
        let (place, current) = (RECODES.at(&name.to_owned()), self.buckets.record(name).await?.record.pool);
        let own = self.cluster.topology_with(current).await?.map.pool(current)?.code.profile();
        let profile = profile.unwrap_or(own);
        // So a caller can come back to follow a recode, even while that is waiting for racks.
        if let Some(last) = self.metadata.get(&place).await?.filter(|_| profile == own)
            && let status @ RecodeStatus { running: true, .. } = self.status(&last.record).await?
        {
            return Ok(status);
        }
        self.cluster.survey().await;
        let proposal = self.pools.propose(profile).await?;
        let workload =
            Workload::measure(&self.metadata, &self.cluster.refresh_map().await?.map, name, proposal.pool).await?;
        if proposal.pool != Some(current) {
            workload.check_room(&self.cluster.serving()?, &proposal)?;
        }
        let pool = self.pools.accept(&proposal).await?;
        let retries = Retries::start();
        loop {
            let (bucket, last) = (self.buckets.record(name).await?, self.metadata.get(&place).await?);
            if ![current, pool].contains(&bucket.record.pool) {
                return Err(
                    ErrorKind::Unavailable.because(format!("another recode of {name:?} has just begun; try again"))
                );
            }
            // There was nothing to do, or another caller has just begun the same.
            if let Some(last) =
                last.as_ref().filter(|_| bucket.record.pool == pool && (workload.objects == 0 || current != pool))
            {
                return self.status(&last.record).await;
            }
            let status = RecodeStatus {
                bucket: name.to_owned(),
                profile: profile.to_string(),
                groups: self.cluster.topology_with(pool).await?.map.pool(pool)?.group_count,
                total_objects: workload.objects,
                total_bytes: workload.bytes(),
                started_unix_ms: self.host.date().latest,
                ..RecodeStatus::default()
            };
            let (record, mut transaction) =
                (RecodeRecord { status: Some(status), cursor: Some(Cursor::default()) }, Transaction::new());
            forget(&mut transaction, name);
            by.note(&mut transaction, "placement.recode", name, &format!("from profile {own} to {profile}"));
            transaction
                .check(&place, last.as_ref())
                .put(&place, &record)
                .check(&BUCKETS.at(&name.to_owned()), Some(&bucket));
            transaction.put(&BUCKETS.at(&name.to_owned()), &BucketRecord { pool, ..bucket.record });
            if self.metadata.commit(transaction).await?.applied() {
                return self.status(&record).await;
            }
            retries.again()?;
        }
    }

    /// The latest recode of each bucket that has had one.
    pub async fn list(&self) -> Result<Vec<RecodeStatus>> {
        let mut statuses = Vec::new();
        for (_, stored) in self.metadata.all(RECODES.scan()).await? {
            statuses.push(self.status(&stored.record).await?);
        }
        Ok(statuses)
    }

    async fn status(&self, record: &RecodeRecord) -> Result<RecodeStatus> {
        let status = record.status.clone().unwrap_or_default();
        let has_laggards = has_laggards(&self.metadata, &status.bucket).await?;
        // Read last, so that the figures of a recode that has stopped running are final.
        let [moved_objects, moved_bytes] =
            self.metadata.numbers([&RECODED_OBJECTS.at(&status.bucket), &RECODED_BYTES.at(&status.bucket)]).await?;
        let running = status.finished_unix_ms == 0 || has_laggards;
        let obstacle = self.metadata.get(&OBSTACLES.at(&status.bucket)).await?.filter(|_| running);
        let obstacle = obstacle.map(|it| it.record).unwrap_or_default();
        Ok(RecodeStatus { running, moved_objects, moved_bytes, obstacle, ..status })
    }
}
