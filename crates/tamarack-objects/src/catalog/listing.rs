//! Pages of keys.

use tamarack_metadata::tables::OBJECTS;
use tamarack_metadata::{Metadata, Name};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::limits::{KEY_BYTES, PAGE_ENTRIES};
use tamarack_rpc::store::ObjectRecord;

use crate::Result;
use crate::version::object::Object;

/// Records are read this many at a time. The first read after a rolled-up prefix is shorter, since
/// most of it may be skipped.
pub(crate) const READS: std::ops::RangeInclusive<usize> = 8..=256;

/// Which keys to list.
#[derive(Debug, Clone, Copy, Default)]
pub struct ListQuery<'a> {
    /// Only keys that start with this.
    pub prefix: &'a str,
    /// If not empty, keys that contain it after the prefix are rolled up.
    pub delimiter: &'a str,
    /// Only entries after this one.
    pub after: &'a str,
    /// At most this many entries, and never more than 1,000.
    pub limit: usize,
}

impl ListQuery<'_> {
    pub(crate) fn checked_limit(&self) -> Result<usize> {
        if self.prefix.len().max(self.after.len()) > KEY_BYTES {
            let message = format!("a prefix or marker is longer than a key can be, {KEY_BYTES} bytes");
            return Err(ErrorKind::Invalid.because(message));
        }
        Ok(self.limit.min(PAGE_ENTRIES))
    }

    /// The prefix that `key` is rolled up into, if any.
    pub fn roll_up<'k>(&self, key: &'k str) -> Option<&'k str> {
        let at = key.strip_prefix(self.prefix).filter(|_| !self.delimiter.is_empty())?.find(self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }
}

/// One page, in the order of the keys' bytes.
#[derive(Debug, Default)]
pub struct Listing {
    /// Without their extents, parts, tags and user metadata.
    pub objects: Vec<Object>,
    /// The rolled-up keys.
    pub prefixes: Vec<String>,
    /// The last entry, if there are more after it.
    pub next: Option<String>,
}

pub(crate) async fn page(metadata: &Metadata, bucket: &str, query: ListQuery<'_>) -> Result<Listing> {
    let in_bucket = |key: &str| (Name(bucket.to_owned()), key.to_owned());
    let mut scan = OBJECTS.under(&in_bucket(query.prefix));
    let limit = query.checked_limit()?;
    scan.skip_past(&in_bucket(query.after));
    let mut listing = Listing::default();
    let mut last = query.after.to_owned();
    let mut read = *READS.end();
    loop {
        let count = read.min(limit + 1 - listing.objects.len() - listing.prefixes.len());
        let page = metadata.page(&mut scan, count).await?;
        let done = page.len() < count;
        let mut inside_prefix = false;
        for ((_, key), stored) in page {
            let prefix = query.roll_up(&key);
            inside_prefix = prefix.is_some();
            if let Some(prefix) = prefix {
                scan.skip_under(&in_bucket(prefix));
                if *prefix <= *last {
                    continue;
                }
            }
            if listing.objects.len() + listing.prefixes.len() == limit {
                return Ok(Listing { next: Some(last), ..listing });
            }
            last = prefix.unwrap_or(&key).to_owned();
            match prefix {
                Some(prefix) => listing.prefixes.push(prefix.to_owned()),
                None => listing.objects.push(summary(&key, stored.record)),
            }
        }
        if done {
            return Ok(listing);
        }
        read = if inside_prefix { *READS.start() } else { (2 * read).min(*READS.end()) };
    }
}

pub(crate) fn summary(key: &str, record: ObjectRecord) -> Object {
    let mut object = Object::new(key, record);
    object.record.extents = Vec::new();
    // Any that is in clear stays, to show that.
    object.record.parts.retain(|part| part.size > 0 && part.encryption.is_none());
    object.record.parts.truncate(1);
    object.record.parts.shrink_to_fit();
    let attributes = object.record.attributes.get_or_insert_default();
    (attributes.metadata, attributes.tags) = Default::default();
    object
}
