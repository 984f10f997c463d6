//! Pages of keys.

use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{prefix_end, successor};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::limits::{KEY_BYTES, PAGE_ENTRIES};
use tamarack_rpc::store::ObjectRecord;

use super::Object;
use crate::metadata::keys;
use crate::{Coordinator, Result};

/// Records are read this many at a time. The first read after a rolled-up prefix is shorter, since
/// most of it may be skipped.
const READS: std::ops::RangeInclusive<usize> = 8..=256;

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
    /// The prefix that `key` is rolled up into, if any.
    pub fn roll_up<'k>(&self, key: &'k str) -> Option<&'k str> {
        let at = key.strip_prefix(self.prefix).filter(|_| !self.delimiter.is_empty())?.find(self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }
}

/// One page, in the order of the keys' bytes.
#[derive(Debug, Default)]
pub struct Listing {
    /// Without their blobs and user metadata.
    pub objects: Vec<Object>,
    /// The rolled-up keys.
    pub prefixes: Vec<String>,
    /// The last entry, if there are more after it.
    pub next: Option<String>,
}

impl Coordinator {
    /// One page of a bucket's keys.
    pub async fn list(&self, bucket: &str, query: ListQuery<'_>) -> Result<Listing> {
        self.bucket_record(bucket).await?;
        if query.prefix.len().max(query.after.len()) > KEY_BYTES {
            return Err(ErrorKind::Invalid
                .because(format!("a prefix or marker is longer than a key can be, {KEY_BYTES} bytes")));
        }
        let (skipped, limit) = (keys::object(bucket, "").len(), query.limit.min(PAGE_ENTRIES));
        let mut range = KeyRange::of_prefix(&keys::object(bucket, query.prefix));
        range.start = range.start.max(successor(&keys::object(bucket, query.after)).into());
        let (mut listing, mut last, mut read) = (Listing::default(), query.after.to_owned(), *READS.end());
        loop {
            let count = read.min(limit + 1 - listing.objects.len() - listing.prefixes.len());
            let page = self.metadata.page::<ObjectRecord>(&mut range, count).await?;
            let (done, mut inside_prefix) = (page.len() < count, false);
            for (key, stored) in page {
                let key = String::from_utf8_lossy(&key[skipped..]);
                let prefix = query.roll_up(&key);
                inside_prefix = prefix.is_some();
                if let Some(prefix) = prefix {
                    range.start = range.start.max(prefix_end(&keys::object(bucket, prefix)).into());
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
}

fn summary(key: &str, record: ObjectRecord) -> Object {
    let mut object = Object::new(key, record);
    (object.record.blobs, object.record.part_checksums) = Default::default();
    object.record.attributes.get_or_insert_default().metadata.clear();
    object
}
