//! What the store survives and holds, and the objects that have yet to reach the profile that they should have.

use std::collections::BTreeMap;

use tamarack_cluster::{ClusterMap, Hardware, Inventory, Pool, Topology, detours, is_weaker, protection};
use tamarack_code::Profile;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::{BUCKETS, LAGGARDS};
use tamarack_objects::moving::recodes::Recodes;
use tamarack_rpc::store::PoolRole;

use crate::Result;

/// The bytes of objects that the nodes can hold in `profile`. One that is down counts with the capacity on record.
pub(super) fn usable_bytes(topology: &Topology, profile: Profile) -> u64 {
    let Topology { map, view, .. } = topology;
    let disks = map.staying_nodes().map(|(name, node)| {
        let bytes = view.report(name).map(|report| report.shard_bytes + view.share_of_room(report));
        (&node.rack, bytes.unwrap_or(node.capacity_bytes))
    });
    Hardware::of(disks).usable_bytes(profile)
}

/// One whose profile was chosen for a smaller cluster, and would not survive the loss of one rack or disk of this one.
async fn outclassed_bucket(metadata: &Metadata, map: &ClusterMap) -> Result<Option<(String, Profile)>> {
    let hardware = map.hardware();
    let homes = map.pools.iter().filter(|(_, pool)| pool.role == PoolRole::Home);
    let outclassed = BTreeMap::from_iter(
        homes.map(|(id, pool)| (*id, pool.code.profile())).filter(|(_, it)| hardware.outclasses(*it)),
    );
    if outclassed.is_empty() {
        return Ok(None);
    }
    let mut buckets = metadata.all(BUCKETS.scan()).await?.into_iter();
    Ok(buckets.find_map(|(name, bucket)| Some((name, *outclassed.get(&bucket.record.pool)?))))
}

/// Where objects are less safe than they should be, and where new ones go.
#[derive(Debug, Default)]
pub(super) struct Shortfalls {
    pub(super) stand_in_stripes: u64,
    /// The cluster is not healthy until these have passed.
    pub(super) faults: Vec<String>,
    /// These follow from the hardware, or from an operator's choice.
    pub(super) cautions: Vec<String>,
}

impl Shortfalls {
    pub(super) async fn find(metadata: &Metadata, recodes: &Recodes, inventory: &Inventory) -> Result<Self> {
        let Inventory { topology, census, .. } = inventory;
        let map = &topology.map;
        let mut stripes_by_pool = BTreeMap::<u32, u64>::new();
        for class in census {
            *stripes_by_pool.entry(map.pool_of_group(class.group).unwrap_or(0)).or_default() += class.stripes;
        }
        let stripes_in = |counts: &dyn Fn(&Pool) -> bool| -> u64 {
            stripes_by_pool
                .iter()
                .filter(|(id, _)| map.pools.get(id).is_some_and(counts))
                .map(|(_, stripes)| stripes)
                .sum()
        };
        let mut it = Self { stand_in_stripes: stripes_in(&|pool| pool.role == PoolRole::StandIn), ..Self::default() };
        // The parts of an upload that is never completed have no laggard, and must not keep the cluster from health.
        if it.stand_in_stripes > 0 && !metadata.page(&mut LAGGARDS.scan(), 1).await?.is_empty() {
            it.faults.push(format!(
                "stripes in stand-in pools, which survive one more loss, and move to their own pools once those can take them: {}",
                it.stand_in_stripes
            ));
        }
        match detours(topology).next() {
            Some(Ok(profile)) => it
                .cautions
                .push(format!("puts go to a stand-in pool of profile {profile}, which {}", protection(profile))),
            Some(Err(refusal)) => it.faults.push(format!("puts are refused: {refusal}")),
            None => {}
        }
        let Some(fitted) = map.fitted else { return Ok(it) };
        let is_weak = |pool: &Pool| pool.role != PoolRole::StandIn && is_weaker(pool.code.profile(), fitted);
        let is_due =
            recodes.due(topology).await?.iter().any(|(_, bucket)| map.pools.get(&bucket.pool).is_some_and(is_weak));

        if is_due || (stripes_in(&is_weak) > 0 && recodes.is_following().await?) {
            it.faults.push(format!(
                "the cluster has grown, and its objects have yet to move to profile {fitted}, which is safer"
            ));
        } else if let Some((bucket, profile)) = outclassed_bucket(metadata, map).await? {
            it.cautions.push(format!(
                "the bucket {bucket} keeps profile {profile}, which {}; `tamarack recode {bucket} --profile auto` has it follow the cluster",
                protection(profile)
            ));
        }
        if fitted == Profile::SINGLE_COPY {
            it.cautions.push(format!("the store has one disk, so it {}. Add a disk or a machine", protection(fitted)));
        }
        Ok(it)
    }
}
