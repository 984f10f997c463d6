//! Ids and the keys that nodes store shards under. All are big-endian, so they sort as numbers.

use std::fmt;

use bytes::{BufMut, Bytes};

use crate::checksum::crc64;
use crate::internal::KeyRange;

/// The group under which nodes keep the metadata's backup, and a copy of the placement. Objects' groups count from 1.
pub const BACKUP_GROUP: u32 = 0;
/// The length of the part of a shard's key that names its group and slot.
pub const SLOT_PREFIX_BYTES: usize = 5;

/// One blob: the stripes of one upload, pack or move. A session is one run of one coordinator and is never reused, so neither is this.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlobId {
    /// The session that made it.
    pub session: u64,
    /// Its number within the session.
    pub sequence: u64,
}

impl BlobId {
    /// The id as 16 bytes.
    pub fn to_bytes(self) -> Bytes {
        [self.session.to_be_bytes(), self.sequence.to_be_bytes()].concat().into()
    }

    /// Reads [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let number = u128::from_be_bytes(bytes.try_into().ok()?);
        Some(Self { session: (number >> 64) as u64, sequence: number as u64 })
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.session, self.sequence)
    }
}

/// One stripe.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StripeId {
    /// Its placement group.
    pub group: u32,
    /// Its blob.
    pub blob: BlobId,
    /// Its place in that blob.
    pub index: u32,
}

impl StripeId {
    /// The id as 24 bytes.
    pub fn to_bytes(self) -> Bytes {
        [&self.group.to_be_bytes()[..], &self.blob.to_bytes(), &self.index.to_be_bytes()].concat().into()
    }

    /// Reads [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (group, rest) = bytes.split_first_chunk()?;
        let (blob, index) = rest.split_last_chunk()?;
        let blob = BlobId::from_bytes(blob)?;
        Some(Self { group: u32::from_be_bytes(*group), blob, index: u32::from_be_bytes(*index) })
    }

    /// The key of its garbage record if a put has abandoned it. Its blob may yet become an object's, so that cannot be the
    /// key. No session has the number 0.
    pub fn key_if_abandoned(self) -> BlobId {
        BlobId { session: 0, sequence: crc64(&self.to_bytes()) }
    }

    /// The key of one of its shards: group, slot, blob, index.
    pub fn shard_key(self, slot: usize) -> Bytes {
        let mut key = slot_prefix(self.group, slot);
        key.put_u64(self.blob.session);
        key.put_u64(self.blob.sequence);
        key.put_u32(self.index);
        key.into()
    }

    /// Reads [`shard_key`](Self::shard_key).
    pub fn from_shard_key(key: &[u8]) -> Option<Self> {
        Self::from_bytes(&[key.get(..4)?, key.get(SLOT_PREFIX_BYTES..)?].concat())
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.group, self.blob, self.index)
    }
}

/// What the keys of all of a slot's shards start with.
pub fn slot_prefix(group: u32, slot: usize) -> Vec<u8> {
    [&group.to_be_bytes()[..], &[slot as u8]].concat()
}

/// The group and slot that a shard's key, or its prefix, starts with.
pub fn parse_slot_prefix(key: &[u8]) -> Option<(u32, usize)> {
    let (group, rest) = key.split_first_chunk()?;
    Some((u32::from_be_bytes(*group), usize::from(*rest.first()?)))
}

/// The least key above every key that starts with `prefix`; empty if there is none.
pub fn prefix_end(prefix: &[u8]) -> Vec<u8> {
    let mut end = prefix.to_vec();
    while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    end
}

/// The least key above `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl KeyRange {
    /// The keys that start with `prefix`.
    pub fn of_prefix(prefix: &[u8]) -> Self {
        Self { start: Bytes::copy_from_slice(prefix), end: prefix_end(prefix).into() }
    }

    /// Whether `key` is in it.
    pub fn admits(&self, key: &[u8]) -> bool {
        self.start[..] <= *key && (self.end.is_empty() || *key < self.end[..])
    }
}
