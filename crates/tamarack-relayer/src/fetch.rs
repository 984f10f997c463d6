//! A read, inside the rack. When a node is down, slow or wrong, its bytes are decoded from its
//! neighbours, and only the bytes asked for leave the rack.

use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use futures::future::{Either, join_all, select};
use tamarack_code::SlotSet;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::internal::{FetchRequest, FetchResponse, Purpose, Run};
use tamarack_rpc::limits::DAEMON_MESSAGE_BYTES;
use tonic::Status;

use crate::Relayer;
use crate::nodes::Checked;
use crate::share::{HEDGE_DELAY, Part, Share, Stripe, borrow};

impl Relayer {
    pub(crate) async fn fetch_runs(&self, request: FetchRequest) -> Result<FetchResponse, Status> {
        let purpose = if request.moving { Purpose::Rebalance } else { Purpose::Get };
        let share = |fetch: tamarack_rpc::internal::Fetch| Ok((self.share(fetch.share, purpose)?, fetch.runs));
        let fetches = request.fetches.into_iter().map(share).collect::<Result<Vec<_>, Status>>()?;
        let (mut reads, mut total_bytes) = (Vec::new(), 0);
        for (share, runs) in &fetches {
            let stripe = share.only_stripe()?;
            for &Run { slot, offset, length } in runs {
                let (slot, run) = (slot as usize, offset as usize..offset as usize + length as usize);
                total_bytes += run.len();
                let fits = share.profile().rack_slots(share.rack).contains(slot) && run.end <= stripe.shard_bytes;
                if !fits || run.is_empty() || total_bytes > DAEMON_MESSAGE_BYTES {
                    return Err(Status::invalid_argument("a run is outside the rack's shards"));
                }
                reads.push(fetch(share, stripe, slot, run));
            }
        }
        let found = join_all(reads).await.into_iter();
        let (payload, checksums) = found.map(|it| it.map_or((Bytes::new(), 0), |it| (it.bytes, it.checksum))).unzip();
        Ok(FetchResponse { checksums, payload })
    }
}

/// A run of one shard, from its own node or else from the others.
pub(crate) async fn fetch(share: &Share<'_>, stripe: &Stripe, slot: usize, run: Range<usize>) -> Option<Checked> {
    let decoded = pin!(decode(share, stripe, slot, run.clone()));
    if !share.usable().contains(slot) {
        return decoded.await;
    }
    let mut direct = pin!(share.read(stripe, slot, Part::Run(run)));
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

/// The put took a checksum of each whole shard, so the whole is decoded however short the run.
async fn decode(share: &Share<'_>, stripe: &Stripe, slot: usize, run: Range<usize>) -> Option<Checked> {
    let (profile, target) = (share.profile(), SlotSet::from_iter([slot]));
    let sources = share.read_any(stripe, share.usable() - target, profile.locality(), Part::Whole).await;
    let shard = share.code.decode(&borrow(&sources), target, 0..profile.rows()).ok()?.pop()?;
    let checksum = share.checksum(stripe, slot);
    if crc64(&shard) != checksum {
        tracing::warn!(stripe = %stripe.id, slot, "a decoded shard does not match its checksum");
        return None;
    }
    if run.len() == shard.len() {
        return Some(Checked { bytes: shard.into(), checksum });
    }
    Some(Checked { checksum: crc64(&shard[run.clone()]), bytes: Bytes::copy_from_slice(&shard[run]) })
}
