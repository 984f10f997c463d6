//! Pages of versions: the current objects and the history, merged.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use tamarack_metadata::tables::{OBJECTS, VERSIONS};
use tamarack_metadata::{Metadata, ObjectName, VersionsUnder};
use tamarack_rpc::store::ObjectRecord;

use crate::Result;
use crate::catalog::history::{find, find_each};
use crate::catalog::listing::{ListQuery, READS, summary};
use crate::version::id::VersionId;
use crate::version::object::Object;

/// One page: by the keys' bytes, and the newest version of each key first.
#[derive(Debug, Default)]
pub struct VersionListing {
    /// Versions and delete markers, without their extents, parts, tags and user metadata.
    pub versions: Vec<Object>,
    /// The rolled-up keys.
    pub prefixes: Vec<String>,
    /// The last entry, if there are more after it: a key and its version, or a prefix.
    pub next: Option<(String, Option<String>)>,
}

type Position = (String, Reverse<u64>);

/// With `after_version`, it goes on within the key `query.after`. That version need not exist any more.
pub(crate) async fn page(
    metadata: &Metadata,
    bucket: &str,
    query: ListQuery<'_>,
    after_version: Option<&VersionId>,
) -> Result<VersionListing> {
    let limit = query.checked_limit()?;
    let name = ObjectName::new(bucket, query.after);
    let order = match after_version {
        Some(VersionId::Exact(order, _)) => *order,
        Some(null) => find(metadata, name, null).await?.map_or(0, |it| it.record.order),
        None => 0,
    };
    let mut listing = VersionListing::default();
    let mut read = *READS.end();
    let mut position: Position = (query.after.to_owned(), Reverse(order));
    let mut last = None;
    loop {
        let count = read.min(limit + 1 - listing.versions.len() - listing.prefixes.len());
        let (entries, end) = next_entries(metadata, bucket, query, &position, count).await?;
        for ((key, Reverse(order)), record) in entries {
            let prefix = query.roll_up(&key);
            if prefix.is_some() && prefix == query.roll_up(&position.0) {
                continue;
            }
            if listing.versions.len() + listing.prefixes.len() == limit {
                return Ok(VersionListing { next: last, ..listing });
            }
            match prefix {
                Some(prefix) => {
                    listing.prefixes.push(prefix.to_owned());
                    last = Some((prefix.to_owned(), None));
                }
                None => {
                    let object = listing.versions.push_mut(summary(&key, record));
                    // A null version in the middle of a history could not be found again once it is deleted.
                    last =
                        Some((key.clone(), Some(if order == 0 { VersionId::NULL.into() } else { object.version() })));
                }
            }
            position = (key, Reverse(order));
        }
        let Some(end) = end else { return Ok(listing) };
        read = if query.roll_up(&end.0).is_some() { *READS.start() } else { (2 * read).min(*READS.end()) };
        // An entry that has vanished must not use up the prefix that it was in.
        if query.roll_up(&end.0).is_none() {
            position = position.max(end);
        }
    }
}

/// Some versions after `position`, or after the prefix that it is rolled up into, and up to where they are all that
/// there are. Without that, there are no more.
async fn next_entries(
    metadata: &Metadata,
    bucket: &str,
    query: ListQuery<'_>,
    position: &Position,
    count: usize,
) -> Result<(BTreeMap<Position, ObjectRecord>, Option<Position>)> {
    let mut objects = OBJECTS.under(&ObjectName::new(bucket, query.prefix).to_key());
    let mut history = VERSIONS.under(&VersionsUnder(bucket, query.prefix));
    objects.skip_before(&ObjectName::new(bucket, &position.0).to_key());
    history.skip_past(&ObjectName::new(bucket, &position.0).version(position.1.0));
    if let Some(prefix) = query.roll_up(&position.0) {
        objects.skip_under(&ObjectName::new(bucket, prefix).to_key());
        history.skip_under(&VersionsUnder(bucket, prefix));
    }
    // One more, since the first may be the object at `position` itself.
    let objects = metadata.page(&mut objects, count + 1).await?.into_iter();
    let objects: Vec<_> = objects.map(|((_, key), it)| ((key, Reverse(it.record.order)), it.record)).collect();
    let history = metadata.page(&mut history, count + 1).await?.into_iter();
    let history: Vec<_> = history.map(|(name, it)| ((name.key, Reverse(name.order)), it.record)).collect();
    let end = [&objects, &history].into_iter().filter_map(|page| Some(page.get(count)?.0.clone())).min();

    let in_range = |(at, _): &(Position, _)| at > position && end.as_ref().is_none_or(|end| at <= end);
    let mut entries: BTreeMap<_, _> = objects.into_iter().filter(in_range).collect();
    let mut moved = Vec::new();
    for (at, record) in history.into_iter().filter(in_range) {
        if !record.stub {
            entries.insert(at, record);
        } else if !entries.contains_key(&at) {
            moved.push(ObjectName::new(bucket, &at.0).version(record.order));
        }
    }
    for (name, found) in moved.iter().zip(find_each(metadata, &moved).await?) {
        entries.extend(found.map(|it| ((name.key.clone(), Reverse(name.order)), it.record)));
    }
    Ok((entries, end))
}
