//! One version of an object, as clients see it.

use tamarack_rpc::api;
use tamarack_rpc::extents::{self, StripeRun};
use tamarack_rpc::store::{Attributes, Lock, ObjectRecord};

use crate::version::id::VersionId;
use crate::version::lock::lock_of;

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

/// What an object is encrypted under, besides the cluster's key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encrypted<'a> {
    /// Nothing: SSE-S3.
    Cluster,
    /// The named key of this name: SSE-KMS.
    Named(&'a str),
    /// A key that its client keeps: SSE-C.
    Customer,
}

impl<'a> Encrypted<'a> {
    /// From these two fields of a record.
    pub(crate) fn of(key_name: &'a str, customer_check: &[u8]) -> Self {
        match (key_name, customer_check) {
            ("", []) => Self::Cluster,
            (name, []) => Self::Named(name),
            _ => Self::Customer,
        }
    }

    /// As both APIs report it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cluster => "AES256",
            Self::Named(_) => "aws:kms",
            Self::Customer => "SSE-C",
        }
    }
}

impl Object {
    pub(crate) fn new(key: &str, record: ObjectRecord) -> Self {
        Self { key: key.to_owned(), size: record.size, record }
    }

    /// Differs for every write. It parses as the [`VersionId`](crate::VersionId) of this version.
    pub fn version(&self) -> String {
        match self.record.order {
            0 => hex::encode(&self.record.version),
            order => format!("{order:016x}{}", hex::encode(&self.record.version)),
        }
    }

    /// Every id that names it: its [`version`](Self::version), and `null` if it is the null version.
    pub(crate) fn ids(&self) -> Vec<String> {
        [self.version()].into_iter().chain((!self.record.named).then(|| VersionId::NULL.to_owned())).collect()
    }

    /// Whether it is the newest version of its key.
    pub fn is_latest(&self) -> bool {
        self.record.replaced_unix_ms == 0
    }

    /// `None` for a delete marker, and while some of its bytes are in clear.
    pub fn encryption(&self) -> Option<Encrypted<'_>> {
        let encrypted = self.record.encryption.as_ref().map(|it| Encrypted::of(&it.key_name, &it.customer_check));
        (!self.record.marker && !self.record.is_in_clear()).then(|| encrypted.unwrap_or(Encrypted::Cluster))
    }

    /// What keeps it from being deleted.
    pub fn lock(&self) -> Lock {
        lock_of(&self.record)
    }

    /// Each stripe that holds some of it, in order, with the run of that stripe's data which is the object's.
    pub fn runs(&self) -> impl Iterator<Item = StripeRun> + use<> {
        extents::runs(self.record.extents.clone(), 0..u64::MAX)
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
        let version = object.version();
        let encryption = object.encryption().map_or("", Encrypted::name).to_owned();
        // Anyone who may list would see it, and it could confirm a guess at the bytes.
        let crc64 = if object.encryption() == Some(Encrypted::Customer) { 0 } else { object.record.crc64 };
        let key_name = object.record.key_name().cloned().unwrap_or_default();
        let Object { key, size, record } = object;
        let metadata = record.attributes.unwrap_or_default().metadata;
        Self { key, size, version, crc64, modified_unix_ms: record.modified_unix_ms, metadata, encryption, key_name }
    }
}

impl From<Object> for api::Version {
    fn from(object: Object) -> Self {
        let latest = object.is_latest();
        let delete_marker = object.record.marker;
        let null_version = !object.record.named;
        Self { object: Some(object.into()), latest, delete_marker, null_version }
    }
}
