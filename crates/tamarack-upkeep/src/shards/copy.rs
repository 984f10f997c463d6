//! Copies shards from node to node, and cuts stripes into the batches that one call can take.

use std::collections::BTreeMap;
use std::sync::Arc;

use tamarack_cluster::stripes::Stripe;
use tamarack_cluster::survivors::Sources;
use tamarack_cluster::{Group, Racks, Topology};
use tamarack_code::Layout;
use tamarack_host::Sizes;
use tamarack_objects::Foundation;
use tamarack_rpc::internal::AdoptRequest;

use crate::Result;
use crate::frame::deference::Priority;
use crate::frame::pace::{Pacer, Setback};

pub(crate) fn shard_bytes(group: &Group, stripe: &Stripe) -> usize {
    Layout::new(group.profile(), stripe.record().length as usize).shard_bytes()
}

/// Runs of stripes that are small enough for one call.
pub(crate) fn batches<'a>(sizes: &Sizes, group: &Group, mut stripes: &'a [Stripe]) -> Vec<&'a [Stripe]> {
    let mut batches = Vec::new();
    while !stripes.is_empty() {
        let totals = stripes.iter().scan(0, |total, stripe| {
            *total += shard_bytes(group, stripe);
            Some(*total)
        });
        let (batch, rest) = stripes
            .split_at(totals.take_while(|total| *total <= sizes.batch_bytes).count().clamp(1, sizes.job_stripes));
        batches.push(batch);
        stripes = rest;
    }
    batches
}

#[derive(Clone)]
pub(crate) struct Copier {
    racks: Arc<Racks>,
    pacer: Arc<Pacer>,
}

impl Copier {
    pub(crate) fn new(below: &Foundation, pacer: Arc<Pacer>) -> Self {
        Self { racks: below.racks.clone(), pacer }
    }

    /// Has a rack copy the shards of `batch` from `source` to the `destinations` of the same rack of the
    /// code, by slot. Returns whether it took them all.
    pub(crate) async fn copy(
        &self,
        topology: &Topology,
        source: &Sources,
        destinations: &BTreeMap<usize, &String>,
        batch: &[Stripe],
        priority: Priority,
    ) -> Result<bool, Setback> {
        let Some((&slot, &node)) = destinations.first_key_value() else { return Ok(true) };
        let group = &source.group;
        let profile = source.group.profile();
        let to_rack = &topology.map.nodes[node].rack;
        let rack = profile.rack_of(slot);
        let route = topology.route(group, topology.share(group, rack, source.present, batch.iter().map(Stripe::entry)));
        let crossing_shards = if route.rack_name == *to_rack { 0 } else { destinations.len().min(profile.locality()) };
        let nodes = profile.rack_slots(rack).iter().map(|slot| topology.node_ref(destinations.get(&slot).copied()));
        let request = AdoptRequest { source: Some(route), destinations: nodes.collect() };
        let bytes = batch.iter().map(|stripe| shard_bytes(group, stripe)).sum::<usize>() * crossing_shards;
        Ok(self.pacer.run(priority, bytes, self.racks.adopt(topology, to_rack, request)).await?.copied as usize
            == batch.len())
    }
}
