//! A checksum for each block of a shard, so that a short read need not load the whole of it.
//!
//! The table of them is made from bytes that have just matched the checksum of the put. That
//! checksum has the last word: a block that fails only sends the reader to the whole shard.

use std::ops::Range;

use tamarack_rpc::checksum::crc64;
pub(super) use tamarack_rpc::limits::BLOCK_BYTES;
use tamarack_rpc::store::ShardRecord;

/// A shard of up to this length is as quick to read whole.
pub(super) const UNDIVIDED_BYTES: usize = 4 * BLOCK_BYTES;
const CHECKSUM_BYTES: usize = 8;

/// The table of a shard; empty if its record says that it has none.
pub(super) fn table(record: ShardRecord, shard: &[u8]) -> Vec<u8> {
    let divided = if record.blocks { shard } else { &[] };
    divided.chunks(BLOCK_BYTES).flat_map(|block| crc64(block).to_be_bytes()).collect()
}

pub(super) fn table_bytes(record: ShardRecord) -> usize {
    usize::from(record.blocks) * (record.length as usize).div_ceil(BLOCK_BYTES) * CHECKSUM_BYTES
}

/// The whole blocks that hold `runs`, which are in order. No block is in two spans.
pub(super) fn spans(record: ShardRecord, runs: &[Range<usize>]) -> Vec<Range<usize>> {
    let span = |run: &Range<usize>| {
        run.start / BLOCK_BYTES * BLOCK_BYTES..run.end.next_multiple_of(BLOCK_BYTES).min(record.length as usize)
    };
    let near = runs.chunk_by(|one, next| span(next).start <= span(one).end);
    near.map(|runs| span(&(runs[0].start..runs[runs.len() - 1].end))).collect()
}

/// Whether `bytes` are the blocks of `span`.
pub(super) fn matches(table: &[u8], span: &Range<usize>, bytes: &[u8]) -> bool {
    let mut expected = table.chunks(CHECKSUM_BYTES).skip(span.start / BLOCK_BYTES);
    bytes.len() == span.len()
        && bytes.chunks(BLOCK_BYTES).all(|block| expected.next() == Some(&crc64(block).to_be_bytes()[..]))
}
