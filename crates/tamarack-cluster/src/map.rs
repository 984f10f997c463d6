//! The stored placement. It is small, so each coordinator keeps all of it in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use tamarack_code::{Code, Profile, SlotSet};
use tamarack_metadata::tables::{CLUSTER_ID, EPOCH, GROUPS, MACHINES, NODES, POOLS};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::Roll;
use tamarack_rpc::store::{GroupRecord, MachineRecord, NodeRecord, PoolRecord, PoolRole};

use crate::Result;
use crate::hardware::Hardware;

/// Groups of one profile. They are numbered from the pool's own number.
#[derive(Debug, Clone)]
pub struct Pool {
    /// The code of its stripes.
    pub code: Arc<Code>,
    /// How many there are.
    pub group_count: u32,
    /// What it is used for.
    pub role: PoolRole,
}

impl Pool {
    /// As it is stored.
    pub fn record(&self) -> PoolRecord {
        PoolRecord { profile: Some(self.code.profile().into()), group_count: self.group_count, role: self.role.into() }
    }
}

/// The nodes of some stripes.
#[derive(Debug, Clone)]
pub struct Group {
    /// Its number.
    pub id: u32,
    /// The code of its stripes.
    pub code: Arc<Code>,
    /// The map's epoch when its nodes last changed.
    pub epoch: u64,
    /// By slot.
    pub nodes: Vec<String>,
}

impl Group {
    /// The profile of its stripes.
    pub fn profile(&self) -> Profile {
        self.code.profile()
    }

    /// Whether a stripe that has the `present` slots would survive one more loss.
    pub fn is_safe(&self, present: SlotSet) -> bool {
        self.profile().is_safe(present)
    }

    /// The slots that are not `present`, in racks that have too few to count towards safety. A stripe that lacks none of
    /// those survives as many lost racks as its code can.
    pub fn beyond_locality(&self, present: SlotSet) -> SlotSet {
        let profile = self.profile();
        let racks = (0..profile.racks()).map(|rack| profile.rack_slots(rack));
        let short = racks.filter(|slots| (present & *slots).len() < profile.safe_width());
        short.fold(SlotSet::EMPTY, |lacking, slots| lacking | (slots - present))
    }

    /// The nodes of one of the stripe's racks.
    pub fn rack_nodes(&self, rack: usize) -> &[String] {
        &self.nodes[rack * self.profile().width()..][..self.profile().width()]
    }
}

/// The placement at one epoch.
#[derive(Debug, Clone, Default)]
pub struct ClusterMap {
    /// 0 until the cluster has formed.
    pub cluster: u64,
    /// Grows with each change to anything here.
    pub epoch: u64,
    /// By the number of their first group.
    pub pools: BTreeMap<u32, Pool>,
    /// By number.
    pub groups: BTreeMap<u32, Group>,
    /// By name.
    pub nodes: BTreeMap<String, NodeRecord>,
    /// The numbers of the groups that each retired pool had.
    pub retired: Vec<Range<u32>>,
    /// By name. Only a cluster that machines have joined has any.
    pub machines: BTreeMap<String, MachineRecord>,
    /// The profile that fits the nodes that are not draining, if there are any.
    pub fitted: Option<Profile>,
}

impl ClusterMap {
    /// Reads the map as of one epoch, keeping the codes that `self` has already prepared.
    pub(crate) async fn reload(&self, metadata: &Metadata) -> Result<Self> {
        let damaged = |what: &str| ErrorKind::Internal.because(format!("the metadata has a damaged {what}"));
        loop {
            let [cluster, epoch] = metadata.numbers([&CLUSTER_ID, &EPOCH]).await?;
            let mut map = Self { cluster, epoch, ..Self::default() };
            // Before the pools, so that each group's pool is among those read.
            let groups = metadata.all(GROUPS.scan()).await?;
            for (id, pool) in metadata.all(POOLS.scan()).await? {
                let (role, PoolRecord { profile, group_count, .. }) = (pool.record.role(), pool.record);
                if role == PoolRole::Retired {
                    map.retired.push(id..id + group_count);
                    continue;
                }
                let profile = Profile::try_from(profile.unwrap_or_default()).map_err(|_| damaged("pool"))?;
                let known = self.pools.values().find(|it| it.code.profile() == profile).map(|it| Arc::clone(&it.code));
                map.pools.insert(
                    id,
                    Pool { code: known.unwrap_or_else(|| Arc::new(Code::new(profile))), group_count, role },
                );
            }
            for (id, group) in groups {
                if map.is_retired(id) {
                    continue;
                }
                let GroupRecord { epoch, nodes } = group.record;
                let pool =
                    map.pools.range(..=id).next_back().filter(|(_, pool)| pool.code.profile().shards() == nodes.len());
                let code = Arc::clone(&pool.ok_or_else(|| damaged("group"))?.1.code);
                map.groups.insert(id, Group { id, code, epoch, nodes });
            }
            map.nodes = metadata.all(NODES.scan()).await?.into_iter().map(|(name, node)| (name, node.record)).collect();
            map.machines =
                metadata.all(MACHINES.scan()).await?.into_iter().map(|(name, it)| (name, it.record)).collect();
            if metadata.number(&EPOCH).await? == epoch {
                map.fitted = map.hardware().fitted();
                return Ok(map);
            }
        }
    }

    /// The nodes that are not draining, whether or not they are up.
    pub fn staying_nodes(&self) -> impl Iterator<Item = (&String, &NodeRecord)> {
        self.nodes.iter().filter(|(_, node)| !node.draining)
    }

    /// Their racks and sizes.
    pub fn hardware(&self) -> Hardware {
        Hardware::of(self.staying_nodes().map(|(_, it)| (&it.rack, it.capacity_bytes)))
    }

    /// Whether a group was in a pool that has been retired. No record can point at its shards again.
    pub fn is_retired(&self, group: u32) -> bool {
        self.retired.iter().any(|groups| groups.contains(&group))
    }

    /// Whether the machine of this name has been taken off the roll.
    pub(crate) fn is_revoked(&self, machine: &str) -> bool {
        self.machines.get(machine).is_some_and(|it| it.issuer.is_empty())
    }

    /// The machines that have not been revoked, if that has changed since `epoch`.
    pub(crate) fn roll_after(&self, epoch: u64) -> Option<Roll> {
        let epoch = self.machines.values().map(|it| it.epoch).max().filter(|latest| *latest > epoch)?;
        let members = self.machines.iter().filter(|(_, it)| !it.issuer.is_empty());
        Some(Roll { epoch, issuers: members.map(|(name, it)| (name.clone(), it.issuer.clone())).collect() })
    }

    /// The number of the next pool.
    pub(crate) fn next_pool(&self) -> u32 {
        let ends = self.pools.iter().map(|(id, pool)| id + pool.group_count);
        ends.chain(self.retired.iter().map(|groups| groups.end)).max().unwrap_or(1)
    }

    /// The pool for buckets of a profile, with its number. A recode may have added larger ones, and this is the largest.
    pub fn pool_of(&self, profile: Profile) -> Option<(u32, &Pool)> {
        let pools =
            self.pools.iter().filter(|(_, pool)| pool.code.profile() == profile && pool.role != PoolRole::StandIn);
        pools.max_by_key(|(_, pool)| pool.group_count).map(|(id, pool)| (*id, pool))
    }

    /// A pool, which another coordinator may have made since this map was read.
    pub fn pool(&self, id: u32) -> Result<&Pool> {
        self.pools.get(&id).ok_or_else(|| ErrorKind::Unavailable.because(format!("pool {id} is not known yet")))
    }

    /// The groups of a pool.
    pub fn groups_of_pool(&self, id: u32) -> Result<impl Iterator<Item = &Group>> {
        Ok(self.groups.range(id..id + self.pool(id)?.group_count).map(|(_, group)| group))
    }

    /// The number of a group's pool.
    pub fn pool_of_group(&self, group: u32) -> Option<u32> {
        self.pools.range(..=group).next_back().map(|(id, _)| *id).filter(|_| self.groups.contains_key(&group))
    }

    /// A group, which may be as new.
    pub fn group(&self, id: u32) -> Result<&Group> {
        self.groups.get(&id).ok_or_else(|| ErrorKind::Unavailable.because(format!("group {id} is not known yet")))
    }

    /// The physical rack that holds one of a group's racks.
    pub fn rack_name(&self, group: &Group, rack: usize) -> &str {
        self.nodes.get(&group.rack_nodes(rack)[0]).map_or("", |node| &node.rack)
    }

    /// Every group, slot and node.
    pub fn slots(&self) -> impl Iterator<Item = (u32, usize, &String)> {
        self.groups.values().flat_map(|group| group.nodes.iter().enumerate().map(|(slot, node)| (group.id, slot, node)))
    }

    /// Whether a group is on the same nodes in both maps, none of which can have lost a shard between.
    pub fn agrees_on(&self, other: &Self, group: u32) -> bool {
        let disks = |map: &Self| {
            let group = map.groups.get(&group)?;
            Some((group.epoch, group.nodes.iter().map(|name| map.generation(name)).collect::<Vec<_>>()))
        };
        // The epoch shows a slot that has moved away and back, whose old shards may have been cleared.
        disks(self) == disks(other)
    }

    /// The disk and generation on record for a node.
    pub fn generation(&self, node: &str) -> Option<(u64, u64)> {
        self.nodes.get(node).map(|it| (it.disk, it.generation))
    }

    /// Makes `transaction` the change that follows this map. It fails if another has come first.
    pub fn advance<'a>(&self, transaction: &'a mut Transaction) -> &'a mut Transaction {
        transaction.check_number(&EPOCH, self.epoch).put_number(&EPOCH, self.epoch + 1)
    }

    /// Gives a group new nodes, in a transaction that [advances](Self::advance) this map.
    pub fn put_group(&self, transaction: &mut Transaction, id: u32, nodes: Vec<String>) {
        transaction.put(&GROUPS.at(&id), &GroupRecord { epoch: self.epoch + 1, nodes });
    }
}
