//! A *signpost* says on every node that a pool exists, and with which profile.
//!
//! A recode moves objects into a pool that an older backup of the metadata does not have. After that backup is restored,
//! the nodes hold shards of groups that no record describes, and only the signpost says how to decode them.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures::future::join_all;
use prost::Message;
use tamarack_code::Profile;
use tamarack_rpc::calls::NodeCalls;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::internal::{KeyRange, Purpose, ShardWrite, WriteRequest};
use tamarack_rpc::store::PoolRecord;

use crate::Result;
use crate::racks::Racks;
use crate::topology::Topology;

/// What follows the group in a signpost's key. The metadata's backup has the lower numbers.
pub(crate) const SIGNPOST_SLOT: usize = 3;
const WRITE_DEADLINE: Duration = Duration::from_secs(10);
/// The key says it all, but a shard cannot be empty.
const FILLER: Bytes = Bytes::from_static(b"pool");

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Signpost {
    pub(crate) pool: u32,
    pub(crate) profile: Profile,
    pub(crate) group_count: u32,
}

impl Signpost {
    pub(crate) fn groups(self) -> Range<u32> {
        self.pool..self.pool + self.group_count
    }

    fn key(self) -> Bytes {
        let mut key = slot_prefix(BACKUP_GROUP, SIGNPOST_SLOT);
        key.put_u32(self.pool);
        key.extend(PoolRecord { profile: Some(self.profile.into()), group_count: self.group_count }.encode_to_vec());
        key.into()
    }

    fn parse(key: &[u8]) -> Option<Self> {
        let mut rest = key.strip_prefix(&slot_prefix(BACKUP_GROUP, SIGNPOST_SLOT)[..])?;
        let pool = rest.try_get_u32().ok()?;
        let PoolRecord { profile, group_count } = PoolRecord::decode(rest).ok()?;
        Some(Self { pool, profile: profile?.try_into().ok()?, group_count })
    }
}

/// What a node was last given. It may have lost that if its generation has changed since.
#[derive(PartialEq)]
struct Posted {
    generation: Option<(u64, u64)>,
    signposts: Vec<Signpost>,
}

/// Writes and reads the signposts.
pub struct Signposts {
    racks: Arc<Racks>,
    /// By node.
    posted: tokio::sync::Mutex<BTreeMap<String, Posted>>,
}

impl Signposts {
    /// For the nodes that `racks` calls.
    pub fn new(racks: Arc<Racks>) -> Self {
        Self { racks, posted: Default::default() }
    }

    /// Returns once every node that takes shards has a signpost for each pool. It calls only those that may lack one.
    pub async fn post(&self, topology: &Topology) -> Result<()> {
        let pools = topology.map.pools.iter();
        let signposts = Vec::from_iter(pools.map(|(&pool, it)| Signpost {
            pool,
            profile: it.code.profile(),
            group_count: it.group_count,
        }));
        let wanted = |node: &str| Posted { generation: topology.map.generation(node), signposts: signposts.clone() };
        let mut posted = self.posted.lock().await;
        let mut nodes = Vec::from_iter(topology.map.nodes.keys());
        nodes.retain(|node| topology.takes_shards(node) && posted.get(*node) != Some(&wanted(node)));
        let outcomes = join_all(Vec::from_iter(nodes.iter().map(|node| self.write(topology, node, &signposts)))).await;
        for (node, _) in nodes.into_iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok()) {
            posted.insert(node.clone(), wanted(node));
        }
        outcomes.into_iter().collect()
    }

    async fn write(&self, topology: &Topology, node: &str, signposts: &[Signpost]) -> Result<()> {
        let shard = |it: &Signpost| ShardWrite { key: it.key(), checksum: crc64(&FILLER), ..ShardWrite::default() };
        let write = |calls: Arc<dyn NodeCalls>, target| {
            let request = WriteRequest {
                target,
                shards: signposts.iter().map(shard).collect(),
                payload: vec![FILLER; signposts.len()],
                ..WriteRequest::default()
            };
            async move { calls.write(request).await }
        };
        self.racks.call_node(topology, node, Purpose::Metadata, WRITE_DEADLINE, write).await.map(drop)
    }

    /// Those on the nodes that are up, by pool. It fails if one of those nodes does not answer, since that could be
    /// the only one that has had its disk since the recode.
    pub(crate) async fn read(&self, topology: &Topology) -> Result<Vec<Signpost>> {
        let range = KeyRange::of_prefix(&slot_prefix(BACKUP_GROUP, SIGNPOST_SLOT));
        let nodes = topology.map.nodes.keys().filter(|node| topology.disk(node).is_some());
        let mut found = HashSet::new();
        for keys in join_all(Vec::from_iter(nodes.map(|node| self.racks.keys(topology, node, range.clone())))).await {
            found.extend(keys?.iter().filter_map(|key| Signpost::parse(key)));
        }
        let mut found = Vec::from_iter(found);
        found.sort_by_key(|signpost| signpost.key());
        Ok(found)
    }
}
