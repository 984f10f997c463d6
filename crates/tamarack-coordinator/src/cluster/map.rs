//! The stored placement. It is small, so each coordinator keeps all of it in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use tamarack_code::{Code, Profile};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{GroupRecord, NodeRecord, PoolRecord};

use crate::Result;
use crate::metadata::{Metadata, Transaction, keys};

/// The groups of one profile. They are numbered from the pool's own number.
#[derive(Debug, Clone)]
pub(crate) struct Pool {
    pub(crate) code: Arc<Code>,
    pub(crate) group_count: u32,
}

#[derive(Debug, Clone)]
pub(crate) struct Group {
    pub(crate) id: u32,
    pub(crate) code: Arc<Code>,
    pub(crate) epoch: u64,
    /// By slot.
    pub(crate) nodes: Vec<String>,
}

impl Group {
    pub(crate) fn profile(&self) -> Profile {
        self.code.profile()
    }

    /// The nodes of one of the stripe's racks.
    pub(crate) fn rack_nodes(&self, rack: usize) -> &[String] {
        &self.nodes[rack * self.profile().width()..][..self.profile().width()]
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct ClusterMap {
    /// 0 until the cluster has formed.
    pub(crate) cluster: u64,
    /// Grows with each change to anything here.
    pub(crate) epoch: u64,
    /// The format that daemons may write.
    pub(crate) format: u32,
    pub(crate) pools: BTreeMap<u32, Pool>,
    pub(crate) groups: BTreeMap<u32, Group>,
    pub(crate) nodes: BTreeMap<String, NodeRecord>,
}

impl ClusterMap {
    /// Reads the map as of one epoch, keeping the codes that `self` has already prepared.
    pub(crate) async fn reload(&self, metadata: &Metadata) -> Result<Self> {
        let damaged = |what: &str| ErrorKind::Internal.because(format!("the metadata has a damaged {what}"));
        loop {
            let [cluster, epoch, format] = metadata.numbers([keys::CLUSTER_ID, keys::EPOCH, keys::FORMAT]).await?;
            let mut map = Self { cluster, epoch, format: format.max(1) as u32, ..Self::default() };
            let groups = metadata.all::<GroupRecord>(keys::GROUPS).await?;
            for (key, pool) in metadata.all::<PoolRecord>(keys::POOLS).await? {
                let profile =
                    Profile::try_from(pool.record.profile.unwrap_or_default()).map_err(|_| damaged("pool"))?;
                let known = self.pool_of(profile).map(|(_, pool)| Arc::clone(&pool.code));
                let pool = Pool {
                    code: known.unwrap_or_else(|| Arc::new(Code::new(profile))),
                    group_count: pool.record.group_count,
                };
                map.pools.insert(keys::parse_number(&key) as u32, pool);
            }
            for (key, group) in groups {
                let (id, GroupRecord { epoch, nodes }) = (keys::parse_number(&key) as u32, group.record);
                let pool =
                    map.pools.range(..=id).next_back().filter(|(_, pool)| pool.code.profile().shards() == nodes.len());
                let code = Arc::clone(&pool.ok_or_else(|| damaged("group"))?.1.code);
                map.groups.insert(id, Group { id, code, epoch, nodes });
            }
            let nodes = metadata.all::<NodeRecord>(keys::NODES).await?;
            map.nodes = nodes.into_iter().map(|(key, node)| (keys::parse_name(&key), node.record)).collect();
            if metadata.number(keys::EPOCH).await? == epoch {
                return Ok(map);
            }
        }
    }

    pub(crate) fn pool_of(&self, profile: Profile) -> Option<(u32, &Pool)> {
        self.pools.iter().find(|(_, pool)| pool.code.profile() == profile).map(|(id, pool)| (*id, pool))
    }

    pub(crate) fn pool(&self, id: u32) -> Result<&Pool> {
        self.pools.get(&id).ok_or_else(|| ErrorKind::Unavailable.because(format!("pool {id} is not known yet")))
    }

    pub(crate) fn group(&self, id: u32) -> Result<&Group> {
        self.groups.get(&id).ok_or_else(|| ErrorKind::Unavailable.because(format!("group {id} is not known yet")))
    }

    /// The physical rack that holds one of a group's racks.
    pub(crate) fn rack_name(&self, group: &Group, rack: usize) -> &str {
        self.nodes.get(&group.rack_nodes(rack)[0]).map_or("", |node| &node.rack)
    }

    /// Every group, slot and node.
    pub(crate) fn slots(&self) -> impl Iterator<Item = (u32, usize, &String)> {
        self.groups.values().flat_map(|group| group.nodes.iter().enumerate().map(|(slot, node)| (group.id, slot, node)))
    }

    /// Whether a group is on the same nodes in both maps, none of which can have lost a shard between.
    pub(crate) fn agrees_on(&self, other: &Self, group: u32) -> bool {
        let disks = |map: &Self| {
            let group = map.groups.get(&group)?;
            Some((group.epoch, group.nodes.iter().map(|name| map.generation(name)).collect::<Vec<_>>()))
        };
        // The epoch shows a slot that has moved away and back, whose old shards may have been cleared.
        disks(self) == disks(other)
    }

    /// The disk and generation on record for a node.
    pub(crate) fn generation(&self, node: &str) -> Option<(u64, u64)> {
        self.nodes.get(node).map(|it| (it.disk, it.generation))
    }

    /// Makes `transaction` a change to this very map.
    pub(crate) fn advance<'a>(&self, transaction: &'a mut Transaction) -> &'a mut Transaction {
        transaction.check_number(keys::EPOCH, self.epoch).put_number(keys::EPOCH, self.epoch + 1)
    }

    pub(crate) fn put_group(&self, transaction: &mut Transaction, id: u32, nodes: Vec<String>) {
        transaction.put(&keys::of(keys::GROUPS, id.to_be_bytes()), &GroupRecord { epoch: self.epoch + 1, nodes });
    }
}
