//! Uploads in parts. Each part is a blob, so completing one only joins records.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tamarack_cluster::Sessions;
use tamarack_host::Host;
use tamarack_keyring::{CustomerKey, Keyring, Protection};
use tamarack_metadata::tables::{BUCKETS, EPOCH, PART_COUNTS, PARTS, UPLOADS};
use tamarack_metadata::{Id, Metadata, ObjectName, Plan, Stored, Transaction, UploadKey};
use tamarack_rpc::checksum::combine;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::extents;
use tamarack_rpc::store::{self, Attributes, BucketRecord, Encryption, MultipartRecord, ObjectRecord};

use crate::Result;
use crate::bucket::buckets::Buckets;
use crate::catalog::listing::ListQuery;
use crate::catalog::objects::Catalog;
use crate::encryption::revealing::reveal;
use crate::extents::ownership::give_up;
use crate::foundation::Foundation;
use crate::limits::{check_key, check_size};
use crate::version::condition::Condition;
use crate::version::object::{Encrypted, Object};
use crate::writing::safety::Safety;

const RECENT_VERSIONS: usize = 10;

/// An upload's parts, by number.
type StoredParts = BTreeMap<u32, Stored<ObjectRecord>>;

/// An upload that has begun and is neither complete nor aborted.
#[derive(Debug, Clone)]
pub struct Multipart {
    /// The object's key.
    pub key: String,
    /// Later uploads have higher ids.
    pub id: String,
    /// What was said at its start.
    pub record: MultipartRecord,
    place: UploadKey,
}

/// A part's number, and the part as if it were an object.
pub type Part = (u32, Object);

/// Where a listing of uploads goes on.
#[derive(Debug, Clone, Copy)]
pub struct UploadMarker<'a> {
    /// The last key that was listed.
    pub key: &'a str,
    /// The last of that key's uploads. Without it, the listing goes on after them all.
    pub id: Option<&'a str>,
}

/// What is said at the start of an upload in parts.
pub struct NewMultipart<'a> {
    /// The object.
    pub name: ObjectName<'a>,
    /// Its attributes.
    pub attributes: Attributes,
    /// Whether the S3 checksum covers the whole object rather than the parts' checksums.
    pub full_checksum: bool,
    /// It can only be on ETags, and must hold now and when the upload is completed.
    pub condition: &'a Condition,
    /// What it is encrypted under; `None` for its bucket's default.
    pub protection: Option<&'a Protection>,
}

/// What an upload's parts should become.
#[derive(Debug, Default)]
pub struct Assembly {
    /// The numbers of the parts to keep, in order.
    pub numbers: Vec<u32>,
    /// The object's attributes.
    pub attributes: Attributes,
}

fn no_such_upload() -> Failure {
    ErrorKind::NotFound.because("there is no such upload; it may have been completed, aborted or expired")
}

fn parse_id(text: &str) -> Option<Id> {
    hex::decode(text).ok()?.try_into().ok()
}

impl Multipart {
    pub(crate) fn new(place: UploadKey, record: MultipartRecord) -> Self {
        Self { key: place.key.clone(), id: hex::encode(place.id), record, place }
    }

    /// What its object will be encrypted under.
    pub fn encryption(&self) -> Encrypted<'_> {
        Encrypted::of(&self.record.key_name, &self.record.customer_check)
    }

    /// That of a part. It fails unless the part has come with the `customer` key that the upload began with, if any.
    pub fn protection(&self, customer: Option<CustomerKey>) -> Result<Protection> {
        CustomerKey::verify(customer.as_ref(), &self.record.customer_check)?;
        Ok(customer.map_or_else(|| self.protection_by_cluster(), Protection::Customer))
    }

    fn protection_by_cluster(&self) -> Protection {
        match self.encryption() {
            Encrypted::Named(name) => Protection::Named(name.to_owned()),
            _ => Protection::Cluster,
        }
    }

    /// Fails if `bucket` only has the name of the one in which the upload began.
    pub(crate) fn check_bucket(&self, bucket: &BucketRecord) -> Result<()> {
        if bucket.id == self.place.bucket { Ok(()) } else { Err(no_such_upload()) }
    }

    /// What was asked of its key when it began.
    fn condition(&self) -> Condition {
        match (&*self.record.if_match, &*self.record.if_none_match) {
            ("", "") => Condition::Always,
            ("*", _) => Condition::Etag(None),
            ("", "*") => Condition::Absent,
            ("", etag) => Condition::OtherEtag(etag.to_owned()),
            (etag, _) => Condition::Etag(Some(etag.to_owned())),
        }
    }

    /// A transaction that makes `record` one of the parts.
    pub(crate) async fn replace_part(
        &self,
        metadata: &Metadata,
        number: u32,
        record: &ObjectRecord,
    ) -> Result<Transaction> {
        let mut transaction = Transaction::new();
        self.require_open(metadata, &mut transaction).await?;
        let place = PARTS.at(&(self.place.id, number));
        let old = metadata.get(&place).await?;
        if let Some(old) = &old {
            give_up(&mut transaction, &old.record.extents);
        }
        transaction.check(&place, old.as_ref()).put(&place, record).add(&PART_COUNTS.at(&self.place.id), 1);
        Ok(transaction)
    }

    pub(crate) async fn part(&self, metadata: &Metadata, number: u32) -> Result<Option<ObjectRecord>> {
        Ok(metadata.get(&PARTS.at(&(self.place.id, number))).await?.map(|it| it.record))
    }

    /// Whether the part `number` is still `part`. If so, `transaction` depends on that.
    pub(crate) async fn require_part(
        &self,
        metadata: &Metadata,
        transaction: &mut Transaction,
        number: u32,
        part: &ObjectRecord,
    ) -> Result<bool> {
        let place = PARTS.at(&(self.place.id, number));
        let now = metadata.get(&place).await?;
        transaction.check(&place, now.as_ref());
        Ok(now.is_some_and(|it| it.record == *part))
    }

    async fn require_open(&self, metadata: &Metadata, transaction: &mut Transaction) -> Result<()> {
        let place = UPLOADS.at(&self.place);
        transaction.check(&place, Some(&metadata.get(&place).await?.ok_or_else(no_such_upload)?));
        Ok(())
    }

    pub(crate) async fn stored_parts(&self, metadata: &Metadata) -> Result<StoredParts> {
        let parts = metadata.all(PARTS.under(&self.place.id)).await?;
        Ok(parts.into_iter().map(|((_, number), part)| (number, part)).collect())
    }

    /// A transaction that removes the upload and its parts, and fails if another part is written first.
    async fn close(&self, metadata: &Metadata) -> Result<(Transaction, StoredParts)> {
        let count = PART_COUNTS.at(&self.place.id);
        let mut transaction = Transaction::new();
        self.require_open(metadata, &mut transaction).await?;
        transaction
            .check_number(&count, metadata.number(&count).await?)
            .delete(&count)
            .delete(&UPLOADS.at(&self.place));
        let parts = self.stored_parts(metadata).await?;
        for &number in parts.keys() {
            transaction.delete(&PARTS.at(&(self.place.id, number)));
        }
        Ok((transaction, parts))
    }
}

/// Hands `parts` to the collector, in the transaction that [closes](Multipart::close) their upload. That depends on the
/// count of writes, and so need not carry up to 10,000 records to compare.
fn discard(transaction: &mut Transaction, parts: &StoredParts) {
    parts.values().for_each(|part| give_up(transaction, &part.record.extents));
}

/// The sizes, checksums and extents of an object that is `parts`, one after another. Their digests must have been revealed.
fn join(parts: Vec<ObjectRecord>) -> ObjectRecord {
    let mut whole = ObjectRecord::default();
    for part in parts {
        whole.size += part.size;
        whole.crc64 = combine(whole.crc64, part.crc64, part.size);
        whole.stored_crc64 = combine(whole.stored_crc64, part.stored_crc64, extents::length(&part.extents));
        // The object's record says the rest once for all its parts.
        let encryption =
            part.encryption.map(|it| Encryption { key_name: String::new(), customer_check: Bytes::new(), ..it });
        let checksum = part.attributes.unwrap_or_default().checksum;
        whole.parts.push(store::Part { size: part.size, checksum, encryption });
        whole.extents.extend(part.extents);
    }
    whole
}

/// A part that was copied from the upload's own key would undo any later write to it. So the key must still have that version.
fn still_as_copied(parts: &[ObjectRecord]) -> Condition {
    let versions = BTreeSet::from_iter(parts.iter().map(|part| &part.copied_version).filter(|it| !it.is_empty()));
    match versions.is_empty() {
        true => Condition::Always,
        false => Condition::All(versions.into_iter().cloned().map(Condition::Version).collect()),
    }
}

/// The uploads in parts. The parts themselves are written through [`Uploads`](crate::Uploads).
pub struct Multiparts {
    metadata: Metadata,
    sessions: Arc<Sessions>,
    host: Host,
    keyring: Arc<Keyring>,
    buckets: Arc<Buckets>,
    catalog: Arc<Catalog>,
    safety: Safety,
}

impl Multiparts {
    pub(crate) fn new(below: &Foundation, buckets: Arc<Buckets>, catalog: Arc<Catalog>, safety: Safety) -> Self {
        let Foundation { metadata, sessions, host, keyring, .. } = below.clone();
        Self { metadata, sessions, host, keyring, buckets, catalog, safety }
    }

    /// Begins an upload in parts.
    pub async fn create(&self, new: NewMultipart<'_>) -> Result<Multipart> {
        let NewMultipart { name: ObjectName { bucket, key }, attributes, full_checksum, condition, protection } = new;
        check_key(key)?;
        let home = self.buckets.record(bucket).await?.record;
        self.buckets.admit(&home, &attributes)?;
        let protection = self.buckets.protection(bucket, &home, protection).await?;
        let (_, Encryption { key_name, customer_check, .. }) =
            self.keyring.current().await?.new_object_key(&self.host, &protection)?;
        let (if_match, if_none_match) = match condition {
            Condition::Always => ("", ""),
            Condition::Etag(etag) => (etag.as_deref().unwrap_or("*"), ""),
            Condition::Absent => ("", "*"),
            Condition::OtherEtag(etag) => ("", &**etag),
            Condition::Version(_) | Condition::All(_) => {
                return Err(ErrorKind::Invalid.because("an upload in parts can begin only with a condition on an ETag"));
            }
        };
        if !matches!(condition, Condition::Always) {
            self.catalog.check(ObjectName::new(bucket, key), condition).await?;
        }
        let created_unix_ms = self.host.date().latest;
        let record = MultipartRecord {
            created_unix_ms,
            attributes: Some(attributes),
            full_checksum,
            order: self.catalog.reserve_order(ObjectName::new(bucket, key), &home).await?,
            if_match: if_match.to_owned(),
            if_none_match: if_none_match.to_owned(),
            key_name,
            customer_check,
        };
        let id = (u128::from(created_unix_ms) << 64 | u128::from(self.host.token())).to_be_bytes();
        let place = UploadKey { bucket: home.id, key: key.to_owned(), id };
        let mut transaction = Transaction::new();
        transaction.put(&UPLOADS.at(&place), &record);
        self.metadata.require(transaction).await?;
        Ok(Multipart::new(place, record))
    }

    /// Finds an upload.
    pub async fn find(&self, bucket: &str, key: &str, id: &str) -> Result<Multipart> {
        check_key(key)?;
        let bucket = self.buckets.record(bucket).await?.record.id;
        let place = UploadKey { bucket, key: key.to_owned(), id: parse_id(id).ok_or_else(no_such_upload)? };
        let stored = self.metadata.get(&UPLOADS.at(&place)).await?.ok_or_else(no_such_upload)?;
        Ok(Multipart::new(place, stored.record))
    }

    /// Up to `limit` uploads under `prefix`, by key and id.
    pub async fn list(
        &self,
        bucket: &str,
        prefix: &str,
        after: UploadMarker<'_>,
        limit: usize,
    ) -> Result<Vec<Multipart>> {
        let bucket = self.buckets.record(bucket).await?.record.id;
        let mut scan = UPLOADS.under(&(bucket.clone(), prefix.to_owned()));
        // A marker need not be the id of an upload, nor as long as one.
        let id = after.id.and_then(|id| hex::decode(id).ok()).unwrap_or(vec![u8::MAX; size_of::<Id>()]);
        scan.skip_past(&((bucket, after.key.to_owned()), (0u8, Bytes::from(id))));
        let page = self.metadata.page(&mut scan, limit).await?;
        Ok(page.into_iter().map(|(place, stored)| Multipart::new(place, stored.record)).collect())
    }

    /// An upload's parts, by number.
    pub async fn parts(&self, multipart: &Multipart) -> Result<Vec<Part>> {
        self.revealed(multipart, &multipart.stored_parts(&self.metadata).await?).await
    }

    async fn revealed(&self, multipart: &Multipart, parts: &StoredParts) -> Result<Vec<Part>> {
        let mut objects = Vec::from_iter(parts.values().map(|it| Object::new(&multipart.key, it.record.clone())));
        reveal(&self.keyring, &mut objects).await?;
        Ok(parts.keys().copied().zip(objects).collect())
    }

    /// Makes the parts an object, as `assemble` says. It is asked again if a part arrives meanwhile. Before any wait for
    /// the nodes, `announce` is told the id that the version will have, if its bucket keeps versions.
    pub async fn complete<E: From<Failure>>(
        &self,
        bucket: &str,
        multipart: &Multipart,
        condition: &Condition,
        announce: impl Fn(String),
        assemble: impl Fn(&BTreeMap<u32, Object>) -> Result<Assembly, E>,
    ) -> Result<Object, E> {
        let version = self.sessions.new_blob().await?.id().to_bytes();
        let name = ObjectName::new(bucket, &multipart.key);
        let plan = |_| self.plan_completion(name, multipart, version.clone(), condition, &announce, &assemble);
        self.metadata.transact(plan).await
    }

    async fn plan_completion<E: From<Failure>>(
        &self,
        name: ObjectName<'_>,
        multipart: &Multipart,
        version: Bytes,
        condition: &Condition,
        announce: impl Fn(String),
        assemble: impl Fn(&BTreeMap<u32, Object>) -> Result<Assembly, E>,
    ) -> Result<Plan<Object>, E> {
        let (mut transaction, mut parts) = multipart.close(&self.metadata).await?;
        let keys = self.keyring.current().await?;
        let (key, encryption) = keys.new_object_key(&self.host, &multipart.protection_by_cluster())?;
        let mut offered = BTreeMap::from_iter(self.revealed(multipart, &parts).await?);
        let Assembly { numbers, attributes } = assemble(&offered)?;
        let kept = Vec::from_iter(numbers.iter().filter_map(|number| offered.remove(number)).map(|it| it.record));
        parts.retain(|number, _| offered.contains_key(number));
        discard(&mut transaction, &parts);

        let condition = condition.clone().and(multipart.condition()).and(still_as_copied(&kept));
        // As in S3, versions are in the order in which their uploads began. But one with a condition is to be current.
        let order = match (multipart.record.order, &condition) {
            (order @ 1.., Condition::Always) => order,
            _ => self.catalog.reserve_order(name, &self.buckets.record(name.bucket).await?.record).await?,
        };
        let record = ObjectRecord {
            version,
            order,
            modified_unix_ms: self.host.date().latest,
            attributes: Some(attributes),
            upload: multipart.id.clone(),
            ..join(kept)
        };
        let object = Object::new(name.key, record);
        check_size(object.size)?;
        if order != 0 {
            announce(object.version());
        }

        let safe_under = self.safety.await_safety(&object.record.extents).await?;
        transaction.check_number(&EPOCH, safe_under.map.epoch);
        let bucket = self.buckets.record(name.bucket).await?;
        multipart.check_bucket(&bucket.record)?;
        let mut record = object.record.clone();
        let customer_check = multipart.record.customer_check.clone();
        key.conceal(&mut record, Encryption { by_part: true, customer_check, ..encryption });
        let mut put = self.catalog.plan_put(name, &bucket, &record, &condition, None).await?;
        transaction.append(put.transaction);
        keys.reveal(&mut put.outcome)?;
        Ok(Plan::new(transaction, Object { record: put.outcome, ..object }))
    }

    /// The version that the upload `id` has made, if that is among its key's newest. A client that has missed the answer to
    /// a completion asks again.
    pub async fn completed(&self, bucket: &str, key: &str, id: &str) -> Result<Option<Object>> {
        let query = ListQuery { prefix: key, delimiter: "", after: "", limit: RECENT_VERSIONS };
        let versions = self.catalog.list_versions(bucket, query, None).await?.versions;
        Ok(versions.into_iter().find(|it| it.key == key && !id.is_empty() && it.record.upload == id))
    }

    /// Ends an upload, and gives its parts' space back.
    pub async fn abort(&self, multipart: &Multipart) -> Result<()> {
        let plan = |_| async {
            let (mut transaction, parts) = multipart.close(&self.metadata).await?;
            discard(&mut transaction, &parts);
            Ok(Plan::new(transaction, ()))
        };
        self.metadata.transact(plan).await
    }

    /// Aborts the uploads whose bucket has been deleted, or whose time is up: by a lifecycle rule, or else at the age `expiry`.
    pub async fn abort_abandoned(&self, expiry: Duration) -> Result<()> {
        let mut scan = UPLOADS.scan();
        loop {
            let uploads = self.metadata.page(&mut scan, self.metadata.page_records()).await?;
            if uploads.is_empty() {
                return Ok(());
            }
            // Read after the uploads, so that a new bucket's are not taken for a deleted one's.
            let buckets = self.metadata.all(BUCKETS.scan()).await?;
            for (place, Stored { record, .. }) in uploads {
                let home = buckets.iter().find(|(_, bucket)| bucket.record.id == place.bucket);
                let schedule = match home.filter(|(_, bucket)| bucket.record.settings != 0) {
                    Some((name, _)) => self.buckets.settings(name).await?.schedule.clone(),
                    None => None,
                };
                let by_rule = schedule.and_then(|it| Some(it.abort(&place.key, record.created_unix_ms)?.0));
                let end = by_rule.unwrap_or(record.created_unix_ms.saturating_add(expiry.as_millis() as u64));
                if home.is_none() || self.host.date().earliest > end {
                    match self.abort(&Multipart::new(place, record)).await {
                        Err(failure) if failure.kind != ErrorKind::NotFound => return Err(failure),
                        _ => {}
                    }
                }
            }
        }
    }
}
