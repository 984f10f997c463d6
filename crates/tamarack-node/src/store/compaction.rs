//! Moves the live shards out of a segment that is partly dead.
//!
//! It is an ordinary rewrite of those shards, so the old file goes only after the copies and the
//! index that points at them are durable.

use super::segment::Usage;
use super::writer::{LAST_RESERVE_BYTES, Writer};
use super::{Shard, StoreError};

/// Shards are moved this many bytes at a time, to bound memory.
const STEP_BYTES: usize = 1 << 20;

impl Writer {
    /// Compacts the emptiest segment that is dead enough and whose shards there is room to copy.
    pub(super) fn compact(&mut self, dead_share: f64) -> Result<bool, StoreError> {
        let worthwhile = |usage: &Usage| {
            let room = usage.live_bytes == 0 || usage.live_bytes + LAST_RESERVE_BYTES <= self.free_bytes;
            // A shard in doubt cannot be copied, so its file stays until it is rebuilt.
            room && usage.doubted_shards == 0 && usage.live_bytes as f64 <= usage.length as f64 * (1.0 - dead_share)
        };
        let candidates = self.segments.usage.iter().filter(|(_, usage)| worthwhile(usage));
        let Some((&segment, &usage)) = candidates.min_by_key(|(_, usage)| usage.live_bytes) else {
            return Ok(false);
        };
        self.free_bytes = self.free_bytes.saturating_sub(usage.live_bytes);
        self.segments.seal(segment);
        let (mut step, mut step_bytes) = (Vec::new(), 0);
        for (key, record) in self.reader.index.spilled(segment)? {
            match self.reader.check(&key, false)? {
                Some((Some(bytes), _)) => {
                    step_bytes += bytes.len();
                    step.push(Shard { key, checksum: record.checksum, bytes, aligned: record.padding.is_some() });
                }
                failed => self.judge(failed.map(|(_, finding)| finding).as_slice())?,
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
        let records = shards.iter().map(|shard| self.append(shard)).collect::<Result<Vec<_>, _>>()?;
        self.segments.sync()?;
        self.shared.writing.note_progress();
        self.insert(shards.iter().zip(records))
    }
}
