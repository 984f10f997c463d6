//! Which nodes have a share of the master key, and how many shares it takes. These are pure functions.
//!
//! Every node has one, and two are enough. So any disks that can decode a stripe have the key too, unless the stripe is
//! plain copies, and a loss that its profile survives can leave one disk in all.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use tamarack_cluster::{ClusterMap, Topology};
use tamarack_code::Profile;
use tamarack_rpc::store::{DepositRoll, PoolRole};

/// The nodes that should have a deposit. One that is being drained keeps its share for as long as it has a slot.
pub(crate) fn depositaries(map: &ClusterMap) -> BTreeSet<&String> {
    let mut nodes = BTreeSet::from_iter(map.staying_nodes().map(|(name, _)| name));
    if nodes.len() < map.nodes.len() {
        nodes.extend(map.slots().map(|(_, _, node)| node));
    }
    nodes
}

/// Whether a node was found with its deposit, and cannot have lost it since.
pub(crate) fn is_confirmed(map: &ClusterMap, roll: &DepositRoll, node: &str) -> bool {
    roll.nodes.get(node).is_some_and(|it| map.generation(node) == Some((it.disk, it.generation)))
}

/// How many of `nodes` each rack has, the largest first.
fn rack_sizes<'a>(map: &ClusterMap, nodes: impl IntoIterator<Item = &'a String>) -> Vec<usize> {
    let mut racks = BTreeMap::<&str, usize>::new();
    for node in BTreeSet::from_iter(nodes).into_iter().filter_map(|name| map.nodes.get(name)) {
        *racks.entry(&node.rack).or_default() += 1;
    }
    let mut sizes = Vec::from_iter(racks.into_values());
    sizes.sort_by_key(|size| Reverse(*size));
    sizes
}

fn may_leave_one_disk(profile: Profile, rack_sizes: &[usize]) -> bool {
    let left = rack_sizes.iter().skip(profile.spare_racks());
    let spare_disks = profile.width() - profile.locality();
    profile.data_shards() == 1 && left.map(|size| size.saturating_sub(spare_disks)).sum::<usize>() < 2
}

fn pool_may_leave_one_disk(map: &ClusterMap, pool: u32, counts: impl Fn(&String) -> bool) -> bool {
    let Some(profile) = map.pools.get(&pool).map(|it| it.code.profile()).filter(|it| it.data_shards() == 1) else {
        return false;
    };
    let nodes = map.groups_of_pool(pool).into_iter().flatten().flat_map(|group| &group.nodes);
    may_leave_one_disk(profile, &rack_sizes(map, nodes.filter(|node| counts(node))))
}

/// Whether a stripe that goes into `pool` now could survive a loss that leaves only one share.
pub fn may_outlive_shares(topology: &Topology, pool: u32) -> bool {
    pool_may_leave_one_disk(&topology.map, pool, |node| topology.disk(node).is_some())
}

/// How many shares the master key should take, if it takes `present` now.
///
/// A stand-in pool does not lower that, or each outage would leave the whole key on some disks. Its objects carry their
/// own keys instead. But it keeps the threshold from rising, since objects from before have no such keys.
pub(crate) fn threshold(topology: &Topology, present: u32) -> u32 {
    let map = &topology.map;
    let staying = rack_sizes(map, map.staying_nodes().map(|(name, _)| name));
    let mut pools = map.pools.iter().filter(|(_, pool)| pool.role != PoolRole::StandIn || present == 1);
    let takes_one = may_leave_one_disk(topology.profile(), &staying)
        || pools.any(|(id, _)| pool_may_leave_one_disk(map, *id, |_| true));
    if takes_one { 1 } else { 2 }
}

/// Whether the shares on `nodes` would survive the loss of a rack, or if all are in one rack, of a node.
pub(crate) fn is_spread<'a>(map: &ClusterMap, nodes: impl IntoIterator<Item = &'a String>, threshold: u32) -> bool {
    let left = match &rack_sizes(map, nodes)[..] {
        [only] if rack_sizes(map, map.nodes.keys()).len() == 1 => only - 1,
        sizes => sizes.iter().skip(1).sum(),
    };
    left >= threshold as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_disk_has_the_whole_key_only_where_the_data_may_be_left_on_one() {
        let copies = |count| Profile::new(count, 1, 1, 1, 1).unwrap();
        for (profile, racks, expected) in [
            (Profile::SINGLE_COPY, &[1][..], true),
            (Profile::single_rack(2, 1).unwrap(), &[2], true),
            (Profile::single_rack(3, 2).unwrap(), &[3], false),
            (copies(2), &[1, 1], true),
            (copies(2), &[4, 1], true),
            (copies(2), &[4, 4], false),
            (copies(2), &[1, 1, 1], false),
            (copies(3), &[1, 1, 1], true),
            (Profile::new(3, 1, 1, 2, 2).unwrap(), &[1, 1, 1], false),
        ] {
            assert_eq!(may_leave_one_disk(profile, racks), expected, "{profile} on {racks:?}");
        }
    }
}
