//! The versions of objects. Versioning is turned on over S3.

use futures::stream::{self, Stream, TryStreamExt};
use tamarack_api::v1 as api;

use crate::catalog::object;
use crate::connection::{Effect, objects};
use crate::settle::Target;
use crate::{Client, Error, ErrorKind, ListOptions, Object};

/// Whether a bucket keeps old versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Versioning {
    /// It never has.
    Off,
    /// Every write and every delete adds a version.
    Enabled,
    /// A write or a delete replaces the key's null version, and keeps the others.
    Suspended,
}

/// An entry in the history of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// Its [`version`](Object::version) names it in other calls.
    pub object: Object,
    /// It is the newest of its key.
    pub latest: bool,
    /// It records a delete, and has no bytes.
    pub delete_marker: bool,
    /// It was written while versioning was off or suspended, so `null` names it too.
    pub null_version: bool,
}

/// One page of versions: in the order of the keys' bytes, and the newest of each key first.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VersionPage {
    /// The versions and delete markers.
    pub versions: Vec<Version>,
    /// The keys that a delimiter rolled up.
    pub prefixes: Vec<String>,
    /// Where the next page starts; `None` on the last.
    pub next: Option<VersionPosition>,
}

/// A place in a listing of versions. It stays good if the version there is deleted.
#[derive(Debug, Clone)]
pub struct VersionPosition(api::VersionPosition);

/// On the wire, an empty version is the current one.
pub(crate) fn named(version: String) -> Result<String, Error> {
    Some(version).filter(|it| !it.is_empty()).ok_or_else(|| Error::new(ErrorKind::Invalid, "the version is empty"))
}

impl Client {
    /// Describes one version of an object. [`GetOptions::version`](crate::GetOptions::version) reads it.
    pub async fn stat_version(&self, bucket: &str, key: &str, version: &str) -> Result<Object, Error> {
        self.describe(bucket, key, &named(version.to_owned())?).await
    }

    /// Deletes one version or delete marker for good, and returns whether there was one. If it was the newest, the
    /// next takes its place.
    pub async fn delete_version(&self, bucket: &str, key: &str, version: &str) -> Result<bool, Error> {
        self.remove_version(Target { bucket, key, version }, false).await
    }

    /// The same, even if it is under retention in governance mode. That takes admin access.
    pub async fn delete_governed_version(&self, bucket: &str, key: &str, version: &str) -> Result<bool, Error> {
        self.remove_version(Target { bucket, key, version }, true).await
    }

    async fn remove_version(&self, target: Target<'_>, bypass_governance: bool) -> Result<bool, Error> {
        let request = |write_id| {
            let [bucket, key, version] = [target.bucket, target.key, target.version].map(str::to_owned);
            api::DeleteVersionRequest { bucket, key, version, bypass_governance, write_id }
        };
        let call = |to, it| async { objects(to).delete_version(it).await };
        self.delete_once(target, request, call).await
    }

    /// One page of a bucket's versions. `after` is the previous page's [`next`](VersionPage::next).
    pub async fn list_versions_page(
        &self,
        bucket: &str,
        options: &ListOptions,
        after: Option<VersionPosition>,
    ) -> Result<VersionPage, Error> {
        let api::ListRequest { prefix, delimiter, after: key, limit, .. } = options.0.clone();
        let after = Some(after.map_or(api::VersionPosition { key, version: String::new() }, |it| it.0));
        let request = api::ListVersionsRequest { bucket: bucket.into(), prefix, delimiter, after, limit };
        let call = |to, it| async { objects(to).list_versions(it).await };
        let page = self.unary((Effect::Repeatable, self.timeout()), request, call).await?;
        let version = |api::Version { object: it, latest, delete_marker, null_version }| Version {
            object: object(it.unwrap_or_default()),
            latest,
            delete_marker,
            null_version,
        };
        let versions = page.versions.into_iter().map(version).collect();
        Ok(VersionPage { versions, prefixes: page.prefixes, next: page.next.map(VersionPosition) })
    }

    /// Every version and delete marker whose key starts with `prefix`, fetched a page at a time.
    pub fn list_versions(
        &self,
        bucket: &str,
        prefix: &str,
    ) -> impl Stream<Item = Result<Version, Error>> + Send + Unpin + use<> {
        let listing = (self.clone(), bucket.to_owned(), ListOptions::default().prefix(prefix));
        let pages = stream::try_unfold(Some((listing, None)), |state| async {
            let Some((listing, after)) = state else { return Ok::<_, Error>(None) };
            let page = listing.0.list_versions_page(&listing.1, &listing.2, after).await?;
            Ok(Some((stream::iter(page.versions.into_iter().map(Ok)), page.next.map(|next| (listing, Some(next))))))
        });
        Box::pin(pages.try_flatten())
    }
}
