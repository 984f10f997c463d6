//! An upload: bytes are cut into stripes and stored as they arrive, and one commit makes them an object.
//!
//! A small object is not cut at all, and goes into a [pack](crate::packs) instead.
//!
//! A long upload records its stripes as it goes, so that memory does not grow with its size. Until
//! the last commit those stripes count as garbage, which only the upload's pin keeps alive.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::future::BoxFuture;
use rand::Rng;
use tamarack_cluster::{Cluster, Errand, Pin, Pool, Sessions};
use tamarack_host::Host;
use tamarack_metadata::tables::{EPOCH, GARBAGE};
use tamarack_metadata::{Commit, Metadata, Retries, Stored, Transaction};
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::{Attributes, Blob, BucketRecord, GarbageRecord, ObjectRecord, StripeRecord};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::buckets::{Buckets, write_into};
use crate::catalog::Catalog;
use crate::cutter::{Cut, Cutter, stripe_bytes};
use crate::foundation::Foundation;
use crate::limits::{check_attributes, check_key, check_size};
use crate::load::Load;
use crate::multipart::Multipart;
use crate::object::{Condition, Object};
use crate::packs::{self, PutQueue, SmallPut};
use crate::quorum::{Quorum, Scattered, beyond_locality};
use crate::receipts::{WriteId, check_unsettled};
use crate::scatter::Scatterer;
use crate::{Result, joined, recode};

const STRIPES_IN_FLIGHT: usize = 3;

/// What a commit makes of the stripes so far.
#[derive(Clone, Copy)]
enum Outcome<'a> {
    Unfinished,
    Object(&'a ObjectRecord, &'a Condition),
    Part(&'a ObjectRecord, &'a Multipart, u32),
    /// The same object as the second record, in other stripes.
    Recoded(&'a ObjectRecord, &'a Stored<ObjectRecord>),
}

/// An upload under way. Dropping it stores nothing, and gives its space back.
pub struct Upload {
    uploads: Arc<Uploads>,
    request: RequestId,
    write: Option<WriteId>,
    errand: Errand,
    bucket_name: String,
    bucket: Stored<BucketRecord>,
    key: String,
    pin: Arc<Pin>,
    cutter: Cutter,
    expected_bytes: Option<u64>,
    tally: Tally,
    sending: VecDeque<AbortOnDropHandle<Result<Scattered>>>,
    sent: Vec<Scattered>,
    /// Its place among its key's versions, if that was taken at its start; else 0.
    reserved_order: u64,
    /// An earlier commit has recorded some stripes.
    recorded: bool,
    /// The last commit has happened, or may yet.
    kept: bool,
    _place: OwnedSemaphorePermit,
}

/// Starts uploads.
pub struct Uploads {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    sessions: Arc<Sessions>,
    host: Host,
    buckets: Arc<Buckets>,
    catalog: Arc<Catalog>,
    quorum: Quorum,
    scatterer: Scatterer,
    small_puts: PutQueue,
    load: Arc<Load>,
    /// Counts stripes, which take the groups in turn.
    group_turn: AtomicU64,
}

impl Uploads {
    pub(crate) fn new(
        below: &Foundation,
        buckets: Arc<Buckets>,
        catalog: Arc<Catalog>,
        quorum: Quorum,
        scatterer: Scatterer,
        small_puts: PutQueue,
        load: Arc<Load>,
    ) -> Self {
        let Foundation { metadata, cluster, sessions, host, .. } = below.clone();
        let group_turn = host.token().into();
        Self { metadata, cluster, sessions, host, buckets, catalog, quorum, scatterer, small_puts, load, group_turn }
    }

    /// Starts an upload. `attributes` and `condition` are checked now too, to fail before any bytes move.
    pub fn start<'a>(
        self: &'a Arc<Self>,
        (bucket_name, key): (&'a str, &'a str),
        expected_bytes: Option<u64>,
        (attributes, condition): (&'a Attributes, &'a Condition),
        request: RequestId,
    ) -> BoxFuture<'a, Result<Upload>> {
        Box::pin(async move {
            check_key(key)?;
            check_size(expected_bytes.unwrap_or(0))?;
            let (place, bucket) = (self.load.admit_upload()?, self.buckets.record(bucket_name).await?);
            self.buckets.admit(&bucket.record, attributes)?;
            self.metadata.custody().check_room()?;
            if !matches!(condition, Condition::Always) {
                self.catalog.check((bucket_name, key), condition).await?;
            }
            let (pin, topology) =
                (self.sessions.new_blob().await?, self.cluster.topology_with(bucket.record.pool).await?);
            let pool = topology.map.pool(bucket.record.pool)?;
            // A stripe made to measure would be cut with its last byte, before it could go into a pack.
            let (sizes, profile) = (self.host.sizes(), pool.code.profile());
            let to_measure = expected_bytes.filter(|bytes| *bytes > sizes.member_bytes as u64);
            let stripe_bytes = stripe_bytes(profile, sizes.shard_bytes, to_measure);
            let blob = Blob {
                id: pin.id().to_bytes(),
                size: 0,
                stripe_bytes: stripe_bytes as u32,
                pool: bucket.record.pool,
                first_group: self
                    .next_group(pool.group_count, expected_bytes.map_or(1, |it| it.div_ceil(stripe_bytes))),
                group_count: pool.group_count,
                first_index: 0,
            };
            Ok(Upload {
                uploads: Arc::clone(self),
                request,
                write: None,
                errand: Errand::Client,
                bucket_name: bucket_name.to_owned(),
                bucket,
                key: key.to_owned(),
                pin,
                cutter: Cutter::new(blob, expected_bytes),
                expected_bytes,
                tally: Tally::default(),
                sending: VecDeque::new(),
                sent: Vec::new(),
                reserved_order: 0,
                recorded: false,
                kept: false,
                _place: place,
            })
        })
    }

    /// Stripes take the groups in turn. The odd random step keeps a steady pattern of sizes from
    /// always giving the same groups its short stripes.
    fn next_group(&self, group_count: u32, stripes: u64) -> u32 {
        let step = stripes + u64::from(stripes > 1 && self.host.random(|it| it.random_ratio(1, 8)));
        (self.group_turn.fetch_add(step, Relaxed) % u64::from(group_count)) as u32
    }
}

impl Upload {
    /// The length and checksum of the bytes so far.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// The pool that its stripes go to, which was its bucket's at the start.
    pub(crate) fn pool(&self) -> u32 {
        self.cutter.blob().pool
    }

    pub(crate) fn stripe_bytes(&self) -> u64 {
        self.cutter.blob().stripe_bytes.into()
    }

    /// Gives its [`commit`](Self::commit) a name by which it can be settled.
    pub fn named(mut self, write: Option<WriteId>) -> Self {
        self.write = write;
        self
    }

    /// Takes its place among its key's versions now, and returns the id that it will then have, if its bucket keeps versions.
    /// Only a racing write can give it another.
    pub async fn reserve_version(&mut self) -> Result<Option<String>> {
        let name = (&*self.bucket_name, &*self.key);
        self.reserved_order = self.uploads.catalog.reserve_order(name, &self.bucket.record).await?;
        let record =
            ObjectRecord { order: self.reserved_order, version: self.pin.id().to_bytes(), ..Default::default() };
        Ok((record.order != 0).then(|| Object::new(&self.key, record).version()))
    }

    /// Makes it someone's other than a client's.
    pub(crate) fn on(mut self, errand: Errand) -> Self {
        self.errand = errand;
        self
    }

    /// Awaits the client's next bytes. All such waiting must go through here, so that the upload can
    /// give back its share of the coordinator's memory if the client is slow.
    pub async fn wait_for<T>(&mut self, next: impl Future<Output = T>) -> T {
        let (mut next, started) = (std::pin::pin!(next), Instant::now());
        let prompt = match self.cutter.patience() {
            Some(patience) => tokio::time::timeout(patience, &mut next).await.ok(),
            None => Some((&mut next).await),
        };
        let outcome = match prompt {
            Some(outcome) => outcome,
            None => {
                let cut = self.cutter.give_way(&self.uploads.load);
                self.send(cut);
                next.await
            }
        };
        self.cutter.note_wait(started.elapsed());
        outcome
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
            while !bytes.is_empty() {
                if let Some(cut) = self.cutter.fill(&self.uploads.load, &mut bytes).await? {
                    // A stripe that no budget pays for must be gone before the next begins.
                    let in_flight = if cut.room.is_some() { STRIPES_IN_FLIGHT - 1 } else { 0 };
                    self.send(Some(cut));
                    self.wait_until_sending(in_flight).await?;
                }
            }
            Ok(())
        })
    }

    /// Makes the bytes an object, if `condition` holds.
    pub fn commit<'a>(mut self, attributes: Attributes, condition: &'a Condition) -> BoxFuture<'a, Result<Object>> {
        Box::pin(async move {
            if let Some(bytes) = self.cutter.take_whole(self.uploads.host.sizes().member_bytes) {
                return self.commit_to_pack(bytes, attributes, condition).await;
            }
            let record = self.finish(attributes).await?;
            let stored = self.record(Outcome::Object(&record, condition)).await?;
            Ok(Object::new(&self.key, stored.unwrap_or(record)))
        })
    }

    async fn commit_to_pack(&mut self, bytes: Bytes, attributes: Attributes, condition: &Condition) -> Result<Object> {
        let (record, retries) =
            (ObjectRecord { blobs: Vec::new(), ..self.finish(attributes).await? }, Retries::start());
        loop {
            // A recode may have given the bucket another pool since the start, and a pack is in that of all its members.
            let pool = self.bucket.record.pool;
            let Pool { code, group_count } = self.uploads.cluster.topology_with(pool).await?.map.pool(pool)?.clone();
            let full_weight = packs::full_weight(code.profile(), self.uploads.host.sizes());
            let put = SmallPut {
                request: self.request,
                bucket_name: self.bucket_name.clone(),
                bucket: self.bucket.clone(),
                key: self.key.clone(),
                group: pool + self.cutter.blob().first_group % group_count,
                bytes: bytes.clone(),
                record: record.clone(),
                condition: condition.clone(),
                write: self.write,
            };
            if let Some(record) = self.unless_outdated(self.uploads.small_puts.put(put, full_weight).await)?.flatten() {
                return Ok(Object::new(&self.key, record));
            }
            retries.again()?;
            check_unsettled(&self.uploads.metadata, self.write).await?;
            self.refresh_bucket().await?;
        }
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
        multipart.check_bucket(&self.bucket.record)?;
        let record =
            ObjectRecord { copied_version: copied_version.unwrap_or_default(), ..self.finish(attributes).await? };
        self.record(Outcome::Part(&record, multipart, number)).await?;
        Ok(Object::new(&self.key, record))
    }

    /// Stores the last bytes, and returns the blobs. Any stripe that a rack has missed is then on record, for repair to find.
    pub(crate) async fn flush(&mut self) -> Result<Vec<Blob>> {
        let blobs = self.finish(Attributes::default()).await?.blobs;
        let is_short = |it: &Scattered| !beyond_locality(&it.under.groups[&it.id.group], it.stored).is_empty();
        if self.sent.iter().any(is_short) {
            self.record(Outcome::Unfinished).await?;
        }
        Ok(blobs)
    }

    /// Makes the bytes those of the object whose record is still `old`, and changes nothing else about it.
    pub(crate) async fn commit_in_place_of(&mut self, old: &Stored<ObjectRecord>) -> Result<()> {
        let ObjectRecord { version, blobs, .. } = self.finish(Attributes::default()).await?;
        let part_sizes = Object::new(&self.key, old.record.clone()).part_sizes().collect();
        let record = ObjectRecord { blobs, recoded_as: version, part_sizes, ..old.record.clone() };
        self.record(Outcome::Recoded(&record, old)).await.map(drop)
    }

    async fn finish(&mut self, attributes: Attributes) -> Result<ObjectRecord> {
        check_attributes(&attributes)?;
        if let Some(expected) = self.expected_bytes.filter(|expected| self.tally.bytes() != *expected) {
            let message = format!("the upload ended after {} of {expected} bytes", self.tally.bytes());
            return Err(ErrorKind::BadUpload.because(message));
        }
        let cut = self.cutter.cut();
        self.send(cut);
        self.wait_until_sending(0).await?;
        Ok(ObjectRecord {
            version: self.pin.id().to_bytes(),
            blobs: self.cutter.blobs(),
            crc64: self.tally.crc64(),
            modified_unix_ms: self.uploads.host.date().latest,
            order: self.reserved_order,
            attributes: Some(attributes),
            ..ObjectRecord::default()
        })
    }

    fn send(&mut self, cut: Option<Cut>) {
        let Some(Cut { id, data, room }) = cut else { return };
        let record =
            StripeRecord { bucket: self.bucket_name.clone(), key: self.key.clone(), ..StripeRecord::default() };
        let (uploads, caller) = (Arc::clone(&self.uploads), (self.errand, self.request));
        self.sending.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
            let _room = room;
            uploads.scatterer.scatter(id, record, data, caller).await
        })));
    }

    async fn wait_until_sending(&mut self, at_most: usize) -> Result<()> {
        while self.sending.len() > at_most
            && let Some(oldest) = self.sending.pop_front()
        {
            self.sent.push(joined(oldest.await)?);
            if self.sent.len() >= self.uploads.host.sizes().upload_commit_stripes {
                self.record(Outcome::Unfinished).await?;
            }
        }
        Ok(())
    }

    /// Returns a new object's record as it was stored, with its place among the versions.
    async fn record(&mut self, outcome: Outcome<'_>) -> Result<Option<ObjectRecord>> {
        let (uploads, retries) = (Arc::clone(&self.uploads), Retries::start());
        let (mut topology, garbage) = (uploads.cluster.serving()?, GARBAGE.at(&self.pin.id()));
        let last = !matches!(outcome, Outcome::Unfinished);
        loop {
            let mut transaction = Transaction::new();
            if last && self.recorded {
                // The client has only to send it all again, so this counts as a failure that a retry can mend.
                let retryable = |failure: Failure| Failure { kind: ErrorKind::Unavailable, ..failure };
                topology =
                    uploads.quorum.on(self.errand).await_safety(&self.cutter.blobs()).await.map_err(retryable)?;
                transaction.delete(&garbage);
            }
            self.pin.guard(&mut transaction).check_number(&EPOCH, topology.map.epoch);
            if !matches!(outcome, Outcome::Object(..)) {
                write_into(&mut transaction, &self.bucket_name, &self.bucket);
            }
            uploads.quorum.insert_scattered(&mut transaction, &topology, &self.sent).await?;
            let (name, mut stored) = ((&*self.bucket_name, &*self.key), None);
            match outcome {
                Outcome::Unfinished => {
                    transaction.put(&garbage, &GarbageRecord { blobs: self.cutter.blobs(), unfinished: true });
                }
                Outcome::Object(record, condition) => {
                    let tried =
                        uploads.catalog.replace(&mut transaction, (name, &self.bucket), record, condition).await;
                    stored = self.unless_outdated(tried)?;
                    if stored.is_none() {
                        retries.again()?;
                        self.refresh_bucket().await?;
                        continue;
                    }
                    if let Some(write) = self.write {
                        write.sign(&mut transaction, stored.as_ref(), uploads.host.date().latest);
                    }
                }
                Outcome::Part(record, multipart, number) => {
                    multipart.replace_part(&uploads.metadata, &mut transaction, number, record).await?
                }
                Outcome::Recoded(record, old) => {
                    uploads.catalog.relocate(&mut transaction, name, old, record).await?;
                    recode::count_move(&mut transaction, name.0, self.tally.bytes());
                    recode::note_if_laggard(&mut transaction, name, (&topology.map, self.bucket.record.pool), record);
                }
            }
            // If this future is dropped while it waits, the commit may still land, so the blobs must not become garbage.
            self.kept = last;
            match uploads.metadata.commit(transaction).await.map(Commit::applied) {
                Ok(true) => {
                    self.recorded = true;
                    self.sent.clear();
                    return Ok(stored);
                }
                Ok(false) => self.kept = false,
                Err(mut failure) => {
                    self.kept = last && failure.kind == ErrorKind::OutcomeUnknown;
                    if !last && failure.kind == ErrorKind::OutcomeUnknown {
                        // Whatever came of an earlier commit than the last, the client has no object.
                        failure.kind = ErrorKind::Unavailable;
                    }
                    return Err(failure);
                }
            }
            retries.again()?;
            check_unsettled(&uploads.metadata, self.write).await?;
            uploads.sessions.check(&self.pin).await?;
            topology = uploads.cluster.refresh_map().await?;
            self.refresh_bucket().await?;
        }
    }

    /// `None` if it has met a lock in a bucket that had none at its start. That bucket now keeps what a put replaces.
    fn unless_outdated<T>(&self, tried: Result<T>) -> Result<Option<T>> {
        match tried {
            Err(failure) if failure.kind == ErrorKind::Locked && self.bucket.record.locking.is_none() => Ok(None),
            tried => tried.map(Some),
        }
    }

    async fn refresh_bucket(&mut self) -> Result<()> {
        let bucket = self.uploads.buckets.record(&self.bucket_name).await?;
        if bucket.record.id != self.bucket.record.id {
            return Err(
                ErrorKind::NoSuchBucket.because(format!("bucket {:?} was deleted during the upload", self.bucket_name))
            );
        }
        self.bucket = bucket;
        Ok(())
    }
}

impl Drop for Upload {
    /// Records the stripes of an upload that was given up as garbage. If that fails, an audit finds them as orphans.
    fn drop(&mut self) {
        let blobs = self.cutter.blobs();
        if !self.kept && blobs.iter().any(|blob| blob.size > 0) {
            let (metadata, mut transaction) = (self.uploads.metadata.clone(), Transaction::new());
            transaction.put(&GARBAGE.at(&self.pin.id()), &GarbageRecord { blobs, unfinished: true });
            tokio::spawn(async move { metadata.require(transaction).await });
        }
    }
}
