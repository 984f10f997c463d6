//! Object records: looking one up, listing them, and replacing, amending or deleting one.

use std::sync::Arc;

use futures::future::BoxFuture;
use tamarack_cluster::Cluster;
use tamarack_metadata::tables::{BUCKETS, GARBAGE, HISTORIES, OBJECTS};
use tamarack_metadata::{Address, Author, Metadata, Retries, Stored, Transaction};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::{Attributes, BucketRecord, GarbageRecord, LockMode, ObjectRecord};

use crate::buckets::{Buckets, no_such_bucket};
use crate::changes::describe_lock;
use crate::limits::{check_attributes, check_bucket_name, check_key};
use crate::listing::{self, ListQuery, Listing};
use crate::object::{Condition, Object, blobs_id};
use crate::receipts::{WriteId, check_unsettled};
use crate::versions::{self, Editor, VersionId, VersionListing, object_key, place_of};
use crate::{Result, packs};

/// Makes `transaction` depend on the record at `address`, and [gives up](give_up) that record's bytes.
pub(crate) fn retire(
    transaction: &mut Transaction,
    address: &Address<ObjectRecord>,
    old: Option<&Stored<ObjectRecord>>,
) -> Result<()> {
    transaction.check(address, old);
    old.map_or(Ok(()), |old| give_up(transaction, &old.record))
}

/// Hands a record's blobs to the collector, and counts its run of a pack as dead. `transaction` must fail if the record
/// has changed.
pub(crate) fn give_up(transaction: &mut Transaction, record: &ObjectRecord) -> Result<()> {
    if let Some(member) = record.member {
        packs::leave(transaction, member);
    }
    if record.blobs.iter().any(|blob| blob.size > 0) {
        transaction
            .put(&GARBAGE.at(&blobs_id(record)?), &GarbageRecord { blobs: record.blobs.clone(), unfinished: false });
    }
    Ok(())
}

fn missing((bucket, key): (&str, &str), version: Option<&VersionId>) -> Failure {
    let what = if version.is_some() { "such version of" } else { "key" };
    ErrorKind::NoSuchKey.because(format!("there is no {what} {key:?} in bucket {bucket:?}"))
}

/// What a delete has done.
#[derive(Debug, Default)]
pub struct Deleted {
    /// Whether there was such an object or version.
    pub existed: bool,
    /// The delete marker that it has added, or the one that it has deleted.
    pub marker: Option<Object>,
}

/// The terms on which a version is deleted for good.
#[derive(Debug, Clone, Copy)]
pub struct VersionRemoval<'a> {
    /// What must hold for that version.
    pub condition: &'a Condition,
    /// Whether it goes even under retention in governance mode.
    pub bypass_governance: bool,
    /// The name under which the delete can be settled.
    pub write: Option<WriteId>,
}

/// Every version of every object.
pub struct Catalog {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    buckets: Arc<Buckets>,
    editor: Editor,
}

impl Catalog {
    pub(crate) fn new(metadata: Metadata, cluster: Arc<Cluster>, buckets: Arc<Buckets>, editor: Editor) -> Self {
        Self { metadata, cluster, buckets, editor }
    }

    /// One page of a bucket's keys.
    pub async fn list(&self, bucket: &str, query: ListQuery<'_>) -> Result<Listing> {
        self.buckets.record(bucket).await?;
        listing::page(&self.metadata, bucket, query).await
    }

    /// One page of its versions. With `after`, that begins within the key `query.after`.
    pub async fn list_versions(
        &self,
        bucket: &str,
        query: ListQuery<'_>,
        after: Option<&VersionId>,
    ) -> Result<VersionListing> {
        self.buckets.record(bucket).await?;
        versions::page(&self.metadata, bucket, query, after).await
    }

    /// The current version of an object.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<Object> {
        self.stat_version((bucket, key), None).await
    }

    /// That, or the version named. A delete marker counts as none.
    pub async fn stat_version(&self, name: (&str, &str), version: Option<&VersionId>) -> Result<Object> {
        self.look_up(name, version).await?.filter(|it| !it.record.marker).ok_or_else(|| missing(name, version))
    }

    /// The newest version of a key, or the version named. Either may be a delete marker.
    pub fn look_up<'a>(
        &'a self,
        name: (&'a str, &'a str),
        version: Option<&'a VersionId>,
    ) -> BoxFuture<'a, Result<Option<Object>>> {
        Box::pin(async move {
            self.check_name(name)?;
            let found = match version {
                Some(version) => versions::find(&self.metadata, name, version).await?,
                None => self.metadata.get(&OBJECTS.at(&object_key(name))).await?,
            };
            let record = match found {
                Some(stored) => Some(stored.record),
                None if self.buckets.record(name.0).await?.record.versioning() == Versioning::Unspecified => None,
                None if version.is_some() => None,
                None => self.metadata.get(&HISTORIES.at(&object_key(name))).await?.and_then(|it| it.record.marker),
            };
            Ok(record.map(|it| Object::new(name.1, it)))
        })
    }

    /// Makes a key read as absent. With versioning that adds a delete marker, as in S3 even if it was absent already.
    /// But a delete with a `condition` does nothing to an absent key.
    pub async fn delete(&self, bucket: &str, key: &str, condition: &Condition) -> Result<Deleted> {
        self.delete_as(None, (bucket, key), condition).await
    }

    /// The same, under a name by which it can be settled.
    pub async fn delete_as(
        &self,
        write: Option<WriteId>,
        (bucket, key): (&str, &str),
        condition: &Condition,
    ) -> Result<Deleted> {
        let retries = Retries::start();
        loop {
            let ((home, current), mut transaction) = (self.read((bucket, key)).await?, Transaction::new());
            let marks = home.record.versioning() != Versioning::Unspecified && matches!(condition, Condition::Always);
            match &current {
                Some(it) => condition.check(key, Some(&Object::new(key, it.record.clone())))?,
                None if marks => {}
                None => return Ok(Deleted::default()),
            }
            let existed = current.is_some();
            let mut edit = self.editor.open(&mut transaction, (bucket, key), &home, current).await?;
            let marker = edit.hide().await?.map(|it| Object::new(key, it));
            edit.sign(write, None);
            edit.finish();
            if self.metadata.commit(transaction).await?.applied() {
                return Ok(Deleted { existed, marker });
            }
            check_unsettled(&self.metadata, write).await?;
            retries.again()?;
        }
    }

    /// Deletes one version or delete marker for good, if `condition` holds for it and it is not locked.
    pub async fn delete_version(
        &self,
        name: (&str, &str),
        version: &VersionId,
        (condition, bypass_governance): (&Condition, bool),
        by: &Author,
    ) -> Result<Deleted> {
        self.remove_version(name, version, VersionRemoval { condition, bypass_governance, write: None }, by).await
    }

    /// The same, on terms that can name the write.
    pub async fn remove_version(
        &self,
        name: (&str, &str),
        version: &VersionId,
        VersionRemoval { condition, bypass_governance, write }: VersionRemoval<'_>,
        by: &Author,
    ) -> Result<Deleted> {
        let retries = Retries::start();
        loop {
            let ((home, current), mut transaction) = (self.read(name).await?, Transaction::new());
            let mut edit = self.editor.open(&mut transaction, name, &home, current).await?;
            let Some(found) = versions::find(&self.metadata, name, version).await? else {
                return Ok(Deleted::default());
            };
            let object = Object::new(name.1, found.record.clone());
            condition.check(name.1, Some(&object))?;
            edit.remove(&found, bypass_governance).await?;
            edit.sign(write, None);
            edit.finish();
            if bypass_governance && object.lock().mode() == LockMode::Governance {
                let detail =
                    format!("deleted version {}, which had {}", object.version(), describe_lock(object.lock()));
                by.note(&mut transaction, "object.bypass-governance", &format!("{}/{}", name.0, name.1), &detail);
            }
            if self.metadata.commit(transaction).await?.applied() {
                return Ok(Deleted { existed: true, marker: object.record.marker.then_some(object) });
            }
            check_unsettled(&self.metadata, write).await?;
            retries.again()?;
        }
    }

    /// Gives the current version, or the one named, the tags and the lock in what `change` makes of it.
    pub async fn amend(
        &self,
        name: (&str, &str),
        (version, bypass_governance): (Option<&VersionId>, bool),
        by: &Author,
        change: impl Fn(&Object) -> Result<Attributes>,
    ) -> Result<Object> {
        let retries = Retries::start();
        loop {
            let ((home, current), mut transaction) = (self.read(name).await?, Transaction::new());
            let found = match version {
                Some(version) => versions::find(&self.metadata, name, version).await?,
                None => current.clone(),
            };
            let found = found.filter(|it| !it.record.marker).ok_or_else(|| missing(name, version))?;
            let object = Object::new(name.1, found.record.clone());
            let Attributes { tags, lock, .. } = change(&object)?;
            let attributes = Attributes { tags, lock, ..object.attributes() };
            check_attributes(&attributes)?;
            let mut edit = self.editor.open(&mut transaction, name, &home, current).await?;
            let record = edit.amend(&found, attributes, bypass_governance)?;
            edit.finish();
            if let (old, new) = (object.lock(), lock.unwrap_or_default())
                && old != new
            {
                let detail =
                    format!("version {}: {}; was {}", object.version(), describe_lock(new), describe_lock(old));
                by.note(&mut transaction, "object.lock", &format!("{}/{}", name.0, name.1), &detail);
            }
            if self.metadata.commit(transaction).await?.applied() {
                return Ok(Object::new(name.1, record));
            }
            retries.again()?;
        }
    }

    /// As [`Editor::reserve_order`].
    pub(crate) async fn reserve_order(&self, name: (&str, &str), bucket: &BucketRecord) -> Result<u64> {
        self.editor.reserve_order(name, bucket).await
    }

    /// Adds to `transaction` the step that makes `record` the object, if `condition` holds. Returns it as it will be stored.
    pub(crate) async fn replace(
        &self,
        transaction: &mut Transaction,
        (name, bucket): ((&str, &str), &Stored<BucketRecord>),
        record: &ObjectRecord,
        condition: &Condition,
    ) -> Result<ObjectRecord> {
        self.check_name(name)?;
        let current = self.metadata.get(&OBJECTS.at(&object_key(name))).await?;
        let mut edit = self.editor.open(transaction, name, bucket, current).await?;
        edit.push(record.clone(), condition).await.inspect(|_| edit.finish())
    }

    /// Adds to `transaction` the step that gives a version's bytes the place in `record`, if its record is still `old`.
    pub(crate) async fn relocate(
        &self,
        transaction: &mut Transaction,
        name: (&str, &str),
        old: &Stored<ObjectRecord>,
        record: &ObjectRecord,
    ) -> Result<()> {
        let place = place_of(name, record);
        if self.metadata.get(&place).await?.as_ref() != Some(old) {
            return Err(ErrorKind::ConditionFailed.because("it has changed meanwhile"));
        }
        retire(transaction, &place, Some(old))?;
        transaction.put(&place, record);
        Ok(())
    }

    /// Fails unless `condition` holds now.
    pub(crate) async fn check(&self, name: (&str, &str), condition: &Condition) -> Result<()> {
        condition.check(name.1, self.read(name).await?.1.map(|it| Object::new(name.1, it.record)).as_ref())
    }

    /// A key's bucket, and its current object.
    pub(crate) async fn read(
        &self,
        name: (&str, &str),
    ) -> Result<(Stored<BucketRecord>, Option<Stored<ObjectRecord>>)> {
        self.check_name(name)?;
        let places = (BUCKETS.at(&name.0.to_owned()), OBJECTS.at(&object_key(name)));
        let (bucket, current) = self.metadata.get_pair((&places.0, &places.1)).await?;
        Ok((bucket.ok_or_else(|| no_such_bucket(name.0))?, current))
    }

    fn check_name(&self, (bucket, key): (&str, &str)) -> Result<()> {
        check_bucket_name(bucket)?;
        check_key(key)?;
        self.cluster.serving().map(drop)
    }
}
