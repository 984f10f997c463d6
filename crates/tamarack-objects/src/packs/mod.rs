//! A pack is one stripe that holds small objects, its *members*, end to end.
//!
//! Its bytes never change. A member that is deleted, replaced or moved leaves them *dead*, and is counted so in the
//! same commit. Only a pack whose bytes are all dead becomes garbage. Members join a pack only in the batch that
//! records it, so from then on that count can only grow.
//!
//! | Module | Job |
//! |---|---|
//! | this one | the records of packs and members |
//! | `writer` | a new pack: its bytes out to the racks, and its commit |
//! | `queue`, `puts` | which puts share a pack; making them objects |
//! | `merger` | moving members into a new pack; making packs of small objects that have a stripe to themselves |
//! | `directory` | the list of members at the start of a merged pack |

mod directory;
mod merger;
mod puts;
mod queue;
mod writer;

use prost::Message;
use tamarack_code::Profile;
use tamarack_host::Sizes;
use tamarack_metadata::tables::{DEAD_BYTES, GARBAGE, MEMBERS, THIN};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Blob, GarbageRecord, Member, MemberRecord, ObjectRecord, Pack};

use crate::Result;
use crate::cutter::stripe_bytes;
pub use merger::{Merger, Tenant, read_bytes};
pub(crate) use puts::{PutCommitter, SmallPut};
pub(crate) use queue::PutQueue;
pub(crate) use writer::PackWriter;

/// A byte of a member's record weighs as much as this many of its own. The records of a whole pack are in memory
/// at once, and without this a pack of tiny objects would have millions.
const RECORD_BYTE_WEIGHT: usize = 6;

/// The weight of a full pack.
pub fn full_weight(profile: Profile, sizes: &Sizes) -> usize {
    stripe_bytes(profile, sizes.shard_bytes, None) as usize
}

/// How much of a pack an object of `length` fills.
fn weight(length: usize, (bucket, key): (&str, &str), record: &ObjectRecord) -> usize {
    length.max(RECORD_BYTE_WEIGHT * (bucket.len() + key.len() + record.encoded_len()))
}

/// Records a pack that has no members yet, so that all its bytes are dead.
fn open(transaction: &mut Transaction, id: StripeId, pack: Pack, full_weight: usize) {
    transaction.put_number(&DEAD_BYTES.at(&id), pack.bytes.into());
    if (pack.weight as usize) < full_weight / 2 {
        transaction.put_number(&THIN.at(&id), 1);
    }
}

fn join(transaction: &mut Transaction, (bucket, key): (&str, &str), order: u64, member: Member) {
    let record = MemberRecord { bucket: bucket.to_owned(), key: key.to_owned(), order };
    transaction.put(&MEMBERS.at(&(member.pack(), member.offset)), &record);
    transaction.add(&DEAD_BYTES.at(&member.pack()), -i64::from(member.length));
}

/// `transaction` must depend on the record that holds `member`, or its bytes could be counted twice.
pub(crate) fn leave(transaction: &mut Transaction, member: Member) {
    transaction.delete(&MEMBERS.at(&(member.pack(), member.offset)));
    transaction.add(&DEAD_BYTES.at(&member.pack()), member.length.into());
}

/// A transaction that hands a pack to the collector, and fails unless it has no members.
pub fn dissolve(id: StripeId, pack: Pack) -> Transaction {
    let mut transaction = Transaction::new();
    transaction.check_number(&DEAD_BYTES.at(&id), pack.bytes.into()).delete(&DEAD_BYTES.at(&id)).delete(&THIN.at(&id));
    discard(&mut transaction, id, pack, false);
    transaction
}

fn discard(transaction: &mut Transaction, id: StripeId, Pack { bytes, .. }: Pack, unfinished: bool) {
    let blob = Blob {
        id: id.blob.to_bytes(),
        size: bytes.into(),
        stripe_bytes: bytes,
        pool: id.group,
        group_count: 1,
        ..Blob::default()
    };
    transaction.put(&GARBAGE.at(&id.blob), &GarbageRecord { blobs: vec![blob], unfinished });
}

/// The first `limit` members of a pack, in the order of their bytes.
pub async fn members(metadata: &Metadata, id: StripeId, limit: usize) -> Result<Vec<MemberRecord>> {
    Ok(metadata.page(&mut MEMBERS.under(&id), limit).await?.into_iter().map(|(_, it)| it.record).collect())
}
