//! The key of every record. docs/formats.md has the same table.

use bytes::Bytes;
use tamarack_code::SlotSet;
use tamarack_rpc::ids::{StripeId, slot_prefix};

// These are journalled.
pub(crate) const BUCKETS: &[u8] = b"B";
pub(crate) const CLUSTER_ID: &[u8] = b"Cid";
pub(crate) const EPOCH: &[u8] = b"Cepoch";
/// Absent in format 1.
pub(crate) const FORMAT: &[u8] = b"Cformat";
/// Present from a forced recovery until an operator confirms what it would delete.
pub(crate) const HOLD: &[u8] = b"Chold";
pub(crate) const SETTINGS: &[u8] = b"Csettings";
pub(crate) const GARBAGE: &[u8] = b"D";
pub(crate) const GROUPS: &[u8] = b"G";
pub(crate) const ACCESS_KEYS: &[u8] = b"K";
pub(crate) const NODES: &[u8] = b"N";
pub(crate) const OBJECTS: &[u8] = b"O";
pub(crate) const POOLS: &[u8] = b"P";
pub(crate) const PARTS: &[u8] = b"Q";
pub(crate) const STRIPES: &[u8] = b"S";
pub(crate) const UPLOADS: &[u8] = b"U";
pub(crate) const PART_COUNTS: &[u8] = b"V";
/// Keys from here on are not journalled: recovery derives them, or does without.
pub(crate) const FIRST_LOCAL: &[u8] = b"a";

pub(crate) const AUDITS: &[u8] = b"a";
pub(crate) const BEATS: &[u8] = b"b";
pub(crate) const CENSUS: &[u8] = b"c";
pub(crate) const DEBTS: &[u8] = b"d";
pub(crate) const DIGEST: &[u8] = b"h";
pub(crate) const JOURNAL_STATE: &[u8] = b"j";
pub(crate) const LEASE: &[u8] = b"l";
pub(crate) const AUDITED_AT: &[u8] = b"naudited";
pub(crate) const BOUND_BYTES: &[u8] = b"nbound";
pub(crate) const CLEARED_EPOCH: &[u8] = b"ncleared";
pub(crate) const CONVENTIONAL_BYTES: &[u8] = b"nconventional";
pub(crate) const REBUILT_BYTES: &[u8] = b"nrebuilt";
pub(crate) const REPAIRED_STRIPES: &[u8] = b"nrepaired";
pub(crate) const LAST_SESSION: &[u8] = b"nsession";
pub(crate) const ORPHANS: &[u8] = b"o";
pub(crate) const REPAIR_LOG: &[u8] = b"rlog";
pub(crate) const SCRUB: &[u8] = b"rscrub";
pub(crate) const SESSIONS: &[u8] = b"s";
pub(crate) const TRAFFIC: &[u8] = b"t";

/// `prefix`, then `rest`.
pub(crate) fn of(prefix: &[u8], rest: impl AsRef<[u8]>) -> Bytes {
    [prefix, rest.as_ref()].concat().into()
}

/// A bucket's name has no zero byte, so its keys sort together and by their own bytes.
pub(crate) fn object(bucket: &str, key: &str) -> Bytes {
    [OBJECTS, bucket.as_bytes(), &[0], key.as_bytes()].concat().into()
}

pub(crate) fn stripe(id: StripeId) -> Bytes {
    of(STRIPES, id.to_bytes())
}

/// A group's stripes that are owed the same slots.
pub(crate) fn class(prefix: &[u8], group: u32, owed: SlotSet) -> Bytes {
    let owed = owed.to_bytes();
    [prefix, &group.to_be_bytes(), &[owed.len() as u8], &owed].concat().into()
}

/// Reads [`class`].
pub(crate) fn parse_class(key: &[u8]) -> Option<(u32, SlotSet)> {
    let (group, rest) = key.get(1..)?.split_first_chunk()?;
    let (&length, rest) = rest.split_first()?;
    Some((u32::from_be_bytes(*group), SlotSet::from_bytes(rest.get(..length.into())?)?))
}

pub(crate) fn debt(id: StripeId, owed: SlotSet) -> Bytes {
    of(&class(DEBTS, id.group, owed), id.to_bytes())
}

/// The stripe that a stripe's key or a debt's key ends with.
pub(crate) fn parse_stripe(key: &[u8]) -> Option<StripeId> {
    StripeId::from_bytes(key.last_chunk::<24>()?)
}

/// Why a slot should be audited.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// Shards may be missing.
    Doubt = 0,
    /// There may be surplus shards.
    Sweep = 1,
}

pub(crate) fn audits(reason: Reason) -> Bytes {
    of(AUDITS, [reason as u8])
}

pub(crate) fn audit(reason: Reason, group: u32, slot: usize) -> Bytes {
    of(&audits(reason), slot_prefix(group, slot))
}

/// The name after a one-byte prefix.
pub(crate) fn parse_name(key: &[u8]) -> String {
    String::from_utf8_lossy(key.get(1..).unwrap_or_default()).into_owned()
}

/// The big-endian number after a one-byte prefix.
pub(crate) fn parse_number(key: &[u8]) -> u64 {
    key.iter().skip(1).fold(0, |number, &byte| number << 8 | u64::from(byte))
}
