//! An upload: one put, or one part of a multipart upload.
//!
//! Its bytes are encrypted, and go into a new [blob](crate::writing::blob) as they arrive. If they turn out to be few, none has been stored
//! yet, and they [wait for a pack](crate::writing::queue) instead.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use tamarack_cluster::Cluster;
use tamarack_host::Host;
use tamarack_keyring::{Keyring, Keys, Protection};
use tamarack_metadata::{Metadata, ObjectName, Plan, Retries, Stored, Transaction, Try};
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::frames::stored_bytes;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::{Attributes, BucketRecord, ObjectRecord};
use tokio::sync::OwnedSemaphorePermit;

use crate::Result;
use crate::bucket::buckets::{Buckets, write_into};
use crate::catalog::objects::Catalog;
use crate::catalog::receipts::{WriteId, check_unsettled};
use crate::encryption::commit::KeyGuard;
use crate::encryption::sealing::Sealing;
use crate::extents::packs;
use crate::foundation::Foundation;
use crate::limits::{check_attributes, check_key, check_size};
use crate::load::Load;
use crate::requester::Requester;
use crate::version::condition::Condition;
use crate::version::object::Encrypted;
use crate::version::object::Object;
use crate::writing::blob::{BlobWriter, Blobs, NewBlob};
use crate::writing::multipart::Multipart;
use crate::writing::queue::PutQueue;
use crate::writing::small_puts::SmallPut;

/// What is known of an upload at its start.
#[derive(Clone, Copy)]
pub struct NewUpload<'a> {
    /// The object.
    pub name: ObjectName<'a>,
    /// If it is given, the upload must have exactly this length.
    pub expected_bytes: Option<u64>,
    /// Those that the commit will be given. They are checked now too, to fail before any bytes move.
    pub attributes: &'a Attributes,
    /// The same goes for its condition.
    pub condition: &'a Condition,
    /// What it is encrypted under; `None` for its bucket's default.
    pub protection: Option<&'a Protection>,
    /// The client's request, for the logs.
    pub request: RequestId,
}

/// Starts uploads.
pub struct Uploads {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    keyring: Arc<Keyring>,
    key_guard: KeyGuard,
    buckets: Arc<Buckets>,
    catalog: Arc<Catalog>,
    blobs: Arc<Blobs>,
    small_puts: PutQueue,
    load: Arc<Load>,
}

/// An upload under way. Dropping it stores nothing, and gives its space back.
pub struct Upload {
    target: Target,
    blob: BlobWriter,
    /// It is there until the upload is committed.
    sealing: Option<Sealing>,
    expected_bytes: Option<u64>,
    tally: Tally,
    /// Its place among its key's versions, if that was taken at its start; else 0.
    reserved_order: u64,
    _place: OwnedSemaphorePermit,
}

/// The key that an upload is for. It plans the upload's commit.
struct Target {
    uploads: Arc<Uploads>,
    keys: Arc<Keys>,
    request: RequestId,
    write: Option<WriteId>,
    bucket_name: String,
    /// As it was at the start.
    bucket: Stored<BucketRecord>,
    key: String,
}

impl Uploads {
    pub(crate) fn new(
        below: &Foundation,
        buckets: Arc<Buckets>,
        catalog: Arc<Catalog>,
        blobs: Arc<Blobs>,
        small_puts: PutQueue,
        load: Arc<Load>,
    ) -> Self {
        let Foundation { metadata, cluster, host, keyring, .. } = below.clone();
        Self {
            metadata,
            cluster,
            host,
            keyring,
            key_guard: KeyGuard::new(below),
            buckets,
            catalog,
            blobs,
            small_puts,
            load,
        }
    }

    /// Starts an upload.
    pub fn start<'a>(self: &'a Arc<Self>, new: NewUpload<'a>) -> BoxFuture<'a, Result<Upload>> {
        Box::pin(async move {
            let NewUpload { name, expected_bytes, attributes, condition, protection, request } = new;
            check_key(name.key)?;
            check_size(expected_bytes.unwrap_or(0))?;
            let place = self.load.admit_upload()?;
            let bucket = self.buckets.record(name.bucket).await?;
            self.buckets.admit(&bucket.record, attributes)?;
            self.metadata.custody().check_room()?;
            if !matches!(condition, Condition::Always) {
                self.catalog.check(name, condition).await?;
            }
            let protection = self.buckets.protection(name.bucket, &bucket.record, protection).await?;
            let keys = self.keyring.current().await?;
            let sealing = Some(Sealing::begin(Arc::clone(&keys), &self.host, protection, expected_bytes)?);
            let stored_bytes = expected_bytes.map(|bytes| stored_bytes(bytes, self.host.sizes().frame_bytes));
            let new_blob = NewBlob {
                name,
                pool: bucket.record.pool,
                expected_bytes: stored_bytes,
                requester: Requester::client(request),
            };
            let blob = self.blobs.begin(new_blob).await?;
            let target = Target {
                uploads: Arc::clone(self),
                keys,
                request,
                write: None,
                bucket_name: name.bucket.to_owned(),
                bucket,
                key: name.key.to_owned(),
            };
            Ok(Upload {
                target,
                blob,
                sealing,
                expected_bytes,
                tally: Tally::default(),
                reserved_order: 0,
                _place: place,
            })
        })
    }
}

impl Upload {
    /// The length and checksum of the bytes so far.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// How its bytes are encrypted.
    pub fn encryption(&self) -> Option<Encrypted<'_>> {
        self.sealing.as_ref().map(Sealing::encryption).map(|it| Encrypted::of(&it.key_name, &it.customer_check))
    }

    /// Gives its [`commit`](Self::commit) a name by which it can be settled.
    pub fn named(mut self, write: Option<WriteId>) -> Self {
        self.target.write = write;
        self
    }

    /// Takes its place among its key's versions now, and returns the id that it will then have, if its bucket keeps versions.
    /// Only a racing write can give it another.
    pub async fn reserve_version(&mut self) -> Result<Option<String>> {
        let Target { uploads, bucket, key, .. } = &self.target;
        self.reserved_order = uploads.catalog.reserve_order(self.target.name(), &bucket.record).await?;
        let record =
            ObjectRecord { order: self.reserved_order, version: self.blob.id().to_bytes(), ..Default::default() };
        Ok((record.order != 0).then(|| Object::new(key, record).version()))
    }

    /// Awaits the client's next bytes. All such waiting must go through here, so that the upload can
    /// give back its share of the coordinator's memory if the client is slow.
    pub async fn wait_for<T>(&mut self, next: impl Future<Output = T>) -> T {
        self.blob.wait_for(next).await
    }

    /// Takes the next bytes. It waits while the cluster catches up.
    pub fn write<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            self.tally.update(bytes);
            check_size(self.tally.bytes())?;
            if let Some(expected) = self.expected_bytes.filter(|expected| self.tally.bytes() > *expected) {
                return Err(
                    ErrorKind::BadUpload.because(format!("the upload is longer than the {expected} bytes announced"))
                );
            }
            while let Some(frame) = self.sealing.as_mut().and_then(|it| it.next_frame(&mut bytes)) {
                self.blob.write(frame).await?;
            }
            Ok(())
        })
    }

    /// Makes the bytes an object, if `condition` holds.
    pub fn commit<'a>(mut self, attributes: Attributes, condition: &'a Condition) -> BoxFuture<'a, Result<Object>> {
        Box::pin(async move {
            let mut record = self.seal(attributes).await?;
            let small = self.blob.take_if_small();
            record.extents = self.blob.finish().await?;
            let stored = match small {
                Some(bytes) => self.target.put_small(bytes, self.blob.first_group(), record, condition).await?,
                None => self.blob.commit(|this_try| self.target.plan_put(&record, condition, this_try)).await?,
            };
            self.target.describe(stored)
        })
    }

    /// Makes the bytes one part of a multipart upload, in place of any with that number. If they were copied from the
    /// upload's own key, it must replace that `copied_version`, or it would undo a later write.
    pub async fn commit_part(
        mut self,
        attributes: Attributes,
        multipart: &Multipart,
        number: u32,
        copied_version: Option<String>,
    ) -> Result<Object> {
        multipart.check_bucket(&self.target.bucket.record)?;
        let mut record = self.seal(attributes).await?;
        record.extents = self.blob.finish().await?;
        record.copied_version = copied_version.unwrap_or_default();
        self.blob.commit(|this_try| self.target.plan_part(multipart, number, &record, this_try)).await?;
        self.target.describe(record)
    }

    /// Makes the bytes take the place of the `old` part that they were read from, unless that has been sent again since.
    pub(crate) async fn recommit_part(mut self, multipart: &Multipart, number: u32, old: &ObjectRecord) -> Result<()> {
        let ObjectRecord { modified_unix_ms, copied_version, attributes, .. } = old.clone();
        let sealed = self.seal(attributes.unwrap_or_default()).await?;
        let record = ObjectRecord { extents: self.blob.finish().await?, modified_unix_ms, copied_version, ..sealed };
        let (target, record) = (&self.target, &record);
        let plan = |this_try| async move {
            let mut plan = target.plan_part(multipart, number, record, this_try).await?;
            let is_unchanged =
                multipart.require_part(&target.uploads.metadata, &mut plan.transaction, number, old).await?;
            Ok(if is_unchanged { plan } else { Plan::no_change(()) })
        };
        self.blob.commit(plan).await
    }

    /// Writes the last frame, and returns all of the record but its extents.
    async fn seal(&mut self, attributes: Attributes) -> Result<ObjectRecord> {
        check_attributes(&attributes)?;
        if let Some(expected) = self.expected_bytes.filter(|expected| self.tally.bytes() != *expected) {
            let message = format!("the upload ended after {} of {expected} bytes", self.tally.bytes());
            return Err(ErrorKind::BadUpload.because(message));
        }
        let (seal, last_frame) = self.sealing.take().expect("a commit consumes the upload").finish();
        self.blob.write(&last_frame).await?;
        seal.apply(ObjectRecord {
            // No other write has had this id, and that is all that a version needs of it.
            version: self.blob.id().to_bytes(),
            size: self.tally.bytes(),
            crc64: self.tally.crc64(),
            modified_unix_ms: self.target.uploads.host.date().latest,
            order: self.reserved_order,
            attributes: Some(attributes),
            ..ObjectRecord::default()
        })
    }
}

impl Target {
    fn name(&self) -> ObjectName<'_> {
        ObjectName::new(&self.bucket_name, &self.key)
    }

    /// What has been committed. It goes by the keys of the start, so that it cannot fail for want of one.
    fn describe(&self, mut record: ObjectRecord) -> Result<Object> {
        self.keys.reveal(&mut record)?;
        Ok(Object::new(&self.key, record))
    }

    /// The bucket's record, which is read again only once a commit on the first has failed.
    async fn bucket(&self, this_try: Try) -> Result<Cow<'_, Stored<BucketRecord>>> {
        if this_try == Try::First {
            return Ok(Cow::Borrowed(&self.bucket));
        }
        let bucket = self.uploads.buckets.record(&self.bucket_name).await?;
        if bucket.record.id != self.bucket.record.id {
            let message = format!("bucket {:?} was deleted during the upload", self.bucket_name);
            return Err(ErrorKind::NoSuchBucket.because(message));
        }
        Ok(Cow::Owned(bucket))
    }

    async fn plan_put(
        &self,
        record: &ObjectRecord,
        condition: &Condition,
        mut this_try: Try,
    ) -> Result<Plan<ObjectRecord>> {
        let Uploads { metadata, catalog, .. } = &*self.uploads;
        check_unsettled(metadata, self.write, this_try).await?;
        let retries = Retries::start();
        loop {
            let bucket = self.bucket(this_try).await?;
            let plan = catalog.plan_put(self.name(), &bucket, record, condition, self.write).await;
            if !is_outdated(&bucket.record, &plan) {
                return plan;
            }
            this_try = retries.again()?;
        }
    }

    async fn plan_part(
        &self,
        multipart: &Multipart,
        number: u32,
        record: &ObjectRecord,
        this_try: Try,
    ) -> Result<Plan<()>> {
        let bucket = self.bucket(this_try).await?;
        let mut record = record.clone();
        let mut transaction = Transaction::new();
        self.uploads.key_guard.admit(&mut transaction, &mut record).await?;
        transaction.append(multipart.replace_part(&self.uploads.metadata, number, &record).await?);
        write_into(&mut transaction, &self.bucket_name, &bucket);
        Ok(Plan::new(transaction, ()))
    }

    /// Goes in one pack after another until no other change to its key or bucket comes first. Returns the stored record.
    async fn put_small(
        &self,
        bytes: Bytes,
        group_turn: u32,
        record: ObjectRecord,
        condition: &Condition,
    ) -> Result<ObjectRecord> {
        let Uploads { metadata, cluster, host, small_puts, .. } = &*self.uploads;
        let retries = Retries::start();
        let mut this_try = Try::First;
        loop {
            check_unsettled(metadata, self.write, this_try).await?;
            // A recode may have given the bucket another pool since the start, and a pack is in that of all its members.
            let bucket = self.bucket(this_try).await?;
            let pool = cluster.topology_with(bucket.record.pool).await?.map.pool(bucket.record.pool)?.clone();
            let put = SmallPut {
                request: self.request,
                bucket_name: self.bucket_name.clone(),
                bucket: Stored::clone(&bucket),
                key: self.key.clone(),
                group: bucket.record.pool + group_turn % pool.group_count,
                bytes: bytes.clone(),
                record: record.clone(),
                condition: condition.clone(),
                write: self.write,
            };
            let outcome = small_puts.put(put, packs::full_weight(pool.code.profile(), host.sizes())).await;
            if !is_outdated(&bucket.record, &outcome)
                && let Some(stored) = outcome?
            {
                return Ok(stored);
            }
            this_try = retries.again()?;
        }
    }
}

/// Whether a put has met a lock, though the record of its bucket has no object lock. That record is then out of date, and
/// the bucket now keeps what a put replaces, so the put can go ahead with the new one.
fn is_outdated<T>(bucket: &BucketRecord, tried: &Result<T>) -> bool {
    bucket.locking.is_none() && tried.as_ref().is_err_and(|failure| failure.kind == ErrorKind::Locked)
}
