//! Object records: looking one up, listing them, and replacing, amending or deleting one.

use std::sync::Arc;

use futures::future::BoxFuture;
use tamarack_cluster::Cluster;
use tamarack_keyring::Keyring;
use tamarack_metadata::tables::{BUCKETS, HISTORIES, OBJECTS};
use tamarack_metadata::{Author, Metadata, ObjectName, Plan, Stored, Transaction, Try};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::{Attributes, BucketRecord, LockMode, ObjectRecord};

use crate::Result;
use crate::bucket::buckets::{Buckets, no_such_bucket};
use crate::bucket::configuration::describe_lock;
use crate::catalog::edit::Editor;
use crate::catalog::history;
use crate::catalog::listing::{self, ListQuery, Listing};
use crate::catalog::receipts::{WriteId, check_unsettled};
use crate::catalog::version_listing::{self, VersionListing};
use crate::encryption::revealing::{self, reveal, try_reveal};
use crate::foundation::Foundation;
use crate::limits::{check_attributes, check_bucket_name, check_key};
use crate::version::condition::Condition;
use crate::version::id::VersionId;
use crate::version::object::Object;

fn missing(ObjectName { bucket, key }: ObjectName<'_>, version: Option<&VersionId>) -> Failure {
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

/// The terms on which a version gets other tags or another lock.
#[derive(Debug, Clone, Copy, Default)]
pub struct Amendment<'a> {
    /// Without one, it is the current version.
    pub version: Option<&'a VersionId>,
    /// Whether retention in governance mode may be weakened.
    pub bypass_governance: bool,
}

/// What every change to a key begins by reading.
pub(crate) struct KeyRecords {
    pub(crate) bucket: Stored<BucketRecord>,
    pub(crate) current: Option<Stored<ObjectRecord>>,
}

/// Every version of every object.
pub struct Catalog {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    keyring: Arc<Keyring>,
    buckets: Arc<Buckets>,
    editor: Editor,
}

impl Catalog {
    pub(crate) fn new(below: &Foundation, buckets: Arc<Buckets>, editor: Editor) -> Self {
        let Foundation { metadata, cluster, keyring, .. } = below.clone();
        Self { metadata, cluster, keyring, buckets, editor }
    }

    /// One page of a bucket's keys.
    pub async fn list(&self, bucket: &str, query: ListQuery<'_>) -> Result<Listing> {
        self.buckets.record(bucket).await?;
        let mut page = listing::page(&self.metadata, bucket, query).await?;
        reveal(&self.keyring, &mut page.objects).await.map(|()| page)
    }

    /// One page of its versions. With `after`, that begins within the key `query.after`.
    pub async fn list_versions(
        &self,
        bucket: &str,
        query: ListQuery<'_>,
        after: Option<&VersionId>,
    ) -> Result<VersionListing> {
        self.buckets.record(bucket).await?;
        let mut page = version_listing::page(&self.metadata, bucket, query, after).await?;
        reveal(&self.keyring, &mut page.versions).await.map(|()| page)
    }

    /// The current version of an object.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<Object> {
        self.stat_version(ObjectName::new(bucket, key), None).await
    }

    /// The current version, or the one named. A delete marker counts as none.
    pub async fn stat_version(&self, name: ObjectName<'_>, version: Option<&VersionId>) -> Result<Object> {
        self.look_up(name, version).await?.filter(|it| !it.record.marker).ok_or_else(|| missing(name, version))
    }

    /// The newest version of a key, or the version named. Either may be a delete marker.
    pub fn look_up<'a>(
        &'a self,
        name: ObjectName<'a>,
        version: Option<&'a VersionId>,
    ) -> BoxFuture<'a, Result<Option<Object>>> {
        Box::pin(async move {
            self.check_name(name)?;
            let Some(mut record) = self.find(name, version).await? else { return Ok(None) };
            if !try_reveal(&self.keyring, &mut record)? {
                // The version could be collected during this wait, so it is looked up again afterwards.
                let keys = self.keyring.latest().await?;
                let Some(again) = self.find(name, version).await? else { return Ok(None) };
                record = again;
                keys.reveal(&mut record)?;
            }
            Ok(Some(Object::new(name.key, record)))
        })
    }

    async fn find(&self, name: ObjectName<'_>, version: Option<&VersionId>) -> Result<Option<ObjectRecord>> {
        let found = match version {
            Some(version) => history::find(&self.metadata, name, version).await?,
            None => self.metadata.get(&OBJECTS.at(&name.to_key())).await?,
        };
        Ok(match found {
            Some(stored) => Some(stored.record),
            None if self.buckets.record(name.bucket).await?.record.versioning() == Versioning::Unspecified => None,
            None if version.is_some() => None,
            None => self.metadata.get(&HISTORIES.at(&name.to_key())).await?.and_then(|it| it.record.marker),
        })
    }

    /// Makes a key read as absent. With versioning that adds a delete marker, as in S3 even if it was absent already.
    /// But a delete with a `condition` does nothing to an absent key.
    pub async fn delete(&self, bucket: &str, key: &str, condition: &Condition) -> Result<Deleted> {
        self.delete_as(None, ObjectName::new(bucket, key), condition).await
    }

    /// As [`delete`](Self::delete), under a name by which the write can be settled.
    pub async fn delete_as(
        &self,
        write: Option<WriteId>,
        name: ObjectName<'_>,
        condition: &Condition,
    ) -> Result<Deleted> {
        self.metadata.transact(|this_try| self.plan_delete(write, name, condition, this_try)).await
    }

    async fn plan_delete(
        &self,
        write: Option<WriteId>,
        name: ObjectName<'_>,
        condition: &Condition,
        this_try: Try,
    ) -> Result<Plan<Deleted>> {
        check_unsettled(&self.metadata, write, this_try).await?;
        let KeyRecords { bucket, current } = self.read(name).await?;
        let adds_marker =
            bucket.record.versioning() != Versioning::Unspecified && matches!(condition, Condition::Always);
        match &current {
            Some(it) => revealing::check(&self.keyring, condition, name.key, Some(&it.record)).await?,
            None if adds_marker => {}
            None => return Ok(Plan::no_change(Deleted::default())),
        }
        let existed = current.is_some();
        let mut transaction = Transaction::new();
        let mut edit = self.editor.open(&mut transaction, name, &bucket, current).await?;
        let marker = edit.hide().await?.map(|it| Object::new(name.key, it));
        edit.leave_receipt(write, None);
        edit.finish();
        Ok(Plan::new(transaction, Deleted { existed, marker }))
    }

    /// Deletes one version or delete marker for good, if `terms` allow that and it is not locked.
    pub async fn delete_version(
        &self,
        name: ObjectName<'_>,
        version: &VersionId,
        terms: VersionRemoval<'_>,
        by: &Author,
    ) -> Result<Deleted> {
        self.metadata.transact(|this_try| self.plan_removal(name, version, terms, by, this_try)).await
    }

    async fn plan_removal(
        &self,
        name: ObjectName<'_>,
        version: &VersionId,
        VersionRemoval { condition, bypass_governance, write }: VersionRemoval<'_>,
        by: &Author,
        this_try: Try,
    ) -> Result<Plan<Deleted>> {
        check_unsettled(&self.metadata, write, this_try).await?;
        let KeyRecords { bucket, current } = self.read(name).await?;
        let mut transaction = Transaction::new();
        let mut edit = self.editor.open(&mut transaction, name, &bucket, current).await?;
        let Some(found) = history::find(&self.metadata, name, version).await? else {
            return Ok(Plan::no_change(Deleted::default()));
        };
        let object = Object::new(name.key, found.record.clone());
        revealing::check(&self.keyring, condition, name.key, Some(&found.record)).await?;
        edit.remove(&found, bypass_governance).await?;
        edit.leave_receipt(write, None);
        edit.finish();
        if bypass_governance && object.lock().mode() == LockMode::Governance {
            let detail = format!("deleted version {}, which had {}", object.version(), describe_lock(object.lock()));
            by.note(&mut transaction, "object.bypass-governance", &name.to_string(), &detail);
        }
        Ok(Plan::new(transaction, Deleted { existed: true, marker: object.record.marker.then_some(object) }))
    }

    /// Gives a version the tags and the lock in what `change` makes of it.
    pub async fn amend(
        &self,
        name: ObjectName<'_>,
        terms: Amendment<'_>,
        by: &Author,
        change: impl Fn(&Object) -> Result<Attributes>,
    ) -> Result<Object> {
        self.metadata.transact(|_| self.plan_amendment(name, terms, by, &change)).await
    }

    async fn plan_amendment(
        &self,
        name: ObjectName<'_>,
        Amendment { version, bypass_governance }: Amendment<'_>,
        by: &Author,
        change: impl Fn(&Object) -> Result<Attributes>,
    ) -> Result<Plan<Object>> {
        let KeyRecords { bucket, current } = self.read(name).await?;
        let found = match version {
            Some(version) => history::find(&self.metadata, name, version).await?,
            None => current.clone(),
        };
        let found = found.filter(|it| !it.record.marker).ok_or_else(|| missing(name, version))?;
        let object = Object::new(name.key, found.record.clone());
        let Attributes { tags, lock, .. } = change(&object)?;
        let attributes = Attributes { tags, lock, ..object.attributes() };
        check_attributes(&attributes)?;
        let mut transaction = Transaction::new();
        let mut edit = self.editor.open(&mut transaction, name, &bucket, current).await?;
        let record = edit.amend(&found, attributes, bypass_governance)?;
        edit.finish();
        let new_lock = lock.unwrap_or_default();
        if new_lock != object.lock() {
            let detail = format!(
                "version {}: {}; was {}",
                object.version(),
                describe_lock(new_lock),
                describe_lock(object.lock())
            );
            by.note(&mut transaction, "object.lock", &name.to_string(), &detail);
        }
        Ok(Plan::new(transaction, Object::new(name.key, record)))
    }

    /// As [`Editor::reserve_order`].
    pub(crate) async fn reserve_order(&self, name: ObjectName<'_>, bucket: &BucketRecord) -> Result<u64> {
        self.editor.reserve_order(name, bucket).await
    }

    /// Plans to make `record` the object, if `condition` holds. The outcome is the record as it will be stored.
    pub(crate) async fn plan_put(
        &self,
        name: ObjectName<'_>,
        bucket: &Stored<BucketRecord>,
        record: &ObjectRecord,
        condition: &Condition,
        write: Option<WriteId>,
    ) -> Result<Plan<ObjectRecord>> {
        self.check_name(name)?;
        let current = self.metadata.get(&OBJECTS.at(&name.to_key())).await?;
        let mut transaction = Transaction::new();
        let mut edit = self.editor.open(&mut transaction, name, bucket, current).await?;
        let record = edit.push(record.clone(), condition).await?;
        edit.leave_receipt(write, Some(&record));
        edit.finish();
        Ok(Plan::new(transaction, record))
    }

    /// Fails unless `condition` holds now.
    pub(crate) async fn check(&self, name: ObjectName<'_>, condition: &Condition) -> Result<()> {
        let current = self.read(name).await?.current;
        revealing::check(&self.keyring, condition, name.key, current.as_ref().map(|it| &it.record)).await
    }

    pub(crate) async fn read(&self, name: ObjectName<'_>) -> Result<KeyRecords> {
        self.check_name(name)?;
        let (bucket, current) =
            self.metadata.get_pair((&BUCKETS.at(&name.bucket.to_owned()), &OBJECTS.at(&name.to_key()))).await?;
        Ok(KeyRecords { bucket: bucket.ok_or_else(|| no_such_bucket(name.bucket))?, current })
    }

    fn check_name(&self, name: ObjectName<'_>) -> Result<()> {
        check_bucket_name(name.bucket)?;
        check_key(name.key)?;
        self.cluster.serving().map(drop)
    }
}
