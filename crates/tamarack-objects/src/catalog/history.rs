//! Where the versions of a key are recorded.
//!
//! The newest is in [`OBJECTS`], unless it is a delete marker. All others, and all markers, are in the *history*,
//! [`VERSIONS`]. So a plain read or listing never meets an old version or a marker, however many there are.
//!
//! A version moves into the history when it is replaced, and back when the later ones are deleted. Moving back leaves a
//! *stub* there. A reader looks among the objects first and in the history second, and so cannot miss a version that
//! moves meanwhile: it finds the version, or the stub that sends it to look again.

use tamarack_metadata::tables::{HISTORIES, OBJECTS, VERSIONS};
use tamarack_metadata::{Address, Metadata, ObjectName, Retries, Stored, VersionKey, VersionsUnder};
use tamarack_rpc::store::{Cursor, ObjectRecord};

use crate::Result;
use crate::version::id::VersionId;

/// One page of a [`walk`].
pub struct WalkPage {
    /// Each version, with its record.
    pub versions: Vec<(VersionKey, ObjectRecord)>,
    /// Where the next page begins, if there is one.
    pub next: Option<Cursor>,
}

/// Whether a version with this record is in [`OBJECTS`].
pub(crate) fn is_current(record: &ObjectRecord) -> bool {
    !record.marker && record.replaced_unix_ms == 0
}

/// Where a version with this record belongs.
pub(crate) fn place_of(name: ObjectName<'_>, record: &ObjectRecord) -> Address<ObjectRecord> {
    match is_current(record) {
        true => OBJECTS.at(&name.to_key()),
        false => VERSIONS.at(&name.version(record.order)),
    }
}

/// The record of each of these versions that exists, wherever it is.
pub async fn find_each(metadata: &Metadata, names: &[VersionKey]) -> Result<Vec<Option<Stored<ObjectRecord>>>> {
    let retries = Retries::start();
    let mut found = vec![None; names.len()];
    let mut sought = Vec::from_iter(0..names.len());
    while !sought.is_empty() {
        retries.again()?;
        let places: Vec<_> = sought.iter().map(|&it| OBJECTS.at(&names[it].name().to_key())).collect();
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

/// The record of one version, wherever it is.
pub(crate) async fn find_one(metadata: &Metadata, name: VersionKey) -> Result<Option<Stored<ObjectRecord>>> {
    Ok(find_each(metadata, &[name]).await?.pop().flatten())
}

/// The version that a client names, which may be a delete marker.
pub(crate) async fn find(
    metadata: &Metadata,
    name: ObjectName<'_>,
    id: &VersionId,
) -> Result<Option<Stored<ObjectRecord>>> {
    if let VersionId::Exact(order, version) = id {
        return Ok(find_one(metadata, name.version(*order)).await?.filter(|it| it.record.version == version));
    }
    let key = name.to_key();
    let retries = Retries::start();
    loop {
        let (current, history) = metadata.get_pair((&OBJECTS.at(&key), &HISTORIES.at(&key))).await?;
        if current.as_ref().is_some_and(|it| !it.record.named) {
            return Ok(current);
        }
        // Another null version may replace it between any two of these reads.
        if let Some(order) = history.as_ref().and_then(|it| it.record.null_order) {
            if let Some(found) = find_one(metadata, name.version(order)).await? {
                return Ok(Some(found));
            }
        } else if history.is_none() || metadata.get(&OBJECTS.at(&key)).await? == current {
            return Ok(None);
        }
        retries.again()?;
    }
}

/// The versions after `cursor` of the keys under a bucket and prefix, a page at a time.
/// It may miss one that moves meanwhile, so an edit that moves one does for it whatever the walk would have done.
pub async fn walk(metadata: &Metadata, bucket: &str, prefix: &str, cursor: &Cursor) -> Result<WalkPage> {
    let Some(order) = cursor.order else {
        let mut scan = OBJECTS.under(&ObjectName::new(bucket, prefix).to_key());
        scan.skip_past(&ObjectName::new(bucket, &cursor.key).to_key());
        let page = metadata.page(&mut scan, metadata.page_records()).await?;
        let last = page.last().filter(|_| page.len() == metadata.page_records());
        let next =
            Cursor { key: last.map(|it| it.0.1.clone()).unwrap_or_default(), order: last.is_none().then_some(0) };
        let named =
            page.into_iter().map(|((_, key), it)| (ObjectName::new(bucket, &key).version(it.record.order), it.record));
        return Ok(WalkPage { versions: named.collect(), next: Some(next) });
    };
    let mut scan = VERSIONS.under(&VersionsUnder(bucket, prefix));
    scan.skip_past(&ObjectName::new(bucket, &cursor.key).version(order));
    let page = metadata.page(&mut scan, metadata.page_records()).await?;
    let last = page.last().filter(|_| page.len() == metadata.page_records());
    let next = last.map(|(name, _)| Cursor { key: name.key.clone(), order: Some(name.order) });
    let versions = page.into_iter().map(|(name, it)| (name, it.record)).filter(|(_, it)| !it.stub).collect();
    Ok(WalkPage { versions, next })
}
