//! Moves the live shards out of a segment that is partly dead.
//!
//! It is an ordinary rewrite of those shards, so the old file goes only after the copies and the
//! index that points at them are durable.

use super::condition::Watchdog;
use super::contents::Contents;
use super::doubt;
use super::error::StoreError;
use super::options::LAST_RESERVE_BYTES;
use super::segment::Usage;
use super::shard::Shard;

/// Shards are moved this many bytes at a time, to bound memory.
const STEP_BYTES: usize = 1 << 20;

/// Compacts the emptiest segment that is dead enough and whose shards there is room to copy. Returns whether
/// there was one.
pub(super) fn compact(contents: &mut Contents, dead_share: f64, watchdog: &Watchdog) -> Result<bool, StoreError> {
    let worthwhile = |usage: &Usage| {
        let room = usage.live_bytes == 0 || usage.live_bytes + LAST_RESERVE_BYTES <= contents.free_bytes;
        // A shard in doubt cannot be copied, so its file stays until it is rebuilt.
        room && usage.doubted_shards == 0 && usage.live_bytes as f64 <= usage.length as f64 * (1.0 - dead_share)
    };
    let candidates = contents.segments.usage.iter().filter(|(_, usage)| worthwhile(usage));
    let Some((&segment, &usage)) = candidates.min_by_key(|(_, usage)| usage.live_bytes) else {
        return Ok(false);
    };
    contents.free_bytes = contents.free_bytes.saturating_sub(usage.live_bytes);
    contents.segments.seal(segment);
    let mut step = Vec::new();
    let mut step_bytes = 0;
    for (key, record) in contents.reader().index.spilled(segment)? {
        match contents.reader().check(&key, false)? {
            Some((Some(bytes), _)) => {
                step_bytes += bytes.len();
                step.push(Shard { key, checksum: record.checksum, bytes, aligned: record.padding.is_some() });
            }
            failed => doubt::judge(contents, failed.map(|(_, finding)| finding).as_slice())?,
        }
        if step_bytes >= STEP_BYTES {
            relocate(contents, std::mem::take(&mut step), watchdog)?;
            step_bytes = 0;
        }
    }
    relocate(contents, step, watchdog)?;
    contents.commit()?;
    if contents.segments.usage.get(&segment).is_some_and(|usage| usage.live_bytes == 0) {
        contents.segments.remove(segment);
    }
    Ok(true)
}

fn relocate(contents: &mut Contents, shards: Vec<Shard>, watchdog: &Watchdog) -> Result<(), StoreError> {
    let records = shards.iter().map(|shard| contents.append(shard)).collect::<Result<Vec<_>, _>>()?;
    contents.segments.sync()?;
    watchdog.note_progress();
    contents.insert(shards.iter().zip(records))
}
