//! Any bytes parse or are refused, and a well-formed record survives exactly until it is damaged.
#![no_main]

use tamarack_node::parse_segment_record;
use tamarack_rpc::checksum::crc64;

libfuzzer_sys::fuzz_target!(|input: (u8, u16, &[u8])| {
    let (key_bytes, damage, bytes) = input;
    if let Some((_, shard, checksum)) = parse_segment_record(bytes) {
        assert_eq!(crc64(shard), checksum);
    }
    let (key, shard) = bytes.split_at(bytes.len().min(key_bytes.into()));
    let (length, checksum) = ((shard.len() as u32).to_be_bytes(), crc64(shard));
    let mut record = [b"TMK\x01", &[key.len() as u8][..], &length, &checksum.to_be_bytes(), key, shard].concat();
    assert_eq!(parse_segment_record(&record), Some((key, shard, checksum)));
    let at = usize::from(damage) % record.len();
    assert_eq!(parse_segment_record(&record[..at]), None);
    record[at] ^= 1;
    assert_ne!(parse_segment_record(&record), Some((key, shard, checksum)));
});
