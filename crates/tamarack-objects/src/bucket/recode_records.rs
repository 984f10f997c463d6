//! The records that other commits keep for a bucket's [recode](crate::moving::recodes).

use tamarack_metadata::tables::{LAGGARDS, OBSTACLES, RECODED_BYTES, RECODED_OBJECTS, RECODES};
use tamarack_metadata::{ObjectName, Transaction};
use tamarack_rpc::store::ObjectRecord;

/// For a commit that writes a version's `record`, and depends on its bucket having `pool`.
pub(crate) fn note_if_laggard(transaction: &mut Transaction, name: ObjectName<'_>, record: &ObjectRecord, pool: u32) {
    if record.is_outside(pool) {
        transaction.add(&LAGGARDS.at(&name.version(record.order)), 1);
    }
}

/// For the commit that moves an object.
pub(crate) fn count_move(transaction: &mut Transaction, bucket: &str, bytes: u64) {
    let name = &bucket.to_owned();
    transaction.add(&RECODED_OBJECTS.at(name), 1).add(&RECODED_BYTES.at(name), bytes as i64);
}

/// Removes the figures of a bucket's last recode. Its laggards are left for upkeep to clear.
pub(crate) fn forget(transaction: &mut Transaction, bucket: &str) {
    let name = &bucket.to_owned();
    transaction.delete(&RECODES.at(name)).delete(&RECODED_OBJECTS.at(name)).delete(&RECODED_BYTES.at(name));
    transaction.delete(&OBSTACLES.at(name));
}
