//! A stripe must be safe at the commit, and not only when it was sent.
//!
//! An upload can take days, and nodes may lose its shards meanwhile. Wherever that could have happened
//! the node is asked. The commit then depends on the epoch, which every later loss on record changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{FuturesUnordered, TryStreamExt};
use tamarack_cluster::stripes::{self, Stripe};
use tamarack_cluster::{Cluster, ClusterMap, Group, Inventory, Racks, Topology};
use tamarack_code::SlotSet;
use tamarack_metadata::tables::IDLE_POOLS;
use tamarack_metadata::{Metadata, Retries, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::extents;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Extent, StripeRecord};

use crate::Result;

const STRIPES_AT_ONCE: usize = 8;

/// Fails unless a stripe that has the `present` shards would survive one more loss.
pub(crate) fn check_safe(map: &ClusterMap, group: &Group, present: SlotSet) -> Result<()> {
    if group.is_safe(present) {
        return Ok(());
    }
    let profile = group.profile();
    let (racks, width) = (profile.safe_racks(), profile.safe_width());
    let count = |rack: usize| (map.rack_name(group, rack), (present & profile.rack_slots(rack)).len());
    let short = (0..profile.racks()).map(count).filter(|(_, count)| *count < width);
    let mut short: Vec<String> = short.map(|(rack, count)| format!("{rack} has {count}")).collect();
    short.sort();
    Err(ErrorKind::Unavailable.because(format!(
        "cannot store safely: a stripe needs {width} of its nodes in each of {racks} of its racks, and {}",
        short.join(", ")
    )))
}

/// The shards `held` by nodes that are only down count towards safety, provided that the nodes which are
/// up can supply the stripe. A client must be able to read what it has just been told is stored.
fn check_acknowledgeable(topology: &Topology, group: &Group, held: SlotSet) -> Result<()> {
    let readable = held & topology.reachable(group);
    check_safe(&topology.map, group, if group.code.decodable(readable) { held } else { readable })
}

/// A stripe that is on the nodes and not yet in the metadata.
pub(crate) struct Scattered {
    pub(crate) id: StripeId,
    pub(crate) record: StripeRecord,
    /// The slots that were acknowledged, and the placement at that time.
    pub(crate) stored: SlotSet,
    pub(crate) under: Arc<ClusterMap>,
}

impl Scattered {
    /// The stored slots that may have been lost since. No audit covers a stripe that is not on record.
    fn unsure(&self, topology: &Topology, group: &Group) -> SlotSet {
        // A slot that has moved away and back is on the same disk, and may have been cleared in between.
        let moved = self.under.groups.get(&group.id).is_none_or(|then| then.epoch != group.epoch);
        let changed =
            |node: &str| self.under.generation(node) != topology.map.generation(node) || topology.is_unrecorded(node);
        self.stored.iter().filter(|&slot| moved || changed(&group.nodes[slot])).collect()
    }
}

/// Checks that an upload's stripes are safe.
#[derive(Clone)]
pub(crate) struct Safety {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
}

impl Safety {
    pub(crate) fn new(metadata: Metadata, cluster: Arc<Cluster>, racks: Arc<Racks>) -> Self {
        Self { metadata, cluster, racks }
    }

    /// Adds the stripes to `transaction`, with what each is owed under `topology`, if all are safe.
    pub(crate) async fn insert_scattered(
        &self,
        transaction: &mut Transaction,
        topology: &Topology,
        stripes: &[Scattered],
    ) -> Result<()> {
        for stripe in stripes {
            let group = topology.map.group(stripe.id.group)?;
            let unsure = stripe.unsure(topology, group);
            let held = (stripe.stored - unsure) | self.racks.confirm(topology, group, stripe.id, unsure).await;
            check_acknowledgeable(topology, group, held)?;
            Stripe::insert(transaction, stripe.id, &stripe.record, group.profile().all_slots() - held);
        }
        for pool in BTreeSet::from_iter(stripes.iter().filter_map(|stripe| topology.map.pool_of_group(stripe.id.group)))
        {
            transaction.delete(&IDLE_POOLS.at(&pool));
        }
        Ok(())
    }

    /// A topology under which those stripes of `extents` that are on record are safe. Repair is given a
    /// while to make them so. The failure is `BadUpload` if one is lost, and otherwise `Unavailable`.
    pub(crate) async fn await_safety(&self, extents: &[Extent]) -> Result<Topology> {
        let retries = Retries::start();
        loop {
            self.cluster.serving()?;
            let topology = self.cluster.refresh_map().await?;
            match self.check_recorded(&topology, extents).await {
                Err(failure) if failure.kind == ErrorKind::Unavailable => _ = retries.again().map_err(|_| failure)?,
                outcome => return outcome.map(|()| topology),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn check_recorded(&self, topology: &Topology, extents: &[Extent]) -> Result<()> {
        let inventory = Inventory::take(&self.metadata, topology.clone()).await?;
        let mut unsafe_groups = BTreeMap::new();
        for class in &inventory.census {
            // Its pool is newer than the map, and so than these extents.
            let Some(group) = topology.map.groups.get(&class.group) else { continue };
            let unsure = inventory.uncounted(group);
            if check_acknowledgeable(topology, group, group.profile().all_slots() - class.owed - unsure).is_err() {
                unsafe_groups.insert(group.id, (group, unsure));
            }
        }
        if unsafe_groups.is_empty() {
            return Ok(());
        }
        let mut checks = FuturesUnordered::new();
        for id in extents::stripes(extents) {
            let Some(&(group, unsure)) = unsafe_groups.get(&id.group) else { continue };
            checks.push(self.check_stripe(topology, group, id, unsure));
            if checks.len() == STRIPES_AT_ONCE {
                checks.try_next().await?;
            }
        }
        checks.try_collect().await
    }

    async fn check_stripe(&self, topology: &Topology, group: &Group, id: StripeId, unsure: SlotSet) -> Result<()> {
        let Some(stripe) = stripes::read(&self.metadata, &[id]).await?.pop() else { return Ok(()) };
        let expected = group.profile().all_slots() - stripe.owed();
        let held = (expected - unsure) | self.racks.confirm(topology, group, id, unsure).await;
        if !group.code.decodable(held | (expected - topology.reachable(group))) {
            return Err(ErrorKind::BadUpload
                .because("the nodes have lost some of the upload's bytes since they were stored; send them again"));
        }
        check_acknowledgeable(topology, group, held)
    }
}

#[cfg(test)]
mod tests {
    use tamarack_code::{Code, Profile};

    use super::*;

    #[test]
    fn a_slot_that_moved_away_and_back_is_not_taken_on_trust() {
        let map = |epoch| {
            let (code, nodes) = (Arc::new(Code::new(Profile::LAPTOP)), (0..15).map(|it| format!("n{it}")).collect());
            Arc::new(ClusterMap { groups: [(1, Group { id: 1, code, epoch, nodes })].into(), ..ClusterMap::default() })
        };
        let (id, record, stored) = (StripeId::default(), StripeRecord::default(), Profile::LAPTOP.all_slots());
        let stripe = Scattered { id, record, stored, under: map(1) };
        for (epoch, unsure) in [(1, SlotSet::EMPTY), (3, stored)] {
            let topology = Topology::new(Arc::unwrap_or_clone(map(epoch)), Default::default());
            assert_eq!(stripe.unsure(&topology, &topology.map.groups[&1]), unsure);
        }
    }
}
