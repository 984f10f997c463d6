//! A *signpost* is a copy of the map on a node.
//!
//! A recode moves objects into a pool that an older backup of the metadata does not have, and perhaps onto nodes that it
//! does not know. After that backup is restored, only the signposts say how to decode those shards, and which nodes to wait for.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tamarack_rpc::store::{GroupRecord, Signpost};

use crate::Result;
use crate::deletion::DeletePermit;
use crate::map::{ClusterMap, Group};
use crate::racks::Racks;
use crate::topology::Topology;

/// What follows the group in a signpost's key. The metadata's backup has the lower numbers.
pub(crate) const SIGNPOST_SLOT: usize = 3;

/// What decides whether a node needs a new signpost. The nodes of groups change too often for that, and a rescue asks
/// every node for its shards anyway.
#[derive(PartialEq)]
struct Edition {
    /// A node may have lost its signpost if this has changed.
    generation: Option<(u64, u64)>,
    next_pool: u32,
    pool_count: usize,
    node_count: usize,
}

impl Edition {
    fn of(map: &ClusterMap, node: &str) -> Self {
        Self {
            generation: map.generation(node),
            next_pool: map.next_pool(),
            pool_count: map.pools.len(),
            node_count: map.nodes.len(),
        }
    }
}

/// Writes and reads the signposts.
pub struct Signposts {
    racks: Arc<Racks>,
    /// What each node was last given.
    posted: tokio::sync::Mutex<BTreeMap<String, Edition>>,
}

fn key() -> Bytes {
    slot_prefix(BACKUP_GROUP, SIGNPOST_SLOT).into()
}

fn signpost_of(map: &ClusterMap) -> Signpost {
    let group = |it: &Group| GroupRecord { epoch: it.epoch, nodes: it.nodes.clone() };
    Signpost {
        epoch: map.epoch,
        pools: map.pools.iter().map(|(id, it)| (*id, it.record())).collect(),
        groups: map.groups.iter().map(|(id, it)| (*id, group(it))).collect(),
        nodes: map.nodes.clone(),
    }
}

impl Signposts {
    /// For the nodes that `racks` calls.
    pub fn new(racks: Arc<Racks>) -> Self {
        Self { racks, posted: Default::default() }
    }

    /// Returns once every node that takes shards has a signpost with all the pools and nodes. It calls only those that may not.
    ///
    /// It takes a permit because a new signpost replaces the old one, which after a recovery may know more than the map.
    pub async fn post(&self, _: DeletePermit, topology: &Topology) -> Result<()> {
        let map = &*topology.map;
        let mut posted = self.posted.lock().await;
        let mut nodes = Vec::from_iter(map.nodes.keys());
        nodes.retain(|node| topology.takes_shards(node) && posted.get(*node) != Some(&Edition::of(map, node)));
        if nodes.is_empty() {
            return Ok(());
        }
        let signpost = record::encode(&signpost_of(map));
        let writes = nodes.iter().map(|node| self.racks.write_whole(topology, node, key(), signpost.clone(), false));
        let outcomes = join_all(Vec::from_iter(writes)).await;
        for (node, _) in nodes.into_iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok()) {
            posted.insert(node.clone(), Edition::of(map, node));
        }
        outcomes.into_iter().collect()
    }

    /// The newest on the nodes that are up. It fails if one of them does not answer, since that one may have the newest.
    pub(crate) async fn read(&self, topology: &Topology) -> Result<Option<Signpost>> {
        let nodes = topology.map.nodes.keys().filter(|node| topology.disk(node).is_some());
        let found = try_join_all(Vec::from_iter(nodes.map(|node| self.read_from(topology, node)))).await?;
        Ok(found.into_iter().flatten().max_by_key(|signpost| signpost.epoch))
    }

    async fn read_from(&self, topology: &Topology, node: &str) -> Result<Option<Signpost>> {
        if self.racks.keys(topology, node, KeyRange::of_prefix(&key())).await?.is_empty() {
            return Ok(None);
        }
        let unread =
            || ErrorKind::Unavailable.because(format!("node {node} did not give its copy of the placement; try again"));
        Ok(Some(record::decode(&self.racks.read_whole(topology, node, key()).await.ok_or_else(unread)?)?))
    }
}
