//! The versions of a key.
//!
//! The newest is in [`OBJECTS`], unless it is a delete marker. All others, and all markers, are in the *history*,
//! [`VERSIONS`]. So a plain read or listing never meets an old version or a marker, however many there are.
//!
//! A version moves into the history when it is replaced, and back when the later ones are deleted. Moving back leaves a
//! *stub* there. A reader looks among the objects first and in the history second, and so cannot miss a version that
//! moves meanwhile: it finds the version, or the stub that sends it to look again.
//!
//! | Module | Job |
//! |---|---|
//! | this one | where a version is; finding one; walking through all |
//! | `edit` | adding, deleting and amending a version, as part of a commit |
//! | `lock` | what keeps a version from being deleted |
//! | `listing` | pages of versions |

mod edit;
mod listing;
pub(crate) mod lock;

use bytes::Bytes;
use tamarack_metadata::tables::{HISTORIES, OBJECTS, VERSIONS};
use tamarack_metadata::{Address, Metadata, Name, Retries, Stored, VersionKey, VersionsUnder};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::{Cursor, ObjectRecord};

use crate::Result;
pub(crate) use edit::Editor;
pub use listing::VersionListing;
pub(crate) use listing::page;

/// How a client names one version of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum VersionId {
    /// The one that was written while versioning was off or suspended.
    Null,
    /// The one with this `order` and `version` in its record.
    Exact(u64, Bytes),
}

impl VersionId {
    /// What S3 calls [`Self::Null`].
    pub const NULL: &str = "null";
}

/// Reads [`Object::version`](crate::Object::version), or `null`.
impl std::str::FromStr for VersionId {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = hex::decode(text).unwrap_or_default();
        match (bytes.len(), bytes.split_first_chunk()) {
            _ if text == Self::NULL => Ok(Self::Null),
            (16, _) => Ok(Self::Exact(0, bytes.into())),
            (24, Some((order, version))) => Ok(Self::Exact(u64::from_be_bytes(*order), version.to_vec().into())),
            _ => Err(ErrorKind::Invalid.because(format!(
                "{:?} is not the id of a version: give one from a listing of versions, or null",
                text.chars().take(80).collect::<String>()
            ))),
        }
    }
}

pub(crate) fn object_key((bucket, key): (&str, &str)) -> (Name, String) {
    (Name(bucket.to_owned()), key.to_owned())
}

/// Whether a version with this record is in [`OBJECTS`].
fn is_current(record: &ObjectRecord) -> bool {
    !record.marker && record.replaced_unix_ms == 0
}

/// Where a version with this record belongs.
pub(crate) fn place_of(name: (&str, &str), record: &ObjectRecord) -> Address<ObjectRecord> {
    match is_current(record) {
        true => OBJECTS.at(&object_key(name)),
        false => VERSIONS.at(&VersionKey::new(name, record.order)),
    }
}

/// The record of each of these versions that exists, wherever it is.
pub async fn find_each(metadata: &Metadata, names: &[VersionKey]) -> Result<Vec<Option<Stored<ObjectRecord>>>> {
    let retries = Retries::start();
    let (mut found, mut sought) = (vec![None; names.len()], Vec::from_iter(0..names.len()));
    while !sought.is_empty() {
        retries.again()?;
        let places: Vec<_> = sought.iter().map(|&it| OBJECTS.at(&object_key(names[it].name()))).collect();
        for (&it, stored) in sought.iter().zip(metadata.get_many(&places).await?) {
            found[it] = stored.filter(|stored| stored.record.order == names[it].order);
        }
        sought.retain(|&it| found[it].is_none());
        if !sought.is_empty() {
            let places: Vec<_> = sought.iter().map(|&it| VERSIONS.at(&names[it])).collect();
            sought.iter().zip(metadata.get_many(&places).await?).for_each(|(&it, stored)| found[it] = stored);
            sought.retain(|&it| found[it].as_ref().is_some_and(|stored| stored.record.stub));
        }
    }
    Ok(found)
}

/// The same for one.
pub(crate) async fn find_one(metadata: &Metadata, name: VersionKey) -> Result<Option<Stored<ObjectRecord>>> {
    Ok(find_each(metadata, &[name]).await?.pop().flatten())
}

/// The version that a client names, which may be a delete marker.
pub(crate) async fn find(
    metadata: &Metadata,
    name: (&str, &str),
    id: &VersionId,
) -> Result<Option<Stored<ObjectRecord>>> {
    if let VersionId::Exact(order, version) = id {
        return Ok(find_one(metadata, VersionKey::new(name, *order)).await?.filter(|it| it.record.version == version));
    }
    let (key, retries) = (object_key(name), Retries::start());
    loop {
        let (current, history) = metadata.get_pair((&OBJECTS.at(&key), &HISTORIES.at(&key))).await?;
        if current.as_ref().is_some_and(|it| !it.record.named) {
            return Ok(current);
        }
        // Another null version may replace it between any two of these reads.
        if let Some(order) = history.as_ref().and_then(|it| it.record.null_order) {
            if let Some(found) = find_one(metadata, VersionKey::new(name, order)).await? {
                return Ok(Some(found));
            }
        } else if history.is_none() || metadata.get(&OBJECTS.at(&key)).await? == current {
            return Ok(None);
        }
        retries.again()?;
    }
}

/// The versions after `cursor` of the keys under a bucket and prefix, a page at a time, and where the next page begins.
/// It may miss one that moves meanwhile, so an edit that moves one does for it whatever the walk would have done.
pub async fn walk(
    metadata: &Metadata,
    (bucket, prefix): (&str, &str),
    cursor: &Cursor,
) -> Result<(Vec<(VersionKey, ObjectRecord)>, Option<Cursor>)> {
    let Some(order) = cursor.order else {
        let mut scan = OBJECTS.under(&object_key((bucket, prefix)));
        scan.skip_past(&object_key((bucket, &cursor.key)));
        let page = metadata.page(&mut scan, metadata.page_records()).await?;
        let last = page.last().filter(|_| page.len() == metadata.page_records());
        let next =
            Cursor { key: last.map(|it| it.0.1.clone()).unwrap_or_default(), order: last.is_none().then_some(0) };
        let named =
            page.into_iter().map(|((_, key), it)| (VersionKey::new((bucket, &key), it.record.order), it.record));
        return Ok((named.collect(), Some(next)));
    };
    let mut scan = VERSIONS.under(&VersionsUnder(bucket, prefix));
    scan.skip_past(&VersionKey::new((bucket, &cursor.key), order));
    let page = metadata.page(&mut scan, metadata.page_records()).await?;
    let last = page.last().filter(|_| page.len() == metadata.page_records());
    let next = last.map(|(name, _)| Cursor { key: name.key.clone(), order: Some(name.order) });
    Ok((page.into_iter().map(|(name, it)| (name, it.record)).filter(|(_, it)| !it.stub).collect(), next))
}
