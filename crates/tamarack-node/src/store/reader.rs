//! Reading and checking shards. A shard that fails here is only a suspect, since a delete or a
//! compaction may have run meanwhile. The writer, with which nothing races, has the last word.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tamarack_code::Fold;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::{KeyRange, ScrubResponse, ShardRead};
use tamarack_rpc::limits::DAEMON_MESSAGE_BYTES;
use tamarack_rpc::store::ShardRecord;

use super::index::Index;
use super::{StoreError, segment};

#[derive(Clone)]
pub(super) struct Reader {
    pub(super) index: Index,
    pub(super) segments: Arc<Path>,
}

pub(super) enum Lookup {
    Found(Bytes, ShardRecord),
    Missing,
    Damaged(ShardRecord),
}

type Runs = Vec<Option<(Bytes, u64)>>;

impl Reader {
    pub(super) fn lookup(&self, key: &[u8], from_disk: bool) -> Result<Lookup, StoreError> {
        let mut tried = None;
        while let Some(record) = self.index.record(key)? {
            if tried.replace(record) == Some(record) {
                return Ok(Lookup::Damaged(record));
            }
            let bytes = if record.segment == 0 {
                Some(Bytes::from(self.index.values(key, record)?)).filter(|it| crc64(it) == record.checksum)
            } else {
                segment::read(&self.segments, key, record, from_disk)?
            };
            if let Some(bytes) = bytes {
                return Ok(Lookup::Found(bytes, record));
            }
        }
        Ok(Lookup::Missing)
    }

    /// The runs asked for, and the keys of suspect shards.
    pub(super) fn read_runs(&self, reads: &[ShardRead]) -> Result<(Runs, Vec<Bytes>), StoreError> {
        let (mut runs, mut suspects, mut held_bytes) = (Vec::new(), Vec::new(), 0);
        for read in reads {
            runs.push(match self.lookup(&read.key, false)? {
                Lookup::Found(bytes, record) if read.checksum.is_none_or(|it| it == record.checksum) => {
                    Some(run_of(bytes, record, read)?)
                }
                Lookup::Damaged(_) => {
                    suspects.push(read.key.clone());
                    None
                }
                _ => None,
            });
            held_bytes += runs.last().and_then(Option::as_ref).map_or(0, |(bytes, _)| bytes.len());
            if held_bytes > DAEMON_MESSAGE_BYTES {
                return Err(StoreError::Invalid("the response would be too long"));
            }
        }
        Ok((runs, suspects))
    }

    /// Checks shards from `start` on, and returns the keys of suspect ones.
    pub(super) fn scrub(&self, start: Bytes, max_bytes: u64) -> Result<(ScrubResponse, Vec<Bytes>), StoreError> {
        let (keys, more) = self.index.keys(&KeyRange { start, end: Bytes::new() }, 0)?;
        let (mut page, mut suspects) = (ScrubResponse::default(), Vec::new());
        for key in keys {
            page.next = Some(successor(&key).into());
            page.bytes += match self.lookup(&key, true)? {
                Lookup::Found(_, record) => u64::from(record.length),
                Lookup::Damaged(record) => {
                    suspects.push(key);
                    u64::from(record.length)
                }
                Lookup::Missing => continue,
            };
            page.shards += 1;
            if page.bytes >= max_bytes {
                return Ok((page, suspects));
            }
        }
        page.next.take_if(|_| !more);
        Ok((page, suspects))
    }
}

fn run_of(shard: Bytes, record: ShardRecord, read: &ShardRead) -> Result<(Bytes, u64), StoreError> {
    if let Some(fold) = &read.fold {
        let folded =
            Fold::from(fold).apply(&shard).map_err(|_| StoreError::Invalid("the fold does not fit the shard"))?;
        let checksum = crc64(&folded);
        return Ok((folded.into(), checksum));
    }
    if read.length == 0 || (read.offset, read.length) == (0, record.length) {
        return Ok((shard, record.checksum));
    }
    let start = read.offset as usize;
    let run = shard.get(start..start + read.length as usize);
    let run = run.ok_or(StoreError::Invalid("the run is past the end of the shard"))?;
    // Copied, so that a short run does not keep the whole shard in memory.
    Ok((Bytes::copy_from_slice(run), crc64(run)))
}
