//! Object records: looking one up, listing them, replacing one, and deleting one.

use std::sync::Arc;

use tamarack_cluster::Cluster;
use tamarack_metadata::tables::{GARBAGE, OBJECTS};
use tamarack_metadata::{Address, Journalled, Metadata, Name, Place, Retries, Stored, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{GarbageRecord, ObjectRecord};

use crate::Result;
use crate::buckets::Buckets;
use crate::limits::{check_bucket_name, check_key};
use crate::listing::{self, ListQuery, Listing};
use crate::object::{Condition, Object, version_id};

/// Makes `transaction` depend on the record at `address`, and hands that record's blobs to the collector.
pub(crate) fn retire(
    transaction: &mut Transaction,
    address: &Address<ObjectRecord>,
    old: Option<&Stored<ObjectRecord>>,
) -> Result<()> {
    transaction.check(address, old);
    if let Some(Stored { record, .. }) = old.filter(|old| old.record.blobs.iter().any(|blob| blob.size > 0)) {
        transaction
            .put(&GARBAGE.at(&version_id(record)?), &GarbageRecord { blobs: record.blobs.clone(), unfinished: false });
    }
    Ok(())
}

fn place_of(bucket: &str, key: &str) -> Place<ObjectRecord, Journalled> {
    OBJECTS.at(&(Name(bucket.to_owned()), key.to_owned()))
}

/// The current version of every object.
pub struct Catalog {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    buckets: Arc<Buckets>,
}

impl Catalog {
    pub(crate) fn new(metadata: Metadata, cluster: Arc<Cluster>, buckets: Arc<Buckets>) -> Self {
        Self { metadata, cluster, buckets }
    }

    /// One page of a bucket's keys.
    pub async fn list(&self, bucket: &str, query: ListQuery<'_>) -> Result<Listing> {
        self.buckets.record(bucket).await?;
        listing::page(&self.metadata, bucket, query).await
    }

    /// The current version of an object.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<Object> {
        match self.record(bucket, key).await? {
            Some(stored) => Ok(Object::new(key, stored.record)),
            None => {
                self.buckets.record(bucket).await?;
                Err(ErrorKind::NoSuchKey.because(format!("there is no key {key:?} in bucket {bucket:?}")))
            }
        }
    }

    /// Deletes an object, and returns whether there was one. If there was none, `condition` is moot.
    pub async fn delete(&self, bucket: &str, key: &str, condition: &Condition) -> Result<bool> {
        let retries = Retries::start();
        loop {
            let Some(old) = self.record(bucket, key).await? else {
                return self.buckets.record(bucket).await.map(|_| false);
            };
            condition.check(key, Some(&Object::new(key, old.record.clone())))?;
            let (place, mut transaction) = (place_of(bucket, key), Transaction::new());
            retire(&mut transaction, &place, Some(&old))?;
            transaction.delete(&place);
            if self.metadata.commit(transaction).await?.applied() {
                return Ok(true);
            }
            retries.again()?;
        }
    }

    /// Adds to `transaction` the step that makes `record` the object, if `condition` holds.
    pub(crate) async fn replace(
        &self,
        transaction: &mut Transaction,
        (bucket, key): (&str, &str),
        record: &ObjectRecord,
        condition: &Condition,
    ) -> Result<()> {
        let (place, old) = (place_of(bucket, key), self.check((bucket, key), condition).await?);
        retire(transaction, &place, old.as_ref())?;
        transaction.put(&place, record);
        Ok(())
    }

    /// Fails unless `condition` holds now, and returns the record that it holds for.
    pub(crate) async fn check(
        &self,
        (bucket, key): (&str, &str),
        condition: &Condition,
    ) -> Result<Option<Stored<ObjectRecord>>> {
        let current = self.record(bucket, key).await?;
        condition.check(key, current.as_ref().map(|it| Object::new(key, it.record.clone())).as_ref())?;
        Ok(current)
    }

    async fn record(&self, bucket: &str, key: &str) -> Result<Option<Stored<ObjectRecord>>> {
        check_bucket_name(bucket)?;
        check_key(key)?;
        self.cluster.serving()?;
        self.metadata.get(&place_of(bucket, key)).await
    }
}
