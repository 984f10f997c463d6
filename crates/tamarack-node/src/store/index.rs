//! What sled holds. docs/formats.md has the table of keys.

use bytes::Bytes;
use sled::{Batch, IVec};
use tamarack_rpc::ids::{prefix_end, successor};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::store::{NodeTotals, ShardRecord};

use super::{Shard, StoreError};

/// sled's memory grows without bound once values are larger than this.
const VALUE_BYTES: usize = 4096;
const PAGE_KEYS: usize = 4096;
/// sled reads the values that a batch removes, and frees none of them until the batch is over.
const DELETE_BYTES: u64 = 2 << 20;

const TOTALS: &[u8] = b"t";
const SHARD: &[u8] = b"s";
const VALUE: &[u8] = b"v";
const LIVE: &[u8] = b"l";

#[derive(Clone)]
pub(super) struct Index(sled::Tree);

fn shard_key(key: &[u8]) -> Vec<u8> {
    [SHARD, key].concat()
}

fn value_keys(key: &[u8], record: ShardRecord) -> impl Iterator<Item = Vec<u8>> {
    let count = if record.segment == 0 { record.length.div_ceil(VALUE_BYTES as u32) } else { 0 };
    (0..count).map(move |part| [VALUE, &[key.len() as u8], key, &part.to_be_bytes()].concat())
}

fn live_key(record: ShardRecord) -> Vec<u8> {
    [LIVE, &record.segment.to_be_bytes(), &record.offset.to_be_bytes()].concat()
}

impl Index {
    pub(super) fn new(database: &sled::Db) -> Self {
        Self((**database).clone())
    }

    pub(super) fn totals(&self) -> Result<Option<NodeTotals>, StoreError> {
        Ok(self.0.get(TOTALS)?.map(|value| record::decode(&value)).transpose()?)
    }

    pub(super) fn record(&self, key: &[u8]) -> Result<Option<ShardRecord>, StoreError> {
        Ok(self.0.get(shard_key(key))?.map(|value| record::decode(&value)).transpose()?)
    }

    /// The bytes of a shard that is held in sled, not yet checked.
    pub(super) fn values(&self, key: &[u8], record: ShardRecord) -> Result<Vec<u8>, StoreError> {
        let mut bytes = Vec::with_capacity(record.length as usize);
        for value_key in value_keys(key, record) {
            bytes.extend_from_slice(&self.0.get(value_key)?.unwrap_or_default());
        }
        Ok(bytes)
    }

    /// A page of keys or of their distinct prefixes, and whether there are more.
    pub(super) fn keys(&self, range: &KeyRange, prefix_bytes: usize) -> Result<(Vec<Bytes>, bool), StoreError> {
        let end = if range.end.is_empty() { prefix_end(SHARD) } else { shard_key(&range.end) };
        let from = |start: Vec<u8>| self.0.range(start.min(end.clone())..end.clone()).keys();
        let (mut keys, mut entries) = (Vec::new(), from(shard_key(&range.start)));
        while let Some(entry) = entries.next().transpose()? {
            if keys.len() == PAGE_KEYS {
                return Ok((keys, true));
            }
            let mut key = &entry[SHARD.len()..];
            if prefix_bytes > 0 {
                let prefix = key.get(..prefix_bytes);
                entries = from(prefix.map_or_else(|| successor(&entry), |it| prefix_end(&shard_key(it))));
                key = prefix.unwrap_or(key);
            }
            keys.push(Bytes::copy_from_slice(key));
        }
        Ok((keys, false))
    }

    /// The first keys of `range`, as many as one batch should remove, and whether there are more.
    pub(super) fn keys_to_delete(&self, range: &KeyRange) -> Result<(Vec<Bytes>, bool), StoreError> {
        let ((mut keys, more), mut bytes) = (self.keys(range, 0)?, 0);
        for (count, key) in keys.iter().enumerate() {
            if bytes >= DELETE_BYTES {
                keys.truncate(count);
                return Ok((keys, true));
            }
            bytes += self.record(key)?.filter(|record| record.segment == 0).map_or(0, |it| u64::from(it.length));
        }
        Ok((keys, more))
    }

    /// The shards that live in one segment, or in all of them.
    pub(super) fn spilled(
        &self,
        segment: Option<u64>,
    ) -> impl Iterator<Item = Result<(IVec, ShardRecord), StoreError>> {
        let prefix = segment.map_or(LIVE.to_vec(), |id| [LIVE, &id.to_be_bytes()].concat());
        self.0.scan_prefix(prefix).values().map(|key| {
            let key = key?;
            let record = self.record(&key)?.ok_or(RecordError::Damaged)?;
            Ok((key, record))
        })
    }

    /// Applies `edit` and the new totals, atomically. It is durable after the next sync.
    pub(super) fn apply(&self, Edit(mut batch): Edit, totals: &NodeTotals) -> Result<(), StoreError> {
        batch.insert(TOTALS, &record::encode(totals)[..]);
        Ok(self.0.apply_batch(batch)?)
    }
}

/// Changes to the index.
#[derive(Default)]
pub(super) struct Edit(Batch);

impl Edit {
    pub(super) fn insert(&mut self, shard: &Shard, record: ShardRecord) {
        self.0.insert(shard_key(&shard.key), &record::encode(&record)[..]);
        for (key, value) in value_keys(&shard.key, record).zip(shard.bytes.chunks(VALUE_BYTES)) {
            self.0.insert(key, value);
        }
        if record.segment != 0 {
            self.0.insert(live_key(record), &shard.key[..]);
        }
    }

    pub(super) fn remove(&mut self, key: &[u8], record: ShardRecord) {
        self.0.remove(shard_key(key));
        value_keys(key, record).for_each(|key| self.0.remove(key));
        if record.segment != 0 {
            self.0.remove(live_key(record));
        }
    }
}
