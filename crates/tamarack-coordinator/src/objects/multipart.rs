//! Uploads in parts. Each part is a blob, so completing one only joins records.

use std::collections::BTreeMap;

use bytes::Bytes;
use tamarack_rpc::checksum::combine;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::store::{Attributes, MultipartRecord, ObjectRecord};

use super::buckets::write_into;
use super::catalog::retire;
use super::limits::{check_attributes, check_key};
use super::upload::check_size;
use super::{Condition, Object};
use crate::metadata::{PAGE, Stored, Transaction, keys};
use crate::{Coordinator, Result, Retries, unix_ms};

const ID_BYTES: usize = 16;

/// An upload that has begun and is neither complete nor aborted.
#[derive(Debug, Clone)]
pub struct Multipart {
    /// The object's key.
    pub key: String,
    /// Later uploads have higher ids.
    pub id: String,
    /// What was said at its start.
    pub record: MultipartRecord,
    place: Bytes,
}

/// A part's number, and the part as if it were an object.
pub type Part = (u32, Object);

/// What an upload's parts should become.
#[derive(Debug, Default)]
pub struct Assembly {
    /// The numbers of the parts to keep, in order.
    pub numbers: Vec<u32>,
    /// The object's attributes.
    pub attributes: Attributes,
}

fn upload_prefix(bucket_id: &[u8], key: &str) -> Bytes {
    [keys::UPLOADS, bucket_id, key.as_bytes()].concat().into()
}

fn upload_key(bucket_id: &[u8], key: &str, id: &[u8]) -> Bytes {
    [&upload_prefix(bucket_id, key)[..], &[0], id].concat().into()
}

fn no_such_upload() -> Failure {
    ErrorKind::NotFound.because("there is no such upload; it may have been completed, aborted or expired")
}

impl Multipart {
    fn new(place: Bytes, record: MultipartRecord) -> Self {
        let id_at = place.len() - ID_BYTES;
        let key = String::from_utf8_lossy(&place[keys::UPLOADS.len() + ID_BYTES..id_at - 1]).into_owned();
        Self { key, id: hex::encode(&place[id_at..]), record, place }
    }

    fn under(&self, prefix: &[u8]) -> Bytes {
        keys::of(prefix, &self.place[self.place.len() - ID_BYTES..])
    }

    fn part_key(&self, number: u32) -> Bytes {
        keys::of(&self.under(keys::PARTS), number.to_be_bytes())
    }
}

impl Coordinator {
    /// Begins an upload in parts.
    pub async fn create_multipart(
        &self,
        bucket: &str,
        key: &str,
        attributes: Attributes,
        full_checksum: bool,
    ) -> Result<Multipart> {
        check_key(key)?;
        check_attributes(&attributes)?;
        let record = MultipartRecord { created_unix_ms: unix_ms(), attributes: Some(attributes), full_checksum };
        let id = [record.created_unix_ms.to_be_bytes(), rand::random()].concat();
        let (place, mut transaction) =
            (upload_key(&self.bucket_record(bucket).await?.record.id, key, &id), Transaction::journalled());
        transaction.put(&place, &record);
        self.metadata.require(transaction).await?;
        Ok(Multipart::new(place, record))
    }

    /// Finds an upload.
    pub async fn multipart(&self, bucket: &str, key: &str, id: &str) -> Result<Multipart> {
        check_key(key)?;
        let bucket = self.bucket_record(bucket).await?;
        let id = hex::decode(id).ok().filter(|id| id.len() == ID_BYTES).ok_or_else(no_such_upload)?;
        let place = upload_key(&bucket.record.id, key, &id);
        let stored = self.metadata.get(&place).await?.ok_or_else(no_such_upload)?;
        Ok(Multipart::new(place, stored.record))
    }

    /// Up to `limit` uploads under `prefix`, by key and id. They follow the upload `after`, or with
    /// no id, all uploads of that key.
    pub async fn multiparts(
        &self,
        bucket: &str,
        prefix: &str,
        after: (&str, Option<&str>),
        limit: usize,
    ) -> Result<Vec<Multipart>> {
        let bucket = self.bucket_record(bucket).await?.record.id;
        let id = after.1.and_then(|id| hex::decode(id).ok()).unwrap_or(vec![u8::MAX; ID_BYTES]);
        let mut range = KeyRange::of_prefix(&upload_prefix(&bucket, prefix));
        range.start = range.start.max(successor(&upload_key(&bucket, after.0, &id)).into());
        self.multipart_page(&mut range, limit).await
    }

    pub(crate) async fn multipart_page(&self, range: &mut KeyRange, limit: usize) -> Result<Vec<Multipart>> {
        let page = self.metadata.page(range, limit.min(PAGE + 1)).await?;
        Ok(page.into_iter().map(|(place, stored)| Multipart::new(place, stored.record)).collect())
    }

    /// An upload's parts, by number.
    pub async fn parts(&self, multipart: &Multipart) -> Result<Vec<Part>> {
        Ok(self
            .stored_parts(multipart)
            .await?
            .into_iter()
            .map(|(number, it)| (number, Object::new(&multipart.key, it.record)))
            .collect())
    }

    async fn stored_parts(&self, multipart: &Multipart) -> Result<BTreeMap<u32, Stored<ObjectRecord>>> {
        let number = |key: &[u8]| key.last_chunk().copied().map_or(0, u32::from_be_bytes);
        Ok(self
            .metadata
            .all(&multipart.under(keys::PARTS))
            .await?
            .into_iter()
            .map(|(key, part)| (number(&key), part))
            .collect())
    }

    /// Makes the parts an object, as `assemble` says. It is asked again if a part arrives meanwhile.
    pub async fn complete_multipart<E: From<Failure>>(
        &self,
        bucket: &str,
        multipart: &Multipart,
        condition: &Condition,
        assemble: impl Fn(&BTreeMap<u32, Object>) -> Result<Assembly, E>,
    ) -> Result<Object, E> {
        let (version, mut retries) = (self.new_blob().await?.id.to_bytes(), Retries::new());
        loop {
            let (mut transaction, mut stored) = self.close(multipart).await?;
            let parts =
                stored.iter().map(|(number, it)| (*number, Object::new(&multipart.key, it.record.clone()))).collect();
            let Assembly { numbers, attributes } = assemble(&parts)?;
            let (modified_unix_ms, upload) = (unix_ms(), multipart.id.clone());
            let mut record = ObjectRecord {
                version: version.clone(),
                modified_unix_ms,
                attributes: Some(attributes),
                upload,
                ..Default::default()
            };
            for part in numbers.iter().filter_map(|number| stored.remove(number)).map(|it| Object::new("", it.record)) {
                record.crc64 = combine(record.crc64, part.record.crc64, part.size);
                record.part_checksums.push(part.attributes().checksum);
                record.blobs.extend(part.record.blobs);
            }
            discard(&mut transaction, multipart, &stored);
            let object = Object::new(&multipart.key, record);
            check_size(object.size)?;
            transaction.check_number(keys::EPOCH, self.await_safety(&object.record.blobs).await?.map.epoch);
            write_into(&mut transaction, bucket, &self.bucket_record(bucket).await?);
            self.replace(&mut transaction, (bucket, &object.key), &object.record, condition).await?;
            if self.metadata.commit(transaction).await?.applied() {
                return Ok(object);
            }
            retries.again()?;
        }
    }

    /// Ends an upload, and gives its parts' space back.
    pub async fn abort_multipart(&self, multipart: &Multipart) -> Result<()> {
        let mut retries = Retries::new();
        loop {
            let (mut transaction, parts) = self.close(multipart).await?;
            discard(&mut transaction, multipart, &parts);
            if self.metadata.commit(transaction).await?.applied() {
                return Ok(());
            }
            retries.again()?;
        }
    }

    /// A transaction that removes an upload and its parts, and fails if another part is written first.
    async fn close(&self, multipart: &Multipart) -> Result<(Transaction, BTreeMap<u32, Stored<ObjectRecord>>)> {
        let (count_key, mut transaction) = (multipart.under(keys::PART_COUNTS), Transaction::journalled());
        self.require_open(&mut transaction, multipart).await?;
        transaction
            .check_number(&count_key, self.metadata.number(&count_key).await?)
            .delete(&count_key)
            .delete(&multipart.place);
        let parts = self.stored_parts(multipart).await?;
        for number in parts.keys() {
            transaction.delete(&multipart.part_key(*number));
        }
        Ok((transaction, parts))
    }

    pub(super) async fn replace_part(
        &self,
        transaction: &mut Transaction,
        multipart: &Multipart,
        number: u32,
        record: &ObjectRecord,
    ) -> Result<()> {
        self.require_open(transaction, multipart).await?;
        let place = multipart.part_key(number);
        retire(transaction, &place, self.metadata.get(&place).await?.as_ref());
        transaction.put(&place, record).add(&multipart.under(keys::PART_COUNTS), 1);
        Ok(())
    }

    async fn require_open(&self, transaction: &mut Transaction, multipart: &Multipart) -> Result<()> {
        let stored = self.metadata.get::<MultipartRecord>(&multipart.place).await?.ok_or_else(no_such_upload)?;
        transaction.check(&multipart.place, Some(&stored));
        Ok(())
    }

    /// Whether an upload is older than the limit, or its bucket is not among `bucket_ids`.
    pub(crate) fn is_abandoned(&self, multipart: &Multipart, bucket_ids: &[Bytes], listed_unix_ms: u64) -> bool {
        let age = std::time::Duration::from_millis(listed_unix_ms.saturating_sub(multipart.record.created_unix_ms));
        let homeless = || bucket_ids.iter().all(|id| !multipart.place[keys::UPLOADS.len()..].starts_with(id));
        age > self.config.upload_expiry || homeless()
    }
}

fn discard(transaction: &mut Transaction, multipart: &Multipart, parts: &BTreeMap<u32, Stored<ObjectRecord>>) {
    parts.iter().for_each(|(number, part)| retire(transaction, &multipart.part_key(*number), Some(part)));
}
