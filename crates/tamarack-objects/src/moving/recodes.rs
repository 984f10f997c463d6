//! A recode moves a bucket into another pool: that of another profile, or a larger one of the same.
//!
//! One commit points the bucket at the new pool. Every write depends on the bucket's record, so from then on each
//! either lands in that pool, or began earlier and notes its object as a *laggard* in its own commit. Upkeep goes once
//! through the bucket's versions, and then through the laggards.

use std::sync::Arc;

use tamarack_cluster::{Cluster, Pool, Pools, ProfileChoice, Topology, is_weaker};
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, LAGGARDS, OBSTACLES, RECODED_BYTES, RECODED_OBJECTS, RECODES};
use tamarack_metadata::{Author, Metadata, Name, Plan, Transaction};
use tamarack_rpc::api::RecodeStatus;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{BucketRecord, Cursor, PoolRole, RecodeRecord};

use crate::Result;
use crate::bucket::buckets::Buckets;
use crate::bucket::recode_records;
use crate::foundation::Foundation;
use crate::moving::workload::Workload;

/// Whether a bucket has a version that its recode must still look at, though the cursor may have passed it.
pub async fn has_laggards(metadata: &Metadata, bucket: &str) -> Result<bool> {
    Ok(!metadata.page(&mut LAGGARDS.under(&Name(bucket.to_owned())), 1).await?.is_empty())
}

/// A change of one bucket's pool.
struct Switch<'a> {
    bucket: &'a str,
    from_pool: u32,
    to_pool: u32,
    workload: &'a Workload,
    /// Whether the bucket followed the cluster when this was decided, and whether it is to.
    followed: bool,
    follows: bool,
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
    pub async fn start(&self, name: &str, choice: Option<ProfileChoice>, by: &Author) -> Result<RecodeStatus> {
        self.start_from(name, &self.buckets.record(name).await?.record, choice, by).await
    }

    /// The buckets that follow the cluster and are due for another pool, each with its record. No bucket is given a weaker
    /// profile than it has, unless a drain has left too few nodes for that.
    pub async fn due(&self, topology: &Topology) -> Result<Vec<(String, BucketRecord)>> {
        let Some(fitted) = topology.map.fitted else { return Ok(Vec::new()) };
        let hardware = topology.map.hardware();
        let is_due = |pool: &Pool| match pool.code.profile() {
            own if own == fitted => self.pools.is_outgrown(topology, pool),
            own => !hardware.holds(own) || !is_weaker(fitted, own),
        };
        let pools = Vec::from_iter(
            topology
                .map
                .pools
                .iter()
                .filter(|(_, pool)| pool.role != PoolRole::StandIn && is_due(pool))
                .map(|(id, _)| *id),
        );
        if pools.is_empty() {
            return Ok(Vec::new());
        }
        let buckets = self.metadata.all(BUCKETS.scan()).await?.into_iter().map(|(name, it)| (name, it.record));
        Ok(buckets.filter(|(_, bucket)| bucket.follows_cluster && pools.contains(&bucket.pool)).collect())
    }

    /// As [`start`](Self::start), and it fails unless the bucket still has the pool and the choice of its `record`.
    pub async fn start_from(
        &self,
        name: &str,
        record: &BucketRecord,
        choice: Option<ProfileChoice>,
        by: &Author,
    ) -> Result<RecodeStatus> {
        let place = RECODES.at(&name.to_owned());
        let (current, followed) = (record.pool, record.follows_cluster);
        let follows = choice.map_or(followed, |choice| choice == ProfileChoice::Auto);
        let own = self.cluster.topology_with(current).await?.map.pool(current)?.code.profile();
        let profile = match choice {
            Some(choice) => self.pools.resolve(choice).await?,
            None => own,
        };
        // So a caller can come back to follow a recode, even while that is waiting for racks.
        if let Some(last) = self.metadata.get(&place).await?.filter(|_| profile == own && follows == followed)
            && let status @ RecodeStatus { running: true, .. } = self.status(&last.record).await?
        {
            return Ok(status);
        }
        self.cluster.survey().await;
        let proposal = self.pools.propose(profile).await?;
        let workload = Workload::measure(&self.metadata, name, proposal.pool).await?;
        if proposal.pool != Some(current) {
            workload.check_room(&self.cluster.refresh_map().await?, &proposal)?;
        }
        let pool = self.pools.accept(&proposal).await?;
        let switch = Switch { bucket: name, from_pool: current, to_pool: pool, workload: &workload, followed, follows };
        self.status(&self.metadata.transact(|_| self.plan_switch(&switch, by)).await?).await
    }

    async fn plan_switch(&self, switch: &Switch<'_>, by: &Author) -> Result<Plan<RecodeRecord>> {
        let Switch { bucket: name, from_pool, to_pool, workload, followed, follows } = *switch;
        let place = RECODES.at(&name.to_owned());
        let bucket = self.buckets.record(name).await?;
        let last = self.metadata.get(&place).await?;
        let now = (bucket.record.pool, bucket.record.follows_cluster);
        if ![(from_pool, followed), (to_pool, follows)].contains(&now) {
            return Err(ErrorKind::Unavailable.because(format!("another recode of {name:?} has just begun; try again")));
        }
        // There was nothing to do, or another caller has just begun the same.
        let is_needless = now == (to_pool, follows) && (workload.objects == 0 || from_pool != to_pool);
        if let Some(last) = last.as_ref().filter(|_| is_needless) {
            return Ok(Plan::no_change(last.record.clone()));
        }
        let map = self.cluster.topology_with(to_pool).await?.map;
        let from = map.pool(from_pool)?;
        let to = map.pool(to_pool)?;
        let status = RecodeStatus {
            bucket: name.to_owned(),
            profile: to.code.profile().to_string(),
            groups: to.group_count,
            total_objects: workload.objects,
            total_bytes: workload.object_bytes,
            started_unix_ms: self.host.date().latest,
            ..RecodeStatus::default()
        };
        let mut transaction = Transaction::new();
        self.pools.occupy(&mut transaction, to_pool).await?;
        recode_records::forget(&mut transaction, name);
        let detail = format!("from profile {} to {}", from.code.profile(), status.profile);
        by.note(&mut transaction, "placement.recode", name, &detail);
        let record = RecodeRecord { status: Some(status), cursor: Some(Cursor::default()) };
        transaction.check(&place, last.as_ref()).put(&place, &record);
        let bucket_place = BUCKETS.at(&name.to_owned());
        transaction
            .check(&bucket_place, Some(&bucket))
            .put(&bucket_place, &BucketRecord { pool: to_pool, follows_cluster: follows, ..bucket.record });
        Ok(Plan::new(transaction, record))
    }

    /// Whether some bucket that follows the cluster has objects that its recode has yet to move.
    pub async fn is_following(&self) -> Result<bool> {
        for recode in self.list().await?.iter().filter(|recode| recode.running) {
            if self.metadata.get(&BUCKETS.at(&recode.bucket)).await?.is_some_and(|it| it.record.follows_cluster) {
                return Ok(true);
            }
        }
        Ok(false)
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
        let obstacle = obstacle.map(|it| it.record.message).unwrap_or_default();
        Ok(RecodeStatus { running, moved_objects, moved_bytes, obstacle, ..status })
    }
}
