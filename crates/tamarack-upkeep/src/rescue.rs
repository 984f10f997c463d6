//! Finds small objects again after a forced recovery.
//!
//! Old metadata may put an object in a pack that has since been merged and deleted, though nobody deleted the object.
//! Its bytes are then in a later pack, which to that metadata is an orphan. Orphans are kept until `purge`, and a merged
//! pack names its members, so each can be checked against its object's record and written to a new pack.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use tamarack_cluster::{Cluster, Group, Racks, Topology};
use tamarack_code::{Shards, SlotSet};
use tamarack_metadata::Metadata;
use tamarack_objects::packs::Merger;
use tamarack_objects::{Foundation, confirm};
use tamarack_rpc::ids::StripeId;

use crate::Result;
use crate::orphans::Orphans;
use crate::pages::Pages;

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

    /// Looks through every orphan that can be read. It is safe to repeat.
    pub(crate) async fn rescue(&self) -> Result<()> {
        self.cluster.serving()?;
        let (topology, mut rescued) = (&self.cluster.refresh_map().await?, 0);
        for group in topology.map.groups.values().filter(|_| topology.map.format >= 2) {
            let (mut pages, slots) = (Pages::of(group.id), topology.reachable(group));
            while let Some(page) = pages.next(&self.metadata).await? {
                let lists = slots.iter().map(|slot| page.held_by(&self.racks, topology, &group.nodes[slot], slot));
                let mut orphans = Orphans::new();
                for (slot, held) in slots.iter().zip(try_join_all(lists).await?) {
                    held.sound.into_iter().for_each(|id| orphans.entry(id).or_default().insert(slot));
                }
                page.stripes.iter().for_each(|stripe| _ = orphans.remove(&stripe.id));
                for (id, held) in orphans.into_iter().filter(|(id, held)| id.index == 0 && group.code.decodable(*held))
                {
                    let Some(data) = self.read(topology, (group, id), held).await else { continue };
                    rescued += self.merger.rescue((id, &data), |source| self.is_gone(topology, source)).await?;
                }
            }
        }
        if rescued > 0 {
            tracing::warn!(objects = rescued, "found small objects in packs that the metadata did not know");
        }
        Ok(())
    }

    async fn is_gone(&self, topology: &Topology, id: StripeId) -> bool {
        let Ok(group) = topology.map.group(id.group) else { return false };
        !group.code.decodable(confirm(&self.racks, topology, (group, id), topology.reachable(group)).await)
    }

    /// The data of a stripe that has no record, with its padding.
    async fn read(&self, topology: &Topology, (group, id): (&Group, StripeId), held: SlotSet) -> Option<Vec<u8>> {
        let read = async |slot: usize| {
            Some((slot, self.racks.read_whole(topology, &group.nodes[slot], id.shard_key(slot)).await?))
        };
        let found: BTreeMap<usize, Bytes> =
            join_all(held.iter().map(read).collect::<Vec<_>>()).await.into_iter().flatten().collect();
        let shards: Shards<'_> = found.iter().map(|(slot, shard)| (*slot, &shard[..])).collect();
        Some(group.code.decode(&shards, group.profile().data_slots(), 0..group.profile().rows()).ok()?.concat())
    }
}
