//! The records and the shards as they really are, whatever any coordinator believes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use tamarack_cluster::stripes::Stripe;
use tamarack_code::{Profile, SlotSet};
use tamarack_metadata::tables::{DOUBTS, GROUPS, NODES, OBJECTS, PARTS, POOLS, STRIPES, VERSIONS};
use tamarack_metadata::{Address, Key, Memory, Name, ObjectName, Records, Scan, Stored, Value, VersionKey};
use tamarack_rpc::extents;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{ObjectRecord, PoolRecord};

use crate::node::{Condition, Node};
use crate::world::World;

pub type Nodes = BTreeMap<String, Node>;

pub fn read<V: Value>(records: &Memory, address: &Address<V>) -> Option<V::Read> {
    <dyn Records>::read(records, address).unwrap()
}

pub fn all<K: Key, V: Value>(records: &Memory, scan: Scan<K, V>) -> Vec<(K, V::Read)> {
    <dyn Records>::entries(records, scan).map(Result::unwrap).collect()
}

/// Every version and delete marker: the current ones, and then the history.
pub fn every_version(records: &Memory) -> Vec<(VersionKey, ObjectRecord)> {
    let name = |((bucket, key), it): ((Name, String), Stored<ObjectRecord>)| {
        (ObjectName::new(&bucket.0, &key).version(it.record.order), it.record)
    };
    let history =
        all(records, VERSIONS.scan()).into_iter().map(|(name, it)| (name, it.record)).filter(|(_, it)| !it.stub);
    all(records, OBJECTS.scan()).into_iter().map(name).chain(history).collect()
}

pub fn stripes_of(object: &ObjectRecord) -> impl Iterator<Item = StripeId> {
    extents::stripes(&object.extents)
}

/// One slot of one stripe, and the node that should hold it.
pub struct Place<'a> {
    pub slot: usize,
    pub key: Bytes,
    pub node: &'a Node,
    /// The node's generation, as the metadata has it.
    pub recorded: u64,
}

impl Place<'_> {
    /// Whether the node lacks the shard, and has had every change recorded.
    pub fn is_known_gap(&self) -> bool {
        !self.node.vouches_for(&self.key) && self.recorded == self.node.generation
    }
}

pub struct Truth<'a> {
    pub records: &'a Memory,
    pub nodes: &'a Nodes,
    /// By group and slot, the node and its generation on record.
    groups: BTreeMap<u32, Vec<(&'a Node, u64)>>,
    pools: BTreeMap<u32, Profile>,
}

impl<'a> Truth<'a> {
    pub fn new(records: &'a Memory, nodes: &'a Nodes) -> Self {
        let recorded: BTreeMap<_, _> = all(records, NODES.scan()).into_iter().collect();
        let slots = |names: Vec<String>| names.iter().map(|it| (&nodes[it], recorded[it].record.generation)).collect();
        let groups = all(records, GROUPS.scan()).into_iter().map(|(id, it)| (id, slots(it.record.nodes))).collect();
        let profile = |pool: PoolRecord| pool.profile.unwrap().try_into().unwrap();
        let pools = all(records, POOLS.scan()).into_iter().map(|(id, it)| (id, profile(it.record))).collect();
        Self { records, nodes, groups, pools }
    }

    /// The pool of a stripe, and its profile.
    pub fn pool(&self, id: StripeId) -> (u32, Profile) {
        self.pools.range(..=id.group).next_back().map(|(pool, profile)| (*pool, *profile)).unwrap()
    }

    /// Whether the slots that the coordinator can count on are too few.
    pub fn is_doomed(&self, world: &World, id: StripeId) -> bool {
        !world.code(self.pool(id).1).decodable(self.dependable(id))
    }

    pub fn stripes(&self) -> Vec<Stripe> {
        all(self.records, STRIPES.scan()).into_iter().map(|(id, it)| Stripe::new(id, it).unwrap()).collect()
    }

    /// The stripes that objects are made of, and then those of parts.
    pub fn needed(&self) -> [BTreeSet<StripeId>; 2] {
        let objects = every_version(self.records).into_iter().map(|it| it.1).collect();
        let parts = all(self.records, PARTS.scan()).into_iter().map(|it| it.1.record).collect();
        [objects, parts].map(|records: Vec<_>| records.iter().flat_map(stripes_of).collect())
    }

    pub fn places(&self, id: StripeId) -> impl Iterator<Item = Place<'a>> {
        let place = move |(slot, &(node, recorded))| Place { slot, key: id.shard_key(slot), node, recorded };
        self.groups[&id.group].iter().enumerate().map(place)
    }

    pub fn slots(&self, id: StripeId, holds: impl Fn(&Place<'_>) -> bool) -> SlotSet {
        self.places(id).filter(holds).map(|place| place.slot).collect()
    }

    pub fn is_in_doubt(&self, group: u32, slot: usize) -> bool {
        read(self.records, &DOUBTS.at(&(group, slot as u8))).is_some()
    }

    /// Whether any node has a sound copy.
    pub fn survives(&self, key: &[u8]) -> bool {
        self.nodes.values().any(|node| node.condition(key) == Some(Condition::Sound))
    }

    /// The slots that the coordinator can count on. It may rightly trade a sound copy for one that has
    /// rotted unnoticed, so a slot that has such a copy anywhere is left out.
    fn dependable(&self, id: StripeId) -> SlotSet {
        let has_rot = |key: &[u8]| self.nodes.values().any(|node| node.condition(key) == Some(Condition::Rotten));
        self.slots(id, |it| it.node.condition(&it.key) == Some(Condition::Sound) && !has_rot(&it.key))
    }
}
