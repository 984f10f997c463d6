//! Object records: looking one up, listing them, replacing one, and deleting one.

use std::sync::Arc;

use tamarack_cluster::Cluster;
use tamarack_metadata::tables::{GARBAGE, OBJECTS};
use tamarack_metadata::{Address, Journalled, Metadata, Name, Place, Retries, Stored, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{GarbageRecord, ObjectRecord};

use crate::buckets::Buckets;
use crate::limits::{check_bucket_name, check_key};
use crate::listing::{self, ListQuery, Listing};
use crate::object::{Condition, Object, blobs_id};
use crate::{Result, packs};

/// Makes `transaction` depend on the record at `address`, and gives up that record's bytes: its blobs go to the
/// collector, and its run of a pack is counted as dead.
pub(crate) fn retire(
    transaction: &mut Transaction,
    address: &Address<ObjectRecord>,
    old: Option<&Stored<ObjectRecord>>,
) -> Result<()> {
    transaction.check(address, old);
    if let Some(member) = old.and_then(|old| old.record.member) {
        packs::leave(transaction, member);
    }
    if let Some(Stored { record, .. }) = old.filter(|old| old.record.blobs.iter().any(|blob| blob.size > 0)) {
        transaction
            .put(&GARBAGE.at(&blobs_id(record)?), &GarbageRecord { blobs: record.blobs.clone(), unfinished: false });
    }
    Ok(())
}

pub(crate) fn place_of((bucket, key): (&str, &str)) -> Place<ObjectRecord, Journalled> {
    OBJECTS.at(&(Name(bucket.to_owned()), key.to_owned()))
}

/// Adds to `transaction` the step that makes `record` the object in place of `old`, if `condition` holds for that.
pub(crate) fn supersede(
    transaction: &mut Transaction,
    (bucket, key): (&str, &str),
    old: Option<&Stored<ObjectRecord>>,
    record: &ObjectRecord,
    condition: &Condition,
) -> Result<()> {
    condition.check(key, old.map(|it| Object::new(key, it.record.clone())).as_ref())?;
    let place = place_of((bucket, key));
    retire(transaction, &place, old)?;
    transaction.put(&place, record);
    Ok(())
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
            let (place, mut transaction) = (place_of((bucket, key)), Transaction::new());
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
        supersede(transaction, (bucket, key), self.record(bucket, key).await?.as_ref(), record, condition)
    }

    /// Adds to `transaction` the step that gives an object's bytes the place in `record`, if its record is still `old`.
    pub(crate) async fn relocate(
        &self,
        transaction: &mut Transaction,
        (bucket, key): (&str, &str),
        old: &Stored<ObjectRecord>,
        record: &ObjectRecord,
    ) -> Result<()> {
        if self.record(bucket, key).await?.as_ref() != Some(old) {
            return Err(ErrorKind::ConditionFailed.because("it has changed meanwhile"));
        }
        supersede(transaction, (bucket, key), Some(old), record, &Condition::Always)
    }

    /// Fails unless `condition` holds now.
    pub(crate) async fn check(&self, (bucket, key): (&str, &str), condition: &Condition) -> Result<()> {
        condition.check(key, self.record(bucket, key).await?.map(|it| Object::new(key, it.record)).as_ref())
    }

    async fn record(&self, bucket: &str, key: &str) -> Result<Option<Stored<ObjectRecord>>> {
        check_bucket_name(bucket)?;
        check_key(key)?;
        self.cluster.serving()?;
        self.metadata.get(&place_of((bucket, key))).await
    }
}
