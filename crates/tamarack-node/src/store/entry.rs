//! One shard as it lies in a segment file: a header, the table of its blocks if it has one, perhaps some padding, and its bytes.

use std::fs::File;
use std::io;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::store::ShardRecord;

use super::blocks;

const MAGIC: &[u8; 3] = b"TMK";
/// The magic, the version, the key's length, the shard's length and its checksum.
const FIXED_HEADER_BYTES: usize = 3 + 1 + 1 + 4 + 8;

fn header(key: &[u8], record: ShardRecord) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.put_u8(1 + u8::from(record.blocks) + u8::from(record.padding.is_some()));
    header.put_u8(key.len() as u8);
    header.put_u32(record.length);
    header.put_u64(record.checksum);
    header.put_slice(key);
    header.extend(record.padding.into_iter().flat_map(|padding| (padding as u16).to_be_bytes()));
    header
}

/// The header and the table.
fn head_bytes(key: &[u8], record: ShardRecord) -> usize {
    FIXED_HEADER_BYTES + key.len() + record.padding.map_or(0, |_| size_of::<u16>()) + blocks::table_bytes(record)
}

/// What comes before the shard's own bytes.
fn lead_bytes(key: &[u8], record: ShardRecord) -> usize {
    head_bytes(key, record) + record.padding.unwrap_or(0) as usize
}

/// The record of a shard that has blocks, with the padding that puts those on the disk's.
pub(super) fn aligned(key: &[u8], record: ShardRecord) -> ShardRecord {
    let start = record.offset + head_bytes(key, ShardRecord { padding: Some(0), ..record }) as u64;
    ShardRecord { padding: Some((start.next_multiple_of(blocks::BLOCK_BYTES as u64) - start) as u32), ..record }
}

/// All of an entry but the shard's own bytes.
pub(super) fn lead(key: &[u8], record: ShardRecord, shard: &[u8]) -> Vec<u8> {
    let mut lead = [header(key, record), blocks::table(record, shard)].concat();
    lead.resize(lead_bytes(key, record), 0);
    lead
}

pub(super) fn length(key: &[u8], record: ShardRecord) -> u64 {
    lead_bytes(key, record) as u64 + u64::from(record.length)
}

/// The entry that `bytes` start with: its key, its record without a place, and its shard, unchecked.
pub(super) fn parse(bytes: &[u8]) -> Option<(&[u8], ShardRecord, &[u8])> {
    let mut rest = bytes.strip_prefix(MAGIC)?;
    let (version, key_bytes) = (rest.try_get_u8().ok().filter(|it| (1..=3).contains(it))?, rest.try_get_u8().ok()?);
    let (length, checksum) = (rest.try_get_u32().ok()?, rest.try_get_u64().ok()?);
    let (key, mut rest) = rest.split_at_checked(key_bytes.into())?;
    let padding = if version == 3 { Some(rest.try_get_u16().ok()?.into()) } else { None };
    let record = ShardRecord { length, checksum, blocks: version >= 2, padding, ..ShardRecord::default() };
    Some((key, record, bytes.get(lead_bytes(key, record)..)?.get(..length as usize)?))
}

/// The key and bytes of a whole entry, if it is well formed and matches its own checksum.
pub fn parse_segment_record(bytes: &[u8]) -> Option<(&[u8], &[u8], u64)> {
    let (key, record, shard) = parse(bytes)?;
    (length(key, record) == bytes.len() as u64 && crc64(shard) == record.checksum).then_some((
        key,
        shard,
        record.checksum,
    ))
}

/// A run of the shard's bytes, unchecked. The header is not read, so damage to it costs nothing.
pub(super) fn read(file: &File, key: &[u8], record: ShardRecord, run: &Range<usize>) -> io::Result<Bytes> {
    read_at(file, record.offset + (lead_bytes(key, record) + run.start) as u64, run.len())
}

/// The table of the shard's blocks. It is empty unless the header shows that it is this shard's.
pub(super) fn read_table(file: &File, key: &[u8], record: ShardRecord) -> io::Result<Bytes> {
    let head = read_at(file, record.offset, head_bytes(key, record))?;
    Ok(head.strip_prefix(&header(key, record)[..]).map(|table| head.slice_ref(table)).unwrap_or_default())
}

/// Unlike `read_exact_at`, it needs no buffer of zeros first.
pub(super) fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut buffer = Vec::with_capacity(length);
    while buffer.len() < length {
        let position = offset + buffer.len() as u64;
        if retry_on_intr(|| pread(file, spare_capacity(&mut buffer), position))? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    buffer.truncate(length);
    Ok(buffer.into())
}
