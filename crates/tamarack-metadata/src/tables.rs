//! Every table, and every record that stands alone. docs/formats.md gives their keys as bytes.

use tamarack_code::SlotSet;
use tamarack_rpc::api::{self, Settings};
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::store::{
    BucketRecord, BucketSettings, GarbageRecord, GroupRecord, HistoryRecord, JournalState, MemberRecord,
    MultipartRecord, NodeRecord, ObjectRecord, OrphanRecord, PoolRecord, ReceiptRecord, RecodeRecord, RepairLog,
    ScrubRecord, SessionRecord, StripeRecord, SurveyRecord, TrafficRecord,
};

use crate::key::{Id, Name, UploadKey, VersionKey};
use crate::table::{Checkpointed, Journalled, Local, Number, Place, Table};

// ---- Objects ----

/// By name.
pub static BUCKETS: Table<String, BucketRecord, Journalled> = Table::new(b"B");
/// By the name of their bucket.
pub static BUCKET_SETTINGS: Table<String, BucketSettings, Journalled> = Table::new(b"F");
/// The newest version of each key, unless that is a delete marker.
pub static OBJECTS: Table<(Name, String), ObjectRecord, Journalled> = Table::new(b"O");
/// The history: all other versions, and delete markers.
pub static VERSIONS: Table<VersionKey, ObjectRecord, Journalled> = Table::new(b"H");
/// For each key that has some of those.
pub static HISTORIES: Table<(Name, String), HistoryRecord, Journalled> = Table::new(b"I");
/// Multipart uploads that are open.
pub static UPLOADS: Table<UploadKey, MultipartRecord, Journalled> = Table::new(b"U");
/// By upload and number.
pub static PARTS: Table<(Id, u32), ObjectRecord, Journalled> = Table::new(b"Q");
/// How many times each upload has had a part written, so that a commit can depend on there being no more.
pub static PART_COUNTS: Table<Id, Number, Journalled> = Table::new(b"V");
/// Blobs that nothing refers to, by the version, upload or pack that they were.
pub static GARBAGE: Table<BlobId, GarbageRecord, Journalled> = Table::new(b"D");
/// The last write of each of the clients' writers.
pub static RECEIPTS: Table<Id, ReceiptRecord, Journalled> = Table::new(b"Wr");
/// The writers that may write no more, each with the time when it was settled, in Unix milliseconds.
pub static SETTLED_WRITERS: Table<Id, Number, Journalled> = Table::new(b"Ws");
/// By id.
pub static ACCESS_KEYS: Table<String, api::Key, Journalled> = Table::new(b"K");
/// By the time in Unix milliseconds, and a token.
pub static AUDIT_LOG: Table<(u64, u64), api::AuditEvent, Journalled> = Table::new(b"A");

// ---- Expiry ----

/// The token of each bucket's lifecycle rules.
pub static LIFECYCLES: Table<String, Number, Journalled> = Table::new(b"X");
/// A token for each version that those rules will expire, by the rules' token and the time in Unix milliseconds.
pub static DUE: Table<((u64, u64), VersionKey), Number, Local> = Table::new(b"x");
/// How far each bucket has been entered there.
pub static SURVEYS: Table<String, SurveyRecord, Local> = Table::new(b"y");

// ---- Stripes ----

/// Every stripe of an object, a part, a pack or garbage.
pub static STRIPES: Table<StripeId, StripeRecord, Journalled> = Table::new(b"S");
/// [`STRIPES`] again, for a write that changes only what a stripe is owed. Recovery has every shard counted afresh.
pub static STRIPES_OWED: Table<StripeId, StripeRecord, Checkpointed> = Table::new(b"S");
/// The number of stripes, by group and by the slots that they are owed.
pub static CENSUS: Table<(u32, SlotSet), Number, Local> = Table::new(b"c");
/// 1 for each stripe that is owed a shard, by the same.
pub static DEBTS: Table<((u32, SlotSet), StripeId), Number, Local> = Table::new(b"d");

// ---- Packs ----

/// The members of each pack, by offset.
pub static MEMBERS: Table<(StripeId, u32), MemberRecord, Local> = Table::new(b"m");
/// The bytes of each pack that belong to no member any more.
pub static DEAD_BYTES: Table<StripeId, Number, Journalled> = Table::new(b"E");
/// 1 for each pack that was less than half full when it was written.
pub static THIN: Table<StripeId, Number, Journalled> = Table::new(b"T");

// ---- The cluster ----

/// 0 until the cluster has formed. The journal needs a cluster, so this cannot wait for it.
pub static CLUSTER_ID: Place<Number, Checkpointed> = Place::new(b"Cid");
/// Grows with each change to the format, [`POOLS`], [`GROUPS`] or [`NODES`].
pub static EPOCH: Place<Number, Journalled> = Place::new(b"Cepoch");
/// The format that daemons may write; 0 in format 1.
pub static FORMAT: Place<Number, Journalled> = Place::new(b"Cformat");
/// By the number of their first group.
pub static POOLS: Table<u32, PoolRecord, Journalled> = Table::new(b"P");
/// By number.
pub static GROUPS: Table<u32, GroupRecord, Journalled> = Table::new(b"G");
/// By name.
pub static NODES: Table<String, NodeRecord, Journalled> = Table::new(b"N");
/// A token for each group and slot that may be missing shards.
pub static DOUBTS: Table<(u32, u8), Number, Local> = Table::new(b"a\x00");
/// A token for each group and slot that may have surplus shards.
pub static SWEEPS: Table<(u32, u8), Number, Local> = Table::new(b"a\x01");
/// Each daemon's meter, by its name.
pub static TRAFFIC: Table<String, TrafficRecord, Local> = Table::new(b"t");

// ---- Sessions ----

/// 1 for each session that has not ended. Unlike its beat this never changes, so commits can depend on it.
pub static SESSIONS: Table<u64, Number, Local> = Table::new(b"s");
/// What each session last said.
pub static BEATS: Table<u64, SessionRecord, Local> = Table::new(b"b");
/// The highest id that a session has had.
pub static LAST_SESSION: Place<Number, Local> = Place::new(b"nsession");
/// The session that leads background work, if any.
pub static LEASE: Place<Number, Local> = Place::new(b"l");

// ---- Upkeep ----

/// The rate limits.
pub static SETTINGS: Place<Settings, Journalled> = Place::new(b"Csettings");
/// 1 from a forced recovery until an operator confirms what it would delete.
pub static HOLD: Place<Number, Journalled> = Place::new(b"Chold");
/// When the last scheduled compaction began, in Unix milliseconds.
pub static COMPACTED_AT: Place<Number, Journalled> = Place::new(b"Ccompacted");
/// The latest recode of each bucket.
pub static RECODES: Table<String, RecodeRecord, Journalled> = Table::new(b"R");
/// What it has moved.
pub static RECODED_OBJECTS: Table<String, Number, Journalled> = Table::new(b"Mo");
/// The bytes of those.
pub static RECODED_BYTES: Table<String, Number, Journalled> = Table::new(b"Mb");
/// What holds it up, for people.
pub static OBSTACLES: Table<String, String, Local> = Table::new(b"w");
/// Above 0 for each version that may be outside its bucket's pool, and that the recode's cursor may have passed.
pub static LAGGARDS: Table<VersionKey, Number, Journalled> = Table::new(b"L");
/// Whole stripes that no record explains, by group.
pub static ORPHANS: Table<u32, OrphanRecord, Local> = Table::new(b"o");
/// When every slot was last marked for an audit, in Unix milliseconds.
pub static AUDITED_AT: Place<Number, Local> = Place::new(b"naudited");
/// The last epoch under which no node held shards of a slot that had moved away.
pub static CLEARED_EPOCH: Place<Number, Local> = Place::new(b"ncleared");
/// The latest scrub.
pub static SCRUB: Place<ScrubRecord, Local> = Place::new(b"rscrub");
/// The latest repairs.
pub static REPAIR_LOG: Place<RepairLog, Local> = Place::new(b"rlog");
/// The stripes that repair has made whole.
pub static REPAIRED_STRIPES: Place<Number, Local> = Place::new(b"nrepaired");
/// The shards that it has rebuilt.
pub static REBUILT_BYTES: Place<Number, Local> = Place::new(b"nrebuilt");
/// The least that theory would have sent between racks for those.
pub static BOUND_BYTES: Place<Number, Local> = Place::new(b"nbound");
/// What a conventional code would have sent.
pub static CONVENTIONAL_BYTES: Place<Number, Local> = Place::new(b"nconventional");
/// What it would have read from disk.
pub static CONVENTIONAL_READ_BYTES: Place<Number, Local> = Place::new(b"nconventional-read");

// ---- The embedded store's own ----

/// How far the journal has come.
pub static JOURNAL_STATE: Place<JournalState, Local> = Place::new(b"j");
pub(crate) static DIGEST: Place<Number, Local> = Place::new(b"h");

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Key, Transaction};

    fn check<K: Key + PartialEq + std::fmt::Debug, V, D: crate::Durability>(
        table: &Table<K, V, D>,
        key: K,
        bytes: &[u8],
    ) {
        assert_eq!(table.at(&key).key, bytes);
        assert_eq!(table.parse(bytes), Some(key));
    }

    #[test]
    fn keys_have_the_bytes_of_the_format_and_read_back() {
        let id = StripeId { group: 7, blob: BlobId { session: 1, sequence: 2 }, index: 3 };
        let upload = UploadKey { bucket: vec![1; 16].into(), key: "a\0b".into(), id: [0; 16] };
        check(&OBJECTS, (Name("pics".into()), "a\0ü".into()), "Opics\0a\0ü".as_bytes());
        check(&UPLOADS, upload, &[&b"U"[..], &[1; 16], b"a\0b\0", &[0; 16]].concat());
        check(&VERSIONS, VersionKey::new(("pics", "a\0b"), 1), b"Hpics\0a\0\xffb\0\0\xff\xff\xff\xff\xff\xff\xff\xfe");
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
        let place = |key, order| VERSIONS.at(&VersionKey::new(("pics", key), order)).key.clone();
        assert!(keys.iter().flat_map(|key| [u64::MAX, 256, 1, 0].map(|order| place(key, order))).is_sorted());
    }

    #[test]
    fn a_commit_waits_for_the_journal_only_if_it_writes_to_a_journalled_table() {
        let (mut transaction, id) = (Transaction::new(), StripeId::default());
        transaction.check_number(&EPOCH, 1).put_number(&LEASE, 1).put(&STRIPES_OWED.at(&id), &StripeRecord::default());
        assert!(!transaction.journalled);
        assert!(transaction.delete(&STRIPES.at(&id)).journalled);
    }
}
