//! What must hold of the records and the shards: at each commit, and every second.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use tamarack_cluster::is_weaker;
use tamarack_code::{Profile, SlotSet};
use tamarack_metadata::tables::*;
use tamarack_metadata::{Memory, Records};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Change, ObjectRecord, PoolRole};

use crate::faults::Fault;
use crate::node::Condition;
use crate::truth::{Truth, all, every_version, read, stripes_of};
use crate::world::World;
use crate::{keyring, packs, recodes, versions};

/// The bucket and key, if these are the bytes of a version's place.
fn key_of_version(place: &[u8]) -> Option<(String, String)> {
    OBJECTS.parse(place).map(|(bucket, key)| (bucket.0, key)).or(VERSIONS.parse(place).map(|it| (it.bucket, it.key)))
}

/// Applies a batch to the true records, and checks it.
pub fn apply(world: &World, mut changes: Vec<Change>) {
    world.trace(changes.iter().map(|it| (&it.key, &it.value)).collect::<Vec<_>>());
    let (mut watch, nodes) = (world.watch.lock(), world.nodes.lock());
    let records = &watch.records.clone();
    // An entry of the log may change a key twice.
    changes = Vec::from_iter(BTreeMap::from_iter(changes.into_iter().map(|it| (it.key.clone(), it))).into_values());
    changes.retain(|change| records.get(&change.key).unwrap() != change.value);
    let news: Vec<_> = changes.iter().map(|it| (it.key.clone(), records.get(&it.key).unwrap())).collect();
    // A put is judged by the placement before its batch, since a change of that can only come after it.
    let is_put = |key| STRIPES.parse(key).is_some() || key_of_version(key).is_some() || PARTS.parse(key).is_some();
    let truth = news.iter().any(|(key, _)| is_put(key)).then(|| Truth::new(records, &nodes));
    let before = news.iter().any(|(key, _)| key_of_version(key).is_some()).then(|| versions::Snapshot::of(records));
    records.apply(changes);
    if let Some((before, truth)) = before.zip(truth.as_ref()) {
        let now = every_version(records);
        for (_, record) in &now {
            let old = before.versions.iter().map(|it| &it.1).find(|it| it.version == record.version);
            if old != Some(record) {
                packs::check_change(world, truth, &mut watch.versions, old, record);
            }
            // An object that is only taken into a pack keeps its stripe, however that has fared since its put.
            if old.is_none_or(|old| !stripes_of(old).eq(stripes_of(record))) {
                check_safety(world, truth, record);
                keyring::check_commit(world, truth, record);
                note_pools(world, truth, old, record);
            }
        }
        versions::check_change(world, &mut watch.archive, &before, &now);
    }
    for (key, before) in news {
        let existed = before.is_some();
        if let Some(id) = STRIPES.parse(&key) {
            watch.stripe_changed(world, truth.as_ref().unwrap(), id, existed);
        } else if let Some(part) = PARTS.parse(&key).and_then(|key| read(records, &PARTS.at(&key))) {
            check_safety(world, truth.as_ref().unwrap(), &part.record);
        } else if let Some(session) = SESSIONS.parse(&key) {
            watch.session_changed(world, session);
        } else if GROUPS.parse(&key).is_some() && existed && records.get(&key).unwrap().is_some() {
            world.count("slot moved");
        } else if POOLS
            .parse(&key)
            .is_some_and(|id| read(records, &POOLS.at(&id)).unwrap().record.role() == PoolRole::Retired)
        {
            world.count("pool retired");
        } else if ORPHANS.parse(&key).is_some() && !existed {
            world.count("whole orphans");
        }
    }
}

/// A node has deleted these sound shards, as a range planned under `epoch` or else by key. One that is in use
/// may go only as the old copy of a slot that has moved, and only once its new node has it.
pub fn check_deletion(world: &World, node: &str, keys: &[Bytes], epoch: Option<u64>) {
    let (watch, nodes) = (world.watch.lock(), world.nodes.lock());
    let truth = LazyCell::new(|| Truth::new(&watch.records, &nodes));
    let needed = LazyCell::new(|| truth.needed());
    for (id, slot) in keys.iter().filter_map(|key| Some((StripeId::from_shard_key(key)?, usize::from(key[4])))) {
        if read(&watch.records, &STRIPES.at(&id)).is_none() || !needed.iter().any(|it| it.contains(&id)) {
            continue;
        }
        let epoch = epoch.unwrap_or_else(|| panic!("{node} was told to delete slot {slot} of {id}, which is in use"));
        let moved_at = read(&watch.records, &GROUPS.at(&id.group)).unwrap().record.epoch;
        let own = truth.places(id).nth(slot).unwrap();
        let was_replaced = own.node.vouches_for(&own.key) || own.node.losses.contains_key(&own.key);
        // A put that is committed after the move never counted on this copy.
        let never_counted = watch.recorded_at.get(&id).is_none_or(|epoch| *epoch >= moved_at);
        assert!(
            was_replaced || never_counted || epoch < moved_at,
            "{node} was told to delete slot {slot} of {id}, which nothing replaces"
        );
    }
}

/// At the commit, each stripe must be able to lose one more rack, or in a profile of one rack, one more node. A shard that
/// was there counts until its loss is on record, since nothing can know of a loss at once.
fn check_safety(world: &World, truth: &Truth<'_>, object: &ObjectRecord) {
    for id in stripes_of(object) {
        let (_, profile) = truth.pool(id);
        assert!(read(truth.records, &STRIPES.at(&id)).is_some(), "stripe {id} was committed without its record");
        let held = truth.slots(id, |it| {
            it.node.vouches_for(&it.key) || it.node.losses.get(&it.key).is_some_and(|last| it.recorded <= *last)
        });
        let (kind, losses) = match (profile.racks(), profile.width()) {
            (1, 1) => ("single disk", vec![SlotSet::EMPTY]),
            (1, width) => ("single rack", Vec::from_iter((0..width).map(|slot| SlotSet::from_iter([slot])))),
            (racks, width) => {
                let code = if profile.is_coupled() { "coupled code" } else { "paper's code" };
                (
                    if profile.locality() == width { "no local parity" } else { code },
                    Vec::from_iter((0..racks).map(|rack| profile.rack_slots(rack))),
                )
            }
        };
        world.count(kind);
        let code = world.code(profile);
        assert!(
            losses.into_iter().all(|lost| code.decodable(held - lost)),
            "stripe {id} was committed with only the slots {held:?}"
        );
    }
}

/// A stand-in must survive a rack if any bucket's pool could, and only an operator moves an object to a weaker profile.
fn note_pools(world: &World, truth: &Truth<'_>, old: Option<&ObjectRecord>, new: &ObjectRecord) {
    let pools = |record: &ObjectRecord| BTreeSet::from_iter(stripes_of(record).map(|id| truth.pool(id)));
    let stands_in =
        |(pool, _): &&(u32, Profile)| read(truth.records, &POOLS.at(pool)).unwrap().record.role() == PoolRole::StandIn;
    let is_left_alone = world.plan.time_between_recodes.is_none() && !world.plan.faults.contains(&Fault::Drain);
    let (from, to) = (old.map(pools).unwrap_or_default(), pools(new));
    for (_, profile) in to.iter().filter(stands_in) {
        world.count(if to.len() > 1 { "put across two pools" } else { "put into a stand-in" });
        let began_with_racks = world.plan.beginning.map_or(world.plan.profile.racks(), |(racks, _)| racks) > 1;
        assert!(
            profile.survives_any() > 0 && (profile.racks() > 1 || !began_with_racks || !is_left_alone),
            "a stand-in has profile {profile}"
        );
    }
    // An object is only as safe as the weakest of its pools.
    let has_stood_in = from.iter().any(|it| stands_in(&it));
    for (_, now) in to.iter().filter(|_| !from.is_empty() && from != to) {
        if has_stood_in {
            world.count("came home");
        } else if is_left_alone {
            world.count("followed the cluster");
            let is_as_safe = from.iter().any(|(_, before)| !is_weaker(*now, *before));
            assert!(is_as_safe, "an object has moved from {from:?} to profile {now}");
        }
    }
}

/// A group has been founded on these records. From the backup they must have the very same versions. From a copy they
/// may also have the entries that were under way.
pub fn recovered(world: &World, records: Memory) {
    let (mut watch, records) = (world.watch.lock(), Arc::new(records));
    if watch.awaiting_recovery {
        world.count("recovery from the backup");
        assert_eq!(every_version(&records), every_version(&watch.records), "recovery changed the objects");
    } else if read(&watch.records, &CLUSTER_ID).is_some() {
        world.count(if read(&records, &HOLD).is_some() {
            "recovery from a copy"
        } else {
            "new group without a recovery"
        });
    }
    watch.forget_sessions();
    // Those take effect only now, and must be as lawful as any other.
    let before = versions::Snapshot::of(&watch.records);
    versions::check_change(world, &mut watch.archive, &before, &every_version(&records));
    let nodes = world.nodes.lock();
    let truth = Truth::new(&records, &nodes);
    for stripe in truth.stripes() {
        if read(&watch.records, &STRIPES.at(&stripe.id)).is_none() && truth.is_doomed(world, stripe.id) {
            watch.doomed.insert(stripe.id);
        }
    }
    packs::check_records(&truth);
    watch.versions.clear();
    (watch.records, watch.awaiting_recovery) = (records.clone(), false);
}

pub fn check_all(world: &World) {
    let (watch, nodes) = (world.watch.lock(), world.nodes.lock());
    let (truth, mut census, mut debts) = (Truth::new(&watch.records, &nodes), BTreeMap::new(), Vec::new());
    let (stripes, needed) = (truth.stripes(), truth.needed());
    for stripe in &stripes {
        let (id, owed) = (stripe.id, stripe.owed());
        for slot in (truth.slots(id, |it| it.is_known_gap()) - owed).iter() {
            assert!(truth.is_in_doubt(id.group, slot), "slot {slot} of {id} is missing, and neither owed nor in doubt");
        }
        *census.entry((id.group, owed)).or_default() += 1;
        debts.extend((!owed.is_empty()).then_some(((id.group, owed), id)));
    }
    assert_eq!(census, all(truth.records, CENSUS.scan()).into_iter().collect(), "the census is wrong");
    let indexed: BTreeSet<_> = all(truth.records, DEBTS.scan()).into_iter().map(|(debt, _)| debt).collect();
    assert_eq!(indexed, debts.into_iter().collect(), "the index of debts is wrong");
    for &id in needed.iter().flatten() {
        assert!(stripes.binary_search_by_key(&id, |it| it.id).is_ok(), "stripe {id} is in use, and has no record");
        let sound =
            truth.slots(id, |it| it.node.condition(&it.key) == Some(Condition::Sound) || truth.survives(&it.key));
        assert!(
            watch.doomed.contains(&id) || world.code(truth.pool(id).1).decodable(sound),
            "stripe {id} is lost: only {sound:?} are left"
        );
    }
    packs::check_records(&truth);
    recodes::check_records(&truth);
    versions::check_records(truth.records);
    for (name, _) in every_version(truth.records) {
        assert!(read(truth.records, &BUCKETS.at(&name.bucket)).is_some(), "{name:?} has outlived its bucket");
    }
}
