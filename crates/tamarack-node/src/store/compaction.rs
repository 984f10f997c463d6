//! Moves the live shards out of a segment that is partly dead.
//!
//! It is an ordinary rewrite of those shards, so the old file goes only after the copies and the
//! index that points at them are durable.

use bytes::Bytes;

use super::reader::Lookup;
use super::segment::Usage;
use super::writer::{LAST_RESERVE_BYTES, Writer};
use super::{Shard, StoreError};

/// Shards are moved this many bytes at a time, to bound memory.
const STEP_BYTES: usize = 4 << 20;

impl Writer {
    /// Compacts the emptiest segment that is dead enough and whose shards there is room to copy.
    pub(super) fn compact(&mut self, dead_share: f64) -> Result<bool, StoreError> {
        let worthwhile = |usage: &Usage| {
            let room = usage.live_bytes == 0 || usage.live_bytes + LAST_RESERVE_BYTES <= self.free_bytes;
            room && usage.live_bytes as f64 <= usage.length as f64 * (1.0 - dead_share)
        };
        let candidates = self.segments.usage.iter().filter(|(_, usage)| worthwhile(usage));
        let Some((&segment, &usage)) = candidates.min_by_key(|(_, usage)| usage.live_bytes) else {
            return Ok(false);
        };
        self.free_bytes = self.free_bytes.saturating_sub(usage.live_bytes);
        self.segments.seal(segment);
        let keys = self.reader.index.spilled(Some(segment)).map(|entry| Ok(Bytes::copy_from_slice(&entry?.0)));
        let keys = keys.collect::<Result<Vec<Bytes>, StoreError>>()?;
        let (mut step, mut step_bytes) = (Vec::new(), 0);
        for key in keys {
            match self.reader.lookup(&key, false)? {
                Lookup::Found(bytes, record) => {
                    step_bytes += bytes.len();
                    step.push(Shard { key, checksum: record.checksum, bytes });
                }
                _ => drop(self.drop_if_damaged(&key)?),
            }
            if step_bytes >= STEP_BYTES {
                self.relocate(std::mem::take(&mut step))?;
                step_bytes = 0;
            }
        }
        self.relocate(step)?;
        self.commit()?;
        if self.segments.usage.get(&segment).is_some_and(|usage| usage.live_bytes == 0) {
            self.segments.remove(segment);
        }
        Ok(true)
    }

    fn relocate(&mut self, shards: Vec<Shard>) -> Result<(), StoreError> {
        let records = shards.iter().map(|shard| self.segments.append(shard)).collect::<Result<Vec<_>, _>>()?;
        self.segments.sync()?;
        self.insert(shards.iter().zip(records))
    }
}
