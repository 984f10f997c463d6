//! Buckets, stat, copy, delete and listings.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::stream::{self, Stream, TryStreamExt};
use tamarack_api::v1 as api;

use crate::admin::LONG_DEADLINE;
use crate::connection::{Effect, objects};
use crate::settle::Target;
use crate::{Client, Error, Versioning};

/// A bucket.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bucket {
    /// Its name.
    pub name: String,
    /// The erasure code of its objects: a name such as `laptop`, or five parameters.
    pub profile: String,
    /// Whether it takes another profile by itself when the cluster grows or shrinks.
    pub follows_cluster: bool,
    /// When it was made.
    pub created: SystemTime,
    /// Whether it keeps old versions.
    pub versioning: Versioning,
    /// Whether its versions can be locked.
    pub object_lock: bool,
    /// What its policy may allow to a caller without a key, as S3 names it: `s3:GetObject`.
    pub public_actions: Vec<String>,
}

/// One version of an object.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// Its key.
    pub key: String,
    /// Its length in bytes.
    pub size: u64,
    /// Differs for every write, even of the same bytes.
    pub version: String,
    /// The CRC-64/NVME of its bytes.
    pub crc64: u64,
    /// When it was written.
    pub modified: SystemTime,
    /// Its writer's own names and values. Listings leave them out.
    pub metadata: BTreeMap<String, String>,
    /// `AES256`, `aws:kms` or `SSE-C`; empty if an earlier release stored it, and it has yet to be encrypted. An object of
    /// `SSE-C` can be read only through S3, and has a `crc64` of 0 here.
    pub encryption: String,
    /// With `aws:kms`, the named key.
    pub key_name: String,
}

fn bucket(bucket: api::Bucket) -> Bucket {
    Bucket {
        versioning: match bucket.versioning() {
            api::Versioning::Unspecified => Versioning::Off,
            api::Versioning::Enabled => Versioning::Enabled,
            api::Versioning::Suspended => Versioning::Suspended,
        },
        object_lock: bucket.object_lock,
        public_actions: bucket.public_actions,
        follows_cluster: bucket.follows_cluster,
        name: bucket.name,
        profile: bucket.profile,
        created: UNIX_EPOCH + Duration::from_millis(bucket.created_unix_ms),
    }
}

pub(crate) fn object(object: api::Object) -> Object {
    let api::Object { key, size, version, crc64, modified_unix_ms, metadata, encryption, key_name } = object;
    let modified = UNIX_EPOCH + Duration::from_millis(modified_unix_ms);
    Object { key, size, version, crc64, modified, metadata, encryption, key_name }
}

/// Which keys to list.
#[derive(Debug, Clone, Default)]
pub struct ListOptions(pub(crate) api::ListRequest);

impl ListOptions {
    /// Only keys that start with `prefix`.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self(api::ListRequest { prefix: prefix.into(), ..self.0 })
    }

    /// Roll keys that contain `delimiter` after the prefix up into [`Page::prefixes`].
    pub fn delimiter(self, delimiter: impl Into<String>) -> Self {
        Self(api::ListRequest { delimiter: delimiter.into(), ..self.0 })
    }

    /// Only entries after this one, such as the previous page's [`next`](Page::next).
    pub fn after(self, after: impl Into<String>) -> Self {
        Self(api::ListRequest { after: after.into(), ..self.0 })
    }

    /// At most this many entries. The default, and the most, is 1,000.
    pub fn limit(self, limit: u32) -> Self {
        Self(api::ListRequest { limit, ..self.0 })
    }
}

/// One page of a listing, in the order of the keys' bytes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Page {
    /// The objects.
    pub objects: Vec<Object>,
    /// The keys that a delimiter rolled up.
    pub prefixes: Vec<String>,
    /// Where the next page starts; `None` on the last.
    pub next: Option<String>,
}

impl Client {
    /// Makes a bucket with the cluster's default profile.
    pub async fn create_bucket(&self, name: &str) -> Result<Bucket, Error> {
        self.create_bucket_with_profile(name, "").await
    }

    /// Makes a bucket whose objects use `profile`.
    pub async fn create_bucket_with_profile(&self, name: &str, profile: &str) -> Result<Bucket, Error> {
        let request = api::CreateBucketRequest { name: name.into(), profile: profile.into() };
        self.unary((Effect::Write, self.timeout()), request, |to, it| async { objects(to).create_bucket(it).await })
            .await
            .map(bucket)
    }

    /// Deletes a bucket that is empty.
    pub async fn delete_bucket(&self, name: &str) -> Result<(), Error> {
        let request = api::DeleteBucketRequest { name: name.into() };
        self.unary((Effect::Write, self.timeout()), request, |to, it| async { objects(to).delete_bucket(it).await })
            .await
            .map(drop)
    }

    /// The buckets that this client's key may read, by name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>, Error> {
        let call = |to, it| async { objects(to).list_buckets(it).await };
        Ok(self
            .unary((Effect::Repeatable, self.timeout()), api::ListBucketsRequest {}, call)
            .await?
            .buckets
            .into_iter()
            .map(bucket)
            .collect())
    }

    /// Describes an object without reading it.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<Object, Error> {
        self.describe(bucket, key, "").await
    }

    /// An empty `version` is the current one.
    pub(crate) async fn describe(&self, bucket: &str, key: &str, version: &str) -> Result<Object, Error> {
        let request = api::StatRequest { bucket: bucket.into(), key: key.into(), version: version.into() };
        let call = |to, it| async { objects(to).stat(it).await };
        self.unary((Effect::Repeatable, self.timeout()), request, call).await.map(object)
    }

    /// Deletes an object, and returns whether there was one. With versioning it stays, behind a delete marker.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<bool, Error> {
        let request = |write_id| api::DeleteRequest { bucket: bucket.into(), key: key.into(), write_id };
        let call = |to, it| async { objects(to).delete(it).await };
        self.delete_once(Target { bucket, key, version: "" }, request, call).await
    }

    /// As [`delete`](Self::delete), but it fails if the key has another [`version`](Object::version) by now.
    pub async fn delete_unchanged(&self, bucket: &str, key: &str, version: &str) -> Result<bool, Error> {
        let request = |write_id| api::DeleteUnchangedRequest {
            bucket: bucket.into(),
            key: key.into(),
            version: version.into(),
            write_id,
        };
        let call = |to, it| async { objects(to).delete_unchanged(it).await };
        self.delete_once(Target { bucket, key, version: "" }, request, call).await
    }

    /// Copies an object inside the cluster, from one bucket and key to another. The copy has its metadata, content headers
    /// and tags, but not its lock. Returns the version that was read, and then the copy.
    pub async fn copy(&self, from: (&str, &str), to: (&str, &str)) -> Result<(Object, Object), Error> {
        let [from_bucket, from_key, bucket, key] = [from.0, from.1, to.0, to.1].map(str::to_owned);
        let (request, call) =
            (api::CopyRequest { from_bucket, from_key, bucket, key }, |to, it| async { objects(to).copy(it).await });
        let api::CopyResponse { source, copy } =
            self.unary((Effect::Write, self.timeout().max(LONG_DEADLINE)), request, call).await?;
        Ok((object(source.unwrap_or_default()), object(copy.unwrap_or_default())))
    }

    /// One page of a bucket's keys.
    pub async fn list_page(&self, bucket: &str, options: &ListOptions) -> Result<Page, Error> {
        let request = api::ListRequest { bucket: bucket.into(), ..options.0.clone() };
        let page = self
            .unary((Effect::Repeatable, self.timeout()), request, |to, it| async { objects(to).list(it).await })
            .await?;
        Ok(Page { objects: page.objects.into_iter().map(object).collect(), prefixes: page.prefixes, next: page.next })
    }

    /// Every object whose key starts with `prefix`, fetched a page at a time.
    pub fn list(&self, bucket: &str, prefix: &str) -> impl Stream<Item = Result<Object, Error>> + Send + Unpin + use<> {
        let (client, bucket) = (self.clone(), bucket.to_owned());
        let pages = stream::try_unfold(Some(ListOptions::default().prefix(prefix)), move |options| {
            let (client, bucket) = (client.clone(), bucket.clone());
            async move {
                let Some(options) = options else { return Ok::<_, Error>(None) };
                let page = client.list_page(&bucket, &options).await?;
                Ok(Some((stream::iter(page.objects.into_iter().map(Ok)), page.next.map(|next| options.after(next)))))
            }
        });
        Box::pin(pages.try_flatten())
    }
}
