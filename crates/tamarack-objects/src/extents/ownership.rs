//! What a commit must also write when an object gains or loses its extents.
//!
//! The stripes that an object has to itself become garbage together, in one record under the id of their first blob. So
//! a reader needs one pin, even for an object of 10,000 parts. A pack becomes garbage under its own id.

use tamarack_host::Sizes;
use tamarack_metadata::tables::{GARBAGE, UNENCRYPTED, UNPACKED};
use tamarack_metadata::{ObjectName, Transaction};
use tamarack_rpc::ids::BlobId;
use tamarack_rpc::store::{Extent, GarbageRecord, ObjectRecord};

use crate::extents::packs;

fn unshared(extents: &[Extent]) -> impl Iterator<Item = Extent> {
    extents.iter().copied().filter(|extent| extent.pack().is_none())
}

/// For the commit in which a version first has the extents in `record`.
pub(crate) fn claim(transaction: &mut Transaction, name: ObjectName<'_>, record: &ObjectRecord, sizes: &Sizes) {
    for &extent in &record.extents {
        if let Some(pack) = extent.pack() {
            packs::join(transaction, pack, extent, name.version(record.order));
        }
    }
    if record.is_in_clear() {
        transaction.add(&UNENCRYPTED.at(&name.version(record.order)), 1);
    }
    // A multipart upload writes each part to stripes of its own, since it cannot know that the object will be small.
    if record.awaits_packing(sizes.member_bytes) {
        transaction.put_number(&UNPACKED.at(&name.version(record.order)), 1);
    }
}

/// Undoes a [`claim`], for the commit in which a version loses the extents in `record`. That commit must depend on the record.
pub(crate) fn release(transaction: &mut Transaction, name: ObjectName<'_>, record: &ObjectRecord) {
    give_up(transaction, &record.extents);
    if unshared(&record.extents).next().is_some() {
        transaction.delete(&UNPACKED.at(&name.version(record.order)));
    }
    if record.is_in_clear() {
        transaction.delete(&UNENCRYPTED.at(&name.version(record.order)));
    }
}

/// Hands the object's own stripes to the collector, and counts its bytes in packs as dead. `transaction` must depend on
/// the record that has `extents`, or they could be given up twice.
pub(crate) fn give_up(transaction: &mut Transaction, extents: &[Extent]) {
    for &extent in extents {
        if let Some(pack) = extent.pack() {
            packs::leave(transaction, pack, extent);
        }
    }
    let garbage = GarbageRecord { extents: unshared(extents).collect(), unfinished: false };
    if let Some(first) = garbage.extents.first() {
        transaction.put(&GARBAGE.at(&first.blob()), &garbage);
    }
}

/// Each id under which some of `extents` could become garbage.
pub(crate) fn blobs_to_pin(extents: &[Extent]) -> impl Iterator<Item = BlobId> {
    let packs = extents.iter().filter_map(|extent| extent.pack()).map(|pack| pack.blob);
    unshared(extents).take(1).map(Extent::blob).chain(packs)
}
