//! What sled holds. docs/internals/formats.md has the table of keys.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use bytes::Bytes;
use sled::IVec;
use tamarack_rpc::checksum::entry_digest;
use tamarack_rpc::ids::{prefix_end, successor};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::store::{NodeTotals, ShardRecord};

use super::batch::{self, Batch, VALUE_BYTES};
use super::blocks;
use super::error::StoreError;

const PAGE_KEYS: usize = 4096;
/// sled reads the values that a batch removes, and frees none of them until the batch is over.
const DELETE_BYTES: u64 = 2 << 20;
const COPY_BYTES: usize = 256 << 10;
/// About what a shard's entries take, apart from its own bytes.
const ENTRY_BYTES: u64 = 200;

const TOTALS: &[u8] = b"t";
const SHARD: &[u8] = b"s";
const VALUE: &[u8] = b"v";
const LIVE: &[u8] = b"l";

#[derive(Clone)]
pub(super) struct Index {
    tree: sled::Tree,
    /// If the node shares its process, the bytes written since it last waited for sled's log.
    unflushed: Option<Arc<AtomicUsize>>,
}

fn shard_key(key: &[u8]) -> Vec<u8> {
    [SHARD, key].concat()
}

/// A shard that is held in sled is cut into parts, and the parts of its table of blocks follow them.
fn parts(record: ShardRecord) -> [Range<usize>; 2] {
    let count = |bytes: usize| if record.segment == 0 { bytes.div_ceil(VALUE_BYTES) } else { 0 };
    let own = count(record.length as usize);
    [0..own, own..own + count(blocks::table_bytes(record))]
}

fn value_key(key: &[u8], part: usize) -> Vec<u8> {
    [VALUE, &[key.len() as u8], key, &(part as u32).to_be_bytes()].concat()
}

/// About how much of sled a shard takes.
pub(super) fn sled_bytes(record: ShardRecord) -> u64 {
    ENTRY_BYTES + if record.segment == 0 { record.length.into() } else { 0 }
}

/// Some keys, in order.
#[derive(Debug, Default)]
pub(crate) struct Page {
    pub(crate) keys: Vec<Bytes>,
    /// Those of them whose shard is in doubt.
    pub(crate) doubted: Vec<Bytes>,
    pub(crate) more: bool,
}

fn live_key(record: ShardRecord) -> Vec<u8> {
    [LIVE, &record.segment.to_be_bytes(), &record.offset.to_be_bytes()].concat()
}

impl Index {
    pub(super) fn new(database: &sled::Db, shares_process: bool) -> Self {
        Self { tree: (**database).clone(), unflushed: shares_process.then(Arc::default) }
    }

    /// It must come first at a start, whether or not the node shared its process before.
    pub(super) fn finish_pending(&self) -> Result<(), StoreError> {
        Ok(batch::finish_pending(&self.tree)?)
    }

    pub(super) fn totals(&self) -> Result<Option<NodeTotals>, StoreError> {
        Ok(self.tree.get(TOTALS)?.map(|value| record::decode(&value)).transpose()?)
    }

    pub(super) fn record(&self, key: &[u8]) -> Result<Option<ShardRecord>, StoreError> {
        Ok(self.tree.get(shard_key(key))?.map(|value| record::decode(&value)).transpose()?)
    }

    /// Whole blocks of a shard that is held in sled, not yet checked.
    pub(super) fn values(&self, key: &[u8], span: &Range<usize>) -> Result<Bytes, StoreError> {
        self.join(key, span.start / VALUE_BYTES..span.end.div_ceil(VALUE_BYTES))
    }

    /// The table of such a shard's blocks.
    pub(super) fn table(&self, key: &[u8], record: ShardRecord) -> Result<Bytes, StoreError> {
        let [_, table] = parts(record);
        self.join(key, table)
    }

    fn join(&self, key: &[u8], parts: Range<usize>) -> Result<Bytes, StoreError> {
        let values = parts.map(|part| Ok(self.tree.get(value_key(key, part))?.unwrap_or_default()));
        Ok(values.collect::<Result<Vec<IVec>, StoreError>>()?.concat().into())
    }

    /// A page of keys, or of their distinct prefixes.
    pub(super) fn keys(&self, range: &KeyRange, prefix_bytes: usize) -> Result<Page, StoreError> {
        let end = if range.end.is_empty() { prefix_end(SHARD) } else { shard_key(&range.end) };
        let from = |start: Vec<u8>| self.tree.range(start.min(end.clone())..end.clone());
        let (mut page, mut entries) = (Page::default(), from(shard_key(&range.start)));
        while let Some((entry, value)) = entries.next().transpose()? {
            // Callers go on from the last key that is not in doubt, so a page must have one.
            if page.keys.len() >= PAGE_KEYS && page.keys.last() != page.doubted.last() {
                return Ok(Page { more: true, ..page });
            }
            let mut key = &entry[SHARD.len()..];
            if prefix_bytes > 0 {
                let prefix = key.get(..prefix_bytes);
                entries = from(prefix.map_or_else(|| successor(&entry), |it| prefix_end(&shard_key(it))));
                key = prefix.unwrap_or(key);
            } else if record::decode::<ShardRecord>(&value)?.doubted {
                page.doubted.push(Bytes::copy_from_slice(key));
            }
            page.keys.push(Bytes::copy_from_slice(key));
        }
        Ok(page)
    }

    /// The first keys of `range`, as many as one batch should remove, and whether there are more.
    pub(super) fn keys_to_delete(&self, range: &KeyRange) -> Result<(Vec<Bytes>, bool), StoreError> {
        let (Page { mut keys, more, .. }, mut bytes) = (self.keys(range, 0)?, 0);
        for (count, key) in keys.iter().enumerate() {
            if bytes >= DELETE_BYTES {
                keys.truncate(count);
                return Ok((keys, true));
            }
            bytes += self.record(key)?.filter(|record| record.segment == 0).map_or(0, |it| u64::from(it.length));
        }
        Ok((keys, more))
    }

    /// Every shard.
    pub(super) fn records(&self) -> impl Iterator<Item = Result<(Bytes, ShardRecord), StoreError>> + use<> {
        self.tree.scan_prefix(SHARD).map(|entry| {
            let (key, value) = entry?;
            Ok((Bytes::copy_from_slice(&key[SHARD.len()..]), record::decode(&value)?))
        })
    }

    /// The shards that live in one segment.
    pub(super) fn spilled(&self, segment: u64) -> Result<Vec<(Bytes, ShardRecord)>, StoreError> {
        let shard = |key: sled::Result<IVec>| {
            let key = Bytes::copy_from_slice(&key?);
            let record = self.record(&key)?.ok_or(RecordError::Damaged)?;
            Ok((key, record))
        };
        self.tree.scan_prefix([LIVE, &segment.to_be_bytes()].concat()).values().map(shard).collect()
    }

    /// The digest of the entries that sled really has. The shards' own bytes have their checksums instead.
    pub(super) fn digest(&self) -> Result<u64, StoreError> {
        let mut entries = self.tree.scan_prefix(LIVE).chain(self.tree.scan_prefix(SHARD));
        entries.try_fold(0u64, |sum, entry| Ok(entry.map(|(key, value)| sum.wrapping_add(entry_digest(&key, &value)))?))
    }

    /// Makes the entries that say what lives in each segment again, from the shards' records.
    pub(super) fn relink(&self) -> Result<(), StoreError> {
        self.tree.scan_prefix(LIVE).keys().try_for_each(|key| self.tree.remove(key?).map(drop))?;
        for entry in self.records() {
            if let (key, record @ ShardRecord { segment: 1.., .. }) = entry? {
                self.tree.insert(live_key(record), &key[..])?;
            }
        }
        Ok(())
    }

    /// An edit that gives another index the next entries from `start` on, and where to go on from if there are more.
    pub(super) fn copy_from(&self, start: &[u8]) -> Result<(Edit, Option<Vec<u8>>), StoreError> {
        let (mut edit, mut bytes) = (Edit::default(), 0);
        for entry in self.tree.range(start..) {
            let (key, value) = entry?;
            if bytes >= COPY_BYTES {
                return Ok((edit, Some(key.to_vec())));
            }
            bytes += key.len() + value.len();
            edit.batch.insert(&key, &value);
        }
        Ok((edit, None))
    }

    /// Applies `edit`, which a crash leaves whole or not at all. It is durable after the next sync.
    pub(super) fn apply(&self, edit: Edit) -> Result<(), StoreError> {
        Ok(match &self.unflushed {
            Some(unflushed) => edit.batch.apply_in_steps(&self.tree, unflushed),
            None => edit.batch.apply_at_once(&self.tree),
        }?)
    }
}

/// Changes to the index.
#[derive(Clone, Default)]
pub(super) struct Edit {
    batch: Batch,
    digest_change: u64,
}

/// The keys and values that say where a shard is.
fn entries(key: &[u8], record: ShardRecord) -> impl Iterator<Item = (Vec<u8>, Bytes)> {
    let live = (record.segment != 0).then(|| (live_key(record), Bytes::copy_from_slice(key)));
    [(shard_key(key), record::encode(&record))].into_iter().chain(live)
}

impl Edit {
    /// Brings the digest in `totals` up to date, and stores them. It must come last.
    pub(super) fn seal(&mut self, totals: &mut NodeTotals) {
        let seal = totals.seal.get_or_insert_default();
        seal.digest = seal.digest.wrapping_add(self.digest_change);
        self.batch.insert(TOTALS, &record::encode(totals)[..]);
    }

    /// Records where a shard is. Any earlier record of it must have been unlinked.
    pub(super) fn link(&mut self, key: &[u8], record: ShardRecord) {
        for (key, value) in entries(key, record) {
            self.digest_change = self.digest_change.wrapping_add(entry_digest(&key, &value));
            self.batch.insert(&key, &value);
        }
    }

    pub(super) fn unlink(&mut self, key: &[u8], record: ShardRecord) {
        for (key, value) in entries(key, record) {
            self.digest_change = self.digest_change.wrapping_sub(entry_digest(&key, &value));
            self.batch.remove(&key);
        }
    }

    /// Stores the bytes of a shard, if its record says that sled holds them.
    pub(super) fn insert_values(&mut self, key: &[u8], record: ShardRecord, shard: &[u8]) {
        if record.segment == 0 {
            let table = blocks::table(record, shard);
            for (part, value) in shard.chunks(VALUE_BYTES).chain(table.chunks(VALUE_BYTES)).enumerate() {
                self.batch.insert(&value_key(key, part), value);
            }
        }
    }

    pub(super) fn remove_values(&mut self, key: &[u8], record: ShardRecord) {
        parts(record).into_iter().flatten().for_each(|part| self.batch.remove(&value_key(key, part)));
    }
}
