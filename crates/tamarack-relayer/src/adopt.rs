//! Copies shards onto this rack's nodes, for draining and rebalancing, and from nodes that have returned.
//!
//! Within a rack nothing crosses the spine. From another rack at most `locality` shards do.

use bytes::Bytes;
use futures::future::join_all;
use tamarack_rpc::calls::in_time;
use tamarack_rpc::internal::{self, AdoptRequest, AdoptResponse, Fetch, FetchRequest, Purpose, Route, Run};
use tonic::Status;

use crate::fetch::fetch;
use crate::rack::{RACK_DEADLINE, Rack};
use crate::share::{Held, Share, Stripe};

pub(crate) async fn adopt_shards(rack: &Rack, request: AdoptRequest) -> Result<AdoptResponse, Status> {
    let route = request.source.unwrap_or_default();
    let destination = route.share.clone().map(|share| internal::Share { nodes: request.destinations, ..share });
    let destination = Share::check(rack, destination, Purpose::Rebalance)?;
    let wanted = destination.usable();
    let sources = if route.rack_name == rack.name {
        let source = Share::check(rack, route.share, Purpose::Rebalance)?;
        join_all(source.stripes.iter().map(|stripe| read_here(&source, &destination, stripe))).await
    } else {
        read_elsewhere(rack, &route, &destination).await?
    };
    let copies = destination.stripes.iter().zip(sources).map(|(stripe, mut shards)| {
        // If too few are left to derive the rest, those few are still worth having.
        drop(destination.complete(&mut shards, wanted));
        shards.retain(|slot, _| wanted.contains(*slot));
        destination.write_all(stripe, shards)
    });
    let copied = join_all(copies).await.into_iter().filter(|stored| *stored == wanted).count();
    Ok(AdoptResponse { copied: copied as u32 })
}

async fn read_elsewhere(rack: &Rack, route: &Route, destination: &Share<'_>) -> Result<Vec<Held>, Status> {
    let profile = destination.profile();
    let wanted = destination.usable();
    let there = Share::check(rack, route.share.clone(), Purpose::Rebalance)?.usable();
    let asked = match (there.len() >= profile.locality(), wanted.len() >= profile.locality()) {
        (true, true) => profile.leading_slots(destination.rack),
        (true, false) => wanted,
        (false, _) => wanted & there,
    };
    if asked.is_empty() {
        return Ok(Vec::new());
    }
    let mut share = route.share.clone().unwrap_or_default();
    let fetches = std::mem::take(&mut share.stripes).into_iter().map(|stripe| {
        let runs = asked.iter().map(|slot| Run { slot: slot as u32, offset: 0, length: stripe.shard_bytes });
        let runs = runs.collect();
        Fetch { runs, share: Some(internal::Share { stripes: vec![stripe], ..share.clone() }), narrow: false }
    });
    let request = FetchRequest { fetches: fetches.collect(), moving: true, ..FetchRequest::default() };
    let response = in_time(RACK_DEADLINE, rack.remote(route, Purpose::Rebalance)?.fetch(request)).await?;
    let held = |shards: &[Bytes]| asked.iter().zip(shards.iter().cloned()).filter(|it| !it.1.is_empty()).collect();
    Ok(response.payload.chunks(asked.len()).map(held).collect())
}

async fn read_here(source: &Share<'_>, destination: &Share<'_>, stripe: &Stripe) -> Held {
    let read =
        |slot| async move { Some((slot, fetch(source, stripe, slot, 0..stripe.shard_bytes, false).await?.bytes)) };
    join_all(destination.usable().iter().map(read)).await.into_iter().flatten().collect()
}
