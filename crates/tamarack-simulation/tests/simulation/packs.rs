//! What must hold of packs: at each change of an object, every second, and at the end.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use tamarack_metadata::VersionKey;
use tamarack_metadata::tables::{DEAD_BYTES, GARBAGE, MEMBERS, OBJECTS, THIN, UNPACKED};
use tamarack_rpc::extents;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Extent, MemberRecord, ObjectRecord};

use crate::truth::{Truth, all, every_version, read, stripes_of};
use crate::world::World;

/// Its pack and its extent there, if it is in one.
fn member(object: &ObjectRecord) -> Option<(StripeId, Extent)> {
    object.extents.iter().find_map(|extent| Some((extent.pack()?, *extent)))
}

/// A version that has gone never returns, and one whose bytes move changes in nothing else.
pub fn check_change(
    world: &World,
    truth: &Truth<'_>,
    versions: &mut BTreeSet<Bytes>,
    before: Option<&ObjectRecord>,
    now: &ObjectRecord,
) {
    let is_new = versions.insert(now.version.clone());
    let Some(before) = before else {
        assert!(is_new, "a version that was deleted or replaced has returned: {now:?}");
        if member(now).is_some_and(|(_, member)| member.offset > 0) {
            world.count("put into a shared pack");
        }
        return;
    };
    if before.extents == now.extents {
        return;
    } else if now.replaced_unix_ms != 0 {
        world.count("old version moved");
    }
    let pools = |record| stripes_of(record).map(|id| truth.pool(id).0).collect::<BTreeSet<_>>();
    world.count(match (pools(before) == pools(now), member(before)) {
        (true, Some(_)) => "member moved",
        (true, None) => "object taken in",
        (false, Some(_)) => "member recoded",
        (false, None) if now.parts.len() > 1 => "object in parts recoded",
        (false, None) => "object recoded",
    });
    let placeless = |it: &ObjectRecord| {
        let mut record = ObjectRecord { extents: Vec::new(), ..it.clone() };
        let of_parts = record.parts.iter_mut().filter_map(|part| part.encryption.as_mut());
        of_parts.chain(&mut record.encryption).for_each(|encryption| encryption.bare_key.clear());
        record
    };
    assert_eq!(placeless(before), placeless(now), "a move changed more than the place");
}

/// The index of members says what the objects say, no two share a byte, and each pack's dead bytes are all the others.
pub fn check_records(truth: &Truth<'_>) {
    let (mut members, mut live_bytes) = (BTreeMap::new(), BTreeMap::<StripeId, u64>::new());
    for (VersionKey { bucket, key, order }, object) in every_version(truth.records) {
        let Some((pack, member)) = member(&object) else { continue };
        let rival = members.insert((pack, member.offset as u32), (member, MemberRecord { bucket, key, order }));
        assert_eq!(rival, None, "two objects lie at {member:?}");
        *live_bytes.entry(pack).or_default() += member.length;
    }
    let indexed = all(truth.records, MEMBERS.scan()).into_iter().map(|(at, it)| (at, it.record));
    assert!(indexed.eq(members.iter().map(|(at, it)| (*at, it.1.clone()))), "the index of members is wrong");
    for ((one, _), (next, _)) in members.values().zip(members.values().skip(1)) {
        assert!(one.pack() != next.pack() || one.end() <= next.offset, "{one:?} overlaps {next:?}");
    }
    let mut dead_bytes: BTreeMap<_, _> = all(truth.records, DEAD_BYTES.scan()).into_iter().collect();
    let mut thin: BTreeMap<_, _> = all(truth.records, THIN.scan()).into_iter().collect();
    for stripe in truth.stripes() {
        let id = stripe.id;
        let Some(pack) = stripe.record().pack.filter(|_| read(truth.records, &GARBAGE.at(&id.blob)).is_none()) else {
            continue;
        };
        let counted = live_bytes.remove(&id).unwrap_or(0) + dead_bytes.remove(&id).unwrap_or(0);
        assert_eq!(counted, u64::from(pack.bytes), "the live and dead bytes of pack {id} do not add up");
        thin.remove(&id);
    }
    let left: Vec<_> = [live_bytes, dead_bytes, thin].into_iter().flat_map(BTreeMap::into_keys).collect();
    assert!(left.is_empty(), "these are garbage or no packs, and are still counted as packs: {left:?}");
}

/// Anything that a compaction should have merged.
pub fn discrepancy(world: &World, truth: &Truth<'_>) -> Option<String> {
    if let Some((id, bytes)) = all(truth.records, DEAD_BYTES.scan()).first() {
        return Some(format!("pack {id} has {bytes} dead bytes"));
    }
    if let Some((version, _)) = all(truth.records, UNPACKED.scan()).first() {
        return Some(format!("{version:?} is still noted as being in no pack"));
    }
    let is_small = |it: &ObjectRecord| {
        (1..=world.plan.sizes.member_bytes as u64).contains(&extents::length(&it.extents)) && member(it).is_none()
    };
    let unpacked = all(truth.records, OBJECTS.scan()).into_iter().find(|(_, object)| is_small(&object.record));
    unpacked.map(|(key, _)| format!("{key:?} is in no pack"))
}
