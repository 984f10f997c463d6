//! Buckets.

use std::sync::Arc;

use rand::Rng;
use tamarack_cluster::{Cluster, Pools};
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, OBJECTS};
use tamarack_metadata::{Id, Metadata, Name, Retries, Stored, Transaction};
use tamarack_rpc::api::Bucket;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::BucketRecord;

use crate::limits::check_bucket_name;
use crate::{Result, recode};

/// The buckets.
pub struct Buckets {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    pools: Arc<Pools>,
    host: Host,
    default_profile: Profile,
}

impl Buckets {
    pub(crate) fn new(
        metadata: Metadata,
        cluster: Arc<Cluster>,
        pools: Arc<Pools>,
        host: Host,
        default_profile: Profile,
    ) -> Self {
        Self { metadata, cluster, pools, host, default_profile }
    }

    /// Makes a bucket, with the coordinator's default profile unless one is given.
    pub async fn create(&self, name: &str, profile: Option<Profile>) -> Result<Bucket> {
        check_bucket_name(name)?;
        self.cluster.serving()?;
        let (key, profile) = (BUCKETS.at(&name.to_owned()), profile.unwrap_or(self.default_profile));
        let exists = || ErrorKind::BucketExists.because(format!("bucket {name:?} already exists"));
        if self.metadata.get(&key).await?.is_some() {
            return Err(exists());
        }
        let (id, pool) =
            (self.host.random(|it| it.random::<Id>()).to_vec().into(), self.pools.pool_for(profile).await?);
        let record = BucketRecord { id, pool, created_unix_ms: self.host.unix_ms(), closing: 0 };
        let mut transaction = Transaction::new();
        transaction.check(&key, None).put(&key, &record);
        if self.metadata.commit(transaction).await?.applied() {
            self.describe(name, &record).await
        } else {
            Err(exists())
        }
    }

    /// Deletes a bucket that has no objects. Its unfinished multipart uploads go with it.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let (key, retries) = (BUCKETS.at(&name.to_owned()), Retries::start());
        loop {
            let bucket = self.record(name).await?;
            let objects = &mut OBJECTS.under(&Name(name.to_owned()));
            if !self.metadata.page(objects, 1).await?.is_empty() {
                return Err(ErrorKind::BucketNotEmpty
                    .because(format!("bucket {name:?} is not empty; delete its objects first")));
            }
            // A commit cannot depend on a range being empty. So the first pass sets `closing`, which every put
            // clears, and the second deletes the bucket only if that is unchanged since before it looked.
            let (closed, mut transaction) = (bucket.record.closing != 0, Transaction::new());
            transaction.check(&key, Some(&bucket));
            if closed {
                recode::forget(transaction.delete(&key), name);
            } else {
                transaction.put(&key, &BucketRecord { closing: self.host.token(), ..bucket.record });
            }
            if self.metadata.commit(transaction).await?.applied() && closed {
                return Ok(());
            }
            retries.again()?;
        }
    }

    /// Every bucket, by name.
    pub async fn list(&self) -> Result<Vec<Bucket>> {
        self.cluster.serving()?;
        let mut buckets = Vec::new();
        for (name, bucket) in self.metadata.all(BUCKETS.scan()).await? {
            buckets.push(self.describe(&name, &bucket.record).await?);
        }
        Ok(buckets)
    }

    /// One bucket.
    pub async fn get(&self, name: &str) -> Result<Bucket> {
        self.describe(name, &self.record(name).await?.record).await
    }

    async fn describe(&self, name: &str, record: &BucketRecord) -> Result<Bucket> {
        let profile = self.cluster.topology_with(record.pool).await?.map.pool(record.pool)?.code.profile().to_string();
        Ok(Bucket { name: name.to_owned(), profile, created_unix_ms: record.created_unix_ms })
    }

    pub(crate) async fn record(&self, name: &str) -> Result<Stored<BucketRecord>> {
        self.cluster.serving()?;
        let missing = || ErrorKind::NoSuchBucket.because(format!("there is no bucket {name:?}"));
        check_bucket_name(name)?;
        self.metadata.get(&BUCKETS.at(&name.to_owned())).await?.ok_or_else(missing)
    }
}

/// Makes a write depend on its bucket, and fails any delete of the bucket that is under way.
pub(crate) fn write_into(transaction: &mut Transaction, name: &str, bucket: &Stored<BucketRecord>) {
    transaction.check(&BUCKETS.at(&name.to_owned()), Some(bucket));
    if bucket.record.closing != 0 {
        transaction.put(&BUCKETS.at(&name.to_owned()), &BucketRecord { closing: 0, ..bucket.record.clone() });
    }
}
