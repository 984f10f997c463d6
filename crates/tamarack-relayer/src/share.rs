//! This rack's share of some stripes, once the request has been checked, and I/O on its shards.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_code::{Code, CodeError, Fold, Profile, Shards, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::describe;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::{self, NodeRef, Purpose, ShardRead, ShardWrite, Stamp};
use tamarack_rpc::limits::{DAEMON_MESSAGE_BYTES, SHARD_BYTES};
use tonic::Status;

use crate::nodes::{Checked, Nodes};
use crate::rack::Rack;

/// How long a node may take before its neighbours are asked instead.
pub(crate) const HEDGE_DELAY: Duration = Duration::from_millis(200);

/// Aligning a shard wastes half a block on average, which from this length on is under 2% of it.
const ALIGNED_SHARD_BYTES: usize = 128 << 10;

/// Shards or runs of them, by slot.
pub(crate) type Held = BTreeMap<usize, Bytes>;

pub(crate) fn borrow(held: &Held) -> Shards<'_> {
    held.iter().map(|(slot, bytes)| (*slot, &bytes[..])).collect()
}

pub(crate) fn invalid(error: CodeError) -> Status {
    Status::invalid_argument(error.to_string())
}

/// What a node is asked to send of a shard.
#[derive(Clone)]
pub(crate) enum Part<'a> {
    Whole,
    Run(Range<usize>),
    Folded(&'a Fold),
}

pub(crate) struct Stripe {
    pub(crate) id: StripeId,
    pub(crate) shard_bytes: usize,
    checksums: Vec<u64>,
}

pub(crate) struct Share<'a> {
    pub(crate) code: Arc<Code>,
    pub(crate) rack: usize,
    pub(crate) stripes: Vec<Stripe>,
    nodes: &'a Nodes,
    refs: Vec<NodeRef>,
    stamp: Stamp,
    request: u64,
    purpose: Purpose,
}

impl<'a> Share<'a> {
    /// Checks that a request's share fits its profile. Its traffic with the nodes will be metered as `purpose`.
    pub(crate) fn check(rack: &'a Rack, share: Option<internal::Share>, purpose: Purpose) -> Result<Self, Status> {
        let malformed = || Status::invalid_argument("the share does not fit its profile");
        let share = share.ok_or_else(malformed)?;
        let profile = Profile::try_from(share.profile.unwrap_or_default())
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let stripe = |stripe: internal::StripeRef| {
            let shard_bytes = stripe.shard_bytes as usize;
            let fits = (1..=SHARD_BYTES).contains(&shard_bytes)
                && shard_bytes.is_multiple_of(profile.rows())
                && stripe.checksums.len() == profile.width();
            let id = StripeId::from_bytes(&stripe.id).filter(|_| fits).ok_or_else(malformed)?;
            Ok(Stripe { id, shard_bytes, checksums: stripe.checksums })
        };
        let stripes: Vec<Stripe> = share.stripes.into_iter().map(stripe).collect::<Result<_, Status>>()?;
        let bytes = stripes.iter().map(|stripe| stripe.shard_bytes).sum::<usize>() * profile.locality();
        if share.rack as usize >= profile.racks()
            || share.nodes.len() != profile.width()
            || bytes > DAEMON_MESSAGE_BYTES
        {
            return Err(malformed());
        }
        tracing::debug!(request = %RequestId(share.request), purpose = purpose.word(), "serving a share");
        Ok(Self {
            code: rack.code(profile),
            rack: share.rack as usize,
            stripes,
            nodes: &rack.nodes,
            refs: share.nodes,
            stamp: share.stamp.unwrap_or_default(),
            request: share.request,
            purpose,
        })
    }

    pub(crate) fn profile(&self) -> Profile {
        self.code.profile()
    }

    pub(crate) fn only_stripe(&self) -> Result<&Stripe, Status> {
        match &self.stripes[..] {
            [stripe] => Ok(stripe),
            _ => Err(Status::invalid_argument("the share must have one stripe")),
        }
    }

    /// The rack's slots whose node may be called.
    pub(crate) fn usable(&self) -> SlotSet {
        self.profile().rack_slots(self.rack).iter().filter(|&slot| !self.node(slot).name.is_empty()).collect()
    }

    /// The checksum that one of this rack's shards had at the put.
    pub(crate) fn checksum(&self, stripe: &Stripe, slot: usize) -> u64 {
        stripe.checksums[slot % self.refs.len()]
    }

    fn node(&self, slot: usize) -> &NodeRef {
        &self.refs[slot % self.refs.len()]
    }

    /// Part of one shard, or `None` if its node cannot supply it.
    pub(crate) async fn read(&self, stripe: &Stripe, slot: usize, part: Part<'_>) -> Option<Bytes> {
        let found = self.read_to_pass_on(stripe, slot, part).await?;
        (crc64(&found.bytes) == found.checksum).then_some(found.bytes)
    }

    /// The same, as the node has checked and sent it. Whoever gets it must compare it with its checksum.
    pub(crate) async fn read_to_pass_on(&self, stripe: &Stripe, slot: usize, part: Part<'_>) -> Option<Checked> {
        let (key, checksum) = (stripe.id.shard_key(slot), self.checksum(stripe, slot));
        let whole = ShardRead { key, checksum: Some(checksum), request: self.request, ..ShardRead::default() };
        let (bytes, read) = match part {
            Part::Whole => (stripe.shard_bytes, whole),
            Part::Run(run) => (run.len(), ShardRead { offset: run.start as u32, length: run.len() as u32, ..whole }),
            Part::Folded(fold) => {
                (stripe.shard_bytes / fold.rows * fold.sums.len(), ShardRead { fold: Some(fold.into()), ..whole })
            }
        };
        // A node may read all of a shard to fold it.
        let cost = if read.fold.is_some() { stripe.shard_bytes } else { bytes };
        let result = self.nodes.read(self.node(slot), self.purpose, self.stamp, read, cost).await;
        let found = result.inspect_err(|status| self.log(slot, status)).ok()??;
        (found.bytes.len() == bytes && (bytes < stripe.shard_bytes || found.checksum == checksum)).then_some(found)
    }

    /// The same part of `count` of the `candidates`, or of as many as can be had. When a node fails
    /// or is slow, the next one is asked.
    pub(crate) async fn read_any(&self, stripe: &Stripe, candidates: SlotSet, count: usize, part: Part<'_>) -> Held {
        let read = |slot: usize| {
            let part = part.clone();
            async move { Some((slot, self.read(stripe, slot, part).await?)) }
        };
        let mut spare = (candidates & self.usable()).iter();
        let mut reads: FuturesUnordered<_> = spare.by_ref().take(count).map(read).collect();
        let mut held = Held::new();
        while held.len() < count {
            match tokio::time::timeout(HEDGE_DELAY, reads.next()).await {
                Ok(Some(Some((slot, bytes)))) => drop(held.insert(slot, bytes)),
                Ok(None) => break,
                Ok(Some(None)) | Err(_) => reads.extend(spare.next().map(read)),
            }
        }
        held
    }

    /// Writes one shard. The node refuses it unless it matches the checksum of the put.
    pub(crate) async fn write(&self, stripe: &Stripe, slot: usize, shard: Bytes) -> Result<usize, Status> {
        let (key, checksum) = (stripe.id.shard_key(slot), self.checksum(stripe, slot));
        let aligned = self.profile().is_coupled() && stripe.shard_bytes >= ALIGNED_SHARD_BYTES;
        let write = ShardWrite { key, checksum, request: self.request, aligned };
        let result = self.nodes.write(self.node(slot), self.purpose, self.stamp, write, shard).await;
        result.inspect_err(|status| self.log(slot, status)).map(|()| slot)
    }

    /// Writes shards, and returns the slots that are on stable storage.
    pub(crate) async fn write_all(&self, stripe: &Stripe, shards: Held) -> SlotSet {
        let writes = shards.into_iter().map(|(slot, shard)| self.write(stripe, slot, shard));
        futures::future::join_all(writes).await.into_iter().flatten().collect()
    }

    /// Adds the `wanted` shards that `held` lacks, decoding them inside the rack.
    pub(crate) fn complete(&self, held: &mut Held, wanted: SlotSet) -> Result<(), CodeError> {
        let missing = wanted - held.keys().copied().collect();
        if !missing.is_empty() {
            let derived = self.code.rebuild_rack(&borrow(held), &BTreeMap::new(), missing)?;
            held.extend(missing.iter().zip(derived.into_iter().map(Bytes::from)));
        }
        Ok(())
    }

    fn log(&self, slot: usize, status: &Status) {
        let (request, node) = (RequestId(self.request), &self.node(slot).name);
        tracing::debug!(%request, node, error = describe(status), "a call to a node failed");
    }
}
