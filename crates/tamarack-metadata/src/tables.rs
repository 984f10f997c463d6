//! Every table, and every record that stands alone. docs/internals/formats.md gives their keys as bytes.

use tamarack_code::SlotSet;
use tamarack_rpc::api::{self, Settings};
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::store::{
    BucketRecord, BucketSettings, CoordinatorRecord, DateRecord, DepositRoll, GarbageRecord, GroupRecord,
    HistoryRecord, InvitationRecord, KeyringRecord, MachineRecord, MemberRecord, MultipartRecord, NodeRecord,
    ObjectRecord, ObstacleRecord, OrphanRecord, PoolRecord, ReceiptRecord, RecodeRecord, RepairLog, ScrubRecord,
    SessionRecord, StripeRecord, SurveyRecord, TrafficRecord,
};

use crate::key::{Id, Name, UploadKey, VersionKey};
use crate::table::{Address, Number, Table};

// ---- Objects ----

/// By name.
pub static BUCKETS: Table<String, BucketRecord> = Table::new(b"B");
/// By the name of their bucket.
pub static BUCKET_SETTINGS: Table<String, BucketSettings> = Table::new(b"F");
/// The newest version of each key, unless that is a delete marker.
pub static OBJECTS: Table<(Name, String), ObjectRecord> = Table::new(b"O");
/// The history: all other versions, and delete markers.
pub static VERSIONS: Table<VersionKey, ObjectRecord> = Table::new(b"H");
/// For each key that has some of those.
pub static HISTORIES: Table<(Name, String), HistoryRecord> = Table::new(b"I");
/// Multipart uploads that are open.
pub static UPLOADS: Table<UploadKey, MultipartRecord> = Table::new(b"U");
/// By upload and number.
pub static PARTS: Table<(Id, u32), ObjectRecord> = Table::new(b"Q");
/// How many times each upload has had a part written, so that a commit can depend on there being no more.
pub static PART_COUNTS: Table<Id, Number> = Table::new(b"V");
/// Stripes that nothing refers to, by their first blob.
pub static GARBAGE: Table<BlobId, GarbageRecord> = Table::new(b"D");
/// The last write of each of the clients' writers.
pub static RECEIPTS: Table<Id, ReceiptRecord> = Table::new(b"Wr");
/// The writers that may write no more, each with the time when it was settled, in Unix milliseconds.
pub static SETTLED_WRITERS: Table<Id, Number> = Table::new(b"Ws");
/// By id.
pub static ACCESS_KEYS: Table<String, api::Key> = Table::new(b"K");
/// By the time in Unix milliseconds, and a token.
pub static AUDIT_LOG: Table<(u64, u64), api::AuditEvent> = Table::new(b"A");

// ---- Encryption ----

/// The keys that objects are encrypted under.
pub static KEYRING: Address<KeyringRecord> = Address::new(b"kring");
/// The nodes that have a copy of it.
pub static DEPOSITS: Address<DepositRoll> = Address::new(b"kroll");
/// 1 for each named key that has been destroyed, so that a commit can depend on that.
pub static DESTROYED_KEYS: Table<String, Number> = Table::new(b"kd");
/// A token for each named key that is about to be destroyed. A locked version that uses it removes the token.
pub static CLOSING_KEYS: Table<String, Number> = Table::new(b"kc");
/// Above 0 for each version that may be in clear.
pub static UNENCRYPTED: Table<VersionKey, Number> = Table::new(b"v");
/// How many parts of open uploads were in clear at the last look.
pub static UNENCRYPTED_PARTS: Address<Number> = Address::new(b"kparts");
/// 1 once all of those have been noted.
pub static UNENCRYPTED_FOUND: Address<Number> = Address::new(b"kfound");

// ---- Expiry ----

/// The token of each bucket's lifecycle rules.
pub static LIFECYCLES: Table<String, Number> = Table::new(b"X");
/// A token for each version that those rules will expire, by the rules' token and the time in Unix milliseconds.
pub static DUE: Table<((u64, u64), VersionKey), Number> = Table::new(b"x");
/// How far each bucket has been entered there.
pub static SURVEYS: Table<String, SurveyRecord> = Table::new(b"y");

// ---- Stripes ----

/// Every stripe of an object, a part, a pack or garbage.
pub static STRIPES: Table<StripeId, StripeRecord> = Table::new(b"S");
/// The number of stripes, by group and by the slots that they are owed.
pub static CENSUS: Table<(u32, SlotSet), Number> = Table::new(b"c");
/// 1 for each stripe that is owed a shard, by the same.
pub static DEBTS: Table<((u32, SlotSet), StripeId), Number> = Table::new(b"d");

// ---- Packs ----

/// The members of each pack, by offset.
pub static MEMBERS: Table<(StripeId, u32), MemberRecord> = Table::new(b"m");
/// The bytes of each pack that belong to no member any more.
pub static DEAD_BYTES: Table<StripeId, Number> = Table::new(b"E");
/// 1 for each pack that was less than half full when it was written.
pub static THIN: Table<StripeId, Number> = Table::new(b"T");
/// 1 for each version that is small enough for a pack, and yet has stripes to itself.
pub static UNPACKED: Table<VersionKey, Number> = Table::new(b"u");

// ---- The cluster ----

/// 0 until the cluster has formed.
pub static CLUSTER_ID: Address<Number> = Address::new(b"Cid");
/// The date with which the cluster began, or that an operator last confirmed, in Unix milliseconds.
pub static DATE_SET: Address<Number> = Address::new(b"Cdate");
/// How it has gone on since.
pub static DATE: Address<DateRecord> = Address::new(b"e");
/// Grows with each change to [`POOLS`], [`GROUPS`], [`NODES`] or [`MACHINES`].
pub static EPOCH: Address<Number> = Address::new(b"Cepoch");
/// By the number of their first group.
pub static POOLS: Table<u32, PoolRecord> = Table::new(b"P");
/// By number.
pub static GROUPS: Table<u32, GroupRecord> = Table::new(b"G");
/// By name.
pub static NODES: Table<String, NodeRecord> = Table::new(b"N");
/// A token for each pool that looks unused. Any use removes it, and so fails the pool's retirement.
pub static IDLE_POOLS: Table<u32, Number> = Table::new(b"p");
/// By name.
pub static MACHINES: Table<String, MachineRecord> = Table::new(b"Y");
/// By the SHA-256 of their secret, in hex.
pub static INVITATIONS: Table<String, InvitationRecord> = Table::new(b"i");
/// A token for each group and slot that may be missing shards.
pub static DOUBTS: Table<(u32, u8), Number> = Table::new(b"a\x00");
/// A token for each group and slot that may have surplus shards.
pub static SWEEPS: Table<(u32, u8), Number> = Table::new(b"a\x01");
/// Each daemon's meter, by its name.
pub static TRAFFIC: Table<String, TrafficRecord> = Table::new(b"t");

// ---- Sessions ----

/// Every coordinator that has run, by name.
pub static COORDINATORS: Table<String, CoordinatorRecord> = Table::new(b"J");
/// 1 for each session that has not ended. Unlike its beat this never changes, so commits can depend on it.
pub static SESSIONS: Table<u64, Number> = Table::new(b"s");
/// What each session last said.
pub static BEATS: Table<u64, SessionRecord> = Table::new(b"b");
/// The highest id that a session has had.
pub static LAST_SESSION: Address<Number> = Address::new(b"nsession");
/// The session that leads background work, if any.
pub static LEASE: Address<Number> = Address::new(b"l");

// ---- Upkeep ----

/// The rate limits.
pub static SETTINGS: Address<Settings> = Address::new(b"Csettings");
/// 1 from a recovery until an operator confirms what it would delete.
pub static HOLD: Address<Number> = Address::new(b"Chold");
/// When the last scheduled compaction began, by the steady date.
pub static COMPACTED_AT: Address<Number> = Address::new(b"Ccompacted");
/// The latest recode of each bucket.
pub static RECODES: Table<String, RecodeRecord> = Table::new(b"R");
/// What it has moved.
pub static RECODED_OBJECTS: Table<String, Number> = Table::new(b"Mo");
/// The bytes of those.
pub static RECODED_BYTES: Table<String, Number> = Table::new(b"Mb");
/// What holds it up.
pub static OBSTACLES: Table<String, ObstacleRecord> = Table::new(b"w");
/// Above 0 for each version that may be outside its bucket's pool, and that the recode's cursor may have passed.
pub static LAGGARDS: Table<VersionKey, Number> = Table::new(b"L");
/// Whole stripes that no record explains, by group.
pub static ORPHANS: Table<u32, OrphanRecord> = Table::new(b"o");
/// When every slot was last marked for an audit, by the steady date.
pub static AUDITED_AT: Address<Number> = Address::new(b"naudited");
/// The last epoch under which no node held shards of a slot that had moved away.
pub static CLEARED_EPOCH: Address<Number> = Address::new(b"ncleared");
/// The latest scrub.
pub static SCRUB: Address<ScrubRecord> = Address::new(b"rscrub");
/// The latest repairs.
pub static REPAIR_LOG: Address<RepairLog> = Address::new(b"rlog");
/// The stripes that repair has made whole.
pub static REPAIRED_STRIPES: Address<Number> = Address::new(b"nrepaired");
/// The shards that it has rebuilt.
pub static REBUILT_BYTES: Address<Number> = Address::new(b"nrebuilt");
/// The least that theory would have sent between racks for those.
pub static BOUND_BYTES: Address<Number> = Address::new(b"nbound");
/// What a conventional code would have sent.
pub static CONVENTIONAL_BYTES: Address<Number> = Address::new(b"nconventional");
/// What it would have read from disk.
pub static CONVENTIONAL_READ_BYTES: Address<Number> = Address::new(b"nconventional-read");

/// Whether a record is one of those that change all the time, even in a cluster at rest, and that nothing would miss.
/// Writing one does not advance the metadata's position, and is left out of the backup. So a transaction that writes
/// anything else must not depend on one, or it might turn out otherwise when the backup is replayed.
pub(crate) fn is_fleeting(key: &[u8]) -> bool {
    BEATS.covers(key) || TRAFFIC.covers(key) || key == DATE.key
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Key, ObjectName, Transaction};

    fn check<K: Key + PartialEq + std::fmt::Debug, V>(table: &Table<K, V>, key: K, bytes: &[u8]) {
        assert_eq!(table.at(&key).key, bytes);
        assert_eq!(table.parse(bytes), Some(key));
    }

    #[test]
    fn keys_have_the_bytes_of_the_format_and_read_back() {
        let id = StripeId { group: 7, blob: BlobId { session: 1, sequence: 2 }, index: 3 };
        let upload = UploadKey { bucket: vec![1; 16].into(), key: "a\0b".into(), id: [0; 16] };
        check(&OBJECTS, (Name("pics".into()), "a\0ü".into()), "Opics\0a\0ü".as_bytes());
        check(&UPLOADS, upload, &[&b"U"[..], &[1; 16], b"a\0b\0", &[0; 16]].concat());
        check(
            &VERSIONS,
            ObjectName::new("pics", "a\0b").version(1),
            b"Hpics\0a\0\xffb\0\0\xff\xff\xff\xff\xff\xff\xff\xfe",
        );
        check(&STRIPES, id, &[&b"S"[..], &id.to_bytes()].concat());
        check(&SWEEPS, (7, 14), b"a\x01\0\0\0\x07\x0e");
        check(
            &DEBTS,
            ((7, SlotSet::from_iter([0, 9])), id),
            &[&b"d\0\0\0\x07\x02\x01\x02"[..], &id.to_bytes()].concat(),
        );
        assert_eq!([GROUPS.parse(b"G\0\0\0"), GROUPS.parse(b"G\0\0\0\0\0"), GROUPS.parse(b"P\0\0\0\0")], [None; 3]);
    }

    #[test]
    fn versions_sort_by_key_as_objects_do_and_then_newest_first() {
        let keys = ["a", "a\0", "a\0\0", "a\0b", "a\u{1}", "ab", "a\u{10ffff}", "b"];
        let place = |key, order| VERSIONS.at(&ObjectName::new("pics", key).version(order)).key.clone();
        assert!(keys.iter().flat_map(|key| [u64::MAX, 256, 1, 0].map(|order| place(key, order))).is_sorted());
    }

    #[test]
    fn a_transaction_lasts_unless_it_writes_only_beats_and_meters() {
        let mut transaction = Transaction::new();
        transaction.check_number(&EPOCH, 1).delete(&BEATS.at(&1)).delete(&TRAFFIC.at(&"r1-relayer".into()));
        assert!(!transaction.is_lasting());
        assert!(transaction.delete(&LEASE).is_lasting());
    }
}
