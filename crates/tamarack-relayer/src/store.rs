//! A put, inside the rack: only `locality` shards cross the spine, and the rest are derived here.

use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_code::SlotSet;
use tamarack_rpc::internal::{Purpose, StoreRequest, StoreResponse, Stored};
use tamarack_rpc::slots_to_wire;
use tonic::Status;

use crate::rack::Rack;
use crate::share::{Held, Share, invalid};

/// Once the rack holds enough shards to count, how long each further one is waited for. A shard that
/// is not is recorded as owed.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);

pub(crate) async fn store_shares(rack: &Rack, request: StoreRequest) -> Result<StoreResponse, Status> {
    let purpose = request.purpose().or(Purpose::Put);
    let mut writes = Vec::new();
    let mut payload = request.payload.into_iter();
    for share in request.shares {
        let share = Share::check(rack, Some(share), purpose)?;
        let leading: Vec<Bytes> = payload.by_ref().take(share.profile().locality()).collect();
        writes.push(async move { store(&share, leading).await });
    }
    Ok(StoreResponse { stored: futures::future::try_join_all(writes).await? })
}

async fn store(share: &Share<'_>, leading: Vec<Bytes>) -> Result<Stored, Status> {
    let (stripe, profile) = (share.only_stripe()?, share.profile());
    let mut shards: Held = profile.leading_slots(share.rack).iter().zip(leading).collect();
    share.complete(&mut shards, share.usable()).map_err(invalid)?;
    shards.retain(|slot, _| share.usable().contains(*slot));
    let mut writes: FuturesUnordered<_> =
        shards.into_iter().map(|(slot, shard)| share.write(stripe, slot, shard)).collect();
    let (mut stored, mut full) = (SlotSet::EMPTY, false);
    loop {
        let next = if stored.len() < profile.safe_width() {
            writes.next().await
        } else {
            tokio::time::timeout(STRAGGLER_WAIT, writes.next()).await.unwrap_or(None)
        };
        match next {
            Some(Ok(slot)) => stored.insert(slot),
            Some(Err(status)) => full |= status.code() == tonic::Code::ResourceExhausted,
            None => return Ok(Stored { slots: slots_to_wire(stored), full }),
        }
    }
}
