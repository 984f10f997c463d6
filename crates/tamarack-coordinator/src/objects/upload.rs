//! An upload: bytes are cut into stripes and stored as they arrive, and one commit makes them an object.
//!
//! A long upload records its stripes as it goes, so that memory does not grow with its size. Until
//! the last commit those stripes count as garbage, which only the upload's pin keeps alive.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::BytesMut;
use tamarack_code::Profile;
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::limits::OBJECT_BYTES;
use tamarack_rpc::store::{Attributes, Blob, BucketRecord, GarbageRecord, ObjectRecord, StripeRecord};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;

use super::buckets::write_into;
use super::limits::{SMALL_BYTES, check_attributes, check_key};
use super::multipart::Multipart;
use super::scatter::Scattered;
use super::stripes::stripe_id;
use super::{Condition, Object};
use crate::metadata::{Stored, Transaction, keys};
use crate::session::Pin;
use crate::{Coordinator, Result, Retries, joined, unix_ms};

const SHARD_BYTES: usize = 512 << 10;
const STRIPE_BYTES: usize = 8 << 20;
/// The kernels' widest vector.
const VECTOR_BYTES: usize = 64;
const STRIPES_IN_FLIGHT: usize = 3;
const STRIPES_PER_COMMIT: usize = 128;

/// The length of all but the last stripe. Each blob records its own, so this can be tuned freely.
///
/// An upload of known size is cut evenly, since a short last stripe costs as many calls and syncs as
/// a full one.
fn stripe_bytes(profile: Profile, expected_bytes: Option<u64>) -> u64 {
    let unit = (profile.data_shards() * profile.rows() * VECTOR_BYTES) as u64;
    let usual = ((SHARD_BYTES * profile.data_shards()).min(STRIPE_BYTES) as u64 / unit).max(1) * unit;
    let even = |bytes: u64| bytes.div_ceil(((bytes + usual / 2) / usual).max(1)).max(1).next_multiple_of(unit);
    expected_bytes.map_or(usual, even)
}

/// What a commit makes of the stripes so far.
#[derive(Clone, Copy)]
enum Outcome<'a> {
    Unfinished,
    Object(&'a ObjectRecord, &'a Condition),
    Part(&'a ObjectRecord, &'a Multipart, u32),
}

/// An upload under way. Dropping it stores nothing, and gives its space back.
pub struct Upload {
    coordinator: Arc<Coordinator>,
    request: RequestId,
    bucket_name: String,
    bucket: Stored<BucketRecord>,
    key: String,
    pin: Arc<Pin>,
    /// Its size counts the bytes that have been cut into stripes.
    blob: Blob,
    expected_bytes: Option<u64>,
    tally: Tally,
    filling: BytesMut,
    room: Option<OwnedSemaphorePermit>,
    sending: VecDeque<AbortOnDropHandle<Result<Scattered>>>,
    sent: Vec<Scattered>,
    recorded: bool,
    /// The last commit has happened, or may yet.
    kept: bool,
    _place: OwnedSemaphorePermit,
}

impl Coordinator {
    /// Starts an upload. `attributes` and `condition` are checked now too, to fail before any bytes move.
    pub async fn upload(
        self: &Arc<Self>,
        (bucket_name, key): (&str, &str),
        expected_bytes: Option<u64>,
        (attributes, condition): (&Attributes, &Condition),
        request: RequestId,
    ) -> Result<Upload> {
        check_key(key)?;
        check_attributes(attributes)?;
        check_size(expected_bytes.unwrap_or(0))?;
        let (place, bucket) = (self.load.admit_upload()?, self.bucket_record(bucket_name).await?);
        if self.embedded().is_some_and(|embedded| embedded.is_full()) {
            return Err(ErrorKind::NoSpace.because("the coordinator's disk is full; delete objects or make room there"));
        }
        if !matches!(condition, Condition::Always) {
            self.replace(&mut Transaction::local(), (bucket_name, key), &ObjectRecord::default(), condition).await?;
        }
        let (pin, topology) = (self.new_blob().await?, self.topology_with(bucket.record.pool).await?);
        let pool = topology.map.pool(bucket.record.pool)?;
        let stripe_bytes = stripe_bytes(pool.code.profile(), expected_bytes);
        let blob = Blob {
            id: pin.id.to_bytes(),
            size: 0,
            stripe_bytes: stripe_bytes as u32,
            pool: bucket.record.pool,
            first_group: self.next_group(pool.group_count, expected_bytes.map_or(1, |it| it.div_ceil(stripe_bytes))),
            group_count: pool.group_count,
        };
        Ok(Upload {
            coordinator: Arc::clone(self),
            request,
            bucket_name: bucket_name.to_owned(),
            bucket,
            key: key.to_owned(),
            pin,
            blob,
            expected_bytes,
            tally: Tally::default(),
            filling: BytesMut::new(),
            room: None,
            sending: VecDeque::new(),
            sent: Vec::new(),
            recorded: false,
            kept: false,
            _place: place,
        })
    }

    /// Stripes take the groups in turn. The odd random step keeps a steady pattern of sizes from
    /// always giving the same groups its short stripes.
    fn next_group(&self, group_count: u32, stripes: u64) -> u32 {
        let step = stripes + u64::from(stripes > 1 && rand::random_ratio(1, 8));
        (self.group_turn.fetch_add(step, std::sync::atomic::Ordering::Relaxed) % u64::from(group_count)) as u32
    }
}

pub(super) fn check_size(bytes: u64) -> Result<()> {
    if bytes <= OBJECT_BYTES { Ok(()) } else { Err(ErrorKind::Invalid.because("an object can be at most 5 TiB")) }
}

impl Upload {
    /// The length and checksum of the bytes so far.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Takes the next bytes. It waits while the cluster catches up.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.tally.update(bytes);
        check_size(self.tally.bytes())?;
        if let Some(expected) = self.expected_bytes.filter(|expected| self.tally.bytes() > *expected) {
            return Err(
                ErrorKind::BadUpload.because(format!("the upload is longer than the {expected} bytes announced"))
            );
        }
        while !bytes.is_empty() {
            let left = self.expected_bytes.map_or(u64::MAX, |expected| expected - self.blob.size);
            let full = left.min(self.blob.stripe_bytes.into()) as usize;
            let (now, later) = bytes.split_at(bytes.len().min(full - self.filling.len()));
            if self.room.is_none() && self.filling.len() + now.len() > SMALL_BYTES {
                self.room = self.coordinator.load.intake.take(full).await?;
                // The slack is for padding, which is under a byte for each symbol.
                self.filling.reserve(full.next_multiple_of(4096) - self.filling.len());
            }
            self.filling.extend_from_slice(now);
            bytes = later;
            if self.filling.len() == self.blob.stripe_bytes as usize {
                self.send_stripe();
                self.wait_until_sending(STRIPES_IN_FLIGHT - 1).await?;
            }
        }
        Ok(())
    }

    /// Makes the bytes an object, if `condition` holds.
    pub async fn commit(mut self, attributes: Attributes, condition: &Condition) -> Result<Object> {
        let record = self.finish(attributes).await?;
        self.record(Outcome::Object(&record, condition)).await?;
        Ok(Object::new(&self.key, record))
    }

    /// Makes the bytes one part of a multipart upload, in place of any with that number.
    pub async fn commit_part(mut self, attributes: Attributes, multipart: &Multipart, number: u32) -> Result<Object> {
        let record = self.finish(attributes).await?;
        self.record(Outcome::Part(&record, multipart, number)).await?;
        Ok(Object::new(&self.key, record))
    }

    async fn finish(&mut self, attributes: Attributes) -> Result<ObjectRecord> {
        check_attributes(&attributes)?;
        if let Some(expected) = self.expected_bytes.filter(|expected| self.tally.bytes() != *expected) {
            let message = format!("the upload ended after {} of {expected} bytes", self.tally.bytes());
            return Err(ErrorKind::BadUpload.because(message));
        }
        if !self.filling.is_empty() {
            self.send_stripe();
        }
        self.wait_until_sending(0).await?;
        Ok(ObjectRecord {
            version: self.blob.id.clone(),
            blobs: vec![self.blob.clone()],
            crc64: self.tally.crc64(),
            modified_unix_ms: unix_ms(),
            attributes: Some(attributes),
            ..ObjectRecord::default()
        })
    }

    fn send_stripe(&mut self) {
        let (data, room) = (std::mem::take(&mut self.filling), self.room.take());
        let id = stripe_id(&self.blob, (self.blob.size / u64::from(self.blob.stripe_bytes)) as u32);
        self.blob.size += data.len() as u64;
        let record =
            StripeRecord { bucket: self.bucket_name.clone(), key: self.key.clone(), ..StripeRecord::default() };
        let (coordinator, request) = (Arc::clone(&self.coordinator), self.request);
        self.sending.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
            let _room = room;
            coordinator.scatter(id, record, data, request).await
        })));
    }

    async fn wait_until_sending(&mut self, at_most: usize) -> Result<()> {
        while self.sending.len() > at_most
            && let Some(oldest) = self.sending.pop_front()
        {
            self.sent.push(joined(oldest.await)?);
            if self.sent.len() >= STRIPES_PER_COMMIT {
                self.record(Outcome::Unfinished).await?;
            }
        }
        Ok(())
    }

    async fn record(&mut self, outcome: Outcome<'_>) -> Result<()> {
        let (coordinator, mut retries) = (Arc::clone(&self.coordinator), Retries::new());
        let (mut topology, garbage) = (coordinator.racks.serving()?, keys::of(keys::GARBAGE, &self.blob.id));
        loop {
            let mut transaction = Transaction::journalled();
            self.pin.guard(&mut transaction).check_number(keys::EPOCH, topology.map.epoch);
            write_into(&mut transaction, &self.bucket_name, &self.bucket);
            for stripe in &self.sent {
                stripe.insert(&mut transaction, &topology.map)?;
            }
            match outcome {
                Outcome::Unfinished => {
                    transaction.put(&garbage, &GarbageRecord { blobs: vec![self.blob.clone()] });
                }
                Outcome::Object(record, condition) => {
                    coordinator.replace(&mut transaction, (&self.bucket_name, &self.key), record, condition).await?;
                }
                Outcome::Part(record, multipart, number) => {
                    coordinator.replace_part(&mut transaction, multipart, number, record).await?
                }
            }
            let last = !matches!(outcome, Outcome::Unfinished);
            if last && self.recorded {
                transaction.delete(&garbage);
            }
            self.kept = last;
            match coordinator.metadata.commit(transaction).await {
                Ok(true) => {
                    self.recorded = true;
                    self.sent.clear();
                    return Ok(());
                }
                Ok(false) => self.kept = false,
                Err(mut failure) => {
                    self.kept = last && failure.kind == ErrorKind::OutcomeUnknown;
                    if !last && failure.kind == ErrorKind::OutcomeUnknown {
                        failure.kind = ErrorKind::Unavailable;
                    }
                    return Err(failure);
                }
            }
            retries.again()?;
            coordinator.check_session(&self.pin).await?;
            topology = coordinator.refresh_map().await?;
            let bucket = coordinator.bucket_record(&self.bucket_name).await?;
            if bucket.record.id != self.bucket.record.id {
                return Err(ErrorKind::NoSuchBucket
                    .because(format!("bucket {:?} was deleted during the upload", self.bucket_name)));
            }
            self.bucket = bucket;
        }
    }
}

impl Drop for Upload {
    /// If this commit fails too, an audit finds the shards.
    fn drop(&mut self) {
        if !self.kept && self.blob.size > 0 {
            let (coordinator, mut transaction) = (Arc::clone(&self.coordinator), Transaction::journalled());
            transaction.put(&keys::of(keys::GARBAGE, &self.blob.id), &GarbageRecord { blobs: vec![self.blob.clone()] });
            tokio::spawn(async move { coordinator.metadata.commit(transaction).await });
        }
    }
}
