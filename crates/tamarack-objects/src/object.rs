//! One version of an object, and the conditions that a request may put on it.

use std::ops::Range;

use tamarack_rpc::api;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::{Attributes, Lock, ObjectRecord};

use crate::Result;
use crate::reader::runs;
use crate::versions::VersionId;
use crate::versions::lock::lock_of;

/// One version of one object.
#[derive(Debug, Clone)]
pub struct Object {
    /// Its key.
    pub key: String,
    /// Its length.
    pub size: u64,
    /// What is stored about it.
    pub record: ObjectRecord,
}

impl Object {
    pub(crate) fn new(key: &str, record: ObjectRecord) -> Self {
        Self { key: key.to_owned(), size: size_of(&record), record }
    }

    /// Differs for every write. It parses as the [`VersionId`](crate::VersionId) of this version.
    pub fn version(&self) -> String {
        match self.record.order {
            0 => hex::encode(&self.record.version),
            order => format!("{order:016x}{}", hex::encode(&self.record.version)),
        }
    }

    /// That, and `null` if it is the null version.
    pub(crate) fn ids(&self) -> Vec<String> {
        [self.version()].into_iter().chain((!self.record.named).then(|| VersionId::NULL.to_owned())).collect()
    }

    /// Whether it is the newest version of its key.
    pub fn is_latest(&self) -> bool {
        self.record.replaced_unix_ms == 0
    }

    /// What keeps it from being deleted.
    pub fn lock(&self) -> Lock {
        lock_of(&self.record)
    }

    /// The length of each part, if it was uploaded in parts.
    pub fn part_sizes(&self) -> impl Iterator<Item = u64> {
        let uploads = self.record.blobs.chunk_by(|_, next| next.first_index > 0);
        let sizes = uploads.map(|blobs| blobs.iter().map(|blob| blob.size).sum());
        // A recode joins the parts' blobs, and writes down what they were.
        let sizes = self.record.part_sizes.iter().copied().chain(sizes);
        sizes.chain(self.record.member.map(|it| it.length.into())).take(self.record.part_checksums.len())
    }

    /// Each stripe that holds some of it, in order, with the run of that stripe's data which is the object's.
    pub fn runs(&self) -> impl Iterator<Item = (StripeId, Range<usize>)> + use<> {
        runs(self.record.blobs.clone(), 0..self.size).chain(self.record.member.map(|it| (it.pack(), it.run())))
    }

    /// What its writer said about it.
    pub fn attributes(&self) -> Attributes {
        self.record.attributes.clone().unwrap_or_default()
    }

    /// Its S3 ETag, without quotes. A gRPC put takes no MD5, so its ETag has the form of a multipart
    /// upload's, which tools know not to compare with one.
    pub fn etag(&self) -> String {
        let etag = self.record.attributes.as_ref().map(|it| it.etag.clone()).filter(|etag| !etag.is_empty());
        etag.unwrap_or_else(|| format!("{}-1", hex::encode(&self.record.version)))
    }
}

impl From<Object> for api::Object {
    fn from(object: Object) -> Self {
        let (version, Object { key, size, record }) = (object.version(), object);
        let metadata = record.attributes.unwrap_or_default().metadata;
        Self { key, size, version, crc64: record.crc64, modified_unix_ms: record.modified_unix_ms, metadata }
    }
}

impl From<Object> for api::Version {
    fn from(object: Object) -> Self {
        let (latest, delete_marker, null_version) = (object.is_latest(), object.record.marker, !object.record.named);
        Self { object: Some(object.into()), latest, delete_marker, null_version }
    }
}

/// What must be true of a key for a request to go ahead. A write checks it in its own commit.
#[derive(Debug, Clone, Default)]
pub enum Condition {
    /// Nothing.
    #[default]
    Always,
    /// It does not exist.
    Absent,
    /// It has this version.
    Version(String),
    /// It exists, and has this ETag if one is given.
    Etag(Option<String>),
    /// It does not exist, or has another ETag than this.
    OtherEtag(String),
    /// Each of these.
    All(Vec<Condition>),
}

impl Condition {
    /// One that holds if both do.
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Always, only) | (only, Self::Always) => only,
            (one, other) => Self::All(vec![one, other]),
        }
    }

    /// Fails unless it holds for `current`, the object at `key` if there is one.
    pub fn check(&self, key: &str, current: Option<&Object>) -> Result<()> {
        let failed = |why: &str| Err(ErrorKind::ConditionFailed.because(format!("{key:?} {why}")));
        match (self, current) {
            (Self::Absent, Some(_)) => failed("already exists"),
            (Self::Version(_), None) => failed("does not exist"),
            (Self::Version(version), Some(object)) if *version != object.version() => failed("has another version now"),
            (Self::Etag(_), None) => Err(no_such_key(key)),
            (Self::Etag(Some(etag)), Some(object)) if *etag != object.etag() => failed("has another ETag"),
            (Self::OtherEtag(etag), Some(object)) if *etag == object.etag() => failed("has that ETag"),
            (Self::All(conditions), _) => conditions.iter().try_for_each(|it| it.check(key, current)),
            _ => Ok(()),
        }
    }
}

pub(crate) fn size_of(record: &ObjectRecord) -> u64 {
    record.member.map_or_else(|| record.blobs.iter().map(|blob| blob.size).sum(), |it| it.length.into())
}

fn no_such_key(key: &str) -> Failure {
    ErrorKind::NoSuchKey.because(format!("there is no key {key:?}"))
}

/// The id under which a record's blobs are pinned and collected. A recode gives the same version other blobs, and
/// those need an id of their own, or their record of garbage could overwrite that of the old ones.
pub(crate) fn blobs_id(record: &ObjectRecord) -> Result<BlobId> {
    let id = if record.recoded_as.is_empty() { &record.version } else { &record.recoded_as };
    Ok(BlobId::from_bytes(id).ok_or(RecordError::Damaged)?)
}

/// What a read of `record` must pin: each id under which its bytes could become garbage. A small object's one blob
/// may yet be made a pack, which goes by the blob's id and not by the version.
pub(crate) fn ids_to_pin(record: &ObjectRecord) -> Result<Vec<BlobId>> {
    if let Some(member) = record.member {
        return Ok(vec![member.pack().blob]);
    }
    let first_blob = record.blobs.first().and_then(|blob| BlobId::from_bytes(&blob.id));
    Ok([blobs_id(record)?].into_iter().chain(first_blob).collect())
}
