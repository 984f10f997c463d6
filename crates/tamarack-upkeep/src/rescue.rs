//! Finds small objects again after a recovery.
//!
//! Old metadata may put an object in a pack that has since been merged and deleted, though nobody deleted the object.
//! Its bytes are then in a later pack, which to that metadata is an orphan. Orphans are kept until `purge`, and a merged
//! pack names its members, so each can be checked against its object's record and written to a new pack.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use tamarack_cluster::{Cluster, Group, Racks, Topology, survivors};
use tamarack_code::{Shards, SlotSet};
use tamarack_metadata::Metadata;
use tamarack_objects::packs::Merger;
use tamarack_objects::{Foundation, confirm};
use tamarack_rpc::api::NodeState;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::KeyRange;

use crate::Result;
use crate::pages::{Page, Pages};

/// By slot, a node that has the shard.
type Holders<'a> = BTreeMap<usize, &'a String>;

#[derive(Clone)]
pub(crate) struct Rescuer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    merger: Arc<Merger>,
}

impl Rescuer {
    pub(crate) fn new(below: &Foundation, merger: Arc<Merger>) -> Self {
        let Foundation { metadata, cluster, racks, .. } = below.clone();
        Self { metadata, cluster, racks, merger }
    }

    /// Looks through every orphan. It fails if some could not be read and yet may be, once it has done the others.
    pub(crate) async fn rescue(&self) -> Result<()> {
        self.cluster.serving()?;
        let (topology, mut rescued, mut unread) = (&self.cluster.refresh_map().await?, 0, 0);
        // Slots may have moved since, too.
        let mut strays = survivors::strays(&self.racks, topology, &KeyRange::default()).await;
        for group in topology.map.groups.values() {
            let own = topology.reachable(group).iter().map(|slot| (slot, group.nodes[slot].clone()));
            let holders: Vec<(usize, String)> = own.chain(strays.remove(&group.id).unwrap_or_default()).collect();
            let is_awaited =
                |slot: &usize| ![NodeState::Up, NodeState::Gone].contains(&topology.view.state(&group.nodes[*slot]));
            let (mut pages, awaited) =
                (Pages::of(group.id), (0..group.nodes.len()).filter(is_awaited).collect::<SlotSet>());
            while let Some(page) = pages.next(&self.metadata).await? {
                for (id, holders) in self.orphans(topology, &page, &holders).await? {
                    let held: SlotSet = holders.keys().copied().collect();
                    match self.read(topology, (group, id), &holders).await {
                        Some(data) => {
                            rescued += self.merger.rescue((id, &data), |it| self.is_gone(topology, it)).await?
                        }
                        None if group.code.decodable(held | awaited) => unread += 1,
                        None => {}
                    }
                }
            }
        }
        if rescued > 0 {
            tracing::warn!(objects = rescued, "found small objects in packs that the metadata did not know");
        }
        let message = format!(
            "{unread} stripes that may hold small objects cannot be read yet; start the nodes that are down, or wait until they count as gone"
        );
        if unread == 0 { Ok(()) } else { Err(ErrorKind::Unavailable.because(message)) }
    }

    /// The stripes in the range of `page` that have no record and could be packs, each with a node for some slots.
    async fn orphans<'a>(
        &self,
        topology: &Topology,
        page: &Page,
        holders: &'a [(usize, String)],
    ) -> Result<BTreeMap<StripeId, Holders<'a>>> {
        let lists = holders.iter().map(|(slot, node)| page.held_by(&self.racks, topology, node, *slot));
        let mut orphans: BTreeMap<StripeId, Holders<'a>> = BTreeMap::new();
        for ((slot, node), held) in holders.iter().zip(try_join_all(lists.collect::<Vec<_>>()).await?) {
            held.sound
                .into_iter()
                .filter(|id| id.index == 0)
                .for_each(|id| _ = orphans.entry(id).or_default().insert(*slot, node));
        }
        page.stripes.iter().for_each(|stripe| _ = orphans.remove(&stripe.id));
        Ok(orphans)
    }

    async fn is_gone(&self, topology: &Topology, id: StripeId) -> bool {
        let Ok(group) = topology.map.group(id.group) else { return false };
        !group.code.decodable(confirm(&self.racks, topology, (group, id), topology.reachable(group)).await)
    }

    /// The data of a stripe that has no record, with its padding.
    async fn read(
        &self,
        topology: &Topology,
        (group, id): (&Group, StripeId),
        holders: &Holders<'_>,
    ) -> Option<Vec<u8>> {
        let reads = holders.iter().map(|(&slot, node)| self.racks.read_whole(topology, node, id.shard_key(slot)));
        let found = join_all(reads.collect::<Vec<_>>()).await;
        let shards: Shards<'_> =
            holders.keys().zip(&found).filter_map(|(slot, shard)| Some((*slot, shard.as_deref()?))).collect();
        Some(group.code.decode(&shards, group.profile().data_slots(), 0..group.profile().rows()).ok()?.concat())
    }
}
