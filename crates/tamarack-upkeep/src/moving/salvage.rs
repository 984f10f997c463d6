//! Reads stripes that have no record, from whichever nodes hold their shards.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::{BoxFuture, join_all, try_join_all};
use parking_lot::Mutex;
use tamarack_cluster::{Group, Racks, Topology};
use tamarack_code::{Shards, SlotSet};
use tamarack_objects::moving::Source;
use tamarack_rpc::api::NodeState;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::extents::StripeRun;
use tamarack_rpc::ids::{StripeId, successor};
use tamarack_rpc::internal::{KeyRange, ListRequest};

use crate::Result;
use crate::shards::pages::Page;

/// What has come of looking for something on the nodes.
pub(super) enum Sought<T> {
    Found(T),
    /// It cannot be read now, but may be later.
    Pending,
    /// Every node that could hold some of it has answered, or is gone.
    Absent,
}

pub(super) struct Salvage<'a> {
    racks: &'a Racks,
    topology: &'a Topology,
    /// By group, each slot and node that is up and has shards for it. The map is no guide, since slots may have gone to
    /// other nodes after the metadata was saved.
    places: BTreeMap<u32, Vec<(usize, &'a String)>>,
    /// The stripe that was decoded last. Its runs are asked for one after another.
    last: Mutex<Option<(StripeId, Bytes)>>,
}

impl<'a> Salvage<'a> {
    /// It fails if a node that is up does not answer, since that must not pass for a node with no shards.
    pub(super) async fn new(racks: &'a Racks, topology: &'a Topology) -> Result<Self> {
        let nodes = Vec::from_iter(topology.map.nodes.keys().filter(|node| topology.disk(node).is_some()));
        let lists = nodes.iter().map(|node| racks.slots(topology, node, KeyRange::default()));
        let lists = try_join_all(Vec::from_iter(lists)).await?;
        let mut places = BTreeMap::<u32, Vec<_>>::new();
        for (node, slots) in nodes.into_iter().zip(lists) {
            slots.into_iter().for_each(|(group, slot)| places.entry(group).or_default().push((slot, node)));
        }
        Ok(Self { racks, topology, places, last: Mutex::default() })
    }

    fn places(&self, group: &Group) -> impl Iterator<Item = (usize, &'a String)> {
        self.places.get(&group.id).into_iter().flatten().copied().filter(|(slot, _)| *slot < group.nodes.len())
    }

    /// The stripes in the range of `page` that begin a blob, and of which some node has a shard.
    pub(super) async fn first_stripes(&self, group: &Group, page: &Page) -> Result<BTreeSet<StripeId>> {
        let lists = self.places(group).map(|(slot, node)| page.held_by(self.racks, self.topology, node, slot));
        let lists = try_join_all(Vec::from_iter(lists)).await?;
        Ok(lists.into_iter().flat_map(|held| held.sound).filter(|id| id.index == 0).collect())
    }

    /// A stripe's data, with its padding. Only its shards' own checksums have checked it.
    pub(super) async fn stripe(&self, id: StripeId) -> Result<Sought<Bytes>> {
        if let Some((_, data)) = self.last.lock().clone().filter(|(last, _)| *last == id) {
            return Ok(Sought::Found(data));
        }
        let group = self.topology.map.group(id.group)?;
        let holders = self.holders(group, id).await?;
        let held: SlotSet = holders.keys().copied().collect();
        // The data shards alone are the least to fetch, and need no decoding.
        for slots in [group.profile().data_slots(), held] {
            if (slots - held).is_empty()
                && let Some(data) = self.decode(group, id, &holders, slots).await
            {
                *self.last.lock() = Some((id, data.clone()));
                return Ok(Sought::Found(data));
            }
        }
        // Old metadata does not say where the slots were at the time, so any node that is away may hold the rest.
        let is_awaited = |node: &String| ![NodeState::Up, NodeState::Gone].contains(&self.topology.view.state(node));
        let may_be_read = group.code.decodable(held) || self.topology.map.nodes.keys().any(is_awaited);
        Ok(if may_be_read { Sought::Pending } else { Sought::Absent })
    }

    /// By slot, a node that has the shard. This too fails if a node does not answer.
    async fn holders(&self, group: &Group, id: StripeId) -> Result<BTreeMap<usize, &'a String>> {
        let ask = async |(slot, node): (usize, &'a String)| {
            let key = id.shard_key(slot);
            let range = KeyRange { end: successor(&key).into(), start: key };
            let listed = self
                .racks
                .list(self.topology, node, ListRequest { range: Some(range), ..ListRequest::default() })
                .await;
            listed.map(|listed| (!listed.keys.is_empty()).then_some((slot, node)))
        };
        Ok(try_join_all(Vec::from_iter(self.places(group).map(ask))).await?.into_iter().flatten().collect())
    }

    async fn decode(
        &self,
        group: &Group,
        id: StripeId,
        holders: &BTreeMap<usize, &'a String>,
        slots: SlotSet,
    ) -> Option<Bytes> {
        let reads = slots.iter().map(|slot| self.racks.read_whole(self.topology, holders[&slot], id.shard_key(slot)));
        let found = join_all(Vec::from_iter(reads)).await;
        let shards: Shards<'_> =
            slots.iter().zip(&found).filter_map(|(slot, shard)| Some((slot, shard.as_deref()?))).collect();
        Some(group.code.decode(&shards, group.profile().data_slots(), 0..group.profile().rows()).ok()?.concat().into())
    }
}

impl Source for Salvage<'_> {
    fn read_run(&self, run: StripeRun) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        Box::pin(async move {
            match self.stripe(run.stripe).await? {
                Sought::Found(data) if run.bytes.end <= data.len() => Ok(vec![data.slice(run.bytes)]),
                _ => {
                    Err(ErrorKind::Unavailable.because(format!("too few shards of stripe {} can be read", run.stripe)))
                }
            }
        })
    }
}
