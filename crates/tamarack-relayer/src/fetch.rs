//! A read, inside the rack. When a node is down, slow or wrong, its bytes are decoded from its
//! neighbours, and only the bytes asked for leave the rack.

use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use futures::future::{Either, join_all, select};
use tamarack_code::{Layout, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::internal::{Fetch, FetchRequest, FetchResponse, Purpose, Run};
use tamarack_rpc::limits::DAEMON_MESSAGE_BYTES;
use tonic::Status;

use crate::nodes::Checked;
use crate::rack::Rack;
use crate::share::{HEDGE_DELAY, Part, Share, Stripe, borrow};

/// A [`Fetch`] whose share has been checked.
struct CheckedFetch<'a> {
    share: Share<'a>,
    runs: Vec<Run>,
    narrow: bool,
}

pub(crate) async fn fetch_runs(rack: &Rack, request: FetchRequest) -> Result<FetchResponse, Status> {
    let purpose = if request.moving { Purpose::Rebalance } else { request.purpose().or(Purpose::Get) };
    let check =
        |Fetch { share, runs, narrow }| Ok(CheckedFetch { share: Share::check(rack, share, purpose)?, runs, narrow });
    let fetches = request.fetches.into_iter().map(check).collect::<Result<Vec<_>, Status>>()?;
    let mut reads = Vec::new();
    let mut total_bytes = 0;
    for CheckedFetch { share, runs, narrow } in &fetches {
        let stripe = share.only_stripe()?;
        for &Run { slot, offset, length } in runs {
            let slot = slot as usize;
            let run = offset as usize..offset as usize + length as usize;
            total_bytes += run.len();
            let fits = share.profile().rack_slots(share.rack).contains(slot) && run.end <= stripe.shard_bytes;
            if !fits || run.is_empty() || total_bytes > DAEMON_MESSAGE_BYTES {
                return Err(Status::invalid_argument("a run is outside the rack's shards"));
            }
            reads.push(fetch(share, stripe, slot, run, *narrow));
        }
    }
    let found = join_all(reads).await.into_iter();
    let (payload, checksums) = found.map(|it| it.map_or((Bytes::new(), 0), |it| (it.bytes, it.checksum))).unzip();
    Ok(FetchResponse { checksums, payload })
}

/// A run of one shard, from its own node or else from the others. `narrow` says that the caller has a checksum of the run.
///
/// A node's bytes are passed on with its checksum and not compared with it here, since their receiver does that.
pub(crate) async fn fetch(
    share: &Share<'_>,
    stripe: &Stripe,
    slot: usize,
    run: Range<usize>,
    narrow: bool,
) -> Option<Checked> {
    let decoded = pin!(decode(share, stripe, slot, run.clone(), narrow));
    if !share.usable().contains(slot) {
        return decoded.await;
    }
    let mut direct = pin!(share.read_to_pass_on(stripe, slot, Part::Run(run)));
    match tokio::time::timeout(HEDGE_DELAY, &mut direct).await {
        Ok(Some(found)) => Some(found),
        Ok(None) => decoded.await,
        Err(_slow) => match select(direct, decoded).await {
            Either::Left((None, decoded)) => decoded.await,
            Either::Right((None, direct)) => direct.await,
            Either::Left((found, _)) | Either::Right((found, _)) => found,
        },
    }
}

/// Unless the caller can check the run itself, the whole shard is decoded, since the put took a checksum of that.
async fn decode(share: &Share<'_>, stripe: &Stripe, slot: usize, run: Range<usize>, narrow: bool) -> Option<Checked> {
    let (profile, target, whole) = (share.profile(), SlotSet::from_iter([slot]), 0..stripe.shard_bytes);
    let layout = Layout::new(profile, stripe.shard_bytes * profile.data_shards());
    let (rows, window) = layout.window(if narrow { &run } else { &whole });
    let sources = share.read_any(stripe, share.usable() - target, profile.locality(), Part::Run(window.clone())).await;
    let decoded = share.code.decode(&borrow(&sources), target, rows).ok()?.pop()?;
    let checksum = crc64(&decoded);
    if window == whole && checksum != share.checksum(stripe, slot) {
        tracing::warn!(stripe = %stripe.id, slot, "a decoded shard does not match its checksum");
        return None;
    }
    if run == window {
        return Some(Checked { bytes: decoded.into(), checksum });
    }
    let bytes = Bytes::copy_from_slice(&decoded[run.start - window.start..][..run.len()]);
    Some(Checked { checksum: crc64(&bytes), bytes })
}
