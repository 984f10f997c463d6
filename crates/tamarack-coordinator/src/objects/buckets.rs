//! Buckets, and the pool of groups that each profile gets with its first bucket.

use std::time::Duration;

use tamarack_code::Profile;
use tamarack_rpc::api::Bucket;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::store::{BucketRecord, ObjectRecord, PoolRecord};

use super::limits::check_bucket_name;
use crate::cluster::placement::place;
use crate::metadata::{Stored, Transaction, keys};
use crate::{Coordinator, Result, Retries, unix_ms};

/// Until the nodes have been steady for this long, more of them may be about to report.
const JOINING: Duration = Duration::from_secs(5);

pub(super) fn bucket_key(name: &str) -> bytes::Bytes {
    keys::of(keys::BUCKETS, name)
}

impl Coordinator {
    /// Fails unless a bucket may have this name.
    pub fn check_bucket_name(name: &str) -> Result<()> {
        check_bucket_name(name)
    }

    /// Makes a bucket, with the coordinator's default profile unless one is given.
    pub async fn create_bucket(&self, name: &str, profile: Option<Profile>) -> Result<Bucket> {
        check_bucket_name(name)?;
        self.racks.serving()?;
        let (key, profile) = (bucket_key(name), profile.unwrap_or(self.config.profile));
        let exists = || ErrorKind::BucketExists.because(format!("bucket {name:?} already exists"));
        if self.metadata.get::<BucketRecord>(&key).await?.is_some() {
            return Err(exists());
        }
        let (id, pool) = (rand::random::<[u8; 16]>().to_vec().into(), self.pool_for(profile).await?);
        let record = BucketRecord { id, pool, created_unix_ms: unix_ms(), closing: 0 };
        let mut transaction = Transaction::journalled();
        transaction.check::<BucketRecord>(&key, None).put(&key, &record);
        if self.metadata.commit(transaction).await?.applied() {
            self.describe_bucket(name, &record).await
        } else {
            Err(exists())
        }
    }

    async fn pool_for(&self, profile: Profile) -> Result<u32> {
        let mut retries = Retries::new();
        loop {
            if let Some((pool, _)) = self.refresh_map().await?.map.pool_of(profile) {
                return Ok(pool);
            }
            self.register_nodes().await?;
            let topology = self.racks.topology();
            let (map, sites) = (&topology.map, topology.sites());
            let joining = self.racks.now() < topology.view.changed + JOINING;
            let kind = if joining { ErrorKind::Unavailable } else { ErrorKind::Invalid };
            let groups = place(profile, &sites)
                .map_err(|short| kind.because(format!("{short}; add nodes or choose a smaller profile")))?;
            let pool = map.groups.last_key_value().map_or(1, |(last, _)| last + 1);
            let record = PoolRecord { profile: Some(profile.into()), group_count: groups.len() as u32 };
            let mut transaction = Transaction::journalled();
            map.advance(&mut transaction).put(&keys::of(keys::POOLS, pool.to_be_bytes()), &record);
            for (id, slots) in (pool..).zip(groups) {
                map.put_group(&mut transaction, id, slots.into_iter().map(|site| sites[site].name.clone()).collect());
            }
            if map.pool_of(profile).is_none() {
                self.metadata.attempt(transaction).await?;
            }
            retries.again()?;
        }
    }

    /// Deletes a bucket that has no objects. Its unfinished multipart uploads go with it.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        let (key, mut retries) = (bucket_key(name), Retries::new());
        loop {
            let bucket = self.bucket_record(name).await?;
            let objects = &mut KeyRange::of_prefix(&keys::object(name, ""));
            if !self.metadata.page::<ObjectRecord>(objects, 1).await?.is_empty() {
                return Err(ErrorKind::BucketNotEmpty
                    .because(format!("bucket {name:?} is not empty; delete its objects first")));
            }
            // Every put clears `closing`, so a bucket that was empty under it is empty still.
            let (closed, mut transaction) = (bucket.record.closing != 0, Transaction::journalled());
            transaction.check(&key, Some(&bucket));
            if closed {
                transaction.delete(&key);
            } else {
                transaction.put(&key, &BucketRecord { closing: rand::random_range(1..=u64::MAX), ..bucket.record });
            }
            if self.metadata.commit(transaction).await?.applied() && closed {
                return Ok(());
            }
            retries.again()?;
        }
    }

    /// Every bucket, by name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>> {
        self.racks.serving()?;
        let mut buckets = Vec::new();
        for (key, bucket) in self.metadata.all(keys::BUCKETS).await? {
            buckets.push(self.describe_bucket(&keys::parse_name(&key), &bucket.record).await?);
        }
        Ok(buckets)
    }

    /// One bucket.
    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        self.describe_bucket(name, &self.bucket_record(name).await?.record).await
    }

    async fn describe_bucket(&self, name: &str, record: &BucketRecord) -> Result<Bucket> {
        let profile = self.topology_with(record.pool).await?.map.pool(record.pool)?.code.profile().to_string();
        Ok(Bucket { name: name.to_owned(), profile, created_unix_ms: record.created_unix_ms })
    }

    /// The topology, refreshed if another coordinator has only just made `pool`.
    pub(super) async fn topology_with(&self, pool: u32) -> Result<crate::cluster::topology::Topology> {
        let topology = self.racks.serving()?;
        if topology.map.pools.contains_key(&pool) { Ok(topology) } else { self.refresh_map().await }
    }

    pub(super) async fn bucket_record(&self, name: &str) -> Result<Stored<BucketRecord>> {
        self.racks.serving()?;
        let missing = || ErrorKind::NoSuchBucket.because(format!("there is no bucket {name:?}"));
        check_bucket_name(name)?;
        self.metadata.get(&bucket_key(name)).await?.ok_or_else(missing)
    }
}

/// Makes a write depend on its bucket, and fails any delete of the bucket that is under way.
pub(super) fn write_into(transaction: &mut Transaction, name: &str, bucket: &Stored<BucketRecord>) {
    transaction.check(&bucket_key(name), Some(bucket));
    if bucket.record.closing != 0 {
        transaction.put(&bucket_key(name), &BucketRecord { closing: 0, ..bucket.record.clone() });
    }
}
