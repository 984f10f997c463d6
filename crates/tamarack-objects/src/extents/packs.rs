//! A pack is one stripe that holds small objects, its *members*, end to end.
//!
//! Its bytes never change. A member that is deleted, replaced or moved leaves them *dead*, and is counted so in the
//! same commit. Only a pack whose bytes are all dead becomes garbage.

use prost::Message;
use tamarack_cluster::DeletePermit;
use tamarack_code::Profile;
use tamarack_host::Sizes;
use tamarack_metadata::tables::{DEAD_BYTES, GARBAGE, MEMBERS, THIN};
use tamarack_metadata::{Metadata, ObjectName, Transaction, VersionKey};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Extent, GarbageRecord, MemberRecord, ObjectRecord, Pack};

use crate::Result;
use crate::extents::stripe_length::stripe_bytes;

/// A byte of a member's record weighs as much as this many of its own. The records of a whole pack are in memory
/// at once, and without this a pack of tiny objects would have millions.
const RECORD_BYTE_WEIGHT: usize = 6;

/// The weight of a full pack.
pub fn full_weight(profile: Profile, sizes: &Sizes) -> usize {
    stripe_bytes(profile, sizes.shard_bytes, None) as usize
}

/// How much of a pack an object of `length` fills.
pub(crate) fn weight(length: usize, name: ObjectName<'_>, record: &ObjectRecord) -> usize {
    length.max(RECORD_BYTE_WEIGHT * (name.bucket.len() + name.key.len() + record.encoded_len()))
}

/// Records a pack that has no members yet, so that all its bytes are dead.
pub(crate) fn open(transaction: &mut Transaction, id: StripeId, pack: Pack, full_weight: usize) {
    transaction.put_number(&DEAD_BYTES.at(&id), pack.bytes.into());
    if (pack.weight as usize) < full_weight / 2 {
        transaction.put_number(&THIN.at(&id), 1);
    }
}

pub(super) fn join(transaction: &mut Transaction, pack: StripeId, extent: Extent, version: VersionKey) {
    let VersionKey { bucket, key, order } = version;
    transaction.put(&MEMBERS.at(&(pack, extent.offset as u32)), &MemberRecord { bucket, key, order });
    transaction.add(&DEAD_BYTES.at(&pack), -(extent.length as i64));
}

pub(super) fn leave(transaction: &mut Transaction, pack: StripeId, extent: Extent) {
    transaction.delete(&MEMBERS.at(&(pack, extent.offset as u32)));
    transaction.add(&DEAD_BYTES.at(&pack), extent.length as i64);
}

/// A transaction that hands a pack to the collector, and fails unless it has no members.
pub fn dissolve(_: DeletePermit, id: StripeId, pack: Pack) -> Transaction {
    let mut transaction = Transaction::new();
    transaction.check_number(&DEAD_BYTES.at(&id), pack.bytes.into()).delete(&DEAD_BYTES.at(&id)).delete(&THIN.at(&id));
    transaction.put(&GARBAGE.at(&id.blob), &as_garbage(id));
    transaction
}

/// The collector needs only to find the stripe, so any byte of it will do, and its group may stand for its pool.
pub(crate) fn as_garbage(id: StripeId) -> GarbageRecord {
    GarbageRecord { extents: vec![Extent::in_pack(id.group, id, 0..1)], unfinished: false }
}

/// The first `limit` members of a stripe, in the order of their bytes. One that is no pack has none.
pub async fn members(metadata: &Metadata, id: StripeId, limit: usize) -> Result<Vec<MemberRecord>> {
    Ok(metadata.page(&mut MEMBERS.under(&id), limit).await?.into_iter().map(|(_, it)| it.record).collect())
}

/// All its members.
pub(crate) async fn all_members(metadata: &Metadata, id: StripeId) -> Result<Vec<VersionKey>> {
    let members = metadata.all(MEMBERS.under(&id)).await?.into_iter().map(|(_, it)| it.record);
    Ok(members.map(|MemberRecord { bucket, key, order }| VersionKey { bucket, key, order }).collect())
}
